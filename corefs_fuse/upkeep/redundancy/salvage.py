"""Segments that cannot be rebuilt: saving the files that still read, and naming the others.

Small files share a segment, and one that lies in a surviving data block is unharmed. Once those
have moved, deleting the lost files is enough to be rid of the segment.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from backends.contract import HostDown
from corefs_fuse import runtime
from corefs_fuse.meta.extents import Extent
from corefs_fuse.meta.schema import CHECKPOINT_INO
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.slices import Sliced
from corefs_fuse.store.rescue import verify_block
from corefs_fuse.store.segment import SegmentRef
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.copying import Copier, Span, in_batches
from corefs_fuse.upkeep.redundancy.policy import Assessment, Groups, segments_in
from corefs_fuse.upkeep.redundancy.recover import Recoverer
from corefs_fuse.vfs.loader import piece_of

_MAX_SEGMENTS = 1000  # that are remembered, and that status looks into

# Segments from which nothing more can be saved, with the indexes of the blocks that they had then.
_EXHAUSTED = LocalValue[dict[int, list[int]]]("exhausted", dict[int, list[int]], {})
_BLOCKED = LocalValue("salvage_blocked", bool, False)


@dataclass
class Losses:
    """The data that is beyond repair."""

    segments: list[int]  # every file that still uses one of these is lost
    unexamined: bool  # whether other segments are beyond repair too
    blocked: bool = False  # whether the last attempt to save from those found no room


def _may_be_readable(extent: Extent, ref: SegmentRef, found: Assessment) -> bool:
    """Whether a read might work. One that fails has every host searched for blocks."""
    if found.margin + len(found.layout.damaged) >= 0:
        return True
    piece, body_bytes = piece_of(extent), ref.shape.body_bytes
    return found.holders.keys() >= set(
        range(piece.start // body_bytes, -(-piece.stop // body_bytes))
    )


class Salvager(Part):
    """Copies what still reads out of segments that are beyond repair.

    It deletes nothing. A file counts as lost only while its segment has the same blocks.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._copier = Copier(context)
        self._recoverer = Recoverer(context)

    def _segments(self, groups: Groups) -> Iterator[tuple[int, Assessment]]:
        for group, found in groups:
            for segment in segments_in(self._meta.catalog, group):
                yield segment, found

    def _in_the_way(self, found: Assessment) -> bool:
        """Whether waiting for hosts cannot help a segment, or it holds up a drain."""
        members = {member for _, member in found.layout.held | found.layout.damaged}
        links = [link for member, link in self._hosts.links.items() if member in members]
        leaving = any(link.member.draining and not link.up for link in links)
        return found.lost or (found.margin < 0 and leaving)

    async def losses(self) -> Losses:
        lost = await self._policy.select(lambda found: found.lost)
        layouts = {group.layout: sorted(found.holders) for group, found in lost}
        segments = [
            segment
            for segment, indexes in (self._meta.values.get(_EXHAUSTED) if lost else {}).items()
            if (row := self._meta.catalog.get(segment))
            and layouts.get(row[1]) == indexes
            and self._meta.extents.uses(segment)
        ]
        unexamined = len(segments) < sum(group.segments for group, _ in lost)
        return Losses(segments, unexamined, unexamined and self._meta.values.get(_BLOCKED))

    def set_blocked(self, blocked: bool) -> None:
        if blocked != self._meta.values.get(_BLOCKED):
            self._meta.values.set(_BLOCKED, blocked)

    async def _unused(self, limit: int | None) -> list[int]:
        segments = islice(self._segments(await self._policy.unreadable(limit or -1)), limit)
        return [each async for each, _ in Sliced(segments) if not self._meta.extents.uses(each)]

    def _mark_if_unused(self, segment: int) -> None:
        if not self._meta.extents.uses(segment):
            self._meta.catalog.mark_dead(segment, runtime.now_s())

    async def drop_unused(self) -> None:
        """Stop counting segments whose files are deleted, if the hosts know of that too."""
        for segment in await self._unused(_MAX_SEGMENTS):
            if not self._committer.pending_bytes:
                self._mark_if_unused(segment)

    async def _beyond_repair(self) -> Groups:
        return await self._policy.select(self._in_the_way)

    def _candidates(self, groups: Groups) -> Iterator[int]:
        exhausted = self._meta.values.get(_EXHAUSTED)
        for segment, found in self._segments(groups):
            if exhausted.get(segment) != sorted(found.holders):
                yield segment

    async def has_work(self) -> bool:
        groups = await self._beyond_repair()
        if groups and (self._recoverer.worth_trying() or any(self._candidates(groups))):
            return True
        return bool(await self._unused(_MAX_SEGMENTS))

    async def run(self) -> None:
        """Salvage all that can be, as the writer. Raise if no copy can be stored on n hosts."""
        await self._commit_unused()
        groups = await self._beyond_repair()
        await self._recoverer.run(lambda: (segment for segment, _ in self._segments(groups)))
        extents, values = self._meta.extents, self._meta.values
        exhausted = {s: indexes for s, indexes in values.get(_EXHAUSTED).items() if extents.uses(s)}
        for segment in self._candidates(await self._beyond_repair()):
            indexes = await self._salvage(segment)
            remembered = segment in exhausted or len(exhausted) < _MAX_SEGMENTS
            if indexes is not None and remembered and extents.uses(segment):
                exhausted[segment] = indexes
                values.set(_EXHAUSTED, exhausted)
        await self._commit_unused()

    async def _commit_unused(self) -> None:
        unused = await self._unused(None)
        await self._committer.sync()
        async for segment in Sliced(unused):
            self._mark_if_unused(segment)

    async def _salvage(self, segment: int) -> list[int] | None:
        """Copy out what still reads. Return the blocks that were there, unless that changed."""

        def circumstances() -> object:
            return self._inventory.get(segment), [(h, h.connections) for h in self._hosts.up()]

        await self._verify_copies(segment)
        if not (stored := self._inventory.get(segment)):
            return None
        ref, found = stored[0], self._policy.assess(stored[1])
        extents = self._meta.extents.in_segment(segment)
        # A checkpoint is written anew instead.
        if not self._in_the_way(found) or any(each.ino == CHECKPOINT_INO for each in extents):
            return None
        before = circumstances()
        # Each extent is tried alone, since a snapshot may use a lost part of the same run.
        spans = {Span.of(extent) for extent in extents if _may_be_readable(extent, ref, found)}
        for batch in in_batches(([span] for span in sorted(spans)), ref.length):
            await self._copier.copy(batch, each_alone=True)
        return sorted(found.holders) if circumstances() == before else None

    async def _verify_copies(self, segment: int) -> None:
        """Check each block again: one failed read marks it as damaged, but must not lose a file."""
        if stored := self._inventory.get(segment):
            ref, layout = stored
            for index, member in sorted(layout.held | layout.damaged):
                if link := self._hosts.links.get(member):
                    with suppress(HostDown):
                        await verify_block(self._inventory, ref, index, link)
