"""Orders of events in deletion and changes of hosts that once went wrong."""

import pytest
import trio

from corefs_fuse.errors import CorefsError, Fenced
from corefs_fuse.log.records import body_of
from corefs_fuse.log.suffix import MEMBERSHIP
from corefs_fuse.meta.journal import Body
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.steps import unpack_steps
from tests.sim.memory import CAPACITY_BYTES
from tests.sim.stage import scripted


async def thin_out(stage, process, count):
    """Store files, and return a function that deletes three in four of them."""
    for number in range(count):
        await stage.put(process, b"%d" % number, 2000)
    await process.fs.fsync()
    await trio.sleep(20)

    def delete():
        for number in range(count):
            if number % 4:
                process.fs.remove(ROOT_INO, b"%d" % number, False)

    return delete


def leave_room(hosts, size_bytes):
    for host in hosts:
        host.limit_bytes = CAPACITY_BYTES - host.free_bytes() + size_bytes


@scripted
async def test_compaction_that_does_not_fit_holds_up_nothing(stage):
    process = await stage.init(tells_space=False)
    await stage.put(process, b"big", 100_000)
    delete = await thin_out(stage, process, 40)
    leave_room(stage.hosts, 2500)
    process.fs.remove(ROOT_INO, b"big", False)
    delete()
    await trio.sleep(30)
    await process.fs.fsync()
    await process.upkeep.gc(at_once=True)
    assert min(host.free_bytes() for host in stage.hosts) > 100_000 / 3
    assert len(await stage.readable(process)) == 10


@scripted
async def test_compaction_does_not_trade_six_blocks_for_four(stage):
    process = await stage.init(tells_space=False, gc_delay_s=0)
    delete = await thin_out(stage, process, 12)
    for host in stage.hosts[4:]:
        host.stalling = True
    delete()
    await trio.sleep(90)
    await process.stop()
    await stage.only(stage.hosts, *stage.hosts[3:])
    assert len(await stage.readable(await stage.attach(stage.hosts[3], follower=True))) == 3


@scripted
async def test_a_client_that_may_be_out_of_date_cannot_build_a_quorum_of_replacements(stage):
    first = await stage.init(("ia", 4, 2), 5)
    hosts = list(stage.hosts)
    await stage.unmount(first)
    await stage.only(hosts, *hosts[2:])
    second = await stage.attach(hosts[2])
    await stage.put(second, b"from the second", 3000)
    await stage.unmount(second)
    await stage.only(hosts, *hosts[:2])
    again = await stage.mount(first.directory)
    with pytest.raises(CorefsError, match="--force"):
        await again.upkeep.members.replace("h5", stage.new_host().name)
    await stage.only(hosts, *hosts)
    assert await stage.readable(again) == [b"from the second"]


@scripted
async def test_a_writer_cut_off_by_a_takeover_cannot_replace_its_way_back(stage):
    first = await stage.init(("ia", 6, 3), 6)
    await first.fs.fsync()
    for host in stage.hosts[3:]:
        host.cut_off.add("first")
        host.disconnect()
    for host in stage.hosts[:2]:
        host.cut_off.add("second")
    await stage.attach(stage.hosts[3], takeover=True)
    with pytest.raises(Fenced):
        await first.upkeep.members.replace("h6", stage.new_host().name)


@scripted
async def test_hosts_beyond_a_majority_can_be_replaced_with_force(stage):
    process = await stage.init(("ia", 7, 3), 7)
    await stage.put(process, b"a", 9000)
    await process.fs.fsync()
    survivors = stage.hosts[:3]
    await stage.only(stage.hosts, *survivors)
    for name in ("h4", "h5", "h6", "h7"):
        await process.upkeep.members.replace(name, stage.new_host().name, force=True)
    await process.upkeep.repair()
    await stage.unmount(process)
    await stage.only(stage.hosts, *stage.hosts[-3:])
    assert await stage.readable(await stage.attach(stage.hosts[-1], follower=True)) == [b"a"]


@scripted
async def test_repair_waits_for_a_host_whose_login_is_slow(stage):
    process = await stage.init()
    await stage.put(process, b"a", 3000)
    await stage.unmount(process)
    slow = stage.hosts[0]
    (block,) = stage.blocks()[0]
    del slow.files[block]
    slow.delay_s = 1.5
    process = await stage.mount(process.directory, follower=True)
    await process.upkeep.repair()
    assert block in slow.files


@scripted
async def test_a_host_with_little_room_gets_few_blocks(stage):
    process = await stage.init(("ia", 4, 2), 6)
    leave_room(stage.hosts[:1], CAPACITY_BYTES // 8)
    await process.volume.hosts.probe(1)
    await stage.put(process, b"a", 400_000)
    await process.fs.fsync()
    cramped, *roomy = map(len, stage.blocks())
    assert 0 < cramped < min(roomy) / 2


async def seconds_to_repair(stage, process, reading):
    for name in stage.blocks()[0]:
        del stage.hosts[0].files[name]

    async def read():
        while reading:
            await stage.readable(process)
            await trio.sleep(0.2)  # too short to count as idle

    async with trio.open_nursery() as nursery:
        nursery.start_soon(read)
        started = trio.current_time()
        await process.upkeep.repair()
        nursery.cancel_scope.cancel()
    assert len(stage.blocks()[0]) == len(stage.blocks()[1])
    return trio.current_time() - started


@pytest.mark.slow
@scripted
async def test_repair_works_on_several_segments_at_once_unless_the_user_reads(stage):
    process = await stage.init(("ia", 4, 2), 4)
    await stage.put(process, b"a", 100_000)
    await process.fs.fsync()
    await process.upkeep.gc(at_once=True)  # a dead segment would not be repaired
    for host in stage.hosts:
        host.delay_s = 0.05
    alone_s = await seconds_to_repair(stage, process, reading=False)
    assert await seconds_to_repair(stage, process, reading=True) > 4 * alone_s


@scripted
async def test_no_record_counts_on_a_new_host_before_the_log_names_it(stage):
    process = await stage.init(("rs", 3, 2), 3)
    await process.fs.fsync()
    stage.hosts[1].stalling = True
    await stage.put(process, b"a", 1000)
    process.volume.committer.end_transaction()
    await stage.put(process, b"b", 60_000)
    head = process.volume.history.head
    process.spawn(lambda: process.upkeep.members.add(stage.new_host().name))
    while process.volume.history.head is head:
        await process.volume.committer.progress.wait(0.001)
    txns = Body.unpack(body_of(process.volume.keys, process.volume.history.head)).txns
    assert any(MEMBERSHIP.left_by(unpack_steps(txn.packed_steps)) for txn in txns)


@scripted
async def test_a_surplus_copy_goes_once_its_host_can_delete_again(stage):
    process = await stage.init(("rs", 3, 2), 4)
    await stage.put(process, b"a", 1000)
    await process.fs.fsync()
    holders = [host for host, names in zip(stage.hosts, stage.blocks(), strict=True) if names]
    [spare] = set(stage.hosts) - set(holders)
    [name] = stage.blocks()[stage.hosts.index(holders[0])]
    spare.directories |= holders[0].directories
    spare.files[name], spare.read_only = holders[0].files[name], True
    await process.upkeep.repair()
    spare.read_only = False
    await process.upkeep.repair()
    assert sum(map(len, stage.blocks())) == 3
