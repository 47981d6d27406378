"""Defragmentation: copying a file's *fragments*, its small extents, into one run in their order.

Whatever else uses those bytes moves with them, a snapshot above all. An extent that also has other
bytes cannot. It *anchors* the fragments that it shares, since the hosts would keep those twice.
"""

import logging
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, pairwise

import trio

from corefs_fuse.batches import batches
from corefs_fuse.errors import NoSpace, Unavailable
from corefs_fuse.meta.extents import Extent, Extents
from corefs_fuse.meta.schema import CHECKPOINT_INO, INLINE, TREE_SPAN
from corefs_fuse.slices import Sliced
from corefs_fuse.store.chunks import MAX_RUN_BYTES
from corefs_fuse.store.placement import takers
from corefs_fuse.store.segment import target_bytes
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.copying import (
    MAX_SOURCES,
    Copier,
    Span,
    live_spans,
    source_of,
    span_holding,
)
from corefs_fuse.upkeep.jobs import Progress
from corefs_fuse.vfs.files import Region, run_of

log = logging.getLogger(__name__)

_LARGE_EXTENT_BYTES = 2**20  # such an extent is never copied
# A copy must save this many extents and runs, and one for every so many bytes.
_MIN_SAVING = 16
_BYTES_PER_SAVING, _THOROUGH_BYTES_PER_SAVING = 16 * 1024, 64 * 1024
_MAX_ANCHORED_SHARE = (
    0.25  # of a copy. If there is more, the anchored fragments stay where they are
)
_PASS_BYTES = 256 * 2**20  # in the background. The collector then has its turn
_REGION_REST_S = 3600.0  # so a file that is always being written is copied once an hour at most
_SURVEY_INTERVAL_S = 86400.0

Fragments = list[Extent]  # extents of one file, in order, which fit one run


def _size_bytes(extents: Iterable[Extent]) -> int:
    return sum(extent.length for extent in extents)


def _neighbours(extents: Iterable[Extent]) -> Iterator[Fragments]:
    """The small extents between large ones, in groups that each fit a run."""
    for large, alike in groupby(extents, lambda extent: extent.length >= _LARGE_EXTENT_BYTES):
        if not large:
            yield from batches(alike, MAX_RUN_BYTES, lambda extent: extent.length, MAX_SOURCES)


def _pays(fragments: Fragments, bytes_per_saving: int) -> bool:
    """Whether a copy saves enough. Extents that a hole keeps apart still gain from one run."""
    extents_saved = sum(one.end == other.start for one, other in pairwise(fragments))
    runs_saved = len(set(map(run_of, fragments))) - 1
    saving = extents_saved + runs_saved
    return saving >= _MIN_SAVING and saving * bytes_per_saving >= _size_bytes(fragments)


async def fragmented_regions(table: Extents, extents: list[Extent]) -> list[Region]:
    """The regions of these extents that may have enough fragments to be worth a copy.

    A first extent says nothing: every small file has one.
    """
    small = (each for each in extents if each.start and each.length < _LARGE_EXTENT_BYTES)
    regions = {Region.of(each) for each in small if CHECKPOINT_INO < each.ino < TREE_SPAN}

    def has_enough(region: Region) -> bool:
        most = (region.end - region.start) // _LARGE_EXTENT_BYTES + _MIN_SAVING + 2
        page = table.overlapping(region.ino, region.start, region.end, most)
        return 2 * sum(each.length < _LARGE_EXTENT_BYTES for each in page) > _MIN_SAVING

    return [region async for region in Sliced(sorted(regions)) if has_enough(region)]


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


def _fits(batch: list[Fragments], limit_bytes: int) -> bool:
    fragments = list(chain.from_iterable(batch))
    return len(batch) == 1 or (
        len(fragments) <= MAX_SOURCES and _size_bytes(fragments) <= limit_bytes
    )


class Defragmenter(Part):
    """Chooses the fragments that are worth joining. Run one call at a time, as the writer."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._copier = Copier(context)
        self._waiting: dict[Region, float] = {}  # since when
        self._resting: dict[Region, float] = {}  # likewise
        self._surveyed_at = -math.inf

    async def run(self, thorough: bool = False) -> int:
        """Copy what is due, and return its bytes. Stop if hosts are away or short of room."""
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
        batch: list[Fragments] = []  # for one new segment
        async for count, region in Sliced(enumerate(regions, 1)):
            del self._waiting[region]
            may_pay = False
            for neighbours in _neighbours(self._extents_in(region)):
                await trio.lowlevel.checkpoint()
                may_pay |= _pays(neighbours, _THOROUGH_BYTES_PER_SAVING)
                if not _pays(neighbours, bytes_per_saving):
                    continue
                self._resting[region] = trio.current_time()
                if not thorough and self._under_retired_key(neighbours):
                    continue
                if _pays(fragments := self._movable(neighbours), bytes_per_saving):
                    if not _fits([*batch, fragments], target_bytes(self._hosts.membership.code)):
                        progress.done_bytes += await self._copy(batch, progress.done_bytes)
                        batch = []
                    batch.append(fragments)
            if not may_pay:
                self._meta.slack.forget_fragmented(*region)
            progress.total_bytes = progress.done_bytes * len(regions) // count
            if not thorough and progress.done_bytes >= _PASS_BYTES:
                break
        if batch:
            progress.done_bytes += await self._copy(batch, progress.done_bytes)

    def _under_retired_key(self, fragments: Fragments) -> bool:
        """A copy of such a fragment would download its whole segment, to check the digests."""
        keys = self._volume.keys
        segments = {fragment.segment for fragment in fragments} if keys.retired else set()
        stored = filter(None, map(self._inventory.get, segments))
        return any(keys.is_retired(ref.salt) for ref, _ in stored)

    async def _survey(self) -> None:
        """Take up what earlier mounts left. The `Appraiser` has found all but inline data."""
        extents = self._meta.extents
        inline = await fragmented_regions(extents, extents.in_segment(INLINE))
        async for region in Sliced(chain(inline, self._meta.slack.fragmented())):
            self._waiting.setdefault(Region(*region), trio.current_time())
        self._surveyed_at = trio.current_time()

    def _due(self, thorough: bool) -> list[Region]:
        """The regions to look at. Each waits for a pause in its writes, but not for ever."""
        now, written = trio.current_time(), self._volume.files.take_written_regions()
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
            page = extents.overlapping(region.ino, start, region.end, MAX_SOURCES)
            yield from (extent for extent in page if extent.start >= start)
            start = page[-1].end if page else region.end

    def _anchored(self, fragments: Fragments, by_live_files: bool = False) -> Iterator[Extent]:
        """Those fragments that share bytes with an extent that could not move with them."""
        stored = sorted(
            (fragment for fragment in fragments if fragment.segment != INLINE), key=Span.of
        )
        for run, in_run in groupby(stored, run_of):
            own = {Span.of(fragment): fragment for fragment in in_run}
            spans, users = list(own), self._meta.extents.in_run(run.segment, run.position)
            users = [user for user in users if user.ino < TREE_SPAN or not by_live_files]
            staying = live_spans(user for user in users if not span_holding(user, spans))
            for span, fragment in own.items():
                number = bisect_right(staying, span.start, key=lambda other: other.stop)
                if number < len(staying) and staying[number].start < span.stop:
                    yield fragment

    def _movable(self, fragments: Fragments) -> Fragments:
        """A few bytes may be kept twice for as long as a snapshot lasts, but none of a copy's."""
        anchored = set(self._anchored(fragments))
        if anchored and _size_bytes(anchored) <= _MAX_ANCHORED_SHARE * _size_bytes(fragments):
            anchored = set(self._anchored(fragments, by_live_files=True))
        return [fragment for fragment in fragments if fragment not in anchored]

    async def _copy(self, batch: list[Fragments], copied_bytes: int) -> int:
        """Copy the fragments, and join their extents. Return the bytes copied.

        The old fragments are freed only later, so one call of `run` takes half the room at most.
        """
        if len(takers(self._hosts.up())) < self._hosts.membership.code.n:
            raise Unavailable("Too few hosts can take a new copy.")
        if self._volume.admission.hosts_full(copied_bytes + 2 * sum(map(_size_bytes, batch))):
            raise NoSpace("The hosts are short of room.")
        size_bytes = await self._copier.copy(
            [list(map(source_of, fragments)) for fragments in batch]
        )
        extents = self._meta.extents
        for fragments in batch:
            if not (size_bytes and self._committer.holds(fragments[0].ino)):
                continue
            present = extents.overlapping(fragments[0].ino, fragments[0].start, fragments[-1].end)
            for extent in sorted(set(_joined(present)) - set(present)):
                extents.punch(extent.ino, extent.start, extent.end)
                extents.put(extent)
        return size_bytes
