"""Has the kernel move the directories that other clients have moved.

It follows `..` to where it last saw a directory, without asking us, and refuses with ESTALE to
rename one that it has in another place. No notice changes that: it takes a lookup of the new path.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from corefs_fuse.mount.nodes import Nodes
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.filesystem import Filesystem

Visit = Callable[[bytes], Awaitable[object]]

_PATIENCE_S = 10.0  # the lookup may wait for the very call that waits for it


class Moves:
    def __init__(self, filesystem: Filesystem, nodes: Nodes, visit: Visit) -> None:
        """`visit` looks up a path from the mount's root, through the kernel."""
        self._fs = filesystem
        self._nodes = nodes
        self._visit = visit
        self.under_way: list[int] = []

    async def catch_up(self, ino: int) -> None:
        """Return once the kernel has a directory in the parent that this client knows of."""
        with suppress(Refusal):
            directory = self._fs.getattr(ino)
            if self._nodes.is_misplaced(directory) and (path := self._fs.path_of(ino)):
                parent = directory.parent
                self.under_way.append(ino)
                try:
                    with trio.move_on_after(_PATIENCE_S):
                        await self._visit(path)
                finally:
                    self.under_way.remove(ino)
                self._nodes.note_placed(directory, parent)
