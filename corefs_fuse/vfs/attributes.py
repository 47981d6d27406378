"""Modes and extended attributes, which access control lists tie together."""

import errno
import stat

from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.tree import Inode
from corefs_fuse.vfs.acl import ACCESS, DEFAULT, Acl
from corefs_fuse.vfs.calls import Caller, Refusal

OPEN_MARK = b"corefs.open."  # begins the names by which clients keep a deleted file
CAPABILITIES = b"security.capability"
_NAMES_BYTES = 65536  # the most that listxattr can return
_NAMESPACES = (b"user.", b"trusted.", b"security.")
_ACLS = (ACCESS, DEFAULT)
_PERMISSIONS = 0o777


def _require_known(name: bytes) -> None:
    if name in _NAMESPACES:
        raise Refusal(errno.EINVAL)
    if not name.startswith(_NAMESPACES) and name not in _ACLS:
        raise Refusal(errno.ENOTSUP)


def drop_setgid(inode: Inode, caller: Caller) -> None:
    if inode.mode & stat.S_ISGID and not caller.may_keep_setgid(inode.gid):
        inode.mode &= ~stat.S_ISGID


def require_right_to_chown(inode: Inode, caller: Caller) -> None:
    """Only its owner may make a chown that costs a file set-group-id. The kernel overlooks one."""
    at_stake = inode.mode & stat.S_ISGID and not stat.S_ISDIR(inode.mode)
    if at_stake and caller.uid != inode.uid and not caller.may_keep_setgid(inode.gid):
        raise Refusal(errno.EPERM)


def drop_set_ids(inode: Inode, caller: Caller) -> None:
    """Do to the mode what a change of the contents does, unless root makes it."""
    if caller.uid:
        inode.mode &= ~(stat.S_ISUID | (stat.S_ISGID if inode.mode & stat.S_IXGRP else 0))
        drop_setgid(inode, caller)


class Attributes:
    """Nothing here waits. The caller saves an inode that it has had changed."""

    def __init__(self, meta: Metadata) -> None:
        self._meta = meta
        self._tree = meta.tree

    def get(self, ino: int, name: bytes) -> bytes:
        value = self._tree.xattr(ino, name)
        if value is None:
            _require_known(name)
            raise Refusal(errno.ENODATA)
        return value

    def names(self, ino: int, uid: int) -> list[bytes]:
        """The kernel guards the values of trusted attributes, but not their names."""
        names = self._tree.xattr_names(ino)
        hidden = (OPEN_MARK, b"trusted.") if uid else OPEN_MARK
        return [name for name in names if not name.startswith(hidden)]

    def set(self, inode: Inode, name: bytes, value: bytes, caller: Caller) -> None:
        _require_known(name)
        if sum(len(each) + 1 for each in {name, *self._tree.xattr_names(inode.ino)}) > _NAMES_BYTES:
            raise Refusal(errno.ENOSPC)
        if name == ACCESS:
            self._set_access(inode, Acl.unpack(value))
            drop_setgid(inode, caller)
        elif name == DEFAULT:
            self._store(inode, DEFAULT, Acl.unpack(value))
        else:
            self._tree.set_xattr(inode.ino, name, value)

    def remove(self, inode: Inode, name: bytes) -> None:
        """It is no error to remove a list that is not there, and `cp -a` does it."""
        if self._tree.xattr(inode.ino, name) is not None:
            self._tree.remove_xattr(inode.ino, name)
        elif name not in _ACLS:
            _require_known(name)
            raise Refusal(errno.ENODATA)

    def remove_open_marks(self, ino: int) -> None:
        for name in self._tree.xattr_names(ino):
            if name.startswith(OPEN_MARK):
                self._tree.remove_xattr(ino, name)

    def _store(self, inode: Inode, name: bytes, acl: Acl) -> None:
        self._meta.raise_format(2)  # corefs 0.1 would take the mask for the group's rights
        self._tree.set_xattr(inode.ino, name, acl.pack())

    def _set_access(self, inode: Inode, acl: Acl) -> None:
        if acl.extended:
            self._store(inode, ACCESS, acl)
        else:
            self.remove(inode, ACCESS)
        inode.mode = inode.mode & ~_PERMISSIONS | acl.mode

    def chmod(self, inode: Inode, mode: int) -> None:
        if value := self._tree.xattr(inode.ino, ACCESS):
            self._store(inode, ACCESS, Acl.unpack(value).with_mode(mode))
        inode.mode = stat.S_IFMT(inode.mode) | stat.S_IMODE(mode)

    def inherit(self, directory: Inode, inode: Inode, umask: int) -> None:
        """Give a new inode its group, mode and lists. A default list overrules the umask."""
        if directory.mode & stat.S_ISGID:
            inode.gid = directory.gid
            inode.mode |= stat.S_ISGID if stat.S_ISDIR(inode.mode) else 0
        if stat.S_ISLNK(inode.mode):
            return
        value = self._tree.xattr(directory.ino, DEFAULT)
        if value is None:
            inode.mode &= ~umask
            return
        default = Acl.unpack(value)
        self._set_access(inode, default.with_mode(default.mode & inode.mode))
        if stat.S_ISDIR(inode.mode):
            self._store(inode, DEFAULT, default)
