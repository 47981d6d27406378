"""Reading bytes of a segment that has lost a data block, at the least cost in downloads.

Symbols are kept for a while after use. The planner counts them as in hand, so reading a whole
segment piece by piece downloads k strips of each stripe, as a healthy read does.
"""

from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import trio

from backends.contract import Buffer, HostError
from corefs_fuse import runtime
from corefs_fuse.coding.planner import Plan, Symbol, plan, strip_symbols
from corefs_fuse.coding.program import aligned
from corefs_fuse.store.blocks import Bytes
from corefs_fuse.store.link import Link
from corefs_fuse.store.segment import SegmentRef, Shape, block_path

_CACHE_BYTES = 96 * 2**20


class BlockFailed(Exception):
    """A host could not give one block. Plan again without it."""

    def __init__(self, index: int, link: Link, error: HostError, computing: bool = False) -> None:
        self.index, self.link, self.error, self.computing = index, link, error, computing


async def read_ranges(
    link: Link, ref: SegmentRef, index: int, ranges: Sequence[tuple[int, int]]
) -> Buffer:
    try:
        with link.use() as host, link.downloads.track(sum(length for _, length in ranges)):
            return await host.read(block_path(ref.id, index), ranges)
    except HostError as error:
        raise BlockFailed(index, link, error) from error


async def fetch_symbols(
    link: Link, ref: SegmentRef, symbols: Sequence[Symbol], stripes: range
) -> dict[Symbol, Bytes]:
    """Download the same symbols of consecutive stripes from one host, as (stripes, bytes)."""
    shape, index = ref.shape, symbols[0].node
    stored = {symbol.stored: symbol for symbol in symbols if symbol.stored is not None}
    computed = [symbol for symbol in symbols if symbol.stored is None]

    def split(data: Buffer, order: Sequence[Symbol]) -> dict[Symbol, Bytes]:
        array = np.frombuffer(data, np.uint8).reshape(len(stripes), len(order), shape.symbol_bytes)
        return {symbol: array[:, column] for column, symbol in enumerate(order)}

    fetched: dict[Symbol, Bytes] = {}
    if stored:
        numbers = sorted(stored)
        ranges = [shape.symbol_range(stripe, number) for stripe in stripes for number in numbers]
        data = await read_ranges(link, ref, index, ranges)
        fetched |= split(data, [stored[number] for number in numbers])
    if computed:
        offset, _ = shape.symbol_range(stripes[0], 0)
        rows = [symbol.row for symbol in computed]
        size_bytes = len(stripes) * len(rows) * shape.symbol_bytes
        try:
            with link.use() as host, link.downloads.track(size_bytes):
                path = block_path(ref.id, index)
                data = await host.combine(path, offset, len(stripes), shape.symbol_bytes, rows)
        except HostError as error:
            raise BlockFailed(index, link, error, computing=True) from error
        fetched |= split(data, computed)
    return fetched


@dataclass(eq=False)
class _Download:
    """Symbols of consecutive stripes from one host. `arrays` stays empty if it fails."""

    link: Link
    symbols: tuple[Symbol, ...]
    stripes: range
    done: trio.Event = field(default_factory=trio.Event)
    arrays: dict[Symbol, Bytes] = field(default_factory=dict)


@dataclass
class _Step:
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
    size_bytes: int
    unread_bytes: int
    symbols: dict[Symbol, _Download] = field(default_factory=dict)


def _strips(shape: Shape, start: int, end: int) -> Iterator[tuple[int, int, int, int]]:
    """(node, stripe, start, end) for the part of each data strip in a stretch of a segment."""
    for strip in range(start // shape.strip_bytes, -(-end // shape.strip_bytes)):
        base = strip * shape.strip_bytes
        low, high = max(start - base, 0), min(end - base, shape.strip_bytes)
        yield *divmod(strip, shape.stripes), low, high


class SymbolReader:
    def __init__(self) -> None:
        self._stripes: OrderedDict[tuple[int, int], _Stripe] = OrderedDict()
        self._size_bytes = 0

    def forget(self, ref: SegmentRef) -> None:
        for stripe in range(ref.shape.stripes):
            if cached := self._stripes.pop((ref.id, stripe), None):
                self._size_bytes -= cached.size_bytes

    def _cached(self, ref: SegmentRef, stripe: int) -> dict[Symbol, _Download]:
        key = (ref.id, stripe)
        if key not in self._stripes:
            size_bytes = ref.shape.code.k * ref.shape.strip_bytes
            self._stripes[key] = _Stripe(size_bytes, size_bytes)
            self._size_bytes += size_bytes
            while self._size_bytes > _CACHE_BYTES:
                self._size_bytes -= self._stripes.popitem(last=False)[1].size_bytes
        self._stripes.move_to_end(key)
        return self._stripes[key].symbols

    def _count_as_read(self, ref: SegmentRef, start: int, end: int) -> None:
        """Let go of each stripe that has been read through."""
        for _, stripe, low, high in _strips(ref.shape, start, end):
            if cached := self._stripes.get((ref.id, stripe)):
                cached.unread_bytes -= high - low
                if cached.unread_bytes == 0:
                    self._size_bytes -= self._stripes.pop((ref.id, stripe)).size_bytes

    async def read(
        self, ref: SegmentRef, start: int, end: int, sources: Mapping[int, Link], asked: set[Link]
    ) -> Buffer | None:
        """Return None if a download begun by another reader fell through: ask again.

        The hosts that it waits for are added to `asked`.
        """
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

    def _plan(
        self,
        ref: SegmentRef,
        start: int,
        end: int,
        sources: Mapping[int, Link],
        downloads: list[_Download],
    ) -> list[_Step]:
        shape, code = ref.shape, ref.shape.code
        live = frozenset(sources)
        compute = frozenset(index for index, link in sources.items() if link.can_compute)
        latest: dict[tuple[Symbol, ...], _Download] = {}
        steps: list[_Step] = []
        for node, stripe, low, high in _strips(shape, start, end):
            cached = self._cached(ref, stripe)
            have = frozenset(
                symbol
                for symbol, item in cached.items()
                if item.arrays or (not item.done.is_set() and sources.get(symbol.node) is item.link)
            )
            first, last = low // shape.symbol_bytes, -(-high // shape.symbol_bytes)
            if node not in live and (have or end - start > 2 * shape.symbol_bytes):
                # The rest is likely to follow, and a strip costs less whole than symbol by symbol.
                first, last = 0, code.r
            chosen = plan(code, strip_symbols(code, node)[first:last], have, live, compute)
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
                steps.append(_Step(range(stripe, stripe), at, at, chosen, inputs))
            steps[-1].stripes = range(steps[-1].stripes.start, stripe + 1)
            steps[-1].end += (last - first) * shape.symbol_bytes
        return steps
