"""copy_file_range: the copy gets extents on the same stored bytes as the original."""

import errno
from dataclasses import dataclass
from functools import cache, partial
from itertools import takewhile

import trio

from corefs_fuse.errors import CorefsError
from corefs_fuse.log.backlog import CHANGE_BYTES
from corefs_fuse.meta.extents import END_OF_FILE, Extent
from corefs_fuse.meta.schema import TREE_SPAN
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.contents import Contents
from corefs_fuse.vfs.inodes import OpenFile

_STEP_EXTENTS = 256  # of either file
_COPIED_BYTES = 2**20  # where the bytes must be read and written
# Copies wait for their commit for at most this share of the time, or a tree of small files would
# take a round trip for each. The allowance for that stays between these bounds.
_WAITING_SHARE = 1 / 5
_MIN_ALLOWANCE_S, _MAX_ALLOWANCE_S = -1.0, 0.25


@dataclass
class RangeCopy:
    """One call, and how far it has got."""

    source: OpenFile
    source_start: int
    target: OpenFile
    target_start: int
    length: int
    done: int = 0
    may_share: bool = True
    needs_commit: bool = False


class Cloning(Contents):
    """Adds copying within the volume."""

    _allowance_s, _allowed_at = _MAX_ALLOWANCE_S, 0.0

    async def copy_range(self, copy: RangeCopy) -> None:
        """Copy up to the end of the source. After an error, `copy.done` bytes are copied.

        Until a reference is committed, another client could take over and delete its bytes. So
        the call waits for that, and failing it, reads and writes the bytes after all.
        """
        await self._copy_all(copy)
        if not (copy.needs_commit and self._may_wait()):
            return
        try:
            await self._committer.sync()
        except CorefsError:
            copy.done, copy.may_share, copy.needs_commit = 0, False, False
        finally:
            waited_s, self._allowed_at = trio.current_time() - self._allowed_at, trio.current_time()
            self._allowance_s = max(self._allowance_s - waited_s, _MIN_ALLOWANCE_S)
        target = self._tree.get(copy.target.ino)
        if not target or target.born_ns != copy.target.born_ns:  # a merge has lost its bytes
            copy.done = 0
            raise Refusal(errno.ESTALE)
        if not copy.may_share:
            await self._copy_all(copy)

    def _may_wait(self) -> bool:
        earned_s = (trio.current_time() - self._allowed_at) * _WAITING_SHARE
        self._allowance_s = min(self._allowance_s + max(earned_s, 0), _MAX_ALLOWANCE_S)
        self._allowed_at = trio.current_time()
        return self._allowance_s > 0

    async def _copy_all(self, copy: RangeCopy) -> None:
        while copy.done < copy.length:
            if copy.may_share:
                start, end = copy.source_start + copy.done, copy.source_start + copy.length
                ahead = self._meta.extents.overlapping(
                    copy.source.ino, start, min(end, END_OF_FILE), _STEP_EXTENTS
                )
                await self._dedup.sources.look_before_cloning(each.segment for each in ahead)
            if not await self.with_locks(partial(self.copy_step, copy)):
                return
            await trio.lowlevel.checkpoint()

    async def copy_step(self, copy: RangeCopy) -> int:
        """Copy the next few extents as one change. Return their bytes, or 0 at the source's end."""
        target = await self._room_for(copy.target.ino, _STEP_EXTENTS * CHANGE_BYTES)
        self._require_lock(source_lock := copy.source.ino % TREE_SPAN)
        source = self.getattr(copy.source.ino)
        if (source.born_ns, target.born_ns) != (copy.source.born_ns, copy.target.born_ns):
            raise Refusal(errno.ESTALE)
        start, shift = copy.source_start + copy.done, copy.target_start - copy.source_start
        end = min(copy.source_start + copy.length, source.size)
        if start >= end:
            return 0
        if end + shift > END_OF_FILE:
            raise Refusal(errno.EFBIG)
        self._files.flush(source.ino)
        end = self._step_end(target.ino, start + shift, end + shift) - shift
        end = self._step_end(source.ino, start, end)
        extents = self._files.extents(source.ino, start, end)
        may_share = cache(lambda segment: copy.may_share and self._dedup.sources.may_clone(segment))
        shared = list(takewhile(lambda extent: may_share(extent.segment), extents))
        if len(shared) < len(extents) and (end := extents[len(shared)].start) == start:
            return await self._copy_bytes(copy, extents)
        placed = [each._replace(ino=target.ino, start=each.start + shift) for each in shared]
        self._files.share(target, start + shift, end + shift, placed)
        self._meta.references.add(Extent(target.ino, start + shift, end - start))
        self._committer.rest_on(source_lock)  # so no other client frees the bytes meanwhile
        self._touch(target, modified=True)
        copy.needs_commit |= bool(shared) and self._committer.in_touch  # else it has the bytes
        copy.done += end - start
        return end - start

    def _step_end(self, ino: int, start: int, end: int) -> int:
        extents = self._meta.extents.overlapping(ino, start, end, _STEP_EXTENTS)
        return end if len(extents) < _STEP_EXTENTS else min(end, extents[-1].end)

    async def _copy_bytes(self, copy: RangeCopy, extents: list[Extent]) -> int:
        """Read and write what cannot be shared: the first extent, and its like up to a hole."""
        start, end = extents[0].start, extents[0].end
        for extent in extents[1:]:
            if extent.start > end or (
                copy.may_share and self._dedup.sources.may_clone(extent.segment)
            ):
                break
            end = extent.end
        data = bytes(await self.read(copy.source, start, min(end - start, _COPIED_BYTES)))
        await self.write(copy.target, copy.target_start + copy.done, data, appends=False)
        copy.done += len(data)
        return len(data)
