"""Putting a client's undelivered changes on top of a tree that another client has changed.

"Ours" is the tree with those changes, and "theirs" the one that takes them in. The rules are:

1. A file that they have changed keeps its contents and its names. If we changed it too, ours
   becomes a second file.
2. What finds its name taken, or its directory gone, is put aside among the conflicts.
3. Nothing becomes readable to more people than the side that made it had allowed.
"""

import stat
from collections.abc import Callable
from dataclasses import replace

from corefs_fuse.meta.audience import ACCESS_ACL, ACL_PREFIX, Audience, is_within
from corefs_fuse.meta.changes import Changes, MovedBytes, Name
from corefs_fuse.meta.conflicts import Conflicts
from corefs_fuse.meta.extents import END_OF_FILE, Extent
from corefs_fuse.meta.hidden import Range
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import INLINE, ROOT_INO
from corefs_fuse.meta.tree import DYING, Inode, Successors

_INCOMPLETE = b".incomplete"  # ends the name of a file of which some data was lost


def _is_directory(inode: Inode | None) -> bool:
    return inode is not None and stat.S_ISDIR(inode.mode)


def _looks(inode: Inode) -> tuple[int, ...]:
    """What a change of names leaves as it is."""
    return inode.mode, inode.uid, inode.gid, inode.size, inode.mtime_ns


class Merge:
    """Runs once, and never waits. It changes only `theirs`."""

    def __init__(
        self,
        ours: Metadata,
        theirs: Metadata,
        changes: Changes,
        in_doubt: bool,
        unsent: Callable[[int], bool],
        carry: Callable[[Extent], Extent | None],
    ) -> None:
        """If the changes are `in_doubt`, nothing of theirs is overwritten or deleted.

        `unsent` tells whether a segment of ours holds data of the changes. `carry` gives an extent
        of ours as theirs can use it, or None if its segment is gone.
        """
        self.conflicts = Conflicts(ours.tree, theirs.tree)
        self.adjusted = False  # whether some name or permission is not as we had it
        self._ours, self._our_extents = ours.tree, ours.extents
        self._theirs, self._their_extents = theirs.tree, theirs.extents
        self._their_references = theirs.references
        self._changes = changes
        self._unsent = unsent
        self._carry = carry
        self._moved_bytes = MovedBytes(ours, theirs, changes)
        in_doubt = in_doubt or self._loses_a_clone()
        self._past = {ino: [] if in_doubt else past for ino, past in changes.inodes.items()}
        self._our_audience, self._their_audience = Audience(ours.tree), Audience(theirs.tree)
        self._first_unused = theirs.tree.next_number
        self._untouched = {ino for ino, past in self._past.items() if theirs.tree.get(ino) in past}
        self._copies: dict[int, int] = {}  # our inodes that were made anew, or joined to one there
        self._incomplete: set[int] = set()  # of ours
        self._moving: dict[int, Name] = {}  # directories that have left this name, and have none
        self._placed: dict[int, int] = {}  # what has our contents or our names, by our number

    def _loses_a_clone(self) -> bool:
        """Then its original may be the only copy, though we went on to delete or overwrite it."""
        return not all(
            self._carried(extent)
            for ino, start, end in self._changes.references()
            if (mine := self._ours.get(ino)) and mine.nlink
            for extent in self._our_extents.overlapping(ino, start, end)
        )

    def run(self) -> None:
        ours, theirs = self._ours, self._theirs
        theirs.skip_numbers(ours.next_number - self._first_unused)
        changed = list(filter(None, map(ours.get, self._past)))
        # These two judge their tree as they left it.
        vacated = list(filter(self._may_vacate, self._changes.names))
        vacated.sort(key=lambda name: -self._their_audience.depth(name[0]))
        directories = [
            (mine, self._may_set_access(mine)) for mine in changed if _is_directory(mine)
        ]
        for mine, may_set_access in directories:
            self._update_directory(mine, may_set_access)
        clashing = [mine for mine in changed if not (_is_directory(mine) or self._update(mine))]
        for name in vacated:
            self._vacate(name)
        for name in sorted(self._changes.names, key=lambda name: self._depth(name[0])):
            if ino := ours.find(*name):
                self._add_name(*name, ours.require(ino))
        for ino, name in reversed(list(self._moving.items())):
            self._move_back(theirs.require(ino), name)
        for mine in clashing:
            copy = self._copy(mine)
            if mine.nlink and not copy.nlink:
                self._put_aside(*ours.names_of(mine.ino)[0], mine, copy)
        self._close_what_is_exposed()

    def successors(self) -> Successors:
        """What programs that hold a file of ours must find in its place."""
        found = {}
        for ino, copy in self._copies.items():
            mine = self._ours.require(ino).file_id
            heir = (ino, 0) if ino in self._incomplete else self._theirs.require(copy).file_id
            if heir != mine:
                found[mine] = heir
        return found

    def _depth(self, our_directory: int) -> int:
        return self._our_audience.depth(our_directory)

    def _twin(self, mine: Inode) -> Inode | None:
        """The same file in theirs. Its number alone could be that of a file that they made."""
        other = self._theirs.get(mine.ino)
        alive = other and (other.nlink or other.ino in self._untouched)
        return other if other and alive and other.born_ns == mine.born_ns else None

    # Contents and attributes

    def _update(self, mine: Inode) -> bool:
        """Give their file our changes. Return False if ours must become a file of its own."""
        ino, other, past = mine.ino, self._twin(mine), self._past[mine.ino]
        if mine.born_ns == DYING:
            return True
        extents, holes = self._written(ino)
        fresh = list(filter(self._is_fresh, extents))
        if other and ino in self._untouched and all(map(self._carried, fresh)):
            self._overwrite(mine, other, holes, fresh)
            return True
        if not mine.nlink:  # Only a program that has it open can miss it.
            same_number = self._theirs.get(ino)
            they_have_it = same_number is not None and same_number.born_ns == mine.born_ns
            return they_have_it and ino not in self._changes.written
        if past and _looks(mine) == _looks(past[0]) and not (fresh or ino in self._changes.tagged):
            return True  # only its names have changed
        return (  # whether they have the change already
            other is not None
            and _looks(mine) == _looks(other)
            and self._ours.xattrs(ino) == self._theirs.xattrs(ino)
            and all(self._their_extents.overlapping(ino, e.start, e.end) == [e] for e in fresh)
        )

    def _written(self, ino: int) -> tuple[list[Extent], list[Range]]:
        """The extents of ours that the changes touched, and the holes that they may have made.

        Bytes cannot go without a change to the extent that had them, so a hole has or follows one.
        """
        extents, holes, reached = [], [], 0
        for start in sorted(set(self._changes.written.get(ino, ()))):
            if start < reached:
                continue
            found = self._our_extents.overlapping(ino, start, END_OF_FILE, 2)
            if found and found[0].start <= start:
                extents.append(found.pop(0))
                start = extents[-1].end
            reached = found[0].start if found else END_OF_FILE
            holes += [(start, reached)] * (start < reached)
        return extents, holes

    def _is_fresh(self, extent: Extent) -> bool:
        """Whether our changes may have given a file these bytes."""
        written = extent.segment == INLINE or self._unsent(extent.segment)
        return written or self._changes.is_reference(extent)

    def _overwrite(
        self, mine: Inode, other: Inode, holes: list[Range], fresh: list[Extent]
    ) -> None:
        """Put our writes in their file. The rest stays as they have it, for it may have moved."""
        theirs, ino = self._their_extents, mine.ino
        for start, end in holes:
            theirs.cut(other, start, end)
        for extent in fresh:
            theirs.punch(ino, extent.start, extent.end)
            for part in self._carried(extent):
                theirs.put(part._replace(ino=ino))
            if self._changes.is_reference(extent):
                self._their_references.add(extent)  # for the next merge
        self._theirs.save(replace(mine, nlink=other.nlink))
        self._copy_xattrs(ino, ino)
        self._placed[ino] = ino

    def _carried(self, extent: Extent) -> list[Extent]:
        """The extents by which theirs can hold the bytes of one of ours. None if they are gone."""
        if carried := extent if extent.segment == INLINE else self._carry(extent):
            return [carried]
        return [] if self._unsent(extent.segment) else self._moved_bytes.find(extent) or []

    def _copy(self, mine: Inode) -> Inode:
        """Our file as a new one in theirs, with no name yet. It keeps its number if it can."""
        if mine.ino in self._copies:
            return self._theirs.require(self._copies[mine.ino])
        twin = self._twin(mine)
        ino = mine.ino if mine.ino >= self._first_unused else self._theirs.new_number()
        self._copies[mine.ino] = self._placed[mine.ino] = ino
        copy = replace(mine, ino=ino, nlink=2 if _is_directory(mine) else 0, allocated=0)
        for extent in self._our_extents.overlapping(mine.ino, 0, END_OF_FILE):
            if not (parts := self._carried(extent)):
                self._incomplete.add(mine.ino)
                # They have written to the file, but perhaps not here. There is no way to tell.
                if twin and twin.uid == mine.uid and not self._is_fresh(extent):
                    parts = self._moved_bytes.in_file(twin.ino, extent.start, extent)
            for part in parts:
                self._their_extents.put(part._replace(ino=ino))
                copy.allocated += part.length
        self._theirs.save(copy)
        self._copy_xattrs(mine.ino, ino)
        return copy

    def _update_directory(self, mine: Inode, may_set_access: bool) -> None:
        if not (mine.nlink and (other := self._twin(mine))):
            return
        untouched = mine.ino in self._untouched

        def as_before(attribute: str) -> bool:
            values = [getattr(each, attribute) for each in self._past[mine.ino]]
            return may_set_access and getattr(other, attribute) in values

        for attribute in filter(as_before, ("uid", "gid")):
            setattr(other, attribute, getattr(mine, attribute))
        # A mode and an ACL make sense only together, so they never come from different sides.
        our_acls = untouched or mine.ino in self._changes.acls
        their_acls = any(name.startswith(ACL_PREFIX) for name in self._theirs.xattrs(other.ino))
        if our_mode := as_before("mode") and (our_acls or not their_acls):
            other.mode = mine.mode
        if untouched:
            other.atime_ns, other.mtime_ns = mine.atime_ns, mine.mtime_ns
        other.ctime_ns = max(mine.ctime_ns, other.ctime_ns)
        self._theirs.save(other)
        self._copy_xattrs(mine.ino, other.ino, acls=our_mode and our_acls, others=untouched)

    def _copy_xattrs(
        self, source: int, target: int, acls: bool = True, others: bool = True
    ) -> None:
        """Have ours prevail, for each kind. Else an attribute is only added, and an ACL is not."""
        wanted, present = self._ours.xattrs(source), self._theirs.xattrs(target)
        for name in sorted(wanted | present):
            if acls if name.startswith(ACL_PREFIX) else others or name not in present:
                if name in wanted:
                    self._theirs.set_xattr(target, name, wanted[name])
                else:
                    self._theirs.remove_xattr(target, name)

    # Names

    def _may_vacate(self, name: Name) -> bool:
        """Whether a name that we took from an inode may be taken from it in theirs."""
        ino = self._theirs.find(*name)
        if ino not in self._changes.names[name] or ino is None or ino == self._ours.find(*name):
            return False
        other, mine = self._theirs.require(ino), self._ours.get(ino)
        if not _is_directory(other):
            return ino in self._untouched
        if other.born_ns not in (each.born_ns for each in self._past.get(ino, [])):
            return False
        if not (mine and mine.nlink):
            return True
        # Their changes move along with a directory, unless that displaces or exposes them.
        parent = self._ours.get(name[0])
        harmless = (
            (parent and parent.nlink)
            and not self._ours.find(*name)
            and is_within(self._our_audience.into(mine.parent), self._their_audience.into(name[0]))
        )
        return bool(harmless) or not self._changed_below(ino)

    def _changed_below(self, directory: int) -> bool:
        """Whether they have made or changed anything in a directory, at any depth."""
        stack = [directory]
        while stack:
            for _, ino in self._theirs.children(stack.pop()):
                other = self._theirs.require(ino)
                if other not in self._past.get(ino, [self._ours.get(ino)]):
                    return True
                stack += [ino] * _is_directory(other)
        return False

    def _vacate(self, name: Name) -> None:
        """Take a name away, and delete what we deleted. Call it for the deepest names first."""
        other = self._theirs.require(self._theirs.find(*name))
        mine = self._ours.get(other.ino)
        if not _is_directory(other):
            self._theirs.unlink(*name, other)
            if not (mine or other.nlink or self._is_large(other.ino)):
                self._their_extents.punch(other.ino, 0, END_OF_FILE)
                self._theirs.delete(other.ino)
        elif mine and mine.nlink:
            self._theirs.unlink(*name, other)
            self._moving[other.ino] = name
        elif not self._theirs.entries(other.ino, 0, 1):
            self._theirs.unlink(*name, other)
            self._theirs.delete(other.ino)

    def _is_large(self, ino: int) -> bool:
        """Whether a file of theirs takes several batches to delete. It is then left an orphan."""
        extents = self._their_extents
        return bool(extents.start_of_last_batch(ino) or ino in extents.hidden.inodes())

    def _add_name(self, our_parent: int, name: bytes, mine: Inode) -> None:
        twin, directory = self._twin(mine), self._copies.get(our_parent)
        if not directory and self._twin(self._ours.require(our_parent)):
            directory = our_parent
        found = self._theirs.get(self._theirs.find(directory, name) or 0) if directory else None
        if twin and found and twin.ino == found.ino:
            return
        if twin and _is_directory(mine):
            # If they have moved it too, or into its own contents, their move stands.
            if directory and twin.ino in self._moving and self._finish_move(twin, directory, name):
                self._placed[mine.ino] = twin.ino
            else:
                self.adjusted = True
        elif found and self._may_join(mine, found):
            self._copies[mine.ino] = found.ino
        else:
            target = twin if twin and mine.ino in self._untouched else self._copy(mine)
            self.adjusted |= bool(twin) and target is not twin
            if directory and not found and mine.ino not in self._incomplete:
                self._theirs.link(directory, name, target)
            else:
                self._put_aside(our_parent, name, mine, target)

    def _may_join(self, mine: Inode, other: Inode) -> bool:
        """Whether a directory of theirs can stand for a new one of ours, and get its files."""
        known = self._ours.get(other.ino)
        return (
            _is_directory(mine)
            and _is_directory(other)
            and not (known and known.nlink and known.born_ns == other.born_ns)
            and is_within(self._their_audience.of(other), self._our_audience.of(mine))
        )

    def _finish_move(self, directory: Inode, parent: int, name: bytes) -> bool:
        """Give a directory a name, unless that is taken or lies within the directory itself."""
        above = parent
        while above != ROOT_INO and above not in self._moving:
            above = self._theirs.require(above).parent
        if above == directory.ino or self._theirs.find(parent, name):
            return False
        self._theirs.link(parent, name, directory)
        del self._moving[directory.ino]
        return True

    def _move_back(self, directory: Inode, name: Name) -> None:
        if not (self._theirs.get(name[0]) and self._finish_move(directory, *name)):
            self.conflicts.add(*self._ours.names_of(directory.ino)[0], directory)
            del self._moving[directory.ino]

    def _put_aside(self, our_parent: int, name: bytes, mine: Inode, inode: Inode) -> None:
        self.conflicts.add(our_parent, name, inode, _INCOMPLETE * (mine.ino in self._incomplete))

    # Who can read

    def _may_set_access(self, mine: Inode) -> bool:
        """Whether our owner and mode for a directory would expose none of their changes."""
        other, past = self._twin(mine), self._past[mine.ino]
        access = {(each.mode, each.uid, each.gid) for each in [mine, *past]}
        exposes = (
            other is not None
            and (len(access) > 1 or mine.ino in self._changes.acls)
            and not is_within(self._our_audience.of(mine), self._their_audience.of(other))
            and self._changed_below(mine.ino)
        )
        self.adjusted |= exposes
        return not exposes

    def _close_what_is_exposed(self) -> None:
        """Leave a file of ours to its owner alone if more could read it than we or they allowed."""
        after = Audience(self._theirs)
        placed = [(self._ours.require(ino), there) for ino, there in self._placed.items()]
        # A directory that is closed hides what is in it, so directories come first, from the top.
        placed.sort(key=lambda each: (not _is_directory(each[0]), self._depth(each[0].parent)))
        for mine, ino in placed:
            inode, twin = self._theirs.require(ino), self._twin(mine)
            limits = [self._our_audience.ways_to(mine), after.ways_to(twin or inode)]
            exposed = not all(
                any(is_within(way, allowed) for allowed in limit)
                for way in after.ways_to(inode)
                for limit in filter(None, limits)
            )
            if exposed and not stat.S_ISLNK(inode.mode):
                inode.mode &= ~(stat.S_IRWXG | stat.S_IRWXO)
                self._theirs.save(inode)
                if self._theirs.xattr(ino, ACCESS_ACL):
                    self._theirs.remove_xattr(ino, ACCESS_ACL)
                self.adjusted = True
