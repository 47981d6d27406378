"""How fast one host takes blocks, beside the others."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from statistics import median_low

import trio

_MIN_TIMED_BYTES = 128 * 1024  # a smaller block measures the round trip
_MIN_WAIT_S = 0.5  # a host that takes a block in less holds nobody up
# A host is slow once it has taken this many times as long as the others, and they wait for it.
_LATE_FACTOR = 1.5
_RECOVERED_SHARE = 1 / 2  # of the others' rate
_RATE_MEMORY = 0.5  # the weight that earlier blocks keep at each new one
_VERDICT_KEPT_S = 600.0  # without a block to confirm it


class UploadSpeed:
    """Tells a host that takes blocks slowly from a line that is slow for all.

    Such a host answers promptly and is never silent, so only the time of its blocks shows it.
    """

    def __init__(self, others: Callable[[], Iterable["UploadSpeed"]]) -> None:
        self._others = others
        self._pending_bytes = 0
        self._waiting_since = 0.0  # when it last finished a block, or began after a rest
        self._finished_at = -math.inf
        self._recent_bytes = self._recent_s = 0.0
        self._slow = False

    @property
    def _bytes_per_s(self) -> float:
        return self._recent_bytes / self._recent_s if self._recent_s else math.inf

    def is_slow(self) -> bool:
        if not (self._slow or self._pending_bytes):
            return False
        if not self._pending_bytes:
            self._slow = trio.current_time() < self._finished_at + _VERDICT_KEPT_S
        elif not self._slow:
            self._slow = self._holds_others_up()
        return self._slow

    def _holds_others_up(self) -> bool:
        """Whether most hosts have long finished, so that the line is no excuse."""
        if (waited_s := trio.current_time() - self._waiting_since) < _MIN_WAIT_S:
            return False
        active = [
            each
            for each in self._others()
            if each._pending_bytes or each._finished_at > self._waiting_since
        ]
        rates = [each._bytes_per_s for each in active if not each._pending_bytes]
        if 2 * len(rates) <= len(active):
            return False
        return waited_s > _LATE_FACTOR * self._pending_bytes / median_low(rates)

    def _keeps_up(self) -> bool:
        rates = [each._bytes_per_s for each in self._others() if each._recent_s]
        return self._bytes_per_s >= _RECOVERED_SHARE * median_low(rates or [0.0])

    @contextmanager
    def track(self, size_bytes: int) -> Iterator[None]:
        """Time the sending of one block. Several may overlap."""
        if size_bytes < _MIN_TIMED_BYTES:
            yield
            return
        if not self._pending_bytes:
            self._waiting_since = trio.current_time()
        self._pending_bytes += size_bytes
        started = trio.current_time()
        try:
            yield
            now = self._finished_at = trio.current_time()
            self._recent_bytes = _RATE_MEMORY * self._recent_bytes + size_bytes
            self._recent_s = _RATE_MEMORY * self._recent_s + now - self._waiting_since
            self._waiting_since = now
            if self._slow and self._pending_bytes == size_bytes:
                self._slow = now - started >= _MIN_WAIT_S and not self._keeps_up()
        finally:
            self._pending_bytes -= size_bytes
