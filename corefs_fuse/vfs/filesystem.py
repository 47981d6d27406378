"""The rules of POSIX over a volume. Permissions are the kernel's to check.

Each operation waits for room first and then makes its whole change without waiting, so every cut
holds a tree that existed.
"""

import errno
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.log.committer import Committer
from corefs_fuse.meta.extents import END_OF_FILE
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import ROOT_INO, SNAPSHOTS_INO, TREE_SPAN
from corefs_fuse.meta.tree import SNAPSHOTS_NAME, Inode
from corefs_fuse.store.chunks import MAX_RUN_BYTES
from corefs_fuse.vfs.attributes import Attributes, drop_setgid
from corefs_fuse.vfs.calls import SUPERUSER, Caller, Refusal
from corefs_fuse.vfs.files import Files
from corefs_fuse.vfs.reading import Reading, Stream
from corefs_fuse.vfs.space import Admission, Usage
from corefs_fuse.vfs.times import Clock, storable_ns

NAME_MAX = 255
RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
RENAME_WHITEOUT = 4

_PAGE = 128
# So many that files made without the lease seldom have to change their number in a merge.
_NUMBERS_LEFT_TO_OTHERS = 2**18


@dataclass(eq=False, slots=True)
class OpenFile:
    ino: int
    born_ns: int
    ctime_ns: int
    stream: Stream = field(default_factory=Stream)


@dataclass(eq=False, slots=True)
class OpenDirectory:
    """A listing leaves out names made after it began, or renaming each would never let it end."""

    ino: int
    end_cookie: int


def new_inode(ino: int, mode: int, uid: int, gid: int) -> Inode:
    now = runtime.now_ns()
    return Inode(ino, mode, uid, gid, 2 if stat.S_ISDIR(mode) else 1, 0, 0, now, now, now, now)


class Filesystem:
    """One caller at a time uses an inode that it is given, and only until it next waits."""

    def __init__(
        self,
        meta: Metadata,
        files: Files,
        reading: Reading,
        admission: Admission,
        committer: Committer,
    ) -> None:
        self._meta = meta
        self._tree = meta.tree
        self._files = files
        self._reading = reading
        self._admission = admission
        self._committer = committer
        self._attributes = Attributes(meta)
        self._clock = Clock()
        self._holds: dict[int, int] = {}
        # If another client has written, taking the lease can give a held number to another file.
        self._born_before_lease: dict[int, int] = {}
        if self.awaits_lease:
            self._tree.skip_numbers(_NUMBERS_LEFT_TO_OTHERS)
        if committer.writable:
            for ino in self._tree.orphans():
                self._reap(ino)

    @property
    def sole_writer(self) -> bool:
        """Whether the tree changes only through this process from now on."""
        return self._committer.writer is not None

    @property
    def awaits_lease(self) -> bool:
        """Taking the lease may yet bring another client's changes."""
        return self._committer.started and not self.sole_writer

    def usage(self) -> Usage:
        return self._admission.usage()

    def allocated_bytes(self, inode: Inode) -> int:
        return self._files.allocated_bytes(inode)

    def hold(self, ino: int) -> None:
        """Keep an inode, even with no name left, until `let_go`."""
        self._holds[ino] = self._holds.get(ino, 0) + 1
        if self.awaits_lease:
            self._born_before_lease[ino] = self.getattr(ino).born_ns
        else:
            self._born_before_lease.pop(ino, None)

    def let_go(self, ino: int, count: int = 1) -> None:
        left = self._holds.pop(ino, 0) - count
        if left > 0:
            self._holds[ino] = left
            return
        self._born_before_lease.pop(ino, None)
        if self._committer.writable:
            self._reap(ino)

    def _reap(self, ino: int) -> None:
        inode = self._tree.get(ino)
        if inode and not inode.nlink and ino not in self._holds:
            self._files.truncate(inode, 0)
            self._tree.delete(ino)

    def getattr(self, ino: int) -> Inode:
        if inode := self._tree.get(ino):
            return inode
        raise Refusal(errno.ESTALE)

    @staticmethod
    def cacheable(inode: Inode) -> bool:
        """Whether an inode changes only through calls on this object. Snapshots come and go."""
        return inode.ino != SNAPSHOTS_INO and inode.parent != SNAPSHOTS_INO

    def _changeable(self, ino: int) -> Inode:
        if self._meta.damage:
            raise self._meta.damage
        if ino >= TREE_SPAN or ino == SNAPSHOTS_INO or not self._committer.writable:
            raise Refusal(errno.EROFS)
        inode = self.getattr(ino)
        if self._born_before_lease.get(ino, inode.born_ns) != inode.born_ns:
            raise Refusal(errno.ESTALE)
        return inode

    async def _room_for(self, ino: int, size_bytes: int = 0) -> Inode:
        if not self._admission.try_admit(size_bytes):
            self._changeable(ino)
            await self._admission.admit(size_bytes)
        return self._changeable(ino)

    def _touch(self, inode: Inode, modified: bool = False) -> None:
        self._clock.stamp(inode, modified)
        self._tree.save(inode)

    def _find(self, parent: Inode, name: bytes) -> Inode | None:
        if not stat.S_ISDIR(parent.mode):
            raise Refusal(errno.ENOTDIR)
        if len(name) > NAME_MAX:
            raise Refusal(errno.ENAMETOOLONG)
        if name in (b".", b".."):
            return parent if name == b"." else self.getattr(parent.parent)
        if parent.ino == ROOT_INO and name == SNAPSHOTS_NAME:
            return self.getattr(SNAPSHOTS_INO)
        ino = self._tree.find(parent.ino, name)
        return None if ino is None else self.getattr(ino)

    def _existing(self, parent: Inode, name: bytes) -> Inode:
        if inode := self._find(parent, name):
            return inode
        raise Refusal(errno.ENOENT)

    def _require_vacant(self, parent: Inode, name: bytes) -> None:
        if self._find(parent, name):
            raise Refusal(errno.EEXIST)
        if not parent.nlink:
            raise Refusal(errno.ENOENT)

    def lookup(self, parent: int, name: bytes) -> Inode:
        return self._existing(self.getattr(parent), name)

    def listing(self, ino: int, after: int = 0) -> Iterator[tuple[bytes, Inode, int]]:
        """(name, inode, cookie) from the cookie `after` on. Cookies outlast other changes."""
        directory = self.getattr(ino)
        for cookie, name in ((1, b"."), (2, b"..")):
            if after < cookie:
                yield name, self._existing(directory, name), cookie
        while page := self._tree.entries(ino, after, _PAGE):
            for name, child, after in page:
                yield name, self.getattr(child), after

    def open_directory(self, ino: int) -> OpenDirectory:
        return OpenDirectory(ino, self._tree.next_number)

    def read_directory(
        self, directory: OpenDirectory, after: int
    ) -> Iterator[tuple[bytes, Inode, int]]:
        if not after:  # the first call, or a rewind
            directory.end_cookie = self._tree.next_number
        entries = self.listing(directory.ino, after)
        return takewhile(lambda entry: entry[2] < directory.end_cookie, entries)

    async def create(
        self,
        parent: int,
        name: bytes,
        mode: int,
        uid: int,
        gid: int,
        rdev: int = 0,
        target: bytes = b"",
        umask: int = 0,
    ) -> Inode:
        """Make a file of any type."""
        directory = await self._room_for(parent)
        self._require_vacant(directory, name)
        inode = new_inode(self._tree.new_number(), mode, uid, gid)
        inode.rdev, inode.target, inode.size = rdev, target, len(target)
        self._attach_new(directory, name, inode, umask)
        return inode

    def _attach_new(self, directory: Inode, name: bytes, inode: Inode, umask: int = 0) -> None:
        self._attributes.inherit(directory, inode, umask)
        self._attach(directory, name, inode)
        self._touch(inode, modified=True)
        inode.atime_ns = inode.mtime_ns

    def _attach(self, directory: Inode, name: bytes, inode: Inode) -> None:
        self._tree.set_entry(directory.ino, name, inode.ino)
        if stat.S_ISDIR(inode.mode):
            inode.parent = directory.ino
            directory.nlink += 1
        self._touch(directory, modified=True)
        self._touch(inode)

    async def link(self, ino: int, parent: int, name: bytes) -> Inode:
        directory = await self._room_for(parent)
        if ino >= TREE_SPAN:
            raise Refusal(errno.EXDEV)
        inode = self._changeable(ino)
        self._require_vacant(directory, name)
        if stat.S_ISDIR(inode.mode) or not inode.nlink:
            raise Refusal(errno.EPERM if inode.nlink else errno.ENOENT)
        inode.nlink += 1
        self._attach(directory, name, inode)
        return inode

    def _require_removable(self, inode: Inode, as_directory: bool) -> None:
        self._changeable(inode.ino)
        if stat.S_ISDIR(inode.mode) != as_directory:
            raise Refusal(errno.ENOTDIR if as_directory else errno.EISDIR)
        if as_directory and self._tree.entries(inode.ino, 0, 1):
            raise Refusal(errno.ENOTEMPTY)

    def _drop_link(self, directory: Inode, inode: Inode) -> None:
        if stat.S_ISDIR(inode.mode):
            directory.nlink -= 1
            inode.nlink = 0
        else:
            inode.nlink -= 1
        self._touch(directory, modified=True)
        self._touch(inode)
        self._reap(inode.ino)

    def remove(self, parent: int, name: bytes, as_directory: bool) -> None:
        """Never waits for room, so it works on a full volume."""
        directory = self._changeable(parent)
        inode = self._existing(directory, name)
        self._require_removable(inode, as_directory)
        self._tree.remove_entry(parent, name)
        self._drop_link(directory, inode)

    def _require_outside(self, directory: Inode, moved: Inode, number: int) -> None:
        while stat.S_ISDIR(moved.mode) and directory.ino != ROOT_INO:
            if directory.ino == moved.ino:
                raise Refusal(number)
            directory = self.getattr(directory.parent)

    async def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int = 0,
        caller: Caller = SUPERUSER,
    ) -> None:
        if flags != RENAME_EXCHANGE and flags & ~(RENAME_NOREPLACE | RENAME_WHITEOUT):
            raise Refusal(errno.EINVAL)
        source = await self._room_for(parent)
        destination = self._changeable(new_parent)
        moved = self._changeable(self._existing(source, name).ino)
        other = self._find(destination, new_name)
        if not destination.nlink or (flags == RENAME_EXCHANGE and not other):
            raise Refusal(errno.ENOENT)
        if other and flags & RENAME_NOREPLACE:
            raise Refusal(errno.EEXIST)
        if other and other.ino == moved.ino:
            return
        self._require_outside(destination, moved, errno.EINVAL)
        if other and flags == RENAME_EXCHANGE:
            self._require_outside(source, self._changeable(other.ino), errno.EINVAL)
            destination.nlink -= stat.S_ISDIR(other.mode)
            self._attach(source, name, other)
        else:
            if other:
                self._require_removable(other, stat.S_ISDIR(moved.mode))
                self._drop_link(destination, other)
            self._tree.remove_entry(parent, name)
            self._touch(source, modified=True)
        source.nlink -= stat.S_ISDIR(moved.mode)
        self._attach(destination, new_name, moved)
        if flags & RENAME_WHITEOUT:  # overlayfs takes the device 0:0 for a deleted file
            whiteout = new_inode(self._tree.new_number(), stat.S_IFCHR, caller.uid, caller.gid)
            self._attach_new(source, name, whiteout)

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
        inode = self.setattr(ino, caller, size=0)
        if caller.uid:
            inode.mode &= ~(stat.S_ISUID | (stat.S_ISGID if inode.mode & stat.S_IXGRP else 0))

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

    def open(self, ino: int, for_writing: bool) -> OpenFile:
        inode = self._changeable(ino) if for_writing else self.getattr(ino)
        self.hold(ino)
        return OpenFile(ino, inode.born_ns, inode.ctime_ns)

    def note_change(self, file: OpenFile) -> bool:
        """Tell whether a file changed since it was opened, or since the last call."""
        inode, before_ns = self._tree.get(file.ino), file.ctime_ns
        file.ctime_ns = inode.ctime_ns if inode else before_ns
        return file.ctime_ns != before_ns

    def release(self, file: OpenFile) -> None:
        self.let_go(file.ino)

    async def read(self, file: OpenFile, start: int, length: int) -> Buffer:
        inode = self.getattr(file.ino)
        if inode.born_ns != file.born_ns:  # a follower saw a record that was never committed
            raise Refusal(errno.ESTALE)
        end = min(start + length, inode.size)
        if start >= end:
            return b""
        return await self._reading.read(file.ino, start, end, file.stream)

    async def write(self, file: OpenFile, start: int, data: bytes) -> int:
        """Return how many bytes were taken: all, up to `MAX_RUN_BYTES`."""
        data = data[:MAX_RUN_BYTES]
        if start + len(data) > END_OF_FILE:
            raise Refusal(errno.EFBIG)
        inode = await self._room_for(file.ino, len(data))
        if inode.born_ns != file.born_ns:
            raise Refusal(errno.ESTALE)
        if data:
            self._files.write(inode, start, data)
            self._touch(inode, modified=True)
        return len(data)

    async def fsync(self) -> None:
        """Commit everything: there is one log, and it never skips a change."""
        if self._committer.started:
            await self._committer.sync()
