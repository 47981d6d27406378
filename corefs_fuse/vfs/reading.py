"""Reading file data: a cache of chunks, and read-ahead for sequential readers."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field

import trio

from backends.contract import Buffer
from corefs_fuse.errors import Unavailable
from corefs_fuse.meta.extents import Extent, Extents
from corefs_fuse.meta.schema import INLINE
from corefs_fuse.meta.tree import Tree
from corefs_fuse.store.chunks import CHUNK_BYTES, MAX_RUN_BYTES, Run
from corefs_fuse.store.reader import Reader
from corefs_fuse.store.segment import BLOCK_BYTES
from corefs_fuse.vfs.files import Files, run_of

_CACHE_BYTES = 64 * 2**20
_LOAD_BYTES = 2**20
_MAX_WINDOW_BYTES = 12 * 2**20
_MAX_LOADING_BYTES = 32 * 2**20
_MAX_LOADS_AHEAD = 128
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


@dataclass(eq=False, slots=True)
class _Load:
    run: Run
    first: int
    end: int
    done: trio.Event = field(default_factory=trio.Event)
    plaintext: Buffer = b""
    error: Exception | None = None
    chunks_passed: int = 0

    @property
    def size_bytes(self) -> int:
        plain_bytes = min(self.end * CHUNK_BYTES, self.run.plain_bytes) - self.first * CHUNK_BYTES
        return plain_bytes + 2048  # what a load costs beside its data


def _chunk_range(extent: Extent) -> range:
    return range(extent.skip // CHUNK_BYTES, -(-(extent.skip + extent.length) // CHUNK_BYTES))


class Reading:
    """Chunks never change, so nothing in the cache is ever out of date."""

    def __init__(
        self, tree: Tree, extents: Extents, files: Files, reader: Reader, nursery: trio.Nursery
    ) -> None:
        self._last_load_at = -math.inf
        self._tree = tree
        self._extents = extents
        self._files = files
        self._reader = reader
        self._nursery = nursery
        self._loads: dict[tuple[int, int, int], _Load] = {}
        self._loaded: OrderedDict[_Load, None] = OrderedDict()
        self._cached_bytes = 0
        self._loading_bytes = 0
        self._loading = 0

    @property
    def idle_s(self) -> float:
        return 0.0 if self._loading else trio.current_time() - self._last_load_at

    async def read(self, ino: int, start: int, end: int, stream: Stream | None = None) -> Buffer:
        """Return every byte from `start` to `end`, which lie within the file."""
        extents = self._files.extents(ino, start, end)
        while True:
            loads = [self._start_loads(extent) for extent in extents]
            if stream:
                self._read_ahead(ino, start, end, stream)
            try:
                parts = [await self._collect(*each) for each in zip(extents, loads, strict=True)]
                break
            except Unavailable:
                # Compaction may have moved the data from under us.
                earlier, extents = extents, self._files.extents(ino, start, end)
                if extents == earlier:
                    raise
                if not (inode := self._tree.get(ino)) or inode.size < end:
                    raise
        if stream and stream.end - stream.start >= _PROVEN_BYTES:
            for each in zip(extents, loads, strict=True):
                self._pass(*each)
        if len(extents) == 1 and extents[0].length == end - start:
            return parts[0]
        result = bytearray(end - start)
        for extent, part in zip(extents, parts, strict=True):
            result[extent.start - start : extent.end - start] = part
        return result

    async def _collect(self, extent: Extent, loads: list[_Load]) -> Buffer:
        if extent.segment == INLINE:
            return extent.inline
        parts = []
        start, end = extent.skip, extent.skip + extent.length
        while start < end:
            load = loads[start // CHUNK_BYTES - extent.skip // CHUNK_BYTES]
            if not load.done.is_set():
                await load.done.wait()
            plaintext, first, stop = load.plaintext, load.first, min(end, load.end * CHUNK_BYTES)
            if load.error:
                needed = start // CHUNK_BYTES, -(-stop // CHUNK_BYTES)
                if needed == (load.first, load.end):
                    raise load.error
                # Damage elsewhere in the same load must not take these chunks with it.
                plaintext, first = await self._reader.read_chunks(load.run, *needed), needed[0]
            parts.append(plaintext[start - first * CHUNK_BYTES : stop - first * CHUNK_BYTES])
            start = stop
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _start_loads(self, extent: Extent) -> list[_Load]:
        """The load for each chunk of an extent."""
        if extent.segment == INLINE:
            return []
        loads: list[_Load] = []
        fresh = None
        for number in _chunk_range(extent):
            key = (extent.segment, extent.position, number)
            load = self._loads.get(key)
            if load is None:
                if (
                    fresh
                    and fresh.end == number
                    and (number - fresh.first) * CHUNK_BYTES < _LOAD_BYTES
                ):
                    fresh.end += 1
                else:
                    fresh = _Load(run_of(extent), number, number + 1)
                    self._loading += 1
                    self._nursery.start_soon(self._load, fresh)
                load = self._loads[key] = fresh
                self._loading_bytes += CHUNK_BYTES
            loads.append(load)
        return loads

    async def _load(self, load: _Load) -> None:
        try:
            load.plaintext = await self._reader.read_chunks(load.run, load.first, load.end)
        except Exception as error:
            load.error = error
            self._evict(load)
        else:
            self._loaded[load] = None
            self._cached_bytes += load.size_bytes
            while self._cached_bytes > _CACHE_BYTES:
                self._evict(next(iter(self._loaded)))
        self._loading -= 1
        self._loading_bytes -= (load.end - load.first) * CHUNK_BYTES
        self._last_load_at = trio.current_time()
        load.done.set()

    def _evict(self, load: _Load) -> None:
        if load in self._loaded:
            del self._loaded[load]
            self._cached_bytes -= load.size_bytes
        for number in range(load.first, load.end):
            del self._loads[load.run.segment, load.run.position, number]

    def _pass(self, extent: Extent, loads: list[_Load]) -> None:
        """A long sequential read reuses a few buffers, and leaves the cache to others."""
        for number, load in zip(_chunk_range(extent), loads, strict=False):
            if min((number + 1) * CHUNK_BYTES, extent.run_bytes) <= extent.skip + extent.length:
                load.chunks_passed += 1
                if load.chunks_passed == load.end - load.first and load in self._loaded:
                    self._evict(load)

    def _read_ahead(self, ino: int, start: int, end: int, stream: Stream) -> None:
        if abs(start - stream.end) > _KERNEL_AHEAD_BYTES:
            stream.start = stream.requested_to = start
            stream.end = end
        stream.end = max(stream.end, end)
        covered = stream.end - stream.start
        if covered <= _KERNEL_AHEAD_BYTES // 2:
            return
        window = min(2 * covered, _MAX_WINDOW_BYTES)
        low, high = max(stream.requested_to, end), stream.end + window
        if covered < _PROVEN_BYTES:
            high = min(
                high, self._block_end(ino, max(stream.start, end - _KERNEL_AHEAD_BYTES), high)
            )
        if high - low < min(_LOAD_BYTES, window // 2) and covered >= _PROVEN_BYTES:
            return
        for extent in self._ahead(ino, low, high):
            if self._loading_bytes > _MAX_LOADING_BYTES or self._loading > _MAX_LOADS_AHEAD:
                break
            self._start_loads(extent)
            stream.requested_to = extent.end

    def _ahead(self, ino: int, start: int, end: int) -> Iterator[Extent]:
        if start < end:
            for extent in self._extents.overlapping(ino, start, end, _MAX_LOADS_AHEAD):
                yield extent.clip(start, end)

    def _block_end(self, ino: int, start: int, limit: int) -> int:
        """The offset at which the file leaves the block that holds `start`, up to `limit`."""
        segment, block_end = None, 0
        for extent in self._ahead(ino, start, limit):
            if extent.segment == INLINE:
                continue
            run, chunks = run_of(extent), _chunk_range(extent)
            if segment is None:
                segment = run.segment
                block_end = self._reader.block_end(segment, run.chunk_position(chunks[0] + 1) - 1)
            if run.segment != segment:
                return extent.start
            for number in chunks if run.chunk_position(chunks.stop) > block_end else ():
                if run.chunk_position(number + 1) > block_end:
                    return max(extent.start, extent.start + number * CHUNK_BYTES - extent.skip)
        return limit
