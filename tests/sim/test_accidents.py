"""Noticing that data was destroyed, finding what changed, and keeping snapshots to go back to."""

from dataclasses import replace
from functools import partial
from unittest import mock

import trio

from corefs_fuse import runtime
from corefs_fuse.meta import churn, metadata
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.reports import SnapshotDiff
from corefs_fuse.retention import Retention
from corefs_fuse.settings import Settings
from corefs_fuse.vfs import schedule
from corefs_fuse.vfs.calls import SUPERUSER
from tests.sim import model
from tests.sim.mounts import in_modes
from tests.sim.stage import scripted
from tests.sim.test_overtaken import cut_off
from tests.sim.test_snapshots import SMALL, write

DAY_S = 86400


@scripted
async def test_a_diff_sees_through_a_time_that_was_set_back_and_not_through_upkeep(stage):
    process = await stage.init(**SMALL)
    fs, snapshots = process.fs, process.volume.snapshots
    for name in (b"forged", b"linked", b"moved"):
        await stage.put(process, name, 5000)
    await snapshots.create("s")
    forged = fs.lookup(ROOT_INO, b"forged")
    mtime_ns = forged.mtime_ns
    await trio.sleep(1)
    await write(process, [b"forged"], b"x" * 100, 700)
    fs.setattr(forged.ino, SUPERUSER, mtime_ns=mtime_ns)
    await fs.link(fs.lookup(ROOT_INO, b"linked").ino, ROOT_INO, b"link")
    await process.upkeep.recoder.change("rs", 3, 1, False)
    await process.upkeep.recoder.run()
    assert await snapshots.diff("s") == SnapshotDiff(["/link"], ["/forged"], [])


@scripted
async def test_a_diff_sees_a_write_that_is_still_in_memory(stage):
    process = await stage.init(**SMALL)
    await stage.put(process, b"forged", 5000)
    await process.volume.snapshots.create("s")
    forged = replace(process.fs.lookup(ROOT_INO, b"forged"))
    await trio.sleep(1)
    await write(process, [b"forged"], b"x" * 100, 700)
    process.fs.setattr(forged.ino, SUPERUSER, mtime_ns=forged.mtime_ns)
    assert (await process.volume.snapshots.diff("s")).changed == ["/forged"]


@scripted
async def test_a_diff_has_the_names_that_a_merge_changed_in_directories_of_the_other_side(stage):
    async def make(process, directory, name):
        fs = process.fs
        inode = fs.find(ROOT_INO, directory) or await fs.create(ROOT_INO, directory, 0o40700, 0, 0)
        await fs.create(inode.ino, name, 0o100600, 0, 0)

    laptop = await stage.init()
    await make(laptop, b"deleted", b"old")
    await stage.unmount(laptop)
    cut_off(stage, "first")
    laptop = await stage.mount(laptop.directory)
    laptop.fs.remove(laptop.fs.lookup(ROOT_INO, b"deleted").ino, b"old", False)
    laptop.fs.remove(ROOT_INO, b"deleted", True)
    await make(laptop, b"joined", b"ours")
    desktop = await stage.attach(stage.hosts[0])
    for directory in (b"deleted", b"joined"):
        await make(desktop, directory, b"theirs")
    await desktop.volume.snapshots.create("s")
    await stage.unmount(desktop)
    cut_off(stage, "first", 0)
    await trio.sleep(60)
    found = await laptop.volume.snapshots.diff("s")
    assert found == SnapshotDiff(["/joined/ours"], [], ["/deleted/old"])


@scripted
async def test_a_diff_costs_the_same_in_a_larger_directory(stage):
    process = await stage.init(**SMALL)
    meta, snapshots, counts = process.volume.meta, process.volume.snapshots, []
    for turn, files in enumerate((20, 2000)):
        for number in range(files):
            await process.fs.create(ROOT_INO, b"%d-%d" % (turn, number), 0o100600, 0, 0)
        await snapshots.create(str(turn))
        await write(process, [b"%d-3" % turn], b"other")
        process.fs.remove(ROOT_INO, b"%d-4" % turn, False)
        await stage.put(process, b"%d-new" % turn, 10)
        await process.fs.fsync()
        steps = mock.Mock(return_value=0)
        meta._db._connection.set_progress_handler(steps, 10)
        found = await snapshots.diff(str(turn))
        meta._db._connection.set_progress_handler(None, 0)
        assert found == SnapshotDiff([f"/{turn}-new"], [f"/{turn}-3"], [f"/{turn}-4"])
        counts.append(steps.call_count)
    assert 0 < counts[1] < 1.5 * counts[0]


def a_day_later():
    now_ns = runtime.now_ns

    def later():
        return now_ns() + DAY_S * 10**9

    return mock.patch.multiple(runtime, now_ns=later, file_time_ns=later)


async def churn_of(process):
    process.volume.committer.end_transaction()
    return (await process.service.status(look=False)).churn


@scripted
async def test_destroying_much_data_is_unusual_on_every_client_for_a_day(stage):
    process = await stage.init(**SMALL, gc_delay_s=0)
    with mock.patch.object(churn, "_LEAST_UNUSUAL_BYTES", 1000):
        for number in range(10):
            await stage.put(process, b"%d" % number, 4000)
        await process.fs.fsync()
        watcher = await stage.attach(stage.hosts[0], follower=True)
        await write(process, [b"0"], stage.contents[b"0"][::-1], 4000)  # an append
        await process.fs.rename(ROOT_INO, b"1", ROOT_INO, b"one", 0, SUPERUSER)
        await process.volume.snapshots.create("s")
        await process.volume.snapshots.delete("s")
        await process.upkeep.recoder.change("rs", 3, 1, False)
        await process.upkeep.recoder.run()
        await process.upkeep.gc(at_once=True)
        assert (await churn_of(process)).bytes == 0

        await write(process, [b"2"], stage.contents[b"2"][::-1])
        small = await churn_of(process)
        assert (small.bytes, small.unusual) == (4000, False)
        await write(process, [b"3"], stage.contents[b"3"][::-1])
        process.fs.setattr(model.inode_at(process.fs, [b"4"]).ino, SUPERUSER, size=1000)
        process.fs.remove(ROOT_INO, b"5", False)
        await process.fs.fsync()
        await trio.sleep(5)
        for each in (process, watcher):
            report = (await each.service.status(look=False)).churn
            assert (report.bytes, report.unusual) == (15_000, True)
        with a_day_later():
            assert not (await churn_of(process)).unusual


@scripted
async def test_the_share_that_was_destroyed_is_one_of_the_files_and_not_of_their_history(stage):
    process = await stage.init(**SMALL)
    for number in range(10):
        await stage.put(process, b"%d" % number, 4000)
    await process.volume.snapshots.create("s")
    for number in range(2, 10):
        process.fs.remove(ROOT_INO, b"%d" % number, False)
    assert (await churn_of(process)).share == 0.8
    await process.fs.fsync()
    await process.upkeep.trimmer.write_checkpoint()
    watcher = await stage.attach(stage.hosts[0], follower=True)
    with a_day_later():
        await write(process, [b"0"], stage.contents[b"0"][::-1])
        await process.fs.fsync()
        await trio.sleep(5)
        for each in (process, watcher):
            assert (await each.service.status(look=False)).churn.share == 0.5


@scripted
async def test_rebuilding_the_database_neither_repeats_old_losses_nor_forgets_new_ones(stage):
    first = await stage.init(**SMALL)
    for name in (b"old", b"new"):
        await stage.put(first, name, 4000)
        await first.volume.snapshots.create(name.decode())
    first.fs.remove(ROOT_INO, b"old", False)
    await first.volume.snapshots.delete("old")
    await stage.unmount(first)
    with a_day_later(), mock.patch.object(metadata.log, "info") as logged:
        second = await stage.attach(stage.hosts[0])
        assert (await churn_of(second)).bytes == 0
        second.fs.remove(ROOT_INO, b"new", False)
        await stage.unmount(second)
        first = await stage.mount(first.directory)
        await first.volume.snapshots.delete("new")
        for _ in range(3):  # so that the log before them is trimmed
            await stage.put(first, b"%d" % _, 10)
            await first.upkeep.trimmer.write_checkpoint()
        await first.upkeep.gc(at_once=True)
        await stage.unmount(first)
        rebuilt = mock.patch.object(
            Metadata, "replace_with", autospec=True, side_effect=Metadata.replace_with
        )
        with rebuilt as replaced:
            second = await stage.mount(second.directory, "second")
        assert replaced.called and (await churn_of(second)).bytes == 4000
    assert [call.args[1] for call in logged.call_args_list] == ["new"]


@in_modes("turns", "together")
async def test_no_machine_prunes_what_the_rule_of_another_keeps(stage):
    [keeper] = await stage.begin("keeper")
    all_kept = stage.settings
    all_kept.snapshot_every_s = 100
    keeper.upkeep.reconfigured.fire()
    await trio.sleep(20)
    stage.settings = replace(all_kept, snapshot_every_s=0)
    pruner = await stage.join("pruner")
    assert stage.settings.snapshot_every_s == 100, "attach brings the schedule"
    stage.settings.snapshot_keep = Retention(daily=1)
    for number in range(3):
        await stage.save(pruner, b"%d" % number)
        await trio.sleep(100)
    listing = partial(pruner.call, pruner.volume.snapshots.listing)
    assert len(await listing()) == 4
    await stage.unmount(keeper)
    await trio.sleep(100)
    assert len(await listing()) == 4

    stage.settings, all_kept.snapshot_every_s = all_kept, 0
    await stage.mount(keeper.directory, "keeper", sharing=stage.sharing("keeper"))
    await trio.sleep(100)
    assert len(await listing()) == 1


def test_a_rule_lapses_after_a_year_of_silence_and_not_with_a_leap_of_the_clock():
    def state(rules, machine, day):
        with mock.patch.object(runtime, "now_s", return_value=day * DAY_S):
            return schedule.restated(rules, machine, Settings(snapshot_every_s=60))

    rules = state(state([], "gone", 0), "here", 0)
    assert state(rules, "here", 20) == rules
    assert len(state(rules, "here", 30_000)) == 2
    for day in range(390):
        rules = state(rules, "here", day)
    assert len(rules) == 2
    assert [rule.machine for rule in state(rules, "here", 400)] == ["here"]
