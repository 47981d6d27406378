"""The life of inodes, and what every change to one goes through.

Each operation waits for room and locks first and then makes its whole change without waiting, so
every transaction holds a tree that existed.
"""

import errno
import stat
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from corefs_fuse import runtime
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.write_set import NUMBERS
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import SNAPSHOTS_INO, TREE_SPAN
from corefs_fuse.meta.tree import DYING, Inode, Successors
from corefs_fuse.vfs.attributes import Attributes
from corefs_fuse.vfs.calls import Refusal, Renumbered, Unheld
from corefs_fuse.vfs.dedup import Deduplicator
from corefs_fuse.vfs.files import Files
from corefs_fuse.vfs.orphans import Orphans
from corefs_fuse.vfs.reading import Reading, Stream
from corefs_fuse.vfs.space import Admission, Usage
from corefs_fuse.vfs.times import Clock

R = TypeVar("R")

_NUMBERS_RESERVED = 2**16
_NUMBERS_PER_CALL = 3  # at most


@dataclass(eq=False, slots=True)
class OpenFile:
    ino: int
    born_ns: int
    ctime_ns: int
    appends: bool = False
    conflicts_reported: int = 0
    stream: Stream = field(default_factory=Stream)


def new_inode(ino: int, mode: int, uid: int, gid: int) -> Inode:
    now = runtime.now_ns()
    return Inode(ino, mode, uid, gid, 2 if stat.S_ISDIR(mode) else 1, 0, 0, now, now, now, now)


class Inodes:
    """One caller at a time uses an inode that it is given, and only until it next waits."""

    def __init__(
        self,
        meta: Metadata,
        files: Files,
        reading: Reading,
        admission: Admission,
        committer: Committer,
        orphans: Orphans,
        dedup: Deduplicator,
    ) -> None:
        self._meta = meta
        self._tree = meta.tree
        self._files = files
        self._reading = reading
        self._admission = admission
        self._committer = committer
        self._attributes = Attributes(meta)
        self._clock = Clock()
        self._orphans = orphans
        self._dedup = dedup
        self._never_named: set[int] = set()  # held, and made with O_TMPFILE
        self._conflicts_reported = committer.conflicts  # the mount itself warns of those before it
        self._renumberings = 0
        self._open_files: set[OpenFile] = set()
        self.on_merge(self._follow_merge)

    @property
    def shared(self) -> bool:
        """Whether a change may raise `Unheld`, and a look needs `refresh` to be current."""
        return self._committer.shared

    @property
    def sole_writer(self) -> bool:
        """Whether the tree changes only through this process from now on."""
        return self._committer.is_sole

    @property
    def awaits_lease(self) -> bool:
        """Taking the lease may yet bring another client's changes."""
        return self._committer.awaits_lease

    async def refresh(self, ino: int) -> None:
        """Take in what other clients have fsynced, for an inode and the path to it."""
        await self._wait(self._committer.refresh(ino))

    async def with_locks(self, call: Callable[[], Awaitable[R]]) -> R:
        """Try a call until it has all the locks that it turns out to need."""
        locks: set[int] = set()
        while True:
            try:
                return await call()
            except Unheld as unheld:
                locks.add(unheld.lock)
            await self._wait(self._committer.hold(locks))

    async def _wait(self, waiting: Awaitable[R]) -> R:
        """Wait within an operation. Raise if its numbers may have come to mean other files."""
        renumberings = self._renumberings
        result = await waiting
        if renumberings != self._renumberings:
            raise Renumbered
        return result

    def on_merge(self, listener: Callable[[Successors], None]) -> None:
        """Have a function called whenever a merge has given files new numbers."""
        self._meta.merge_listeners.append(listener)

    def _follow_merge(self, successors: Successors) -> None:
        """An open file stays the version that its program has seen, wherever that is now."""
        self._renumberings += 1
        unnamed = {old: new for (old, _), (new, _) in successors.items()}
        self._never_named = {unnamed.get(ino, ino) for ino in self._never_named}
        for file in self._open_files:
            if heir := successors.get((file.ino, file.born_ns)):
                self.move_holds(file.ino, heir[0], 1)
                file.ino, file.born_ns = heir
        self._orphans.opens.clear()
        self._orphans.opens.update(file.ino for file in self._open_files)

    def usage(self) -> Usage:
        return self._admission.usage()

    def allocated_bytes(self, inode: Inode) -> int:
        return self._files.allocated_bytes(inode)

    def hold(self, ino: int) -> None:
        """Keep an inode, even with no name left, until `let_go`."""
        self._orphans.holds[ino] = self._orphans.holds.get(ino, 0) + 1

    def move_holds(self, old: int, new: int, count: int) -> None:
        holds = self._orphans.holds
        for ino, change in ((old, -count), (new, count)):
            if (total := holds.pop(ino, 0) + change) > 0:
                holds[ino] = total

    def let_go(self, ino: int, count: int = 1) -> None:
        holds = self._orphans.holds
        left = holds.pop(ino, 0) - count
        if left > 0:
            holds[ino] = left
            return
        self._never_named.discard(ino)
        if self._committer.accepts_changes:
            self._orphans.reap(ino)

    def getattr(self, ino: int) -> Inode:
        if (inode := self._tree.get(ino)) and inode.born_ns != DYING:
            return inode
        raise Refusal(errno.ESTALE)

    @staticmethod
    def cacheable(inode: Inode) -> bool:
        """Whether an inode changes only through calls on this object. Snapshots come and go."""
        return inode.ino != SNAPSHOTS_INO and inode.parent != SNAPSHOTS_INO

    def require_locks(self, inodes: Iterable[int]) -> None:
        """Raise `Unheld` unless no other client can have changes to these that are unknown here."""
        for ino in inodes:
            if ino < TREE_SPAN and ino != SNAPSHOTS_INO and self._committer.accepts_changes:
                self._require_lock(ino)

    async def take_locks(self, inodes: Collection[int]) -> None:
        """Return at a moment when `require_locks` would pass."""

        async def require() -> None:
            self.require_locks(inodes)

        await self.with_locks(require)

    def _require_lock(self, lock: int) -> None:
        if not self._committer.holds(lock):
            raise Unheld(lock)

    def _require_numbers(self) -> None:
        if self._committer.concurrent and len(self._tree.reserved) < _NUMBERS_PER_CALL:
            self._require_lock(NUMBERS)
            self._tree.reserve(_NUMBERS_RESERVED)

    def _changeable(self, ino: int, locked: bool = True) -> Inode:
        """An operation calls this for every inode that it will change, before it changes any."""
        if self._meta.damage:
            raise self._meta.damage
        if ino >= TREE_SPAN or ino == SNAPSHOTS_INO or not self._committer.accepts_changes:
            raise Refusal(errno.EROFS)
        if locked:
            self._require_lock(ino)
        self._committer.note_change()
        return self.getattr(ino)

    async def _room_for(self, ino: int, size_bytes: int = 0) -> Inode:
        if not self._admission.try_admit(size_bytes):
            self._changeable(ino, locked=False)
            await self._wait(self._admission.admit(size_bytes))
        return self._changeable(ino)

    def _touch(self, inode: Inode, modified: bool = False, again: bool = False) -> None:
        """With `again`, it is the same operation as in the last call, and so the same time."""
        self._clock.stamp(inode, modified, again)
        self._tree.save(inode)
