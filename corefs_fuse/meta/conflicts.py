"""The directory into which a merge puts what cannot take its place."""

import itertools
import os
import stat
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime

from corefs_fuse import runtime
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.tree import Inode, Tree

CONFLICTS_NAME = b"corefs-conflicts"  # in the root
_NAME_BYTES = 255


def _variants(name: bytes, suffix: bytes = b"") -> Iterator[bytes]:
    for number in itertools.count(1):
        ending = (b"-%d" % number if number > 1 else b"") + suffix
        yield name[: _NAME_BYTES - len(ending)] + ending


def _conflicts_name(tree: Tree) -> bytes:
    """The usual name, unless something other than a directory has it."""

    def usable(name: bytes) -> bool:
        inode = tree.get(tree.find(ROOT_INO, name) or 0)
        return not inode or stat.S_ISDIR(inode.mode)

    return next(filter(usable, _variants(CONFLICTS_NAME)))


def conflicts_path(tree: Tree) -> str | None:
    name = _conflicts_name(tree)
    return f"/{os.fsdecode(name)}" if tree.find(ROOT_INO, name) else None


class Conflicts:
    """One merge's directory in `theirs`. The paths in it repeat ours, with their permissions."""

    def __init__(self, ours: Tree, theirs: Tree) -> None:
        self.count = 0
        self._ours = ours
        self._theirs = theirs
        self._doubles: dict[int, int] = {}  # of our directories

    def add(self, our_parent: int, name: bytes, inode: Inode, suffix: bytes = b"") -> None:
        """Give an inode of theirs the path that stands for a name of ours."""
        self._link(self._double_of(our_parent), name, inode, suffix)
        self.count += 1

    def _link(self, parent: int, name: bytes, inode: Inode, suffix: bytes = b"") -> None:
        free = (each for each in _variants(name, suffix) if not self._theirs.find(parent, each))
        self._theirs.link(parent, next(free), inode)

    def _double_of(self, ino: int) -> int:
        if ROOT_INO not in self._doubles:
            top = _conflicts_name(self._theirs)
            parent = self._theirs.find(ROOT_INO, top) or self._make_like(ROOT_INO, ROOT_INO, top)
            name = f"{datetime.fromtimestamp(runtime.now_s(), UTC):%Y-%m-%dT%H%M%SZ}".encode()
            self._doubles[ROOT_INO] = self._make_like(ROOT_INO, parent, name)
        missing = []
        while ino not in self._doubles:
            our_parent, name = self._ours.names_of(ino)[0]
            missing.append((ino, name))
            ino = our_parent
        double = self._doubles[ino]
        for ino, name in reversed(missing):
            double = self._doubles[ino] = self._make_like(ino, double, name)
        return double

    def _make_like(self, ours: int, parent: int, name: bytes) -> int:
        directory = replace(self._ours.require(ours), ino=self._theirs.new_number(), nlink=2)
        directory.mtime_ns = directory.ctime_ns = directory.born_ns = runtime.now_ns()
        self._link(parent, name, directory)
        for key, value in self._ours.xattrs(ours).items():
            self._theirs.set_xattr(directory.ino, key, value)
        return directory.ino
