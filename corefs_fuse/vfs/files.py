"""Writing file data: buffers, and their way into extents."""

from typing import NamedTuple

from backends.contract import Buffer
from corefs_fuse.meta.extents import END_OF_FILE, Extent, Extents, extent_in
from corefs_fuse.meta.tree import Inode, Tree
from corefs_fuse.settings import Settings
from corefs_fuse.store.chunks import MAX_RUN_BYTES, Run
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.spool import Spool
from corefs_fuse.vfs.pieces import Pieces, piece_start
from corefs_fuse.vfs.write_buffer import WriteBuffer

# This much data may ride in one transaction of the log, so that a small fsync takes one round trip.
_INLINE_BYTES = 64 * 1024
_BUFFERS_BYTES = 16 * 2**20  # of writes in memory, for all files together
_REGION_BYTES = 64 * 2**20  # defragmentation takes a file in such parts, each when it is quiet


def run_of(extent: Extent) -> Run:
    return Run(*extent.run)


class Region(NamedTuple):
    """A part of a file, which is defragmented on its own schedule."""

    ino: int
    start: int

    @classmethod
    def of(cls, extent: Extent) -> "Region":
        return cls(extent.ino, extent.start - extent.start % _REGION_BYTES)

    @property
    def end(self) -> int:
        return min(self.start + _REGION_BYTES, END_OF_FILE)


class Files:
    """Nothing here waits, so a transaction always finds every write whole."""

    def __init__(
        self,
        tree: Tree,
        extents: Extents,
        spool: Spool,
        hosts: Hosts,
        settings: Settings,
        pieces: Pieces,
    ) -> None:
        self.buffered_bytes = 0
        self._tree = tree
        self._extents = extents
        self._spool = spool
        self._hosts = hosts
        self._settings = settings
        self._pieces = pieces
        self._buffers: dict[int, WriteBuffer] = {}
        self._inline_left = _INLINE_BYTES
        self._written_regions: set[Region] = set()

    def take_written_regions(self) -> set[Region]:
        """Where files that had data have gained an extent since the last call."""
        regions, self._written_regions = self._written_regions, set()
        return regions

    def write(self, inode: Inode, start: int, data: bytes) -> None:
        """Take all of the data. After an `OSError` the file is as it was."""
        if data != b"\0" or not self._in_hole(inode, start):
            self._buffer(inode, start, data)
        inode.size = max(inode.size, start + len(data))
        self._tree.save(inode)

    def _in_hole(self, inode: Inode, offset: int) -> bool:
        """Without fallocate, programs write a zero to each page. In a hole it needs no extent."""
        buffer = self._buffers.get(inode.ino)
        if buffer and 0 <= offset - buffer.start <= buffer.size_bytes:
            return False
        return offset >= inode.size or not self._extents.overlapping(inode.ino, offset, offset + 1)

    def _buffer(self, inode: Inode, start: int, data: bytes) -> None:
        buffer = self._buffers.get(inode.ino)
        if buffer and not (
            0 <= start - buffer.start <= min(buffer.size_bytes, MAX_RUN_BYTES - len(data))
        ):
            goes_on = (
                self._settings.dedup and buffer.start < piece_start(start) <= buffer.end == start
            )
            self._flush(inode.ino, not goes_on, piece_start(start) if goes_on else END_OF_FILE)
            buffer = self._buffers.get(inode.ino)
        while self.buffered_bytes > _BUFFERS_BYTES:
            self._flush(next(iter(self._buffers)), may_inline=False)
            buffer = self._buffers.get(inode.ino)
        if buffer is None:
            buffer = self._buffers[inode.ino] = WriteBuffer(start, bytearray())
        self.buffered_bytes += buffer.write(start, data)

    def truncate(self, inode: Inode, size: int) -> None:
        self.punch(inode, size, END_OF_FILE)
        inode.size = size
        self._tree.save(inode)

    def punch(self, inode: Inode, start: int, end: int) -> None:
        """Make a hole, and leave the size as it is."""
        buffer = self._buffers.get(inode.ino)
        if buffer and buffer.start < start and end < buffer.end:
            self._flush_anyhow(inode.ino, may_inline=True)  # a buffer can have no gap
        elif buffer:
            self._unbuffer(inode.ino, start, end)
        if start < inode.size and inode.allocated:
            inode.allocated -= self._extents.cut(inode, start, end)
        self._tree.save(inode)

    def unswept(self) -> list[int]:
        """The files in which a large hole has left hidden extents."""
        return self._extents.hidden.inodes()

    def sweep(self, ino: int) -> bool:
        """Delete a batch of those extents. Return False if there was nothing to do."""
        return self._extents.sweep(ino)

    def shed(self, inode: Inode) -> bool:
        """Delete a batch of extents, from the end. Return False once the file has none left."""
        if self.sweep(inode.ino):
            return True
        self.truncate(inode, self._extents.start_of_last_batch(inode.ino) if inode.allocated else 0)
        return inode.size > 0

    def share(self, inode: Inode, start: int, end: int, extents: list[Extent]) -> None:
        """Give a range of a file these extents, and holes between them."""
        self.punch(inode, start, end)
        for extent in extents:
            self._extents.put(extent)
            inode.allocated += extent.length
        inode.size = max(inode.size, end)

    def buffered_end(self, ino: int) -> int:
        return buffer.end if (buffer := self._buffers.get(ino)) else 0

    def _unbuffer(self, ino: int, start: int, end: int) -> None:
        """Drop what a file's buffer has between two offsets, which must not split it in two."""
        buffer = self._buffers[ino]
        self.buffered_bytes -= buffer.drop(start, end)
        if not buffer.size_bytes:
            del self._buffers[ino]

    def next_data(self, ino: int, offset: int) -> int:
        """The first offset from this one on that is in no hole, or `END_OF_FILE`."""
        starts = [each.start for each in self._extents.overlapping(ino, offset, END_OF_FILE, 1)]
        if (buffer := self._buffers.get(ino)) and offset < buffer.end:
            starts.append(buffer.start)
        return max(offset, min(starts, default=END_OF_FILE))

    def skip_data(self, ino: int, offset: int, limit: int) -> int:
        """Pass data that has no gaps, up to `limit` extents of it. In a hole, stay at `offset`."""
        if (buffer := self._buffers.get(ino)) and buffer.start <= offset < buffer.end:
            return buffer.end
        for extent in self._extents.overlapping(ino, offset, END_OF_FILE, limit):
            if extent.start > offset:
                break
            offset = extent.end
        return offset

    def is_unsent(self, ino: int) -> bool:
        """Whether some of a file's extents lie in the spool."""
        return any(self._extents.has_data_in(ino, segment) for segment in self._spool.segments)

    def allocated_bytes(self, inode: Inode) -> int:
        buffer = self._buffers.get(inode.ino)
        return min(inode.size, inode.allocated + buffer.size_bytes) if buffer else inode.allocated

    def extents(self, ino: int, start: int, end: int) -> list[Extent]:
        """What lies between two offsets now. Later extents cover earlier ones."""
        found = [each.clip(start, end) for each in self._extents.overlapping(ino, start, end)]
        if buffer := self._buffers.get(ino):
            low, high = max(start, buffer.start), min(end, buffer.end)
            if low < high:
                data = bytes(buffer.data[low - buffer.start : high - buffer.start])
                found = [each for each in found if each.start < low or each.end > high]
                found.append(Extent(ino, low, high - low, inline=data))
        return found

    def store(self, data: Buffer) -> Run:
        """Add a run to the open segment. May raise `OSError`."""
        return self._spool.append(data, self._hosts.membership.code, self._settings.compression)

    def flush(self, ino: int) -> None:
        """Give extents to whatever of a file is buffered."""
        if ino in self._buffers:
            self._flush_anyhow(ino, may_inline=False)

    def _flush(self, ino: int, may_inline: bool, stop: int = END_OF_FILE) -> None:
        """Turn a buffer into extents and holes, up to the offset `stop`."""
        whole = self._buffers[ino]
        fits = may_inline and whole.size_bytes <= self._inline_left and not self._spool.open
        if fits and not self._pieces.needs_no_upload(whole.start, memoryview(whole.data)):
            self._inline_left -= whole.size_bytes
            self._flush_inline(ino)
        while (buffer := self._buffers.get(ino)) and (start := buffer.start) < stop:
            most = min(MAX_RUN_BYTES, stop - start)
            length, zeros = self._pieces.first_stretch(start, memoryview(buffer.data)[:most])
            data = buffer.data[:length] if length < buffer.size_bytes else buffer.data
            run = None if zeros else self.store(data)
            self._pieces.note_stored(ino, start, memoryview(data), run)
            self._replace_buffer(ino, length, run and extent_in(run, ino, start, length))

    def _flush_inline(self, ino: int) -> None:
        while buffer := self._buffers.get(ino):
            data = bytes(buffer.data[:MAX_RUN_BYTES])
            self._pieces.note_stored(ino, buffer.start, memoryview(data), None)
            self._replace_buffer(ino, len(data), Extent(ino, buffer.start, len(data), inline=data))

    def _flush_anyhow(self, ino: int, may_inline: bool) -> None:
        """What the spool's disk does not take goes inline, so a full disk stops no commit."""
        try:
            self._flush(ino, may_inline)
        except OSError:
            self._flush_inline(ino)

    def _replace_buffer(self, ino: int, length: int, extent: Extent | None) -> None:
        """Put an extent, or else a hole, in place of a buffer's first bytes."""
        inode, buffer = self._tree.get(ino), self._buffers.pop(ino)
        assert inode
        if had_data := inode.allocated:
            inode.allocated -= self._extents.punch(ino, buffer.start, buffer.start + length)
        if extent:
            self._extents.put(extent)
            inode.allocated += length
            if had_data:
                self._written_regions.add(Region.of(extent))
        self._tree.save(inode)
        self.buffered_bytes -= length
        if rest := buffer.data[length:]:
            self._buffers[ino] = WriteBuffer(buffer.start + length, rest)

    def flush_all(self) -> None:
        may_inline = self.buffered_bytes <= self._inline_left
        for ino in list(self._buffers):
            self._flush_anyhow(ino, may_inline)
        self._inline_left = _INLINE_BYTES
