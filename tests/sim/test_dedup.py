"""Repeated data is stored once, and a reference is as safe as a write."""

from functools import partial
from unittest import mock

import pytest
import trio

from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.conflicts import CONFLICTS_NAME
from corefs_fuse.meta.references import References
from corefs_fuse.meta.schema import ROOT_INO, SNAPSHOTS_INO
from corefs_fuse.vfs import sources
from corefs_fuse.vfs.cloning import RangeCopy
from corefs_fuse.vfs.dedup import Deduplicator
from corefs_fuse.volume.keyfile import format_key
from tests.sim.arena import read_tree
from tests.sim.mounts import in_modes
from tests.sim.simulation import simulate
from tests.sim.stage import scripted
from tests.sim.world import Violation

PIECE = 1024  # in the simulator


async def opened(process, name):
    fs = process.fs
    ino = process.volume.meta.tree.find(ROOT_INO, name)
    create = partial(fs.create, ROOT_INO, name, 0o100600, 0, 0)
    return fs.open(ino or (await fs.with_locks(create)).ino, True)


async def write(process, name, data, start=0, size=512, sync=True, between=lambda: None):
    with process.identity():
        fs, file = process.fs, await opened(process, name)
        for at in range(0, len(data), size):
            await fs.with_locks(partial(fs.write, file, start + at, data[at : at + size]))
            between()
            await trio.sleep(0.001)
        fs.release(file)
        if sync:
            await fs.fsync()


async def clone(process, name, new_name, directory=ROOT_INO):
    with process.identity():
        fs, target = process.fs, await opened(process, new_name)
        source = fs.open(fs.lookup(directory, name).ino, False)
        try:
            await fs.copy_range(RangeCopy(source, 0, target, 0, 2**40))
        finally:
            fs.release(source)
            fs.release(target)


async def delete_and_collect(process, *names):
    for name in names:
        process.fs.remove(ROOT_INO, name, as_directory=False)
    await process.fs.fsync()
    await process.service.carry_out(commands.Gc(at_once=True))


async def stored_files(stage):
    """What a new client reads, with n - k hosts gone."""
    gone = stage.hosts[stage.code.k - stage.code.n :]
    for host in gone:
        host.cut_off.add("reader")
    reader = await stage.attach(stage.hosts[0], "reader", start=False)
    tree = await read_tree(reader.fs, ROOT_INO)
    await reader.stop()
    return {b"/".join(path): data for path, data in tree.items() if data is not None}


def some(stage, size_bytes=12 * PIECE + 300):
    return stage.world.random(f"data {stage.world.next_number()}").randbytes(size_bytes)


def used_bytes(process):
    return process.fs.usage().used_bytes


async def saved_bytes(process):
    return (await process.upkeep.status()).saved_bytes


def cut_off(stage, name="first"):
    for host in stage.hosts:
        host.cut_off.add(name)
        host.disconnect(name)


async def bring_back(stage, name="first"):
    for host in stage.hosts:
        host.cut_off.discard(name)
    await trio.sleep(35)


async def rival_deletes(stage, *names):
    rival = await stage.attach(stage.hosts[0], "rival", takeover=True)
    await rival.call(partial(delete_and_collect, rival, *names))
    await stage.unmount(rival)


async def rival_recodes(stage):
    rival = await stage.attach(stage.hosts[0], "rival", takeover=True)
    for command in (commands.ChangeCode("rs", 6, 3), commands.Recode(), commands.Gc(at_once=True)):
        await rival.service.carry_out(command)
    await stage.unmount(rival)


@scripted
async def test_the_same_bytes_make_no_block_wherever_transactions_end(stage):
    process = await stage.init(dedup=True, compression=True)
    end, data = process.volume.committer.end_transaction, some(stage, 6000) + b"text " * 1600
    await write(process, b"a", data, size=700, between=end)
    blocks = stage.blocks()
    await write(process, b"b", data, size=512)
    await write(process, b"c", data, size=4096)
    second = await stage.remount(process)
    await stage.unmount(second)
    second = await stage.attach(stage.hosts[0])
    ends = iter([False] * 8 + [True] + [False] * 99)
    await write(
        second, b"d", data, between=lambda: next(ends) and second.volume.committer.end_transaction()
    )
    new = stage.blocks()[0] - blocks[0]
    users = {
        e.ino for name in new for e in second.volume.meta.extents.in_segment(int(name[-19:-3], 16))
    }
    assert users <= {0}  # checkpoints
    assert await stored_files(stage) == dict.fromkeys([b"a", b"b", b"c", b"d"], data)


@scripted
async def test_an_edit_stores_one_piece_and_zeros_store_nothing(stage):
    process = await stage.init(dedup=True)
    await write(process, b"a", data := some(stage))
    before = used_bytes(process)
    edited = data[:5000] + b"edit" + data[5004 : 8 * PIECE] + bytes(2 * PIECE) + data[10 * PIECE :]
    await write(process, b"b", edited)
    assert PIECE <= used_bytes(process) - before < 1.2 * PIECE
    assert process.fs.lookup(ROOT_INO, b"b").allocated == len(data) - 2 * PIECE
    assert await saved_bytes(process) == len(data) - 3 * PIECE
    await delete_and_collect(process, b"a")
    assert await saved_bytes(process) == 0
    assert await stored_files(stage) == {b"b": edited}


@scripted
async def test_data_that_was_just_deleted_counts_and_is_then_kept(stage):
    process = await stage.init(dedup=True, compression=True, gc_delay_s=100)
    await write(process, b"a", data := some(stage, 4096) + b"text " * 900)
    segments = [each.segment for each in process.volume.files.extents(3, 0, 2**20)]
    process.fs.remove(ROOT_INO, b"a", as_directory=False)
    await trio.sleep(30)
    assert set(segments) <= {row[0] for row in process.volume.meta.catalog.dead()}
    await write(process, b"b", data)
    ino = process.fs.lookup(ROOT_INO, b"b").ino
    assert {each.segment for each in process.volume.files.extents(ino, 0, 2**20)} == set(segments)
    await trio.sleep(200)
    assert await stored_files(stage) == {b"b": data}


def harms(harm):
    @scripted
    async def test(stage):
        process = await stage.init(dedup=True)
        await write(process, b"a", data := some(stage))
        for host in stage.hosts:
            for name in [name for name in host.files if name.startswith("blocks/")]:
                harm(stage.hosts.index(host), host.files, name)
        await write(process, b"b", data)
        process.fs.remove(ROOT_INO, b"a", as_directory=False)
        await process.fs.fsync()
        assert await stored_files(stage) == {b"b": data}

    return test


def rot_on_one_host(number, files, name):
    if number == 1:
        files[name] = files[name][:100] + bytes(len(files[name]) - 100)


def lose(_, files, name):
    del files[name]


test_damage_that_nobody_has_noticed_is_not_referred_to = harms(rot_on_one_host)
test_a_lost_file_that_is_written_again_is_stored_again = harms(lose)


def harms_the_original(harm, can_compute=True, digested_bytes=sources._CLONE_DIGEST_BYTES):
    @scripted
    async def test(stage):
        for host in stage.hosts:
            host.can_compute = can_compute
        process = await stage.init(cache_size_bytes=2**20)
        await write(process, b"a", data := some(stage))
        await trio.sleep(3)  # now the cache has it
        for host in stage.hosts:
            for name in [name for name in host.files if name.startswith("blocks/")]:
                harm(1, host.files, name)
        with mock.patch.object(sources, "_CLONE_DIGEST_BYTES", digested_bytes):
            await clone(process, b"a", b"b")
        process.fs.remove(ROOT_INO, b"a", as_directory=False)
        await process.fs.fsync()
        assert await stored_files(stage) == {b"b": data}

    return test


test_a_clone_of_unnoticed_damage_is_stored_again = harms_the_original(rot_on_one_host)
test_so_is_one_of_blocks_that_plain_hosts_have_lost = harms_the_original(lose, can_compute=False)
test_so_is_a_large_one_of_lost_blocks = harms_the_original(lose, digested_bytes=0)


@scripted
async def test_data_written_offline_is_deduplicated_on_return(stage):
    process = await stage.init(dedup=True)
    await write(process, b"a", data := some(stage))
    before, new = used_bytes(process), some(stage)
    cut_off(stage)
    for name, content in ((b"b", data), (b"c", new), (b"d", new)):
        await write(process, name, content, sync=False)
    await stage.unmount(process)
    await bring_back(stage)
    process = await stage.mount(process.directory)
    await process.fs.fsync()
    assert used_bytes(process) < 2.1 * before
    assert await stored_files(stage) == {b"a": data, b"b": data, b"c": new, b"d": new}


def overtaken(restart):
    @scripted
    async def test(stage):
        process = await stage.init(dedup=True)
        await write(process, b"a", data := some(stage, 4 * PIECE))
        await write(process, b"b", some(stage, 4 * PIECE))
        drop = process.volume.transactions.drop_upload
        process.volume.transactions.drop_upload = lambda each: (drop(each), cut_off(stage))
        await write(process, b"b", data, sync=False)
        await trio.sleep(6)
        assert process.volume.transactions.spare_files()
        directory = process.image()
        await (process.stop() if restart else stage.unmount(process))
        await rival_deletes(stage, b"a")
        await bring_back(stage)
        process = await stage.mount(directory if restart else process.directory)
        await process.fs.fsync()
        assert await stored_files(stage) == {b"b": data}
        await trio.sleep(3)
        assert not list(process.volume.spool.directory.iterdir())

    return test


test_a_reference_outlives_a_rival_that_collects_its_source = overtaken(restart=False)
test_a_reference_outlives_a_crash_and_such_a_rival = overtaken(restart=True)


@scripted
async def test_a_clone_that_cannot_commit_copies_the_bytes(stage):
    process = await stage.init(cache_size_bytes=2**20)
    await write(process, b"a", data := some(stage))
    await trio.sleep(3)
    for host in stage.hosts:
        host.frozen = True  # which the client has yet to notice
    await clone(process, b"a", b"b")
    await stage.unmount(process)
    for host in stage.hosts:
        host.frozen = False
        host.thawed.fire()
    await rival_deletes(stage, b"a")
    process = await stage.mount(process.directory)
    await process.fs.fsync()
    assert await stored_files(stage) == {b"b": data}


@scripted
async def test_a_clone_of_what_cannot_be_read_fails(stage):
    process = await stage.init()
    await write(process, b"a", some(stage))
    cut_off(stage)
    await trio.sleep(11)
    with pytest.raises(CorefsError):
        await clone(process, b"a", b"b")
    assert process.fs.lookup(ROOT_INO, b"b").size == 0


@scripted
async def test_a_merge_takes_a_clone_into_an_old_file_for_a_write(stage):
    process = await stage.init()
    await write(process, b"a", data := some(stage))
    await write(process, b"b", some(stage))
    copy = RangeCopy(await opened(process, b"a"), 0, await opened(process, b"b"), 0, len(data))
    while await process.fs.copy_step(copy):
        pass
    cut_off(stage)
    await stage.unmount(process)
    await rival_recodes(stage)
    await bring_back(stage)
    process = await stage.mount(process.directory)
    await process.fs.fsync()
    assert await stored_files(stage) == {b"a": data, b"b": data}


def gives_up_the_original(change):
    @scripted
    async def test(stage):
        process = await stage.init()
        await write(process, b"a", data := some(stage))
        fs, source, target = process.fs, await opened(process, b"a"), await opened(process, b"b")
        copy = RangeCopy(source, 0, target, 0, len(data))
        while await fs.copy_step(copy):
            pass
        fs.release(source)
        fs.release(target)
        cut_off(stage)
        await change(process)
        await stage.unmount(process)
        await rival_recodes(stage)
        await bring_back(stage)
        process = await stage.mount(process.directory)
        await process.fs.fsync()
        assert (await stored_files(stage))[b"a"] == data

    return test


async def remove_a(process):
    process.fs.remove(ROOT_INO, b"a", as_directory=False)


test_a_merge_that_loses_a_clone_does_not_delete_its_original = gives_up_the_original(remove_a)
test_a_merge_that_loses_a_clone_does_not_overwrite_its_original = gives_up_the_original(
    lambda process: write(process, b"a", b"x" * 20 * PIECE, size=20 * PIECE, sync=False)
)


@scripted
async def test_sharing_and_the_index_outlast_upkeep(stage):
    process = await stage.init(dedup=True, gc_delay_s=0)
    await write(process, b"a", data := some(stage))
    await process.service.carry_out(commands.CreateSnapshot("then"))
    await clone(process, b"a", b"b", process.fs.lookup(SNAPSHOTS_INO, b"then").ino)
    await process.service.carry_out(commands.DeleteSnapshot("then"))
    edited = bytearray(data)
    for start in range(0, 4000, 100):  # so that defragmentation would gain from the shared bytes
        edited[start : start + 90] = some(stage, 90)
        await write(process, b"b", edited[start : start + 90], start)
    saved = len(data) - 40 * 90
    assert await saved_bytes(process) == saved
    for command in (commands.Gc(at_once=True), commands.ChangeCode("rs", 6, 3), commands.Recode()):
        await process.service.carry_out(command)
        assert await saved_bytes(process) == saved
    await write(process, b"c", data)
    assert await saved_bytes(process) == saved + len(data)
    assert await stored_files(stage) == {b"a": data, b"b": edited, b"c": data}
    await delete_and_collect(process, b"a", b"b", b"c")
    assert not process.volume.meta._db.query(
        "SELECT 1 FROM fingerprint UNION SELECT 1 FROM freed_run"
    )


@scripted
async def test_a_snapshot_counts_shared_bytes_once(stage):
    process = await stage.init(dedup=True)
    await write(process, b"a", data := some(stage))
    await write(process, b"b", data)
    await clone(process, b"a", b"c")
    await process.service.carry_out(commands.CreateSnapshot("then"))
    for names, unique_bytes in (([b"a", b"b"], 0), ([b"c"], len(data))):
        await delete_and_collect(process, *names)
        [listed] = await process.service.carry_out(commands.ListSnapshots())
        assert listed.unique_bytes == unique_bytes


@scripted
async def test_a_pinned_copy_of_what_is_not_cached_is_fetched(stage):
    process = await stage.init(dedup=True, cache_size_bytes=2**20)
    await write(process, b"a", data := some(stage))
    process = await stage.remount(process, cold=True)
    await write(process, b"b", b"")
    await process.service.pins.pin(["/b"])
    await write(process, b"b", data)
    await trio.sleep(60)
    cut_off(stage)
    assert await process.fs.read(await opened(process, b"b"), 0, 2**20) == data


@scripted
async def test_new_data_does_not_refer_to_what_a_retired_key_reads(stage):
    process = await stage.init(dedup=True)
    await write(process, b"a", data := some(stage))
    await process.service.carry_out(commands.Rekey(format_key(some(stage, 32)), ""))
    await write(process, b"b", data)
    assert await saved_bytes(process) == 0
    await write(process, b"c", data)
    assert await saved_bytes(process) == len(data)


@scripted
async def test_a_stream_of_repeated_data_holds_up_no_fsync(stage):
    process = await stage.init(dedup=True)
    await write(process, b"a", data := some(stage, 4 * PIECE))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(partial(write, process, b"b", data * 1000, size=700))
        await trio.sleep(0.1)
        await write(process, b"c", some(stage, 100))
        assert process.fs.lookup(ROOT_INO, b"b").size < 200 * len(data)
        nursery.cancel_scope.cancel()


@in_modes("turns", "together")
async def test_another_mount_refers_to_data_that_the_collector_took_for_dead(stage):
    one, other = await stage.begin("A", "B")
    stage.settings.dedup, stage.settings.gc_delay_s = True, 200
    await write(one, b"a", data := some(stage))
    await stage.remove(one, b"a")
    await one.call(one.fs.fsync)
    await one.call(one.volume.orphans.settle)
    await stage.collect(one)
    assert one.volume.meta.catalog.dead()
    await write(other, b"b", data)
    stage.settings.gc_delay_s = 0
    await stage.collect(one)
    assert used_bytes(one) < 1.3 * len(data)
    assert await stage.stored() == {b"b": data}


@in_modes("together")
async def test_a_proposal_that_refers_to_a_removed_segment_is_merged(stage):
    leader, other = await stage.begin("A", "B")
    stage.settings.dedup = True
    await write(leader, b"a", data := some(stage, 4 * PIECE))
    await write(other, b"b", b"")
    await stage.remove(leader, b"a")
    await leader.call(leader.fs.fsync)
    await leader.call(leader.volume.orphans.settle)
    assert leader.volume.committer.leads
    stage.settings.gc_delay_s = 0
    session, referred = other.volume.committer._policy._session, []
    refer, propose = Deduplicator._refer, session._propose
    other.volume._dedup._refer = lambda *args: (
        referred.append(1) or refer(other.volume._dedup, *args)
    )
    session._propose = lambda request: None
    await write(other, b"b", data, sync=False)
    other.volume.committer.end_transaction()
    await trio.sleep(0.5)
    assert referred
    await stage.collect(leader)
    session._propose = propose
    await other.call(other.fs.fsync)
    assert await stage.stored() == {b"b": data}
    assert not other.volume.meta.tree.find(ROOT_INO, CONFLICTS_NAME)


@in_modes("together")
async def test_the_source_of_a_clone_stays_locked_until_the_clone_is_committed(stage):
    leader, other = await stage.begin("A", "B")
    await write(leader, b"a", data := some(stage, 4 * PIECE))
    await write(other, b"b", b"")
    stage.settings.gc_delay_s = 0
    session = other.volume.committer._policy._session
    propose, session._propose = session._propose, lambda request: None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(clone, other, b"a", b"b")
        await trio.sleep(1)
        source = leader.fs.open(leader.fs.lookup(ROOT_INO, b"a").ino, True)
        with trio.move_on_after(3) as scope:
            await leader.call(
                partial(leader.fs.with_locks, partial(leader.fs.write, source, 0, b"x"))
            )
        assert scope.cancelled_caught
        session._propose = propose
    assert await stage.stored() == {b"a": data, b"b": data}


@pytest.mark.parametrize("seed", range(12))
def test_every_promise_holds_for_repeated_data_on_shared_mounts(seed):
    assert simulate(seed, story="repeats")


@pytest.mark.slow
def test_those_seeds_catch_a_merge_that_has_no_spares():
    with mock.patch.object(References, "spares", lambda _: []), pytest.raises(Violation):
        for seed in range(100):
            simulate(seed, story="repeats")
