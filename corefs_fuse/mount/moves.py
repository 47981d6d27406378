"""Has the kernel move the directories that other clients have moved.

It follows `..` to where it last saw a directory, without asking us, and refuses with ESTALE to
rename one that it has in another place. No notice changes that: it takes a lookup of the new path.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.mount.nodes import Nodes
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.filesystem import Filesystem

Visit = Callable[[bytes], Awaitable[bool]]

_PATIENCE_S = 10.0  # the lookup may wait for the very call that waits for it


class Moves:
    def __init__(self, filesystem: Filesystem, nodes: Nodes, visit: Visit) -> None:
        """`visit` looks up a path from the mount's root, through the kernel, or fails to."""
        self._fs = filesystem
        self._nodes = nodes
        self._visit = visit
        self._under_way: set[int] = set()  # a visit comes back to us

    async def catch_up(self, ino: int) -> None:
        """Bring a directory to the parent that this client knows of, if the kernel lets us."""
        with suppress(Refusal):
            directory = self._fs.getattr(ino)
            if ino in self._under_way or not self._nodes.is_misplaced(directory):
                return
            parent, path = directory.parent, self._fs.path_of(ino)
            self._under_way.add(ino)
            try:
                with trio.move_on_after(_PATIENCE_S):
                    if path and await self._visit(path):
                        self._nodes.note_placed(directory, parent)
            finally:
                self._under_way.remove(ino)

    async def catch_up_path(self, ino: int) -> None:
        """The same for a directory and all above it."""
        with suppress(Refusal):
            while ino != ROOT_INO and self._fs.getattr(ino).nlink:
                await self.catch_up(ino)
                ino = self._fs.getattr(ino).parent
