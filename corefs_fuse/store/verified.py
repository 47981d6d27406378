"""Reading what a retired key's holder could have altered."""

from collections.abc import Sequence
from contextlib import suppress
from weakref import WeakValueDictionary

import trio
from cachetools import LRUCache

from backends.contract import Buffer, HostError
from corefs_fuse import runtime
from corefs_fuse.errors import Malformed, Unavailable
from corefs_fuse.store.blocks import Bytes, decode_leniently
from corefs_fuse.store.chunks import Piece
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory, Layout
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.reader import Reader
from corefs_fuse.store.rescue import download_block, rescue
from corefs_fuse.store.segment import SegmentRef

_SEGMENTS_KEPT = 2  # a reader goes through them in order


class VerifiedReader:
    """Whoever has a segment's key can forge its chunks, but not the digests that the log has.

    So a segment under a retired key is fetched whole, from blocks that match those.
    """

    def __init__(self, reader: Reader, hosts: Hosts, inventory: Inventory, keys: Keys) -> None:
        self._reader, self._hosts, self._inventory, self._keys = reader, hosts, inventory, keys
        self._kept: LRUCache[int, Bytes] = LRUCache(_SEGMENTS_KEPT)
        self._locks = WeakValueDictionary[int, trio.Lock]()

    async def read_pieces(self, pieces: Sequence[Piece]) -> list[memoryview]:
        """As `Reader.read_pieces`."""
        found = self._inventory.get(segment := pieces[0].run.segment)
        if not (found and self._keys.is_retired(found[0].salt)):
            return await self._reader.read_pieces(pieces)
        async with self._locks.setdefault(segment, trio.Lock()):
            if (stored := self._kept.get(segment)) is None:
                stored = self._kept[segment] = await self._fetch(*found)
        cipher = self._keys.segment_cipher(found[0].salt)
        try:
            return [each.decrypt(cipher, stored.data[each.start : each.stop]) for each in pieces]
        except Malformed as error:
            raise Unavailable(f"Segment {segment:x} cannot be read: {error}.") from None

    async def _fetch(self, ref: SegmentRef, layout: Layout) -> Bytes:
        k, volume_id = ref.shape.code.k, self._keys.volume_id
        sources, sound = self._inventory.sources(layout), dict[int, Buffer]()

        async def download(index: int) -> None:
            with suppress(HostError):
                content, is_sound = await download_block(
                    self._inventory, ref, index, sources[index]
                )
                if is_sound:
                    sound[index] = content

        await runtime.run_all(download, sorted(sources)[:k])
        if len(sound) < k:
            return await rescue(self._hosts, self._inventory, volume_id, ref, only_sound=True)
        blocks = sorted(sound.items())
        return await runtime.compute(
            lambda: decode_leniently(volume_id, ref, blocks, []), ref.length
        )
