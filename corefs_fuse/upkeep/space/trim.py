"""Keeping the log short: inline data moves to segments, and a checkpoint replaces old records."""

from corefs_fuse import runtime
from corefs_fuse.batches import batches
from corefs_fuse.log import checkpoint
from corefs_fuse.log.checkpoint import CHECKPOINT, Checkpoint
from corefs_fuse.log.records import MAX_LOG_BYTES
from corefs_fuse.log.suffix import WRITERS_REMEMBERED, disk_full
from corefs_fuse.meta.extents import END_OF_FILE, extent_in
from corefs_fuse.meta.journal import origin_of
from corefs_fuse.meta.schema import CHECKPOINT_INO, INLINE
from corefs_fuse.store.inventory import unpack_layout
from corefs_fuse.store.placement import takers
from corefs_fuse.store.segment import target_bytes
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.copying import MAX_SOURCES, Copier

# A checkpoint is due at this much log, or half the last one's size if that is more. So the traffic
# for metadata stays in proportion to the changes.
_MIN_LOG_BYTES = 4 * 2**20
_MAX_INLINE_BYTES = 2 * 2**20
_THOROUGH_BYTES = 128 * 1024


class Trimmer(Part):
    """Moves inline data and writes checkpoints. Run one call at a time, as the writer.

    Both put a new copy in place of one that every host may have, so they wait until all n blocks
    can be stored (invariant 6). Only an overlong log, or a lost checkpoint, settles for a quorum.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._history = self._volume.history
        self._copier = Copier(context)

    @property
    def overlong(self) -> bool:
        return self._meta.journal.size_bytes > MAX_LOG_BYTES // 3

    def checkpoint_lost(self) -> bool:
        """Whether the hosts that are up lack the checkpoint, so that no new client could attach."""
        last = self._meta.values.get(CHECKPOINT)
        rows = [self._meta.catalog.get(run.segment) for run in last.runs] if last else []
        layouts = [unpack_layout(row[1]) for row in rows if row]
        return any(len(each.holders(self._hosts.up())) < each.code.k for each in layouts)

    def _included_txns(self) -> list[bytes]:
        """The transactions that a replay must skip, and the last of each recent process.

        By the latter, a client that never saw its commit learns of it, however late it returns.
        """
        last = self._meta.values.get(CHECKPOINT)
        newest_first: dict[bytes, bytes] = {}
        for txn in reversed((last.included_txns if last else []) + self._history.txn_ids()):
            newest_first.setdefault(origin_of(txn), txn)
        waiting = self._volume.transactions.backlog.txn_ids
        return list(newest_first.values())[WRITERS_REMEMBERED::-1] + waiting

    async def trim_when_due(self, thorough: bool = False) -> None:
        """Move inline data to segments and write a checkpoint, if there is enough to gain."""
        meta, hosts = self._meta, self._hosts
        overlong = self.overlong
        enough = len(takers(hosts.up())) >= hosts.membership.code.n
        fits = enough and not self._volume.admission.hosts_full(_MAX_INLINE_BYTES)
        if self._committer.obstacle():
            return
        if self.checkpoint_lost():
            return await self.write_checkpoint(whole=False)
        if not (fits or overlong):
            return
        if meta.extents.inline_bytes() > (_THOROUGH_BYTES if thorough else _MAX_INLINE_BYTES):
            await self._move_inline_data(whole=not overlong)
        last = meta.values.get(CHECKPOINT)
        limit_bytes = max(last.size_bytes // 2 if last else 0, _MIN_LOG_BYTES)
        if overlong or meta.journal.size_bytes > (_THOROUGH_BYTES if thorough else limit_bytes):
            await self.write_checkpoint(whole=not overlong)

    async def _move_inline_data(self, whole: bool) -> None:
        extents, code = self._meta.extents.in_segment(INLINE), self._hosts.membership.code
        for batch in batches(extents, target_bytes(code), lambda each: each.length, MAX_SOURCES):
            await self._copier.store([([extent], extent.inline) for extent in batch], whole)

    async def write_checkpoint(self, whole: bool = True) -> None:
        """Store the whole state, so that the log before it can go."""
        meta, committer = self._meta, self._committer
        writer = await committer.wait_for_lease()
        async with self._history.lock:
            if not committer.end_transaction():
                raise disk_full(meta)
            assert self._history.head
            resume_seq, included = self._history.head.seq + 1, self._included_txns()
            older = meta.extents.overlapping(CHECKPOINT_INO, 0, END_OF_FILE)
            start = end = older[-1].end if older else 0
            runs = []
            try:
                with meta.frozen() as frozen:
                    pieces = checkpoint.pieces(frozen.dump())
                    while piece := await runtime.compute(lambda: next(pieces, b"")):
                        runs += await self._copier.stage([piece], list, whole)
                        meta.extents.put(extent_in(runs[-1], CHECKPOINT_INO, end, len(piece)))
                        end += len(piece)
                await committer.sync()
            except BaseException:
                meta.extents.punch(CHECKPOINT_INO, start, END_OF_FILE)
                raise
            segments = [meta.catalog.row(run.segment) for run in runs]
            members = self._hosts.membership.to_stored()
            meta.values.set(CHECKPOINT, Checkpoint(resume_seq, included, runs, segments, members))
            meta.extents.punch(CHECKPOINT_INO, 0, start)
            await committer.sync()
            # Invariant 2: records go only once a committed checkpoint stands in for them.
            meta.journal.drop_records_before(resume_seq)
            committer.end_transaction()
            writer.rewrite_all()
