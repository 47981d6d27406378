"""Making part of the live tree just as it is in a snapshot, by metadata alone.

The work is a series of small steps, each of which leaves a whole tree, and the mount goes on
between them. What is right already is not touched. Any other file is made anew and takes the name
in one step, as by a rename, so a program that has the old one open goes on with that.
"""

import stat
from collections.abc import Awaitable, Callable, Generator, Iterator
from dataclasses import dataclass, field, replace

import trio

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.extents import BATCH_EXTENTS, END_OF_FILE, Extent
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.past import in_tree_of
from corefs_fuse.meta.schema import ROOT_INO, TREE_SPAN
from corefs_fuse.meta.tree import SNAPSHOTS_NAME, Inode
from corefs_fuse.vfs.filesystem import NAME_MAX, Filesystem
from corefs_fuse.vfs.inodes import OpenFile
from corefs_fuse.vfs.paths import follow, join_path, require_path, snapshot_root

_SLICE_S = 0.01
_REST_S = 0.001
_MAX_NAMED = 20


@dataclass
class Stale:
    """What has changed behind the kernel's back."""

    names: list[tuple[int, bytes]] = field(default_factory=list)  # each with its directory
    inodes: set[int] = field(default_factory=set)  # only their attributes


OnStale = Callable[[Stale], Awaitable[None]]
# The work on one name. It yields the work on others that must be done before it goes on.
_Steps = Iterator["_Steps"]
_PAUSE: _Steps = iter(())


def _is_directory(inode: Inode | None) -> bool:
    return inode is not None and stat.S_ISDIR(inode.mode)


def _looks(inode: Inode) -> Inode:
    """All that a restore brings back of an inode."""
    return replace(inode, ino=0, ctime_ns=0, born_ns=0, parent=0)


class Restore:
    def __init__(
        self,
        meta: Metadata,
        fs: Filesystem,
        on_stale: OnStale | None,
        snapshot: str,
        names: list[bytes],
        new_names: list[bytes],
    ) -> None:
        """Raise if it cannot be done. Do not wait between this and `run`."""
        self.left_alone: list[str] = []  # some paths that others changed while it ran
        self._tree = tree = meta.tree
        self._extents = meta.extents
        self._fs = fs
        self._on_stale = on_stale
        self._root = snapshot_root(tree, snapshot)
        self._source = require_path(tree, self._root, names, snapshot)
        self._names = new_names
        self._in_place = names == new_names
        self._source_parent = follow(tree, self._root, names[:-1])
        self._safety_root: int | None = None
        self._stale = Stale()
        self._copying: OpenFile | None = None  # a large copy, kept open until it has a name
        self._linked: dict[int, int] = {}  # live inodes, by the snapshot's with several names
        self._own_ctimes: dict[int, int] = {}  # what this work has set, on files with other names
        self._check_destination()
        self.overwrites = follow(tree, ROOT_INO, new_names) is not None

    def _check_destination(self) -> None:
        tree, names, source = self._tree, self._names, self._source
        path = join_path(names)
        if names[:1] == [SNAPSHOTS_NAME] or (not names and tree.find(source.ino, SNAPSHOTS_NAME)):
            raise CorefsError("Nothing can be restored to /.snapshots. Choose another --to.")
        if any(len(name) > NAME_MAX for name in names):
            raise CorefsError(f"{path} has a name of over {NAME_MAX} bytes. Choose another --to.")
        for depth in range(1, len(names)):
            if (above := follow(tree, ROOT_INO, names[:depth])) and not _is_directory(above):
                raise CorefsError(
                    f"{join_path(names[:depth])} is not a directory now. "
                    "Restore that too, or choose another place with --to."
                )
        onto_directory = _is_directory(follow(tree, ROOT_INO, names))
        if onto_directory and not _is_directory(source) and not self._in_place:
            raise CorefsError(f"{path} is a directory. Give --to the file's whole new path.")

    async def run(
        self, safety_root: int | None, wait_for_room: Callable[[], Awaitable[None]]
    ) -> None:
        """Nothing is overwritten unless the snapshot `safety_root` has it just as it is."""
        self._safety_root = safety_root
        try:
            await self._run(wait_for_room)
        finally:
            self._let_go()

    async def _run(self, wait_for_room: Callable[[], Awaitable[None]]) -> None:
        stack = [self._start()]
        while stack:
            rest_at = trio.current_time() + _SLICE_S
            try:
                while stack:
                    if (steps := next(stack[-1], None)) is None:
                        stack.pop()
                    else:
                        stack.append(steps)
                    if trio.current_time() >= rest_at:
                        break
            finally:
                stale, self._stale = self._stale, Stale()
                if self._on_stale:
                    with trio.CancelScope(shield=True):
                        await self._on_stale(stale)
            if stack:
                await trio.sleep(_REST_S)
                await wait_for_room()

    def _start(self) -> _Steps:
        """The directories above the destination are made in the same step, if they are missing."""
        names, parent = self._names, self._live(ROOT_INO)
        assert parent and self._source_parent
        if not names:
            yield from self._fill(ROOT_INO, self._source)
            return
        made: list[tuple[int, Inode]] = []
        for depth, name in enumerate(names[:-1], 1):
            if not (child := self._child(parent.ino, name)):
                model = follow(self._tree, self._root, names[:depth]) if self._in_place else None
                child = self._copy(model or self._source_parent)
                self._link(parent, name, child)
                made.append((child.ino, model or self._source_parent))
            parent = child
        yield from self._place(parent.ino, names[-1], self._source)
        for ino, model in made:
            self._set_times(ino, model)

    def _live(self, ino: int) -> Inode | None:
        """Others may have deleted it since the last step."""
        inode = self._tree.get(ino)
        return inode if inode and inode.nlink else None

    def _child(self, parent: int, name: bytes) -> Inode | None:
        ino = self._tree.find(parent, name)
        return None if ino is None else self._tree.get(ino)

    def _leave_alone(self, parent: int, name: bytes) -> None:
        if len(self.left_alone) < _MAX_NAMED:
            directory = (self._tree.path_of(parent) or b"").strip(b"/")
            self.left_alone.append(join_path([directory, name] if directory else [name]))

    def _is_saved(self, inode: Inode) -> bool:
        if not self._safety_root:
            return False
        saved = self._tree.get(in_tree_of(self._safety_root, inode.ino))
        if not saved or _is_directory(saved):
            return saved is not None
        return inode.ctime_ns == self._own_ctimes.get(inode.ino, saved.ctime_ns)

    def _place(self, parent: int, name: bytes, source: Inode | None) -> _Steps:
        """Make a name stand for what `source` is, or for nothing."""
        old = self._child(parent, name)
        if old and source and _is_directory(old) and _is_directory(source):
            yield from self._fill(old.ino, source)
            return
        if old and _is_directory(old) and self._is_saved(old):
            for child, _ in self._tree.children(old.ino):
                yield self._place(old.ino, child, None)
            old = self._child(parent, name)
        if old and source and (yield from self._serves(parent, name, old, source)):
            return
        if not source or self._is_small(source) or self._live(self._linked.get(source.ino, 0)):
            return (yield from self._replace(parent, name, source, None))
        copy, start = replace(self._bare_copy(source), allocated=0), 0
        self._tree.save(copy)
        self._copying = file = self._fs.open(copy.ino, for_writing=False)
        while page := self._page(source.ino, start):
            copy, start = self._tree.require(file.ino), page[-1].end
            copy.allocated += self._share(page, copy.ino)
            self._tree.save(copy)
            yield _PAUSE
        yield from self._replace(parent, name, source, self._tree.require(file.ino))
        self._let_go()

    def _let_go(self) -> None:
        if file := self._copying:
            self._copying = None
            self._fs.release(file)

    def _replace(
        self, parent: int, name: bytes, source: Inode | None, copy: Inode | None
    ) -> _Steps:
        """Give the name to a copy of `source`: this one, or one that is made now."""
        old = self._child(parent, name)
        directory = self._live(parent)
        if not directory or (old and not self._may_remove(old)):
            if source or old:
                self._leave_alone(parent, name)
            return
        if old:
            self._remove(parent, name, old)
        if source:
            new = copy or self._live(self._linked.get(source.ino, 0)) or self._copy(source)
            self._link(directory, name, new)
            if _is_directory(source):
                yield from self._fill(new.ino, source)
            elif source.nlink > 1:
                self._linked[source.ino] = new.ino

    def _may_remove(self, inode: Inode) -> bool:
        return self._is_saved(inode) and not self._tree.entries(inode.ino, 0, 1)

    def _is_small(self, source: Inode) -> bool:
        """Whether it can be copied in one step."""
        return not source.allocated or len(self._page(source.ino, 0)) < BATCH_EXTENTS

    def _page(self, ino: int, start: int) -> list[Extent]:
        """The next extents from an offset on, without their inode."""
        page = self._extents.overlapping(ino, start, END_OF_FILE, BATCH_EXTENTS)
        return [each.clip(start, END_OF_FILE)._replace(ino=0) for each in page]

    def _serves(
        self, parent: int, name: bytes, old: Inode, source: Inode
    ) -> Generator[_Steps, None, bool]:
        """Whether a live file can stay. One with several names must be the very same file."""
        if source.ino in self._linked:
            return old.ino == self._linked[source.ino]
        if source.nlink > 1 and not (self._in_place and old.ino == source.ino % TREE_SPAN):
            return False
        ino, ctime_ns, start = old.ino, old.ctime_ns, 0
        if _looks(old) != _looks(source) or self._tree.xattrs(ino) != self._tree.xattrs(source.ino):
            return False
        while (page := self._page(ino, start)) == self._page(source.ino, start):
            if len(page) < BATCH_EXTENTS:
                if source.nlink > 1:
                    self._linked[source.ino] = ino
                return True
            start = page[-1].end
            yield _PAUSE
            if not (now := self._child(parent, name)) or (now.ino, now.ctime_ns) != (ino, ctime_ns):
                break
        return False

    def _remove(self, parent: int, name: bytes, old: Inode) -> None:
        self._fs.remove(parent, name, _is_directory(old))
        self._stale.names.append((parent, name))
        self._stale.inodes.update((parent, old.ino))
        if remaining := self._live(old.ino):
            self._own_ctimes[old.ino] = remaining.ctime_ns

    def _copy(self, source: Inode) -> Inode:
        """A new inode with the same data and attributes, and no name yet."""
        copy = self._bare_copy(source)
        self._share(self._page(source.ino, 0), copy.ino)
        return copy

    def _share(self, extents: list[Extent], ino: int) -> int:
        for extent in extents:
            self._extents.put(extent._replace(ino=ino))
        return sum(extent.length for extent in extents)

    def _bare_copy(self, source: Inode) -> Inode:
        """The same without data."""
        ino, nlink = self._tree.new_number(), 2 if _is_directory(source) else 0
        for name, value in self._tree.xattrs(source.ino).items():
            self._tree.set_xattr(ino, name, value)
        return replace(source, ino=ino, nlink=nlink, parent=0, born_ns=runtime.now_ns())

    def _link(self, directory: Inode, name: bytes, inode: Inode) -> None:
        self._tree.set_entry(directory.ino, name, inode.ino)
        self._stale.names.append((directory.ino, name))  # the kernel may know it as missing
        if _is_directory(inode):
            inode.parent = directory.ino
            directory.nlink += 1
        else:
            inode.nlink += 1
        directory.mtime_ns = runtime.now_ns()
        self._save(directory)
        self._save(inode)
        if inode.nlink > 1 and not _is_directory(inode):
            self._own_ctimes[inode.ino] = inode.ctime_ns

    def _save(self, inode: Inode) -> None:
        inode.ctime_ns = runtime.now_ns()
        self._tree.save(inode)
        self._stale.inodes.add(inode.ino)

    def _fill(self, ino: int, source: Inode) -> _Steps:
        """Its permissions come first, so that what it hid does not show for a moment."""
        tree = self._tree
        self._set_attributes(ino, source)
        for name, child in tree.children(source.ino):
            yield self._place(ino, name, tree.get(child))
        for name, _ in tree.children(ino):
            if tree.find(source.ino, name) is None:
                yield self._place(ino, name, None)
        self._set_times(ino, source)

    def _set_attributes(self, ino: int, source: Inode) -> None:
        directory = self._live(ino)
        assert directory
        wanted, present = self._tree.xattrs(source.ino), self._tree.xattrs(ino)
        permissions = source.mode, source.uid, source.gid
        if wanted == present and (directory.mode, directory.uid, directory.gid) == permissions:
            return
        for name in sorted(present.keys() - wanted.keys()):
            self._tree.remove_xattr(ino, name)
        for name, value in wanted.items():
            self._tree.set_xattr(ino, name, value)
        directory.mode, directory.uid, directory.gid = permissions
        self._save(directory)

    def _set_times(self, ino: int, source: Inode) -> None:
        directory, times = self._live(ino), (source.atime_ns, source.mtime_ns)
        if directory and (directory.atime_ns, directory.mtime_ns) != times:
            directory.atime_ns, directory.mtime_ns = times
            self._save(directory)
