"""`upload.defer`: a quorum's blocks first, and the rest when the line is idle."""

from unittest import mock

import pytest
import trio

from corefs_fuse.errors import NoSpace
from corefs_fuse.upkeep.space import trim
from tests.sim.deferring import Deferring
from tests.sim.simulation import simulate
from tests.sim.traffic import uplink
from tests.sim.world import run_world


def deferring(script):
    """Make a test of `async def script(stage, process)`, on a slow line."""

    async def play(world):
        stage = Deferring(world)
        process = await stage.init(upload_defer=True, spool_max_wait_s=4)
        # At the simulator's sizes, checkpoints would take much of the line.
        with uplink(20_000), mock.patch.object(trim, "_MIN_LOG_BYTES", 10**9):
            await script(stage, process)

    def test():
        run_world(play)

    test.__name__ = script.__name__
    return test


async def write(stage, process, name=b"file", size_bytes=400_000):
    await stage.put(process, name, size_bytes)
    await process.fs.fsync()


@pytest.mark.parametrize("seed", range(12))
def test_status_is_true_and_the_blocks_follow(seed):
    assert simulate(seed, story="deferring")


@deferring
async def test_a_long_write_is_faster_by_two_fifths(stage, process):
    seconds = {}
    for defer in (False, True):
        stage.settings.upload_defer, started = defer, trio.current_time()
        await write(stage, process, b"%d" % defer, 1_200_000)
        seconds[defer] = trio.current_time() - started
        await process.volume.committer.logs.wait_for_stragglers()
    assert seconds[False] / seconds[True] > 1.4


@deferring
async def test_status_shows_the_margin_and_an_idle_line_restores_it(stage, process):
    await write(stage, process)
    status = await process.upkeep.status(look=False)
    assert (status.state, status.can_lose, stage.margin(process)) == ("degraded", 1, 1)
    assert "upload.defer" in status.repair.waiting
    assert [advice.command.split()[1] for advice in status.advice] == ["repair"]
    await trio.sleep(30)
    status = await process.upkeep.status(look=False)
    assert (status.state, stage.margin(process)) == ("healthy", 3)


@deferring
async def test_unmounting_warns_only_while_blocks_are_owed(stage, process):
    for pause_s, count in ((0, 1), (40, 0)):
        await write(stage, process, b"%d" % pause_s)
        await trio.sleep(pause_s)
        warnings = []
        assert await process.service.close(warnings.append) is None
        assert sum("upload.defer" in warning for warning in warnings) == count
        await process.stop()
        process = await stage.mount(process.directory)


@deferring
async def test_a_lone_file_gets_all_its_blocks_with_no_repair(stage, process):
    stage.settings.spool_max_wait_s = 0  # which would cut it in two
    await write(stage, process, size_bytes=20_000)
    await process.volume.committer.logs.wait_for_stragglers()
    assert stage.margin(process) == 3
    assert not (await process.upkeep.status()).repair.rebuilt_bytes


async def until(condition):
    with trio.fail_after(300):
        while not condition():
            await trio.sleep(1)


async def while_writing(stage, process, check):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(write, stage, process, b"long", 8_000_000)
        await trio.sleep(10)
        assert stage.margin(process) == 1
        await check()
        assert process.volume.committer.pending_bytes, "the write ended too soon"
        nursery.cancel_scope.cancel()


@deferring
async def test_data_without_a_margin_is_repaired_during_the_write(stage, process):
    async def lose_a_host():
        stage.hosts[0].lose("blocks/")
        stage.hosts[0].disconnect()
        assert stage.margin(process) == 0
        await until(lambda: stage.margin(process) >= 1)

    await while_writing(stage, process, lose_a_host)


@deferring
async def test_a_write_that_never_pauses_defers_only_for_the_longest_delay(stage, process):
    async def wait():
        stage.settings.repair_max_delay_s = 12
        await until(lambda: stage.margin(process) == 3)

    await while_writing(stage, process, wait)


@deferring
async def test_nearly_full_hosts_keep_room_for_the_deferred_blocks(stage, process):
    for host in stage.hosts:
        host.limit_bytes = host.free_bytes() // 16 + 300_000
    await process.volume.hosts.probe(2)
    with pytest.raises(NoSpace):
        await write(stage, process, size_bytes=2_000_000)
    await trio.sleep(60)
    assert stage.margin(process) == 3
