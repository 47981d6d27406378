"""Inodes that have no name left, and when they may go."""

import math
from collections import Counter
from contextlib import suppress

import trio

from corefs_fuse.batches import batches
from corefs_fuse.errors import CorefsError, NoSpace
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.presence import Note, Presence
from corefs_fuse.meta.tree import Tree
from corefs_fuse.runtime import Signal
from corefs_fuse.slices import Sliced
from corefs_fuse.vfs.attributes import OPEN_MARK
from corefs_fuse.vfs.files import Files
from corefs_fuse.vfs.sweeper import Sweeper

_TEND_S = 3.0
_GRACE_S = 15.0  # in which a shared mount that is in touch marks a deleted file
_OTHERS_GRACE_S = 4 * _GRACE_S  # if the client that deleted it is left to see to it
_RECHECK_S = 60.0
_BATCH = 1000
_FORGET_S = 1.0  # in which the kernel lets go of a deleted file that nobody has open


class Orphans:
    """A sole writer deletes one as soon as the kernel has let go of it.

    A shared mount cannot know who else has the file open. So any client that has puts its mark on
    it, and the file stays until every shared mount's note says that it has heard of the deletion.
    Marks and notes count for as long as that client is mounted, or may be.
    """

    def __init__(self, tree: Tree, files: Files, committer: Committer, presence: Presence) -> None:
        self.sweeper = Sweeper(tree, files, committer)
        self.holds: dict[int, int] = {}  # by the kernel, and by open files
        self.opens: Counter[int] = Counter()
        self._tree = tree
        self._files = files
        self._committer = committer
        self._presence = presence
        self._shared = committer.shared
        self._mark = OPEN_MARK + presence.name.encode()
        self._made_here: set[int] = set()
        self._known_since: dict[int, tuple[float, int]] = {}  # as committed: a time, and a record
        self._notes: list[Note] | None = None  # of the other shared mounts
        self._checked_at = -math.inf
        self._tending = trio.Lock()
        self._reaped = Signal()

    def reap(self, ino: int) -> None:
        """Delete an inode if it is an orphan that nobody can need."""
        inode = self._tree.get(ino)
        if not inode or inode.nlink:
            return
        if not self._shared:
            if ino not in self.holds:
                self.sweeper.delete(inode)
                self._reaped.fire()
        elif not self._tree.is_new_in_txn(ino):
            self._made_here.add(ino)
        elif ino not in self.holds and self._committer.holds(ino):
            self.sweeper.delete(inode)

    def mark_if_open(self, ino: int) -> None:
        """Call this with the lock of an inode that has just lost its last name."""
        if self._shared and self.opens[ino]:
            self._tree.set_xattr(ino, self._mark, b"")

    def _marks(self, ino: int) -> set[bytes]:
        return {name for name in self._tree.xattr_names(ino) if name.startswith(OPEN_MARK)}

    async def sync(self) -> None:
        """Commit all changes. Orphans get no grace if they may be what does not fit."""
        reaped = self._reaped.count
        try:
            await self._committer.sync()
        except NoSpace:
            orphans = self._tree.orphans() if self._shared else []
            unused = [ino for ino in orphans if self._files.is_unsent(ino) and self._is_unused(ino)]
            await self._update(unused, delete=True)
            with trio.move_on_after(_FORGET_S):
                while self._awaits_kernel():
                    await self._reaped.wait()
            if not (await self.sweeper.finish() or unused or self._reaped.count > reaped):
                raise
            await self._committer.sync()

    def _awaits_kernel(self) -> bool:
        """Whether unsent data waits only for a FORGET, which an fsync can overtake."""
        closed = [ino for ino in self._tree.orphans() if ino in self.holds and not self.opens[ino]]
        return not self._shared and any(map(self._files.is_unsent, closed))

    async def start(self, nursery: trio.Nursery) -> None:
        """For a mount. A sole writer deletes at once what an earlier one has left."""
        if not self._shared:
            await self._tend(eager=True)
        nursery.start_soon(self._run)
        nursery.start_soon(self.sweeper.run)

    async def _run(self) -> None:
        while True:
            await trio.sleep(_TEND_S)
            with suppress(CorefsError):
                await self._tend(eager=False)

    async def settle(self) -> None:
        """Delete all that nobody has open, even if it takes a while to be sure of that."""
        self._checked_at = -math.inf
        if await self._tend(eager=True):
            await trio.sleep(_GRACE_S)
            await self._tend(eager=True)
        await self.sweeper.finish()

    async def _tend(self, eager: bool) -> bool:
        """Tell whether some must wait for their grace."""
        committer = self._committer
        async with self._tending:
            orphans, seq = self._tree.orphans(), committer.head_seq
            if not (orphans and committer.accepts_changes):
                self._known_since, self._made_here = {}, set()
                return False
            self._made_here.intersection_update(orphans)
            awaited = not all(map(self._marks, orphans))
            if not any(self.opens[ino] for ino in orphans):  # though its own changes may be stuck
                self._presence.acknowledge(seq, awaited)
            await self._update([ino for ino in orphans if self._is_mismarked(ino)])
            if self._shared and not self._known_since.keys() >= set(orphans):
                await self.sync()
            self._presence.acknowledge(seq, awaited)
            known = now, _ = trio.current_time(), committer.head_seq
            self._known_since = {ino: self._known_since.get(ino, known) for ino in orphans}
            closed = [ino for ino in orphans if not self._is_in_use(ino)]
            ripe = [ino for ino in closed if self._is_ripe(ino, eager)]
            if ripe and (now > self._checked_at + _RECHECK_S or not all(map(self._marks, ripe))):
                notes, self._checked_at = await self._presence.read(), now
                self._notes = notes and [each for each in notes if each.name != self._presence.name]
            ripe = list(filter(self._is_known_to_all, ripe))
            await self._update([ino for ino in ripe if self._is_unused(ino)], delete=True)
            return len(ripe) < len(closed)

    def _is_mismarked(self, ino: int) -> bool:
        marked = self._tree.xattr(ino, self._mark) is not None
        return marked != bool(self._shared and self.opens[ino])

    def _is_ripe(self, ino: int, eager: bool) -> bool:
        grace_s = _GRACE_S if eager or ino in self._made_here else _OTHERS_GRACE_S
        waited_s = trio.current_time() - self._known_since[ino][0]
        return waited_s >= grace_s or not self._shared

    def _is_known_to_all(self, ino: int) -> bool:
        """Whether every other mount has marked it or has it closed, by notes read since it went."""
        known_at, seq = self._known_since.get(ino, (math.inf, 0))
        if self._notes is None or self._checked_at < known_at:
            return False
        return all(note.seen_seq is None or note.seen_seq >= seq for note in self._notes)

    def _is_in_use(self, ino: int) -> bool:
        return bool(self.opens[ino]) or (ino in self.holds and not self._shared)

    def _is_unused(self, ino: int) -> bool:
        if self._is_in_use(ino):
            return False
        marks, mounted = self._marks(ino), {OPEN_MARK + n.name.encode() for n in self._notes or ()}
        return not marks or (self._is_known_to_all(ino) and not marks & mounted)

    async def _update(self, inodes: list[int], delete: bool = False) -> None:
        for batch in batches(inodes, _BATCH):
            await self._committer.hold(set(batch))
            async for ino in Sliced(batch):
                if not self._committer.holds(ino):
                    await self._committer.hold(set(batch))
                inode = self._tree.get(ino)
                if not inode or inode.nlink:  # a merge may have brought it back
                    continue
                if delete and self._is_unused(ino):
                    self.sweeper.delete(inode)
                elif self._is_mismarked(ino) and self.opens[ino]:
                    self._tree.set_xattr(ino, self._mark, b"")
                elif self._is_mismarked(ino):
                    self._tree.remove_xattr(ino, self._mark)
            await trio.lowlevel.checkpoint()
