"""Reading for users: from the disk cache where it can, and through the cache where it cannot.

Whatever judges or moves what the hosts hold uses `Reader` itself, which knows of no cache.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import trio

from backends.contract import Buffer
from corefs_fuse.errors import CorefsError, Malformed
from corefs_fuse.store.cache import Cache
from corefs_fuse.store.cache_file import CacheFile
from corefs_fuse.store.chunks import Piece
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.reader import Reader
from corefs_fuse.store.segment import SegmentRef
from corefs_fuse.store.spool import Spool, Spooled

# A stream that hosts supply faster than a disk would is not worth its place in the cache, nor the
# time to put it there. It is made of large pieces, and has gained so much on the disk.
_STREAMED_BYTES, _LONG_BYTES = 256 * 1024, 32 * 2**20
_DISK_BYTES_PER_S = 125_000_000  # more than a link of 1 Gb/s carries


class CachedReader:
    """Reads pieces of segments for users, pins them, and counts hits and misses."""

    def __init__(
        self,
        reader: Reader,
        cache: Cache,
        inventory: Inventory,
        keys: Keys,
        spool: Spool,
        pinned_in: Callable[[int], list[Piece]],
    ) -> None:
        """`pinned_in` gives the pieces of a segment that are to stay local."""
        self.hit_bytes = 0
        self.miss_bytes = 0
        self._surplus_bytes, self._streamed_at = 0.0, 0.0
        self._pinned_in = pinned_in
        self._reader = reader
        self._cache = cache
        self._inventory = inventory
        self._keys = keys
        self._spool = spool
        spool.on_discard = self._keep_written

    def _keep_written(self, spooled: Spooled, path: str) -> None:
        """Move a spool file into the cache. Pin its data first, or that could be evicted."""
        found = self._inventory.get(spooled.id) if self._cache.limit_bytes else None
        if not (found and self._is_segment(spooled, found[0])):
            return
        with suppress(OSError, CorefsError):  # a mount tries again, and says what is wrong
            parts = [
                (piece.start, bytearray(piece.stop - piece.start))
                for piece in self._pinned_in(spooled.id)
            ]
            for start, buffer in parts:
                self._spool.read_into(spooled.id, start, buffer)
            if parts:
                self._cache.pin(found[0], parts, replaces_pinned=spooled.is_copy)
        self._cache.adopt(found[0], path)

    def _is_segment(self, spooled: Spooled, ref: SegmentRef) -> bool:
        """Whether the log names these very bytes: it may have another segment under the same id."""
        if spooled.ref is None and spooled.salt == ref.salt:  # an earlier process uploaded it
            with suppress(OSError, Malformed):
                spooled.ref, _ = self._spool.encode(spooled)
        return spooled.ref == ref

    def is_local(self, piece: Piece) -> bool:
        """Whether reading it should need no host."""
        if piece.run.segment in self._spool.segments:
            return True
        found = self._inventory.get(piece.run.segment)
        return found is not None and self._cache.file_with(found[0], piece) is not None

    def read_now(self, piece: Piece) -> memoryview | None:
        """The plaintext of a piece, if it can be had with no wait for a host or the disk."""
        if spooled := self._spool.segments.get(piece.run.segment):
            with suppress(OSError, Malformed):
                return self._spool.read_piece(spooled, piece)
        elif found := self._inventory.get(piece.run.segment):
            file = self._cache.file_with(found[0], piece)
            return self._read_in_place(found[0], file, piece) if file else None
        return None

    def _read_in_place(self, ref: SegmentRef, file: CacheFile, piece: Piece) -> memoryview | None:
        try:
            if (stored := file.read_now(piece.start, piece.stop)) is None:
                return None
            plaintext = piece.decrypt(self._keys.segment_cipher(ref.salt), stored)
        except (OSError, Malformed):
            return None
        self._note_hit(ref, len(plaintext))
        return plaintext

    def _note_hit(self, ref: SegmentRef, size_bytes: int) -> None:
        self.hit_bytes += size_bytes
        self._cache.note_hit(ref, size_bytes)

    async def read(self, pieces: Sequence[Piece]) -> list[memoryview]:
        """Read pieces of one segment from the cache, and the rest as `Reader.read_pieces` does."""
        segment = pieces[0].run.segment
        found = None if segment in self._spool.segments else self._inventory.get(segment)
        if not found:
            return await self._reader.read_pieces(pieces, self._keep)
        ref = found[0]
        if self._cache.queue.holds_up(ref, pieces):
            await self._cache.queue.flush()
        if len(pieces) == 1:
            if not (file := self._cache.file_with(ref, pieces[0])):
                return await self._download(pieces)
            if plaintext := self._read_in_place(ref, file, pieces[0]):
                return [plaintext]
        plaintexts = await self._read_cached(ref, pieces)
        if missing := [piece for piece in pieces if piece not in plaintexts]:
            plaintexts.update(zip(missing, await self._download(missing), strict=True))
        return [plaintexts[piece] for piece in pieces]

    async def _download(self, pieces: Sequence[Piece]) -> list[memoryview]:
        fetched = await self._reader.read_pieces(pieces, self._keep)
        self.miss_bytes += sum(map(len, fetched))
        return fetched

    def _keep(self, ref: SegmentRef, parts: Sequence[tuple[int, Buffer]]) -> None:
        size_bytes = len(parts[0][1])
        if size_bytes >= _STREAMED_BYTES and self._is_fast_stream(size_bytes):
            return
        if self._cache.limit_bytes:
            self._cache.queue.add(ref, parts)

    def _is_fast_stream(self, size_bytes: int) -> bool:
        """Count a large download. Tell whether near hosts have long kept up with a disk."""
        now = trio.current_time()
        drained_bytes = (now - self._streamed_at) * _DISK_BYTES_PER_S
        self._surplus_bytes = min(max(self._surplus_bytes - drained_bytes, 0), 2 * _LONG_BYTES)
        self._surplus_bytes += size_bytes
        self._streamed_at = now
        return self._surplus_bytes > _LONG_BYTES and not self._reader.hosts_are_far

    async def _read_cached(
        self, ref: SegmentRef, pieces: Sequence[Piece]
    ) -> dict[Piece, memoryview]:
        """Those pieces that are there and authentic. A download overwrites the others."""
        plaintexts: dict[Piece, memoryview] = {}
        for file in self._cache.files_of(ref):
            with file, suppress(OSError):
                found = await self._authentic(ref, file, [p for p in pieces if p not in plaintexts])
                plaintexts.update((piece, plaintext) for piece, _, plaintext in found)
                if found:
                    self._note_hit(ref, sum(len(plaintext) for _, _, plaintext in found))
                    file.touch()
            if len(plaintexts) == len(pieces):
                break
        return plaintexts

    async def _authentic(
        self, ref: SegmentRef, file: CacheFile, pieces: Sequence[Piece]
    ) -> list[tuple[Piece, Buffer, memoryview]]:
        """Each piece that a file has in good order, with its ciphertext and its plaintext."""
        cipher, found = self._keys.segment_cipher(ref.salt), []
        for piece in pieces:
            if file.holds(piece.start, piece.stop):
                with suppress(OSError, Malformed):
                    stored = await file.read(piece.start, piece.stop)
                    found.append((piece, stored, piece.decrypt(cipher, stored)))
        return found

    async def pin(self, pieces: Sequence[Piece], download: bool) -> None:
        """Have pieces of one segment pinned and authentic. Those in the spool must wait."""
        segment = pieces[0].run.segment
        if segment in self._spool.segments or not (found := self._inventory.get(segment)):
            return
        ref, lacking = found[0], dict.fromkeys(pieces)
        await self._cache.queue.flush()
        with suppress(OSError), self._cache.pinned_file(ref) as file:
            for piece, _, _ in await self._authentic(ref, file, pieces):
                del lacking[piece]
        for file in self._cache.files_of(ref):
            with file:
                copies = await self._authentic(ref, file, list(lacking))
            if copies:
                self._cache.pin(ref, [(piece.start, stored) for piece, stored, _ in copies])
            for piece, _, _ in copies:
                del lacking[piece]
        if lacking and download:
            await self._reader.read_pieces(list(lacking), self._cache.pin)
