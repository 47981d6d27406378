"""Holding background work to a rate, behind reads and writes, and showing how far it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from corefs_fuse.reports import Activity
from corefs_fuse.store.uploader import Uploader
from corefs_fuse.vfs.reading import Reading

_QUIET_S = 0.25
_MAX_YIELD_S = 5.0


class LowPriority:
    """While the user reads or writes, work goes piece by piece, and rests half the time."""

    def __init__(self, reading: Reading, uploader: Uploader) -> None:
        self._reading = reading
        self._uploader = uploader
        self._active = 0
        self._rest_until = 0.0

    def _user_busy(self) -> bool:
        return self._reading.idle_s < _QUIET_S or self._uploader.sending

    async def wait_turn(self) -> None:
        while self._user_busy() and (self._active or trio.current_time() < self._rest_until):
            await trio.sleep(_QUIET_S)

    @contextmanager
    def working(self) -> Iterator[None]:
        self._active += 1
        started = trio.current_time()
        try:
            yield
        finally:
            self._active -= 1
            now = trio.current_time()
            self._rest_until = now + min(now - started, _MAX_YIELD_S)


@dataclass
class Progress:
    task: str
    total_bytes: int
    done_bytes: int = 0
    started: float = field(default_factory=trio.current_time)

    def report(self) -> Activity:
        rate = self.done_bytes / max(trio.current_time() - self.started, 1e-3)
        total_bytes = max(self.total_bytes, self.done_bytes)
        seconds_left = round((total_bytes - self.done_bytes) / rate) if rate else None
        return Activity(self.task, self.done_bytes, total_bytes, round(rate), seconds_left)


class Activities:
    """The long work under way."""

    def __init__(self) -> None:
        self._running: list[Progress] = []

    @contextmanager
    def track(self, task: str, total_bytes: int) -> Iterator[Progress]:
        progress = Progress(task, total_bytes)
        self._running.append(progress)
        try:
            yield progress
        finally:
            self._running = [each for each in self._running if each is not progress]

    def report(self) -> list[Activity]:
        return [progress.report() for progress in self._running if progress.total_bytes]
