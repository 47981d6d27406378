"""How pyfuse3's workers wait for the kernel's next request.

On its own, pyfuse3 spends two turns of the event loop and a change of task on every request, which
is more than most handlers cost. Here a worker that has answered one request takes the next at once.
It goes in by the door that `pyfuse3.asyncio` uses: the module's name `trio`. And since this is
where one request ends and the next begins, it keeps track of who waits for each worker.
"""

import select
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pyfuse3
import trio

from corefs_fuse.mount.shim import hooks, interrupts

_TURN_S = 0.001  # after this long, the other tasks run
_LINGER_S = 0.0001  # a program that is busy with files sends its next request within this
_MAX_MISSES = 5  # each in a row doubles the pause before the next try
_ALARM_S = 0.25


class Intake:
    """Keeps waiters apart, and lets one go only with a request to read: the device blocks."""

    def __init__(self) -> None:
        self._poll = select.poll()
        self._lock = trio.Lock()
        self._turn_ends = 0.0
        self._misses = self._lingers_to_skip = 0
        self._serving = self._closing = False
        self.device = -1  # known from the first wait on

    async def wait_readable(self, descriptor: int) -> None:
        now, task = time.monotonic(), trio.lowlevel.current_task()
        # trio clears this when a task wakes. If the last handler slept, the others have just run.
        may_go_on = now < self._turn_ends or (task.custom_sleep_data is None and self._serving)
        if may_go_on and (self._poll.poll(0) or self._linger(now + _LINGER_S)):
            task.custom_sleep_data = self
            return
        self.device = descriptor
        self._poll.register(descriptor, select.POLLIN)
        async with self._lock:
            while not self._closing:
                await trio.lowlevel.wait_readable(descriptor)
                if self._poll.poll(0):  # a worker that did not wait may have been quicker
                    self._turn_ends = time.monotonic() + _TURN_S
                    self._serving, task.custom_sleep_data = True, self
                    return
        raise trio.ClosedResourceError

    def _linger(self, until: float) -> bool:
        """Spin for a request. Where that is in vain, as on a busy machine, it is soon rare."""
        if self._lingers_to_skip:
            self._lingers_to_skip -= 1
            return False
        while time.monotonic() < until:
            if self._poll.poll(0):
                self._misses = 0
                return True
        self._lingers_to_skip = 2**self._misses - 1
        self._misses = min(self._misses + 1, _MAX_MISSES)
        return False

    def has_request(self) -> bool:
        return not self._closing and any(event == select.POLLIN for _, event in self._poll.poll(0))

    def notify_closing(self, descriptor: int) -> None:
        self._serving, self._closing, self._turn_ends = False, True, 0.0
        trio.lowlevel.notify_closing(descriptor)


@contextmanager
def interrupting_reads() -> Iterator[None]:
    """The request of a program that is killed is withdrawn, even between our poll and the read.

    The read then holds up the whole process until the next request. pyfuse3 cannot use a device
    that does not block, but it starts over after a signal.
    """
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, _ALARM_S, _ALARM_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def install() -> Intake:
    """Call this before `pyfuse3.init`."""
    intake = Intake()
    session_loop = vars(pyfuse3)["_session_loop"]

    async def work(*arguments: object) -> None:
        with interrupts.Worker():
            await session_loop(*arguments)

    async def wait_readable(descriptor: int) -> None:
        worker = interrupts.current.get()
        worker.end_request()
        await intake.wait_readable(descriptor)
        hooks.caller.value = worker.thread_address

    vars(pyfuse3)["_session_loop"] = work
    waiting = {"wait_readable": wait_readable, "notify_closing": intake.notify_closing}
    lowlevel = SimpleNamespace(**vars(trio.lowlevel) | waiting)
    vars(pyfuse3)["trio"] = SimpleNamespace(
        **vars(trio) | {"lowlevel": lowlevel, "Lock": nullcontext}
    )
    return intake
