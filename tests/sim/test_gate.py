"""What status says of hosts behind the gate, and what upkeep leaves alone there."""

import math

import pytest
import trio

from corefs_fuse import runtime
from corefs_fuse.daemon import commands
from corefs_fuse.errors import NoSpace
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store.keys import KEY_BYTES
from corefs_fuse.store.rooms import free_bytes, room_bytes
from corefs_fuse.volume.keyfile import format_key
from tests.sim.memory import MemoryGate
from tests.sim.simulation import simulate
from tests.sim.stage import scripted


@pytest.mark.parametrize("seed", range(8))
def test_a_destroyed_volume_comes_back(seed):
    assert any("rewinding" in line for line in simulate(seed, story="ransomware"))


@scripted
async def test_protection_goes_back_as_far_as_enough_hosts_do(stage):
    process = await stage.init(hosts=7)
    await stage.put(process, b"file", 5000)
    await process.fs.fsync()
    began = []
    for number, host in enumerate(stage.hosts[:5], 1):
        host.gate = MemoryGate(host, ahead_s=100 * number)
        began.append(runtime.now_s())
        await trio.sleep(60)
        found = (await process.call(process.upkeep.status)).protection
        assert (found.protected, found.gated_hosts, found.needed_hosts) == (number >= 4, number, 4)
    assert abs(found.since - began[3]) < 1
    await stage.only(stage.hosts, *stage.hosts[2:])
    assert not (await process.call(process.upkeep.status)).protection.protected


@scripted
async def test_on_full_hosts_status_tells_why_deleting_makes_no_room(stage):
    process = await stage.init(gc_delay_s=0)
    for host in stage.hosts:
        host.gate, host.limit_bytes = MemoryGate(host, keep_s=600), 2**22 + 700_000
    await trio.sleep(60)
    with pytest.raises(NoSpace):
        for number in range(100):
            await stage.put(process, b"%d" % number, 60_000)
            await process.fs.fsync()
    for name, _, _ in list(process.fs.listing(ROOT_INO, 2)):
        process.fs.remove(ROOT_INO, name, False)
    await process.call(lambda: process.upkeep.gc(True))
    status = await process.call(process.upkeep.status)
    assert status.write_problem and all(host.gate.held_bytes > 100_000 for host in status.hosts)
    assert any("frees what is deleted only after up to 10m" in each.text for each in status.advice)
    assert not any("Delete files" in each.text for each in status.advice)
    await trio.sleep(700)
    status = await process.call(process.upkeep.status)
    assert status.state == "healthy"


@scripted
async def test_no_data_is_moved_that_would_not_fit_beside_what_the_gates_keep(stage):
    process = await stage.init(code=("rs", 6, 3), gc_delay_s=0)
    for number in range(12):
        await stage.put(process, b"%d" % number, 50_000)
        await process.fs.fsync()
    await process.call(lambda: process.upkeep.rekeyer.rekey(format_key(bytes(KEY_BYTES)), ""))
    for host in stage.hosts:
        host.gate = MemoryGate(host)
    await trio.sleep(60)
    for host, link in zip(stage.hosts, process.volume.hosts.links.values(), strict=True):
        host.limit_bytes = host.size_bytes - int(room_bytes(link)) + 100_000
    await trio.sleep(60)
    recoder, blocks = process.upkeep.recoder, stage.blocks()
    for move in (lambda: recoder.change("rs", 6, 4, False), lambda: recoder.run(reencrypt=True)):
        with pytest.raises(NoSpace, match="which the gate keeps"):
            await process.call(move)
    assert stage.blocks() == blocks

    for host in stage.hosts:
        host.gate = None
    await trio.sleep(60)
    assert not (await process.call(lambda: recoder.run(reencrypt=True))).left_bytes


@scripted
async def test_repair_counts_what_a_gate_holds_against_the_limit(stage):
    process = await stage.init()
    host, link = stage.hosts[0], next(iter(process.volume.hosts.links.values()))
    limit = commands.SetHost(link.member.name, limit_bytes=2**20)
    await process.call(lambda: process.service.carry_out(limit))
    before_bytes, host.gate = free_bytes(link), MemoryGate(host)
    host.gate.note(removed_bytes=500_000)
    await trio.sleep(60)
    assert free_bytes(link) <= before_bytes - 500_000


@scripted
async def test_compaction_stays_out_of_the_reserve_behind_a_gate(stage):
    process = await stage.init(gc_delay_s=0, spool_max_wait_s=math.inf)
    for number in range(40):
        await stage.put(process, b"%d" % number, 1000)
    await process.fs.fsync()
    for host, link in zip(stage.hosts, process.volume.hosts.links.values(), strict=True):
        host.gate, host.limit_bytes = MemoryGate(host), host.size_bytes - int(room_bytes(link))
    await trio.sleep(60)
    blocks = stage.blocks()[0]
    for number in set(range(40)) - set(range(0, 40, 5)):
        process.fs.remove(ROOT_INO, b"%d" % number, False)
    await process.call(lambda: process.upkeep.gc(True))
    assert not stage.blocks()[0] - blocks
    for host in stage.hosts:
        host.gate = None
    await trio.sleep(60)
    await process.call(lambda: process.upkeep.gc(True))
    assert stage.blocks()[0] - blocks


@scripted
async def test_missing_hosts_are_not_blamed_on_the_gate(stage):
    process = await stage.init()
    await stage.put(process, b"file", 5000)
    await process.fs.fsync()
    for host in stage.hosts:
        host.gate = MemoryGate(host)
    await stage.only(stage.hosts, *stage.hosts[:3])
    status = await process.call(process.upkeep.status)
    assert status.advice and not any("the gate frees" in each.text for each in status.advice)
