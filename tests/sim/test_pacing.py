"""Writing through a slow line that all hosts share."""

from unittest import mock

import pytest
import trio

from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.upkeep.upkeep import Upkeep
from tests.sim.stage import Stage, scripted
from tests.sim.traffic import cost_of, uplink
from tests.sim.world import run_world


@pytest.fixture(autouse=True)
def no_upkeep():
    """At the simulator's sizes, checkpoints would take much of the line."""
    with mock.patch.object(Upkeep, "run", lambda _: trio.sleep_forever()):
        yield


async def copy(process, size_bytes):
    fs = process.fs
    file = fs.open((await fs.create(ROOT_INO, b"copy", 0o100600, 0, 0)).ino, True)
    for at in range(0, size_bytes, 1000):
        await fs.write(file, at, bytes(1000))
    fs.release(file)


async def seconds_for(work):
    started = trio.current_time()
    await work
    return trio.current_time() - started


@pytest.mark.parametrize("bytes_per_s", [8000, 40_000])
def test_a_save_does_not_wait_for_a_copy_and_the_copy_fills_the_line(bytes_per_s):
    async def play(world):
        stage = Stage(world)
        process = await stage.init(spool_max_wait_s=4)
        size_bytes = 30 * bytes_per_s  # a minute, with parity

        async def save(name):
            await stage.put(process, name, 6)
            await process.fs.fsync()

        with uplink(bytes_per_s) as used_s:
            started = trio.current_time()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(copy, process, size_bytes)
                for number in range(5):
                    await trio.sleep(1 + 1.7 * number)
                    assert await seconds_for(save(b"%d" % number)) < 5
            assert await stage.unmount(process) is None
            assert sum(used_s) > 0.95 * (trio.current_time() - started)
        assert len({len(blocks) for blocks in stage.blocks()}) == 1, "a host lacks a block"

    run_world(play)


@scripted
async def test_without_pacing_a_burst_is_taken_at_once_and_fsync_waits_only_for_its_quorum(stage):
    process = await stage.init(spool_max_wait_s=0)
    with uplink(10_000) as used_s:
        await stage.put(process, b"first", 5000)  # which measures the line
        await process.fs.fsync()
        await process.volume.committer.logs.wait_for_stragglers()
        used_s.clear()
        # All blocks of the first segment may set out before the fsync, so let that be small.
        await stage.put(process, b"second", 5000)
        process.volume.committer.end_transaction()
        assert await seconds_for(copy(process, 150_000)) == 0
        fsync_s = await seconds_for(process.fs.fsync())
        assert await stage.unmount(process) is None
    assert fsync_s < 0.72 * sum(used_s)  # four blocks of six
    assert len({len(blocks) for blocks in stage.blocks()}) == 1, "a host lacks a block"


@scripted
async def test_a_slow_host_is_never_chosen_for_the_quorum_in_place_of_others(stage):
    process = await stage.init(spool_max_wait_s=0)
    with uplink(10_000):
        await stage.put(process, b"first", 5000)
        await process.fs.fsync()
    for number, host in enumerate(stage.hosts):
        await process.volume.committer.logs.wait_for_stragglers()
        with uplink(10_000, slow_host=host):
            await stage.put(process, b"%d" % number, 15_000)
            assert await seconds_for(process.fs.fsync()) < 3.5


@scripted
async def test_nothing_is_paced_while_the_hosts_are_away(stage):
    process = await stage.init(spool_max_wait_s=4)
    await stage.only(stage.hosts)
    assert await seconds_for(copy(process, 100_000)) == 0


@scripted
async def test_the_bandwidth_limits_hold_for_all_hosts_together(stage):
    process = await stage.init(upload_bandwidth=10_000, download_bandwidth=5000, spool_max_wait_s=4)
    started = trio.current_time()
    await stage.put(process, b"file", 100_000)
    await process.fs.fsync()
    await process.volume.committer.logs.wait_for_stragglers()
    stored_bytes = sum(
        len(host.files[name])
        for host, names in zip(stage.hosts, stage.blocks(), strict=True)
        for name in names
    )
    assert 0.98 < (trio.current_time() - started) / (stored_bytes / 10_000) < 1.15
    for lost in (0, 2):
        process = await stage.remount(process)
        await stage.only(stage.hosts, *stage.hosts[lost:])
        started = trio.current_time()
        size_bytes = await cost_of(stage, process, b"file")
        assert 0.98 < (trio.current_time() - started) / (size_bytes / 5000) < 1.3
        assert lost or size_bytes < 105_000, "the wait was taken for a slow host"


@scripted
async def test_raising_a_limit_frees_the_blocks_that_wait_under_the_old_one(stage):
    process = await stage.init()
    for raised in (100_000, 0):
        stage.settings.upload_bandwidth = 10
        await stage.put(process, b"file %d" % raised, 20_000)
        await trio.sleep(10)
        assert process.volume.committer.pending_bytes
        stage.settings.upload_bandwidth = raised
        assert await seconds_for(process.fs.fsync()) < 5
