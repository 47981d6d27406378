"""A clock that is set, either way, neither holds upkeep back nor hurries it into harm."""

import trio

from corefs_fuse.daemon import commands
from corefs_fuse.meta.schema import ROOT_INO
from tests.sim.owner import clock_moved, owner_of, status_of
from tests.sim.stage import scripted
from tests.sim.test_status import with_a_file

YEAR_S = 365 * 86400


@scripted
async def test_a_scrub_in_the_future_does_not_put_off_the_next(stage):
    owner = await with_a_file(stage)
    with clock_moved(YEAR_S):
        future = await owner.call(commands.Scrub())
    await trio.sleep(70)
    assert (await status_of(owner)).last_scrub.finished < future.finished - YEAR_S / 2


@scripted
async def test_a_sweep_in_the_future_does_not_put_off_the_next(stage):
    owner = await with_a_file(stage)
    (block,) = stage.blocks()[0]
    stray = f"{block[:-10]}0000000-00"
    with clock_moved(YEAR_S):
        await trio.sleep(20)
        await owner.call(commands.Gc())
        stage.hosts[0].files[stray] = b"left by a crash"
    await trio.sleep(20)
    assert stage.blocks()[0] == {block}


async def state_of_first_host(owner):
    return (await status_of(owner)).hosts[0].state


@scripted
async def test_the_grace_period_runs_by_the_time_that_passes(stage):
    owner = await with_a_file(stage, repair_grace_s=100)
    await stage.only(stage.hosts, *stage.hosts[1:])
    with clock_moved(YEAR_S):
        assert await state_of_first_host(owner) == "away"
    with clock_moved(-YEAR_S):
        await trio.sleep(100)
        assert await state_of_first_host(owner) == "failed"


@scripted
async def test_an_outage_that_began_in_the_future_begins_now(stage):
    owner = await with_a_file(stage, mounted=False, repair_grace_s=100)
    await stage.only(stage.hosts, *stage.hosts[1:])
    with clock_moved(YEAR_S):
        await status_of(owner)
    assert await state_of_first_host(owner) == "away"
    await trio.sleep(101)
    assert await state_of_first_host(owner) == "failed"


@scripted
async def test_gc_delay_runs_by_the_time_that_passes(stage):
    owner = await with_a_file(stage, gc_delay_s=100)
    owner.process.fs.remove(ROOT_INO, b"a", False)
    await trio.sleep(20)
    with clock_moved(YEAR_S):
        await trio.sleep(20)
        assert all(stage.blocks())
    with clock_moved(-YEAR_S):
        await trio.sleep(100)
        assert not any(stage.blocks())


@scripted
async def test_data_that_died_in_the_future_waits_one_delay(stage):
    process = await stage.init(gc_delay_s=100)
    await stage.put(process, b"a", 3000)
    await process.fs.fsync()
    with clock_moved(YEAR_S):
        process.fs.remove(ROOT_INO, b"a", False)
        await process.upkeep.gc()
        owner = await owner_of(stage, process, mounted=False)
    assert (await owner.call(commands.Gc())).deleted_blocks == 0
    await trio.sleep(101)
    assert (await owner.call(commands.Gc())).deleted_blocks == 6


@scripted
async def test_a_listing_in_the_future_is_not_taken_for_a_fresh_one(stage):
    owner = await with_a_file(stage)
    with clock_moved(YEAR_S):
        await status_of(owner)
    assert (await owner.process.service.status(look=False)).listed is None
