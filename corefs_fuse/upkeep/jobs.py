"""The job runner: background work that is done again and again, and how far long work is."""

import logging
import math
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import Activity
from corefs_fuse.runtime import Signal

log = logging.getLogger(__name__)


@dataclass
class Job:
    """One kind of background work: a step, and when to take it. The first is taken at once.

    A step that raises is tried again, so a fault in upkeep cannot end the mount.
    """

    name: str  # the log puts it before each error
    step: Callable[[], Awaitable[float | None]]  # may return the seconds until it is next due
    every_s: float = math.inf  # the longest wait between two steps
    when: Callable[[], object] = lambda: True  # while this is false, steps are left out
    wake: Signal = field(default_factory=Signal)  # ends the wait, even if fired during the step
    rest_s: float = 0.0  # follows each wait, so that a burst of signals causes one step
    retry_s: float = 30.0  # after an error

    async def run(self) -> None:
        """Take steps until cancelled. An error is logged once, and not again while it persists."""
        complaint = None
        while True:
            fired, due_in_s = self.wake.count, None
            try:
                if self.when():
                    due_in_s = await self.step()
                    complaint = None
            except Exception as caught:
                error = runtime.sole_error(caught)
                if str(error) != complaint:
                    expected = isinstance(error, CorefsError | OSError)
                    level = logging.WARNING if expected else logging.ERROR
                    log.log(level, "%s: %s", self.name, error, exc_info=not expected)
                complaint = str(error)
                await trio.sleep(self.retry_s)
                continue
            if self.wake.count == fired:
                await self.wake.wait(min(self.every_s, math.inf if due_in_s is None else due_in_s))
            await trio.sleep(self.rest_s)


async def run_jobs(jobs: Iterable[Job]) -> None:
    """Run jobs side by side, until cancelled."""
    async with trio.open_nursery() as nursery:
        for job in jobs:
            nursery.start_soon(job.run, name=job.name)


@dataclass
class Progress:
    """How far one task is. The task keeps the counts current."""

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
    """The long tasks under way, for status and progress bars."""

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
