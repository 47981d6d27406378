"""What a client fetches when it is behind the log, or new."""

from corefs_fuse.log import restore
from corefs_fuse.log.checkpoint import CHECKPOINT, stored_bytes
from tests.sim.long_logs import with_long_log
from tests.sim.traffic import downloads


def base_bytes(stage):
    return stored_bytes(stage.writer.volume.meta.values.get(CHECKPOINT).runs)


async def cost_of_opening(stage, directory):
    await stage.settle()
    with downloads() as counted:
        await stage.unmount(await stage.mount(directory, "second", start=False))
    await stage.check(directory)
    return counted.size_bytes


@with_long_log(files=200, volume_format=2)
async def test_a_client_that_missed_a_new_base_fetches_only_the_records(stage):
    await stage.change(2)
    await stage.settle()
    directory = await stage.fetch(stage.world.new_directory())
    await stage.change(4)
    await stage.archive()
    await stage.writer.upkeep.gc(at_once=True)
    assert 0 < await cost_of_opening(stage, directory) < base_bytes(stage) / 5


@with_long_log(files=200)
async def test_a_client_catches_up_through_several_trims(stage):
    directory = await stage.fetch(stage.world.new_directory())
    for _ in range(2):
        await stage.change(8)
        await stage.archive()
    assert 0 < await cost_of_opening(stage, directory) < base_bytes(stage) / 2


@with_long_log()
async def test_a_client_that_is_behind_by_more_than_a_base_loads_that(stage):
    directory = await stage.fetch(stage.world.new_directory())
    for _ in range(6):
        await stage.change(25)
        await stage.trimmer.trim_when_due()
    assert base_bytes(stage) <= await cost_of_opening(stage, directory) < 2 * base_bytes(stage)


async def half_attached(stage, parts):
    return await stage.interrupt_attach(
        stage.world.new_directory(),
        lambda crash: stage.after_call(restore._Restorer, "_save", parts, crash),
    )


@with_long_log(files=200)
async def test_attach_goes_on_where_it_was_killed_though_the_log_has_moved_on(stage):
    directory, reports = await half_attached(stage, 20), []
    await stage.change(8)
    await stage.archive()
    await stage.settle()
    with downloads() as counted:
        await stage.fetch(directory, on_progress=lambda *report: reports.append(report))
    assert counted.size_bytes < base_bytes(stage) * 0.6
    done = [each for each, _ in reports]
    assert done == sorted(done) and done[0] > base_bytes(stage) / 2 and done[-1] == reports[0][1]
    assert not directory.main.rebuilt.exists()
    await stage.check(directory)


@with_long_log()
async def test_attach_starts_over_if_the_base_was_replaced(stage):
    directory = await half_attached(stage, 4)
    await stage.change(10)
    await stage.trimmer.write_checkpoint()
    await stage.settle()
    await stage.check(await stage.fetch(directory))


@with_long_log()
async def test_attach_starts_over_if_what_it_left_is_damaged(stage):
    directory = await half_attached(stage, 4)
    directory.main.rebuilt.with_name("rebuilt.db-wal").unlink()
    directory.main.rebuilt.write_bytes(b"no database" * 1000)
    await stage.check(await stage.fetch(directory))
