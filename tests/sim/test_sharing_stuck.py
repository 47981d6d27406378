"""A mount that others hold up says why, and goes on by itself when they let it."""

from functools import partial
from unittest import mock

import pytest
import trio

from corefs_fuse.daemon import commands
from corefs_fuse.errors import HeldUp, NoSpace, Unavailable
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.vfs.calls import Refusal
from tests.sim.arena import read_file
from tests.sim.mounts import in_modes
from tests.sim.test_sharing_races import refuse_blocks


def cut_off(stage, name):
    for host in stage.hosts:
        host.cut_off.add(name)
        host.disconnect(name)


def reconnect(stage, name):
    for host in stage.hosts:
        host.cut_off.discard(name)


async def laptop_with_a_note(stage):
    """A mount that does not share, and has written while it was cut off from the start."""
    laptop = await stage.attach(stage.hosts[0], "laptop", start=False)
    await stage.unmount(laptop)
    cut_off(stage, "laptop")
    laptop = await stage.mount(laptop.directory, "laptop")
    await stage.write(laptop, b"note")
    return laptop


async def status_of(process):
    return await process.call(process.service.status)


@in_modes("turns", "together")
async def test_an_offline_mount_that_returns_waits_until_a_shared_mount_is_done(stage):
    [desk] = await stage.begin("desk")
    laptop = await laptop_with_a_note(stage)

    async def work():
        for number in range(60):
            await stage.save(desk, b"%d" % number, 10)
            await trio.sleep(1)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(work)
        await trio.sleep(5)
        reconnect(stage, "laptop")
        await trio.sleep(15)
        assert laptop.fs.lookup(ROOT_INO, b"0")
        with trio.fail_after(40), pytest.raises(HeldUp, match="on desk"):
            await laptop.call(laptop.fs.fsync)
    await trio.sleep(70)
    await stage.save(laptop, b"more")
    assert await stage.stored() == stage.contents


@in_modes("turns", "together")
async def test_the_upkeep_of_idle_shared_mounts_does_not_keep_an_offline_mount_out(stage):
    desk, other = await stage.begin("desk", "other")
    await laptop_with_a_note(stage)
    await stage.save(other, b"kept")
    await stage.save(desk, b"garbage")
    await stage.remove(desk, b"garbage")
    del stage.contents[b"garbage"]
    await trio.sleep(100)
    assert desk.upkeep._collector.has_garbage()
    free = 0
    for _ in range(120):
        await trio.sleep(1)
        free += not (desk.volume.committer.leads or other.volume.committer.leads)
    assert free >= 60, "a mount that looks every 2 s would seldom find the lease free"
    reconnect(stage, "laptop")
    await trio.sleep(45)
    assert await stage.stored() == stage.contents


@in_modes("turns", "together")
async def test_an_offline_mount_that_returns_takes_over_from_a_dead_shared_mount(stage):
    [desk] = await stage.begin("desk")
    laptop = await laptop_with_a_note(stage)
    await stage.save(desk, b"work")
    await desk.stop()
    reconnect(stage, "laptop")
    await trio.sleep(70)
    assert await stage.stored() == stage.contents
    assert not laptop.volume.committer.pending_bytes


@in_modes("turns")
async def test_an_offline_mount_that_returns_only_reads_until_a_sole_writer_has_gone(stage):
    await stage.begin()
    laptop = await laptop_with_a_note(stage)
    desk = await stage.attach(stage.hosts[0], "desk")
    await stage.save(desk, b"work")
    reconnect(stage, "laptop")
    for number in range(10):
        await trio.sleep(10)
        await stage.save(desk, b"%d" % number, 10)
    assert laptop.fs.lookup(ROOT_INO, b"work")
    assert len(laptop.volume.warnings) <= 5, "it merged with each record"
    assert "open for writing" in (await status_of(laptop)).write_problem
    with pytest.raises(Refusal):
        await stage.write(laptop, b"more")
    with pytest.raises(HeldUp):
        await laptop.call(laptop.upkeep.gc)
    await stage.unmount(desk)
    await trio.sleep(5)
    await stage.save(laptop, b"more")
    assert await stage.stored() == stage.contents


async def unsent_across(stage, change):
    a, b = await stage.begin("A", "B", code=("rs", 4, 3))
    await stage.save(a, b"first")
    await stage.save(b, b"second")
    cut_off(stage, "B")
    await stage.write(b, b"unsent", 20_000)
    for command in change:
        await a.call(partial(a.service.carry_out, command))
    reconnect(stage, "B")
    await trio.sleep(15)
    with trio.fail_after(30):
        await b.call(b.fs.fsync)
        await stage.save(a, b"third")
    assert await stage.unmount(b) is None
    stage.hosts[3].running = False
    stage.hosts[3].disconnect()
    assert await stage.stored() == stage.contents


@in_modes("turns", "together")
async def test_an_unsent_write_takes_the_code_that_another_client_has_narrowed(stage):
    narrow = commands.ChangeCode("rs", 3, 2, False)
    await unsent_across(stage, [narrow, commands.Recode(), commands.DrainHost("/h4")])


@in_modes("turns", "together")
async def test_an_unsent_write_reaches_a_host_that_another_client_has_put_in(stage):
    class Replace:
        def __iter__(self):
            yield commands.ReplaceHost("/h4", stage.new_host().name, False)
            yield commands.Repair(True)

    await unsent_across(stage, Replace())


@in_modes("turns")
async def test_data_whose_code_needs_more_hosts_than_answer_fails_and_does_not_hang(stage):
    await stage.begin(code=("rs", 4, 2))
    sole = await stage.attach(stage.hosts[0], "sole")
    await stage.only(stage.hosts, *stage.hosts[:3])
    await stage.write(sole, b"file")
    sole.volume.files.flush_all()
    sole.volume.spool.open.code = type(stage.code)("rs", 4, 3)
    with trio.fail_after(60), pytest.raises(Unavailable, match="needs 4 hosts"):
        await sole.call(sole.fs.fsync)
    assert "needs 4 hosts" in (await status_of(sole)).write_problem


@in_modes("together")
async def test_changes_in_doubt_do_not_wait_for_good_for_a_client_that_is_stuck(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    await stage.write(b, b"in doubt", 10)
    with stage.world.paused(b.pid):
        await trio.sleep(30)
        refuse_blocks(stage)
        await stage.write(a, b"too much", 4000)
    with trio.fail_after(120), pytest.raises(HeldUp):
        await b.call(b.fs.fsync)
    assert "holds up" in (await status_of(b)).write_problem


async def assert_held_up(stage, process, cause):
    with pytest.raises(HeldUp, match=cause):
        await stage.write(process, b"refused")
    del stage.contents[b"refused"]
    status = await status_of(process)
    assert status.state == "degraded" and cause in status.write_problem
    assert not [each for each in status.advice if "host add" in (each.command or "")]
    assert cause in status.advice[0].text


@in_modes("turns", "together")
async def test_status_names_the_mount_that_does_not_share(stage):
    [a] = await stage.begin("A")
    sole = await stage.attach(stage.hosts[0], "sole")
    await trio.sleep(3)
    assert "on sole" in (await status_of(a)).write_problem, "before any write has failed"
    await assert_held_up(stage, a, "on sole")
    await stage.unmount(sole)
    await trio.sleep(3)
    assert (await status_of(a)).state == "healthy"
    await stage.save(a, b"file")


@in_modes("together")
async def test_status_names_the_database_that_is_away(stage):
    [a] = await stage.begin("A")
    stage.lock_service.running = False
    stage.lock_service.disconnect()
    await assert_held_up(stage, a, "database cannot be used")


@in_modes("together")
async def test_status_tells_of_a_lock_that_never_came(stage):
    a, b = await stage.begin("A", "B")
    refuse_blocks(stage)
    await stage.write(a, b"too much", 4000)
    await assert_held_up(stage, b, "holds up")


@in_modes("together")
async def test_a_client_that_cannot_follow_the_log_fails_and_says_why(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    await stage.write(b, b"unsent", 100)
    with mock.patch.object(b.volume.history, "follow", side_effect=NoSpace("The disk is full.")):
        stage.lock_service.disconnect()
        with trio.fail_after(40), pytest.raises(NoSpace):
            await b.call(b.fs.fsync)
        assert "disk is full" in b.volume.committer.standing().obstacle.args[0]
    await trio.sleep(3)
    await b.call(b.fs.fsync)
    assert await stage.stored() == stage.contents


@in_modes("turns")
async def test_merges_that_fail_leave_no_copies_of_the_backlog_in_memory(stage):
    await stage.begin()
    laptop = await laptop_with_a_note(stage)
    desk = await stage.attach(stage.hosts[0], "desk")
    await stage.save(desk, b"work")
    await stage.unmount(desk)
    with mock.patch.object(laptop.volume.history, "restore", side_effect=Unavailable) as restore:
        reconnect(stage, "laptop")
        await trio.sleep(30)
    assert restore.call_count > 2 and not laptop.volume.transactions.backlog.uncommitted
    await laptop.call(laptop.fs.fsync)
    assert await stage.stored() == stage.contents


async def open_on_a_sleeper(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"file", 20_000)
    await trio.sleep(115)  # its note is about to be renewed
    file = b.fs.open(b.fs.lookup(ROOT_INO, b"file").ino, False)
    return a, b, file


async def assert_stays_until_closed(stage, a, b, file):
    await trio.sleep(100)
    assert await read_file(b.fs, file.ino) == stage.contents[b"file"]
    b.fs.release(file)
    await trio.sleep(100)
    assert a.volume.meta.tree.orphans() == []


@in_modes("turns", "together")
async def test_a_deleted_file_outlasts_ten_minutes_of_absence_of_whoever_has_it_open(stage):
    a, b, file = await open_on_a_sleeper(stage)
    with stage.world.paused(b.pid):
        began = trio.current_time()  # the removal may first have to outwait a leader
        await stage.remove(a, b"file")
        await trio.sleep_until(began + 580)
        await a.call(partial(a.upkeep.gc, at_once=True))
    await assert_stays_until_closed(stage, a, b, file)


@in_modes("turns", "together")
async def test_a_mount_that_does_not_share_spares_the_deleted_files_of_those_that_do(stage):
    a, b, file = await open_on_a_sleeper(stage)
    with stage.world.paused(b.pid):
        await stage.remove(a, b"file")
        a = await stage.remount(a)
        await a.call(partial(a.upkeep.gc, at_once=True))
    await assert_stays_until_closed(stage, a, b, file)


@in_modes("turns", "together")
async def test_a_deleted_file_goes_soon_if_all_are_in_touch_and_at_last_if_one_is_dead(stage):
    a, b = await stage.begin("A", "B")
    for name, within_s in (b"soon", 25), (b"at last", 740):
        await stage.save(a, name)
        await stage.remove(a, name)
        await trio.sleep(within_s)
        assert a.volume.meta.tree.orphans() == []
        await b.stop()
