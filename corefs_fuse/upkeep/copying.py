"""The one pipeline that copies live bytes to a new segment, and moves their files there.

Compaction, defragmentation, recoding and salvage differ only in what they choose to copy. Each
makes `NewRun`s, groups them with `in_batches`, and hands each batch to `Copier.copy`.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import NamedTuple

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.batches import batches
from corefs_fuse.coding.capacity import capacity_bytes
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import NoSpace, Unavailable
from corefs_fuse.log.write_set import locks_for
from corefs_fuse.meta.extents import Extent, extent_in
from corefs_fuse.meta.fingerprints import Relocation
from corefs_fuse.meta.schema import INLINE
from corefs_fuse.store.chunks import CHUNK_BYTES, MAX_RUN_BYTES, Piece, Run
from corefs_fuse.store.placement import takers
from corefs_fuse.store.rooms import free_bytes, room_bytes, with_zones
from corefs_fuse.store.verified import VerifiedReader
from corefs_fuse.upkeep.context import Part
from corefs_fuse.vfs.spans import Span as Span
from corefs_fuse.vfs.spans import live_spans as live_spans

MAX_SOURCES = 4096  # of a batch. They move in one step, during which the mount stands still
_MAX_REQUESTS = 32  # at once


Source = Span | Extent  # an extent stands for its inline bytes
NewRun = list[Source]  # a copy that is yet to be made, as its sources in order


def source_of(extent: Extent) -> Source:
    return extent if extent.segment == INLINE else Span.of(extent)


def without_dead_bytes(extents: Iterable[Extent]) -> list[NewRun]:
    """A copy of each run that these extents use, with only the bytes that they use."""
    return [list(spans) for _, spans in groupby(live_spans(extents), lambda span: span.run)]


def plain_bytes(copy: NewRun) -> int:
    return sum(source.length for source in copy)


def _spans_in(copies: Iterable[NewRun]) -> list[Span]:
    return [source for copy in copies for source in copy if isinstance(source, Span)]


def stored_size(copies: Iterable[NewRun]) -> int:
    """About what the sources take of their segments, compressed and encrypted."""
    spans = _spans_in(copies)
    return round(sum(s.length * s.run.stored_bytes / s.run.plain_bytes for s in spans))


def in_batches(copies: Iterable[NewRun], limit_bytes: float) -> Iterator[list[NewRun]]:
    """Group copies so that each batch makes a segment of `limit_bytes` at most."""
    for batch in batches(copies, limit_bytes, plain_bytes):
        yield from batches(batch, MAX_SOURCES, len)


def span_holding(extent: Extent, spans: list[Span]) -> Span | None:
    """The span that has all of an extent. The spans are in order, and none lies within another."""
    own = Span.of(extent)
    number = bisect_right(spans, own[:2], key=lambda span: span[:2]) - 1
    found = spans[number] if number >= 0 else None
    return found if found and found.run == own.run and own.stop <= found.stop else None


def _outermost(spans: Iterable[Span]) -> list[Span]:
    """Those spans of one run that lie within no other, in order."""
    kept: list[Span] = []
    for span in sorted(spans, key=lambda span: (span.start, -span.stop)):
        if not kept or span.stop > kept[-1].stop:
            kept.append(span)
    return kept


class _Read(NamedTuple):
    """Spans of one run, and the chunks from the first of them to the last."""

    spans: list[Span]
    piece: Piece

    @classmethod
    def of(cls, spans: list[Span]) -> "_Read":
        end = -(-max(span.stop for span in spans) // CHUNK_BYTES)
        return cls(spans, Piece.of(spans[0].run, spans[0].start // CHUNK_BYTES, end))

    @property
    def size_bytes(self) -> int:
        return min((self.piece.end - self.piece.first) * CHUNK_BYTES, self.piece.run.plain_bytes)


def _requests(spans: list[Span]) -> Iterator[list[_Read]]:
    """The runs of one segment are fetched together, a few MiB at a time."""
    reads = (_Read.of(list(same)) for _, same in groupby(sorted(spans), lambda span: span.run))
    for _, neighbours in groupby(reads, lambda read: read.piece.run.segment):
        yield from batches(neighbours, MAX_RUN_BYTES, lambda read: read.size_bytes)


class Copier(Part):
    """Reads sources, stores them as a new segment, and moves extents. Use it as the writer.

    Nothing depends on a copy until it is stored, so one that does not fit holds nothing up.
    A copy gets new digests, so what a retired key could have altered is held to its old ones first.
    """

    def room_bytes(self, code: CodeSpec) -> float:
        """Room for copies. They may use a host's reserve, unless its gate keeps the old bytes."""
        links = takers(self._hosts.up())
        free = {link: room_bytes(link) if link.gate else free_bytes(link) for link in links}
        return capacity_bytes(code, with_zones(free)) - self._committer.pending_bytes

    async def copy(self, batch: list[NewRun], each_alone: bool = False) -> int:
        """Store a batch as one segment, and move every extent that it holds. Return its bytes.

        A copy with a source that cannot be read is left out, and is repair's to report. With
        `each_alone`, a source does not fail with others of its run. Raises `Unavailable` or
        `NoSpace`, with nothing moved, if the segment cannot be stored.
        """
        async with self._priority.turn():
            readable = await self._read(batch, each_alone)
            return await self.store(readable) if readable else 0

    async def store(self, batch: list[tuple[NewRun, bytes]], whole: bool = True) -> int:
        """Store plaintexts as one segment, and move their extents. `whole` demands all n hosts."""
        copies, plaintexts = [each[0] for each in batch], [each[1] for each in batch]
        self._repoint(copies, await self.stage(plaintexts, lambda: self._users(copies), whole))
        return sum(map(len, plaintexts))

    async def stage(
        self,
        plaintexts: Sequence[Buffer],
        users: Callable[[], Iterable[int]],
        whole: bool = True,
        compress: bool | None = None,
    ) -> list[Run]:
        """Store runs in a segment of their own. Put extents on them before waiting again.

        With `whole` the copy must reach all n hosts, so that it is as safe as what it replaces.
        `users` gives the inodes that are to change, whose locks are held on return.
        """
        uploader, transactions = self._volume.uploader, self._volume.transactions
        await self._volume.admission.admit(sum(map(len, plaintexts)), use_reserve=True)
        code = self._hosts.membership.code
        compress = self._settings.compression if compress is None else compress
        try:
            runs = self._volume.spool.append_segment(plaintexts, code, compress)
        except OSError as error:
            raise NoSpace(f"The spool cannot be written: {error}. Check its disk.") from error
        segment, wait = runs[0].segment, self._committer.waiter()
        upload = uploader.uploads[segment]
        transactions.staged.add(segment)
        try:
            while not upload.stored or segment in uploader.in_flight:
                if upload.error:
                    raise upload.error
                # The waiter is more patient, but knows only the volume's present code.
                outdated = code != self._hosts.membership.code
                if outdated and (shortage := uploader.error_in([segment])):
                    raise shortage
                await wait()
            assert upload.layout
            # Invariant 6: data is replaced only with a copy that is on all n hosts.
            if whole and len(upload.layout.holders(self._hosts.up())) < upload.layout.code.n:
                raise Unavailable(
                    "Not every host took a new copy of stored data, so it was dropped."
                )
            while not all(map(self._committer.holds, locks := locks_for(users()))):
                await self._committer.hold(locks)
        except BaseException:
            uploader.give_up(segment)
            self._meta.extents.shrunk_segments.add(segment)
            raise
        finally:
            transactions.staged.discard(segment)
        transactions.txn_due = True
        return runs

    async def _read(self, batch: list[NewRun], each_alone: bool) -> list[tuple[NewRun, bytes]]:
        """Those copies whose sources can all be read, each with its plaintext."""
        contents: dict[Source, bytes] = {
            source: source.inline for source in chain(*batch) if isinstance(source, Extent)
        }

        volume = self._volume
        reader = VerifiedReader(volume.reader, self._hosts, self._inventory, volume.keys)

        async def fetch_all(requests: list[list[_Read]]) -> None:
            largest = max((sum(read.size_bytes for read in each) for each in requests), default=1)
            await runtime.run_all(fetch, requests, min(_MAX_REQUESTS, 4 * MAX_RUN_BYTES // largest))

        async def fetch(request: list[_Read]) -> None:
            try:
                fetched = await reader.read_pieces([read.piece for read in request])
            except Unavailable:
                if len(request) > 1:
                    await fetch_all([[read] for read in request])
                return
            for (spans, piece), chunks in zip(request, fetched, strict=True):
                base = piece.first * CHUNK_BYTES
                for span in spans:
                    contents[span] = bytes(chunks[span.start - base : span.stop - base])

        spans = _spans_in(batch)
        await fetch_all([[_Read.of([s])] for s in spans] if each_alone else list(_requests(spans)))
        whole = [copy for copy in batch if all(source in contents for source in copy)]
        return [(copy, b"".join(contents[source] for source in copy)) for copy in whole]

    def _users(self, copies: list[NewRun]) -> Iterator[int]:
        """The inodes that may have to change, as things stand."""
        yield from (source.ino for source in chain(*copies) if isinstance(source, Extent))
        for run in dict.fromkeys(span.run for span in _spans_in(copies)):
            yield from (each.ino for each in self._meta.extents.in_run(run.segment, run.position))

    def _repoint(self, copies: list[NewRun], runs: list[Run]) -> None:
        """Move the extents as they are now, whatever their file, and snapshots' too."""
        extents = self._meta.extents
        places: dict[Run, dict[Span, tuple[Run, int]]] = defaultdict(dict)  # new run, and offset
        for copy, run in zip(copies, runs, strict=True):
            skip = 0
            for source in copy:
                if isinstance(source, Span):
                    places[source.run][source] = run, skip
                elif extents.overlapping(source.ino, source.start, source.end) == [source]:
                    extents.put(extent_in(run, source.ino, source.start, source.length, skip))
                    self._volume.pieces.note_moved_inline(source.start, source.inline, run, skip)
                skip += source.length
        for old, in_old in places.items():
            spans = _outermost(in_old)
            for extent in extents.in_run(old.segment, old.position):
                if span := span_holding(extent, spans):
                    run, skip = in_old[span]
                    skip += extent.skip - span.start
                    extents.put(extent_in(run, extent.ino, extent.start, extent.length, skip))
            moves = (Relocation(*old[:2], span.start, span.stop, *in_old[span]) for span in spans)
            self._meta.fingerprints.follow(moves)
            extents.shrunk_segments.add(old.segment)
