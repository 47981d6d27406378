import socket
import subprocess
import sys

import pytest

from corefs_fuse.demo import loopback
from corefs_fuse.demo.loopback import LoopbackError, LoopbackHosts, stop_detached
from tests.backends.support import MIB, eventually, noise, works
from tools.rig import Rig
from tools.rig.connect import connected


def listens(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


async def test_hosts_in_a_deep_and_awkward_directory(tmp_path, transport):
    with LoopbackHosts(tmp_path / ("it's 100% deep " * 9).strip(), 1) as hosts:
        first, spare = hosts.hosts[0], hosts.add_host()
        assert not await works(spare.address, hosts.ssh_config, transport)
        async with connected(first.address, hosts.ssh_config, transport) as host:
            await host.put("file", [noise(MIB)])
            await host.read("file", [(0, MIB)] * 2)
        first.stop()
        await eventually(lambda: not first.counter("open"))
        assert (first.received_bytes // MIB, first.sent_bytes // MIB) == (1, 2)
        assert not listens(first.port)
        first.wipe()
        assert list(first.directory.iterdir()) == []
        with pytest.raises(LoopbackError, match="already running"):
            LoopbackHosts(hosts.directory, 1)
        assert listens(spare.port)
    assert not listens(spare.port)


@pytest.mark.parametrize("detach", [False, True])
async def test_hosts_outlive_their_process_only_when_detached(tmp_path, detach):
    code = (
        "import os, sys; from corefs_fuse.demo.loopback import LoopbackHosts\n"
        "hosts = LoopbackHosts(sys.argv[1], 1); print(hosts.hosts[0].port, flush=True)\n"
        f"{detach} and hosts.detach(); os._exit(0)"
    )
    port = int(subprocess.check_output([sys.executable, "-c", code, tmp_path]))
    if detach:
        try:
            await works(f"host1:{tmp_path}/files", tmp_path / "ssh_config")
        finally:
            assert stop_detached(tmp_path)
    await eventually(lambda: not listens(port))
    assert not stop_detached(tmp_path)


def test_a_missing_sshd_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(loopback, "find_sshd", lambda: None)
    with pytest.raises(LoopbackError, match="openssh-server"):
        LoopbackHosts(tmp_path, 1)


def test_a_rig_without_its_relay_does_not_pretend_to_freeze(tmp_path):
    with Rig(tmp_path, 1, relay=False) as rig, pytest.raises(OSError, match="shape"):
        rig.hosts[0].freeze()
