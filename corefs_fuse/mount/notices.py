"""Telling the kernel of names and attributes that changed, and not at its request."""

from contextlib import suppress

import pyfuse3
import trio

from corefs_fuse.vfs.restore import Stale

_CLOSING_PATIENCE_S = 5.0


def _notify(stale: Stale) -> None:
    """What the kernel has not cached gives an error."""
    for ino in stale.inodes:
        with suppress(OSError):
            pyfuse3.invalidate_inode(pyfuse3.InodeT(ino), attr_only=True)
    for parent, name in stale.names:
        with suppress(OSError):
            pyfuse3.invalidate_entry(pyfuse3.InodeT(parent), pyfuse3.FileNameT(name))


class Notices:
    def __init__(self) -> None:
        self._sending = trio.Lock()
        self._closed = False

    async def send(self, stale: Stale) -> None:
        """It takes a thread, as the kernel first lets calls in the same directory finish."""
        async with self._sending:
            if (stale.inodes or stale.names) and not self._closed:
                await trio.to_thread.run_sync(_notify, stale)

    async def close(self) -> None:
        """Call this before the FUSE session ends, and if possible while it still serves."""
        self._closed = True
        with trio.move_on_after(_CLOSING_PATIENCE_S, shield=True):
            async with self._sending:
                pass
