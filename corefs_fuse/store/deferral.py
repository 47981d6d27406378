"""`upload.defer`: leaving the blocks beyond a quorum to repair, while more data waits."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import trio

from corefs_fuse.settings import Settings
from corefs_fuse.store.link import Link
from corefs_fuse.store.rooms import room_bytes
from corefs_fuse.store.spool import Spooled

# The line counts as idle after this long. It is more than a writer needs to seal its next segment.
IDLE_AFTER_S = 3.0
_NEXT_WRITE_S = 0.5  # a program that was held up is expected to write again within this


class Deferral:
    """Knows which segments may do without their last blocks, and for how long repair must wait.

    A *burst* is a time in which blocks keep being deferred.
    """

    def __init__(self, settings: Settings, unsealed_bytes: Callable[[], int]) -> None:
        self._unsealed_bytes = unsealed_bytes  # written, and not yet in a sealed segment
        self._settings = settings
        self._began_at = self._busy_at = -math.inf
        self._owed_bytes = 0  # the most that one host is still to get from this burst
        self._has_room = True
        self._suspensions = 0
        self._waiting_writers = 0
        self._writer_waited_at = -math.inf

    @property
    def _in_burst(self) -> bool:
        return trio.current_time() < self._busy_at + IDLE_AFTER_S

    @property
    def _enabled(self) -> bool:
        """A writer that never pauses must not keep the margin low for ever."""
        overdue = trio.current_time() > self._began_at + self._settings.repair_max_delay_s
        return self._settings.upload_defer and not (
            self._suspensions or (self._in_burst and overdue)
        )

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """While this lasts, no block is deferred, and repair does not wait."""
        self._suspensions += 1
        try:
            yield
        finally:
            self._suspensions -= 1

    @property
    def holds_repair(self) -> bool:
        return self._in_burst and self._enabled and self._has_room

    def allows(self, segment: Spooled, links: Iterable[Link]) -> bool:
        """A copy must be as safe as what it replaces, and deferred blocks must fit later."""
        if segment.is_copy or not self._enabled:
            return False
        owed_bytes = (self._owed_bytes if self._in_burst else 0) + segment.length // segment.code.k
        self._has_room = sum(room_bytes(link) > owed_bytes for link in links) >= segment.code.n
        return self._has_room

    @contextmanager
    def writer_waiting(self) -> Iterator[None]:
        """Wrap a write's wait for the line in this."""
        self._waiting_writers += 1
        try:
            yield
        finally:
            self._waiting_writers -= 1
            self._writer_waited_at = trio.current_time()

    def expects_more(self, segment: Spooled) -> bool:
        """Whether programs are about to fill another segment like this one."""
        held_up = trio.current_time() < self._writer_waited_at + _NEXT_WRITE_S
        return bool(
            self._waiting_writers or held_up or self._unsealed_bytes() > segment.length // 4
        )

    def note_busy(self) -> None:
        """Call this again and again while segments wait for each other."""
        if not self._in_burst:
            self._began_at, self._owed_bytes = trio.current_time(), 0
        self._busy_at = trio.current_time()

    def note_deferred(self, segment: Spooled) -> None:
        self._owed_bytes += segment.length // segment.code.k
