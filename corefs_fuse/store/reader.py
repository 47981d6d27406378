"""Reading chunks: from the spool, from the host that has them, or around hosts that fail."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.coding.planner import Unrecoverable
from corefs_fuse.errors import Malformed, Unavailable
from corefs_fuse.runtime import Signal
from corefs_fuse.store.blocks import Bytes
from corefs_fuse.store.chunks import Piece, Run
from corefs_fuse.store.hedging import Hedging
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
_MIN_HEDGE_S = 0.05  # before the next best hosts are asked too
_NEARBY_BYTES, _NEARBY_S = 72 * 1024, 0.01  # such a read from so quick a host is first tried alone
_MAX_ATTEMPTS = 4  # side by side, on different hosts
_MAX_RACES = 3  # each is a series of attempts, on the hosts that are up then
_RESCUE_KEPT_S = 5.0
_LEFTOVERS_KEPT_S = 30.0  # after the last degraded read, until a read frees what those kept
_GAP_BYTES = 4096  # to download this much costs less than to ask for another range

Bounds = tuple[int, int]  # a start and a stop in a segment
Keep = Callable[[SegmentRef, Sequence[tuple[int, Buffer]]], None]


def _spans(pieces: Sequence[Piece]) -> list[Bounds]:
    spans: list[Bounds] = []
    for piece in pieces:
        if spans and piece.start - spans[-1][1] <= _GAP_BYTES:
            spans[-1] = (spans[-1][0], piece.stop)
        else:
            spans.append((piece.start, piece.stop))
    return spans


def _size_bytes(spans: Sequence[Bounds]) -> int:
    return sum(stop - start for start, stop in spans)


def _joined(parts: Sequence[Buffer]) -> Buffer:
    return parts[0] if len(parts) == 1 else b"".join(parts)


@dataclass(eq=False)
class _Attempt:
    """One try at a read, from one set of hosts."""

    sources: dict[int, Link]
    asked: set[Link] = field(default_factory=set)  # those of the sources that it waits for


class Reader:
    """Reads and authenticates chunks. It knows no cache, so a read proves what the hosts hold."""

    def __init__(self, hosts: Hosts, inventory: Inventory, keys: Keys, spool: Spool | None) -> None:
        self._hosts = hosts
        self._inventory = inventory
        self._keys = keys
        self._spool = spool
        self._hedging = Hedging(hosts)
        self._symbols = SymbolReader()
        self._rescue_lock = trio.Lock()
        self._rescued: tuple[tuple[int, int], float, Bytes] | None = None
        self._degraded_at: float | None = None  # when the last of either was used

    @property
    def hosts_are_far(self) -> bool:
        return self._hosts.are_far

    @property
    def latency_s(self) -> float:
        return self._hosts.typical_latency_s

    def block_end(self, segment: int, position: int) -> int:
        """Where in a segment the data block that holds `position` ends."""
        found = self._inventory.get(segment)
        body_bytes = found[0].shape.body_bytes if found else 2**62
        return (position // body_bytes + 1) * body_bytes

    async def read_chunks(self, run: Run, first: int, end: int) -> memoryview:
        """Return authenticated plaintext, or raise `Unavailable`."""
        return (await self.read_pieces([Piece.of(run, first, end)]))[0]

    async def read_pieces(
        self, pieces: Sequence[Piece], keep: Keep | None = None
    ) -> list[memoryview]:
        """Read pieces of one segment, in order of position, with one request to each host.

        Return the authenticated plaintext of each, or raise `Unavailable`. `keep` is given the
        start and ciphertext of each, if they were downloaded.
        """
        segment = pieces[0].run.segment
        if self._spool and (spooled := self._spool.segments.get(segment)):
            try:
                return [self._spool.read_piece(spooled, piece) for piece in pieces]
            except (OSError, Malformed) as error:
                if not self._inventory.get(segment):
                    raise Unavailable(f"The spool is damaged: {error}.") from error
        found = self._inventory.get(segment)
        if not found:
            raise Unavailable(f"Segment {segment:x} is not stored.")
        ref, layout = found
        spans = _spans(pieces)
        self._drop_leftovers()
        try:
            stored = await self._read_nearby(ref, layout, spans) or await self._fetch(ref, spans)
            return self._decrypt(ref, pieces, spans, stored, keep)
        except Unrecoverable:
            pass
        except Malformed:
            self._symbols.forget(ref)
        try:
            whole = (await self._rescue(ref)).data
            stored = _joined([whole[start:stop] for start, stop in spans])
            return self._decrypt(ref, pieces, spans, stored, keep)
        except Malformed:
            raise Unavailable(f"Segment {ref.id:x} has too few sound blocks.") from None

    def _drop_leftovers(self) -> None:
        """Free what degraded reads have kept, once there are no more of them to push it out."""
        used_at = self._degraded_at
        if used_at is not None and trio.current_time() - used_at > _LEFTOVERS_KEPT_S:
            self._symbols, self._rescued, self._degraded_at = SymbolReader(), None, None

    def _decrypt(
        self,
        ref: SegmentRef,
        pieces: Sequence[Piece],
        spans: Sequence[Bounds],
        stored: Buffer,
        keep: Keep | None,
    ) -> list[memoryview]:
        """Cut the pieces out of `stored`, which holds the spans in a row, and decrypt them."""
        view, parts = memoryview(stored), []
        number = passed_bytes = 0
        for piece in pieces:
            while piece.stop > spans[number][1]:
                passed_bytes += spans[number][1] - spans[number][0]
                number += 1
            at = passed_bytes + piece.start - spans[number][0]
            parts.append((piece.start, view[at : at + piece.stop - piece.start]))
        cipher = self._keys.segment_cipher(ref.salt)
        plaintexts = [
            each.decrypt(cipher, data) for each, (_, data) in zip(pieces, parts, strict=True)
        ]
        if keep:
            keep(ref, parts)
        return plaintexts

    async def _fetch(self, ref: SegmentRef, spans: Sequence[Bounds]) -> Buffer:
        """Download spans. Try again if hosts come back, as a rescue costs far more."""
        hosts, k = self._hosts, ref.shape.code.k
        for _ in range(_MAX_RACES - 1):
            logins = hosts.logins
            with suppress(Unrecoverable):
                return await self._race(ref, spans)
            await hosts.wait_out_outage(lambda: len(self._sources(ref)) >= k)
            if not await hosts.retry(k):
                raise hosts.shortage(k, "Reading")
            if hosts.logins == logins:
                raise Unrecoverable
        return await self._race(ref, spans)

    def _sources(self, ref: SegmentRef) -> dict[int, Link]:
        found = self._inventory.get(ref.id)
        return self._inventory.sources(found[1]) if found else {}

    async def _rescue(self, ref: SegmentRef) -> Bytes:
        """Decode a damaged segment from whole blocks. Its readers share one download."""
        k = ref.shape.code.k
        if not await self._hosts.retry(k):
            raise self._hosts.shortage(k, "Reading")
        async with self._rescue_lock:
            key = (ref.id, self._hosts.logins)
            kept = self._rescued
            if kept is None or kept[0] != key or trio.current_time() > kept[1]:
                data = await rescue(self._hosts, self._inventory, self._keys.volume_id, ref)
                kept = self._rescued = (key, trio.current_time() + _RESCUE_KEPT_S, data)
            self._degraded_at = trio.current_time()
            return kept[2]

    async def _read_nearby(
        self, ref: SegmentRef, layout: Layout, spans: Sequence[Bounds]
    ) -> Buffer | None:
        """One brief try at a few bytes from a near, idle host, where a race would cost the most."""
        if len(spans) > 1:
            return None
        start, end = spans[0]
        index, low = divmod(start, ref.shape.body_bytes)
        if end - start > _NEARBY_BYTES or low + end - start > ref.shape.body_bytes:
            return None
        link = self._inventory.sources(layout).get(index)
        if not link or link.downloads.pending_bytes or link.slow or link.silence_s > _NEARBY_S:
            return None
        if link.limits.download.bytes_per_s():
            return None
        if (link.downloads.bytes_per_s or 0) * _NEARBY_S < end - start:
            return None
        with trio.move_on_after(_MIN_HEDGE_S), suppress(BlockFailed):
            ranges = [(ref.shape.header_bytes + low, end - start)]
            return await read_ranges(link, ref, index, ranges)
        return None

    async def _race(self, ref: SegmentRef, spans: Sequence[Bounds]) -> Buffer:
        """Read by the best plan. If its hosts fail or lag, start the next best beside it."""
        running: list[_Attempt] = []
        failed: set[Link] = set()
        results: list[Buffer] = []
        hopeless: list[dict[int, Link]] = []
        ended = Signal()
        patience_s = _MIN_HEDGE_S * max(1, _size_bytes(spans) / _SMALL_READ_BYTES)
        patience_s = min(LATE_S, patience_s + 4 * self._hosts.typical_latency_s)

        async def run(attempt: _Attempt) -> None:
            try:
                data = await self._read(ref, spans, attempt.sources, attempt.asked)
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
                usable = {i: link for i, link in self._sources(ref).items() if link not in failed}
                sources = self._hedging.choose(ref, usable, patience_s)
                if sources in hopeless and not running:
                    break
                promising = any(each.asked.issubset(sources.values()) for each in running)
                if not promising and sources not in hopeless and len(running) < _MAX_ATTEMPTS:
                    running.append(_Attempt(sources))
                    nursery.start_soon(run, running[-1])
                silence_s = max((link.silence_s for link in sources.values()), default=0.0)
                # Look more often as a host is about to be late, but not all through an outage.
                waited_s = silence_s if silence_s < 2 * patience_s else 0.0
                await ended.wait(max(patience_s / 2 - waited_s, patience_s / 8))
            nursery.cancel_scope.cancel()
        if not results:
            raise Unrecoverable
        return results[0]

    async def _read(
        self,
        ref: SegmentRef,
        spans: Sequence[Bounds],
        sources: Mapping[int, Link],
        asked: set[Link],
    ) -> Buffer | None:
        shape = ref.shape
        if any(index not in sources for index in range(shape.code.k)):

            async def solve(span: Bounds) -> Buffer | None:
                return await self._symbols.read(ref, *span, sources, asked)

            solved = [part for part in await runtime.run_all(solve, spans) if part is not None]
            self._degraded_at = trio.current_time()
            return _joined(solved) if len(solved) == len(spans) else None
        ranges: dict[int, list[tuple[int, int]]] = {}
        for start, stop in spans:
            for index in range(start // shape.body_bytes, -(-stop // shape.body_bytes)):
                low = max(start - index * shape.body_bytes, 0)
                high = min(stop - index * shape.body_bytes, shape.body_bytes)
                ranges.setdefault(index, []).append((shape.header_bytes + low, high - low))

        async def read_block(index: int) -> Buffer:
            asked.add(sources[index])
            return await read_ranges(sources[index], ref, index, ranges[index])

        return _joined(await runtime.run_all(read_block, ranges))
