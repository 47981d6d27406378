"""Keeping the log short: inline data moves to segments, and a checkpoint replaces old records."""

from dataclasses import dataclass
from typing import Protocol

from corefs_fuse import runtime
from corefs_fuse.batches import batches
from corefs_fuse.log import checkpoint
from corefs_fuse.log.backlog import Backlog
from corefs_fuse.log.checkpoint import CHECKPOINT, Checkpoint
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.history import History
from corefs_fuse.log.records import MAX_LOG_BYTES
from corefs_fuse.log.staging import Stager
from corefs_fuse.log.suffix import WRITERS_REMEMBERED, disk_full
from corefs_fuse.meta.extents import END_OF_FILE, extent_in
from corefs_fuse.meta.journal import origin_of
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import CHECKPOINT_INO, INLINE
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import unpack_layout
from corefs_fuse.store.placement import takers
from corefs_fuse.store.segment import target_bytes

# A checkpoint is due at this much log, or half the last one's size if that is more. So the traffic
# for metadata stays in proportion to the changes.
_MIN_LOG_BYTES = 4 * 2**20
_MAX_INLINE_BYTES = 2 * 2**20
_THOROUGH_BYTES = 128 * 1024


class Admitter(Protocol):
    """Whoever decides if there is room for more data."""

    def hosts_full(self, size_bytes: int) -> bool: ...
    async def admit(self, size_bytes: int, use_reserve: bool) -> None: ...


@dataclass
class Trimmer:
    """Both of its jobs put a new copy in place of one that every host may have.

    So they wait until all n blocks can be stored (invariant 6). Only a log that has grown too
    long, or whose checkpoint is lost, settles for a quorum. Run one call at a time, as the writer.
    """

    _meta: Metadata
    _hosts: Hosts
    _history: History
    _backlog: Backlog
    _committer: Committer
    _stager: Stager
    _space: Admitter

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
        return list(newest_first.values())[WRITERS_REMEMBERED::-1] + self._backlog.txn_ids

    async def trim_when_due(self, thorough: bool = False) -> None:
        """Move inline data to segments and write a checkpoint, if there is enough to gain."""
        meta, hosts = self._meta, self._hosts
        overlong = self.overlong
        enough = len(takers(hosts.up())) >= hosts.membership.code.n
        fits = enough and not self._space.hosts_full(_MAX_INLINE_BYTES)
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
        extents = self._meta.extents
        limit_bytes = target_bytes(self._hosts.membership.code)
        for batch in batches(extents.in_segment(INLINE), limit_bytes, lambda each: each.length):
            await self._space.admit(sum(each.length for each in batch), use_reserve=True)
            inodes = [extent.ino for extent in batch]
            runs = await self._stager.stage([extent.inline for extent in batch], inodes.copy, whole)
            for extent, run in zip(batch, runs, strict=True):
                if extents.overlapping(extent.ino, extent.start, extent.end) == [extent]:
                    extents.put(extent_in(run, extent.ino, extent.start, extent.length))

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
                        await self._space.admit(len(piece), use_reserve=True)
                        runs += await self._stager.stage([piece], list, whole)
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
