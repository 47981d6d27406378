"""Collection follows what has changed. Garbage that no change points to must be found too."""

from unittest import mock

import trio

from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.steps import Put
from corefs_fuse.upkeep.redundancy.policy import all_segments
from corefs_fuse.upkeep.space import appraise
from tests.sim.stage import scripted
from tests.sim.test_sharing import remove, shared


async def fill(stage, process, count):
    """Make files that have a segment each."""
    for number in range(count):
        await process.volume.committer.hold({ROOT_INO})
        await stage.put(process, b"%d" % number, 3000)
        await process.fs.fsync()


@scripted
async def test_a_segment_that_dies_while_a_host_still_receives_it_goes_soon_after(stage):
    process = await stage.init(gc_delay_s=0)
    await process.upkeep.gc()
    slow, uploader = stage.hosts[-1], process.volume.uploader
    send, may_land = uploader._send, trio.Event()

    async def send_slowly(upload, index, *rest):
        if upload.sending[index].url == slow.name:
            await may_land.wait()
        await send(upload, index, *rest)

    with mock.patch.object(uploader, "_send", send_slowly):
        await fill(stage, process, 1)
        await remove(process, b"0")
        await process.upkeep.gc()
        assert uploader.in_flight and not process.volume.meta.catalog.live_count()
        may_land.set()
    await trio.sleep(100)
    assert not any(stage.blocks())


@scripted
async def test_an_idle_shared_mount_comes_to_count_all_segments(stage):
    [first] = await shared(stage, with_locks=False, count=1, gc_delay_s=0)
    await fill(stage, first, 8)
    last = first.volume.meta.catalog.last_id()
    with mock.patch.object(first.upkeep, "_collect", trio.lowlevel.checkpoint):
        await remove(first, b"7")
        await first.volume.orphans.settle()
        await first.volume.committer.as_writer(first.upkeep.trimmer.write_checkpoint)
        await stage.unmount(first)
    with mock.patch.object(appraise, "_EXTENTS_PER_PASS", 1):
        second = await stage.attach(stage.hosts[0], sharing=stage.sharing("second"))
        assert second.volume.meta.catalog.get(last)
        await trio.sleep(400)
    assert not second.volume.meta.catalog.get(last)


@scripted
async def test_a_segment_that_another_client_revived_in_vain_dies_again(stage):
    process = await stage.init(gc_delay_s=100)
    await fill(stage, process, 1)
    meta = process.volume.meta
    segment = meta.catalog.last_id()
    await remove(process, b"0")
    await process.upkeep.gc()
    assert meta.catalog.dead_since_s(segment)
    meta.absorb([Put("segment", [meta.catalog.row(segment)])])
    await trio.sleep(200)
    assert not any(stage.blocks())


@scripted
async def test_counting_starts_over_in_tables_that_are_replaced_meanwhile(stage):
    process = await stage.init()
    await fill(stage, process, 4)
    meta, appraiser = process.volume.meta, process.upkeep._collector.appraiser
    count, counted = appraiser._count, []

    async def count_and_lose_the_tables(segment):
        counted.append(segment)
        if len(counted) == 2:
            meta.values.set(appraise.COUNTED_TO, 0)  # as in tables that were built anew
        return await count(segment)

    async with process.upkeep._collecting:
        await appraiser.update(thorough=True)
        meta.values.set(appraise.COUNTED_TO, 0)
        with mock.patch.object(appraiser, "_count", count_and_lose_the_tables):
            await appraiser.update(thorough=True)
    assert counted[2:] == list(all_segments(meta.catalog))
