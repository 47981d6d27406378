"""Downloads on their way into the disk cache, so that no reader waits for that disk."""

from collections.abc import Awaitable, Callable, Sequence

import trio

from backends.contract import Buffer
from corefs_fuse.runtime import Signal
from corefs_fuse.store.chunks import Piece
from corefs_fuse.store.segment import SegmentRef

Batch = dict[SegmentRef, list[tuple[int, Buffer]]]  # stretches, each with its start

# Opening a file and updating its index cost as much as writing a few chunks to it.
_GATHER_S, _GATHER_BYTES = 0.5, 4 * 2**20
_MAX_BYTES = 16 * 2**20


class CacheQueue:
    """Gathers downloads, and writes them to the cache in batches."""

    def __init__(self, write: Callable[[Batch], Awaitable[None]]) -> None:
        self._write = write
        self._waiting: Batch = {}
        self._writing: Batch = {}
        self._waiting_bytes = 0
        self._due = Signal()
        self._flushing = trio.Lock()

    def add(self, ref: SegmentRef, parts: Sequence[tuple[int, Buffer]]) -> None:
        first = not self._waiting
        self._waiting.setdefault(ref, []).extend(parts)
        for _, data in parts:
            self._waiting_bytes += len(data)
        if first or self._waiting_bytes >= _GATHER_BYTES:
            self._due.fire()

    def holds_up(self, ref: SegmentRef, pieces: Sequence[Piece]) -> bool:
        """Whether a read should `flush` first: some of it is queued, or the disk is far behind."""
        low, high = pieces[0].start, pieces[-1].stop
        for start, data in self._waiting.get(ref, []) + self._writing.get(ref, []):
            if start < high and low < start + len(data):
                return True
        return self._waiting_bytes > _MAX_BYTES

    async def flush(self) -> None:
        async with self._flushing:
            self._writing, self._waiting, self._waiting_bytes = self._waiting, {}, 0
            try:
                if self._writing:
                    await self._write(self._writing)
            finally:
                self._writing = {}

    async def run(self) -> None:
        while True:
            if not self._waiting:
                await self._due.wait()
            if self._waiting_bytes < _GATHER_BYTES:
                await self._due.wait(_GATHER_S)
            await self.flush()
