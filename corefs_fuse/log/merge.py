"""Putting a client's undelivered changes on top of a tree that another client has changed.

"Ours" is the tree with those changes, and "theirs" the one that takes them in. Nothing of theirs
is overwritten or deleted unless it is just as ours was before the change. A file of ours that
cannot take its place goes into `CONFLICTS_NAME`.
"""

import itertools
import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from corefs_fuse import runtime
from corefs_fuse.meta.extents import END_OF_FILE, Extent
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import INLINE, ROOT_INO, SNAPSHOTS_INO, TREE_SPAN
from corefs_fuse.meta.steps import Delete, Put, Step, rows_of
from corefs_fuse.meta.tree import BeforeImages, Inode, Tree

CONFLICTS_NAME = b"corefs-conflicts"  # a directory in the root
_INCOMPLETE = b".incomplete"  # ends the name of a file that has holes where data was lost
_NAME_BYTES = 255
_ACLS = b"system.posix_acl_"

Name = tuple[int, bytes]  # a directory, and a name in it


@dataclass
class Changes:
    """What some cuts touched, each with the states that it had before one of them.

    With no earlier state, nothing of theirs is known to be dispensable.
    """

    inodes: dict[int, list[Inode]] = field(default_factory=dict)
    names: dict[Name, set[int]] = field(default_factory=dict)
    written: set[int] = field(default_factory=set)  # inodes whose extents changed
    acls: set[int] = field(default_factory=set)  # and those whose ACLs did

    def add(self, steps: list[Step], before: BeforeImages | None) -> None:
        for step in steps:
            if isinstance(step, Put | Delete):
                for row in rows_of(step):
                    if step.table == "inode":
                        self.inodes.setdefault(row[0], [])
                    elif step.table == "entry":
                        self.names.setdefault((row[0], row[1]), set())
                    elif step.table == "extent":
                        self.written.add(row[0])
                    elif step.table == "xattr" and row[1].startswith(_ACLS):
                        self.acls.add(row[0])
        for ino, old in before.inodes.items() if before else ():
            self.inodes.setdefault(ino, []).extend([Inode(*old)] if old else [])
        for parent, name, child in before.entries if before else ():
            self.names.setdefault((parent, name), set()).update([child] if child else [])

    def forget_past(self) -> None:
        self.inodes = {ino: [] for ino in self.inodes}
        self.names = {name: set() for name in self.names}


def _is_directory(inode: Inode) -> bool:
    return stat.S_ISDIR(inode.mode)


def _looks(inode: Inode) -> tuple[int, ...]:
    """What a change of names leaves as it is."""
    return inode.mode, inode.uid, inode.gid, inode.size, inode.mtime_ns


def _xattrs(meta: Metadata, ino: int) -> dict[bytes, bytes | None]:
    return {name: meta.tree.xattr(ino, name) for name in meta.tree.xattr_names(ino)}


def _depth(meta: Metadata, ino: int) -> int:
    return (meta.tree.path_of(ino) or b"").rstrip(b"/").count(b"/")


def _variants(name: bytes, suffix: bytes = b"") -> Iterator[bytes]:
    for number in itertools.count(1):
        ending = (b"-%d" % number if number > 1 else b"") + suffix
        yield name[: _NAME_BYTES - len(ending)] + ending


def _conflicts_name(tree: Tree) -> bytes:
    """The usual name, unless something other than a directory has it."""

    def usable(name: bytes) -> bool:
        inode = tree.get(tree.find(ROOT_INO, name) or 0)
        return not inode or _is_directory(inode)

    return next(filter(usable, _variants(CONFLICTS_NAME)))


def conflicts_path(tree: Tree) -> str | None:
    name = _conflicts_name(tree)
    return f"/{os.fsdecode(name)}" if tree.find(ROOT_INO, name) else None


class Merge:
    """Runs once, and never waits. It changes only `theirs`."""

    def __init__(
        self,
        ours: Metadata,
        theirs: Metadata,
        changes: Changes,
        unsent: Callable[[int], bool],
        carry: Callable[[Extent], Extent | None],
    ) -> None:
        """`unsent` tells whether a segment of ours holds data of the changes.

        `carry` gives an extent of ours as theirs can use it, or None if its data is gone.
        """
        self.conflicts = 0  # how many files and directories were put aside
        self._ours = ours
        self._theirs = theirs
        self._tree = theirs.tree
        self._changes = changes
        self._unsent = unsent
        self._carry = carry
        self._first_unused = theirs.tree.next_number
        self._copies: dict[int, int] = {}  # our inodes that were made anew in theirs
        self._incomplete: set[int] = set()
        self._untouched: set[int] = set()  # inodes that they have not changed
        self._in_transit: set[int] = set()  # inodes that have lost a name, and may get another
        self._unnamed_directories: set[int] = set()
        self._aside: dict[int, int] = {}  # for our directories, their doubles among the conflicts

    def run(self) -> None:
        changes = self._changes
        if any(parent == SNAPSHOTS_INO for parent, _ in changes.names):
            changes.forget_past()  # a snapshot that is not taken must not be missed
        inodes = [ino for ino in changes.inodes if ino != SNAPSHOTS_INO and ino < TREE_SPAN]
        names = [name for name in changes.names if name[0] != SNAPSHOTS_INO and name[0] < TREE_SPAN]
        self._tree.skip_numbers(self._ours.tree.next_number - self._first_unused)
        for ino in inodes:
            if (other := self._tree.get(ino)) and other in changes.inodes[ino]:
                self._untouched.add(ino)
        clashing = [ino for ino in inodes if not self._update(ino)]
        removed = self._remove_names(names)
        for parent, name in sorted(names, key=lambda each: _depth(self._ours, each[0])):
            child = self._ours.tree.find(parent, name)
            if child and (mine := self._ours.tree.get(child)):
                self._add_name(parent, name, mine)
        for old_name, ino in removed:
            self._delete_or_restore(old_name, ino)
        for ino in clashing:
            if ino not in self._copies and (mine := self._ours.tree.get(ino)):
                for parent, name in self._ours.tree.names_of(ino)[:1]:
                    self._put_aside(parent, name, self._copy(mine))

    def _twin(self, mine: Inode) -> Inode | None:
        """The same file in theirs. Its number alone could be that of a file that they made."""
        other = self._tree.get(mine.ino)
        return other if other and other.nlink and other.born_ns == mine.born_ns else None

    def _get(self, ino: int) -> Inode:
        inode = self._tree.get(ino)
        assert inode
        return inode

    # Contents and attributes

    def _update(self, ino: int) -> bool:
        """Change a file that both trees have. Return False if ours must be kept some other way."""
        mine = self._ours.tree.get(ino)
        if not mine or not mine.nlink:
            return True
        other, past = self._twin(mine), self._changes.inodes[ino]
        if not other:
            return _is_directory(mine)
        if _is_directory(mine):
            self._update_directory(mine, other, past)
            return True
        extents = self._ours.extents.overlapping(ino, 0, END_OF_FILE)
        fresh = [each for each in extents if each.segment == INLINE or self._unsent(each.segment)]
        fresh = fresh if ino in self._changes.written else []
        if ino in self._untouched and all(map(self._carried, fresh)):
            self._overwrite(mine, other, extents, fresh)
            return True
        # Their file will do if ours has only been renamed, or if they have this change already.
        return (
            _looks(mine) in map(_looks, [other, *past[:1]])
            and _xattrs(self._ours, ino) == _xattrs(self._theirs, ino)
            and all(self._theirs.extents.overlapping(ino, e.start, e.end) == [e] for e in fresh)
        )

    def _update_directory(self, mine: Inode, other: Inode, past: list[Inode]) -> None:
        untouched = mine.ino in self._untouched
        if untouched:
            other.atime_ns, other.mtime_ns = mine.atime_ns, mine.mtime_ns

        def as_before(attribute: str) -> bool:
            return any(getattr(other, attribute) == getattr(each, attribute) for each in past)

        for attribute in filter(as_before, ("uid", "gid")):
            setattr(other, attribute, getattr(mine, attribute))
        # A mode and an ACL make sense only together, so they never come from different sides.
        their_acls = any(name.startswith(_ACLS) for name in self._tree.xattr_names(other.ino))
        our_access = as_before("mode") and (mine.ino in self._changes.acls or not their_acls)
        if untouched or our_access:
            other.mode = mine.mode
        other.ctime_ns = max(mine.ctime_ns, other.ctime_ns)
        self._tree.save(other)
        acls = our_access and mine.ino in self._changes.acls
        self._copy_xattrs(
            mine.ino, other.ino, lambda name: untouched or (acls and name.startswith(_ACLS))
        )

    def _overwrite(
        self, mine: Inode, other: Inode, extents: list[Extent], fresh: list[Extent]
    ) -> None:
        """Data that we did not write stays as they have it, since they may have moved it."""
        theirs, ino = self._theirs.extents, mine.ino
        starts = [*(extent.start for extent in extents), END_OF_FILE]
        for start, end in zip([0, *(extent.end for extent in extents)], starts, strict=True):
            if start < end:
                theirs.punch(ino, start, end)
        for extent in filter(None, map(self._carried, fresh)):
            theirs.punch(ino, extent.start, extent.end)
            theirs.put(extent)
        self._tree.save(replace(mine, nlink=other.nlink))
        self._copy_xattrs(ino, ino)

    def _carried(self, extent: Extent) -> Extent | None:
        return extent if extent.segment == INLINE else self._carry(extent)

    def _copy_xattrs(
        self, source: int, target: int, prevails: Callable[[bytes], bool] = lambda name: True
    ) -> None:
        """Where ours does not prevail, an attribute is only added, and an ACL not even that."""
        wanted, present = _xattrs(self._ours, source), _xattrs(self._theirs, target)
        for name in filter(prevails, sorted(present.keys() - wanted.keys())):
            self._tree.remove_xattr(target, name)
        for name, value in wanted.items():
            addable = name not in present and not name.startswith(_ACLS)
            if value is not None and (addable or prevails(name)):
                self._tree.set_xattr(target, name, value)

    def _copy(self, mine: Inode) -> Inode:
        """Our file as a new one in theirs, with no name yet. It keeps its number if it can."""
        if mine.ino in self._copies:
            return self._get(self._copies[mine.ino])
        ino = mine.ino if mine.ino >= self._first_unused else self._tree.new_number()
        self._copies[mine.ino] = ino
        copy = replace(mine, ino=ino, nlink=2 if _is_directory(mine) else 0, allocated=0)
        if _is_directory(mine):
            self._unnamed_directories.add(ino)
        for extent in self._ours.extents.overlapping(mine.ino, 0, END_OF_FILE):
            if carried := self._carried(extent):
                self._theirs.extents.put(carried._replace(ino=ino))
                copy.allocated += extent.length
            else:
                self._incomplete.add(ino)
        self._tree.save(copy)
        self._copy_xattrs(mine.ino, ino)
        return copy

    # Names

    def _link(self, parent: int, name: bytes, inode: Inode) -> None:
        self._tree.set_entry(parent, name, inode.ino)
        if _is_directory(inode):
            inode.parent = parent
            self._unnamed_directories.discard(inode.ino)
        self._count_link(parent, inode, +1)

    def _count_link(self, parent: int, inode: Inode, change: int) -> None:
        counted = self._get(parent) if _is_directory(inode) else inode
        counted.nlink += change
        self._tree.save(counted)
        self._tree.save(inode)

    def _remove_names(self, names: list[Name]) -> list[tuple[Name, int]]:
        """Return the names that were removed, with their inodes, the deepest first."""
        removed = []
        for name in names:
            ino = self._tree.find(*name)
            if ino and ino in self._changes.names[name] and ino != self._ours.tree.find(*name):
                # The number may have been ours for a new file, and theirs for another.
                known = [*self._changes.inodes.get(ino, []), self._ours.tree.get(ino)]
                if any(each and self._twin(each) for each in known):
                    removed.append((name, ino))
        removed.sort(key=lambda each: -_depth(self._theirs, each[0][0]))
        for name, ino in removed:
            self._in_transit.add(ino)
            self._tree.remove_entry(*name)
            inode = self._get(ino)
            if _is_directory(inode):
                self._unnamed_directories.add(ino)
            self._count_link(name[0], inode, -1)
        return removed

    def _in_theirs(self, mine: Inode) -> Inode | None:
        """What stands for our file in theirs by now."""
        if mine.ino in self._copies:
            return self._get(self._copies[mine.ino])
        other = self._tree.get(mine.ino)
        if other and other.ino in self._in_transit and other.born_ns == mine.born_ns:
            return other
        return self._twin(mine)

    def _would_loop(self, parent: int, inode: Inode) -> bool:
        while parent not in (inode.ino, ROOT_INO) and parent not in self._unnamed_directories:
            parent = self._get(parent).parent
        return parent == inode.ino

    def _add_name(self, our_parent: int, name: bytes, mine: Inode) -> None:
        our_directory = self._ours.tree.get(our_parent)
        assert our_directory
        directory, target = self._in_theirs(our_directory), self._in_theirs(mine)
        found = self._tree.find(directory.ino, name) if directory else None
        if target and target.ino == found:
            return
        if _is_directory(mine) and target:
            # If they have moved it too, or into its own contents, their move stands.
            movable = target.ino in self._unnamed_directories
            if movable and directory and not found and not self._would_loop(directory.ino, target):
                self._link(directory.ino, name, target)
            return
        if _is_directory(mine) and found and _is_directory(self._get(found)):
            self._copies[mine.ino] = found  # both made it, and it gets the files of both
            return
        target = target or self._copy(mine)
        if directory and not found and target.ino not in self._incomplete:
            self._link(directory.ino, name, target)
        else:
            self._put_aside(our_parent, name, target)

    def _delete_or_restore(self, name: Name, ino: int) -> None:
        inode = self._tree.get(ino)
        if not inode or (inode.nlink and ino not in self._unnamed_directories):
            return
        mine = self._ours.tree.get(ino)
        wanted = bool(mine and mine.nlink and mine.born_ns == inode.born_ns)
        changed = (
            self._tree.entries(ino, 0, 1) if _is_directory(inode) else ino not in self._untouched
        )
        if not wanted and not changed:
            self._theirs.extents.punch(ino, 0, END_OF_FILE)
            self._tree.delete(ino)
        elif (
            self._tree.get(name[0])
            and not self._tree.find(*name)
            and not self._would_loop(name[0], inode)
        ):
            self._link(*name, inode)
        else:
            self._put_aside(ROOT_INO, name[1], inode)

    # The directory of conflicts

    def _put_aside(self, our_parent: int, name: bytes, inode: Inode) -> None:
        suffix = _INCOMPLETE if inode.ino in self._incomplete else b""
        parent = self._double_of(our_parent)
        self._link(parent, next(self._free_names(parent, name, suffix)), inode)
        self.conflicts += 1

    def _free_names(self, parent: int, name: bytes, suffix: bytes = b"") -> Iterator[bytes]:
        return (each for each in _variants(name, suffix) if not self._tree.find(parent, each))

    def _double_of(self, our_directory: int) -> int:
        """The path to a conflict repeats ours, with the same owners and permissions."""
        if our_directory not in self._aside:
            model = self._ours.tree.get(our_directory)
            assert model
            if our_directory == ROOT_INO:
                parent = self._conflicts_directory(model)
                name = f"{datetime.fromtimestamp(runtime.now_s(), UTC):%Y-%m-%dT%H%M%SZ}".encode()
            else:
                our_parent, name = self._ours.tree.names_of(our_directory)[0]
                parent = self._double_of(our_parent)
            name = next(self._free_names(parent, name))
            self._aside[our_directory] = self._make_directory(parent, name, model)
        return self._aside[our_directory]

    def _conflicts_directory(self, model: Inode) -> int:
        name = _conflicts_name(self._tree)
        return self._tree.find(ROOT_INO, name) or self._make_directory(ROOT_INO, name, model)

    def _make_directory(self, parent: int, name: bytes, model: Inode) -> int:
        now_ns = runtime.now_ns()
        directory = replace(model, ino=self._tree.new_number(), nlink=2)
        directory.mtime_ns = directory.ctime_ns = directory.born_ns = now_ns
        self._link(parent, name, directory)
        self._copy_xattrs(model.ino, directory.ino)
        return directory.ino
