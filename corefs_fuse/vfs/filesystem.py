"""The rules of POSIX over a volume. Permissions are the kernel's to check."""

import errno
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

from corefs_fuse.log.write_set import EVERYTHING
from corefs_fuse.meta.schema import ROOT_INO, SNAPSHOTS_INO, TREE_SPAN
from corefs_fuse.meta.tree import SNAPSHOTS_NAME, Inode
from corefs_fuse.vfs.calls import SUPERUSER, Caller, Refusal
from corefs_fuse.vfs.cloning import Cloning
from corefs_fuse.vfs.inodes import new_inode

NAME_MAX = 255
RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
RENAME_WHITEOUT = 4

_PAGE = 128


@dataclass(eq=False, slots=True)
class OpenDirectory:
    """A listing leaves out names made after it began, or renaming each would never let it end."""

    ino: int
    end_cookie: int
    unused_cookies: range  # below that


class Filesystem(Cloning):
    """Adds directories, and with that has all the calls."""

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

    def find(self, parent: int, name: bytes) -> Inode | None:
        return self._find(self.getattr(parent), name)

    def lookup(self, parent: int, name: bytes) -> Inode:
        return self._existing(self.getattr(parent), name)

    def path_of(self, ino: int) -> bytes | None:
        return self._tree.path_of(ino)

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
        return OpenDirectory(ino, self._tree.next_number, self._tree.reserved)

    def read_directory(
        self, directory: OpenDirectory, after: int
    ) -> Iterator[tuple[bytes, Inode, int]]:
        if not after:  # the first call, or a rewind
            directory.end_cookie = self._tree.next_number
            directory.unused_cookies = self._tree.reserved
        unused = directory.unused_cookies
        entries = (entry for entry in self.listing(directory.ino, after) if entry[2] not in unused)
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
        self._require_numbers()
        inode = new_inode(self._tree.new_number(), mode, uid, gid)
        inode.rdev, inode.target, inode.size = rdev, target, len(target)
        self._attach_new(directory, name, inode, umask)
        return inode

    async def create_unnamed(
        self, parent: int, mode: int, uid: int, gid: int, umask: int = 0
    ) -> Inode:
        """Make an orphan that `link` may give a name. Hold it at once."""
        directory = await self._room_for(parent)
        self._require_numbers()
        inode = new_inode(self._tree.new_number(), mode, uid, gid)
        inode.nlink = 0
        self._attach_new(directory, None, inode, umask)
        self._never_named.add(inode.ino)
        return inode

    def _attach_new(
        self, directory: Inode, name: bytes | None, inode: Inode, umask: int = 0
    ) -> None:
        self._committer.note_new(inode.ino)
        self._attributes.inherit(directory, inode, umask)
        if name is not None:
            self._attach(directory, name, inode)
        self._touch(inode, modified=True, again=name is not None)
        inode.atime_ns = inode.mtime_ns
        # That clock may tick seldom, and births must tell two clients' files with one number apart.
        if not 0 <= inode.mtime_ns - inode.born_ns < 1000:
            inode.born_ns = inode.mtime_ns - inode.born_ns % 1000

    def _attach(self, directory: Inode, name: bytes, inode: Inode) -> None:
        self._tree.set_entry(directory.ino, name, inode.ino)
        if stat.S_ISDIR(inode.mode):
            inode.parent = directory.ino
            directory.nlink += 1
        self._touch(directory, modified=True)
        self._touch(inode, again=True)

    async def link(self, ino: int, parent: int, name: bytes) -> Inode:
        directory = await self._room_for(parent)
        if ino >= TREE_SPAN:
            raise Refusal(errno.EXDEV)
        inode = self._changeable(ino)
        self._require_vacant(directory, name)
        if stat.S_ISDIR(inode.mode) or not (inode.nlink or ino in self._never_named):
            raise Refusal(errno.EPERM if inode.nlink else errno.ENOENT)
        self._require_numbers()
        if not inode.nlink:
            self._never_named.remove(ino)
            self._attributes.remove_open_marks(ino)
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
        self._touch(inode, again=True)
        if not inode.nlink:
            self._orphans.mark_if_open(inode.ino)
            self._orphans.reap(inode.ino)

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
        if any(each and stat.S_ISDIR(each.mode) for each in (moved, other)):
            self._require_lock(EVERYTHING)  # every path below it changes, and no loop may close
        self._require_numbers()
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
