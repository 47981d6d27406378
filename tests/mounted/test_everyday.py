"""What ordinary programs count on, and the conformance suites do not try."""

import itertools
import os
import stat
from contextlib import contextmanager
from pathlib import Path

import pytest

from corefs_fuse import runtime
from corefs_fuse.vfs.filesystem import RENAME_NOREPLACE, RENAME_WHITEOUT
from corefs_fuse.vfs.inodes import new_inode
from corefs_fuse.vfs.times import Clock
from tests.mounted.shared import assert_clean, fresh, module_site, run, sync
from tools.rig.site import MIB
from tools.rig.syscalls import rename_with
from tools.rig.workload import read_cold


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with module_site(tmp_path_factory) as site:
        client = site.init(addresses=[site.directory / f"host{number}" for number in range(3)])
        client.mount()
        yield client
        assert_clean(client)


def rename_away(path):
    path.rename(path.with_name(f"moved{os.urandom(8).hex()}"))


def recreate(path):
    path.unlink()
    path.touch()


def add_a_link(path):
    os.link(path, path.with_name(f"link{os.urandom(8).hex()}"))


@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize("change", [rename_away, recreate, add_a_link])
def test_a_listing_ends_though_each_entry_begets_another(here, change, count):
    names = [f"{number:03}".ljust(200, "x") for number in range(count)]
    for name in names:
        (here / name).touch()
    seen = []
    with os.scandir(here) as entries:
        for entry in itertools.islice(entries, 2 * count):
            seen.append(entry.name)
            change(Path(entry.path))
    assert sorted(seen) == names


def test_a_listing_has_every_name_that_stayed_or_was_replaced(here):
    names = [f"{number:03}".ljust(200, "x") for number in range(300)]
    for name in names:
        (here / name).touch()
    seen = []
    for entry, other in zip(os.scandir(here), reversed(names), strict=True):
        seen.append(entry.name)
        (here / "new").touch()
        (here / "new").rename(here / other)
    assert sorted(seen) == names


def test_a_rewound_listing_shows_new_names(here):
    descriptor = os.open(here, os.O_RDONLY)
    try:
        (here / "first").touch()
        assert os.listdir(descriptor) == ["first"]
        (here / "second").touch()
        assert sorted(os.listdir(descriptor)) == ["first", "second"]
    finally:
        os.close(descriptor)


def test_time_never_runs_backwards_here_or_towards_the_local_disk(here, tmp_path):
    changes = {
        "write": lambda path: path.write_bytes(b"text"),
        "touch": os.utime,
        "truncate": lambda path: os.truncate(path, path.stat().st_size + 1),
        "create": recreate,
    }
    steps = list(itertools.product([here / "a", here / "b", tmp_path / "c"], changes))
    for path, _ in steps:
        path.touch()
    last_ns = 0
    for pair in itertools.product(steps, repeat=2):
        for path, change in pair:
            changes[change](path)
            status = path.stat()
            assert last_ns <= status.st_mtime_ns <= status.st_ctime_ns, pair
            last_ns = status.st_mtime_ns


def test_change_times_differ_even_if_the_kernels_clock_stands_still(monkeypatch):
    ticks = iter([4000, 4000, 4000, 8000, 2000])
    monkeypatch.setattr(runtime, "file_time_ns", lambda: next(ticks))
    clock, inode, times = Clock(), new_inode(3, stat.S_IFREG, 0, 0), []
    for _ in range(5):
        clock.stamp(inode, modified=True)
        times.append((inode.mtime_ns, inode.ctime_ns))
    assert times == [(4000, 4000), (4000, 4001), (4000, 4002), (8000, 8000), (2000, 2000)]


def test_make_takes_a_touched_stamp_for_up_to_date(here):
    (here / "Makefile").write_text("stamp: source\n\tfalse\n")
    (here / "stamp").touch()
    for _ in range(30):
        (here / "source").write_text("text")
        os.utime(here / "stamp")
        run("make", "--question", cwd=here)


def test_a_rename_can_leave_a_whiteout(here):
    (here / "old").write_text("text")
    rename_with(RENAME_WHITEOUT | RENAME_NOREPLACE, here / "old", here / "new")
    left = (here / "old").stat()
    assert (left.st_mode, left.st_rdev, left.st_nlink) == (stat.S_IFCHR, 0, 1)
    assert (here / "new").read_text() == "text"


@contextmanager
def overlay(lower, here, merged):
    layers = f"lowerdir={lower},upperdir={here}/upper,workdir={here}/work"
    run("mount", "-t", "overlay", "-o", layers, "overlay", merged)
    try:
        yield
    finally:
        run("umount", merged)


def test_the_mount_serves_as_the_upper_layer_of_overlayfs(client, here, tmp_path):
    lower, merged = tmp_path / "lower", tmp_path / "merged"
    for directory in (lower / "emptied", merged, here / "upper", here / "work"):
        directory.mkdir(parents=True)
    for name in ("changed", "deleted", "renamed", "emptied/file"):
        (lower / name).write_text(name)
    with overlay(lower, here, merged):
        script = "echo >> changed; rm -r deleted emptied; mkdir emptied; mv renamed moved"
        run("sh", "-ec", script, cwd=merged)
    client.remount()
    with overlay(lower, here, merged):
        assert sorted(path.name for path in merged.rglob("*")) == ["changed", "emptied", "moved"]
        assert (merged / "changed").read_text() == "changed\n"
        assert (merged / "moved").read_text() == "renamed"


def test_posix_fallocate_stores_nothing_and_keeps_what_is_there(here):
    with open(here / "file", "w+b", buffering=0) as file:
        file.write(b"a" * 8192)
        os.posix_fallocate(file.fileno(), 0, 4 * MIB)
        sync(here)
        assert fresh(here / "file", "b") == "16"
        os.pwrite(file.fileno(), b"\0", 1)  # over an extent
        os.pwrite(file.fileno(), b"bcd", MIB)
        os.pwrite(file.fileno(), b"\0", MIB + 1)  # over the buffer
    expected = (b"a\0" + b"a" * 8190).ljust(MIB, b"\0") + b"b\0d"
    assert read_cold(here / "file") == expected.ljust(4 * MIB, b"\0")
