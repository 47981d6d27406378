"""Hosts that differ in size, speed and price."""

from collections import defaultdict
from contextlib import contextmanager
from itertools import pairwise
from unittest import mock

import pytest
import trio

from backends.contract import Space
from corefs_fuse.daemon import commands
from corefs_fuse.errors import NoSpace
from corefs_fuse.store.inventory import unpack_layout
from corefs_fuse.vfs import space
from corefs_fuse.volume import accounting
from tests.sim.memory import MemoryHost
from tests.sim.simulation import simulate
from tests.sim.test_growth import counted
from tests.sim.traffic import downloads
from tests.sim.unequal import UNIT_BYTES, Unequal, held_bytes, larger_blocks
from tests.sim.world import run_world

IA63 = ("ia", 6, 3)


def unequal(script):
    """Make a test of `async def script(stage)`."""

    async def play(world):
        with larger_blocks():
            await script(Unequal(world))

    def test():
        run_world(play)

    test.__name__, test.__module__ = script.__name__, script.__module__
    return test


@contextmanager
def speeds(bytes_per_s):
    """Each host has a line of its own, and shows progress all along, as a slow one does."""
    put, lines = MemoryHost.put, defaultdict(trio.StrictFIFOLock)

    async def carried_put(self, name, parts):
        for _ in range(10 * name.startswith("blocks/")):
            async with lines[self._machine]:
                await trio.sleep(sum(map(len, parts)) / 10 / bytes_per_s[self._machine])
        await put(self, name, parts)

    with mock.patch.object(MemoryHost, "put", carried_put):
        yield


async def timed_write(stage, process, name):
    started = trio.current_time()
    await stage.put(process, name, 1_500_000)
    await process.fs.fsync()
    return trio.current_time() - started


@pytest.mark.parametrize("seed", range(8))
def test_df_is_true_and_the_volume_fills(seed):
    assert simulate(seed, story="unequal")


@unequal
async def test_a_full_volume_is_told_what_other_codes_hold_and_a_large_host_doubles_it(stage):
    process = await stage.start(IA63, [1, 1, 2, 2, 4, 8])
    assert not (await process.upkeep.status()).advice
    full_bytes = await stage.fill(process)
    add, as_safe, roomiest = (await process.upkeep.status()).advice
    assert "host add" in add.command
    assert as_safe.command.endswith("--code ia -n 5 -k 2") and "losing 3 hosts" in as_safe.text
    assert roomiest.command.endswith("--code ia -n 4 -k 2")
    assert "IA (4,2) holds 5" in roomiest.text and roomiest.text.endswith("losing 2 hosts.")
    stage.new_host().size_bytes = 16 * UNIT_BYTES
    await stage.command(process, commands.AddHost(stage.hosts[-1].name))
    await trio.sleep(120)  # the mount moves blocks by itself
    assert await stage.fill(process) == pytest.approx(2 * full_bytes, rel=0.05)


@unequal
async def test_no_safer_code_is_advised_that_the_small_hosts_cannot_hold(stage):
    process = await stage.start(("rs", 4, 2), [8] * 8)
    [advice] = (await process.upkeep.status()).advice
    assert "-n 8 -k 4" in advice.command
    stage.hosts[0].size_bytes = UNIT_BYTES
    assert not (await process.upkeep.status()).advice


@pytest.mark.parametrize("hosts", [8, 6], ids=["with spares", "with none"])
def test_a_slow_host_costs_a_long_write_little_and_gets_its_share_later(hosts):
    @unequal
    async def play(stage):
        process = await stage.start(IA63, [600] * hosts, spool_max_wait_s=4)
        rates, slow = dict.fromkeys(stage.hosts, 40_000), stage.hosts[2]
        with speeds(rates):
            usual_s = await timed_write(stage, process, b"usual")
            assert all(host.state == "up" for host in (await process.upkeep.status()).hosts)
            rates[slow] = 2000
            slowed_s = await timed_write(stage, process, b"slowed")
            # With spares, seven hosts do the work of eight.
            assert slowed_s < 1.15 * usual_s * (8 / 7 if hosts == 8 else 1)
            assert (await process.upkeep.status()).hosts[2].state == "slow"
            process = await stage.remount(process)
            await trio.sleep(600)
        assert held_bytes(slow) > 0.9 * max(map(held_bytes, stage.hosts))
        status = await process.upkeep.status()
        assert (status.state, status.can_lose) == ("healthy", 3)

    play()


@unequal
async def test_a_line_that_slows_down_for_all_is_blamed_on_no_host(stage):
    process = await stage.start(IA63, [600] * 6)
    rates = dict.fromkeys(stage.hosts, 40_000)
    with speeds(rates), downloads() as traffic:
        await timed_write(stage, process, b"usual")
        rates.update(dict.fromkeys(stage.hosts, 2000))
        await timed_write(stage, process, b"slowed")
        await trio.sleep(60)
    assert not traffic.size_bytes  # so no block was left to repair
    assert all(host.state == "up" for host in (await process.upkeep.status()).hosts)


@unequal
async def test_a_host_that_is_read_last_serves_neither_old_data_nor_repair(stage):
    process = await stage.start(IA63, [8] * 6)
    await stage.put(process, b"old", 300_000)
    await process.fs.fsync()
    dear = stage.hosts[0]
    change = await stage.command(process, commands.SetHost(dear.name, read_last=True))
    assert "format 3" in change.warnings[0]
    await stage.unmount(process)
    process = await stage.attach(stage.hosts[1])
    with downloads([dear]) as traffic:
        assert await stage.readable(process) == [b"old"]
        stage.hosts[1].lose("blocks/0")
        assert (await process.upkeep.repair()).rebuilt_bytes
        assert not traffic.size_bytes
        # With too few others, a host that falls silent is enough to have it asked.
        await stage.only(stage.hosts, *stage.hosts[:4])
        process = await stage.remount(process)
        stage.hosts[1].frozen = True
        with trio.fail_after(10):
            assert await stage.readable(process) == [b"old"]
        assert traffic.size_bytes


@unequal
async def test_a_limit_counts_garbage_and_moves_what_is_over_it(stage):
    process = await stage.start(IA63, [8] * 6, gc_delay_s=3600)
    limited = stage.hosts[0]
    await stage.command(process, commands.SetHost(limited.name, limit_bytes=UNIT_BYTES))
    for _ in range(3):
        await stage.put(process, b"brief", 200_000)
        await process.fs.fsync()
        assert sum(map(len, limited.files.values())) <= UNIT_BYTES
        process.fs.remove(1, b"brief", False)
        await process.fs.fsync()
        await stage.command(process, commands.Gc(at_once=True))
    await stage.put(process, b"kept", 200_000)
    await process.fs.fsync()
    process.fs.remove(1, b"kept", False)
    await process.fs.fsync()
    await stage.command(process, commands.Gc())
    await trio.sleep(10)
    assert process.fs.usage().free_bytes < 100_000
    await stage.command(process, commands.Gc(at_once=True))
    await stage.put(process, b"kept", 200_000)
    await process.fs.fsync()

    change = await stage.command(process, commands.SetHost(limited.name, UNIT_BYTES // 4))
    assert "more than that" in change.warnings[0]
    with pytest.raises(NoSpace):
        await stage.put(process, b"refused", 20_000)
    process.fs.remove(1, b"refused", False)
    advice = (await process.upkeep.status()).advice
    assert any("more than its limit" in each.text for each in advice)
    await stage.command(process, commands.AddHost(stage.new_host().name))
    await trio.sleep(120)
    assert held_bytes(limited) <= UNIT_BYTES // 4
    assert (await process.upkeep.status()).state == "healthy"
    assert await stage.readable(process) == [b"kept"]


@unequal
async def test_no_step_of_counting_against_a_limit_grows_with_the_volume(stage):
    process, longest = await stage.start(("rs", 4, 2), [200] * 8, gc_delay_s=3600), []
    volume, marks = process.volume, []

    def unpack(packed):
        marks.append(len(steps))
        return unpack_layout(packed)

    for size_bytes in (100_000, 1_000_000):
        for name in (b"gone", b"kept%d" % size_bytes):
            await stage.put(process, name, size_bytes)
            await process.fs.fsync()
        process.fs.remove(1, b"gone", False)
        await process.fs.fsync()
        await stage.command(process, commands.Gc())
        await trio.sleep(10)
        marks[:] = [0]
        with counted(process) as steps, mock.patch.object(accounting, "unpack_layout", unpack):
            stored = await accounting._count(volume.meta.catalog, volume.uploader)
        assert stored.total() == pytest.approx(sum(map(held_bytes, stage.hosts)), rel=0.05)
        longest.append(max(after - before for before, after in pairwise(marks)))
    assert longest[1] < 1.5 * longest[0]


@unequal
async def test_disks_of_one_size_without_an_id_are_not_taken_for_one(stage):
    async def machine(_):
        return "a boot id"

    async def space(_):
        return Space(8 * UNIT_BYTES, 8 * UNIT_BYTES, filesystem_id)

    process = await stage.start(IA63, [8] * 6)
    free_bytes = []
    with mock.patch.multiple(MemoryHost, machine=machine, space=space):
        for filesystem_id in (7, 0):
            process = await stage.remount(process)
            await trio.sleep(10)
            status = await process.upkeep.status()
            assert bool(status.same_disk) == bool(filesystem_id)
            free_bytes.append(status.free_bytes)
    assert free_bytes[1] == pytest.approx(6 * free_bytes[0], rel=0.05)


@unequal
async def test_writes_do_not_reckon_the_capacity_while_no_host_changes(stage):
    process = await stage.start(IA63, [8] * 8)
    with mock.patch.object(space, "capacity_bytes", wraps=space.capacity_bytes) as reckon:
        for _ in range(100):
            await process.volume.admission.admit(1000)
    assert reckon.call_count <= 1
