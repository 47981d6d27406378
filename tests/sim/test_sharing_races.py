"""Shared mounts in orders of events that seeds seldom reach."""

from contextlib import ExitStack, suppress
from functools import partial
from unittest import mock

import pytest
import trio

from backends.contract import HostFull
from corefs_fuse.errors import CorefsError, NoSpace
from corefs_fuse.log.sharing import connection
from corefs_fuse.log.timing import SESSION_GRACE_S
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.upkeep import upkeep
from corefs_fuse.vfs.calls import Refusal
from tests.sim.lock_service import Server
from tests.sim.memory import MemoryHost
from tests.sim.mounts import in_modes, no_heartbeats, no_timed_transactions


def pause_at_next_record(stage, process, pauses):
    """Stop a process once its cuts are in a record that no host has. Return the event of that."""
    applier, made = process.volume.applier, trio.Event()
    append = applier.append

    def append_and_pause(record):
        append(record)
        if applier.unconfirmed_bytes and not made.is_set():
            pauses.enter_context(stage.world.paused(process.pid))
            made.set()

    applier.append = append_and_pause
    return made


@in_modes("turns", "together")
async def test_fsync_waits_for_the_merge_of_a_record_that_was_lost(stage):
    [a] = await stage.begin("A")
    await stage.save(a, b"first")
    b = await stage.join("B")
    await stage.write(a, b"mine")
    left, returned = [], trio.Event()

    async def fsync():
        await a.fs.fsync()
        left.append(a.volume.committer.pending_bytes)
        a.kill()
        returned.set()

    with ExitStack() as pauses:
        made = pause_at_next_record(stage, a, pauses)
        a.spawn(fsync)
        await made.wait()
        await stage.save(b, b"theirs")
        for host in stage.hosts:
            host.delay_s = 0.02
    await returned.wait()
    assert (b"mine" in await stage.stored(), left) == (True, [0])


@in_modes("turns", "together")
async def test_fsync_after_a_crash_waits_for_its_unconfirmed_record(stage):
    [a] = await stage.begin("A")
    await stage.save(a, b"first")
    await stage.write(a, b"mine")
    with ExitStack() as pauses:
        made = pause_at_next_record(stage, a, pauses)
        a.spawn(a.fs.fsync)
        await made.wait()
        a.volume.meta.save()  # as the next timed cut does
        image = a.image()
        a.kill()
    await a.stop()
    for host in stage.hosts:
        host.delay_s = 0.2
    a = await stage.mount(image, "A", sharing=stage.sharing("A"))
    await a.call(a.fs.fsync)
    a.kill()
    assert await stage.stored() == stage.contents


@in_modes("together")
async def test_a_reverted_machine_gives_out_no_number_twice(stage):
    a, leader = await stage.begin("A", "B")
    await stage.save(leader, b"first")
    await stage.save(a, b"second")
    await trio.sleep(60)
    with stage.world.paused(a.pid):
        other_life = await stage.mount(a.image(), "A2", sharing=stage.sharing("A2"))
        other_life.volume.meta.tree.reserved = a.volume.meta.tree.reserved  # it has that memory
        other_life.volume.transactions.origin = a.volume.transactions.origin
        await stage.save(other_life, b"before the revert")
        await stage.unmount(other_life)
        await trio.sleep(20)
    await stage.save(a, b"after the revert")
    assert await stage.stored() == stage.contents


@in_modes("turns")
async def test_segments_of_an_open_transaction_are_sent_anew_after_a_suspend(stage):
    with no_timed_transactions(), no_heartbeats():
        a, b = await stage.begin("A", "B")
        await stage.save(a, b"first")
        await stage.write(a, b"mine", 20_000)
        await trio.sleep(1)
        with stage.world.paused(a.pid):
            await stage.collect(b)
            for host in stage.hosts:
                host.disconnect("A")
        await trio.sleep(10)
        await a.call(a.fs.fsync)
        assert (await stage.stored())[b"mine"] == stage.contents[b"mine"]


@in_modes("together")
async def test_the_open_segment_of_a_lost_session_is_not_collected(stage):
    with no_timed_transactions():
        a, b = await stage.begin("A", "B")
        await stage.save(b, b"first")
        await stage.save(a, b"second")
        await stage.write(a, b"mine", 2000)
        a.volume.files.flush_all()  # as a write elsewhere in the file does
        assert a.volume.spool.open
        with stage.world.paused(a.pid):
            await trio.sleep(30)
        session = a.volume.committer._policy._session
        with mock.patch.object(session, "_propose"):  # as while a later segment is on its way
            await trio.sleep(10)
            await stage.collect(b)
        await a.call(a.fs.fsync)
        assert (await stage.stored())[b"mine"] == stage.contents[b"mine"]


@in_modes("together")
async def test_an_emptied_lock_service_is_not_flooded_with_old_news(stage):
    stage.patches.enter_context(mock.patch.object(upkeep, "_COLLECT_INTERVAL_S", 10_000))
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    await stage.collect(b)  # so that it leads
    await stage.save(b, b"second")
    await trio.sleep(60)
    await stage.unmount(b)
    await trio.sleep(10)
    stage.lock_service.disconnect()
    stage.lock_service.restore()
    await trio.sleep(10)
    [row] = stage.lock_service.rows.values()
    before, began = row.exchanges, trio.current_time()
    await a.call(a.fs.fsync)
    took_s = trio.current_time() - began
    await trio.sleep_until(began + 15)
    exchanges = row.exchanges - before
    assert exchanges < 20 and took_s < 1, (exchanges, took_s)


@in_modes("turns", "together")
async def test_an_open_sees_what_an_unshared_mount_has_fsynced(stage):
    [a] = await stage.begin("A")
    sole = await stage.attach(stage.hosts[0], "sole")
    await trio.sleep(5)
    for name in [b"1", b"2", b"3"]:
        await stage.save(sole, name)
        await a.call(partial(a.fs.refresh, ROOT_INO))
        assert a.volume.meta.tree.find(ROOT_INO, name)


@in_modes("together")
async def test_a_leader_that_was_taken_over_opens_what_was_fsynced_since(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    await stage.write(b, b"theirs")
    with stage.world.paused(a.pid):
        stage.lock_service.disconnect()
        await b.call(b.fs.fsync)
    await a.call(partial(a.fs.refresh, ROOT_INO))
    assert a.volume.meta.tree.find(ROOT_INO, b"theirs")


def refuse_blocks(stage):
    """The hosts turn out to have no room. They still take the log."""

    async def put(host, name, data):
        if name.startswith("blocks/"):
            raise HostFull("no space left")
        await plain_put(host, name, data)

    plain_put = MemoryHost.put
    stage.patches.enter_context(mock.patch.object(MemoryHost, "put", put))


async def fill_hosts(stage, process):
    refuse_blocks(stage)
    await stage.write(process, b"too much", 4000)
    with pytest.raises(NoSpace):
        await process.call(process.fs.fsync)


@in_modes("turns", "together")
async def test_a_file_can_be_deleted_while_the_hosts_are_full(stage):
    [a] = await stage.begin("A")
    await stage.save(a, b"old")
    await trio.sleep(15)
    await fill_hosts(stage, a)
    await stage.remove(a, b"old")
    assert not a.volume.meta.tree.find(ROOT_INO, b"old")
    await stage.remove(a, b"too much")
    await a.call(a.fs.fsync)
    assert await stage.stored() == {}


@in_modes("turns", "together")
async def test_the_file_that_did_not_fit_can_be_deleted(stage):
    a, b = await stage.begin("A", "B")
    await fill_hosts(stage, a)
    with suppress(CorefsError):
        await stage.write(b, b"other", 0)
    await trio.sleep(100)
    await stage.remove(a, b"too much")
    await a.call(a.fs.fsync)
    await stage.save(b, b"after", 0)
    assert (await stage.stored()).keys() - {b"other"} == {b"after"}


@in_modes("turns", "together")
async def test_a_client_that_loses_only_the_hosts_holds_nobody_up_for_long(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(b, b"first")
    await stage.write(a, b"mine")
    for host in stage.hosts:
        host.cut_off.add("A")
        host.disconnect("A")
    await trio.sleep(100)
    with trio.fail_after(SESSION_GRACE_S + 2):
        await stage.save(b, b"theirs")
    assert sorted(await stage.stored()) == [b"first", b"theirs"]


@in_modes("turns", "together")
async def test_every_fsync_that_waited_hears_that_its_file_was_put_aside(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    await stage.write(a, b"lock", 10)
    mine = stage.contents[b"lock"]
    with stage.world.paused(a.pid):
        await stage.save(b, b"lock", 10)

    async def fsync():
        with pytest.raises(CorefsError, match="overtaken"):
            await a.call(a.fs.fsync)

    async with trio.open_nursery() as programs:
        programs.start_soon(fsync)
        programs.start_soon(fsync)
    assert await stage.conflicts(a) == {b"lock": mine}
    assert (await stage.stored())[b"lock"] == stage.contents[b"lock"]


@in_modes("turns", "together")
async def test_blocks_beyond_the_quorum_arrive_without_the_lease_and_before_an_unmount(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(b, b"first")  # so that the directory of blocks is there
    await trio.sleep(1)
    put = MemoryHost.put

    async def slow_put(host, name, data):
        if name.startswith("blocks/") and host in stage.hosts[0].connections:
            await trio.sleep(4)
        await put(host, name, data)

    with mock.patch.object(MemoryHost, "put", slow_put):
        await stage.save(a, b"mine")
        await stage.save(b, b"second", 10)
        assert len(stage.blocks()[0]) == 1
        assert await stage.unmount(a) is None
    assert len(stage.blocks()[0]) == len(stage.blocks()[1]) == 2


@in_modes("together")
async def test_a_waiter_does_not_keep_the_lock_that_frees_the_next(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"file", 10)
    await stage.save(b, b"other", 10)
    refuse_blocks(stage)
    file = a.fs.open(a.fs.lookup(ROOT_INO, b"file").ino, True)
    await a.fs.with_locks(partial(a.fs.write, file, 0, bytes(4000)))
    a.fs.release(file)

    async def remove_too():
        with suppress(Refusal):
            await stage.remove(b, b"file")

    b.spawn(remove_too)
    await trio.sleep(4)
    with trio.fail_after(15):
        await stage.remove(a, b"file")
        await a.call(a.fs.fsync)
    assert sorted(await stage.stored()) == [b"other"]


@in_modes("together")
async def test_a_new_database_is_taken_up_while_the_old_one_runs(stage):
    a, b = await stage.begin("A", "B")
    await stage.write(a, b"first")
    old, stage.lock_service = stage.lock_service, Server(stage.lock_service.random)
    for process in (a, b):
        process.volume.committer.use_new_database()
    await stage.save(b, b"second")
    assert sorted(await stage.stored()) == [b"first", b"second"]
    assert (len(old.connections), len(stage.lock_service.connections)) == (0, 2)


@in_modes("turns", "together")
async def test_full_hosts_do_not_cost_another_client_a_deleted_file_that_it_has_open(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"old", 20_000)
    await b.fs.refresh(ROOT_INO)
    file = b.fs.open(b.fs.lookup(ROOT_INO, b"old").ino, False)
    await fill_hosts(stage, a)
    await stage.remove(a, b"old")
    with pytest.raises(NoSpace):
        await a.call(a.fs.fsync)
    await stage.remove(a, b"too much")
    await a.call(a.fs.fsync)
    await trio.sleep(30)
    assert await b.fs.read(file, 0, 20_000) == stage.contents[b"old"]


@in_modes("together")
async def test_a_client_retries_the_service_before_it_merges_across_a_checkpoint(stage):
    stage.patches.enter_context(mock.patch.object(connection, "_RECONNECT_S", 5))
    a, b = await stage.begin("A", "B")
    await stage.save(b, b"first")
    await stage.write(a, b"mine")
    a.volume.committer._tenure._look = trio.sleep_forever  # the test makes the poll itself
    stage.lock_service.running = False
    stage.lock_service.disconnect()
    await trio.sleep(1)
    stage.lock_service.running = True
    await b.volume.committer._policy._connection.retry()
    await b.call(partial(b.volume.committer.sync, afresh=True))
    await b.call(b.upkeep.trimmer.write_checkpoint)
    await b.volume.committer.logs.wait_for_stragglers()
    warnings = list(a.volume.warnings)
    await a.call(a.volume.history.follow)
    await a.call(a.fs.fsync)
    assert a.volume.warnings == warnings  # a merge would have left one
    assert await stage.stored() == stage.contents
