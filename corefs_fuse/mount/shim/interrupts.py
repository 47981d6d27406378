"""Ends the calls of a program that has been told to stop.

The kernel's own notice will not do. It comes for any signal, though a call that gives EINTR is not
restarted, so a timer would fail an fsync. It comes only for the first, and not at all for a read
into the page cache. So we look at the signals of each thread that has a request waiting.

A request is ended by cancelling its handler. Handlers wait first and then make their whole change,
so that leaves nothing half done.
"""

import ctypes
import signal
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Self

import trio

_IDLE_LOOK_S = 0.25
_LOOK_S = 0.1
_GRACE_S = 0.25  # a call that is about to succeed is left to do so

_STOPS = sum(1 << number - 1 for number in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM))
_STOPS_UNLESS_CAUGHT = sum(1 << number - 1 for number in (signal.SIGHUP, signal.SIGQUIT))


class Worker:
    """Lets the requests of one task be cancelled. A cancel scope for each would cost too much."""

    def __init__(self, thread: int = 0) -> None:
        self.thread = ctypes.c_uint32(thread)  # that waits for its present request, or 0
        self.thread_address = ctypes.addressof(self.thread)
        self.scope = trio.CancelScope()
        self.interrupted = False  # quicker to ask than the scope

    def __enter__(self) -> Self:
        current.set(self)
        _workers.add(self)
        self.scope.__enter__()
        return self

    def __exit__(self, *error: Any) -> bool | None:
        _workers.remove(self)
        return self.scope.__exit__(*error)

    def end_request(self) -> None:
        """Call this from its task, outside any inner cancel scope."""
        self.thread.value = 0
        if self.interrupted:
            self.interrupted = False
            self.scope.__exit__(None, None, None)
            self.scope = trio.CancelScope().__enter__()


current: ContextVar[Worker] = ContextVar("worker")
_workers: set[Worker] = set()


def is_interrupted() -> bool:
    """Whether this task's request is to be answered with EINTR, now that it is cancelled."""
    worker = current.get(None)
    return worker is not None and worker.interrupted


def _is_told_to_stop(thread: int) -> bool:
    try:
        lines = Path(f"/proc/{thread}/status").read_bytes().split(b"\n")
        fields = dict(line.partition(b":")[::2] for line in lines)
        names = (b"SigPnd", b"ShdPnd", b"SigBlk", b"SigCgt")
        own, shared, blocked, caught = (int(fields[name], 16) for name in names)
    except (OSError, KeyError):  # it is gone, or /proc does not show it to us
        return False
    return bool((own | shared) & ~blocked & (_STOPS | _STOPS_UNLESS_CAUGHT & ~caught))


async def watch() -> None:
    """Cancel the requests of threads that are to stop, for as long as the mount lasts."""
    told_at: dict[int, float] = {}
    while True:
        now, threads = trio.current_time(), {worker.thread.value for worker in _workers} - {0}
        told_at = {each: told_at.get(each, now) for each in filter(_is_told_to_stop, threads)}
        for worker in _workers:
            if now - told_at.get(worker.thread.value, now) >= _GRACE_S:
                worker.interrupted = True
                worker.scope.cancel()
        await trio.sleep(_LOOK_S if threads else _IDLE_LOOK_S)
