"""Every way of stopping delivers what is pending, or keeps it and says so."""

import errno
import mmap
import os
import random
import signal
from contextlib import contextmanager

import pytest

from corefs_fuse.mount import control, mountpoints
from tests.mounted.shared import fails_with, module_site, run, sync
from tests.mounted.site import MIB, eventually, write_random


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
    if not mountpoints.volume_mounted_at(shared_site.writer.mountpoint):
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


@pytest.mark.parametrize("stop", [by_command, by_umount])
def test_stopping_delivers_what_is_pending(shared_site, client, stop):
    content = write_unsynced(client, stop.__name__)
    stop(client)
    assert not mountpoints.volume_mounted_at(client.mountpoint)
    assert_stored(shared_site, stop.__name__, content)


def change_pages(memory):
    """Every other page, so that each is a request of its own. Return the new content."""
    for start in range(0, len(memory), 2 * mmap.PAGESIZE):
        memory[start : start + 5] = b"dirty"
    return memory[:]


@contextmanager
def mapped(path):
    write_random(path, 16 * MIB)
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        yield memory


def test_a_busy_mount_stays_until_sigterm_which_delivers_mapped_pages(shared_site, client):
    with mapped(client.mountpoint / "mapped") as memory:
        assert "busy" in client.unmount(expect=1).stderr
        content = change_pages(memory)
        by_sigterm(client)
    assert not mountpoints.volume_mounted_at(client.mountpoint)
    assert_stored(shared_site, "mapped", content)


def test_sigterm_delivers_the_mapped_pages_of_a_mount_that_has_lost_its_place(shared_site, client):
    with mapped(client.mountpoint / "detached") as memory:
        run("umount", "--lazy", client.mountpoint)
        content = change_pages(memory)
        by_sigterm(client)
    assert_stored(shared_site, "detached", content)


def test_unmount_delivers_pages_mapped_through_another_mount_of_it(shared_site, client, tmp_path):
    run("mount", "--bind", client.mountpoint, tmp_path)
    try:
        with mapped(tmp_path / "bound") as memory:
            content = change_pages(memory)
            control.request(client.volume, "unmount")  # a new process would flush the file
    finally:
        run("umount", "--lazy", tmp_path)
    assert_stored(shared_site, "bound", content)


def test_mapped_pages_that_find_no_room_are_reported(site):
    client = site.init()
    client.run("config", "spool.limit=64MiB")
    client.mount()
    with mapped(client.mountpoint / "mapped") as memory:
        for host in site.rig.hosts[:3]:
            host.stop()
        with fails_with(errno.EIO):
            write_random(client.mountpoint / "filler", 128 * MIB)
        change_pages(memory)
        by_sigterm(client)
    assert "through mmap may be lost" in client.log
    assert "for the next mount" in client.log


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
    assert not mountpoints.volume_mounted_at(client.mountpoint)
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
    assert not mountpoints.volume_mounted_at(client.mountpoint)
    client.mount()
    client.run("gc", "--now")
    assert client.status()["used_bytes"] < used_bytes + MIB
