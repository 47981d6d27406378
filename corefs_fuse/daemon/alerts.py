"""Running the user's command when the state of the volume changes."""

import logging
import os
import signal
import subprocess
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

import trio

from corefs_fuse.reports import StatusReport, to_json
from corefs_fuse.units import format_size, printable

log = logging.getLogger(__name__)


# A change must last this long, so that a block in flight or a reconnection is no news.
SETTLE_S = 10.0
TIME_LIMIT_S = 60.0
RETRY_S = 60.0
ATTEMPTS = 3
_LOOK_S = 1.0
_OUTPUT_KEPT_BYTES = 300


class AlertState(NamedTuple):
    """The part of the status whose changes are news."""

    state: str
    can_lose: int
    writable: bool
    hosts_down: tuple[str, ...]
    space_low: bool
    churning: bool

    @classmethod
    def of(cls, report: StatusReport) -> "AlertState":
        down = tuple(h.name for h in report.hosts if not h.answers)
        churning = bool(report.churn and report.churn.unusual)
        writable = not report.write_problem
        return cls(report.state, report.can_lose, writable, down, report.space_low, churning)


def _facts(report: StatusReport, previous_state: str) -> dict[str, str]:
    now = AlertState.of(report)
    summary = f"corefs volume {report.volume} is {now.state}; hosts to spare: {now.can_lose}"
    summary += f"; down: {', '.join(now.hosts_down)}" if now.hosts_down else ""
    summary += "" if now.writable else "; changes cannot be stored"
    summary += f"; {report.churn}" if now.churning else ""
    if now.space_low and now.writable:
        summary += f"; space is low: {format_size(report.free_bytes or 0)} left"
    return {
        "COREFS_VOLUME": report.volume,
        "COREFS_STATE": now.state,
        "COREFS_PREVIOUS_STATE": previous_state,
        "COREFS_CAN_LOSE": str(now.can_lose),
        "COREFS_HOSTS_DOWN": "\n".join(now.hosts_down),
        "COREFS_SPACE_LOW": str(int(now.space_low)),
        "COREFS_SUMMARY": printable(summary),
    }


async def run_hook(command: str, report: StatusReport, previous_state: str) -> str | None:
    """Return how it failed, if it did. A time-out or cancellation ends all that it started."""
    environment = os.environ | _facts(report, previous_state)
    environment.pop("NOTIFY_SOCKET", None)
    try:
        process = await trio.lowlevel.open_process(
            ["/bin/sh", "-c", command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
            cwd=report.volume,
            start_new_session=True,
        )
    except OSError as error:
        return f"could not start: {error}"
    stdin, stdout = process.stdin, process.stdout
    assert stdin and stdout
    output = bytearray()

    async def feed() -> None:
        with suppress(trio.BrokenResourceError):
            async with stdin:
                await stdin.send_all(to_json(report).encode() + b"\n")

    async def drain() -> None:
        async for piece in stdout:
            output[:] = (output + piece)[-_OUTPUT_KEPT_BYTES:]

    code = None  # taken in time: closing its output may end a hook that has overrun
    try:
        async with stdout, trio.open_nursery() as nursery:
            nursery.start_soon(feed)
            nursery.start_soon(drain)
            with trio.move_on_after(TIME_LIMIT_S):
                code = await process.wait()
            nursery.cancel_scope.deadline = trio.current_time() + 0.1  # for its last words
    finally:
        if code is None:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            with trio.move_on_after(1, shield=True):
                await process.wait()
    if code is None:
        return f"was stopped after {TIME_LIMIT_S:.0f} s"
    return f"exited with {code}: {output.decode(errors='replace').strip()}" if code else None


async def send_alerts(command: str, report: Callable[[], Awaitable[StatusReport]]) -> None:
    """Run until cancelled. A volume that is healthy from the start, with room, is no news."""
    told: AlertState | None = None
    calm_at = trio.current_time()
    failures = 0
    while True:
        await trio.sleep(_LOOK_S)
        current = await report()
        condition = AlertState.of(current)
        if (
            told is None
            and condition.state == "healthy"
            and not (condition.churning or condition.space_low)
        ):
            told = condition
        if condition == told:
            calm_at, failures = trio.current_time(), 0
        elif trio.current_time() - calm_at > SETTLE_S:
            failure = await run_hook(command, current, told.state if told else "unknown")
            if failure:
                log.warning("alerts.command %s", failure)
                if (failures := failures + 1) < ATTEMPTS:
                    await trio.sleep(RETRY_S)
                    continue
            told, calm_at, failures = condition, trio.current_time(), 0
