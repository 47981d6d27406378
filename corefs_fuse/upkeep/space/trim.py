"""Keeping the log short: inline data moves to segments, and a checkpoint replaces old records."""

from collections.abc import Collection

from corefs_fuse.errors import NoSpace
from corefs_fuse.log.checkpoint import stored_bytes
from corefs_fuse.log.records import MAX_LOG_BYTES
from corefs_fuse.store.chunks import MAX_RUN_BYTES
from corefs_fuse.store.placement import takers
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.copying import MAX_SOURCES, Copier
from corefs_fuse.upkeep.space.checkpoints import DRAFT, SMALL_BASE_BYTES, Checkpointer

_MIN_LOG_BYTES = 4 * 2**20
_THOROUGH_BYTES = 128 * 1024
# A new base is due when the records since the last come to this share of it. So the traffic for
# metadata stays in proportion to the changes.
_REWRITE_SHARE, _THOROUGH_REWRITE_SHARE = 1 / 2, 1 / 8
_MAX_RECORDS = 200_000  # a reader of the log keeps some 400 bytes for each
_MAX_INLINE_BYTES, _MAX_INLINE_EXTENTS = 2 * 2**20, 8192
_INLINE_BATCHES = 256  # in one call, as more may keep coming


class Trimmer(Part):
    """Moves inline data and writes checkpoints. Run one call at a time, as the writer.

    Both put a new copy in place of one that every host may have, so they wait until all n blocks
    can be stored (invariant 6). Only an overlong log, or a lost checkpoint, settles for a quorum.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.checkpointer = Checkpointer(context)
        self._copier = Copier(context)

    @property
    def overlong(self) -> bool:
        journal = self._meta.journal
        return journal.size_bytes > MAX_LOG_BYTES // 3 or journal.record_count > _MAX_RECORDS

    @property
    def unfinished(self) -> bool:
        return bool(self._meta.values.get(DRAFT))

    def _lost_segments(self) -> set[int]:
        return self.checkpointer.short_segments(self.checkpointer.segments())

    def checkpoint_lost(self) -> bool:
        """Whether the hosts that are up lack part of it, so that no new client may attach."""
        return bool(self._lost_segments())

    async def trim_when_due(self, thorough: bool = False) -> None:
        """Move inline data to segments and write a checkpoint, if there is enough to gain."""
        hosts, whole = self._hosts, not self.overlong
        enough = len(takers(hosts.up())) >= hosts.membership.code.n
        fits = enough and not self._volume.admission.hosts_full(_MAX_INLINE_BYTES)
        if self._committer.obstacle():
            return
        if lost := self._lost_segments():
            return await self._rewrite(whole=False, unwanted=lost)
        if whole and not fits:
            return
        lengths = self._meta.extents.inline_lengths(_MAX_INLINE_EXTENTS)
        limit_bytes = _THOROUGH_BYTES if thorough else _MAX_INLINE_BYTES
        if sum(lengths) > limit_bytes or len(lengths) == _MAX_INLINE_EXTENTS:
            await self._move_inline_data(whole)
        if self.unfinished or self._rewrite_is_due(thorough):
            await self._rewrite(whole)
        elif self._archiving_is_due():
            async with self.checkpointer.turn():
                await self._archive(whole)

    def _rewrite_is_due(self, thorough: bool) -> bool:
        journal, (last, archive) = self._meta.journal, self.checkpointer.current()
        base_bytes = stored_bytes(last.runs) if last else 0
        parts = archive.parts_from(archive.base_seq) if archive else []
        since_bytes = journal.size_bytes + sum(part.size_bytes for part in parts)
        least_bytes = _THOROUGH_BYTES if thorough else _MIN_LOG_BYTES
        share = _THOROUGH_REWRITE_SHARE if thorough else _REWRITE_SHARE
        if since_bytes > max(least_bytes, share * base_bytes):
            return True
        if (
            archive
            and base_bytes > SMALL_BASE_BYTES
            and journal.tables_bytes() < archive.tables_bytes / 2
        ):
            return True  # a short record can delete much
        # Early enough that the log is not overlong before the base is finished.
        long = journal.size_bytes > MAX_LOG_BYTES // 6 or self.overlong
        return long and not self.checkpointer.can_archive

    def _archiving_is_due(self) -> bool:
        limit_bytes = max(_MIN_LOG_BYTES, self.checkpointer.worth_archiving_bytes())
        long = self._meta.journal.size_bytes > limit_bytes
        return (long or self.overlong) and self.checkpointer.can_archive

    async def _archive(self, whole: bool) -> None:
        head_seq = self._committer.head_seq
        while self._meta.journal.first_seq() <= head_seq and self._archiving_is_due():
            await self.checkpointer.archive_log(whole)

    async def _move_inline_data(self, whole: bool) -> None:
        for _ in range(_INLINE_BATCHES):
            batch, more = self._meta.extents.first_inline(MAX_SOURCES, MAX_RUN_BYTES)
            if batch:
                await self._copier.store([([extent], extent.inline) for extent in batch], whole)
            if not (batch and more):
                return

    async def write_checkpoint(self, whole: bool = True) -> None:
        """Store the whole state anew, so that no segment of the last checkpoint is needed."""
        await self._rewrite(whole, self.checkpointer.segments())

    async def _rewrite(self, whole: bool, unwanted: Collection[int] = ()) -> None:
        """Write a base, or the rest of one. If this is cut short, what it has stored stays."""
        checkpointer = self.checkpointer
        async with checkpointer.turn():
            draft = checkpointer.begin(unwanted)
            try:
                while draft.place:
                    await checkpointer.add_part(draft, whole)
                    if draft.place and not unwanted:
                        await self._archive(whole)
                await checkpointer.finish(draft, whole, unwanted)
            except NoSpace:  # files need the room more
                await checkpointer.abandon()
                raise
