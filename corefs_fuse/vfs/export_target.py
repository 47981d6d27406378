"""The local directory that an export fills.

Every call takes one name in a directory that is already open, and follows no link. So neither a
name in the volume nor anything that lies in the target can lead a write outside it.
"""

import ctypes
import errno
import os
import stat
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.tree import Inode
from corefs_fuse.vfs.acl import ACCESS, DEFAULT, Acl

Xattrs = dict[bytes, bytes]

_STAGING_NAME = b".corefs-export"
_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_SET_ID = stat.S_ISUID | stat.S_ISGID
# How coarsely filesystems keep times, from ext4 and NTFS to exFAT and FAT.
_TICKS_NS = (1, 100, 10**7, 10**9, 2 * 10**9)


def _look(name: bytes, directory: int) -> os.stat_result | None:
    try:
        return os.lstat(name, dir_fd=directory)
    except FileNotFoundError:
        return None


def _place(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino


def require_plain(name: bytes) -> None:
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise OSError(errno.EINVAL, "This cannot be the name of a file")


def give_attributes(path: bytes | int, inode: Inode, xattrs: Xattrs) -> list[str]:
    """Give a file an inode's attributes, as far as that is allowed. Return the kinds it lacks."""
    lacks: list[str] = []
    follow = not stat.S_ISLNK(inode.mode)
    mode = stat.S_IMODE(inode.mode)
    try:
        os.chown(path, inode.uid, inode.gid, follow_symlinks=follow)
    except OSError:
        lacks.append("owner")
        mode &= ~_SET_ID  # it would run as the wrong user
        with suppress(OSError):
            os.chown(path, -1, inode.gid, follow_symlinks=follow)
    for name in (ACCESS, DEFAULT):  # the target's directories may have handed lists down
        with suppress(OSError):
            os.removexattr(path, name, follow_symlinks=follow)
    refused = False
    # An access control list sets the mode too, and a read-only file takes no more attributes.
    for name in sorted(xattrs, key=lambda each: each.startswith(b"system.")):
        try:
            os.setxattr(path, name, xattrs[name], follow_symlinks=follow)
        except OSError:
            refused = True
            if name == ACCESS:  # the mode shows the mask, which may allow the group more
                mode &= ~stat.S_IRWXG | Acl.unpack(xattrs[name]).group_bits
    lacks += ["extended attributes"] * refused
    try:
        os.utime(path, ns=(inode.atime_ns, inode.mtime_ns), follow_symlinks=follow)
    except OSError:
        lacks.append("times")
    try:
        if follow:
            os.chmod(path, mode)
    except OSError:
        lacks.append("mode")
    return lacks


class Target:
    """A file is made in a private staging directory, and gets its name only once it is whole."""

    def __init__(self, path: Path, names: Collection[bytes], protected: Iterable[Path]) -> None:
        """`names` will go in the top directory. Nothing is written below a `protected` path."""
        self.lacks: Counter[str] = Counter()  # how many files lack each kind of attribute
        self._protected = {_place(each.stat()) for each in protected if os.path.exists(each)}
        real = Path(os.path.realpath(path))
        for each in (real, *real.parents):
            if each.exists() and _place(each.stat()) in self._protected:
                raise CorefsError(f"{each} belongs to the volume itself. Export to another place.")
        if real.exists() and not real.is_dir():
            raise CorefsError(f"{path} is not a directory. Name a new or an empty one.")
        real.mkdir(parents=True, exist_ok=True)
        self.top = os.open(real, _DIRECTORY)
        self._staging_name = _STAGING_NAME
        while self._staging_name in names:
            self._staging_name += b"-"
        present = set(map(os.fsencode, os.listdir(self.top))) - {self._staging_name}
        # A directory that has other uses, such as /tmp, keeps its own mode and owner.
        self.exclusive = present <= set(names)
        if self.exclusive:
            self._open_up(self.top)
        try:
            self._staging = self.enter(self.top, self._staging_name)
        except OSError as error:
            raise CorefsError(f"{path} cannot be written to: {error.strerror}.") from None
        # If it was there already, its owner could swap a staged file for a link.
        with suppress(OSError):  # some filesystems have no owners
            os.chown(self._staging, os.geteuid(), -1)
            os.chmod(self._staging, 0o700)

    @staticmethod
    def _open_up(directory: int) -> None:
        """An earlier run may have given it a mode that keeps its owner from writing."""
        mode = os.fstat(directory).st_mode
        if ~mode & stat.S_IRWXU:
            with suppress(OSError):
                os.chmod(directory, stat.S_IMODE(mode) | stat.S_IRWXU)

    def enter(self, directory: int, name: bytes) -> int:
        """Open a directory, and make it first if need be."""
        found = _look(name, directory)
        if found and _place(found) in self._protected:
            raise OSError(errno.EEXIST, "A directory of the volume itself is in its place")
        if not found or not stat.S_ISDIR(found.st_mode):
            if found:
                os.unlink(name, dir_fd=directory)
            os.mkdir(name, 0o700, dir_fd=directory)
        try:
            opened = os.open(name, _DIRECTORY, dir_fd=directory)
        except PermissionError:
            os.chmod(name, 0o700, dir_fd=directory)
            opened = os.open(name, _DIRECTORY, dir_fd=directory)
        self._open_up(opened)
        return opened

    @staticmethod
    def has(directory: int, name: bytes, inode: Inode) -> bool:
        """Whether an earlier run has copied this regular file, going by its size and time."""
        found = _look(name, directory)
        return (
            found is not None
            and stat.S_ISREG(found.st_mode)
            and found.st_size == inode.size
            and any(found.st_mtime_ns == inode.mtime_ns // tick * tick for tick in _TICKS_NS)
        )

    def open_staged(self, label: bytes) -> int:
        """Open a regular file that is being made, with whatever an earlier run wrote to it."""
        found = _look(label, self._staging)
        if found and not (found.st_mode == stat.S_IFREG | 0o600 and found.st_nlink == 1):
            self.discard(label)
        return os.open(label, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600, dir_fd=self._staging)

    def stage_special(self, label: bytes, inode: Inode) -> None:
        self.discard(label)
        if stat.S_ISLNK(inode.mode):
            os.symlink(inode.target, label, dir_fd=self._staging)
        else:
            os.mknod(label, stat.S_IFMT(inode.mode) | 0o600, inode.rdev, dir_fd=self._staging)

    def stage_link(self, label: bytes, name: bytes, directory: int | None = None) -> bool:
        """Give a second name to a file, by default a staged one. Tell whether that worked."""
        self.discard(label)
        source = self._staging if directory is None else directory
        try:
            os.link(name, label, src_dir_fd=source, dst_dir_fd=self._staging, follow_symlinks=False)
        except OSError:
            return False
        return True

    def discard(self, label: bytes) -> None:
        with suppress(FileNotFoundError):
            os.unlink(label, dir_fd=self._staging)

    def publish(self, label: bytes, directory: int, name: bytes) -> None:
        """Give a staged file its name, in place of any other file."""
        os.rename(label, name, src_dir_fd=self._staging, dst_dir_fd=directory)
        self.discard(label)  # a rename between two names of one file leaves both

    def dress(self, what: bytes | int, inode: Inode, xattrs: Xattrs) -> None:
        """Give its attributes to a staged file or an open directory, as far as that is allowed."""
        path = what if isinstance(what, int) else b"/proc/self/fd/%d/%s" % (self._staging, what)
        self.lacks.update(give_attributes(path, inode, xattrs))

    def clear_staging(self, keep: Collection[bytes]) -> None:
        for label in map(os.fsencode, os.listdir(self._staging)):
            if label not in keep:
                self.discard(label)
        if not keep:
            os.rmdir(self._staging_name, dir_fd=self.top)

    def sync(self) -> None:
        if ctypes.CDLL(None, use_errno=True).syncfs(self.top):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def close(self) -> None:
        os.close(self._staging)
        os.close(self.top)
