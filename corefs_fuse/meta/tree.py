"""Inodes, directory entries and extended attributes. The rules of POSIX are the caller's."""

import stat
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

from cachetools import LRUCache

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.past import Past, in_tree_of
from corefs_fuse.meta.schema import FIRST_FREE_INO, ROOT_INO, SHARED, SNAPSHOTS_INO, TREE_SPAN
from corefs_fuse.meta.steps import Row
from corefs_fuse.meta.values import SharedValue, Values

SNAPSHOTS_NAME = b".snapshots"

NEXT_NUMBER = SharedValue("next_number", int, FIRST_FREE_INO)
_LAST_SNAPSHOT = SharedValue("last_snapshot", int, 0)
_CACHED_INODES = 20_000  # a few MB, and the rest is a query away
_PAGE = 256
_XATTR_NAMES = "SELECT name FROM xattr WHERE ino = ?1 ORDER BY name"
DYING = -1  # the time of birth of an orphan that is being deleted in batches


# An inode's number and time of birth. The number alone may be that of another client's file.
FileId = tuple[int, int]
# For the files to which a merge gave another number. One that it could not keep whole has no birth.
Successors = dict[FileId, FileId]


@dataclass(slots=True)
class Inode:
    ino: int
    mode: int
    uid: int
    gid: int
    nlink: int
    size: int
    allocated: int  # bytes that extents cover
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    born_ns: int
    rdev: int = 0
    parent: int = 0  # of a directory
    target: bytes = b""  # of a symbolic link

    @property
    def file_id(self) -> FileId:
        return self.ino, self.born_ns


_row_of = attrgetter(*SHARED["inode"].columns)


class BeforeImages(NamedTuple):
    """The inodes and entries that a transaction changed, as before it. None stands for absent."""

    inodes: dict[int, Row | None]
    entries: list[tuple[int, bytes, int | None]]


class Tree:
    """Changed inodes reach the database at `flush`, once however often they changed.

    The calls that only look also take the inodes of snapshots.
    """

    def __init__(self, db: Database, values: Values, past: Past) -> None:
        self._past = past
        self._db = db
        self._values = values
        self.reload()

    def reload(self) -> None:
        self._past.reload()
        self.changed: dict[int, Inode] = {}
        self._cache = LRUCache[int, Inode](_CACHED_INODES)
        self._next_number = self._values.get(NEXT_NUMBER)
        self._saved_number = self._first_new = self._next_number
        self.reserved = range(0)  # numbers that are this client's alone to give out
        self._inodes_before: dict[int, Row | None] = {}
        self._entries_before: dict[tuple[int, bytes], int | None] = {}

    def forget(self, inodes: Iterable[int], snapshots_changed: bool) -> None:
        """As `reload`, after another client's changes to rows that this one has not changed."""
        for ino in inodes:
            self._cache.pop(ino, None)
        if snapshots_changed:
            self._past.reload()
            self._cache.clear()
            self.reserved = range(0)
        if (stored := self._values.get(NEXT_NUMBER)) != self._saved_number:
            self._next_number = self._saved_number = self._first_new = stored

    def is_new_in_txn(self, ino: int) -> bool:
        """Whether the open transaction made an inode, so that no other client can know it."""
        if ino in self._inodes_before:
            return self._inodes_before[ino] is None
        return not self._db.query("SELECT 1 FROM inode WHERE ino = ?", ino)

    def take_before_images(self) -> BeforeImages:
        """Call this at each transaction, after `flush`."""
        entries = [(*name, ino) for name, ino in self._entries_before.items()]
        images = BeforeImages(self._inodes_before, entries)
        self._inodes_before, self._entries_before = {}, {}
        self._first_new = self._next_number
        return images

    def has_inodes(self, images: BeforeImages) -> bool:
        """Whether the database has the inodes that a transaction changed, as before it."""
        sql = "SELECT * FROM inode WHERE ino = ?"
        return all(
            self._db.query(sql, ino) == [tuple(row)]
            for ino, row in images.inodes.items()
            if row and ino < TREE_SPAN
        )

    def row_at_last_cut(self, ino: int) -> Row | None:
        if ino in self._inodes_before:
            return self._inodes_before[ino]
        sql = "SELECT * FROM inode WHERE ino = ?"
        rows = self._db.query(sql, ino) if ino < self._first_new else []
        return rows[0] if rows else None

    def _keep_before_image(self, ino: int) -> None:
        self._inodes_before[ino] = self.row_at_last_cut(ino)

    def flush(self) -> None:
        for inode in self.changed.values():
            self._keep_before_image(inode.ino)
            self._past.keep("inode", inode.ino)
            self._db.put("inode", _row_of(inode))
            self._cache.pop(inode.ino, None)
        self.changed = {}
        if self._saved_number != self._next_number:
            self._values.set(NEXT_NUMBER, self._next_number)
            self._saved_number = self._next_number

    @property
    def next_number(self) -> int:
        return self._next_number

    def skip_numbers(self, count: int) -> None:
        self._next_number += max(count, 0)

    def reserve(self, count: int) -> None:
        """Take numbers in advance, so that several clients can make files at once."""
        self.reserved = range(self._next_number, self._next_number + count)
        self._next_number += count
        self.flush()

    def new_number(self) -> int:
        """A number never used before, for an inode or a directory entry."""
        if self.reserved:
            number, self.reserved = self.reserved[0], self.reserved[1:]
            return number
        self._next_number += 1
        return self._next_number - 1

    def get(self, ino: int) -> Inode | None:
        """Call `save` after changing the result, with no `await` in between."""
        if inode := self.changed.get(ino):
            return inode
        if ino in self._cache:
            return self._cache[ino]
        for row in self._past.query("inode", "SELECT * FROM inode WHERE ino = ?1", ino):
            inode = self._cache[ino] = Inode(*row)
            if inode.ino != ino:
                inode.ino, inode.parent = ino, in_tree_of(ino, inode.parent)
        return inode

    def require(self, ino: int | None) -> Inode:
        """An inode that a row names."""
        if inode := self.get(ino or 0):
            return inode
        raise self._db.damaged(ValueError(f"it lacks inode {ino}"))

    def save(self, inode: Inode) -> None:
        self.changed[inode.ino] = inode

    def delete(self, ino: int) -> None:
        for name in self.xattr_names(ino):
            self.remove_xattr(ino, name)
        self.changed.pop(ino, None)
        self._cache.pop(ino, None)
        self._keep_before_image(ino)
        self._past.keep("inode", ino)
        self._db.delete("inode", ino)

    def orphans(self) -> list[int]:
        self.flush()
        return [ino for (ino,) in self._db.query("SELECT ino FROM inode WHERE nlink = 0")]

    def dying(self) -> list[int]:
        sql = "SELECT ino FROM inode WHERE nlink = 0 AND born_ns = ?"
        unsaved = (ino for ino, inode in self.changed.items() if inode.born_ns == DYING)
        return sorted({*unsaved, *(ino for (ino,) in self._db.query(sql, DYING))})

    def find(self, parent: int, name: bytes) -> int | None:
        sql = "SELECT ino FROM entry WHERE parent = ?1 AND name = ?2"
        rows = self._past.query("entry", sql, parent, name)
        return in_tree_of(parent, rows[0][0]) if rows else None

    def set_entry(self, parent: int, name: bytes, ino: int) -> None:
        """A name that is replaced keeps its place in listings."""
        sql = "SELECT ino, cookie FROM entry WHERE parent = ? AND name = ?"
        [(before, cookie)] = self._db.query(sql, parent, name) or [(None, self.new_number())]
        self._entries_before.setdefault((parent, name), before)
        if before:
            self._past.keep("entry", parent, name)
        self._db.put("entry", (parent, name, ino, cookie))

    def remove_entry(self, parent: int, name: bytes) -> None:
        self._entries_before.setdefault((parent, name), self.find(parent, name))
        self._past.keep("entry", parent, name)
        self._db.delete("entry", parent, name)

    def link(self, parent: int, name: bytes, inode: Inode) -> None:
        """Make a name and count the link, with no change to any time."""
        self.set_entry(parent, name, inode.ino)
        self._count_link(parent, inode, +1)

    def unlink(self, parent: int, name: bytes, inode: Inode) -> None:
        self.remove_entry(parent, name)
        self._count_link(parent, inode, -1)

    def _count_link(self, parent: int, inode: Inode, change: int) -> None:
        """The directory is saved even if unchanged, as a diff looks only in those that were."""
        directory = self.require(parent)
        if stat.S_ISDIR(inode.mode):
            inode.parent = parent
            directory.nlink += change
        else:
            inode.nlink += change
        self.save(directory)
        self.save(inode)

    def entries(self, parent: int, after: int, limit: int) -> list[tuple[bytes, int, int]]:
        """(name, inode, cookie) for the entries that follow the cookie `after`."""
        if self._past.is_view(parent):
            rows = self._past.page("entry", parent, after, TREE_SPAN, limit)
            return [(name, in_tree_of(parent, ino), cookie) for _, name, ino, cookie in rows]
        sql = "SELECT name, ino, cookie FROM entry WHERE parent = ?1 AND cookie > ?2"
        return self._past.query("entry", sql + " ORDER BY cookie LIMIT ?3", parent, after, limit)

    def names_of(self, ino: int) -> list[tuple[int, bytes]]:
        """(directory, name) for each link to an inode."""
        sql = "SELECT parent, name FROM entry WHERE ino = ?1"
        if ino % TREE_SPAN == ROOT_INO:
            return self._db.query(sql, ino)
        rows = self._past.query("entry", sql, ino)
        return [(in_tree_of(ino, parent), name) for parent, name in rows]

    def children(self, parent: int, after: int = 0) -> Iterator[tuple[bytes, int]]:
        """(name, inode), read a page at a time. Names that are made meanwhile are left out."""
        end = self._next_number
        while after < end and (page := self.entries(parent, after, _PAGE)):
            after = page[-1][2]
            yield from ((name, ino) for name, ino, cookie in page if cookie < end)

    def path_of(self, ino: int) -> bytes | None:
        """One path to an inode, or None if it has no name."""
        parts: list[bytes] = []
        passed = set()  # damaged tables may have a loop
        while ino not in (ROOT_INO, SNAPSHOTS_INO):
            rows = self.names_of(ino)
            if not rows or ino in passed:
                return None
            passed.add(ino)
            ino = rows[0][0]
            parts.append(rows[0][1])
        if ino == SNAPSHOTS_INO:
            parts.append(SNAPSHOTS_NAME)
        return b"/" + b"/".join(reversed(parts))

    def xattr(self, ino: int, name: bytes) -> bytes | None:
        """The kernel asks for absent ones all the time, which takes no query."""
        if ino < TREE_SPAN and (name,) not in self._db.recall("xattr", _XATTR_NAMES, ino):
            return None
        sql = "SELECT value FROM xattr WHERE ino = ?1 AND name = ?2"
        rows = self._past.query("xattr", sql, ino, name)
        return rows[0][0] if rows else None

    def xattr_names(self, ino: int) -> list[bytes]:
        return [name for (name,) in self._past.query("xattr", _XATTR_NAMES, ino)]

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        return dict(self._past.query("xattr", "SELECT name, value FROM xattr WHERE ino = ?1", ino))

    def set_xattr(self, ino: int, name: bytes, value: bytes) -> None:
        self._past.keep("xattr", ino, name)
        self._db.put("xattr", (ino, name, value))

    def remove_xattr(self, ino: int, name: bytes) -> None:
        self._past.keep("xattr", ino, name)
        self._db.delete("xattr", ino, name)

    @property
    def snapshots_taken(self) -> int:
        return self._values.get(_LAST_SNAPSHOT)

    def last_snapshot(self) -> Inode | None:
        """Its root."""
        sql = "SELECT ino FROM entry WHERE parent = ? ORDER BY cookie DESC LIMIT 1"
        root = self._db.value(sql, SNAPSHOTS_INO)
        return self.get(root) if root else None

    def changed_since_snapshot(self) -> bool:
        self.flush()
        return self._past.changed_since_latest()

    def take_snapshot(self, now_ns: int, scheduled: bool) -> int:
        """Return its root, which has no name yet. The volume must have format 2.

        Every number given out so far must be in use by now, or never be used.
        """
        number, root = self.snapshots_taken + 1, self.get(ROOT_INO)
        assert root
        self._values.set(_LAST_SNAPSHOT, number)
        self.reserved = range(0)
        self.flush()
        self._past.add(number, self._next_number, scheduled, self.orphans())
        ino = number * TREE_SPAN + ROOT_INO
        self.save(replace(root, ino=ino, parent=SNAPSHOTS_INO, born_ns=now_ns))
        return ino

    def drop_snapshot(self, root: int) -> None:
        self.flush()
        self._past.drop(root // TREE_SPAN)
        self._cache.clear()
