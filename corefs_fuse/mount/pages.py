"""Fetches from the kernel the pages that programs changed through mmap, before a mount ends."""

import subprocess
from pathlib import Path

import trio

from corefs_fuse.mount import mountpoints
from corefs_fuse.mount.adapter import Adapter
from corefs_fuse.mount.intake import Intake

_PATIENCE_S = 120.0
_MAY_BE_LOST = "Changes made through mmap may be lost"


def _start_writeback(mountpoint: Path) -> None:
    """In a process of its own: one that is killed while it waits on its own mount never ends."""

    def sync(*args: str | Path) -> bool:
        return not subprocess.run(["sync", *args], capture_output=True, check=False).returncode

    if not (mountpoints.volume_mounted_at(mountpoint) and sync("-f", mountpoint)):
        sync()  # reaches a mount to which no path leads


async def collect(adapter: Adapter, intake: Intake, mountpoint: Path) -> str | None:
    """Call this while requests are still served. Return a warning if pages may be missing.

    On FUSE, syncing only queues the writes. The kernel hands them out a few at a time, the next as
    soon as one is answered, so they are all in once none is being served and none is on offer.
    """
    if not adapter.mappable:
        return None
    adapter.refusal = None
    with trio.move_on_after(_PATIENCE_S):
        try:
            await trio.to_thread.run_sync(_start_writeback, mountpoint, abandon_on_cancel=True)
        except OSError as error:
            return f"{_MAY_BE_LOST}, as `sync` could not be run: {error}."
        while adapter.transfers or intake.has_request():
            await trio.sleep(0.01)
        return adapter.refusal and f"{_MAY_BE_LOST}: {adapter.refusal}"
    return f"{_MAY_BE_LOST}, as the mount stayed busy. Stop its programs before the mount."
