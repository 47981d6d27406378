"""The kernel's page cache neither keeps changes back at a stop, nor serves outdated bytes."""

import errno
import mmap
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from corefs_fuse.daemon import control, mount_table
from corefs_fuse.errors import CorefsError
from tests.mounted.shared import fails_with, module_site, run, sync
from tools.rig import faults
from tools.rig.site import MIB, corefs, eventually, write_random


@pytest.fixture(scope="module")
def shared_site(tmp_path_factory):
    with module_site(tmp_path_factory) as site:
        site.init()
        yield site


@pytest.fixture
def client(shared_site):
    client = shared_site.clients[0]
    if not control.running_processes(client.volume):
        client.mount()
    return client


@contextmanager
def mapped(path):
    """Start no process between changing the pages and the stop: that would flush them."""
    write_random(path, 16 * MIB)
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        yield memory


def change_pages(memory):
    """Every other page, so that each is a request of its own. Return the new content."""
    for start in range(0, len(memory), 2 * mmap.PAGESIZE):
        memory[start : start + 5] = b"dirty"
    return memory[:]


def ask_to_unmount(client):
    control.request(client.volume, "unmount", {"mountpoint": str(client.mountpoint)})


def assert_kept(client, name, content):
    assert "mmap" not in client.log.splitlines()[-1]
    client.mount()
    assert (client.mountpoint / name).read_bytes() == content


def test_a_busy_mount_stays_until_sigterm_which_delivers_mapped_pages(shared_site, client):
    with mapped(client.mountpoint / "mapped") as memory:
        assert "busy" in client.unmount(expect=1).stderr
        content = change_pages(memory)
        client.kill(signal.SIGTERM)
    assert not mount_table.volume_mounted_at(client.mountpoint)
    reader = shared_site.attach(shared_site.rig.addresses[0])
    reader.mount("-o", "ro")
    assert (reader.mountpoint / "mapped").read_bytes() == content
    reader.unmount()


def test_sigterm_delivers_the_pages_of_a_mount_whose_place_another_took(client, site, tmp_path):
    other = site.init(addresses=[tmp_path / f"host{number}" for number in range(6)])
    with mapped(client.mountpoint / "detached") as memory:
        run("umount", "--lazy", client.mountpoint)
        other.run("mount", client.mountpoint)
        content = change_pages(memory)
        client.kill(signal.SIGTERM)
    assert mount_table.volume_mounted_at(client.mountpoint) == other.volume
    corefs("unmount", client.mountpoint)
    assert_kept(client, "detached", content)


def test_unmount_delivers_pages_mapped_through_another_mount_of_it(client, tmp_path):
    run("mount", "--bind", client.mountpoint, tmp_path)
    try:
        with mapped(tmp_path / "bound") as memory:
            content = change_pages(memory)
            ask_to_unmount(client)
    finally:
        run("umount", "--lazy", tmp_path)
    assert_kept(client, "bound", content)


def test_pages_that_find_no_room_outlast_a_refused_unmount_and_are_reported_at_a_stop(site):
    client = site.init()
    client.run("config", "spool.limit=16MiB")
    client.mount()

    def fill_the_spool():
        with fails_with(errno.EIO):
            write_random(client.mountpoint / "filler", 64 * MIB)

    with mapped(client.mountpoint / "mapped") as memory:
        with faults.stopped(site.rig.hosts[:3]):
            fill_the_spool()
            memory[:4] = b"kept"
            with pytest.raises(CorefsError, match="busy"):
                ask_to_unmount(client)
        faults.await_health(client)
        memory.flush()
        with faults.stopped(site.rig.hosts[:3]):
            fill_the_spool()
            memory[:4] = b"lost"
            client.kill(signal.SIGTERM)
    assert "through mmap may be lost: Writing needs 4 hosts" in client.log
    client.mount()
    assert faults.read_range(client.mountpoint / "mapped", 0, 4) == b"kept"


_KEEP_READING = """
import os, random, sys
descriptor = os.open(sys.argv[1], os.O_RDONLY)
print(flush=True)
for _ in range(100_000):
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    os.pread(descriptor, 4096, 4096 * random.randrange(os.fstat(descriptor).st_size // 4096))
"""


@contextmanager
def running(code, path):
    command = [sys.executable, "-c", code, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as program:
        try:
            assert program.stdout.readline()
            yield
        finally:
            program.kill()


def test_readers_that_never_pause_neither_hold_up_a_stop_nor_raise_an_alarm(site):
    client, _ = faults.filled(site, 64)
    client.remount()
    with mapped(client.mountpoint / "mapped") as memory, ExitStack() as readers:
        content = b"dirty" + memory[5:]
        for host in site.rig.hosts:
            host.set_delay(0.15)
        for _ in range(4):
            readers.enter_context(running(_KEEP_READING, client.mountpoint / "big"))
        memory[:5] = b"dirty"
        client.kill(signal.SIGTERM)
    for host in site.rig.hosts:
        host.set_delay(0)
    assert_kept(client, "mapped", content)


_KEEP_CHANGING = """
import mmap, sys, time
with open(sys.argv[1], "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
    for number in range(1_000_000):
        memory[::8192] = bytes([number % 256]) * (len(memory) // 8192)
        if not number:
            print(flush=True)
        time.sleep(0.001)
"""


def test_pages_that_keep_changing_during_the_stop_are_reported(site, tmp_path):
    site.expect("Programs were still writing")
    client = site.init(addresses=[tmp_path / f"host{number}" for number in range(6)])
    client.mount()
    write_random(path := client.mountpoint / "restless", 16 * MIB)
    with running(_KEEP_CHANGING, path):
        client.kill(signal.SIGTERM)
    assert "If they use mmap, their last changes may be lost" in client.log


def overwrite_unseen(path, content):
    """With the same size and mtime, as `cp -p` may leave them."""
    before = path.stat()
    with open(path, "r+b", buffering=0) as file:
        file.write(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    sync(path)


def test_a_read_only_mount_follows_changes_to_files_that_it_holds_open(shared_site, client):
    for name in ("held", "mapped there"):
        (client.mountpoint / name).write_bytes(b"old" * MIB)
    sync(client.mountpoint)
    reader = shared_site.attach(shared_site.rig.addresses[0])
    reader.mount("-o", "ro")
    with (
        open(reader.mountpoint / "held", "rb", buffering=0) as held,
        open(reader.mountpoint / "mapped there", "rb") as file,
        mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as memory,
    ):
        assert held.read(3) == memory[:3] == b"old"
        for name in ("held", "mapped there"):
            overwrite_unseen(client.mountpoint / name, b"new" * MIB)
        eventually(lambda: os.pread(held.fileno(), 3, 0) == memory[:3] == b"new", within_s=30)
    reader.unmount()


def test_a_writer_forgets_what_it_read_before_it_learned_of_newer_changes(site):
    first, hosts = site.init("--code", "rs", "-n", 6, "-k", 2), site.rig.hosts
    second, path = site.attach(site.rig.addresses[0]), first.mountpoint / "file"
    first.mount()
    path.write_bytes(b"old" * MIB)
    first.unmount()
    with faults.stopped(hosts[:2]):
        second.mount()
        overwrite_unseen(second.mountpoint / "file", b"new" * MIB)
        second.unmount()
    with faults.stopped(hosts[2:]):
        assert "latest state" in " ".join(first.mount().stderr.split())
        assert path.read_bytes() == b"old" * MIB
    eventually(lambda: not faults.status_of(first)["write_problem"])
    sync(first.mountpoint)
    assert path.read_bytes() == b"new" * MIB
