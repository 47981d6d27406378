"""Compaction: copying what still lives in a segment, so that the segment can go."""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, chain, compress, groupby
from typing import NamedTuple

from corefs_fuse import runtime
from corefs_fuse.errors import Unavailable
from corefs_fuse.log.staging import Stager
from corefs_fuse.meta.extents import Extent, Extents, extent_in
from corefs_fuse.store.chunks import CHUNK_BYTES, MAX_RUN_BYTES, Piece, Run
from corefs_fuse.store.reader import Reader
from corefs_fuse.vfs.files import run_of
from corefs_fuse.vfs.space import Admission

_MAX_REQUESTS = 32  # at once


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

    @property
    def covered(self) -> range:
        """The plaintext of the chunks from its first span to its last."""
        start, stop = self.spans[0].start, self.spans[-1].stop
        stop += -stop % CHUNK_BYTES
        return range(start - start % CHUNK_BYTES, min(stop, self.run.plain_bytes))

    @property
    def piece(self) -> Piece:
        covered = self.covered
        return Piece.of(self.run, covered.start // CHUNK_BYTES, -(-covered.stop // CHUNK_BYTES))

    def cut_from(self, chunks: memoryview) -> bytes:
        """Its spans, one after the other, given the plaintext of `piece`."""
        base = self.covered.start
        return b"".join(chunks[span.start - base : span.stop - base] for span in self.spans)


class Place(NamedTuple):
    """Where a stretch of some run's plaintext has been copied to."""

    span: range
    copy: Run
    skip: int


def places_in(live: Live, copy: Run) -> list[Place]:
    """For a copy that holds the spans one after the other."""
    skips = accumulate(map(len, live.spans), initial=0)
    return [Place(span, copy, skip) for span, skip in zip(live.spans, skips, strict=False)]


def moved(extent: Extent, places: list[Place]) -> Extent | None:
    """The extent on its copy, if one of the places, which are in order, has all of it."""
    number = bisect_right(places, extent.skip, key=lambda place: place.span.start) - 1
    if number < 0 or extent.skip + extent.length > places[number].span.stop:
        return None
    span, copy, skip = places[number]
    return extent_in(copy, extent.ino, extent.start, extent.length, skip + extent.skip - span.start)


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


def _follows(one: Live, other: Live) -> bool:
    return one.run.segment == other.run.segment and one.run.position < other.run.position


def _requests(batch: list[Live]) -> Iterator[list[Live]]:
    """Runs that follow each other in one segment are fetched together, a few MiB at a time."""
    request: list[Live] = []
    size_bytes = 0
    for live in batch:
        size_bytes += len(live.covered)
        if request and (size_bytes > MAX_RUN_BYTES or not _follows(request[-1], live)):
            yield request
            request, size_bytes = [], len(live.covered)
        request.append(live)
    if request:
        yield request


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
        plaintexts = await self.read(batch)
        if any(plaintexts):
            copies = await self.store(list(filter(None, plaintexts)), [live.run for live in batch])
            for live, copy in zip(compress(batch, plaintexts), copies, strict=True):
                self.repoint(live.run, places_in(live, copy))

    async def read(self, batch: list[Live]) -> list[bytes]:
        """The live bytes of each run. A damaged one gives none, and is repair's to report."""
        return await self._fetch_all(list(_requests(batch)))

    async def _fetch_all(self, requests: list[list[Live]]) -> list[bytes]:
        sizes = [sum(len(live.covered) for live in request) for request in requests]
        at_once = min(_MAX_REQUESTS, 4 * MAX_RUN_BYTES // max(sizes, default=1))
        return list(chain.from_iterable(await runtime.run_all(self._fetch, requests, at_once)))

    async def _fetch(self, request: list[Live]) -> list[bytes]:
        try:
            fetched = await self._reader.read_pieces([live.piece for live in request])
        except Unavailable:
            if len(request) == 1:
                return [b""]
            return await self._fetch_all([[live] for live in request])
        return [live.cut_from(chunks) for live, chunks in zip(request, fetched, strict=True)]

    async def store(
        self, plaintexts: list[bytes], sources: list[Run], inodes: Collection[int] = ()
    ) -> list[Run]:
        """Make a new segment with a run for each. Put extents on them before waiting again.

        Those may be the extents of `inodes`, and of the files that use one of the `sources`.
        """

        def users() -> Iterator[int]:
            yield from inodes
            for run in sources:
                yield from (each.ino for each in self._extents.in_run(run.segment, run.position))

        await self._admission.admit(sum(map(len, plaintexts)), use_reserve=True)
        return await self._stager.stage(plaintexts, users)

    def repoint(self, run: Run, places: list[Place]) -> None:
        """Move each extent of a run that lies within one of the places, whatever its file."""
        for extent in self._extents.in_run(run.segment, run.position):
            if copy := moved(extent, places):
                self._extents.put(copy)
