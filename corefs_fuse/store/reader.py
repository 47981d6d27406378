"""Reading chunks: from the spool, from the host that has them, or around hosts that fail."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.coding.planner import Unrecoverable
from corefs_fuse.errors import Malformed, Unavailable
from corefs_fuse.runtime import Signal
from corefs_fuse.store.blocks import Bytes
from corefs_fuse.store.chunks import Run, decrypt_chunks
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory, Layout
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import LATE_S, Link
from corefs_fuse.store.rescue import blame, rescue
from corefs_fuse.store.segment import SegmentRef
from corefs_fuse.store.spool import Spool
from corefs_fuse.store.symbols import BlockFailed, SymbolReader, read_ranges

# Asking twice for this little costs next to nothing, so it is done at the first hint of delay.
# Larger reads wait longer, in proportion.
_SMALL_READ_BYTES = 160 * 1024
_MIN_HEDGE_S = 0.05
_NEARBY_BYTES, _NEARBY_S = 72 * 1024, 0.01
_PACKET_BYTES = 256 * 1024  # this much may have to arrive before a host is heard
_CRAWL_FACTOR = 8  # hosts that share the client's link differ by less
_MAX_ATTEMPTS = 4
_RESCUE_KEPT_S = 5.0


@dataclass(eq=False)
class _Attempt:
    sources: dict[int, Link]
    asked: set[Link] = field(default_factory=set)  # those of the sources that it waits for


class Reader:
    def __init__(self, hosts: Hosts, inventory: Inventory, keys: Keys, spool: Spool | None) -> None:
        self._hosts = hosts
        self._inventory = inventory
        self._keys = keys
        self._spool = spool
        self._symbols = SymbolReader()
        self._rescue_lock = trio.Lock()
        self._rescued: tuple[tuple[int, int], float, Bytes] | None = None

    def block_end(self, segment: int, position: int) -> int:
        """Where in a segment the data block that holds `position` ends."""
        found = self._inventory.get(segment)
        body_bytes = found[0].shape.body_bytes if found else 2**62
        return (position // body_bytes + 1) * body_bytes

    async def read_chunks(self, run: Run, first: int, end: int) -> memoryview:
        """Return authenticated plaintext, or raise `Unavailable`."""
        start, stop = run.chunk_position(first), run.chunk_position(end)

        def decrypt(salt: bytes, stored: Buffer) -> memoryview:
            return decrypt_chunks(self._keys.segment_cipher(salt), run, first, end, stored)

        if self._spool and (spooled := self._spool.segments.get(run.segment)):
            try:
                self._spool.read_into(run.segment, start, buffer := bytearray(stop - start))
                return decrypt(spooled.salt, buffer)
            except (OSError, Malformed) as error:
                if not self._inventory.get(run.segment):
                    raise Unavailable(f"The spool is damaged: {error}.") from error
        found = self._inventory.get(run.segment)
        if not found:
            raise Unavailable(f"Segment {run.segment:x} is not stored.")
        ref, layout = found
        try:
            stored = await self._read_nearby(ref, layout, start, stop)
            return decrypt(ref.salt, stored or await self._race(ref, start, stop))
        except Unrecoverable:
            pass
        except Malformed:
            self._symbols.forget(ref)
        try:
            return decrypt(ref.salt, (await self._rescue(ref)).data[start:stop])
        except Malformed:
            raise Unavailable(f"Segment {ref.id:x} has too few sound blocks.") from None

    async def _rescue(self, ref: SegmentRef) -> Bytes:
        """Readers of one damaged segment come in crowds, and share one download."""
        k = ref.shape.code.k
        if not await self._hosts.retry(k):
            raise self._hosts.shortage(k, "Reading")
        async with self._rescue_lock:
            key = (ref.id, sum(link.connections for link in self._hosts.links.values()))
            kept = self._rescued
            if kept is None or kept[0] != key or trio.current_time() > kept[1]:
                data = await rescue(self._hosts, self._inventory, self._keys.volume_id, ref)
                kept = self._rescued = (key, trio.current_time() + _RESCUE_KEPT_S, data)
            return kept[2]

    def _is_late(self, link: Link, patience_s: float) -> bool:
        """Whether a host is silent, or crawls, beyond what the client's own link explains."""
        silence_s, waited_s = link.silence_s, link.downloads.waited_s
        if silence_s < patience_s and waited_s < LATE_S:
            return False
        pending_bytes, transfer_s = link.downloads.pending_bytes, self._hosts.typical_transfer_s
        silent = silence_s >= patience_s + 2 * transfer_s(min(pending_bytes, _PACKET_BYTES))
        return silent or waited_s >= LATE_S + _CRAWL_FACTOR * transfer_s(pending_bytes)

    def _choose(self, ref: SegmentRef, failed: set[Link], patience_s: float) -> dict[int, Link]:
        """The hosts that are prompt, and as few of the others as make up k."""
        found = self._inventory.get(ref.id)
        sources = self._inventory.sources(found[1]) if found else {}
        usable = {index: link for index, link in sources.items() if link not in failed}
        chosen = {}
        for index, link in usable.items():
            if link.slow:
                continue
            if not self._is_late(link, patience_s):
                chosen[index] = link
            else:
                link.slow = self._is_late(link, LATE_S)  # until a probe comes back in good time
                link.poke()
        if len(chosen) < min(ref.shape.code.k, len(usable)):
            others = sorted(usable.keys() - chosen.keys(), key=lambda i: usable[i].silence_s)
            chosen |= {index: usable[index] for index in others[: ref.shape.code.k - len(chosen)]}
        return chosen

    async def _read_nearby(
        self, ref: SegmentRef, layout: Layout, start: int, end: int
    ) -> Buffer | None:
        """One brief try at a few bytes from a near, idle host, where a race would cost the most."""
        index, low = divmod(start, ref.shape.body_bytes)
        if end - start > _NEARBY_BYTES or low + end - start > ref.shape.body_bytes:
            return None
        link = self._inventory.sources(layout).get(index)
        if not link or link.downloads.pending_bytes or link.slow or link.silence_s > _NEARBY_S:
            return None
        if (link.downloads.bytes_per_s or 0) * _NEARBY_S < end - start:
            return None
        with trio.move_on_after(_MIN_HEDGE_S), suppress(BlockFailed):
            ranges = [(ref.shape.header_bytes + low, end - start)]
            return await read_ranges(link, ref, index, ranges)
        return None

    async def _race(self, ref: SegmentRef, start: int, end: int) -> Buffer:
        """Read by the best plan. If its hosts fail or lag, start the next best beside it."""
        running: list[_Attempt] = []
        failed: set[Link] = set()
        results: list[Buffer] = []
        hopeless: list[dict[int, Link]] = []
        ended = Signal()
        patience_s = _MIN_HEDGE_S * max(1, (end - start) / _SMALL_READ_BYTES)
        patience_s = min(LATE_S, patience_s + 4 * self._hosts.typical_latency_s)

        async def run(attempt: _Attempt) -> None:
            try:
                data = await self._read(ref, start, end, attempt.sources, attempt.asked)
                if data is not None:
                    results.append(data)
            except BlockFailed as failure:
                failed.add(failure.link)
                # A helper that broke says nothing about the block.
                if not failure.computing:
                    blame(self._inventory, ref.id, failure.index, failure.link, failure.error)
            except Unrecoverable:
                hopeless.append(attempt.sources)
            running.remove(attempt)
            ended.fire()

        async with trio.open_nursery() as nursery:
            while not results:
                sources = self._choose(ref, failed, patience_s)
                if sources in hopeless and not running:
                    break
                promising = any(each.asked.issubset(sources.values()) for each in running)
                if not promising and sources not in hopeless and len(running) < _MAX_ATTEMPTS:
                    running.append(_Attempt(sources))
                    nursery.start_soon(run, running[-1])
                await ended.wait(patience_s / 2)
            nursery.cancel_scope.cancel()
        if not results:
            raise Unrecoverable
        return results[0]

    async def _read(
        self, ref: SegmentRef, start: int, end: int, sources: Mapping[int, Link], asked: set[Link]
    ) -> Buffer | None:
        shape = ref.shape
        if any(index not in sources for index in range(shape.code.k)):
            return await self._symbols.read(ref, start, end, sources, asked)

        async def read_block(index: int) -> Buffer:
            low = max(start - index * shape.body_bytes, 0)
            high = min(end - index * shape.body_bytes, shape.body_bytes)
            asked.add(sources[index])
            ranges = [(shape.header_bytes + low, high - low)]
            return await read_ranges(sources[index], ref, index, ranges)

        indexes = range(start // shape.body_bytes, -(-end // shape.body_bytes))
        parts = await runtime.run_all(read_block, indexes)
        return parts[0] if len(parts) == 1 else b"".join(parts)
