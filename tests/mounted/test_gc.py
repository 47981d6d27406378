"""Garbage collection frees what is dead, and leaves out a host that is in doubt."""

import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.mounted.shared import (
    all_blocks,
    assert_clean,
    blocks_on,
    put_back,
    stored_bytes,
    sync,
)
from tools.rig.site import MIB, digest_of, eventually, write_random

OVERHEAD = 2  # of the (6,3) code


@pytest.fixture
def rig(shared_site):
    return shared_site.rig


@pytest.fixture
def client(shared_site):
    client = shared_site.clients[0]
    for path in client.mountpoint.iterdir():
        path.unlink()
    client.run("gc", "--now")
    return client


def make_garbage(client, rig):
    """Return the blocks of a deleted file."""
    before = all_blocks(rig)
    write_random(client.mountpoint / "garbage", MIB)
    eventually(lambda: len(all_blocks(rig) - before) == 6)
    (client.mountpoint / "garbage").unlink()
    sync(client.mountpoint)
    return all_blocks(rig) - before


def test_overwritten_data_is_freed_and_the_rest_compacted(client, rig):
    empty_bytes, draw = stored_bytes(rig), random.Random(0)
    content = bytearray(draw.randbytes(8 * MIB))
    with open(client.mountpoint / "file", "wb", buffering=0) as file:
        file.write(content)
        for _ in range(10):
            os.fsync(file.fileno())
            for _ in range(40):
                offset, data = draw.randrange(7 * MIB), draw.randbytes(draw.randrange(100_000))
                content[offset : offset + len(data)] = data
                os.pwrite(file.fileno(), data, offset)
    assert stored_bytes(rig) > 2.5 * OVERHEAD * len(content)
    assert client.json("gc", "--now")["compacted_bytes"]
    assert stored_bytes(rig) - empty_bytes <= 1.3 * OVERHEAD * len(content)
    client.remount()
    assert (client.mountpoint / "file").read_bytes() == content


def test_garbage_waits_for_the_delay(client, rig):
    garbage = make_garbage(client, rig)
    assert client.json("gc")["waiting_bytes"] >= MIB
    assert garbage <= all_blocks(rig)
    client.run("config", "gc.delay=0s")
    try:
        client.run("gc")
        assert not garbage & all_blocks(rig)
    finally:
        client.run("config", "gc.delay=5m")


def test_an_open_file_with_no_name_is_kept(client, rig):
    digest = write_random(client.mountpoint / "file", MIB)
    with open(client.mountpoint / "file", "rb") as file:
        (client.mountpoint / "file").unlink()
        assert client.json("gc", "--now")["deleted_blocks"] == 0
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert digest_of(f"/proc/self/fd/{file.fileno()}") == digest
    eventually(lambda: client.json("gc", "--now")["deleted_blocks"] == 6)


def test_a_host_that_is_away_is_skipped_and_named(client, rig):
    garbage = make_garbage(client, rig)
    rig.hosts[2].stop()
    try:
        assert "host3" in client.run("gc", "--now", expect=1).stderr
        [left] = garbage & all_blocks(rig)
        assert left.is_relative_to(rig.hosts[2].directory)
    finally:
        rig.hosts[2].start()
    client.run("gc", "--now")
    assert not garbage & all_blocks(rig)


def test_a_host_that_cannot_be_listed_is_skipped_and_named(shared_site, client, rig):
    shared_site.expect_outage("host3")
    garbage = make_garbage(client, rig)
    path = rig.hosts[2].directory / "blocks"
    aside = path.rename(path.with_name("aside"))
    path.touch()  # or the directory would be made again
    try:
        assert client.json("gc", "--now", expect=1)["skipped_hosts"] == ["host3"]
    finally:
        path.unlink()
        aside.rename(path)
    [left] = garbage & all_blocks(rig)
    assert left.is_relative_to(path)
    client.run("gc", "--now")
    assert not garbage & all_blocks(rig)


def test_files_that_are_not_blocks_are_left_alone(client, rig):
    block = min(make_garbage(client, rig))
    notes = block.with_name("notes.txt")
    notes.write_text("not corefs's")
    stray = shutil.copy(block, block.with_name(f"{block.name[:9]}0000000-00"))
    client.run("gc", "--now")
    assert notes.exists() and not os.path.exists(stray)


def test_uploads_in_flight_are_left_alone(client, rig):
    def write_files():
        for number in range(4):
            write_random(client.mountpoint / f"{number}", MIB, number)

    before = all_blocks(rig)

    # The quorum needs one of these, so blocks lie on the others while no record names them.
    for host in rig.hosts[:3]:
        host.limit_rate(10_000_000)
    try:
        with ThreadPoolExecutor(1) as pool:
            writing = pool.submit(write_files)
            while not writing.done():
                client.run("gc", "--now")
    finally:
        for host in rig.hosts[:3]:
            host.limit_rate(None)
    writing.result()
    eventually(lambda: len(all_blocks(rig) - before) >= 4 * 6)
    assert_clean(client)


def test_an_older_copy_of_the_metadata_deletes_nothing_newer(shared_site, client, rig):
    """The volume directory and half of the hosts come back from a backup."""
    backup = shared_site.directory / "backup"
    client.unmount()
    shutil.copytree(client.volume, backup, ignore=shutil.ignore_patterns("*.sock"))
    for host in rig.hosts[:3]:
        shutil.copytree(host.directory, host.home / "backup")
    client.mount()
    digest = write_random(client.mountpoint / "newer", MIB)
    client.unmount()
    shutil.rmtree(client.volume)
    backup.rename(client.volume)
    for host in rig.hosts[:3]:
        put_back(host, host.home / "backup")
    newer = [blocks_on(host.directory) for host in rig.hosts[3:]]
    client.mount()
    client.run("gc", "--now")
    assert [blocks_on(host.directory) for host in rig.hosts[3:]] == newer
    assert digest_of(client.mountpoint / "newer") == digest
    client.run("repair", "--now")
