"""Shared mounts, in orders of events that are scripted."""

import pytest
import trio

from corefs_fuse.errors import Unavailable
from corefs_fuse.meta import audit
from corefs_fuse.meta.conflicts import CONFLICTS_NAME
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.volume.volume import Sharing
from tests.sim.arena import read_file, read_tree
from tests.sim.lock_service import Server
from tests.sim.stage import scripted

NAMES = ("first", "second", "third")


async def shared(stage, with_locks, count=2, **settings):
    stage.lock_service = lock_service = Server(stage.world.random("board")) if with_locks else None
    stage.sharing = lambda name: Sharing(
        lock_service and (lambda volume: lock_service.connect(name))
    )
    first = await stage.init(("ia", 4, 2), 4, **{"hosts_patience_s": 30} | settings)
    clients = [await stage.remount(first, sharing=stage.sharing("first"))]
    for name in NAMES[1:count]:
        clients.append(await stage.attach(stage.hosts[0], name, sharing=stage.sharing(name)))
    return clients


async def append(process, name, data):
    fs = process.fs
    await fs.refresh(ROOT_INO)
    if not process.volume.meta.tree.find(ROOT_INO, name):
        await fs.with_locks(lambda: fs.create(ROOT_INO, name, 0o100600, 0, 0))
    file = fs.open(fs.lookup(ROOT_INO, name).ino, True, appends=True)
    await fs.with_locks(lambda: fs.write(file, 0, data))
    fs.release(file)


async def remove(process, name):
    async def call():
        process.fs.remove(ROOT_INO, name, as_directory=False)

    await process.fs.with_locks(call)


async def seen_by(process):
    await process.fs.refresh(ROOT_INO)
    return await read_tree(process.fs, ROOT_INO)


async def vanish_and_return(stage, with_locks, within_s):
    first, second = await shared(stage, with_locks)
    await append(first, b"both", b"0")
    await first.fs.fsync()
    await append(first, b"both", b"1" * 3000)
    await append(first, b"own", b"2" * 3000)
    with stage.world.paused(first.pid), trio.fail_after(within_s):
        await append(second, b"both", b"3")
        await second.fs.fsync()
    await second.upkeep.gc(at_once=True)
    with pytest.raises(Unavailable, match="overtaken"):
        await first.fs.fsync()
    await first.fs.fsync()
    tree = await seen_by(second)
    assert (tree[b"both",], tree[b"own",]) == (b"03", b"2" * 3000)
    assert await stage.conflicts(second) == {b"both": b"0" + b"1" * 3000}


@scripted
async def test_a_holder_that_vanishes_blocks_under_a_minute_and_loses_nothing(stage):
    await vanish_and_return(stage, with_locks=False, within_s=50)


@scripted
async def test_a_leader_that_vanishes_blocks_briefly_and_loses_nothing(stage):
    await vanish_and_return(stage, with_locks=True, within_s=30)


@scripted
async def test_a_writer_that_does_not_share_is_never_taken_over(stage):
    first, second = await shared(stage, with_locks=False)
    first = await stage.remount(first)
    with pytest.raises(Unavailable, match="open for writing"):
        await append(second, b"file", b"x")
    await trio.sleep(120)
    with pytest.raises(Unavailable, match="open for writing"):
        await append(second, b"file", b"x")
    await stage.put(first, b"mine", 10)
    assert await stage.unmount(first) is None
    await append(second, b"file", b"x")
    assert sorted(await seen_by(second)) == [(b"file",), (b"mine",)]


async def idle_mounts_write_nothing(stage, with_locks):
    first, second = await shared(stage, with_locks, gc_delay_s=0)
    await append(first, b"file", b"x" * 3000)
    await trio.sleep(10)
    assert await read_tree(second.fs, ROOT_INO) == {(b"file",): b"x" * 3000}
    await trio.sleep(150)
    head = first.volume.history.head
    await trio.sleep(400)
    assert first.volume.history.head == second.volume.history.head == head


@scripted
async def test_changes_show_unasked_and_then_nobody_takes_turns(stage):
    await idle_mounts_write_nothing(stage, with_locks=False)


@scripted
async def test_changes_show_unasked_and_then_nobody_leads(stage):
    await idle_mounts_write_nothing(stage, with_locks=True)


@scripted
async def test_work_in_a_directory_of_its_own_needs_no_exchange(stage):
    first, second = await shared(stage, with_locks=True)
    await append(second, b"file", b"")
    fs = first.fs
    own = (await fs.with_locks(lambda: fs.create(ROOT_INO, b"own", 0o40700, 0, 0))).ino
    stage.lock_service.cut_off.add("first")
    began = trio.current_time()
    for number in range(5):
        await fs.refresh(own)
        file = fs.open((await fs.create(own, b"%d" % number, 0o100600, 0, 0)).ino, True)
        await fs.write(file, 0, b"data")
    assert trio.current_time() == began


@scripted
async def test_two_holders_of_one_lock_cannot_damage_the_tree(stage):
    """The lock service forgets a lock and keeps its connections, which nothing can notice."""
    leader, second, third = await shared(stage, with_locks=True, count=3)
    for process in (leader, third, second):
        await append(process, process.hostname.encode(), b"")
        await process.fs.fsync()
    await append(second, b"name", b"second's")
    for row in stage.lock_service.rows.values():
        row.tickets.clear()
    await append(third, b"name", b"third's")
    with stage.world.paused(leader.pid):
        for process in (second, third):
            process.volume.committer.end_transaction()
            await trio.sleep(1)
    await second.fs.fsync()
    with pytest.raises(Unavailable, match="overtaken"):
        await third.fs.fsync()
    tree = await seen_by(leader)
    assert tree[b"name",] == b"second's"
    assert [data for path, data in tree.items() if path[0] == CONFLICTS_NAME and data] == [
        b"third's"
    ]
    leader.volume.committer.end_transaction()
    with leader.volume.meta.frozen() as state:
        assert not audit.faults(state)


@scripted
async def test_uploads_of_a_live_session_are_not_garbage_and_those_that_it_drops_are(stage):
    leader, second = await shared(stage, with_locks=True, spool_limit_bytes=100_000)
    await append(leader, b"old", b"")
    await leader.fs.fsync()
    for _ in range(4):
        await append(second, b"file", b"x" * 3000)
    await trio.sleep(1)
    uploaded = stage.blocks()
    assert all(uploaded) and not leader.volume.meta.tree.find(ROOT_INO, b"file")
    await leader.upkeep.gc(at_once=True)
    assert all(before <= after for before, after in zip(uploaded, stage.blocks(), strict=True))
    await remove(second, b"file")
    for _ in range(30):  # it stays in session
        await append(second, b"old", b"y")
        await trio.sleep(2)
    await leader.upkeep.gc(at_once=True)
    assert not any(before & after for before, after in zip(uploaded, stage.blocks(), strict=True))


@pytest.mark.slow
@scripted
async def test_a_deleted_file_stays_while_another_client_has_it_open(stage):
    first, second = await shared(stage, with_locks=False, gc_delay_s=0)
    for name in (b"closed later", b"its user crashes"):
        await append(first, name, name * 200)
    await first.fs.fsync()
    await second.fs.refresh(ROOT_INO)
    one, two = [second.fs.open(i.ino, False) for _, i, _ in second.fs.listing(ROOT_INO, 2)]
    for name in (b"closed later", b"its user crashes"):
        await remove(first, name)
    await first.upkeep.gc(at_once=True)
    await trio.sleep(900)
    assert await read_file(second.fs, one.ino) == b"closed later" * 200
    assert second.fs.listxattr(one.ino) == []
    second.fs.release(one)
    await trio.sleep(90)
    assert first.volume.meta.tree.orphans() == [two.ino]
    await second.stop()
    await trio.sleep(800)
    assert first.volume.meta.tree.orphans() == []


@scripted
async def test_with_no_lock_service_changes_wait_then_fail_and_an_empty_one_serves(stage):
    first, second = await shared(stage, with_locks=True)
    await append(first, b"file", b"stored")
    await first.fs.fsync()
    await append(second, b"file", b" waits")
    stage.lock_service.running = False
    stage.lock_service.disconnect()
    began = trio.current_time()
    with pytest.raises(Unavailable, match="database cannot be used"):
        await append(first, b"file", b" refused")
    assert 30 <= trio.current_time() - began < 35
    assert await seen_by(first) == {(b"file",): b"stored"}
    await trio.sleep(200)
    stage.lock_service.restore()
    stage.lock_service.running = True
    await trio.sleep(2)
    await append(first, b"file", b" again")
    await first.fs.fsync()
    assert await seen_by(second) == {(b"file",): b"stored waits again"}
