"""The pipeline that compaction, defragmentation, recoding and salvage share."""

from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.upkeep import copying
from corefs_fuse.upkeep.copying import Copier, Span
from tests.sim.stage import scripted


@scripted
async def test_an_extent_moves_to_whichever_of_overlapping_copies_holds_it(stage):
    process = await stage.init()
    await stage.put(process, b"file", 3000)
    await process.fs.fsync()
    extents, ino = process.volume.meta.extents, process.fs.lookup(ROOT_INO, b"file").ino
    [whole] = extents.overlapping(ino, 0, 3000)
    run = Span.of(whole).run
    extents.punch(ino, 0, 1000)  # as if it were written to while it is copied
    stage.contents[b"file"] = bytes(1000) + stage.contents[b"file"][1000:]
    batch = [[Span(run, 0, 3000)], [Span(run, 500, 700)]]
    assert await Copier(process.upkeep.context).copy(batch, each_alone=True) == 3200
    assert not extents.uses(run.segment)
    await process.fs.fsync()
    await process.upkeep.gc(at_once=True)
    assert await stage.readable(await stage.remount(process)) == [b"file"]


@scripted
async def test_a_batch_is_bounded_in_bytes_and_in_sources(stage):
    run = copying.Run(1, 0, 4096, b"")
    tiny = [[Span(run, at, at + 1)] for at in range(3 * copying.MAX_SOURCES)]
    assert list(map(len, copying.in_batches(tiny, 10**6))) == [copying.MAX_SOURCES] * 3
    assert set(map(len, copying.in_batches(tiny, 8))) == {8}


@scripted
async def test_a_second_gc_finds_nothing_to_copy(stage):
    process = await stage.init()
    for number in range(60):
        await stage.put(process, b"%d" % number, 900)
        await process.fs.fsync()
    assert (await process.upkeep.gc(at_once=True)).compacted_bytes
    assert not (await process.upkeep.gc(at_once=True)).compacted_bytes
    assert len(await stage.readable(process)) == 60
