"""An idle mount asks its hosts little, and still notices what goes wrong."""

from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import trio

from tests.sim.memory import MemoryHost
from tests.sim.stage import scripted


@contextmanager
def requests():
    counts = Counter()

    def counting(name, real):
        def call(*args):
            counts[name] += 1
            return real(*args)

        return call

    with ExitStack() as stack:
        for name in ("size", "read", "list", "space", "digest", "put", "append"):
            real = getattr(MemoryHost, name)
            stack.enter_context(mock.patch.object(MemoryHost, name, counting(name, real)))
        yield counts


async def at_rest(stage, size_bytes=20_000):
    process = await stage.init(scrub_interval_s=0)
    await stage.put(process, b"file", size_bytes)
    await process.fs.fsync()
    await trio.sleep(100)
    assert all(link.resting for link in process.volume.hosts.links.values())
    return process


@scripted
async def test_what_each_host_is_asked_in_half_an_hour(stage):
    await at_rest(stage)
    with requests() as counts:
        await trio.sleep(1800)
    most = {"size": 320, "read": 21, "space": 21, "list": 16}
    assert {name: n // 6 for name, n in counts.items() if n > 6 * most.get(name, 0)} == {}


@scripted
async def test_a_lost_host_is_noticed_within_seconds(stage):
    process = await at_rest(stage)
    stage.hosts[0].running = False
    stage.hosts[0].disconnect()
    stage.hosts[1].lose("")
    await trio.sleep(9)
    assert len(process.volume.hosts.up()) == 4


@scripted
async def test_lost_blocks_are_noticed_long_before_the_next_listing(stage):
    await at_rest(stage, 200_000)
    blocks = stage.blocks()
    stage.hosts[0].lose("blocks/")
    await trio.sleep(90)
    assert stage.blocks() == blocks


@scripted
async def test_work_ends_the_rest_with_a_probe(stage):
    process = await at_rest(stage)
    woken_at = trio.current_time()
    await stage.put(process, b"more", 10)
    await process.fs.fsync()
    await trio.sleep(1)
    assert all(link.probed_at >= woken_at for link in process.volume.hosts.links.values())
