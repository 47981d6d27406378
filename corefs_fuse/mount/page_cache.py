"""What the kernel's page cache may do with a file, decided as the file is opened."""

import os
import stat
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

import pyfuse3
from pyfuse3 import FileHandleT, FileInfo, InodeT

from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.tree import Inode
from corefs_fuse.mount.nodes import Nodes
from corefs_fuse.vfs.filesystem import Filesystem
from corefs_fuse.vfs.inodes import OpenFile

SET_IDS = stat.S_ISUID | stat.S_ISGID


@dataclass
class Mappable:
    """The handles through which mapped pages can be written. Such a write looks like any other."""

    handles: dict[int, int] = field(default_factory=dict)  # and the inode of each
    begun: int = 0  # writes
    ended: int = 0
    refusal: str | None = None  # why one last failed


class PageCache:
    """A sole writer hands a small file's pages over with the open, if nobody else has it open.

    Its writes all go through the cache. Past it they would take fewer requests, but would not lock
    their pages, so that a mapping could put the old bytes back.
    """

    def __init__(self, filesystem: Filesystem, nodes: Nodes) -> None:
        self.mappable = Mappable()
        self.uncached: dict[int, int] = {}  # the flags of handles whose writes go past the cache
        self._fs = filesystem
        self._nodes = nodes
        self._opened_before_lease: set[int] = set()
        self._likely_cached: set[int] = set()  # node ids

    def open(self, handle: int, ino: int, flags: int) -> tuple[OpenFile, FileInfo]:
        fs, access = self._fs, flags & os.O_ACCMODE
        sole, for_writing = fs.sole_writer, access != os.O_RDONLY
        alone = sole and not fs.is_open(ino)
        # The kernel does not know where others left the end, so it must not cache such a write.
        appends = for_writing and bool(flags & os.O_APPEND) and not sole
        file = fs.open(ino, for_writing, appends)
        inode = fs.getattr(ino)
        node_id = self._nodes.id_of(inode)
        keep_cache = sole and ino not in self._opened_before_lease
        if sole:
            self._opened_before_lease.discard(ino)
        elif fs.awaits_lease and not fs.shared:
            self._opened_before_lease.add(ino)
        if for_writing:
            self._likely_cached.discard(node_id)
        if access == os.O_RDWR:
            self.mappable.handles[handle] = node_id
        elif not for_writing and alone and keep_cache and not flags & os.O_DIRECT:
            self._hand_over(inode, node_id)
        if appends:
            self.uncached[handle] = flags
        return file, FileInfo(FileHandleT(handle), direct_io=appends, keep_cache=keep_cache)

    def _hand_over(self, inode: Inode, node_id: int) -> None:
        """This waits for the lock of each page, which another opener's read could hold for good."""
        if node_id not in self._likely_cached:
            self._likely_cached.add(node_id)
            with suppress(OSError, CorefsError):  # the read will tell what is wrong
                if content := self._fs.small_file_now(inode):
                    pyfuse3.notify_store(InodeT(node_id), 0, cast(bytes, content))

    def release(self, handle: int) -> None:
        self.mappable.handles.pop(handle, None)
        self.uncached.pop(handle, None)

    def forget(self, node_id: int) -> None:
        self._likely_cached.discard(node_id)

    def drop_attributes(self, node_id: int) -> None:
        """For a change of mode that the kernel has not asked for. This takes no lock."""
        with suppress(OSError):
            pyfuse3.invalidate_inode(InodeT(node_id), attr_only=True)
