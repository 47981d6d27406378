"""Reading bytes of a segment that has lost a data block, at the least cost in downloads.

Symbols are kept for a while after use. The planner counts them as in hand, so reading a whole
segment piece by piece downloads k strips of each stripe, as a healthy read does. Only a small
read that stands alone takes just its own bytes of each symbol, and keeps nothing.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import trio
from cachetools import LRUCache

from backends.contract import Buffer, HostError
from corefs_fuse import runtime
from corefs_fuse.coding.planner import Plan, Symbol, plan, strip_symbols
from corefs_fuse.coding.program import aligned
from corefs_fuse.store.blocks import Bytes
from corefs_fuse.store.link import Link
from corefs_fuse.store.segment import SegmentRef, Shape, block_path

_CACHE_BYTES = 96 * 2**20  # three of the largest segments, so that reading ahead fits
_ENTRY_BYTES = 4096  # about what it costs to know of a stripe at all
_GRAIN_BYTES = 64  # the kernels take whole multiples of this


class BlockFailed(Exception):
    """A host could not give one block. Plan again without it."""

    def __init__(self, index: int, link: Link, error: HostError, computing: bool = False) -> None:
        self.index, self.link, self.error, self.computing = index, link, error, computing


async def read_ranges(
    link: Link, ref: SegmentRef, index: int, ranges: Sequence[tuple[int, int]]
) -> Buffer:
    size_bytes = sum(length for _, length in ranges)
    await link.limits.download.spend(size_bytes)
    try:
        with link.use() as host, link.downloads.track(size_bytes):
            return await host.read(block_path(ref.id, index), ranges)
    except HostError as error:
        raise BlockFailed(index, link, error) from error


async def fetch_symbols(
    link: Link, ref: SegmentRef, symbols: Sequence[Symbol], stripes: range
) -> dict[Symbol, Bytes]:
    """Download the same symbols of consecutive stripes from one host, as (stripes, bytes)."""
    shape, index = ref.shape, symbols[0].node
    stored = {symbol.stored: symbol for symbol in symbols if symbol.stored is not None}
    if len(stored) == len(symbols):
        numbers = sorted(stored)
        symbols = [stored[number] for number in numbers]
        ranges = [shape.symbol_range(stripe, number) for stripe in stripes for number in numbers]
        data = await read_ranges(link, ref, index, ranges)
    else:
        # The helper reads the whole strips anyway, so it sends the stored symbols too.
        offset, _ = shape.symbol_range(stripes[0], 0)
        rows = [symbol.row for symbol in symbols]
        size_bytes = len(stripes) * len(rows) * shape.symbol_bytes
        await link.limits.download.spend(size_bytes)
        try:
            with link.use() as host, link.downloads.track(size_bytes):
                path = block_path(ref.id, index)
                data = await host.combine(path, offset, len(stripes), shape.symbol_bytes, rows)
        except HostError as error:
            raise BlockFailed(index, link, error, computing=True) from error
    array = np.frombuffer(data, np.uint8).reshape(len(stripes), len(symbols), shape.symbol_bytes)
    return {symbol: array[:, column] for column, symbol in enumerate(symbols)}


@dataclass(eq=False)
class _Download:
    """Symbols of consecutive stripes from one host. `arrays` stays empty if it fails."""

    link: Link
    symbols: tuple[Symbol, ...]
    stripes: range
    done: trio.Event = field(default_factory=trio.Event)
    arrays: dict[Symbol, Bytes] = field(default_factory=dict)


@dataclass
class _StripePlan:
    """How consecutive stripes yield the symbols from `start` to `end` of the segment."""

    stripes: range
    start: int
    end: int
    plan: Plan
    inputs: list[_Download]

    def solve(self, into: Bytes) -> None:
        inputs = [
            item.arrays[symbol][self.stripes[0] - item.stripes[0] :][: len(self.stripes)]
            for symbol, item in zip(self.plan.inputs, self.inputs, strict=True)
        ]
        self.plan.apply(inputs, into)


@dataclass(slots=True)
class _Stripe:
    """What is kept of one stripe."""

    unread_bytes: int
    size_bytes: int  # what it takes of the cache
    symbols: dict[Symbol, _Download] = field(default_factory=dict)
    sliced: set[Symbol] = field(default_factory=set)  # read in part, and not kept


@dataclass
class _Slice:
    """How some bytes of one symbol come from the same bytes of others."""

    stripe: int
    start: int
    end: int
    plan: Plan


async def _read_slices(
    ref: SegmentRef, slices: Sequence[_Slice], sources: Mapping[int, Link], asked: set[Link]
) -> Buffer:
    """Download and solve the slices, with one request to each host."""
    ranges: dict[int, list[tuple[int, int]]] = {}
    places: list[list[tuple[int, slice]]] = []  # where in the replies each plan's inputs lie
    for each in slices:
        low = each.start - each.start % _GRAIN_BYTES
        length = each.end + -each.end % _GRAIN_BYTES - low
        places.append([])
        for symbol in each.plan.inputs:
            assert symbol.stored is not None
            wanted = ranges.setdefault(symbol.node, [])
            at = sum(size for _, size in wanted)
            places[-1].append((symbol.node, slice(at, at + length)))
            wanted.append((ref.shape.symbol_range(each.stripe, symbol.stored)[0] + low, length))
    asked.update(sources[node] for node in ranges)

    async def download(node: int) -> Bytes:
        return np.frombuffer(await read_ranges(sources[node], ref, node, ranges[node]), np.uint8)

    replies = dict(zip(ranges, await runtime.run_all(download, list(ranges)), strict=True))
    parts = []
    for each, inputs in zip(slices, places, strict=True):
        solved = each.plan.apply([replies[node][None, place] for node, place in inputs])
        parts.append(solved[0, 0, each.start % _GRAIN_BYTES :][: each.end - each.start].data)
    return b"".join(parts)


def _strips(shape: Shape, start: int, end: int) -> Iterator[tuple[int, int, int, int]]:
    """(node, stripe, start, end) for the part of each data strip in a stretch of a segment."""
    for strip in range(start // shape.strip_bytes, -(-end // shape.strip_bytes)):
        base = strip * shape.strip_bytes
        low, high = max(start - base, 0), min(end - base, shape.strip_bytes)
        yield *divmod(strip, shape.stripes), low, high


class SymbolReader:
    """Reads around lost blocks, and keeps the symbols of the stripes that were used last."""

    def __init__(self) -> None:
        self._stripes = LRUCache[tuple[int, int], _Stripe](  # by segment and stripe
            _CACHE_BYTES, lambda stripe: min(stripe.size_bytes, _CACHE_BYTES)
        )

    def forget(self, ref: SegmentRef) -> None:
        for stripe in range(ref.shape.stripes):
            self._stripes.pop((ref.id, stripe), None)

    def _cached(self, ref: SegmentRef, stripe: int) -> _Stripe:
        key = (ref.id, stripe)
        if key not in self._stripes:
            self._stripes[key] = _Stripe(ref.shape.code.k * ref.shape.strip_bytes, _ENTRY_BYTES)
        return self._stripes[key]

    def _grow(self, key: tuple[int, int], size_bytes: int) -> None:
        """Count more bytes for a stripe. The cache measures an entry only as it goes in."""
        stripe = self._stripes.pop(key)
        stripe.size_bytes += size_bytes
        self._stripes[key] = stripe

    def _count_as_read(self, ref: SegmentRef, start: int, end: int) -> None:
        """Let go of each stripe that has been read through."""
        for _, stripe, low, high in _strips(ref.shape, start, end):
            if cached := self._stripes.get((ref.id, stripe)):
                cached.unread_bytes -= high - low
                if cached.unread_bytes == 0:
                    del self._stripes[ref.id, stripe]

    async def read(
        self, ref: SegmentRef, start: int, end: int, sources: Mapping[int, Link], asked: set[Link]
    ) -> Buffer | None:
        """Decode a stretch of a segment. None means that another's download failed: ask again.

        The hosts that it waits for are added to `asked`.
        """
        if slices := self._slices(ref, start, end, sources):
            data = await _read_slices(ref, slices, sources, asked)
            self._count_as_read(ref, start, end)
            return data
        downloads: list[_Download] = []

        async def download(item: _Download) -> None:
            item.arrays = await fetch_symbols(item.link, ref, item.symbols, item.stripes)
            item.done.set()

        try:
            steps = self._plan(ref, start, end, sources, downloads)
            awaited = dict.fromkeys(item for step in steps for item in step.inputs)
            asked.update(item.link for item in awaited if not item.done.is_set())
            await runtime.run_all(download, downloads)
        finally:
            for item in downloads:
                item.done.set()
        for item in awaited:
            if not item.done.is_set():
                await item.done.wait()
            if not item.arrays:
                return None
        self._count_as_read(ref, start, end)
        base = steps[0].start
        solved = aligned(steps[-1].end - base)
        for step in steps:
            step.solve(solved[step.start - base : step.end - base])
        return solved.data[start - base : end - base]

    def _slices(
        self, ref: SegmentRef, start: int, end: int, sources: Mapping[int, Link]
    ) -> list[_Slice]:
        """Plans for a read that is smaller than a symbol. None if whole symbols would pay off."""
        shape, code = ref.shape, ref.shape.code
        if end - start > shape.symbol_bytes:
            return []
        compute = frozenset(index for index, link in sources.items() if link.can_compute)
        slices = []
        for node, stripe, low, high in _strips(shape, start, end):
            cached = self._cached(ref, stripe)
            for j in range(low // shape.symbol_bytes, -(-high // shape.symbol_bytes)):
                symbol, base = strip_symbols(code, node)[j], j * shape.symbol_bytes
                # A second read of a symbol is a sign of more to come.
                if (
                    symbol in cached.sliced
                    or symbol in cached.symbols
                    or len(cached.symbols) >= code.r
                ):
                    return []
                cached.sliced.add(symbol)
                chosen = plan(code, (symbol,), frozenset(), frozenset(sources), compute)
                if any(each.stored is None for each in chosen.fetch):
                    return []  # The helper combines whole symbols only.
                within = max(low - base, 0), min(high - base, shape.symbol_bytes)
                slices.append(_Slice(stripe, *within, chosen))
        return slices

    def _plan(
        self,
        ref: SegmentRef,
        start: int,
        end: int,
        sources: Mapping[int, Link],
        downloads: list[_Download],
    ) -> list[_StripePlan]:
        shape, code = ref.shape, ref.shape.code
        live = frozenset(sources)
        compute = frozenset(index for index, link in sources.items() if link.can_compute)
        latest: dict[tuple[Symbol, ...], _Download] = {}
        steps: list[_StripePlan] = []
        for node, stripe, low, high in _strips(shape, start, end):
            cached = self._cached(ref, stripe).symbols
            have = frozenset(
                symbol
                for symbol, item in cached.items()
                if item.arrays or (not item.done.is_set() and sources.get(symbol.node) is item.link)
            )
            first, last = low // shape.symbol_bytes, -(-high // shape.symbol_bytes)
            more_to_come = have or end - start > 2 * shape.symbol_bytes
            if node not in live and more_to_come and code.name != "clay":
                # Except with Clay, a strip costs less whole than symbol by symbol.
                first, last = 0, code.r
            chosen = plan(code, strip_symbols(code, node)[first:last], have, live, compute)
            self._grow((ref.id, stripe), len(chosen.fetch) * shape.symbol_bytes)
            by_node: dict[int, list[Symbol]] = {}
            for symbol in chosen.fetch:
                by_node.setdefault(symbol.node, []).append(symbol)
            for symbols in map(tuple, by_node.values()):
                item = latest.get(symbols)
                if item and item.stripes.stop == stripe:
                    item.stripes = range(item.stripes.start, stripe + 1)
                else:
                    item = _Download(sources[symbols[0].node], symbols, range(stripe, stripe + 1))
                    latest[symbols] = item
                    downloads.append(item)
                cached.update(dict.fromkeys(symbols, item))
            inputs = [cached[each] for each in chosen.inputs]
            if not (steps and steps[-1].plan is chosen and steps[-1].inputs == inputs):
                at = node * shape.body_bytes + stripe * shape.strip_bytes
                at += first * shape.symbol_bytes
                steps.append(_StripePlan(range(stripe, stripe), at, at, chosen, inputs))
            steps[-1].stripes = range(steps[-1].stripes.start, stripe + 1)
            steps[-1].end += (last - first) * shape.symbol_bytes
        return steps
