"""What a local disk does, on one shared mount. Each test has a directory of its own."""

import errno
import fcntl
import mmap
import os
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from corefs_fuse.errors import CorefsError
from corefs_fuse.mount.mountpoints import MountOptions
from tests.mounted.shared import (
    NOBODY,
    as_nobody,
    assert_clean,
    fails_with,
    fresh,
    module_site,
    run,
    sync,
)
from tools.rig.site import MIB, write_random
from tools.rig.syscalls import rename_with
from tools.rig.workload import read_cold

NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with module_site(tmp_path_factory) as site:
        client = site.init()
        client.mount("-o", "allow_other,suid,dev")
        yield client
        assert_clean(client)


@pytest.mark.parametrize("pair", ["ro,rw", "sync,async", "async,sync", "nosuid,suid", "dev,nodev"])
def test_the_later_of_two_opposite_options_holds(pair):
    assert MountOptions.parse([pair]).kernel == {pair.partition(",")[2]}


def test_dirsync_is_refused_since_it_would_sync_nothing():
    with pytest.raises(CorefsError, match="not a mount option"):
        MountOptions.parse(["dirsync"])


def test_permissions_hold_for_other_users(here):
    (here / "private").write_text("secret")
    (here / "private").chmod(0o600)
    assert "Permission denied" in as_nobody(here, "cat private")
    assert "not permitted" in as_nobody(here, "chmod 666 private")
    assert not as_nobody(here, "umask 027; echo mine > own")
    made = (here / "own").stat()
    assert (made.st_uid, made.st_gid, made.st_mode) == (NOBODY, NOBODY, stat.S_IFREG | 0o640)


def test_a_sticky_directory_protects_the_files_of_others(here):
    here.chmod(0o1777)
    (here / "theirs").touch()
    assert "not permitted" in as_nobody(here, "rm -f theirs")
    assert not as_nobody(here, "touch own && rm own")


def test_a_setgid_directory_hands_down_its_group(here):
    os.chown(here, 0, 4242)
    here.chmod(0o2777)
    assert not as_nobody(here, "touch file; mkdir child")
    assert (here / "file").stat().st_gid == (here / "child").stat().st_gid == 4242
    assert (here / "child").stat().st_mode & stat.S_ISGID
    assert not (here / "file").stat().st_mode & stat.S_ISGID


@pytest.mark.parametrize("change", [": > program", "echo >> program", "truncate -s 1 program"])
def test_changing_a_program_clears_its_set_id_bits(here, change):
    (here / "program").write_text("content")
    (here / "program").chmod(0o6777)
    assert not as_nobody(here, change)
    assert fresh(here / "program", "a") == "777"


def test_opening_with_o_trunc_empties_the_file(here):
    write_random(here / "file", 200_000)
    os.utime(here / "file", (1, 1))
    os.close(os.open(here / "file", os.O_WRONLY | os.O_TRUNC))
    assert fresh(here / "file", "s") == "0"
    assert fresh(here / "file", "Y") != "1"
    os.truncate(here / "file", 1000)
    assert read_cold(here / "file") == bytes(1000)


@pytest.mark.parametrize("time_ns", [0, 1_234_567_890_123_456_789, -1, -86_400_000_000_123, 2**62])
def test_times_keep_their_nanoseconds(here, time_ns):
    os.utime(here, ns=(time_ns + 1, time_ns))
    assert (here.stat().st_atime_ns, here.stat().st_mtime_ns) == (time_ns + 1, time_ns)


def test_touch_sets_the_present_time(here):
    os.utime(here, (1, 1))
    os.utime(here)
    assert abs(here.stat().st_mtime - time.time()) < 600
    assert abs(here.stat().st_atime - time.time()) < 600


def test_rename_flags(here):
    (here / "file").write_text("text")
    (here / "parent/child").mkdir(parents=True)
    with fails_with(errno.EEXIST):
        rename_with(NOREPLACE, here / "file", here / "parent")
    with fails_with(errno.ENOENT):
        rename_with(EXCHANGE, here / "file", here / "absent")
    with fails_with(errno.EINVAL):
        rename_with(WHITEOUT | EXCHANGE, here / "file", here / "parent")
    rename_with(EXCHANGE, here / "file", here / "parent/child")
    assert (here / "parent/child").read_text() == "text"
    assert (fresh(here, "h"), fresh(here / "parent", "h")) == ("4", "2")
    rename_with(NOREPLACE, here / "file", here / "directory")
    assert sorted(os.listdir(here)) == ["directory", "parent"]


@pytest.mark.parametrize("replaced", [False, True])
def test_an_open_file_outlives_its_name(here, replaced):
    with open(here / "file", "w+b", buffering=0) as file:
        file.write(b"a" * 200_000)
        if replaced:
            (here / "other").touch()
        (here / "other").rename(here / "file") if replaced else (here / "file").unlink()
        os.close(os.dup(file.fileno()))  # a flush, which is not the last close
        file.write(b"b")
        os.fsync(file.fileno())
        assert os.fstat(file.fileno()).st_nlink == 0
        assert os.listdir(here) == ["file"] * replaced
        assert read_cold(Path(f"/proc/self/fd/{file.fileno()}")) == b"a" * 200_000 + b"b"


def test_a_removed_directory_stays_usable_and_empty(here):
    (here / "gone").mkdir()
    descriptor = os.open(here / "gone", os.O_RDONLY)
    try:
        (here / "gone").rmdir()
        assert os.fstat(descriptor).st_nlink == 0
        with fails_with(errno.ENOENT):
            os.mkdir("child", dir_fd=descriptor)
    finally:
        os.close(descriptor)


def test_appends_from_many_handles_are_all_kept(here):
    def append(writer):
        with open(here / "log", "ab", buffering=0) as file:
            for number in range(100):
                file.write(b"%d %d\n" % (writer, number))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(append, range(4)))
    expected = [b"%d %d" % (writer, number) for writer in range(4) for number in range(100)]
    assert sorted(read_cold(here / "log").splitlines()) == sorted(expected)


def test_a_listing_survives_creates_and_deletes(here):
    names = {f"{number:03}".ljust(200, "x") for number in range(400)}
    for name in names:
        (here / name).touch()
    seen = []
    for entry in os.scandir(here):
        if entry.name in names:
            seen.append(entry.name)
            os.rename(entry.path, here / f"new{len(seen)}")
    assert sorted(seen) == sorted(names)


def test_a_name_may_have_255_bytes(here):
    assert os.statvfs(here).f_namemax == 255
    (here / ("x" * 255)).touch()
    for attempt in (os.stat, os.mkdir, os.mkfifo, (here / ("x" * 255)).rename):
        with fails_with(errno.ENAMETOOLONG):
            attempt(here / ("x" * 256))


def test_xattr_flags_and_limits(here):
    with fails_with(errno.ENODATA):
        os.setxattr(here, "user.a", b"1", os.XATTR_REPLACE)
    os.setxattr(here, "user.a", b"", os.XATTR_CREATE)
    with fails_with(errno.EEXIST):
        os.setxattr(here, "user.a", b"2", os.XATTR_CREATE)
    assert os.getxattr(here, "user.a") == b""
    os.setxattr(here, "user.a", b"\0\xff" * 32768, os.XATTR_REPLACE)
    assert os.getxattr(here, "user.a") == b"\0\xff" * 32768
    os.removexattr(here, "user.a")
    with fails_with(errno.ENODATA):
        os.removexattr(here, "user.a")
    assert os.listxattr(here) == []


def test_trusted_xattrs_are_hidden_from_other_users(here):
    os.setxattr(here, "trusted.secret", b"1")
    os.setxattr(here, "user.plain", b"1")
    assert sorted(os.listxattr(here)) == ["trusted.secret", "user.plain"]
    descriptor = os.open(here, os.O_RDONLY)
    os.seteuid(NOBODY)
    try:
        assert os.listxattr(descriptor) == ["user.plain"]
    finally:
        os.seteuid(0)
        os.close(descriptor)


def test_locks_exclude_each_other(here):
    with open(here / "file", "w") as first, open(here / "file", "w") as second:
        fcntl.flock(first, fcntl.LOCK_EX)
        with fails_with(errno.EAGAIN):
            fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_the_largest_offset_works(here):
    with open(here / "file", "w+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"end", 2**63 - 2**20)
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), 9, 2**63 - 2**20 - 1) == b"\0end"
        file.truncate(2**63 - 1)
        os.fsync(file.fileno())
        file.truncate(1)
    assert read_cold(here / "file") == b"\0"


def test_df_counts_data_and_not_holes(here):
    def used_bytes():
        sync(here)
        status = os.statvfs(here)
        return (status.f_blocks - status.f_bfree) * status.f_frsize

    before = used_bytes()
    write_random(here / "file", 4 * MIB)
    os.truncate(here / "file", 2**40)
    assert used_bytes() - before == pytest.approx(4 * MIB, rel=0.15)
    assert int(fresh(here / "file", "b")) * 512 == 4 * MIB


def test_everything_about_a_file_survives_a_remount(client, here):
    odd_name = bytes(byte for byte in range(1, 256) if byte != ord("/"))
    (here / os.fsdecode(odd_name)).write_text("odd")
    (here / "file").write_bytes(b"." * 10_000)
    with open(here / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        memory[4090:4102] = b"through mmap"
    os.link(here / "file", here / "link")
    os.symlink(odd_name * 16, here / "symlink")
    os.mkfifo(here / "fifo")
    os.mknod(here / "socket", stat.S_IFSOCK | 0o600)
    os.mknod(here / "block", stat.S_IFBLK, os.makedev(4095, 2**20 - 1))
    os.mknod(here / "zero", stat.S_IFCHR | 0o666, os.makedev(1, 5))
    with open(here / "sparse", "wb") as file:
        file.seek(2**42)
        file.write(b"far")
    os.chown(here / "file", 2**32 - 2, 4242)
    os.chmod(here / "file", 0o6751)
    os.setxattr(here / "file", b"user.\xff\n", b"\0value")
    os.utime(here / "symlink", ns=(1, 2), follow_symlinks=False)

    def attributes():
        fields = "%n %i %f %u %g %h %s %t %T %.9Y %.9Z\\n"
        names = [".", *sorted(os.listdir(here))]
        return run("stat", "--cached=never", "--printf", fields, *names, cwd=here, errors="replace")

    run("sync", here / "file")
    before = attributes()
    client.unmount()
    client.mount("-o", "allow_other,suid,dev")
    assert attributes() == before
    assert (here / os.fsdecode(odd_name)).read_text() == "odd"
    assert (here / "link").read_bytes() == b"." * 4090 + b"through mmap" + b"." * 5898
    assert (here / "link").samefile(here / "file")
    assert os.fsencode(os.readlink(here / "symlink")) == odd_name * 16
    assert os.getxattr(here / "link", b"user.\xff\n") == b"\0value"
    assert (here / "block").stat().st_rdev == os.makedev(4095, 2**20 - 1)
    assert (here / "sparse").stat().st_blocks == 1
    with open(here / "zero", "rb") as device, open(here / "sparse", "rb") as sparse:
        assert device.read(3) == bytes(3)
        assert os.pread(sparse.fileno(), 9, 2**42 - 2) == b"\0\0far"
