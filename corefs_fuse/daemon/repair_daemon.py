"""The life of the repair daemon, which needs no FUSE. A mount starts and stops as it does."""

import logging
import os
import signal
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import trio

from corefs_fuse.coding.codes import warm_up
from corefs_fuse.daemon import tuning
from corefs_fuse.daemon.monitor import monitor
from corefs_fuse.daemon.service import Service
from corefs_fuse.daemon.session import open_service
from corefs_fuse.errors import KeyReplaced
from corefs_fuse.volume.directory import VolumeDirectory

log = logging.getLogger(__name__)

OnReady = Callable[[list[str]], None]  # is given warnings for the user

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


@contextmanager
def stop_signals() -> Iterator[AsyncIterator[int]]:
    """Signals that nobody took are dropped, or they would end the process before its report."""
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: None)
    with trio.open_signal_receiver(*_STOP_SIGNALS) as signals:
        yield signals


def run_repair_daemon(volume: Path, key: bytes, on_ready: OnReady) -> None:
    """Follow the log and keep the volume whole, until a signal comes. It takes no lease."""
    tuning.before_start()
    directory = VolumeDirectory(volume)
    workspace = directory.lock_follower()

    async def stop_if_shut_out(service: Service) -> None:
        await service.upkeep.key_replaced.wait()
        raise KeyReplaced

    async def run() -> None:
        with stop_signals() as signals:
            async with open_service(directory, workspace, key, "repair --daemon") as service:
                await trio.to_thread.run_sync(warm_up)
                tuning.after_start()
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(service.upkeep.follow)
                    nursery.start_soon(stop_if_shut_out, service)
                    nursery.start_soon(service.upkeep.run)
                    nursery.start_soon(service.pins.run)
                    nursery.start_soon(monitor, service)
                    nursery.start_soon(tuning.release_memory)
                    log.info("repair daemon %d is running", os.getpid())
                    on_ready(service.volume.warnings)
                    await anext(signals)
                    nursery.cancel_scope.cancel()
                await service.close(service.volume.warn)

    try:
        trio.run(run)
    finally:
        workspace.unlock()
