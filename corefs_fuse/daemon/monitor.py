"""What a long-running process does on the side: follow corefs.toml, serve metrics, send alerts."""

import fcntl
import logging
import math
import os
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio

from corefs_fuse.daemon.alerts import send_alerts
from corefs_fuse.daemon.metrics import serve_metrics
from corefs_fuse.daemon.service import Service
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import StatusReport
from corefs_fuse.upkeep.jobs import Job

log = logging.getLogger(__name__)

_TICK_S = 0.5
_RETRY_S = 5.0
_STATUS_TIME_SHARE = 0.05
_WRITER_BYTE, _SPEAKER_BYTE = 0, 1


class _Sampler:
    """The status, kept for long enough that working it out cannot slow the volume."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._report: StatusReport | None = None
        self._stale_at = -math.inf

    async def report(self) -> StatusReport:
        started = trio.current_time()
        if self._report is None or started >= self._stale_at:
            self._report = await self._service.status(look=False)
            cost_s = trio.current_time() - started
            self._stale_at = started + max(_TICK_S, cost_s / _STATUS_TIME_SHARE)
        return self._report


class _Turn:
    """Of the processes on one volume directory, one speaks: the writer, if there is one."""

    def __init__(self, descriptor: int, writer: bool) -> None:
        self._descriptor = descriptor
        self._writer = writer

    def _lock(self, byte: int, kind: int) -> bool:
        try:
            fcntl.lockf(self._descriptor, kind, 1, byte)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def is_ours(self) -> bool:
        if self._writer:
            self._lock(_WRITER_BYTE, fcntl.LOCK_EX | fcntl.LOCK_NB)
        elif self._lock(_WRITER_BYTE, fcntl.LOCK_SH | fcntl.LOCK_NB):
            self._lock(_WRITER_BYTE, fcntl.LOCK_UN)
        else:
            self._lock(_SPEAKER_BYTE, fcntl.LOCK_UN)
            return False
        return self._lock(_SPEAKER_BYTE, fcntl.LOCK_EX | fcntl.LOCK_NB)


async def _persist(name: str, work: Callable[[], Awaitable[None]]) -> None:
    """Run `work`, and start it again whenever it fails."""
    await Job(name, work, every_s=_RETRY_S, retry_s=_RETRY_S).run()


async def _run_while(wanted: Callable[[], str], work: Callable[[str], Awaitable[None]]) -> None:
    """Keep `work` running on the current value of a setting, unless that is empty."""
    while True:
        value = wanted()
        async with trio.open_nursery() as nursery:
            if value:
                nursery.start_soon(work, value)
            while wanted() == value:
                await trio.sleep(_TICK_S)
            nursery.cancel_scope.cancel()


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_ctime_ns


async def _follow_settings(service: Service) -> None:
    """A change counts once the file has come to rest, as an editor may write it in steps."""
    seen = loaded = None
    while True:
        before, seen = seen, _stamp(service.volume.directory.config)
        if before == seen != loaded:
            loaded = seen
            try:
                await service.reload()
            except (CorefsError, OSError) as error:
                log.warning("The settings stay as they were. %s", error)
        await trio.sleep(_TICK_S)


async def _speak(service: Service) -> None:
    volume, report = service.volume, _Sampler(service).report
    descriptor = os.open(volume.directory.path / "monitor.lock", os.O_RDWR | os.O_CREAT, 0o600)
    turn = _Turn(descriptor, writer=not volume.workspace.follower)

    async def metrics(listen: str) -> None:
        await _persist("metrics", lambda: serve_metrics(listen, report))

    async def alerts(command: str) -> None:
        await _persist("alerts", lambda: send_alerts(command, report))

    def if_our_turn(setting: str) -> str:
        return setting if turn.is_ours() else ""

    try:
        async with trio.open_nursery() as nursery:
            settings = volume.settings
            nursery.start_soon(_run_while, lambda: if_our_turn(settings.metrics_listen), metrics)
            nursery.start_soon(_run_while, lambda: if_our_turn(settings.alert_command), alerts)
    finally:
        os.close(descriptor)


async def monitor(service: Service) -> None:
    """Run beside a mount or the repair daemon, until cancelled. It raises nothing."""
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_persist, "settings", lambda: _follow_settings(service))
        nursery.start_soon(_persist, "monitoring", lambda: _speak(service))
