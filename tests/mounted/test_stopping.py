"""Every way of stopping delivers what is pending, or keeps it and says so."""

import errno
import os
import random
import signal
import subprocess
import sys
import time

import pytest

from corefs_fuse.daemon import control, mount_table
from tests.mounted.shared import (
    fails_with,
    module_site,
    mount_as_another_machine,
    run,
    small_disk,
    sync,
)
from tools.rig import faults
from tools.rig.site import MIB, corefs, eventually


@pytest.fixture(scope="module")
def shared_site(tmp_path_factory):
    """A writer, and a reader that sees only what reached the hosts."""
    with module_site(tmp_path_factory) as site:
        site.writer = site.init()
        site.reader = site.attach(site.rig.addresses[0])
        site.reader.mount("-o", "ro")
        yield site


@pytest.fixture
def client(shared_site):
    for host in shared_site.rig.hosts:
        host.start()
    if not mount_table.volume_mounted_at(shared_site.writer.mountpoint):
        shared_site.writer.mount()
    return shared_site.writer


def write_unsynced(client, name):
    content = random.Random(name).randbytes(2 * MIB)
    (client.mountpoint / name).write_bytes(content)
    return content


def assert_stored(site, name, content):
    path = site.reader.mountpoint / name
    eventually(lambda: path.exists() and path.read_bytes() == content, within_s=30)


def by_command(client):
    client.unmount()


def by_umount(client):
    run("umount", client.mountpoint)
    eventually(lambda: not control.running_processes(client.volume))


def by_sigterm(client):
    client.kill(signal.SIGTERM)


@pytest.mark.parametrize("stop", [by_command, by_umount, by_sigterm])
def test_stopping_delivers_what_is_pending(shared_site, client, stop):
    content = write_unsynced(client, stop.__name__)
    stop(client)
    assert not mount_table.volume_mounted_at(client.mountpoint)
    assert_stored(shared_site, stop.__name__, content)


@pytest.mark.parametrize("stop", [by_command, by_sigterm])
def test_what_cannot_be_delivered_waits_for_the_next_mount(shared_site, client, stop):
    name, away = f"kept {stop.__name__}", shared_site.rig.hosts[:3]
    for host in away:
        host.stop()
    content = write_unsynced(client, name)
    with fails_with(errno.EIO):
        sync(client.mountpoint)
    descriptor = os.open(client.mountpoint / name, os.O_WRONLY | os.O_DSYNC)
    with open(descriptor, "wb", buffering=0) as file, fails_with(errno.EIO):
        file.write(content[:10])
    if stop is by_command:
        message = client.unmount(expect=1).stderr
    else:
        logged = len(client.log)
        stop(client)
        message = client.log[logged:]
    assert "for the next mount" in " ".join(message.split())
    assert not mount_table.volume_mounted_at(client.mountpoint)
    for host in away:
        host.start()
    client.mount()
    assert_stored(shared_site, name, content)


def test_unmount_clears_a_dead_mount_and_its_orphans(client):
    client.run("gc", "--now")
    used_bytes = client.status()["used_bytes"]
    write_unsynced(client, "orphan")
    with open(client.mountpoint / "orphan", "rb"):
        (client.mountpoint / "orphan").unlink()
        sync(client.mountpoint)
        client.kill()
    assert "had ended" in client.unmount().stderr
    assert not mount_table.volume_mounted_at(client.mountpoint)
    client.mount()
    client.run("gc", "--now")
    assert client.status()["used_bytes"] < used_bytes + MIB


def test_a_second_signal_does_not_swallow_the_report(shared_site, client):
    client.unmount()
    away = shared_site.rig.hosts[:3]
    with faults.started(client, "mount", "-f", client.mountpoint) as process:
        eventually(lambda: mount_table.volume_mounted_at(client.mountpoint))
        sync(client.mountpoint)
        for host in away:
            host.freeze()
        write_unsynced(client, "signalled twice")
        process.terminate()
        eventually(lambda: not mount_table.volume_mounted_at(client.mountpoint))
        process.terminate()
        for host in away:
            host.stop()
            host.thaw()
        assert process.wait(120) == 1
        assert "for the next mount" in " ".join(process.stderr.read().split())


def test_a_mount_stopped_as_it_starts_gives_its_lease_back(site, tmp_path):
    hosts = [tmp_path / f"host{number}" for number in range(6)]
    first = site.init(addresses=hosts)
    second, before = site.attach(hosts[0]), set(hosts[0].rglob("*"))
    with faults.started(first, "mount", "-f", first.mountpoint) as process:
        deadline = time.monotonic() + 60
        while set(hosts[0].rglob("*")) <= before:  # until it claims the lease
            assert time.monotonic() < deadline
            time.sleep(0.005)
        process.terminate()
        assert process.wait(120) == 0
    mount_as_another_machine(second)


def test_unmounting_leaves_alone_what_lay_under_the_mount(client, tmp_path):
    client.unmount()
    with small_disk(client.mountpoint, MIB):
        (client.mountpoint / "under").touch()
        client.mount()
        run("mount", "--bind", client.mountpoint, tmp_path)
        try:
            assert "second view" in corefs("unmount", tmp_path, expect=1).stderr
            client.unmount()
        finally:
            run("umount", "--lazy", tmp_path)
        assert os.listdir(client.mountpoint) == ["under"]


def test_a_mount_that_was_moved_is_unmounted_where_it_is(shared_site, client):
    client.unmount()
    (old := shared_site.directory / "old" / "mnt").mkdir(parents=True)
    client.run("mount", old)
    content = random.Random(0).randbytes(MIB)
    (old / "moved").write_bytes(content)
    new = old.parent.rename(shared_site.directory / "new") / "mnt"
    assert corefs("unmount", new).stderr == ""
    assert not mount_table.volume_mounted_at(new)
    assert_stored(shared_site, "moved", content)


_KILL_CALLERS = """
import os, random, sys, time
from pathlib import Path
from corefs_fuse.daemon import control

for _ in range(300):
    if not (child := os.fork()):
        for _ in range(100_000):
            os.statvfs(sys.argv[1])
        os._exit(0)
    time.sleep(0.002 + random.random() * 0.002)
    os.kill(child, 9)
    os.waitpid(child, 0)
    control.request(Path(sys.argv[2]), "about")
"""


def test_killing_a_program_in_the_middle_of_a_request_does_not_stall_the_mount(client):
    command = [sys.executable, "-c", _KILL_CALLERS, client.mountpoint, client.volume]
    subprocess.run(command, check=True, timeout=200)
