"""Reading for users: from the disk cache where it can, and through the cache where it cannot.

Whatever judges or moves what the hosts hold uses `Reader` itself, which knows of no cache.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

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
        for file in self._cache.files_of(found[0]) if found else ():
            with file:
                if file.holds(piece.start, piece.stop):
                    return True
        return False

    async def read(self, pieces: Sequence[Piece]) -> list[memoryview]:
        """Read pieces of one segment from the cache, and the rest as `Reader.read_pieces` does."""
        segment = pieces[0].run.segment
        found = None if segment in self._spool.segments else self._inventory.get(segment)
        plaintexts = await self._read_cached(found[0], pieces) if found else {}
        if missing := [piece for piece in pieces if piece not in plaintexts]:
            keep = self._cache.queue.add if self._cache.limit_bytes else None
            fetched = await self._reader.read_pieces(missing, keep)
            plaintexts.update(zip(missing, fetched, strict=True))
            self.miss_bytes += sum(map(len, fetched)) if found else 0
        return [plaintexts[piece] for piece in pieces]

    async def _read_cached(
        self, ref: SegmentRef, pieces: Sequence[Piece]
    ) -> dict[Piece, memoryview]:
        """Those pieces that are there and authentic. A download overwrites the others."""
        await self._cache.queue.make_way(ref, pieces)
        plaintexts: dict[Piece, memoryview] = {}
        for file in self._cache.files_of(ref):
            with file, suppress(OSError):
                found = await self._authentic(ref, file, [p for p in pieces if p not in plaintexts])
                plaintexts.update((piece, plaintext) for piece, _, plaintext in found)
                if hit_bytes := sum(len(plaintext) for _, _, plaintext in found):
                    self.hit_bytes += hit_bytes
                    self._cache.note_hit(ref, file, hit_bytes)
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
