"""fallocate, holes, copies, unnamed files and birth times. `test_model` has their semantics."""

import errno
import mmap
import os
import random
from contextlib import contextmanager

import pytest

from corefs_fuse.vfs.contents import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from tests.mounted.shared import data_ranges, fails_with, fresh, stored_bytes
from tools.rig.site import MIB, eventually, write_random
from tools.rig.syscalls import copy_file_range, fallocate, link_descriptor

PUNCH = PUNCH_HOLE | KEEP_SIZE


@pytest.fixture
def client(shared_site):
    return shared_site.clients[0]


@contextmanager
def opened(path, flags):
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def test_fallocate_uploads_nothing_and_refuses_what_cannot_fit(shared_site, here):
    with opened(here / "file", os.O_WRONLY | os.O_CREAT) as file:
        os.fsync(file)
        before_bytes = shared_site.rig.received_bytes
        fallocate(file, 0, 0, 128 * MIB)
        fallocate(file, ZERO_RANGE, 100 * MIB, 100 * MIB)
        fallocate(file, KEEP_SIZE, 0, 300 * MIB)
        os.fsync(file)
        assert shared_site.rig.received_bytes - before_bytes < MIB
        for mode in (0, KEEP_SIZE, ZERO_RANGE):
            with fails_with(errno.ENOSPC):
                fallocate(file, mode, 0, 2**60)
        fallocate(file, PUNCH, 0, 2**60)
    assert fresh(here / "file", "s %b") == f"{200 * MIB} 0"


def test_a_hole_frees_its_space(shared_site, client, here):
    write_random(here / "file", 12 * MIB)
    before_bytes, content = stored_bytes(shared_site.rig), (here / "file").read_bytes()
    with opened(here / "file", os.O_WRONLY) as file:
        fallocate(file, PUNCH, 512, 12 * MIB - 1024)
        assert os.fstat(file).st_blocks == 2
    client.run("gc", "--now")
    assert stored_bytes(shared_site.rig) < before_bytes - 16 * MIB
    assert (here / "file").read_bytes() == content[:512] + bytes(12 * MIB - 1024) + content[-512:]


def test_holes_are_found_between_data_that_is_stored_or_buffered(here):
    with opened(here / "file", os.O_WRONLY | os.O_CREAT) as file:
        os.ftruncate(file, 2**40)
        assert data_ranges(file) == []
        for start in reversed(range(100, 5100, 10)):  # each becomes an extent
            os.pwrite(file, b"0123456789", start)
        os.fsync(file)
        os.pwrite(file, b"buffered", 2**30)
        assert data_ranges(file) == [(100, 5100), (2**30, 2**30 + 8)]
        fallocate(file, PUNCH, 2**30 + 2, 2)
        os.pwrite(file, b"joins", 5100)
        assert data_ranges(file) == [(100, 5105), (2**30, 2**30 + 2), (2**30 + 4, 2**30 + 8)]
        assert os.lseek(file, 7, os.SEEK_HOLE) == 7
        for offset in (2**40, -1):
            with fails_with(errno.ENXIO):
                os.lseek(file, offset, os.SEEK_HOLE)


def test_no_hole_hides_a_mapped_page(here):
    with opened(here / "file", os.O_RDONLY | os.O_CREAT) as reader:
        with opened(here / "file", os.O_RDWR) as file:
            os.ftruncate(file, 8 * MIB)
            memory = mmap.mmap(file, 0)
        with memory:
            memory[MIB] = 1
            assert data_ranges(reader) == [(0, 8 * MIB)]
        eventually(lambda: data_ranges(reader) == [(MIB, MIB + mmap.PAGESIZE)])


def test_a_range_is_copied_in_one_call_up_to_the_end_of_its_file(here):
    (here / "source").write_bytes(content := random.Random(1).randbytes(3 * MIB + 5))
    with (
        opened(here / "source", os.O_RDONLY) as source,
        opened(here / "copy", os.O_WRONLY | os.O_CREAT) as copy,
    ):
        assert copy_file_range(source, copy, 2**40, 5, 2) == 3 * MIB
    assert (here / "copy").read_bytes() == b"\0\0" + content[5:]


def test_an_unnamed_file_lasts_only_if_it_is_given_a_name(client, here):
    for name in (None, "kept"):
        with opened(here, os.O_TMPFILE | os.O_WRONLY) as file:
            os.write(file, b"text")
            os.fsync(file)
            assert (os.fstat(file).st_nlink, os.listdir(here)) == (0, [])
            if name:
                link_descriptor(file, here / name)
    client.remount()
    assert [(path.name, path.read_text()) for path in here.iterdir()] == [("kept", "text")]


def test_statx_adds_the_birth_time_to_what_stat_says(here):
    os.mknod(here / "device", 0o20640, os.makedev(300, 70_000))
    made_ns = (here / "device").stat().st_mtime_ns
    os.chown(here / "device", 3, 4)
    os.utime(here / "device", ns=(-1_500_000_000, 7))
    fields = "a %b %f %u %g %h %i %o %s %t %T %.9X %.9Y %.9Z"
    without = fresh(here / "device", fields)
    others, _, birth = fresh(here / "device", f"{fields} %.9W").rpartition(" ")
    assert others == without
    assert 0 <= made_ns - int(birth.replace(".", "")) <= 1000
