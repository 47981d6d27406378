"""The rules of POSIX for what one inode holds: its attributes and its data."""

import errno
import stat

import trio

from backends.contract import Buffer
from corefs_fuse.errors import Unavailable
from corefs_fuse.meta.extents import END_OF_FILE
from corefs_fuse.meta.tree import Inode
from corefs_fuse.vfs.attributes import (
    CAPABILITIES,
    drop_set_ids,
    drop_setgid,
    require_right_to_chown,
)
from corefs_fuse.vfs.calls import SUPERUSER, Caller, Refusal
from corefs_fuse.vfs.inodes import Inodes, OpenFile
from corefs_fuse.vfs.times import storable_ns

# The modes of fallocate.
KEEP_SIZE = 0x01
PUNCH_HOLE = 0x02
ZERO_RANGE = 0x10
_MODES = (0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE)

_EXTENTS_PER_TURN = 1024


class Contents(Inodes):
    """The calls that need no name."""

    def setattr(
        self,
        ino: int,
        caller: Caller = SUPERUSER,
        *,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        size: int | None = None,
        atime_ns: int | None = None,
        mtime_ns: int | None = None,
    ) -> Inode:
        inode = self._changeable(ino)
        if {mode, uid, gid, size, atime_ns, mtime_ns} == {None} and ino not in self._orphans.opens:
            require_right_to_chown(inode, caller)  # it precedes no write, so it is chown(-1, -1)
        if size is not None:
            if not stat.S_ISREG(inode.mode):
                raise Refusal(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.EINVAL)
            self._files.truncate(inode, size)
        self._touch(inode, modified=size is not None)
        if mode is not None:
            self._attributes.chmod(inode, mode)
        # Before a write the kernel has us drop set-id bits, but it overlooks set-group-id on a file
        # that the group cannot run. Its call then names nothing to change.
        only_times = size is None and (atime_ns, mtime_ns) != (None, None)
        if not (only_times or stat.S_ISDIR(inode.mode) or inode.mode & stat.S_IXGRP):
            drop_setgid(inode, caller)
        inode.uid = inode.uid if uid is None else uid
        inode.gid = inode.gid if gid is None else gid
        inode.atime_ns = inode.atime_ns if atime_ns is None else storable_ns(atime_ns)
        inode.mtime_ns = inode.mtime_ns if mtime_ns is None else storable_ns(mtime_ns)
        return inode

    def empty(self, ino: int, caller: Caller) -> None:
        """Truncate on opening. Unless root does it, the file loses its set-id bits."""
        drop_set_ids(self.setattr(ino, caller, size=0), caller)

    def getxattr(self, ino: int, name: bytes) -> bytes:
        return self._attributes.get(ino, name)

    def listxattr(self, ino: int, uid: int = 0) -> list[bytes]:
        return self._attributes.names(ino, uid)

    async def setxattr(
        self, ino: int, name: bytes, value: bytes, caller: Caller = SUPERUSER
    ) -> None:
        inode = await self._room_for(ino, len(value))
        self._attributes.set(inode, name, value, caller)
        self._touch(inode)

    def removexattr(self, ino: int, name: bytes) -> None:
        inode = self._changeable(ino)
        self._attributes.remove(inode, name)
        self._touch(inode)

    def open(self, ino: int, for_writing: bool, appends: bool = False) -> OpenFile:
        """A file that `appends` is written at its end, whatever a write says."""
        inode = self._changeable(ino, locked=False) if for_writing else self.getattr(ino)
        self.hold(ino)
        self._orphans.opens[ino] += 1
        file = OpenFile(ino, inode.born_ns, inode.ctime_ns, appends, self._conflicts_reported)
        self._open_files.add(file)
        return file

    def is_open(self, ino: int) -> bool:
        return ino in self._orphans.opens

    def note_change(self, file: OpenFile) -> bool:
        """Tell whether a file changed since it was opened, or since the last call."""
        inode, before_ns = self._tree.get(file.ino), file.ctime_ns
        file.ctime_ns = inode.ctime_ns if inode else before_ns
        return file.ctime_ns != before_ns

    def release(self, file: OpenFile) -> None:
        self._open_files.remove(file)
        opens = self._orphans.opens
        opens[file.ino] -= 1
        if not opens[file.ino]:
            del opens[file.ino]
        self.let_go(file.ino)

    def small_file_now(self, inode: Inode) -> Buffer | None:
        """All of a small file, if that needs no wait."""
        return self._reading.small_file_now(inode)

    async def read(self, file: OpenFile, start: int, length: int, may_retry: bool = True) -> Buffer:
        inode = self.getattr(file.ino)
        if inode.born_ns != file.born_ns:  # a merge lost it, or its record was never committed
            raise Refusal(errno.ESTALE)
        end = min(start + length, inode.size)
        if start >= end:
            return b""
        try:
            return await self._wait(self._reading.read(file.ino, start, end, file.stream))
        except Unavailable:
            if not (self.shared and may_retry):
                raise
        await self.refresh(file.ino)  # another client may have moved the data
        return await self.read(file, start, length, may_retry=False)

    async def write(
        self,
        file: OpenFile,
        start: int,
        data: bytes,
        appends: bool | None = None,
        by: Caller | None = None,
    ) -> int:
        """Take all of the data or none, as the kernel may ignore a short count. Return its size.

        `appends`, if given, overrules how the file was opened. With `by`, the file loses the
        privileges that such a caller's write takes away, which is otherwise the kernel's task.
        """
        while self._dedup.holds_up(file.ino, start):
            await self._wait(self._committer.progress.wait())
        inode = await self._room_for(file.ino, len(data))
        if inode.born_ns != file.born_ns:
            raise Refusal(errno.ESTALE)
        start = inode.size if (file.appends if appends is None else appends) else start
        if start + len(data) > END_OF_FILE:
            raise Refusal(errno.EFBIG)
        if data:
            self._files.write(inode, start, data)
            if by:
                drop_set_ids(inode, by)
                if self._tree.xattr(inode.ino, CAPABILITIES) is not None:
                    self._attributes.remove(inode, CAPABILITIES)
            self._touch(inode, modified=True)
        return len(data)

    async def fallocate(self, file: OpenFile, mode: int, start: int, length: int) -> None:
        """Grow a file or zero a part of it, both with holes. Room is checked, but not reserved.

        Punching never waits for room, so it works on a full volume.
        """
        end = start + length
        if mode not in _MODES:
            raise Refusal(errno.EOPNOTSUPP)
        if end > END_OF_FILE:
            raise Refusal(errno.EFBIG)
        if not mode & PUNCH_HOLE:
            inode = await self._room_for(file.ino)
            # At most this much of the range has data. To count it would take long in a large file.
            present = min(self.allocated_bytes(inode), max(min(end, inode.size) - start, 0))
            if not await self._admission.fits(length - present):
                raise Refusal(errno.ENOSPC)
        inode = self._changeable(file.ino)
        if inode.born_ns != file.born_ns:
            raise Refusal(errno.ESTALE)
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            self._files.punch(inode, start, end)
        if not mode & KEEP_SIZE:
            inode.size = max(inode.size, end)
        self._touch(inode, modified=True)

    async def seek(self, file: OpenFile, offset: int, to_hole: bool, dense: bool = False) -> int:
        """Find the next data or hole. A file ends in a hole, and a `dense` one has no other."""
        inode = self.getattr(file.ino)
        size = inode.size
        if not 0 <= offset < size:
            raise Refusal(errno.ENXIO)
        if dense or inode.allocated == size:
            return size if to_hole else offset
        if not to_hole:
            if (offset := self._files.next_data(file.ino, offset)) >= size:
                raise Refusal(errno.ENXIO)
            return offset
        limit = 1  # it grows, so that a near hole costs little
        while (further := self._files.skip_data(file.ino, offset, limit)) > offset:
            offset, limit = further, min(2 * limit, _EXTENTS_PER_TURN)
            await trio.lowlevel.checkpoint()
        return offset

    async def fsync(self, file: OpenFile | None = None) -> None:
        """Commit everything: there is one log, and it never skips a change.

        As with a disk's errors, every file that was open hears of a conflict once, and so does the
        first caller.
        """
        known = file.conflicts_reported if file else self._conflicts_reported
        await self._orphans.sync()
        self._conflicts_reported = self._committer.conflicts
        if file:
            file.conflicts_reported = self._conflicts_reported
        if known < self._conflicts_reported:
            raise Unavailable("Changes made here were overtaken. See `corefs status`.")
