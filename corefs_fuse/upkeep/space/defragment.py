"""Defragmentation: copying the small pieces of a file into one run, in the file's order.

As in compaction, whatever else uses those bytes moves with them, a snapshot above all. An extent
that also has other bytes cannot. It *pins* the pieces that it shares, since the hosts would have to
keep those twice.
"""

import logging
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, chain, groupby, pairwise

import trio

from corefs_fuse.errors import NoSpace, Unavailable
from corefs_fuse.meta.extents import Extent, extent_in
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import CHECKPOINT_INO, INLINE, TREE_SPAN
from corefs_fuse.store.chunks import MAX_RUN_BYTES, Run
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.segment import target_bytes
from corefs_fuse.upkeep.pacing import Activities, LowPriority, Progress
from corefs_fuse.upkeep.redundancy.policy import all_segments
from corefs_fuse.upkeep.space.compact import Compactor, Place, live_runs, moved, places_in
from corefs_fuse.vfs.files import Files, Region, run_of
from corefs_fuse.vfs.space import Admission

log = logging.getLogger(__name__)

_LARGE_PIECE_BYTES = 2**20  # such an extent is never copied
# A copy must save this many extents and runs, and one for every so many bytes.
_MIN_SAVING = 16
_BYTES_PER_SAVING, _THOROUGH_BYTES_PER_SAVING = 16 * 1024, 64 * 1024
_MAX_PINNED_SHARE = 0.25  # of a copy. If there is more, the pinned pieces stay where they are
_PIECES_AT_ONCE = 4096  # in one step, during which the mount stands still
_PASS_BYTES = 256 * 2**20  # in the background. The collector then has its turn
_REGION_REST_S = 3600.0
_SURVEY_INTERVAL_S = 86400.0

Pieces = list[Extent]  # extents of one file, in order, which fit one run


def _size_bytes(extents: Iterable[Extent]) -> int:
    return sum(extent.length for extent in extents)


def _span(extent: Extent) -> range:
    return range(extent.skip, extent.skip + extent.length)


def _by_run(extents: Iterable[Extent]) -> list[Extent]:
    """Those that are not inline, in the order in which they are stored."""
    stored = (extent for extent in extents if extent.segment != INLINE)
    return sorted(stored, key=lambda extent: (extent.segment, extent.position, extent.skip))


def _neighbours(extents: Iterable[Extent]) -> Iterator[Pieces]:
    pieces: Pieces = []
    size_bytes = 0
    for extent in extents:
        large = extent.length >= _LARGE_PIECE_BYTES
        full = size_bytes + extent.length > MAX_RUN_BYTES or len(pieces) == _PIECES_AT_ONCE
        if pieces and (large or full):
            yield pieces
            pieces, size_bytes = [], 0
        if not large:
            pieces.append(extent)
            size_bytes += extent.length
    if pieces:
        yield pieces


def _pays(pieces: Pieces, bytes_per_saving: int) -> bool:
    """Holes keep extents apart, but those still gain from lying in one run."""
    extents_saved = sum(one.end == other.start for one, other in pairwise(pieces))
    runs_saved = len(set(map(run_of, pieces))) - 1
    saving = extents_saved + runs_saved
    return saving >= _MIN_SAVING and saving * bytes_per_saving >= _size_bytes(pieces)


def _continues(one: Extent, other: Extent) -> bool:
    """Whether two extents follow each other both in their file and in a run."""
    same_run = one.segment != INLINE and one.run == other.run
    return same_run and one.end == other.start and one.skip + one.length == other.skip


def _joined(extents: Iterable[Extent]) -> list[Extent]:
    result: list[Extent] = []
    for extent in extents:
        last = result[-1] if result else None
        if last and _continues(last, extent):
            result[-1] = last._replace(length=last.length + extent.length)
        else:
            result.append(extent)
    return result


def _fits(batch: list[Pieces], limit_bytes: int) -> bool:
    pieces = list(chain.from_iterable(batch))
    return len(batch) == 1 or (
        len(pieces) <= _PIECES_AT_ONCE and _size_bytes(pieces) <= limit_bytes
    )


@dataclass
class Defragmenter:
    """Run one call at a time, as the writer. Programs may go on changing the files meanwhile."""

    _meta: Metadata
    _hosts: Hosts
    _files: Files
    _admission: Admission
    _compactor: Compactor
    _priority: LowPriority
    _activities: Activities

    def __post_init__(self) -> None:
        self._waiting: dict[Region, float] = {}  # since when
        self._resting: dict[Region, float] = {}  # likewise
        self._surveyed_at = -math.inf

    async def run(self, thorough: bool = False) -> int:
        """Return the bytes copied. It stops early if hosts are away or short of room."""
        if thorough or trio.current_time() - self._surveyed_at > _SURVEY_INTERVAL_S:
            await self._survey()
        regions = self._due(thorough)
        with self._activities.track("defragment", 0) as progress:
            try:
                await self._defragment(regions, thorough, progress)
            except (Unavailable, NoSpace) as error:
                log.info("defragmentation is put off: %s", error)
                self._waiting = dict.fromkeys(regions, trio.current_time()) | self._waiting
                self._resting.update(dict.fromkeys(regions, trio.current_time()))
        return progress.done_bytes

    async def _defragment(self, regions: list[Region], thorough: bool, progress: Progress) -> None:
        bytes_per_saving = _THOROUGH_BYTES_PER_SAVING if thorough else _BYTES_PER_SAVING
        batch: list[Pieces] = []  # for one new segment
        for count, region in enumerate(regions, 1):
            del self._waiting[region]
            for neighbours in _neighbours(self._extents_in(region)):
                await trio.lowlevel.checkpoint()
                if not _pays(neighbours, bytes_per_saving):
                    continue
                self._resting[region] = trio.current_time()
                if _pays(pieces := self._movable(neighbours), bytes_per_saving):
                    if not _fits([*batch, pieces], target_bytes(self._hosts.membership.code)):
                        progress.done_bytes += await self._copy(batch, progress.done_bytes)
                        batch = []
                    batch.append(pieces)
            progress.total_bytes = progress.done_bytes * len(regions) // count
            if not thorough and progress.done_bytes >= _PASS_BYTES:
                break
        if batch:
            progress.done_bytes += await self._copy(batch, progress.done_bytes)

    async def _survey(self) -> None:
        """Find what earlier mounts left. A first piece says nothing: every small file has one."""
        for segment in chain([INLINE], all_segments(self._meta.catalog)):
            await trio.lowlevel.checkpoint()
            for extent in self._meta.extents.in_segment(segment):
                live = CHECKPOINT_INO < extent.ino < TREE_SPAN
                if live and extent.start and extent.length < _LARGE_PIECE_BYTES:
                    self._waiting.setdefault(Region.of(extent), trio.current_time())
        self._surveyed_at = trio.current_time()

    def _due(self, thorough: bool) -> list[Region]:
        """A region waits for a pause in its writes, but not for ever, and rests after its turn."""
        now, written = trio.current_time(), self._files.take_written_regions()
        self._waiting = dict.fromkeys(written, now) | self._waiting
        self._resting = {
            each: at for each, at in self._resting.items() if now - at < _REGION_REST_S
        }

        def ready(region: Region) -> bool:
            overdue = now - self._waiting[region] >= _REGION_REST_S
            return region not in self._resting and (overdue or region not in written)

        return sorted(self._waiting if thorough else filter(ready, self._waiting))

    def _extents_in(self, region: Region) -> Iterator[Extent]:
        extents, start = self._meta.extents, region.start
        while start < region.end:
            page = extents.overlapping(region.ino, start, region.end, _PIECES_AT_ONCE)
            yield from (extent for extent in page if extent.start >= start)
            start = page[-1].end if page else region.end

    def _pinned(self, pieces: Pieces) -> Iterator[Extent]:
        for run, in_run in groupby(_by_run(pieces), run_of):
            own = list(in_run)
            places = [Place(_span(piece), run, 0) for piece in own]
            users = self._meta.extents.in_run(run.segment, run.position)
            for _, staying in live_runs([user for user in users if not moved(user, places)]):
                for piece in own:
                    number = bisect_right(staying, piece.skip, key=lambda span: span.stop)
                    if number < len(staying) and staying[number].start < _span(piece).stop:
                        yield piece

    def _movable(self, pieces: Pieces) -> Pieces:
        pinned = set(self._pinned(pieces))
        if _size_bytes(pinned) <= _MAX_PINNED_SHARE * _size_bytes(pieces):
            return pieces
        return [piece for piece in pieces if piece not in pinned]

    async def _copy(self, batch: list[Pieces], copied_bytes: int) -> int:
        """The old pieces are freed only later, so one call of `run` takes half the room at most."""
        takers = [link for link in self._hosts.up() if not link.member.draining]
        if len(takers) < self._hosts.membership.code.n:
            raise Unavailable("Too few hosts can take a new copy.")
        if self._admission.hosts_full(copied_bytes + 2 * sum(map(_size_bytes, batch))):
            raise NoSpace("The hosts are short of room.")
        await self._priority.wait_turn()
        with self._priority.working():
            readable = await self._read(batch)
            plaintexts = [plaintext for _, plaintext in readable]
            sources = [live.run for live in live_runs(_by_run(chain.from_iterable(batch)))]
            inodes = [pieces[0].ino for pieces in batch]
            copies = await self._compactor.store(plaintexts, sources, inodes) if readable else []
        self._repoint([pieces for pieces, _ in readable], copies)
        return sum(map(len, plaintexts))

    async def _read(self, batch: list[Pieces]) -> list[tuple[Pieces, bytes]]:
        """Leave out those with a piece that cannot be read."""
        sources = live_runs(_by_run(chain.from_iterable(batch)))
        plaintexts = await self._compactor.read(sources)
        read = {
            live.run: (places_in(live, live.run), plaintext)
            for live, plaintext in zip(sources, plaintexts, strict=True)
        }

        def content(piece: Extent) -> bytes:
            if piece.segment == INLINE:
                return piece.inline
            places, plaintext = read[run_of(piece)]
            found = moved(piece, places)
            assert found
            return plaintext[found.skip : found.skip + found.length]

        joined = ((pieces, b"".join(map(content, pieces))) for pieces in batch)
        return [(pieces, whole) for pieces, whole in joined if len(whole) == _size_bytes(pieces)]

    def _repoint(self, batch: list[Pieces], copies: list[Run]) -> None:
        """Go by the extents as they are now, since files may have changed during the copy."""
        extents = self._meta.extents
        places: dict[Run, list[Place]] = {}
        for pieces, copy in zip(batch, copies, strict=True):
            skips = accumulate((piece.length for piece in pieces), initial=0)
            for piece, skip in zip(pieces, skips, strict=False):
                if piece.segment != INLINE:
                    places.setdefault(run_of(piece), []).append(Place(_span(piece), copy, skip))
                elif extents.overlapping(piece.ino, piece.start, piece.end) == [piece]:
                    extents.put(extent_in(copy, piece.ino, piece.start, piece.length, skip))
        for run, in_run in places.items():
            self._compactor.repoint(run, sorted(in_run, key=lambda place: place.span.start))
        extents.shrunk_segments.update(run.segment for run in [*places, *copies])
        for pieces in batch:
            present = extents.overlapping(pieces[0].ino, pieces[0].start, pieces[-1].end)
            for extent in sorted(set(_joined(present)) - set(present)):
                extents.punch(extent.ino, extent.start, extent.end)
                extents.put(extent)
