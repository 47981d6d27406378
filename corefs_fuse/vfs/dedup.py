"""Deduplication: new data that the volume already has becomes a reference, before it is uploaded.

A write never waits for this, and goes to the spool like any other. Each sealed segment is then held
until this client is in touch with the hosts, and so knows what they have. Its pieces are looked up
in the index, the segments that have them are verified, and the extents are moved there. What is
left of it joins the open segment. Its file stays as a spare until the references are committed.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import groupby, pairwise

import msgspec
import trio

from corefs_fuse.batches import batches
from corefs_fuse.errors import CorefsError, Malformed
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.transactions import TransactionManager
from corefs_fuse.meta.extents import Extent, extent_in
from corefs_fuse.meta.fingerprints import Fingerprint, Relocation
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.references import Spare
from corefs_fuse.meta.schema import TREE_SPAN
from corefs_fuse.store.chunks import CHUNK_BYTES, Piece
from corefs_fuse.store.spool import Spool, Spooled
from corefs_fuse.store.uploader import Upload, Uploader
from corefs_fuse.vfs.files import Files
from corefs_fuse.vfs.orphans import Orphans
from corefs_fuse.vfs.pieces import Pieces
from corefs_fuse.vfs.sources import Sources
from corefs_fuse.vfs.spans import live_spans

_MIN_SHARE = 1 / 64  # of a segment. Less is not worth copying the rest
_ROWS_PER_STEP = 256
_PIECE_PATIENCE_S = 2.0  # with the timer of transactions, changes still set out within 5 s
_LOOK_S = 0.005


def _joined(moves: list[Relocation]) -> list[Relocation]:
    """Moves that follow each other in both runs become one, and so make one extent."""
    joined: list[Relocation] = []
    for move in moves:
        last = joined[-1] if joined else None
        if (
            last
            and move[:3] == (*last[:2], last.stop)
            and move[4:] == (last.run, last.skip + last.length)
        ):
            joined[-1] = last._replace(stop=move.stop)
        else:
            joined.append(move)
    return joined


def _moved(extent: Extent, moves: list[Relocation]) -> Iterator[Extent]:
    """An extent in parts, each where a move puts it or else where it is. The moves are in order."""
    shift, at = extent.start - extent.skip, extent.start
    for move in moves:
        start, end = max(move.start + shift, at), min(move.stop + shift, extent.end)
        if start < end:
            if at < start:
                yield extent.clip(at, start)
            skip = move.skip + start - shift - move.start
            yield extent_in(move.run, extent.ino, start, end - start, skip)
            at = end
    if at < extent.end:
        yield extent.clip(at, extent.end)


class Deduplicator:
    """Takes the segments that the uploader holds, one at a time, and replaces or releases each.

    A transaction that needs a replaced segment can only be committed along with a later one, which
    may have repeated data too. So writers then pause, until a transaction has ended that has none.
    """

    def __init__(
        self,
        meta: Metadata,
        files: Files,
        pieces: Pieces,
        sources: Sources,
        spool: Spool,
        uploader: Uploader,
        transactions: TransactionManager,
        committer: Committer,
        orphans: Orphans,
    ) -> None:
        self.sources = sources
        self._meta, self._extents, self._index = meta, meta.extents, meta.fingerprints
        self._files, self._pieces, self._spool = files, pieces, spool
        self._uploader, self._transactions, self._committer = uploader, transactions, committer
        self._opens = orphans.opens
        self._repeating = False  # whether the last segment had repeated data
        self._paused_at: float | None = None
        self._awaited: dict[int, int] = {}  # files that may finish a piece, with its end

    def holds_up(self, ino: int, offset: int) -> bool:
        """Whether a write must wait for progress. That takes about a round trip."""
        if self._awaited:
            return offset >= self._awaited.get(ino, offset + 1)
        return self._paused_at is not None and self._committer.in_touch

    async def run(self) -> None:
        held = self._uploader.held
        async for upload in held:
            with suppress(CorefsError):  # the uploader and the committer report what is wrong
                await self._deduplicate(upload)
            if self._is_wanted(upload):
                self._uploader.release(upload)
            if self._paused_at is not None and not held.statistics().current_buffer_used:
                with suppress(CorefsError):
                    self._committer.end_transaction()
                if not held.statistics().current_buffer_used:
                    self._paused_at = None
            self._committer.progress.fire()

    def _is_wanted(self, upload: Upload) -> bool:
        return self._uploader.uploads.get(upload.spooled.id) is upload

    def _may_change(self, upload: Upload) -> bool:
        """Its files have changes that are not committed, so their locks are still this client's."""
        return self._is_wanted(upload) and self._committer.in_touch

    async def _deduplicate(self, upload: Upload) -> None:
        spooled = upload.spooled
        while self._is_wanted(upload) and not self._committer.in_touch:
            await self._committer.progress.wait()
        if not (self._is_wanted(upload) and self._extents.uses(spooled.id)):
            return
        rows = self._repeated(spooled)
        if (rows or self._repeating) and await self._finish_pieces(spooled.id):
            rows = self._repeated(spooled)
        saved_bytes: Counter[int] = Counter()
        for batch in batches(rows, _ROWS_PER_STEP):
            self._pause_if_needed(spooled.id)
            for move in self._matches(batch, self.sources.blocks_of):
                saved_bytes[move.run[0]] += move.length
            await trio.lowlevel.checkpoint()
        self._repeating = saved_bytes.total() >= _MIN_SHARE * spooled.length
        if not self._repeating:
            return
        verified = await self.sources.verify(saved_bytes)

        def is_fit(segment: int) -> bool:
            return segment in verified and self.sources.is_whole(segment)

        moved_bytes = 0
        for batch in batches(rows, _ROWS_PER_STEP):
            if not self._may_change(upload):
                return
            moved_bytes += self._refer(spooled, self._matches(batch, is_fit))
            await trio.lowlevel.checkpoint()
        if moved_bytes and self._may_change(upload):
            with suppress(OSError, Malformed):  # then it goes out as it is
                self._copy_rest(spooled)
            if not self._extents.uses(spooled.id):
                self._pause_if_needed(spooled.id)
                self._transactions.drop_upload(spooled.id)

    def _repeated(self, spooled: Spooled) -> list[Fingerprint]:
        rows = self._index.repeated_in(spooled.id)
        return rows if sum(row.length for row in rows) >= _MIN_SHARE * spooled.length else []

    def _pause_if_needed(self, segment: int) -> None:
        needed = any(segment in needs for needs in self._transactions.backlog.needs_from(0))
        if needed and self._paused_at is None:
            self._paused_at = trio.current_time()

    async def _finish_pieces(self, segment: int) -> bool:
        """Let writers finish the pieces that a transaction's end has cut. Tell if there are any.

        Else the first part of each would be uploaded. No fsync waits for this.
        """
        if not (ends := self._pieces.unfinished_in(segment)):
            return False
        deadline = (self._paused_at or trio.current_time()) + _PIECE_PATIENCE_S
        self._awaited = ends
        self._committer.progress.fire()
        try:
            while trio.current_time() < deadline and not self._uploader.is_hurried:
                if not any(self._is_short(ino, end) for ino, end in ends.items()):
                    break
                await trio.sleep(_LOOK_S)
        finally:
            self._awaited = {}
        for ino in ends:
            self._files.flush(ino)
        return True

    def _is_short(self, ino: int, end: int) -> bool:
        return bool(self._opens[ino]) and self._files.buffered_end(ino) < end

    def _matches(self, rows: list[Fingerprint], fitness: Callable[[int], int]) -> list[Relocation]:
        """Where else these rows' bytes are: in the fittest segment, or earlier in their own."""
        fitness, moves = cache(fitness), []
        for row in rows:
            others = [
                (other, run)
                for other in self._index.with_digest(row.digest)
                if (other < row if other.segment == row.segment else fitness(other.segment))
                if other[:3] != row[:3] and (run := self._index.run_of(other))
            ]
            others.sort(key=lambda each: -fitness(each[0].segment))
            edges = {row.offset, row.offset + row.length}
            for other, _ in others:
                edges.update((other.offset, other.offset + other.length))
            cuts = sorted(each for each in edges if row.offset <= each <= row.offset + row.length)
            for low, high in pairwise(cuts):
                for other, run in others:
                    if other.offset <= low and high <= other.offset + other.length:
                        start, skip = row.skip + low - row.offset, other.skip + low - other.offset
                        moves.append(Relocation(*row[:2], start, start + high - low, run, skip))
                        break
        return _joined(moves)

    def _refer(self, spooled: Spooled, moves: list[Relocation]) -> int:
        """Move extents to where their bytes are already. Return how many bytes that were."""
        moved_bytes, entry = 0, msgspec.msgpack.encode(spooled.entry())
        for run, group in groupby(moves, lambda move: move[:2]):
            in_run = list(group)
            for extent in self._extents.in_run(*run):
                parts = list(_moved(extent, in_run))
                if parts == [extent] or (len(parts) > 1 and extent.ino >= TREE_SPAN):
                    continue  # a snapshot's row cannot be split
                for part in parts:
                    self._extents.put(part)
                    if part != (old := extent.clip(part.start, part.end)):
                        moved_bytes += part.length
                        back = Relocation(
                            *part.run[:2], part.skip, part.skip + part.length, old.run, old.skip
                        )
                        self._transactions.keep_spare(part, Spare(back, entry))
        return moved_bytes

    def _copy_rest(self, spooled: Spooled) -> None:
        """Move what still uses a segment to the open one."""
        extents = self._extents.in_segment(spooled.id)
        users = defaultdict(list)
        for extent in extents:
            users[extent.position].append(extent)
        for span in live_spans(extents):
            first, skip = divmod(span.start, CHUNK_BYTES)
            piece = Piece.of(span.run, first, -(-span.stop // CHUNK_BYTES))
            copy = self._files.store(self._spool.read_piece(spooled, piece)[skip:][: span.length])
            move = Relocation(*span.run[:2], span.start, span.stop, copy, 0)
            self._index.follow([move])
            for extent in users[span.run.position]:
                if move.covers(extent.skip, extent.length):
                    self._extents.put(next(_moved(extent, [move])))
