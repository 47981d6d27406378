"""Downloads on their way into the disk cache, so that no reader waits for that disk."""

from collections.abc import Awaitable, Callable, Sequence

import trio

from backends.contract import Buffer
from corefs_fuse.runtime import Signal
from corefs_fuse.store.chunks import Piece
from corefs_fuse.store.segment import SegmentRef

Batch = dict[SegmentRef, list[tuple[int, Buffer]]]  # stretches, each with its start

_GATHER_S = 0.02  # a hand-off to a thread costs as much as writing a few chunks
_MAX_BYTES = 16 * 2**20


class CacheQueue:
    """Gathers downloads, and writes them to the cache in batches."""

    def __init__(self, write: Callable[[Batch], Awaitable[None]]) -> None:
        self._write = write
        self._waiting: Batch = {}
        self._writing: Batch = {}
        self._waiting_bytes = 0
        self._added = Signal()
        self._flushing = trio.Lock()

    def add(self, ref: SegmentRef, parts: Sequence[tuple[int, Buffer]]) -> None:
        self._waiting.setdefault(ref, []).extend(parts)
        self._waiting_bytes += sum(len(data) for _, data in parts)
        self._added.fire()

    async def make_way(self, ref: SegmentRef, pieces: Sequence[Piece]) -> None:
        """Before a read: wait if the cache is about to have some of it, or is far behind."""
        queued = self._waiting.get(ref, []) + self._writing.get(ref, [])
        low, high = pieces[0].start, pieces[-1].stop
        overlaps = any(start < high and low < start + len(data) for start, data in queued)
        if overlaps or self._waiting_bytes > _MAX_BYTES:
            await self.flush()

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
                await self._added.wait()
            await trio.sleep(_GATHER_S)
            await self.flush()
