"""Reading what a retired key's holder could have altered."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import NamedTuple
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
_SMALL_BYTES = 2**20  # of a segment. Larger ones take turns, to bound the memory


class _Fetched(NamedTuple):
    data: Bytes
    shortage: Unavailable | None  # if so, there are only zeros outside the sound data blocks


class VerifiedReader:
    """Whoever has a segment's key can forge its chunks, but not the digests that the log has.

    So a segment under a retired key is fetched whole, from blocks that match those.
    """

    def __init__(self, reader: Reader, hosts: Hosts, inventory: Inventory, keys: Keys) -> None:
        self._reader, self._hosts, self._inventory, self._keys = reader, hosts, inventory, keys
        self._kept: LRUCache[int, _Fetched] = LRUCache(_SEGMENTS_KEPT)
        self._locks = WeakValueDictionary[int, trio.Lock]()
        self._turns = trio.CapacityLimiter(_SEGMENTS_KEPT)

    async def read_pieces(self, pieces: Sequence[Piece]) -> list[memoryview]:
        """As `Reader.read_pieces`."""
        found = self._inventory.get(segment := pieces[0].run.segment)
        if not (found and self._keys.is_retired(found[0].salt)):
            return await self._reader.read_pieces(pieces)
        async with self._locks.setdefault(segment, trio.Lock()):
            if (fetched := self._kept.get(segment)) is None:
                async with self._turns if found[0].length > _SMALL_BYTES else nullcontext():
                    fetched = self._kept[segment] = await self._fetch(*found)
        cipher, (stored, shortage) = self._keys.segment_cipher(found[0].salt), fetched
        try:
            return [each.decrypt(cipher, stored.data[each.start : each.stop]) for each in pieces]
        except Malformed as error:
            raise shortage or Unavailable(f"Segment {segment:x} cannot be read: {error}.") from None

    async def _fetch(self, ref: SegmentRef, layout: Layout) -> _Fetched:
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
        blocks, shortage = sorted(sound.items()), None
        if len(blocks) < k:
            try:
                data = await rescue(self._hosts, self._inventory, volume_id, ref, only_sound=True)
                return _Fetched(data, None)
            except Unavailable as error:
                shortage = error
        data = await runtime.compute(
            lambda: decode_leniently(volume_id, ref, blocks, []), ref.length
        )
        return _Fetched(data, shortage)
