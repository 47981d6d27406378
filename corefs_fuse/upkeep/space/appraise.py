"""Finding out how much of each segment lives. The work follows what has changed.

Writing costs nothing for this: it only names the segments that are new or have lost data. Those
are counted here, and the ones with room to gain are noted in `Slack`.
"""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from corefs_fuse.meta.extents import FULL_SWEEP_DUE
from corefs_fuse.meta.schema import CHECKPOINT_INO
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.slices import Sliced
from corefs_fuse.store.segment import shard_of
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.copying import MAX_SOURCES, plain_bytes, stored_size, without_dead_bytes
from corefs_fuse.upkeep.redundancy.policy import all_segments
from corefs_fuse.upkeep.space.defragment import fragmented_regions

# A segment is compacted when less than this share of it lives. Half bounds the waste at twice the
# data, and the copying at a byte for each that was deleted. `corefs gc` and full hosts want more.
_LIVE_SHARE, _THOROUGH_LIVE_SHARE = 0.5, 0.85
# Each fsync may leave a small segment, which costs n files. They are merged once there are enough.
_SMALL_SEGMENT_BYTES, _SMALL_SEGMENTS_MERGED = 2**20, 16
_EXTENTS_PER_PASS = 2000  # of segments that are not known to have changed

# Later segments have never been counted here: they are another client's, or the database is new.
COUNTED_TO = LocalValue("counted_to", int, 0)
# Each sweep counts a few again, in a circle, as an earlier release may have lost track of a change.
_RECOUNTED_TO = LocalValue("recounted_to", int, 0)


class _Count(NamedTuple):
    live_bytes: int
    share: float
    small: bool  # whether it would fit in one batch with another of its size


class Appraiser(Part):
    """Run one call at a time."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.unused: set[int] = set()  # they stay among the shrunk until they are marked dead
        self.shards: set[int] = set()  # those of segments that were dropped on their way
        self._slack = self._meta.slack
        self._found: dict[int, _Count] = {}  # those with room to gain, since `take_victims`

    def has_work(self) -> bool:
        meta = self._meta
        return bool(meta.extents.shrunk_segments - {0}) or self._slack.has_shrunk()

    async def update(self, thorough: bool = False) -> None:
        """Count what has changed, and some of what was never counted, or all if `thorough`."""
        values = self._meta.values
        if values.get(FULL_SWEEP_DUE):
            values.set(FULL_SWEEP_DUE, False)
            values.set(COUNTED_TO, 0)
        self._meta.note_shrunk()
        counted_to, counted = values.get(COUNTED_TO), set[int]()
        async for segment in Sliced(self._slack.shrunk()):
            await self._count(segment)
            counted.update([segment] if segment > counted_to else ())
        await self._walk(COUNTED_TO, math.inf if thorough else _EXTENTS_PER_PASS, counted)

    async def _walk(self, place: LocalValue[int], most_extents: float, skipped: set[int]) -> bool:
        """Count the segments that follow a place, and move it on. Tell whether none is left."""
        values = self._meta.values
        after = values.get(place)
        async for segment in Sliced(all_segments(self._meta.catalog, after)):
            most_extents -= 0 if segment in skipped else 1 + await self._count(segment)
            if values.get(place) != after:  # the tables were built anew, and none of it is counted
                return await self._walk(place, most_extents, set())
            values.set(place, after := segment)
            if most_extents <= 0:
                return False
        return True

    async def _count(self, segment: int) -> int:
        """Return how many extents it has."""
        meta, stored = self._meta, self._inventory.get(segment)
        self._slack.forget(segment)
        self._found.pop(segment, None)
        if not stored:
            self.shards.add(shard_of(segment))
            return 0
        if not (extents := meta.extents.in_segment(segment)):
            if meta.catalog.dead_since_s(segment) is None:
                self.unused.add(segment)
                self._slack.note_shrunk([segment])
            return 0
        if any(extent.ino == CHECKPOINT_INO for extent in extents):  # the log points at those
            return len(extents)
        live_bytes = sources = size_bytes = 0
        async for _, in_run in Sliced(groupby(extents, lambda extent: extent.position)):
            [copy] = without_dead_bytes(in_run)
            live_bytes, size_bytes = (
                live_bytes + stored_size([copy]),
                size_bytes + plain_bytes(copy),
            )
            sources += len(copy)
        small = sources <= MAX_SOURCES // 2 and size_bytes < _SMALL_SEGMENT_BYTES
        count = _Count(live_bytes, live_bytes / stored[0].length, small)
        if small or count.share < _THOROUGH_LIVE_SHARE:
            self._slack.record(segment, *count)
            self._found[segment] = count
        for region in await fragmented_regions(meta.extents, extents):
            self._slack.note_fragmented(*region)
        return len(extents)

    async def take_victims(self, sweep: bool, thorough: bool) -> dict[int, int]:
        """The segments worth compacting, with their live bytes.

        Without `sweep`, only those are considered that were counted since the last call.
        """
        share = _THOROUGH_LIVE_SHARE if thorough else _LIVE_SHARE
        await self.update(sweep and thorough)
        if sweep:
            if await self._walk(_RECOUNTED_TO, _EXTENTS_PER_PASS, set(self._found)):
                self._meta.values.set(_RECOUNTED_TO, 0)
            await self._count_anew(self._slack.small_or_below(share))
        found, self._found = self._found, {}
        sparse = {each: count.live_bytes for each, count in found.items() if count.share < share}
        small = {each: found[each].live_bytes for each in found if found[each].small}
        return sparse | (small if len(small.keys() - sparse) >= _SMALL_SEGMENTS_MERGED else {})

    async def _count_anew(self, segments: Iterable[int]) -> None:
        """They may have gained extents, which nothing notes."""
        async for segment in Sliced(segments):
            if segment not in self._found:
                await self._count(segment)
