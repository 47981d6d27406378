"""Telling the kernel of names and attributes that changed, and not at its request."""

from contextlib import suppress

import pyfuse3
import trio

from corefs_fuse.mount.nodes import Nodes
from corefs_fuse.vfs.restore import Stale

_CLOSING_PATIENCE_S = 5.0


def _notify(node_ids: list[int], names: list[tuple[int, bytes]]) -> None:
    """What the kernel has not cached gives an error."""
    for node_id in node_ids:
        with suppress(OSError):
            pyfuse3.invalidate_inode(pyfuse3.InodeT(node_id), attr_only=True)
    for parent, name in names:
        with suppress(OSError):
            pyfuse3.invalidate_entry(pyfuse3.InodeT(parent), pyfuse3.FileNameT(name))


class Notices:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._sending = trio.Lock()
        self._closed = False

    async def send(self, stale: Stale) -> None:
        """It takes a thread, as the kernel first lets calls in the same directory finish."""
        async with self._sending:
            if (stale.inodes or stale.names) and not self._closed:
                id_at = self._nodes.id_at
                names = [(id_at(parent), name) for parent, name in stale.names]
                await trio.to_thread.run_sync(_notify, list(map(id_at, stale.inodes)), names)

    async def close(self) -> None:
        """Call this before the FUSE session ends, and if possible while it still serves."""
        self._closed = True
        with trio.move_on_after(_CLOSING_PATIENCE_S, shield=True):
            async with self._sending:
                pass
