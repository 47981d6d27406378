"""Node ids: the numbers by which the kernel, and programs through `st_ino`, know files.

A node id is the inode's number, until a merge parts the two. A client that is out of touch gives
out numbers that others use too, so the merge may give its files new ones. The kernel cannot be told
of that. So a node id stays with its file, and the file that now has that number gets a spare id.
"""

import errno
import itertools
from contextlib import suppress
from dataclasses import dataclass

from corefs_fuse.meta.schema import TREE_SPAN
from corefs_fuse.meta.tree import FileId, Inode, Successors
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.filesystem import Filesystem

_FIRST_SPARE_ID = 2**63 - TREE_SPAN  # the last snapshot that could be taken would have these


@dataclass(slots=True)
class _Node:
    file: FileId
    lookups: int = 0  # that the kernel has yet to forget
    parent: int = 0  # in which the kernel has a directory


class Nodes:
    """It keeps no record of what it gives out while the tree changes only through this mount."""

    def __init__(self, filesystem: Filesystem) -> None:
        self._fs = filesystem
        self._nodes: dict[int, _Node] = {}
        self._ids: dict[FileId, int] = {}  # where that is not the file's number
        self._spare_ids = itertools.count(_FIRST_SPARE_ID)
        filesystem.on_merge(self._follow)

    @property
    def are_numbers(self) -> bool:
        """Whether each node id is its inode's number, and will stay so."""
        return not self._nodes and self._fs.sole_writer

    def id_of(self, inode: Inode) -> int:
        if not self._nodes:
            return inode.ino
        file = inode.file_id
        if node_id := self._ids.get(file):
            return node_id
        if (node := self._nodes.get(inode.ino)) is None or node.file == file:
            return inode.ino
        node_id = self._ids[file] = next(self._spare_ids)
        self._nodes[node_id] = _Node(file)
        return node_id

    def id_at(self, ino: int) -> int:
        """The node id for an inode's number, whether or not that inode is still there."""
        with suppress(Refusal):
            return self.id_of(self._fs.getattr(ino))
        return ino

    def ino_of(self, node_id: int) -> int:
        """The number that a node's file has now. It is refused with ESTALE if the file is gone."""
        if (node := self._nodes.get(node_id)) is None:
            return node_id
        ino, born_ns = node.file
        if self._fs.getattr(ino).born_ns != born_ns:
            raise Refusal(errno.ESTALE)
        return ino

    def count_lookup(self, inode: Inode) -> None:
        """Keep an inode that the kernel is told of, until it forgets it."""
        self._fs.hold(inode.ino)
        if node := self._nodes.get(self.id_of(inode)):
            node.lookups += 1
        elif not self._fs.sole_writer:
            self._nodes[inode.ino] = _Node(inode.file_id, 1, inode.parent)

    def is_misplaced(self, inode: Inode) -> bool:
        """Whether this is a directory that the kernel may still have in an earlier parent."""
        node = self._nodes.get(self.id_of(inode))
        return node is not None and node.parent != inode.parent

    def note_placed(self, inode: Inode, parent: int) -> None:
        if node := self._nodes.get(self.id_of(inode)):
            node.parent = parent

    def forget(self, node_id: int, lookups: int) -> None:
        ino = node_id
        if node := self._nodes.get(node_id):
            node.lookups -= lookups
            ino, born_ns = node.file
            if node.lookups <= 0 and ino == node_id and born_ns:  # other ids are never used again
                del self._nodes[node_id]
        self._fs.let_go(ino, lookups)

    def _follow(self, successors: Successors) -> None:
        for file, heir in successors.items():
            node_id = self._ids.pop(file, file[0])
            if (node := self._nodes.setdefault(node_id, _Node(file))).file == file:
                node.file = heir
                self._ids.setdefault(heir, node_id)
                self._fs.move_holds(file[0], heir[0], node.lookups)
