"""Reading file data, and reading ahead of sequential readers."""

from dataclasses import dataclass

from backends.contract import Buffer
from corefs_fuse.errors import Unavailable
from corefs_fuse.meta.extents import Extent, Extents
from corefs_fuse.meta.schema import INLINE
from corefs_fuse.meta.tree import Inode, Tree
from corefs_fuse.store.chunks import CHUNK_BYTES, MAX_RUN_BYTES
from corefs_fuse.store.reader import Reader
from corefs_fuse.store.segment import BLOCK_BYTES
from corefs_fuse.vfs.files import Files, run_of
from corefs_fuse.vfs.loader import REQUEST_BYTES, Loader, chunk_range
from corefs_fuse.vfs.prefetch import SMALL_FILE_BYTES, Prefetcher

_MAX_WINDOW_BYTES = 12 * 2**20
_MAX_EXTENTS_AHEAD = 4096  # in one step
_FEW_EXTENTS = 8  # a file that was written in order has no more in a window
# The kernel reads ahead too, and its requests may arrive a little out of order.
_KERNEL_AHEAD_BYTES = 384 * 1024
# A reader that has gone less far may want one block only, so read-ahead ends with that block.
# The run that fills a segment can make a block half a run larger than usual.
_PROVEN_BYTES = BLOCK_BYTES + MAX_RUN_BYTES // 2 + 2 * _KERNEL_AHEAD_BYTES


@dataclass(slots=True)
class Stream:
    """How one open file is being read."""

    start: int = 0  # of the present sequential stretch
    end: int = 0
    requested_to: int = 0
    fragmented: bool = False  # whether the last step ahead met many extents


def _joined(extents: list[Extent], parts: list[Buffer], start: int, end: int) -> Buffer:
    """A stretch of a file, given the bytes of its extents. The rest is zeros."""
    if len(extents) == 1 and extents[0].length == end - start:
        return parts[0]
    result = bytearray(end - start)
    for extent, part in zip(extents, parts, strict=True):
        result[extent.start - start : extent.end - start] = part
    return result


class Reading:
    def __init__(
        self,
        tree: Tree,
        extents: Extents,
        files: Files,
        reader: Reader,
        loader: Loader,
        prefetcher: Prefetcher,
    ) -> None:
        self._tree = tree
        self._extents = extents
        self._files = files
        self._reader = reader
        self._loader = loader
        self._prefetcher = prefetcher

    @property
    def idle_s(self) -> float:
        return self._loader.idle_s

    async def read(self, ino: int, start: int, end: int, stream: Stream | None = None) -> Buffer:
        """Return every byte from `start` to `end`, which lie within the file."""
        loader = self._loader
        extents = self._files.extents(ino, start, end)
        if stream and start == stream.end == 0:
            self._begin_file(ino, end, extents)
        sequential = stream is not None and self._advance(ino, start, end, stream)
        while True:
            try:
                if len(extents) == 1 and not sequential:
                    return _joined(extents, [await loader.read(extents[0])], start, end)
                loads = loader.start(extents)
                if stream and sequential and loader.room_bytes:
                    self._read_ahead(ino, end, stream)
                parts = [await loader.collect(*each) for each in zip(extents, loads, strict=True)]
                break
            except Unavailable:
                # Compaction may have moved the data from under us.
                earlier, extents = extents, self._files.extents(ino, start, end)
                if extents == earlier:
                    raise
                if not (inode := self._tree.get(ino)) or inode.size < end:
                    raise
        if stream and stream.end - stream.start >= _PROVEN_BYTES:
            # A long sequential read reuses a few buffers, and leaves the memory to others.
            for each in zip(extents, loads, strict=True):
                loader.let_go(*each)
        return _joined(extents, parts, start, end)

    def small_file_now(self, inode: Inode) -> Buffer | None:
        """All of a small file, if that needs no wait. It then counts as read through."""
        if not 0 < inode.size <= SMALL_FILE_BYTES:
            return None
        extents, parts = self._files.extents(inode.ino, 0, inode.size), []
        if len(extents) > _FEW_EXTENTS:
            return None
        for extent in extents:
            if (part := self._loader.read_now(extent)) is None:
                return None
            parts.append(part)
        self._prefetcher.note_whole(inode.ino, inode.size)
        return _joined(extents, parts, 0, inode.size)

    def _begin_file(self, ino: int, end: int, extents: list[Extent]) -> None:
        if inode := self._tree.get(ino):
            self._prefetcher.note_start(ino, extents, self._reader.latency_s)
            # The kernel would ask for the rest in two or three steps, each a round trip.
            # A first request that is this large shows that the program asks for much at once.
            whole_bytes = REQUEST_BYTES if end >= SMALL_FILE_BYTES else SMALL_FILE_BYTES
            if end < inode.size <= whole_bytes:
                self._loader.start(self._extents.overlapping(ino, 0, inode.size))

    def _advance(self, ino: int, start: int, end: int, stream: Stream) -> bool:
        """Note a read, and tell whether the stream is long enough to read ahead of."""
        if abs(start - stream.end) > _KERNEL_AHEAD_BYTES:
            stream.start = stream.requested_to = start
            stream.end = end
        stream.end = max(stream.end, end)
        if stream.start == 0 and (inode := self._tree.get(ino)) and end == inode.size:
            self._prefetcher.note_end(ino, inode.size)
        return stream.end - stream.start > _KERNEL_AHEAD_BYTES // 2

    def _read_ahead(self, ino: int, end: int, stream: Stream) -> None:
        covered = stream.end - stream.start
        proven = covered >= _PROVEN_BYTES
        # One who starts in the middle of a file is more likely to be sampling it.
        window = min(
            covered // 2 if stream.start and not proven else 2 * covered, _MAX_WINDOW_BYTES
        )
        low, high = max(stream.requested_to, end), stream.end + window
        # With far hosts a pause at a block's end costs more than it saves, to one who may want the
        # whole file or only a little.
        eager = (stream.start == 0 or covered < REQUEST_BYTES) and self._reader.hosts_are_far
        if not (proven or eager or stream.fragmented):
            high = self._block_end(ino, max(stream.start, end - _KERNEL_AHEAD_BYTES), high)
        # The more pieces one step takes, the more of them are neighbours in their segments.
        elif high - low < min(window if stream.fragmented else REQUEST_BYTES, window // 2):
            return
        if extents := self._ahead(ino, low, min(high, low + self._loader.room_bytes)):
            self._loader.start(extents)
            stream.requested_to = extents[-1].end
            stream.fragmented = len(extents) > _FEW_EXTENTS

    def _ahead(self, ino: int, start: int, end: int) -> list[Extent]:
        if start >= end:
            return []
        extents = self._extents.overlapping(ino, start, end, _MAX_EXTENTS_AHEAD)
        return [extent.clip(start, end) for extent in extents]

    def _block_end(self, ino: int, start: int, limit: int) -> int:
        """The offset at which the file leaves the block that holds `start`, up to `limit`."""
        extents = self._ahead(ino, start, limit)
        if len(extents) > _FEW_EXTENTS:
            return limit
        segment, block_end = None, 0
        for extent in extents:
            if extent.segment == INLINE:
                continue
            run, chunks = run_of(extent), chunk_range(extent)
            if segment is None:
                segment = run.segment
                block_end = self._reader.block_end(segment, run.chunk_position(chunks[0] + 1) - 1)
            if run.segment != segment:
                return extent.start
            for number in chunks if run.chunk_position(chunks.stop) > block_end else ():
                if run.chunk_position(number + 1) > block_end:
                    return max(extent.start, extent.start + number * CHUNK_BYTES - extent.skip)
        return limit
