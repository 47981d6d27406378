"""Keeps the kernel's page cache and the volume alike, where the kernel does not see to it."""

import subprocess
from contextlib import suppress
from pathlib import Path

import pyfuse3
import trio

from corefs_fuse.mount.adapter import Adapter
from corefs_fuse.mount.intake import Intake
from corefs_fuse.vfs.volume import Volume

_PATIENCE_S = 120.0
_PASSES = 4
_MAY_BE_LOST = "Changes made through mmap may be lost"


def _start_writeback(mountpoint: Path | None) -> None:
    """In a process of its own: one that is killed while it waits on its own mount never ends."""

    def sync(*args: str | Path) -> bool:
        command = ["sync", *args]
        return not subprocess.run(command, capture_output=True, start_new_session=True).returncode

    if not (mountpoint and sync("-f", mountpoint)) and not sync():
        raise OSError("it ended with an error")


async def collect(adapter: Adapter, intake: Intake, mountpoint: Path | None) -> str | None:
    """Fetch the pages that programs changed through mmap. Return a warning if some may be missing.

    On FUSE, syncing only queues the writes. The kernel hands them out a few at a time, the next as
    soon as one is answered, so they are all in once none is being served and none is on offer.
    With no `mountpoint` to reach the mount by, every filesystem is synced.
    """
    mappable = adapter.mappable
    mappable.forget_closed()
    if not mappable.handles:
        return None
    with trio.move_on_after(_PATIENCE_S):
        for _ in range(_PASSES):
            writes = mappable.writes
            try:
                await trio.to_thread.run_sync(_start_writeback, mountpoint, abandon_on_cancel=True)
            except OSError as error:
                return f"{_MAY_BE_LOST}, as `sync` failed: {error}."
            while adapter.transfers or intake.has_request():
                await trio.sleep(0.01)
            if refusal := next(iter(mappable.refusals.values()), None):
                return f"{_MAY_BE_LOST}: {refusal}"
            if mappable.writes == writes:
                return None
    return f"{_MAY_BE_LOST}, as the mount stayed busy. Stop its programs before the mount."


async def drop_stale(adapter: Adapter, volume: Volume, busy: trio.Lock) -> None:
    """Have the kernel forget the pages of open files that another client changed.

    By itself it notices only a new size or mtime, and never for a mapping. Dropping pages waits
    for reads, so requests must be served while `busy` is held.
    """
    adoptions = volume.adoptions
    while True:
        await trio.sleep(1)
        if adoptions != (adoptions := volume.adoptions):
            async with busy:
                for ino in adapter.changed_while_open():
                    with suppress(OSError):  # the kernel has let go of the inode
                        await trio.to_thread.run_sync(pyfuse3.invalidate_inode, ino)
