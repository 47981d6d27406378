"""Makes each call on a shared mount act on what its path names when it takes effect.

The kernel walks a path name by name, and then asks for a change to the inode that it has reached.
Another client may have changed one of those names and not told anyone yet. That shows only once
this client has the locks for the change. Hence one rule:

    The kernel keeps no names or attributes, so we see every step of every walk. A change is made
    only if, with its locks held, the steps that led to it would still give the same answers.

Otherwise the call gets ESTALE, on which the kernel walks the path again. It does so only once, so
each step of that walk is taken under the lock of its directory, and needs no check.

Nothing shows where one call ends and the next begins, so a walk may hold steps of earlier calls
that changed nothing. Those can cause a needless repeat, but never a change to the wrong file.
"""

import errno
import math
import stat
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn, TypeVar

import trio
from cachetools import LRUCache

from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.tree import Inode
from corefs_fuse.mount import callers
from corefs_fuse.mount.moves import Moves
from corefs_fuse.mount.nodes import Nodes
from corefs_fuse.vfs.calls import Refusal, Renumbered
from corefs_fuse.vfs.filesystem import Filesystem

R = TypeVar("R")
Name = tuple[int, bytes]  # a directory, and a name in it

_MAX_THREADS = 4096
_MAX_STEPS = 8192  # two paths of the greatest length
_MAX_LINKS = 80  # that the kernel follows in two paths
# For so long after a refusal, not counting waits, steps take locks. Later ones are checked again.
_REPEAT_S = 3.0
_RESTART: Name = (0, b"")  # marks a place among the steps


class _Answer(NamedTuple):
    """What the kernel goes by when it follows a name, and checks permissions."""

    ino: int = 0  # if there is no such name
    mode: int = 0
    uid: int = 0
    gid: int = 0

    @classmethod
    def of(cls, inode: Inode | None) -> "_Answer":
        return cls(inode.ino, inode.mode, inode.uid, inode.gid) if inode else cls()

    @property
    def leads_on(self) -> bool:
        return stat.S_ISDIR(self.mode) or stat.S_ISLNK(self.mode)


@dataclass
class _Walk:
    """What one thread has been told without locks, since it last opened or changed something."""

    steps: OrderedDict[Name, _Answer] = field(default_factory=OrderedDict)
    locking_until: float = -math.inf
    misplaced: dict[int, Name] = field(default_factory=dict)  # directories met: see `Moves`
    refused: set[Name] = field(default_factory=set)  # at which the kernel may have started over

    def note(self, name: Name, answer: _Answer | None) -> None:
        """Record a step. One that was taken under a lock has no answer to check."""
        self.steps.pop(name, None)
        if answer is not None:
            self.steps[name] = answer
        if len(self.steps) > _MAX_STEPS:
            self.steps.popitem(last=False)
        if name in self.refused:
            self.refused = set()
            while _RESTART in self.steps:
                self.steps.popitem(last=False)

    def note_restart(self) -> None:
        """A path has ended at a misplaced directory, where a rename uses up its one repeat.

        If that name comes again, so has the whole walk, and earlier steps must cause no refusal.
        """
        self.note(_RESTART, _Answer())
        self.refused = set(self.misplaced.values())


class Walks:
    def __init__(self, filesystem: Filesystem, nodes: Nodes, moves: Moves) -> None:
        self._moves = moves
        self._fs = filesystem
        self._nodes = nodes
        self._walks: LRUCache[int, _Walk] = LRUCache(_MAX_THREADS)  # by thread
        self._last_changed = ROOT_INO

    def _walk_of(self, thread: int) -> _Walk:
        return self._walks.get(thread) or self._walks.setdefault(thread, _Walk())

    def _end_walk(self, thread: int) -> None:
        if thread != callers.UNSEEN:  # that stands for many, of which some may be on their way
            self._walks.pop(thread, None)

    def _find(self, parent: int, name: bytes) -> Inode | None:
        """None also if the directory is gone."""
        try:
            return self._fs.lookup(parent, name)
        except Refusal:
            return None

    async def lookup(self, thread: int, parent: int, name: bytes) -> Inode:
        """Take one step. The answer has all that was fsynced anywhere before it."""
        await self._fs.refresh(self._witness(parent, name))
        if (found := self._find(parent, name)) and self._nodes.is_misplaced(found):
            await self._moves.catch_up_path(parent)  # or the kernel may find it inside itself
        inode = await self._step(walk := self._walk_of(thread), parent, name)
        self._meet(walk, (parent, name), inode)
        return inode or self._fs.lookup(parent, name)  # which says why not

    async def stand_at(self, thread: int, ino: int) -> None:
        """Call this when the kernel asks for attributes, as it does before each step.

        From a directory it may go on by `..`, which we would not see. So that counts as taken.
        """
        if not stat.S_ISDIR(self._fs.getattr(ino).mode):
            return
        walk = self._walk_of(thread)
        if walk.misplaced and ino not in walk.misplaced:
            walk.note_restart()
        if ino != ROOT_INO:
            await self._step(walk, ino, b"..")
            await self._moves.catch_up(ino)
        while walk.misplaced:
            await self._moves.catch_up(walk.misplaced.popitem()[0])

    async def _step(self, walk: _Walk, parent: int, name: bytes) -> Inode | None:
        began = trio.current_time()
        if locking := began < walk.locking_until:
            await self._fs.take_locks([parent])
            walk.locking_until += trio.current_time() - began
        inode = self._find(parent, name)
        walk.note((parent, name), None if locking else _Answer.of(inode))
        return inode

    def _meet(self, walk: _Walk, name: Name, inode: Inode | None) -> None:
        if inode and self._nodes.is_misplaced(inode):
            walk.misplaced[inode.ino] = name

    def _witness(self, parent: int, name: bytes) -> int:
        """An inode whose lock vouches for a name. While that is held, a refresh costs nothing.

        No name comes without the lock of its directory, or goes without that of its inode. And no
        directory moves or goes while the lock of one below it is held elsewhere.
        """
        if not (inode := self._find(parent, name)):
            return parent
        is_above = stat.S_ISDIR(inode.mode) and self._is_within(self._last_changed, inode.ino)
        return self._last_changed if is_above else inode.ino

    def _is_within(self, directory: int, top: int) -> bool:
        with suppress(Refusal):
            while directory not in (top, ROOT_INO) and self._fs.getattr(directory).nlink:
                directory = self._fs.getattr(directory).parent
        return directory == top

    async def open_to_read(self, thread: int, ino: int) -> None:
        """Take in what was fsynced to an inode, which may have been reached without a step."""
        self._end_walk(thread)
        await self._fs.refresh(ino)

    async def change(
        self,
        thread: int,
        call: Callable[[], Awaitable[R]],
        inodes: Collection[int] = (),
        names: Collection[Name] = (),
        maybe_by_descriptor: bool = False,
    ) -> R:
        """Make a call that changes `inodes` and `names`, unless its walk has gone stale.

        The kernel does not repeat a call on a descriptor, and for some it does not say so.
        """
        steps = {
            name: answer
            for name, answer in self._walk_of(thread).steps.items()
            if answer.leads_on or answer.ino in inodes or name in names
        }
        self._end_walk(thread)
        if maybe_by_descriptor and not any(each.ino in inodes for each in steps.values()):
            steps = {}
        directories = [parent for parent, _ in names]
        # Moving a directory takes every lock, but replacing a link takes only its own.
        links = [each.ino for each in steps.values() if stat.S_ISLNK(each.mode)][-_MAX_LINKS:]

        async def checked() -> R:
            self._fs.require_locks([*directories, *inodes, *links])
            stale = [name for name in steps if _Answer.of(self._find(*name)) != steps[name]]
            if stale and not (
                maybe_by_descriptor
                and await callers.descriptor_of(thread) in set(map(self._nodes.id_at, inodes))
            ):
                self._refuse(thread, stale)
            return await call()

        try:
            result = await self._fs.with_locks(checked)
        except Renumbered:  # the call starts over, and is then held to the same steps
            self._walk_of(thread).steps.update(steps)
            raise
        self._last_changed = directories[0] if directories else self._last_changed
        return result

    def _refuse(self, thread: int, stale: list[Name]) -> NoReturn:
        walk = self._walk_of(thread)
        walk.locking_until = trio.current_time() + _REPEAT_S
        for name in stale:
            walk.steps.pop(name, None)
            self._meet(walk, name, self._find(*name))
        raise Refusal(errno.ESTALE)
