"""Deleting the extents of large files a batch at a time, so that the mount goes on meanwhile.

The call that truncates or deletes a file makes all of the change that shows. Its transaction also
says what is left to do, so after a crash any writer can go on with that.
"""

import itertools
from contextlib import suppress

import trio

from corefs_fuse.errors import CorefsError
from corefs_fuse.log.committer import Committer
from corefs_fuse.meta.tree import DYING, Inode, Tree
from corefs_fuse.vfs.files import Files

_LOOK_INTERVAL_S = 3.0
_OTHERS_GRACE_S = 60.0  # in which a shared mount leaves the work to the one that began it
_BATCHES_PER_TXN = 8
_SWEEPER_REST_S = 0.001


class Sweeper:
    def __init__(self, tree: Tree, files: Files, committer: Committer) -> None:
        self._tree = tree
        self._files = files
        self._committer = committer

    def delete(self, inode: Inode) -> None:
        """Delete an orphan that nobody needs. Of a large one take a batch, and mark it `DYING`."""
        if self._files.shed(inode):
            inode.born_ns = DYING
            self._tree.save(inode)
        else:
            self._tree.delete(inode.ino)

    def _pending(self) -> list[int]:
        return self._files.unswept() + self._tree.dying()

    def _take_batch(self, ino: int) -> bool:
        """Tell whether there was any."""
        inode = self._tree.get(ino)
        if inode and inode.born_ns == DYING:
            self.delete(inode)
            return True
        return self._files.sweep(ino)

    async def _sweep(self, ino: int) -> None:
        committer = self._committer
        for count in itertools.count(1):
            if not committer.holds(ino):
                await committer.hold({ino})
            if not (committer.accepts_changes and self._take_batch(ino)):
                return
            if count % _BATCHES_PER_TXN == 0:
                committer.end_transaction()
            await trio.sleep(_SWEEPER_REST_S)

    async def finish(self, dying_too: bool = True) -> bool:
        """Return at a moment when nothing is left to sweep. Tell whether there was anything."""
        swept, pending = False, self._pending if dying_too else self._files.unswept
        while self._committer.accepts_changes and (inodes := pending()):
            await self._sweep(inodes[0])
            swept = True
        return swept

    async def run(self) -> None:
        """Sweep whatever turns up, until cancelled."""
        seen_at: dict[int, float] = {}
        while True:
            await trio.sleep(_LOOK_INTERVAL_S)
            with suppress(CorefsError):
                now = trio.current_time()
                seen_at = {ino: seen_at.get(ino, now) for ino in self._pending()}
                for ino, since in seen_at.items():
                    if self._committer.holds(ino) or now - since >= _OTHERS_GRACE_S:
                        await self._sweep(ino)
