"""Having the kernel walk a path again, when what it cached may be out of date.

On ESTALE it repeats the call, once, and asks for each name anew. That needs no notice to the
kernel, which would wait for a directory while calls in that directory wait for us.
"""

import errno
import math

import trio

from corefs_fuse.meta.metadata import Absorbed
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.filesystem import Filesystem

CACHE_S = 1.0  # for which the kernel may keep what others can change
_WALK_S = 1.0  # what a thread may need to get from one request to the next
_REMEMBERED_S = 120.0


class Rechecks:
    def __init__(self, filesystem: Filesystem) -> None:
        self._fs = filesystem
        self._changed_at: dict[int, float] = {}  # by other clients
        self._renamed_at: dict[int, float] = {}
        self._reloaded_at = -math.inf
        self._repeating: dict[int, float] = {}  # threads, and when each was last answered
        self._pruned_at = -math.inf

    def note(self, absorbed: Absorbed | None) -> None:
        now = trio.current_time()
        if absorbed is None:
            self._reloaded_at = now
            return
        self._changed_at |= dict.fromkeys(filter(self._fs.is_held, absorbed.changed), now)
        self._renamed_at |= dict.fromkeys(filter(self._fs.is_held, absorbed.renamed), now)
        if now > self._pruned_at + _REMEMBERED_S:
            self._pruned_at = now
            for times in (self._changed_at, self._renamed_at, self._repeating):
                for key in [key for key, at in times.items() if at < now - _REMEMBERED_S]:
                    del times[key]

    async def begin(self, ino: int, thread: int) -> float:
        """Bring an inode up to date. Return since when the kernel may have missed news."""
        began = trio.current_time()
        repeats = began < self._repeating.pop(thread, -math.inf) + _WALK_S
        await self._fs.refresh(ino)
        if not repeats:
            return began - CACHE_S - _WALK_S
        self._repeating[thread] = trio.current_time()
        return math.inf

    def end(self, ino: int, thread: int, since: float, attributes_too: bool) -> None:
        """A walk ends at this inode. Refuse it if the path may now lead elsewhere."""
        self._repeating.pop(thread, None)
        stale = self._reloaded_at >= since or (
            attributes_too and self._changed_at.get(ino, -math.inf) >= since
        )
        if self._renamed_at and not stale:
            path = [ino, *self._fs.directories_above(ino)]
            stale = any(self._renamed_at.get(each, -math.inf) >= since for each in path)
        if stale:
            self.refuse(thread)

    def refuse(self, thread: int) -> None:
        self._repeating[thread] = trio.current_time()
        raise Refusal(errno.ESTALE)
