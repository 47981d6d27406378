"""Compaction: copying what still lives in a segment, so that the segment can go."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, compress, groupby
from typing import NamedTuple

from corefs_fuse import runtime
from corefs_fuse.errors import Unavailable
from corefs_fuse.log.staging import Stager
from corefs_fuse.meta.extents import Extent, Extents, extent_in
from corefs_fuse.store.chunks import CHUNK_BYTES, MAX_RUN_BYTES, Run
from corefs_fuse.store.reader import Reader
from corefs_fuse.vfs.files import run_of
from corefs_fuse.vfs.space import Admission


class Live(NamedTuple):
    """The stretches of a run's plaintext that are in use."""

    run: Run
    spans: list[range]

    @property
    def plain_bytes(self) -> int:
        return sum(map(len, self.spans))

    @property
    def stored_bytes(self) -> int:
        return self.plain_bytes * self.run.stored_bytes // self.run.plain_bytes


def live_runs(extents: list[Extent]) -> list[Live]:
    """`extents` are in order of position. Those of snapshots may overlap."""
    result = []
    for run, users in groupby(extents, run_of):
        spans: list[range] = []
        for extent in sorted(users, key=lambda each: each.skip):
            end = extent.skip + extent.length
            if spans and extent.skip <= spans[-1].stop:
                spans[-1] = range(spans[-1].start, max(spans[-1].stop, end))
            else:
                spans.append(range(extent.skip, end))
        result.append(Live(run, spans))
    return result


def in_batches(runs: Iterable[Live], limit_bytes: int) -> Iterator[list[Live]]:
    batch: list[Live] = []
    size_bytes = 0
    for live in runs:
        batch.append(live)
        size_bytes += live.plain_bytes
        if size_bytes >= limit_bytes:
            yield batch
            batch, size_bytes = [], 0
    if batch:
        yield batch


@dataclass
class Compactor:
    """Files move only to a copy that is on all n hosts (invariant 6), which `Stager` sees to."""

    _extents: Extents
    _reader: Reader
    _admission: Admission
    _stager: Stager

    def batches(self, segments: Iterable[int], limit_bytes: int) -> Iterator[list[Live]]:
        """The live runs of some segments, in groups with about `limit_bytes` of plaintext."""
        runs = (live for each in segments for live in live_runs(self._extents.in_segment(each)))
        return in_batches(runs, limit_bytes)

    async def move(self, batch: list[Live]) -> None:
        """Copy live bytes into one new segment, and point their files at it as they are then."""

        async def read(live: Live) -> bytes:
            first, end = live.spans[0].start // CHUNK_BYTES, -(-live.spans[-1].stop // CHUNK_BYTES)
            try:
                chunks = await self._reader.read_chunks(live.run, first, end)
            except Unavailable:
                return b""  # a damaged run stays, and is repair's to report
            base = first * CHUNK_BYTES
            return b"".join(chunks[span.start - base : span.stop - base] for span in live.spans)

        at_once = min(32, 4 * MAX_RUN_BYTES // max(live.run.plain_bytes for live in batch))
        plaintexts = await runtime.run_all(read, batch, at_once)
        if not any(plaintexts):
            return
        await self._admission.admit(sum(map(len, plaintexts)), use_reserve=True)
        copies = await self._stager.stage(list(filter(None, plaintexts)))
        extents = self._extents
        for (run, spans), copy in zip(compress(batch, plaintexts), copies, strict=True):
            new_starts = [0, *accumulate(map(len, spans))]
            for extent in extents.in_run(run.segment, run.position):
                number = bisect_right(spans, extent.skip, key=lambda span: span.start) - 1
                if number < 0 or extent.skip + extent.length > spans[number].stop:
                    continue  # the batch has only a part of this run
                skip = new_starts[number] + extent.skip - spans[number].start
                extents.put(extent_in(copy, extent.ino, extent.start, extent.length, skip))
