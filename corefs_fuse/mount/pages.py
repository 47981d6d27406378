"""Keeps the kernel's page cache and the volume alike, where the kernel does not see to it.

Whatever waits on the mount runs in a child. A thread of ours that waited for our own answer would
outlive `kill -9`, and keep the mount hanging.
"""

import os
import subprocess
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from corefs_fuse.mount.adapter import Adapter
from corefs_fuse.mount.shim.intake import Intake
from corefs_fuse.volume.volume import Volume

_PATIENCE_S = 120.0
_KERNEL_SLOTS = 12  # its max_background, which pyfuse3 leaves at the default
_PASSES = 4
_OPEN_EACH = 'while read -r name; do true <"$0/$name"; done'
_STILL_WRITING = "Programs were still writing. If they use mmap, their last changes may be lost."


async def _succeeds(*command: str | Path, given: bytes = b"") -> bool:
    run = partial(subprocess.run, command, input=given, capture_output=True, start_new_session=True)
    with suppress(OSError):
        return not (await trio.to_thread.run_sync(run, abandon_on_cancel=True)).returncode
    return False


class Pages:
    def __init__(self, adapter: Adapter, intake: Intake, place: Callable[[], Path | None]) -> None:
        """`place` tells where the mount can be reached, if anywhere."""
        self._adapter = adapter
        self._intake = intake
        self._place = place

    def _writes_may_follow(self) -> bool:
        """The kernel keeps a write queued only while all its slots are taken."""
        adapter = self._adapter
        return (
            adapter.mappable.ended < adapter.mappable.begun
            or adapter.transfers >= _KERNEL_SLOTS
            or self._intake.has_request()
        )

    async def _sync(self) -> bool:
        """On FUSE this only queues the writes."""
        if (place := self._place()) and await _succeeds("sync", "-f", place):
            return True
        return await _succeeds("sync")

    async def collect(self, queued_only: bool = False) -> str | None:
        """Fetch the pages changed through mmap. Return a warning if some may be missing.

        The kernel drops a page that is refused, so take them all only when the mount is ending.
        """
        mappable = self._adapter.mappable
        if not mappable.handles:
            return None
        mappable.refusal = None
        with trio.move_on_after(_PATIENCE_S):
            for _ in range(_PASSES):
                begun = mappable.begun
                if not queued_only and not await self._sync():
                    return "Changes made through mmap may be lost, as `sync` failed."
                while self._writes_may_follow():
                    await trio.sleep(0.01)
                if mappable.refusal:
                    return f"Changes made through mmap may be lost: {mappable.refusal}"
                if queued_only or mappable.begun == begun:
                    return None
        return _STILL_WRITING

    async def visit(self, path: bytes) -> bool:
        """Have the kernel look up a path from the mount's root. Tell whether it found it."""
        place = self._place()
        return place is not None and await _succeeds("test", "-e", f"{place}{os.fsdecode(path)}")

    async def drop_stale(self, volume: Volume) -> None:
        """Have the kernel forget the pages of open files that another client changed.

        By itself it notices only a new size or mtime, and never for a mapping. Opening the file
        once more does it.
        """
        adoptions = volume.adoptions
        while True:
            await trio.sleep(1)
            if adoptions == volume.adoptions:
                continue
            adoptions = volume.adoptions
            if place := self._place():
                with self._adapter.naming_changed_files() as names:
                    if names:
                        lines = b"".join(name + b"\n" for name in names)
                        await _succeeds("sh", "-c", _OPEN_EACH, place, given=lines)
