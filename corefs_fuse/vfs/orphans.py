"""Inodes that have no name left, and when they may go."""

import math
from collections import Counter
from contextlib import suppress
from itertools import islice

import trio

from corefs_fuse.errors import CorefsError, NoSpace
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.presence import Presence
from corefs_fuse.meta.tree import Inode, Tree
from corefs_fuse.vfs.attributes import OPEN_MARK
from corefs_fuse.vfs.files import Files

_TEND_S = 3.0
_GRACE_S = 15.0  # in which every shared mount hears of a deletion, and marks the file
_OTHERS_GRACE_S = 4 * _GRACE_S  # if the client that deleted it is left to see to it
_RECHECK_S = 60.0
_BATCH = 1000


class Orphans:
    """A sole writer deletes one as soon as the kernel has let go of it.

    A shared mount cannot know who else has the file open. So it stays for a while, and any client
    that has it open puts its mark on it. A mark counts for as long as that client is mounted.
    """

    def __init__(self, tree: Tree, files: Files, committer: Committer, presence: Presence) -> None:
        self.holds: dict[int, int] = {}  # by the kernel, and by open files
        self.opens: Counter[int] = Counter()
        self._tree = tree
        self._files = files
        self._committer = committer
        self._presence = presence
        self._mark = OPEN_MARK + presence.name.encode()
        self._made_here: set[int] = set()
        self._known_since: dict[int, float] = {}  # and committed
        self._mounted: set[bytes] | None = None  # the marks that count
        self._checked_at = -math.inf
        self._tending = trio.Lock()

    def reap(self, ino: int) -> None:
        """Delete an inode if it is an orphan that nobody can need."""
        inode = self._tree.get(ino)
        if not inode or inode.nlink:
            return
        if not self._committer.shared:
            if ino not in self.holds:
                self._delete(inode)
        elif not self._tree.is_uncut(ino):
            self._made_here.add(ino)
        elif ino not in self.holds and self._committer.holds(ino):
            self._delete(inode)

    def mark_if_open(self, ino: int) -> None:
        """Call this with the lock of an inode that has just lost its last name."""
        if self._committer.shared and self.opens[ino]:
            self._tree.set_xattr(ino, self._mark, b"")

    def reap_leftovers(self) -> None:
        """Those of an earlier mount."""
        for ino in self._tree.orphans() if not self._committer.shared else ():
            if not self._marks(ino) - {self._mark}:
                self.reap(ino)

    def _delete(self, inode: Inode) -> None:
        self._files.truncate(inode, 0)
        self._tree.delete(inode.ino)

    def _marks(self, ino: int) -> set[bytes]:
        return {name for name in self._tree.xattr_names(ino) if name.startswith(OPEN_MARK)}

    async def sync(self) -> None:
        """Commit all changes. Orphans get no grace if they may be what does not fit."""
        try:
            await self._committer.sync()
        except NoSpace:
            orphans = self._tree.orphans() if self._committer.shared else []
            unused = [ino for ino in orphans if self._files.is_unsent(ino) and self._is_unused(ino)]
            if not unused:
                raise
            await self._update(unused, delete=True)
            await self._committer.sync()

    async def run(self) -> None:
        """For a shared mount."""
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

    async def _tend(self, eager: bool) -> bool:
        """Tell whether some must wait for their grace."""
        committer = self._committer
        async with self._tending:
            orphans = self._tree.orphans()
            self._made_here.intersection_update(orphans)
            await self._update([ino for ino in orphans if self._is_mismarked(ino)])
            if committer.shared and not self._known_since.keys() >= set(orphans):
                await self.sync()
            now = trio.current_time()
            self._known_since = {ino: self._known_since.get(ino, now) for ino in orphans}
            ripe = [ino for ino in orphans if self._is_ripe(ino, eager)]
            if now > self._checked_at + _RECHECK_S and any(map(self._marks, ripe)):
                notes = await self._presence.read()
                marks = {OPEN_MARK + note.name.encode() for note in notes or ()}
                self._mounted, self._checked_at = None if notes is None else marks, now
            await self._update([ino for ino in ripe if self._is_unused(ino)], delete=True)
            return any(not self.opens[ino] for ino in set(orphans).difference(ripe))

    def _is_mismarked(self, ino: int) -> bool:
        marked = self._tree.xattr(ino, self._mark) is not None
        return marked != bool(self._committer.shared and self.opens[ino])

    def _is_ripe(self, ino: int, eager: bool) -> bool:
        grace_s = _GRACE_S if eager or ino in self._made_here else _OTHERS_GRACE_S
        waited_s = trio.current_time() - self._known_since[ino]
        return waited_s >= grace_s or not self._committer.shared

    def _is_unused(self, ino: int) -> bool:
        if self.opens[ino] or (ino in self.holds and not self._committer.shared):
            return False
        marks = self._marks(ino)
        # A client that has mounted since the last look may have made a mark.
        lately = self._checked_at >= self._known_since.get(ino, math.inf)
        return not marks or (lately and self._mounted is not None and not marks & self._mounted)

    async def _update(self, inodes: list[int], delete: bool = False) -> None:
        rest = iter(inodes)
        while batch := list(islice(rest, _BATCH)):
            await self._committer.hold(set(batch))
            for inode in filter(None, map(self._tree.get, batch)):
                if inode.nlink:  # a merge may have brought it back
                    continue
                if delete and self._is_unused(inode.ino):
                    self._delete(inode)
                elif self._is_mismarked(inode.ino) and self.opens[inode.ino]:
                    self._tree.set_xattr(inode.ino, self._mark, b"")
                elif self._is_mismarked(inode.ino):
                    self._tree.remove_xattr(inode.ino, self._mark)
            await trio.lowlevel.checkpoint()
