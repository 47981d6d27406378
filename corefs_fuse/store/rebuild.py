"""Rebuilding lost blocks of one segment in one pass, and proving them right."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import trio

from backends.contract import FASTEST_LINK_BYTES_PER_S, HostDown
from corefs_fuse import runtime
from corefs_fuse.coding.planner import Plan, Symbol, Unrecoverable, plan, strip_symbols
from corefs_fuse.errors import Unavailable
from corefs_fuse.runtime import Signal
from corefs_fuse.store.blocks import Block, Bytes, digests_of, encode_segment, frame_block
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.link import Link
from corefs_fuse.store.rescue import blame, rescue
from corefs_fuse.store.segment import SegmentRef
from corefs_fuse.store.symbols import BlockFailed, fetch_symbols

_DOWNLOADING_BYTES = 8 * 2**20  # two segments download at a time, or more while they are below this
_MIN_ASKED_BYTES = 4 * 2**20  # the window is never smaller


class DownloadWindow:
    """Admits enough downloads to fill the line, in order, and the next as each one ends.

    Segments that all began together would also end together, and leave the line idle while they
    were solved and stored.
    """

    def __init__(self) -> None:
        self._queue = trio.StrictFIFOLock()
        self._sizes: list[int] = []
        self._left = Signal()
        self._asking = trio.StrictFIFOLock()
        self._asked_bytes = 0

    @asynccontextmanager
    async def admit(self, size_bytes: int) -> AsyncIterator[None]:
        async with self._queue:
            while len(self._sizes) > 1 and sum(self._sizes) > _DOWNLOADING_BYTES:
                await self._left.wait()
            self._sizes.append(size_bytes)
        try:
            yield
        finally:
            self._sizes.remove(size_bytes)
            self._left.fire()

    async def ask(
        self, sizes: Mapping[int, int], hosts: Hosts, get: Callable[[int], Awaitable[None]]
    ) -> None:
        """Get the parts of an admitted segment, through a window that slides over all segments.

        It holds a part for each host, so that all can work at once, and what a round trip carries.
        More would only queue ahead of the replies that uploads wait for.
        """
        host_count, far_bytes = len(hosts.up()), hosts.round_trip_s * FASTEST_LINK_BYTES_PER_S

        async def get_part(node: int) -> None:
            try:
                await get(node)
            finally:
                self._asked_bytes -= sizes[node]
                self._left.fire()

        def room_bytes() -> float:
            near_bytes = max(self._sizes) * max(1, host_count / len(sizes))
            return max(near_bytes, _MIN_ASKED_BYTES) + far_bytes - self._asked_bytes

        async with trio.open_nursery() as nursery, self._asking:
            for node, size_bytes in sorted(sizes.items()):
                while size_bytes > room_bytes():
                    await self._left.wait()
                self._asked_bytes += size_bytes
                nursery.start_soon(get_part, node)


@dataclass
class Rebuilder:
    """Rebuilds blocks from the smallest download, or from whole blocks if the result is wrong."""

    hosts: Hosts
    inventory: Inventory
    volume_id: bytes
    window: DownloadWindow
    pace: Callable[[int], Awaitable[None]]  # awaited before downloading that many bytes
    count_bytes: Callable[[int], None]  # called after

    async def rebuild(self, ref: SegmentRef, indexes: Sequence[int]) -> list[Block]:
        """Return blocks that match their digests, or raise `Unavailable`.

        Raise `HostDown` if hosts that it needed went away meanwhile. Try again when they are back.
        """
        blocks = await self._regenerate(ref, indexes)
        if blocks is not None:
            return blocks
        # A host lied, or too few blocks are known. Whole blocks show which.
        async with self.window.admit(ref.shape.code.n * ref.shape.block_bytes):
            await self.pace(ref.shape.code.n * ref.shape.block_bytes)
            data = await rescue(self.hosts, self.inventory, self.volume_id, ref, self.count_bytes)
        again, recoded = await runtime.compute(
            lambda: encode_segment(self.volume_id, ref.id, ref.salt, ref.length, ref.shape, data),
            ref.length,
        )
        if any(again.digests[index] != ref.digests[index] for index in indexes):
            raise Unavailable(f"Segment {ref.id:x} has too few sound blocks.")
        return [recoded[index] for index in indexes]

    async def _regenerate(self, ref: SegmentRef, indexes: Sequence[int]) -> list[Block] | None:
        code = ref.shape.code
        want = tuple(symbol for index in indexes for symbol in strip_symbols(code, index))
        have: dict[Symbol, Bytes] = {}
        failed: set[Link] = set()
        no_helper: set[Link] = set()
        outage: HostDown | None = None
        while found := self.inventory.get(ref.id):
            sources = {
                index: link
                for index, link in self.inventory.sources(found[1]).items()
                if link not in failed
            }
            compute = frozenset(
                index
                for index, link in sources.items()
                if link.can_compute and link not in no_helper
            )
            try:
                chosen = plan(code, want, frozenset(have), frozenset(sources), compute)
            except Unrecoverable:
                if outage:
                    raise outage from None
                return None
            failures = await self._download(ref, chosen, sources, have)
            if not failures:
                break
            for failure in failures:
                if isinstance(failure.error, HostDown):
                    outage = failure.error
                if failure.computing:
                    no_helper.add(failure.link)
                else:
                    failed.add(failure.link)
                    blame(self.inventory, ref.id, failure.index, failure.link, failure.error)
        else:
            return None
        return await runtime.compute(lambda: self._solve(ref, indexes, chosen, have), ref.length)

    async def _download(
        self, ref: SegmentRef, chosen: Plan, sources: dict[int, Link], have: dict[Symbol, Bytes]
    ) -> list[BlockFailed]:
        """Add to `have` whatever arrives, so that the next plan can build on it."""
        symbol_bytes = ref.shape.stripes * ref.shape.symbol_bytes
        by_node: dict[int, list[Symbol]] = {}
        for symbol in chosen.fetch:
            by_node.setdefault(symbol.node, []).append(symbol)
        sizes = {node: len(symbols) * symbol_bytes for node, symbols in by_node.items()}
        failures: list[BlockFailed] = []

        async def download(node: int) -> None:
            try:
                have.update(
                    await fetch_symbols(sources[node], ref, by_node[node], range(ref.shape.stripes))
                )
                self.count_bytes(sizes[node])
            except BlockFailed as failure:
                failures.append(failure)

        async with self.window.admit(sum(sizes.values())):
            await self.pace(sum(sizes.values()))
            await self.window.ask(sizes, self.hosts, download)
        return failures

    def _solve(
        self, ref: SegmentRef, indexes: Sequence[int], chosen: Plan, have: dict[Symbol, Bytes]
    ) -> list[Block] | None:
        r = ref.shape.code.r
        solved = chosen.apply([have[symbol] for symbol in chosen.inputs])
        blocks = []
        for number, index in enumerate(indexes):
            strips = solved[:, number * r : (number + 1) * r]
            blocks.append(frame_block(self.volume_id, ref.id, ref.length, ref.shape, index, strips))
        # Invariant 4: a block is replaced only by the bytes that its digest demands.
        return blocks if all(map(ref.accepts, indexes, digests_of(blocks))) else None
