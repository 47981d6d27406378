"""Time, randomness, threads and small concurrency tools.

The first three are reached only through this module, as `runtime.name(...)`, so that a simulation
can replace them and replay exactly.
"""

import functools
import os
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from backends.contract import HostError
from corefs_fuse import syscalls
from corefs_fuse.errors import CorefsError

T = TypeVar("T")
R = TypeVar("R")

_THREAD_WORTH_BYTES = 256 * 1024


def now_ns() -> int:
    """The wall clock."""
    return time.time_ns()


def now_s() -> float:
    """The wall clock, for times that outlive the process."""
    return now_ns() / 1e9


@functools.cache
def _clock_file() -> int:
    return syscalls.memfd_create(b"corefs-clock")


def file_time_ns() -> int:
    """The time that the kernel gives a file now. It lags the wall clock by up to a tick.

    No clock_gettime shows it: from Linux 6.13 on, it also moves on whenever a file whose times were
    read is changed. So stamp a file and look.
    """
    file = _clock_file()
    os.utime(file)
    return os.fstat(file).st_mtime_ns


def random_bytes(count: int) -> bytes:
    """Bytes fit for keys."""
    return os.urandom(count)


def random_int(bits: int) -> int:
    """A random number below 2**bits."""
    return int.from_bytes(random_bytes((bits + 7) // 8)) % (1 << bits)


async def compute(work: Callable[[], R], size_bytes: int = _THREAD_WORTH_BYTES) -> R:
    """Run `work` in a thread, unless it is so small that the hand-off would cost more."""
    if size_bytes < _THREAD_WORTH_BYTES:
        return work()
    return await trio.to_thread.run_sync(work)


async def run_all(
    work: Callable[[T], Awaitable[R]], items: Iterable[T], limit: int = 64
) -> list[R]:
    """Run `work` on every item, `limit` at a time. The first error cancels the rest, unwrapped."""
    todo = list(items)
    if len(todo) <= 1:
        return [await work(item) for item in todo]
    queue = enumerate(todo)
    results: dict[int, R] = {}
    errors: list[Exception] = []

    async def worker() -> None:
        try:
            for number, item in queue:
                results[number] = await work(item)
        except Exception as error:
            errors.append(error)
            nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for _ in range(min(limit, len(todo))):
            nursery.start_soon(worker)
    if errors:
        raise errors[0]
    return [results[number] for number in range(len(todo))]


def sole_error(error: BaseException) -> BaseException:
    """Unwrap the exception groups that nurseries put around a single error.

    Of several expected errors the first will do. An error outranks a cancellation that came with
    it, which the next `await` raises anew.
    """
    if isinstance(error, BaseExceptionGroup):
        error = error.split(trio.Cancelled)[1] or error
    while isinstance(error, BaseExceptionGroup):
        if len(error.exceptions) > 1 and error.split((CorefsError, HostError))[1]:
            break
        error = error.exceptions[0]
    return error


class Moment:
    """The start of something that is good for a while.

    The monotonic clock stands still in a suspend, and the wall clock can be set back.
    """

    def __init__(self) -> None:
        self._monotonic_s, self._wall_s = trio.current_time(), now_s()

    @property
    def age_s(self) -> float:
        return max(trio.current_time() - self._monotonic_s, now_s() - self._wall_s)


class Signal:
    """Wakes whoever waits now. Test the condition, then wait, with no `await` in between."""

    def __init__(self, *sources: "Signal") -> None:
        self.count = 0
        self._lot = trio.lowlevel.ParkingLot()
        self._followers: list[Signal] = []
        self._sources = sources
        for source in sources:
            source._followers.append(self)

    def detach(self) -> None:
        """Call this if the sources outlive it."""
        for source in self._sources:
            source._followers.remove(self)
        self._sources = ()

    def fire(self) -> None:
        self.count += 1
        if self._lot:
            self._lot.unpark_all()
        for follower in self._followers:
            follower.fire()

    async def wait(self, timeout_s: float | None = None) -> None:
        if timeout_s is None:
            await self._lot.park()
        else:
            with trio.move_on_after(max(timeout_s, 0)):
                await self._lot.park()
