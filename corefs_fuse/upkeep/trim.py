"""Keeping the log short: inline data moves to segments, and a checkpoint replaces old records.

Both put a new copy in place of one that every host may have, so they wait until all n blocks can
be stored. Only a log that has grown too long settles for a quorum.
"""

from corefs_fuse import runtime
from corefs_fuse.errors import NoSpace
from corefs_fuse.log import checkpoint
from corefs_fuse.log.checkpoint import Checkpoint
from corefs_fuse.meta.extents import END_OF_FILE
from corefs_fuse.meta.schema import CHECKPOINT_INO, INLINE
from corefs_fuse.meta.values import CHECKPOINT
from corefs_fuse.store.segment import target_bytes
from corefs_fuse.vfs.files import extent_in
from corefs_fuse.vfs.space import MAX_LOG_BYTES
from corefs_fuse.volume.volume import Volume

_MIN_LOG_BYTES = 4 * 2**20
_MAX_INLINE_BYTES = 2 * 2**20
_THOROUGH_BYTES = 128 * 1024


async def trim_when_due(volume: Volume, thorough: bool = False) -> None:
    """A checkpoint is due when the log is half as large as the last one."""
    meta, hosts = volume.meta, volume.hosts
    overlong = meta.journal.size_bytes > MAX_LOG_BYTES // 3
    takers = [link for link in hosts.up() if not link.member.draining]
    fits = len(takers) >= hosts.membership.code.n and not volume.room.hosts_full(_MAX_INLINE_BYTES)
    if volume.committer.obstacle() or not (fits or overlong):
        return
    if meta.extents.inline_bytes() > (_THOROUGH_BYTES if thorough else _MAX_INLINE_BYTES):
        await _move_inline_data(volume, whole=not overlong)
    last = meta.values.setting(CHECKPOINT)
    limit_bytes = max(Checkpoint(*last).size_bytes // 2 if last else 0, _MIN_LOG_BYTES)
    if overlong or meta.journal.size_bytes > (_THOROUGH_BYTES if thorough else limit_bytes):
        await write_checkpoint(volume, whole=not overlong)


async def _move_inline_data(volume: Volume, whole: bool) -> None:
    extents = volume.meta.extents
    waiting = extents.in_segment(INLINE)
    while waiting:
        batch, size_bytes = [], 0
        while waiting and size_bytes < target_bytes(volume.hosts.membership.code):
            batch.append(waiting.pop())
            size_bytes += batch[-1].length
        await volume.room.wait(size_bytes, use_reserve=True)
        runs = await volume.committer.stage([extent.inline for extent in batch], whole)
        for extent, run in zip(batch, runs, strict=True):
            if extents.overlapping(extent.ino, extent.start, extent.end) == [extent]:
                extents.put(extent_in(run, extent.ino, extent.start, extent.length))


async def write_checkpoint(volume: Volume, whole: bool = True) -> None:
    """Store the whole state, so that the log before it can go."""
    meta, committer = volume.meta, volume.committer
    writer = await committer.wait_for_lease()
    async with volume.history.lock:
        if not committer.cut():
            raise NoSpace(f"The disk that holds {volume.workspace.path} is full. Free some space.")
        assert volume.history.head
        resume_seq, included = volume.history.head.seq + 1, committer.backlog.cut_ids
        older = meta.extents.overlapping(CHECKPOINT_INO, 0, END_OF_FILE)
        start = end = older[-1].end if older else 0
        runs = []
        try:
            with meta.db.frozen() as frozen:
                pieces = checkpoint.pieces(frozen.dump())
                while piece := await runtime.compute(lambda: next(pieces, b"")):
                    await volume.room.wait(len(piece), use_reserve=True)
                    runs += await committer.stage([piece], whole)
                    meta.extents.put(extent_in(runs[-1], CHECKPOINT_INO, end, len(piece)))
                    end += len(piece)
            await committer.sync()
        except BaseException:
            meta.extents.punch(CHECKPOINT_INO, start, END_OF_FILE)
            raise
        segments = [meta.catalog.row(run.segment) for run in runs]
        members = volume.hosts.membership.to_plain()
        meta.values.set_setting(
            CHECKPOINT, Checkpoint(resume_seq, included, runs, segments, members)
        )
        meta.extents.punch(CHECKPOINT_INO, 0, start)
        await committer.sync()
        meta.journal.drop_records_before(resume_seq)
        writer.rewrite_all()
