"""Having the kernel walk a path again, when what it cached may be out of date.

On ESTALE it repeats the call, once, and asks for each name anew. That needs no notice to the
kernel, which would wait for a directory while calls in that directory wait for us.
"""

import errno
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn, TypeVar

import trio

from corefs_fuse.meta.metadata import Absorbed
from corefs_fuse.meta.schema import ROOT_INO, TREE_SPAN
from corefs_fuse.meta.tree import Inode
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.filesystem import Filesystem

R = TypeVar("R")

CACHE_S = 1.0  # for which the kernel may keep what others can change
_WALK_S = 1.0  # what a thread may need to get from one request to the next
_REMEMBERED_S = 120.0


@dataclass
class _Repeat:
    """A call that was refused, and that must not be refused again."""

    at: float  # when its last request was answered
    walked: set[int]  # the inodes that it has met
    begun: bool = False  # whether it has looked up a name


class Rechecks:
    def __init__(self, filesystem: Filesystem) -> None:
        self._fs = filesystem
        self._changed_at: dict[int, float] = {}  # by other clients
        self._renamed_at: dict[int, float] = {}
        self._lost_names: dict[tuple[int, bytes], int] = {}  # which the kernel has yet to hear of
        self._reloaded_at = -math.inf
        self._repeats: dict[int, _Repeat] = {}  # by thread
        self._pruned_at = -math.inf

    def note(self, absorbed: Absorbed | None) -> None:
        now = trio.current_time()
        if absorbed is None:
            self._reloaded_at = now
            return
        self._changed_at |= dict.fromkeys(filter(self._fs.is_held, absorbed.changed), now)
        self._renamed_at |= dict.fromkeys(filter(self._fs.is_held, absorbed.renamed), now)
        names = absorbed.sole_names.items()
        self._lost_names |= {name: ino for name, ino in names if self._fs.is_held(ino)}
        if now > self._pruned_at + _REMEMBERED_S:
            self._pruned_at = now
            for times in (self._changed_at, self._renamed_at):
                for key in [key for key, at in times.items() if at < now - _REMEMBERED_S]:
                    del times[key]
            lost = self._lost_names.items()
            self._lost_names = {name: ino for name, ino in lost if self._fs.is_held(ino)}
            repeats = self._repeats.items()
            self._repeats = {t: each for t, each in repeats if each.at > now - _REMEMBERED_S}

    def _arrive(self, thread: int) -> float:
        """Return since when the kernel may have missed news."""
        now, repeat = trio.current_time(), self._repeats.get(thread)
        if repeat and now > repeat.at + _WALK_S:
            del self._repeats[thread]
        return now - CACHE_S - _WALK_S

    def _check(self, thread: int, inodes: Sequence[int], since: float, is_file: bool) -> None:
        """Refuse the call if a path to one of these inodes may now lead elsewhere."""
        walked: set[int] = set()
        if repeat := self._repeats.get(thread):
            repeat.at, walked = trio.current_time(), repeat.walked
        times = [-math.inf]
        for ino in set(inodes) - walked:
            times.append(self._reloaded_at)
            path = [ino, *self._fs.directories_above(ino)] if self._renamed_at else []
            times += [self._renamed_at.get(each, -math.inf) for each in path]
            times += [self._changed_at.get(ino, -math.inf)] if is_file else []
        if max(times) >= since:
            self.refuse(thread, inodes)

    def is_exempt(self, ino: int) -> bool:
        """The kernel must not cache such an inode, as the end of a repeated `stat` goes unseen."""
        repeats = (each for each in self._repeats.values() if ino in each.walked)
        return any(trio.current_time() <= each.at + _WALK_S for each in repeats)

    def refuse(self, thread: int, inodes: Sequence[int]) -> NoReturn:
        above = {each for ino in inodes for each in self._fs.directories_above(ino)}
        self._repeats[thread] = _Repeat(trio.current_time(), {ROOT_INO, *inodes, *above})
        raise Refusal(errno.ESTALE)

    async def lookup(self, thread: int, parent: int, name: bytes) -> Inode:
        """The path so far is checked if it ends here. Else the next request sees to it."""
        since = self._arrive(thread)
        await self._fs.refresh(parent)
        if (repeat := self._repeats.get(thread)) and not repeat.begun:
            repeat.begun = True  # a walk may start from any directory
            repeat.walked.update((parent, *self._fs.directories_above(parent)))
        # If it only checks a name that it has cached, the kernel hides any error and asks again.
        asks_again = self._fs.is_held(self._lost_names.pop((parent, name), 0))
        try:
            inode = self._fs.lookup(parent, name)
        except Refusal:
            if not asks_again:
                self._check(thread, [parent], since, is_file=False)
            raise
        if repeat and parent in repeat.walked:  # or a later call has come by the kernel's cache
            repeat.at = trio.current_time()
            repeat.walked.add(inode.ino)
        return inode

    async def before_reading(self, thread: int, ino: int, is_file: bool = False) -> None:
        since = self._arrive(thread)
        await self._fs.refresh(ino)
        self._check(thread, [ino], since, is_file)

    async def before_opening(self, thread: int, ino: int, is_file: bool) -> None:
        await self.before_reading(thread, ino, is_file)
        self._repeats.pop(thread, None)

    async def change(
        self, thread: int, inodes: Sequence[int], call: Callable[[], Awaitable[R]]
    ) -> R:
        """Make a change to inodes that were found by their paths. Locks keep those current."""
        since, live = self._arrive(thread), [ino for ino in inodes if ino < TREE_SPAN]

        async def checked() -> R:
            self._fs.require_changeable(live)
            self._check(thread, live, since, is_file=False)
            return await call()

        repeat = self._repeats.get(thread)
        try:
            return await self._fs.with_locks(checked)
        finally:
            if self._repeats.get(thread) is repeat:
                self._repeats.pop(thread, None)
