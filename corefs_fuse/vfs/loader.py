"""Chunks in memory, and the requests that bring them there."""

import math
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import trio

from backends.contract import Buffer
from corefs_fuse.batches import batches
from corefs_fuse.errors import Unavailable
from corefs_fuse.meta.extents import Extent
from corefs_fuse.meta.schema import INLINE
from corefs_fuse.runtime import Signal
from corefs_fuse.store.bandwidth import Throttle
from corefs_fuse.store.cached_reader import CachedReader
from corefs_fuse.store.chunks import CHUNK_BYTES, Piece, Run
from corefs_fuse.vfs.files import run_of

REQUEST_BYTES = 2**20

_CACHE_BYTES = 64 * 2**20  # twice what may be on its way, so that what is read ahead lasts
_MAX_LOADING_BYTES = 32 * 2**20
_MAX_REQUESTS = 256
_LOAD_OVERHEAD_BYTES = 1024  # the memory that a load takes beside its data


@dataclass(eq=False, slots=True)
class Load:
    """Consecutive chunks of one run, on their way or in memory."""

    run: Run
    first: int
    end: int
    done: trio.Event = field(init=False)  # shared by the loads of one request
    plaintext: Buffer = b""
    error: Exception | None = None
    alone: bool = True  # in its request
    chunks_passed: int = 0

    @property
    def size_bytes(self) -> int:
        return min(self.end * CHUNK_BYTES, self.run.plain_bytes) - self.first * CHUNK_BYTES


def chunk_range(extent: Extent) -> range:
    return range(extent.skip // CHUNK_BYTES, -(-(extent.skip + extent.length) // CHUNK_BYTES))


def piece_of(extent: Extent) -> Piece:
    chunks = chunk_range(extent)
    return Piece.of(run_of(extent), chunks.start, chunks.stop)


def _requests(loads: list[Load]) -> Iterator[list[Load]]:
    """Loads that lie in one segment go together, whichever files they are for."""
    by_segment: dict[int, list[Load]] = {}
    for load in loads:
        by_segment.setdefault(load.run.segment, []).append(load)
    for neighbours in by_segment.values():
        neighbours.sort(key=lambda load: (load.run.position, load.first))
        yield from batches(neighbours, REQUEST_BYTES, lambda load: load.size_bytes)


class Loader:
    """Fetches chunks, and keeps the latest in memory. Stored chunks never go out of date."""

    def __init__(self, reader: CachedReader, limit: Throttle, nursery: trio.Nursery) -> None:
        self.request_ended = Signal()
        self._reader = reader
        self._limit = limit
        self._nursery = nursery
        self._loads: dict[tuple[int, int, int], Load] = {}  # by segment, run and chunk
        self._loaded: OrderedDict[Load, int] = OrderedDict()  # the memory of each, oldest first
        self._loaded_bytes = 0
        self._loading_bytes = 0
        self._requests = 0
        self._last_request_at = -math.inf

    @property
    def idle_s(self) -> float:
        return 0.0 if self._requests else trio.current_time() - self._last_request_at

    @property
    def room_bytes(self) -> int:
        """How much more may be read ahead. Under a limit, others queue behind a second's worth."""
        if self._requests > _MAX_REQUESTS:
            return 0
        most_bytes = min(self._limit.bytes_per_s() or _MAX_LOADING_BYTES, _MAX_LOADING_BYTES)
        room_bytes = most_bytes - self._loading_bytes
        return room_bytes if room_bytes >= most_bytes // 4 else 0

    def is_local(self, extent: Extent) -> bool:
        """Whether an extent is in memory, on its way there, or on the client's disk."""
        if extent.segment == INLINE:
            return True
        key = (extent.segment, extent.position, extent.skip // CHUNK_BYTES)
        return key in self._loads or self._reader.is_local(piece_of(extent))

    def start(self, extents: Iterable[Extent]) -> list[list[Load]]:
        """Request what is not in memory. Return, for each extent, the load of each chunk."""
        fresh: list[Load] = []
        loads = [self._loads_for(extent, fresh) for extent in extents]
        self._start_requests(fresh)
        return loads

    def _start_requests(self, loads: list[Load]) -> None:
        for request in _requests(loads) if loads else ():
            self._nursery.start_soon(self._request, request, self._announce(request))

    async def read(self, extent: Extent) -> Buffer:
        """The bytes of one extent. If a single load is missing, the caller's task fetches it."""
        fresh: list[Load] = []
        loads = self._loads_for(extent, fresh)
        if len(fresh) == 1:
            await self._request(fresh, self._announce(fresh))
        else:
            self._start_requests(fresh)
        return await self.collect(extent, loads)

    def read_now(self, extent: Extent) -> Buffer | None:
        """The bytes of an extent, if they can be had in one piece and with no wait."""
        if extent.segment == INLINE:
            return extent.inline
        chunks = chunk_range(extent)
        if load := self._loads.get((extent.segment, extent.position, chunks.start)):
            plaintext, first = load.plaintext if load.end >= chunks.stop else None, load.first
        else:
            piece = Piece.of(run_of(extent), chunks.start, chunks.stop)
            plaintext, first = self._reader.read_now(piece), chunks.start
        skip = extent.skip - first * CHUNK_BYTES
        return plaintext[skip : skip + extent.length] if plaintext else None

    def _announce(self, request: list[Load]) -> int:
        """Let others wait for loads that `_request` is about to fetch. Return their size."""
        done, size_bytes = trio.Event(), 0
        for load in request:
            load.done, load.alone = done, len(request) == 1
            size_bytes += load.size_bytes
        self._requests += 1
        self._loading_bytes += size_bytes
        return size_bytes

    def _loads_for(self, extent: Extent, fresh: list[Load]) -> list[Load]:
        if extent.segment == INLINE:
            return []
        loads = []
        growing, most_chunks = None, REQUEST_BYTES // CHUNK_BYTES
        for number in chunk_range(extent):
            key = (extent.segment, extent.position, number)
            load = self._loads.get(key)
            if load is None:
                if growing and growing.end == number < growing.first + most_chunks:
                    growing.end += 1
                else:
                    growing = Load(run_of(extent), number, number + 1)
                    fresh.append(growing)
                load = self._loads[key] = growing
            loads.append(load)
        return loads

    async def _request(self, loads: list[Load], size_bytes: int) -> None:
        pieces = [Piece.of(load.run, load.first, load.end) for load in loads]
        try:
            plaintexts = await self._reader.read(pieces)
        except Exception as error:
            for load in loads:
                load.error = error
                self._evict(load)
        except BaseException:  # whoever else waits for these must fetch them anew
            for load in loads:
                load.error, load.alone = Unavailable("The read was given up."), False
                self._evict(load)
            raise
        else:
            for load, plaintext in zip(loads, plaintexts, strict=True):
                load.plaintext = plaintext
                self._loaded[load] = memory_bytes = len(plaintext) + _LOAD_OVERHEAD_BYTES
                self._loaded_bytes += memory_bytes
            while self._loaded_bytes > _CACHE_BYTES:
                self._evict(next(iter(self._loaded)))
        finally:
            self._requests -= 1
            self._loading_bytes -= size_bytes
            self._last_request_at = trio.current_time()
            loads[0].done.set()
            self.request_ended.fire()

    async def collect(self, extent: Extent, loads: list[Load]) -> Buffer:
        """The bytes of an extent, given what `start` returned for it."""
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
                # What failed may be another part of the same request.
                needed = Piece.of(load.run, start // CHUNK_BYTES, -(-stop // CHUNK_BYTES))
                if load.alone and (needed.first, needed.end) == (load.first, load.end):
                    raise load.error
                (plaintext,), first = await self._reader.read([needed]), needed.first
            parts.append(plaintext[start - first * CHUNK_BYTES : stop - first * CHUNK_BYTES])
            start = stop
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def let_go(self, extent: Extent, loads: list[Load]) -> None:
        """Note that a reader has passed an extent for good, and drop loads that it has used up."""
        for number, load in zip(chunk_range(extent), loads, strict=False):
            if min((number + 1) * CHUNK_BYTES, extent.run_bytes) <= extent.skip + extent.length:
                load.chunks_passed += 1
                if load.chunks_passed == load.end - load.first and load in self._loaded:
                    self._evict(load)

    def clear(self) -> None:
        """Serve nothing more from what is in memory or on its way."""
        self._loads.clear()
        self._loaded.clear()
        self._loaded_bytes = 0

    def _evict(self, load: Load) -> None:
        self._loaded_bytes -= self._loaded.pop(load, 0)
        for number in range(load.first, load.end):
            self._loads.pop((load.run.segment, load.run.position, number), None)
