"""The disk cache: what it saves, its bounds, and that nothing rests on it."""

import os
import random
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
import trio

from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store import cached_reader
from corefs_fuse.store.cache import Cache
from corefs_fuse.store.cache_file import CacheFile
from tests.sim import rot
from tests.sim.stage import scripted
from tests.sim.traffic import cost_of, steady_hosts

ROOMY = 2**22


def disk_bytes(process):
    return sum(path.stat().st_blocks * 512 for path in rot.files_in(process.volume.cache.directory))


def test_the_index_of_a_file_agrees_with_a_set(tmp_path):
    draw = random.Random(0)
    for number in range(30):
        path, held = str(tmp_path / str(number)), set()
        for _ in range(12):
            start = draw.randrange(59)
            stop = draw.randint(start + 1, min(60, start + 8))
            held.update(range(start, stop))
            with CacheFile(path, 60, create=True) as file:
                file.write([(start, b"x" * (stop - start))])
        with CacheFile(path, 60) as file:
            assert file.held_bytes == len(held)
            for start in range(60):
                for stop in range(start + 1, 61):
                    assert file.holds(start, stop) == held.issuperset(range(start, stop))


@scripted
async def test_what_was_written_or_read_is_not_downloaded_again(stage):
    process = await stage.init(cache_size_bytes=ROOMY)
    await stage.put(process, b"file", 50_000)
    process = await stage.remount(process)
    assert await cost_of(stage, process, b"file") == 0
    process = await stage.remount(process, cold=True)
    assert await cost_of(stage, process, b"file") >= 50_000
    process = await stage.remount(process)
    follower = await stage.mount(process.directory, follower=True)
    assert await cost_of(stage, process, b"file") == await cost_of(stage, follower, b"file") == 0
    on_disk = b"".join(path.read_bytes() for path in rot.files_in(process.volume.cache.directory))
    assert stage.contents[b"file"][:32] not in on_disk


@scripted
async def test_damage_of_any_kind_costs_one_download(stage):
    process = await stage.init(cache_size_bytes=ROOMY)
    await stage.put(process, b"file", 30_000)
    for kind in rot.KINDS:
        process = await stage.remount(process)
        files = rot.files_in(process.volume.cache.directory)
        for path in files:
            rot.damage(path, kind, random.Random(path.name), files[0])
        assert await cost_of(stage, process, b"file") > 0, kind
        process = await stage.remount(process)
        assert await cost_of(stage, process, b"file") == 0, kind
    await process.volume.committer.logs.wait_for_stragglers()
    assert (await process.upkeep.status()).state == "healthy", "a host was blamed"


@scripted
async def test_a_cache_that_cannot_be_written_fails_no_call(stage):
    process = await stage.init(cache_size_bytes=ROOMY)
    process.volume.cache.directory.parent.write_text("a file in its place")
    await stage.put(process, b"file", 30_000)
    process = await stage.remount(process)
    assert await cost_of(stage, process, b"file") >= 30_000


@scripted
async def test_a_long_scan_keeps_to_the_limit_and_leaves_the_rest(stage):
    limit_bytes = 150_000
    process = await stage.init(cache_size_bytes=limit_bytes)
    await stage.put(process, b"large", 3 * limit_bytes)
    await process.fs.fsync()
    await stage.put(process, b"small", limit_bytes // 5)
    process = await stage.remount(process, cold=True)
    await cost_of(stage, process, b"small")
    for _ in range(2):
        await cost_of(stage, process, b"large")
        process = await stage.remount(process)
        assert limit_bytes * 0.8 < disk_bytes(process) <= limit_bytes
        assert await cost_of(stage, process, b"small") == 0
        await trio.sleep(40)


@scripted
async def test_new_work_displaces_what_was_used_least_recently(stage):
    process = await stage.init(cache_size_bytes=250_000)
    for name in (b"a", b"b", b"c", b"d"):
        await stage.put(process, name, 50_000)
        process = await stage.remount(process)
        assert await cost_of(stage, process, b"a") == 0
        process = await stage.remount(process)
    assert await cost_of(stage, process, b"a", b"d") == 0
    assert await cost_of(stage, process, b"b") > 0


@scripted
async def test_it_shrinks_with_its_setting_and_with_its_disk_and_deletes_only_its_own(stage):
    process = await stage.init(cache_size_bytes=ROOMY)
    await stage.put(process, b"file", 200_000)
    process = await stage.remount(process)
    (stranger := process.volume.cache.directory / "notes.txt").touch()
    assert disk_bytes(process) >= 200_000
    with mock.patch.object(Cache, "_spare_bytes", lambda _: 100_000 - disk_bytes(process)):
        await trio.sleep(5)
        assert 0 < disk_bytes(process) <= 100_000
    stage.settings.cache_size_bytes = 0
    await trio.sleep(5)
    assert await cost_of(stage, process, b"file") >= 200_000
    assert os.listdir(stranger.parent) == [stranger.name]


@scripted
async def test_what_is_collected_leaves_it(stage):
    process = await stage.init(cache_size_bytes=ROOMY)
    await stage.put(process, b"file", 100_000)
    process = await stage.remount(process)
    process.fs.remove(ROOT_INO, b"file", False)
    await process.upkeep.gc(at_once=True)
    assert disk_bytes(process) < 10_000  # a checkpoint may be there


@scripted
async def test_it_is_no_proof_of_what_the_hosts_hold(stage):
    process = await stage.init(cache_size_bytes=ROOMY)
    await stage.put(process, b"file", 5000)
    process = await stage.remount(process)
    for host, names in zip(stage.hosts[:4], stage.blocks(), strict=False):
        for name in names:
            del host.files[name]
    assert await cost_of(stage, process, b"file") == 0
    assert (await process.upkeep.fsck(quick=True)).damaged_files == ["/file"]
    assert (await process.upkeep.scrub()).repair.unrecoverable
    assert (await process.upkeep.status()).state == "unavailable"


@scripted
async def test_a_segment_that_was_never_stored_does_not_enter_it(stage):
    process = await stage.init(cache_size_bytes=ROOMY)
    await stage.only(stage.hosts)
    await stage.put(process, b"file", 20_000)
    await trio.sleep(3)
    process.fs.remove(ROOT_INO, b"file", False)
    await stage.only(stage.hosts, *stage.hosts)
    process = await stage.remount(process)
    assert disk_bytes(process) == 0


@scripted
async def test_the_same_id_and_salt_with_other_contents_is_another_segment(stage):
    process = await stage.init(cache_size_bytes=ROOMY)
    await stage.put(process, b"file", 3000)
    process = await stage.remount(process)
    volume = process.volume
    ref, _ = volume.inventory.get(volume.meta.catalog.last_id())
    twin = replace(ref, digests=(bytes(16), *ref.digests[1:]))
    assert list(volume.cache.files_of(twin)) == []
    for file in volume.cache.files_of(ref):
        with file:
            return
    pytest.fail("the segment itself is not cached")


@pytest.mark.parametrize(("disk_bytes_per_s", "kept"), [(10**9, True), (1000, False)])
def test_a_long_stream_is_kept_unless_the_hosts_outrun_a_disk(disk_bytes_per_s, kept):
    async def script(stage):
        process = await stage.init(cache_size_bytes=ROOMY)
        await stage.put(process, b"large", 200_000)
        await stage.put(process, b"small", 400)
        process = await stage.remount(process, cold=True)
        await cost_of(stage, process, b"large", b"small")
        process = await stage.remount(process)
        assert await cost_of(stage, process, b"small") == 0
        again_bytes = await cost_of(stage, process, b"large")
        assert again_bytes == 0 if kept else 100_000 < again_bytes < 190_000

    sizes = {"_STREAMED_BYTES": 1000, "_LONG_BYTES": 30_000}
    sizes["_DISK_BYTES_PER_S"] = disk_bytes_per_s
    with mock.patch.multiple(cached_reader, **sizes), steady_hosts(0.001):
        scripted(script)()


@scripted
async def test_files_that_were_kept_open_are_soon_closed(stage):
    def open_files():
        links = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
        return [link for link in links if link.startswith(str(process.volume.cache.directory))]

    process = await stage.init(cache_size_bytes=ROOMY)
    await stage.put(process, b"file", 400)
    await stage.put(process, b"padding", 2000)
    process = await stage.remount(process)
    await trio.sleep(0.5)
    assert await cost_of(stage, process, b"file") == 0
    assert open_files()
    await trio.sleep(3)
    assert not open_files()
