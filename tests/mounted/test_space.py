"""Full disks give ENOSPC, old files still read, and `rm` makes room."""

import errno
import os
from contextlib import ExitStack

import pytest

from tests.mounted.shared import assert_clean, fails_with, fill, small_disk, sync
from tools.rig.logs import NO_SPACE
from tools.rig.site import MIB, Site, digest_of, eventually, write_random

DISK_BYTES = 16 * MIB


@pytest.fixture
def disks():
    with ExitStack() as stack:
        yield lambda path, size_bytes: stack.enter_context(small_disk(path, size_bytes))


@pytest.fixture
def small_hosts(tmp_path, disks):
    with Site(tmp_path) as site:
        site.expect(NO_SPACE)
        for host in site.start_hosts().hosts:
            disks(host.directory, DISK_BYTES)
        client = site.init()
        client.mount()
        yield client, site.rig.hosts


def free_bytes(path):
    status = os.statvfs(path)
    return status.f_bavail * status.f_frsize


def can_write(path, size_bytes):
    try:
        return write_random(path, size_bytes)
    except OSError as error:
        assert error.errno == errno.ENOSPC
        path.unlink(missing_ok=True)


def test_hosts_that_corefs_fills(small_hosts):
    client, hosts = small_hosts
    top = client.mountpoint
    old = write_random(top / "old", MIB)
    promised_bytes = free_bytes(top)
    assert 0.8 * 3 * DISK_BYTES < promised_bytes < 3 * DISK_BYTES
    with fails_with(errno.ENOSPC):
        write_random(top / "huge", 6 * DISK_BYTES, seed=1)
    assert (top / "huge").stat().st_size == pytest.approx(promised_bytes, rel=0.1)
    assert free_bytes(top) < 2 * MIB
    client.remount()
    assert digest_of(top / "old") == old
    (top / "huge").unlink()
    eventually(lambda: min(free_bytes(host.directory) for host in hosts) > 0.8 * DISK_BYTES)
    eventually(lambda: can_write(top / "new", 8 * MIB))
    assert_clean(client)


def test_hosts_that_others_fill_to_the_last_byte(small_hosts):
    client, hosts = small_hosts
    top = client.mountpoint
    old = write_random(top / "old", MIB)
    write_random(top / "needless", 15 * MIB, seed=1)
    client.run("gc", "--now")
    for host in hosts:
        fill(host.directory)
    with fails_with(errno.ENOSPC):
        write_random(top / "refused", 4 * MIB, seed=2)
    assert digest_of(top / "old") == old
    (top / "refused").unlink()
    (top / "needless").unlink()
    sync(top)
    eventually(lambda: min(free_bytes(host.directory) for host in hosts) > 4 * MIB)
    new = eventually(lambda: can_write(top / "new", 4 * MIB))
    client.remount()
    assert [digest_of(top / "old"), digest_of(top / "new")] == [old, new]
    assert_clean(client)


def test_a_full_disk_on_the_client(tmp_path, disks):
    with Site(tmp_path) as site:
        site.expect(NO_SPACE)
        disk = disks(tmp_path / "client1", 32 * MIB)
        client = site.init()
        client.mount()
        top = client.mountpoint
        digests = {"larger than the disk": write_random(top / "larger than the disk", 48 * MIB)}
        write_random(top / "needless", MIB)
        client.run("gc", "--now")
        filler = fill(disk)
        with fails_with(errno.ENOSPC):
            write_random(top / "refused", 40 * MIB, seed=1)
        assert digest_of(top / "larger than the disk") == digests["larger than the disk"]
        (top / "refused").unlink(missing_ok=True)
        (top / "needless").unlink()
        sync(top)
        filler.unlink()
        digests["new"] = write_random(top / "new", MIB, seed=2)
        client.remount()
        assert {path.name: digest_of(path) for path in top.iterdir()} == digests
        assert_clean(client)
