"""The locks of one session: which it holds, which it waits for, and which it must give up."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from backends.lock_service import EVERYTHING, Reply, Request
from corefs_fuse.log.write_set import WriteSet

LEAST_HOLD_S = 0.05  # so that a lock which goes to and fro serves more than one change each time
_IDLE_S = 10.0
# The holder of the next lock may need this one first, to delete what keeps it from committing.
_KEEP_S = 10.0


class Locks:
    """A lock is kept until it is recalled or idle, and goes only once its changes are committed.

    A change waits until all its locks are held together. Meanwhile it keeps only those that rank
    below all that it lacks, and none against `EVERYTHING`, so clients never wait in a circle.
    """

    def __init__(self) -> None:
        self._waiting: list[set[int]] = []
        self.clear()

    def clear(self) -> None:
        self._used_at: dict[int, float] = {}  # all that are held
        self._granted_at: dict[int, float] = {}
        self._leaving: set[int] = set()
        self._queued: set[int] = set()
        self._unstated: set[int] = set()  # held, and the lock service does not know it
        self._wanted: set[int] = set()  # by others

    def restate(self) -> None:
        """Call this for each new connection."""
        self._unstated, self._queued, self._wanted = set(self._used_at), set(), set()

    @property
    def idle(self) -> bool:
        return not (self._used_at or self._waiting)

    @property
    def awaited(self) -> bool:
        return bool(self._waiting)

    @property
    def is_recalled(self) -> bool:
        return bool(self._leaving)

    @property
    def in_last_moments(self) -> bool:
        """Whether a lock is wanted elsewhere, and may still be used."""
        return bool(self._wanted_here() - self._leaving)

    def covering(self, lock: int, even_recalled: bool = False) -> int | None:
        """The lock itself or `EVERYTHING`, if one of them may be used."""
        for each in (lock, EVERYTHING):
            if each in self._used_at and (even_recalled or each not in self._leaving):
                return each
        return None

    def use(self, lock: int) -> None:
        self._used_at[lock] = trio.current_time()

    def add(self, lock: int) -> None:
        """Take a lock that no other client can have."""
        self.use(lock)
        self._unstated.add(lock)

    @contextmanager
    def waiting(self, locks: set[int]) -> Iterator[None]:
        """Once all are held, they stay so until this ends."""
        self._waiting.append(locks := set(locks))
        try:
            yield
        finally:
            self._waiting.remove(locks)

    def _lacking(self, locks: set[int]) -> set[int]:
        return {lock for lock in locks if self.covering(lock) is None}

    def _wanted_here(self) -> set[int]:
        if EVERYTHING in self._wanted:
            return set(self._used_at)
        return (self._wanted | {EVERYTHING}) & self._used_at.keys() if self._wanted else set()

    def _age_s(self, lock: int) -> float:
        return trio.current_time() - self._granted_at.get(lock, -math.inf)

    def _kept(self) -> set[int]:
        kept: set[int] = set()
        for locks in self._waiting:
            if not (lacking := self._lacking(locks)):
                kept |= {cover for lock in locks if (cover := self.covering(lock)) is not None}
            elif EVERYTHING not in self._wanted:
                lowest = min(lacking)
                kept |= {lock for lock in locks if lock < lowest and self._age_s(lock) < _KEEP_S}
        return kept

    def leaving(self) -> set[int]:
        """The locks that were recalled, and that no change may use any more."""
        self._leaving &= (wanted := self._wanted_here())
        if recalled := {
            each for each in wanted - self._leaving if self._age_s(each) >= LEAST_HOLD_S
        }:
            self._leaving |= recalled - self._kept()
        return self._leaving

    def fill_in(self, request: Request, uncommitted: Callable[[], WriteSet], tidy: bool) -> None:
        """Say what to drop and what to queue for. With `tidy`, idle locks go too."""
        going = set(self._leaving)
        if tidy:
            before = trio.current_time() - _IDLE_S
            going |= {lock for lock, at in self._used_at.items() if at < before} - self._kept()
        if going:
            going -= uncommitted()
        for lock in going:
            del self._used_at[lock]
            self._granted_at.pop(lock, None)
        self._leaving -= going
        self._unstated -= going
        lacking = set().union(*map(self._lacking, self._waiting)) - self._used_at.keys()
        request.drop = sorted(going | (self._queued - lacking))
        request.want = sorted(lacking - self._queued)
        self._queued = lacking

    def tell(self, request: Request) -> None:
        request.hold, self._unstated = sorted(self._unstated), set()

    def take(self, reply: Reply, may_grant: bool) -> None:
        self._wanted = set(reply.wanted)
        granted = self._queued - set(reply.blocked) if may_grant else set()
        for lock in sorted(granted):
            self.add(lock)
            self._granted_at[lock] = trio.current_time()
        self._queued -= granted
