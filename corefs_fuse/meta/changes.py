"""What a client's undelivered transactions touched, and where another tree has their bytes."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from corefs_fuse.meta.audience import ACL_PREFIX
from corefs_fuse.meta.extents import Extent
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.past import in_tree_of
from corefs_fuse.meta.schema import SNAPSHOTS_INO, TREE_SPAN
from corefs_fuse.meta.steps import Delete, Put, Step, rows_of
from corefs_fuse.meta.tree import BeforeImages, Inode

Name = tuple[int, bytes]  # a directory, and a name in it


@dataclass
class Changes:
    """The inodes and names that some transactions touched, and what they were before each."""

    inodes: dict[int, list[Inode]] = field(default_factory=dict)
    names: dict[Name, set[int]] = field(default_factory=dict)
    # The inodes whose extents changed, each with the starts of those that were put or deleted.
    written: dict[int, list[int]] = field(default_factory=dict)
    tagged: set[int] = field(default_factory=set)  # those whose extended attributes did
    acls: set[int] = field(default_factory=set)  # and those among them whose ACLs did
    snapshots: bool = False
    # By inode, where it was given bytes that were stored already: starts and ends in turn, sorted.
    _references: dict[int, list[int]] = field(default_factory=dict)

    def add_reference(self, ino: int, start: int, end: int) -> None:
        edges = self._references.setdefault(ino, [])
        low, high = bisect_left(edges, start), bisect_right(edges, end)
        edges[low:high] = [start] * (1 - low % 2) + [end] * (1 - high % 2)

    def references(self) -> Iterator[tuple[int, int, int]]:
        """The inode, start and end of each."""
        for ino, edges in self._references.items():
            yield from ((ino, edges[at], edges[at + 1]) for at in range(0, len(edges), 2))

    def is_reference(self, extent: Extent) -> bool:
        """Whether the changes put an extent there, though its segment may be older than they."""
        edges = self._references.get(extent.ino, [])
        low = bisect_right(edges, extent.start)
        return bool(low % 2) or low < bisect_left(edges, extent.end)

    def add(self, steps: list[Step], before: BeforeImages | None) -> None:
        """Take in one more transaction. Rows of snapshots are left out."""
        for step in steps:
            if isinstance(step, Put | Delete):
                for row in rows_of(step):
                    self._add_row(step.table, *row[:2])
        for ino, old in before.inodes.items() if before else ():
            if old and ino in self.inodes:
                self.inodes[ino].append(Inode(*old))
        for parent, name, child in before.entries if before else ():
            if child and _is_live(parent):
                self.names.setdefault((parent, name), set()).add(child)

    def _add_row(self, table: str, ino: int, name: Any = b"") -> None:
        if table == "entry" and ino == SNAPSHOTS_INO:
            self.snapshots = True
        elif table == "entry" and _is_live(ino):
            self.names.setdefault((ino, name), set())
        elif table == "inode" and _is_live(ino):
            self.inodes.setdefault(ino, [])
        elif table == "extent":
            self.written.setdefault(ino, []).append(name)
        elif table == "xattr":
            self.tagged.add(ino)
            if name.startswith(ACL_PREFIX):
                self.acls.add(ino)


def _is_live(ino: int) -> bool:
    return ino != SNAPSHOTS_INO and ino < TREE_SPAN


def _version(inode: Inode | None) -> tuple[int, int, int] | None:
    """What tells that two states of a file have the same bytes, as for rsync."""
    return (inode.born_ns, inode.size, inode.mtime_ns) if inode else None


class MovedBytes:
    """Finds stored bytes of ours in a tree whose writer has recoded, compacted or gathered them.

    They are wherever a file that had them here is unchanged there, live or in a snapshot.
    """

    def __init__(self, ours: Metadata, theirs: Metadata, changes: Changes) -> None:
        self._ours = ours
        self._theirs = theirs
        self._changes = changes
        self._holders: dict[int, int | None] = {}

    def find(self, extent: Extent) -> list[Extent] | None:
        """Their extents for one of ours that was stored before the changes, at its offsets."""
        own = [] if self._changes.is_reference(extent) else [(extent.ino, extent.start)]
        for ino, start in chain(own, self._places_of(extent)):
            if holder := self._holder(ino):
                found = self.in_file(holder, start, extent)
                if sum(each.length for each in found) == extent.length:
                    return found
        return None

    def in_file(self, ino: int, start: int, extent: Extent) -> list[Extent]:
        """What a file of theirs has from `start` on, moved to where `extent` is."""
        end, shift = start + extent.length, extent.start - start
        parts = [
            each.clip(start, end) for each in self._theirs.extents.overlapping(ino, start, end)
        ]
        return [part._replace(start=part.start + shift) for part in parts]

    def _places_of(self, extent: Extent) -> Iterator[tuple[int, int]]:
        """Each file of ours that had the same stored bytes, with their offset in it."""
        for user in self._ours.extents.in_run(extent.segment, extent.position):
            offset = extent.skip - user.skip
            if 0 <= offset <= user.length - extent.length and not self._changes.is_reference(user):
                yield from ((ino, user.start + offset) for ino in self._ours.extents.sharers(user))

    def _holder(self, ino: int) -> int | None:
        """An inode of theirs that shows a version of this file which we know."""
        if ino not in self._holders:
            known = set(
                map(_version, [self._ours.tree.get(ino), *self._changes.inodes.get(ino, [])])
            )
            tree, known = self._theirs.tree, known - {None}
            earlier = (
                in_tree_of(root, ino % TREE_SPAN) for _, root in tree.children(SNAPSHOTS_INO)
            )
            alike = (each for each in chain([ino], earlier) if _version(tree.get(each)) in known)
            self._holders[ino] = next(alike, None)
        return self._holders[ino]
