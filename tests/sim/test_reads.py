"""Shortcuts on the read path. The fallback to whole blocks would hide a slip in them."""

import random
from unittest import mock

import pytest
import trio

from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store import reader
from corefs_fuse.vfs import loader
from tests.sim.memory import MemoryHost
from tests.sim.stage import scripted


async def stored(stage, code, **sizes):
    """A fresh mount of a volume with these files."""
    process = await stage.init(code, code[1])
    for name, size_bytes in sizes.items():
        await stage.put(process, name.encode(), size_bytes)
    directory = process.volume.directory
    await stage.unmount(process)
    return await stage.mount(directory)


async def check_read(stage, process, name, start, length, step=2**20):
    file = process.fs.open(process.fs.lookup(ROOT_INO, name).ino, False)
    for at in range(start, start + length, step):
        size = min(step, start + length - at)
        assert await process.fs.read(file, at, size) == stage.contents[name][at : at + size]


@pytest.mark.slow
@scripted
async def test_any_stretch_is_solved_from_symbols_with_any_code(stage):
    draw = random.Random(0)
    for code in (("ia", 6, 3), ("pm", 5, 3), ("rs", 5, 3), ("ia", 7, 3), ("clay", 7, 4)):
        process = await stored(stage, code, file=200_000)
        hosts = stage.hosts[-code[1] :]
        for lost in range(1, code[1] - code[2] + 1):
            await stage.only(hosts, *hosts[lost:])
            with mock.patch.object(reader, "rescue", side_effect=AssertionError("fell back")):
                for _ in range(60):
                    length = draw.choice([1, 300, 1500, 9000])
                    await check_read(stage, process, b"file", draw.randrange(200_000), length)
        await process.stop()


@scripted
async def test_a_long_sequential_read_leaves_the_cache_to_others(stage):
    with mock.patch.object(loader, "_CACHE_BYTES", 60_000):
        process = await stored(stage, ("ia", 6, 3), small=400, large=200_000)
    await check_read(stage, process, b"small", 0, 400)
    await check_read(stage, process, b"large", 0, 200_000, step=700)
    await stage.only(stage.hosts)
    await check_read(stage, process, b"small", 0, 400)


@scripted
async def test_a_small_read_goes_around_a_near_host_that_has_just_frozen(stage):
    process = await stored(stage, ("ia", 6, 3), file=200_000)
    read = MemoryHost.read

    async def quick_read(self, *args):
        await trio.sleep(0.001)
        return await read(self, *args)

    with mock.patch.object(MemoryHost, "read", quick_read):
        for at in range(0, 100_000, 2500):
            await check_read(stage, process, b"file", at, 10)
        stage.hosts[0].frozen = True
        started = trio.current_time()
        for at in range(100_000, 200_000, 2500):
            await check_read(stage, process, b"file", at, 10)
    assert trio.current_time() - started < 1


@scripted
async def test_other_hosts_are_asked_as_soon_as_a_silent_one_is_late(stage):
    process = await stored(stage, ("ia", 6, 3), file=2000)
    await trio.sleep(2)  # until nothing else waits for the hosts
    read, asked_at = MemoryHost.read, []

    async def first_freezes(self, name, ranges):
        if name.startswith("blocks/"):
            self._machine.frozen |= not asked_at
            asked_at.append(trio.current_time())
            await trio.sleep(0.001)
        return await read(self, name, ranges)

    with mock.patch.object(MemoryHost, "read", first_freezes):
        await check_read(stage, process, b"file", 0, 10)
    waited_s = min(at for at in asked_at if at > asked_at[0]) - asked_at[0]
    assert reader._MIN_HEDGE_S <= waited_s < 1.2 * reader._MIN_HEDGE_S


@scripted
async def test_a_read_that_is_given_up_leaves_its_chunk_to_another_that_waits(stage):
    process = await stored(stage, ("ia", 6, 3), file=2000)
    read = MemoryHost.read

    async def slow_read(self, *args):
        await trio.sleep(0.02)
        return await read(self, *args)

    async def second_reader():
        await trio.sleep(0.005)
        await check_read(stage, process, b"file", 1500, 10)

    with mock.patch.object(MemoryHost, "read", slow_read), trio.fail_after(1):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(second_reader)
            with trio.move_on_after(0.01) as first:
                await check_read(stage, process, b"file", 1500, 10)
    assert first.cancelled_caught
    await trio.sleep(1)
    assert process.volume.reading.idle_s > 0.5, "a request still counts as under way"
