"""Which paths differ between a snapshot and a later tree.

The rows that a snapshot no longer shares name every inode that has changed since. So only those
are looked at, and whatever lies below a name that came, went or leads to another inode.
"""

import os
import stat
from collections.abc import Iterator
from functools import lru_cache
from itertools import zip_longest
from operator import attrgetter

import trio

from corefs_fuse.batches import batches
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.extents import END_OF_FILE, Extent
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.past import in_tree_of
from corefs_fuse.meta.schema import MAX_SNAPSHOTS, ROOT_INO, TREE_SPAN
from corefs_fuse.meta.tree import Inode
from corefs_fuse.reports import SnapshotDiff
from corefs_fuse.vfs.paths import snapshot_root

_STEPS_AT_ONCE = 100
_EXTENTS_AT_ONCE = 20
_DIRECTORIES_CACHED = 4096

_ownership = attrgetter("mode", "uid", "gid")
_contents = attrgetter("size", "mtime_ns", "rdev", "target")
_version = attrgetter("born_ns", "ctime_ns")

# A path, and the inode that it names in each tree.
_Pair = tuple[bytes, int | None, int | None]
# Each is a bounded amount of work, and may have found something.
_Steps = Iterator[None]

_NONE: _Pair = b"", None, None


async def diff(meta: Metadata, name: str, other: str | None) -> SnapshotDiff:
    """From one snapshot to another, or else to the live tree, which may change meanwhile."""
    tree = meta.tree

    def roots() -> list[int]:
        return [ROOT_INO if each is None else snapshot_root(tree, each) for each in (name, other)]

    first, second = roots()
    backwards = second != ROOT_INO and second < first
    tree.flush()
    comparison = _Comparison(meta, *((second, first) if backwards else (first, second)))
    for _ in batches(comparison.steps(), _STEPS_AT_ONCE):
        await trio.lowlevel.checkpoint()
    if roots() != [first, second]:
        raise CorefsError("A snapshot was replaced during the comparison. Try again.")
    found = comparison.found
    return SnapshotDiff(found.removed, found.changed, found.added) if backwards else found


def _is_directory(inode: Inode | None) -> bool:
    return inode is not None and stat.S_ISDIR(inode.mode)


class _Comparison:
    def __init__(self, meta: Metadata, old_root: int, new_root: int) -> None:
        self.found = SnapshotDiff([], [], [])
        self._tree, self._past, self._extents = meta.tree, meta.past, meta.extents
        self._old_root, self._new_root = old_root, new_root
        # The snapshots that have to show a row for it to count: the old one, and not the new.
        self._span = old_root // TREE_SPAN, (new_root // TREE_SPAN or MAX_SNAPSHOTS + 1) - 1
        # A snapshot of corefs 0.1 is a whole copy, which knows of no changes.
        self._tracked = self._past.is_view(old_root) and (
            new_root == ROOT_INO or self._past.is_view(new_root)
        )
        self._place_of = lru_cache(_DIRECTORIES_CACHED)(self._find_place)

    def steps(self) -> _Steps:
        if not self._tracked:
            yield from self._walk(iter([(b"", self._old_root, self._new_root)]))
            return
        for ino in self._past.changed_inodes(*self._span):
            yield
            for path, old, new in self._pairs_of(in_tree_of(self._old_root, ino)) if ino else ():
                yield
                if old and new and self._is_one_inode(old, new):
                    yield from self._compare(path, old, new)
                    yield from self._walk(self._changed_names(path, old, new))

    def _is_one_inode(self, old: int | None, new: int | None) -> bool:
        return bool(self._tracked and old and new and old % TREE_SPAN == new % TREE_SPAN)

    def _pairs_of(self, old: int) -> Iterator[_Pair]:
        """Each path of an inode in the old tree."""
        if old == self._old_root:
            yield b"", old, self._new_root
            return
        for parent, name in self._tree.names_of(old):
            path, new_parent = self._place_of(parent)
            yield path + b"/" + name, old, new_parent and self._tree.find(new_parent, name)

    def _find_place(self, directory: int) -> tuple[bytes, int | None]:
        """The path of an old directory, and what it names in the new tree."""
        names = []
        while directory != self._old_root:
            if not (links := self._tree.names_of(directory)):  # the snapshot has gone
                return b"", None
            directory, name = links[0]
            names.append(name)
        new: int | None = self._new_root
        for name in reversed(names):
            new = new and self._tree.find(new, name)
        return b"".join(b"/" + name for name in reversed(names)), new

    def _changed_names(self, path: bytes, old: int, new: int) -> Iterator[_Pair]:
        """Of a directory that both trees have."""
        tree = self._tree
        if not _is_directory(tree.get(old)):
            return
        for name in self._past.changed_names(old % TREE_SPAN, *self._span):
            before = tree.find(old, name) if name else None
            yield (path + b"/" + name, before, tree.find(new, name)) if name and before else _NONE
        for name, ino in tree.children(new, after=self._past.next_number(self._span[0]) - 1):
            yield path + b"/" + name, None, None if tree.find(old, name) else ino

    def _all_names(self, path: bytes, old: Inode | None, new: Inode | None) -> Iterator[_Pair]:
        tree = self._tree
        for name, ino in tree.children(old.ino) if old and _is_directory(old) else ():
            yield path + b"/" + name, ino, tree.find(new.ino, name) if new else None
        for name, ino in tree.children(new.ino) if new and _is_directory(new) else ():
            yield path + b"/" + name, None, None if old and tree.find(old.ino, name) else ino

    def _walk(self, pairs: Iterator[_Pair]) -> _Steps:
        """Compare all below these paths, down to inodes that both trees have at one path."""
        stack = [pairs]
        while stack:
            yield
            if not (pair := next(stack[-1], None)):
                stack.pop()
            elif not self._is_one_inode(*pair[1:]):
                yield from self._compare(*pair)
                stack.append(self._all_names(pair[0], *map(self._inode, pair[1:])))

    def _inode(self, ino: int | None) -> Inode | None:
        return self._tree.get(ino) if ino else None

    def _compare(self, path: bytes, old_ino: int | None, new_ino: int | None) -> _Steps:
        old, new = self._inode(old_ino), self._inode(new_ino)
        if not (old and new and stat.S_IFMT(old.mode) == stat.S_IFMT(new.mode)):
            self._note(self.found.removed, path, old)
            self._note(self.found.added, path, new)
        elif self._attributes(old) != self._attributes(new):
            self._note(self.found.changed, path, new)
        elif stat.S_ISREG(old.mode) and _version(old) != _version(new):
            # A program can set the mtime back, but new bytes lie in a new place.
            for before, after in zip_longest(self._places(old.ino), self._places(new.ino)):
                yield
                if before != after:
                    return self._note(self.found.changed, path, new)

    def _attributes(self, inode: Inode) -> object:
        """A directory's time would only repeat that its names have changed."""
        contents = None if _is_directory(inode) else _contents(inode)
        return _ownership(inode), contents, self._tree.xattrs(inode.ino)

    def _places(self, ino: int) -> Iterator[Extent]:
        start = 0
        while page := self._extents.overlapping(ino, start, END_OF_FILE, _EXTENTS_AT_ONCE):
            yield from (extent._replace(ino=0) for extent in page)
            start = page[-1].end

    @staticmethod
    def _note(paths: list[str], path: bytes, inode: Inode | None) -> None:
        if inode:
            paths.append(os.fsdecode(path + b"/" * _is_directory(inode)))
