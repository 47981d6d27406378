"""The client's line to the hosts: the limits that the user sets, and how fast uploads go."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from corefs_fuse.settings import Settings

_ASSUMED_BYTES_PER_S = 2**20  # until something is measured
_MIN_SAMPLE_BYTES = 512 * 1024  # less than this measures the round trip, and not the line
_HALF_LIFE_S = 2.0  # of a measurement, in time spent sending
_STALE_S = 600.0  # by then a laptop may be on another line
_BURST_S = 0.1
_LOOK_INTERVAL_S = 1.0


class Throttle:
    """Holds its callers together to a rate. A rate of zero is no limit."""

    def __init__(self, bytes_per_s: Callable[[], int]) -> None:
        self.bytes_per_s = bytes_per_s
        self._asked_bytes = 0
        self._allowed_bytes = 0.0
        self._allowed_at = -math.inf

    def _allow(self) -> int:
        """Count the time that has passed at the present rate, and return that rate."""
        rate, now = self.bytes_per_s(), trio.current_time()
        earned_bytes = rate * (now - self._allowed_at) if rate else math.inf
        most_bytes = self._asked_bytes + rate * _BURST_S
        self._allowed_bytes = min(self._allowed_bytes + earned_bytes, most_bytes)
        self._allowed_at = now
        return rate

    async def spend(self, size_bytes: int) -> None:
        """Wait until so many bytes are allowed. A new rate also holds for those who wait."""
        if not self.bytes_per_s() and self._allowed_bytes >= self._asked_bytes:
            return
        self._allow()
        self._asked_bytes = turn_bytes = self._asked_bytes + size_bytes
        while rate := self._allow():
            wait_s = max(turn_bytes - self._allowed_bytes, 0) / rate
            await trio.sleep(min(wait_s, _LOOK_INTERVAL_S))
            if wait_s <= _LOOK_INTERVAL_S:
                return


class Limits:
    """The user's caps on blocks to and from all hosts together. The log and probes are exempt."""

    def __init__(self, settings: Settings) -> None:
        self.upload = Throttle(lambda: settings.upload_bandwidth)
        self.download = Throttle(lambda: settings.download_bandwidth)


class UploadRate:
    """How many bytes of segments reach their hosts in a second of sending, parity and all."""

    def __init__(self, limits: Limits) -> None:
        self._limit = limits.upload
        self._sending = 0
        self._since = -math.inf  # the last start or end of a segment
        self._unsettled_s = 0.0  # spent sending since a segment last got through
        self._recent_bytes = 0.0
        self._recent_s = 0.0

    @property
    def measured(self) -> bool:
        stale = not self._sending and trio.current_time() - self._since > _STALE_S
        return self._recent_s > 0 and not stale

    @property
    def bytes_per_s(self) -> float:
        limit = self._limit.bytes_per_s() or math.inf
        if self.measured:
            return min(self._recent_bytes / self._recent_s, limit)
        return min(_ASSUMED_BYTES_PER_S, limit / 2)

    def _count(self, change: int) -> None:
        now = trio.current_time()
        if self._sending:
            self._unsettled_s += now - self._since
        elif not self.measured:
            self._recent_bytes = self._recent_s = 0.0
        self._sending += change
        self._since = now

    @contextmanager
    def measuring(self, size_bytes: int, got_through: Callable[[], bool]) -> Iterator[None]:
        """Time the sending of one segment. Several may overlap."""
        if size_bytes < _MIN_SAMPLE_BYTES:
            yield
            return
        self._count(+1)
        try:
            yield
        finally:
            self._count(-1)
            spent_s, self._unsettled_s = self._unsettled_s, 0.0
            if got_through():
                kept = 0.5 ** (spent_s / _HALF_LIFE_S)
                self._recent_bytes = kept * self._recent_bytes + size_bytes
                self._recent_s = kept * self._recent_s + spent_s
