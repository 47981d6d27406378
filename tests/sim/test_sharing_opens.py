"""An open on a shared mount sees all that was fsynced before it."""

from functools import partial
from unittest import mock

import trio

from corefs_fuse.log import replica
from corefs_fuse.log.reader import LogView
from corefs_fuse.meta.schema import ROOT_INO
from tests.sim.lock_service import MemoryLockService
from tests.sim.mounts import in_modes, no_heartbeats


def no_polls(process):
    process.volume.committer._tenure._look = lambda as_candidate: trio.sleep_forever()


@in_modes("turns")
async def test_an_open_does_not_rely_on_a_poll_that_began_before_the_fsync(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    await trio.sleep(20)
    claims, history = b.volume.committer._parts.claims, b.volume.history
    no_polls(b)  # the test makes the poll itself
    await trio.sleep(5)
    follow, has_read, arrives = history.follow, trio.Event(), trio.Event()

    async def slow_follow():
        history.follow = follow
        await follow()
        has_read.set()
        await arrives.wait()

    await stage.write(a, b"second")
    history.follow = slow_follow
    async with trio.open_nursery() as nursery:
        nursery.start_soon(claims.look, 2)
        await has_read.wait()
        await stage.save(a, b"third")
        nursery.start_soon(b.fs.refresh, ROOT_INO)
        while not b.volume.committer._policy._refresher._lock.locked():
            await trio.lowlevel.checkpoint()
        arrives.set()
    assert b.fs.lookup(ROOT_INO, b"third")


@in_modes("turns", "together")
async def test_an_open_sees_the_successor_of_a_holder_that_has_just_woken(stage):
    stage.patches.enter_context(no_heartbeats())
    stage.patches.enter_context(mock.patch.object(replica, "_IDLE_CHECK_S", 10_000))
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    with stage.world.paused(a.pid):
        await stage.save(b, b"second")
    await a.call(partial(a.fs.refresh, ROOT_INO))
    assert a.fs.lookup(ROOT_INO, b"second")


@in_modes("turns")
async def test_an_open_logs_in_again_if_it_finds_its_connections_dead(stage):
    a, b = await stage.begin("A", "B")
    with stage.world.paused(a.pid):
        await stage.save(b, b"first")
        for host in stage.hosts:
            host.disconnect("A")
    await a.call(partial(a.fs.refresh, ROOT_INO))
    assert a.fs.lookup(ROOT_INO, b"first")


async def open_across_a_mishap(stage, a, b, mishap):
    """It befalls `b` between the end of the log and the file before that."""
    parent_of, befallen = LogView.parent_of, []

    async def mishap_first(view, record):
        if view.copies[0].link in b.volume.hosts.up() and not befallen:
            befallen.append(True)
            await mishap()
        return await parent_of(view, record)

    no_polls(b)
    await trio.sleep(5)
    for name in (b"first", b"second"):  # each turn begins a file of the log
        await stage.save(a, name)
        await trio.sleep(20)
    with mock.patch.object(LogView, "parent_of", mishap_first):
        await b.call(partial(b.fs.refresh, ROOT_INO))
    assert befallen
    assert b.fs.lookup(ROOT_INO, b"second")


@in_modes("turns")
async def test_an_open_outruns_a_checkpoint_that_trims_the_log_under_it(stage):
    a, b = await stage.begin("A", "B")

    async def trim():
        await a.call(partial(a.volume.committer.alone, a.upkeep.trimmer.write_checkpoint))
        await trio.sleep(1)

    await open_across_a_mishap(stage, a, b, trim)


@in_modes("turns")
async def test_an_open_logs_in_again_if_its_connections_die_on_the_way(stage):
    async def disconnect():
        for host in stage.hosts:
            host.disconnect("B")

    await open_across_a_mishap(stage, *await stage.begin("A", "B"), disconnect)


@in_modes("turns", "together")
async def test_an_open_uses_the_logins_that_came_while_it_waited_for_a_silent_host(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    with stage.world.paused(a.pid):
        await stage.save(b, b"second")
        for host in stage.hosts[:3]:
            host.disconnect("A")
        stage.hosts[3].frozen = True
    await a.call(partial(a.fs.refresh, ROOT_INO))
    assert a.fs.lookup(ROOT_INO, b"second")


@in_modes("together")
async def test_an_open_with_no_lock_service_sees_the_first_fsync_under_a_new_leader(stage):
    a, b = await stage.begin("A", "B")
    for host in stage.hosts:
        host.random.random = lambda: 0.5  # no request is delayed
    await stage.save(a, b"earlier")
    await trio.sleep(200)  # the leader lets go
    stage.lock_service.random.random = lambda: 0.5
    stage.lock_service.cut_off.add("B")
    await trio.sleep(30)
    await b.call(partial(b.fs.refresh, ROOT_INO))
    await stage.save(a, b"first", 10)
    await b.call(partial(b.fs.refresh, ROOT_INO))
    assert b.fs.lookup(ROOT_INO, b"first")


@in_modes("together")
async def test_a_leaders_fsync_outwaits_a_record_that_is_slow_to_reach_the_service(stage):
    a, b = await stage.begin("A", "B")
    await stage.save(a, b"first")
    await stage.write(a, b"file", 100)
    exchange = MemoryLockService.exchange

    async def in_pieces(connection, request):
        for _ in range(20 if request.publish else 0):
            await trio.sleep(1)
            connection.heard_at = trio.current_time()
        return await exchange(connection, request)

    with mock.patch.object(MemoryLockService, "exchange", in_pieces):
        await a.call(a.fs.fsync)
        await b.call(partial(b.fs.refresh, ROOT_INO))
        assert b.fs.lookup(ROOT_INO, b"file").size == 100


@in_modes("turns", "together")
async def test_an_open_sees_the_first_fsync_of_a_mount_that_does_not_share(stage):
    [a] = await stage.begin("A")
    sole = await stage.attach(stage.hosts[0], "sole", start=False)
    await trio.sleep(5)
    no_polls(a)
    await a.call(a.volume.committer._parts.claims.look)  # it finds the lease free
    await sole.call(partial(sole.volume.start_writing, False))
    await stage.save(sole, b"file", 10)
    await a.call(partial(a.fs.refresh, ROOT_INO))
    assert a.volume.meta.tree.find(ROOT_INO, b"file")
