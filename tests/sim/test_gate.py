"""What status says of hosts behind the gate, and what upkeep leaves alone there."""

import pytest
import trio

from corefs_fuse import runtime
from corefs_fuse.errors import NoSpace
from corefs_fuse.meta.schema import ROOT_INO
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
