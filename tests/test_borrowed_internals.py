"""Where corefs reaches into a library, a new version could quietly stop it from taking effect."""

import base64
import inspect
import subprocess
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import pyfuse3
import pytest
import trio
from paramiko.packet import Packetizer

from backends.ssh import packetizer
from backends.ssh.config import HostConfig
from backends.ssh.identities import Identities
from corefs_fuse.coding import kernels
from corefs_fuse.daemon import mount_table
from corefs_fuse.demo.loopback import make_key
from corefs_fuse.mount.shim import intake
from tests.backends.support import MIB, noise
from tools.rig import Rig
from tools.rig.connect import connected


class WatchedIntake(intake.Intake):
    waiters = 0
    closed = False
    # A worker that is let go with no request to read blocks, as when the kernel withdraws one.
    false_alarms = 1

    async def wait_readable(self, descriptor):
        if self.waiters and self.false_alarms:
            self.false_alarms -= 1
            return
        self.waiters += 1
        try:
            await super().wait_readable(descriptor)
        finally:
            self.waiters -= 1

    def notify_closing(self, descriptor):
        self.closed = True
        super().notify_closing(descriptor)


async def serve_an_empty_mount(mountpoint):
    intake.Intake = WatchedIntake
    watched = intake.install()
    pyfuse3.init(pyfuse3.Operations(), mountpoint, set())
    try:
        async with trio.open_nursery() as nursery:
            with intake.interrupting_reads(), trio.move_on_after(30):
                nursery.start_soon(pyfuse3.main, 2)
                # The kernel's greeting starts a second worker. pyfuse3's lock would keep it out.
                while watched.waiters < 2:
                    await trio.sleep(0.01)
            waiters = watched.waiters
            pyfuse3.terminate()
    finally:
        pyfuse3.close()
    print(f"{waiters=}, {watched.false_alarms=}, {watched.closed=}")


@pytest.mark.slow
def test_pyfuse3_waits_in_the_intake_and_survives_an_interrupted_read(tmp_path):
    # In a process of its own, since the patch is for good and pytest-timeout uses the same signal.
    command = [sys.executable, "-m", __name__, tmp_path]
    try:
        seen = subprocess.check_output(command, cwd=Path(__file__).parents[1], timeout=120)
    finally:
        mount_table.detach(tmp_path, lazily=True)
    assert seen == b"waiters=2, watched.false_alarms=0, watched.closed=True\n"


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, method in vars(packetizer.FedPacketizer).items()
        if inspect.isfunction(method) and not name.startswith("_")
        if name not in ("encode", "encode_data", "decoder", "take_outbox")
    ],
)
def test_paramiko_has_each_method_that_we_override(name):
    assert inspect.isfunction(vars(Packetizer).get(name))


async def test_paramiko_hands_its_keys_to_our_gcm(tmp_path, monkeypatch):
    carried_bytes = Counter()
    next_nonce = packetizer._Gcm._next_nonce

    def counting(direction, size_bytes):
        carried_bytes[direction] += size_bytes
        return next_nonce(direction, size_bytes)

    monkeypatch.setattr(packetizer._Gcm, "_next_nonce", counting)
    with Rig(tmp_path, 1, relay=False) as rig:
        async with connected(rig.addresses[0], rig.ssh_config) as host:
            await host.put("file", [data := noise(MIB)])
            assert await host.read("file", [(0, MIB)] * 2) == data * 2
    assert sorted(count // MIB for count in carried_bytes.values()) == [1, 2]


def test_paramiko_offers_an_agents_certificate_and_not_only_its_key(tmp_path_factory):
    """It is with RSA that paramiko would put the key in the certificate's place."""
    tmp_path = tmp_path_factory.mktemp("a")  # short enough for a socket
    make_key(tmp_path / "ca")
    script = """ssh-keygen -q -t rsa -b 1024 -N '' -f key && ssh-keygen -q -s ca -I id key.pub &&
        SSH_AUTH_SOCK=socket ssh-add -q key"""
    command = ["ssh-agent", "-D", "-a", "socket"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as agent:
        try:
            agent.stdout.readline()
            subprocess.run(script, shell=True, cwd=tmp_path, check=True)
            config = HostConfig("box", [], {"identityagent": [str(tmp_path / "socket")]}, {})
            with closing(Identities(config)) as identities:
                offered = {base64.b64encode(each.blob) for each in identities}
        finally:
            agent.terminate()
    assert offered == {path.read_bytes().split()[1] for path in tmp_path.glob("key*.pub")}
    assert len(offered) == 2


def test_llvm_tells_what_this_processor_can_do():
    """Were its answer misread, the plain kernel would give the right bytes, only slowly."""
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {
        "gfni512": {"gfni", "avx512bw"},
        "gfni": {"gfni", "avx2"},
        "avx2": {"avx2"},
        "ssse3": {"ssse3"},
        "neon": {"asimd"},
        "plain": set(),
    }
    best = next(name for name, needed in needs.items() if needed <= flags)
    assert kernels.instruction_set().name == best


if __name__ == "__main__":
    trio.run(serve_an_empty_mount, sys.argv[1])
