"""Which host holds which block. The hosts know; the client keeps what it last learned."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from functools import lru_cache
from typing import NamedTuple, Protocol

import trio
from cachetools import LRUCache
from msgspec import msgpack

from backends.contract import HostError, NotFound
from corefs_fuse import runtime
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.runtime import Signal
from corefs_fuse.slices import Sliced
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.link import Link
from corefs_fuse.store.segment import (
    SegmentRef,
    block_path,
    parse_block_name,
    shard_directory,
    shard_of,
    shard_range,
    unpack_ref,
)

Copy = tuple[int, int]  # one block on one host: its index, and the member's id

_PAGE = 64  # rows of the catalog
# Above so many segments, few hosts are listed at once, or their answers would crowd the loop.
_MANY_SEGMENTS, _LARGE_LISTINGS_AT_ONCE = 1024, 6
_ANY_SIZE = -1  # of a damaged block, of which only its absence is news
_SPOT_CANDIDATES = 32  # segments, among which a spot check seeks one with a block on its host


class Layout(NamedTuple):
    """Where a segment's blocks belong, and where they are."""

    code: CodeSpec  # the volume's at the time; the reference tells if RS stood in for Clay
    homes: tuple[int, ...]  # for each index, the `Member.slot` of the host that should have it
    held: frozenset[Copy]  # present, and not known to be damaged
    damaged: frozenset[Copy] = frozenset()

    def pack(self) -> bytes:
        code = [self.code.name, self.code.n, self.code.k]
        return msgpack.encode([code, self.homes, sorted(self.held), sorted(self.damaged)])

    def sound(self, copy: Copy) -> "Layout":
        return self._replace(held=self.held | {copy}, damaged=self.damaged - {copy})

    def unsound(self, copy: Copy) -> "Layout":
        return self._replace(held=self.held - {copy}, damaged=self.damaged | {copy})

    def absent(self, copy: Copy) -> "Layout":
        return self._replace(held=self.held - {copy}, damaged=self.damaged - {copy})

    def holders(self, links: Iterable[Link]) -> dict[int, Link]:
        """As many distinct blocks as can be had from `links`, each on a host of its own.

        This is a maximum bipartite matching of blocks to hosts, found by augmenting paths.
        """
        by_id = {link.member.id: link for link in links}
        options: dict[int, list[Link]] = {}
        for index, member in sorted(self.held):
            if member in by_id:
                options.setdefault(index, []).append(by_id[member])
        first_choices = {index: holding[0] for index, holding in options.items()}
        if len(set(first_choices.values())) == sum(map(len, options.values())):
            return first_choices  # as usual, no block is on two hosts and no host has two
        taken: dict[Link, int] = {}

        def augment(index: int, tried: set[Link]) -> bool:
            def rank(link: Link) -> tuple[bool, bool]:
                return link.member.draining, link.member.slot != self.homes[index]

            for link in sorted(options[index], key=rank):
                if link not in tried:
                    tried.add(link)
                    if link not in taken or augment(taken[link], tried):
                        taken[link] = index
                        return True
            return False

        for index in options:
            augment(index, set())
        return {index: link for link, index in taken.items()}


_layout_decoder = msgpack.Decoder(
    tuple[tuple[str, int, int], tuple[int, ...], list[Copy], list[Copy]]
)


@lru_cache(maxsize=1024)  # more would lengthen the pauses of Python's collector
def unpack_layout(packed: bytes) -> Layout:
    code, homes, held, damaged = _layout_decoder.decode(packed)
    return Layout(CodeSpec(*code), homes, frozenset(held), frozenset(damaged))


def forget_layouts() -> None:
    """Empty the cache of layouts, which each change of members would fill a little more."""
    unpack_layout.cache_clear()


_Files = dict[int, dict[str, int]]  # by member: the name and size of each block in one directory


class CatalogView(Protocol):
    """The table of stored segments, with references and layouts as opaque bytes."""

    def get(self, segment: int) -> tuple[bytes, bytes] | None: ...
    def set_layout(self, segment: int, layout: bytes) -> None: ...
    def ids_between(self, first: int, last: int, limit: int) -> list[int]: ...
    def rows_between(self, first: int, last: int, limit: int) -> list[tuple[int, bytes, bytes]]: ...
    def version_near(self, segment: int) -> object: ...
    def live_count(self) -> int: ...


class Inventory:
    """The layouts in the catalog, corrected by whatever a listing, read or write shows.

    They are hints, and are not logged. Nothing may be deleted on their word alone.
    """

    def __init__(self, catalog: CatalogView, hosts: Hosts) -> None:
        self.changed = Signal()
        self._catalog = catalog
        self._hosts = hosts
        self._expected = LRUCache[int, tuple[object, _Files]](2)  # by shard, with its version
        self._comparing = trio.Lock()
        self._large_listings = trio.Semaphore(_LARGE_LISTINGS_AT_ONCE)

    def get(self, segment: int) -> tuple[SegmentRef, Layout] | None:
        row = self._catalog.get(segment)
        return (unpack_ref(row[0]), unpack_layout(row[1])) if row else None

    def mark_sound(self, segment: int, copy: Copy) -> None:
        self._update(segment, Layout.sound, copy)

    def mark_damaged(self, segment: int, copy: Copy) -> None:
        self._update(segment, Layout.unsound, copy)

    def mark_absent(self, segment: int, copy: Copy) -> None:
        self._update(segment, Layout.absent, copy)

    def _update(self, segment: int, change: Callable[[Layout, Copy], Layout], copy: Copy) -> None:
        """Change a segment's layout, if the segment is in the catalog."""
        if row := self._catalog.get(segment):
            old = unpack_layout(row[1])
            new = change(old, copy)
            if new != old:
                gone = {each for each in new.held | new.damaged if each[1] not in self._hosts.links}
                new = new._replace(held=new.held - gone, damaged=new.damaged - gone)
                self._catalog.set_layout(segment, new.pack())
                self.changed.fire()

    def sources(self, layout: Layout) -> dict[int, Link]:
        """For each block that can be read now, the promptest host that holds it.

        Hosts that are to be read last are left out, while k others are up and not slow.
        """
        found: dict[int, Link] = {}
        last: dict[int, Link] = {}
        for index, member in sorted(layout.held):
            if (link := self._hosts.links.get(member)) and link.up:
                into = last if link.member.read_last else found
                if index not in into or into[index].lagging:
                    into[index] = link
        if last and sum(not link.slow for link in found.values()) < layout.code.k:
            found |= {i: link for i, link in last.items() if i not in found or found[i].slow}
        return found

    def next_shard(self, first: int) -> int | None:
        """The first from this one on that has a segment."""
        lowest_id = shard_range(first)[0]
        ids = self._catalog.ids_between(lowest_id, 2**63 - 1, 1) if lowest_id < 2**63 else []
        return shard_of(ids[0]) if ids else None

    def shards(self) -> Iterator[int]:
        shard: int | None = -1
        while shard is not None and (shard := self.next_shard(shard + 1)) is not None:
            yield shard

    def _rows_in(self, shard: int) -> Iterator[tuple[int, bytes, bytes]]:
        first, last = shard_range(shard)
        while first <= last and (page := self._catalog.rows_between(first, last, _PAGE)):
            yield from page
            first = page[-1][0] + 1

    async def _expected_in(self, shard: int) -> _Files:
        """It is kept while the catalog stands still, as the hosts are listed one after another."""
        version, kept = self._catalog.version_near(shard_range(shard)[0]), self._expected.get(shard)
        if kept and kept[0] == version:
            return kept[1]
        files: _Files = {}
        async for segment, ref, packed in Sliced(self._rows_in(shard)):
            layout, size = unpack_layout(packed), unpack_ref(ref).shape.block_bytes
            stem = block_path(segment, 0).rpartition("/")[2].removesuffix("00")
            for copies, expected in ((layout.held, size), (layout.damaged, _ANY_SIZE)):
                for index, member in copies:
                    files.setdefault(member, {})[f"{stem}{index:02d}"] = expected
        self._expected[shard] = version, files
        return files

    async def list_shard(self, link: Link, shard: int) -> tuple[int, dict[str, int]]:
        """List one directory of blocks, and correct the layouts by it.

        Return how many files it has, and the sizes of those that no layout had there.
        """
        listing: Mapping[str, int] = {}
        large = self._catalog.live_count() > _MANY_SEGMENTS
        async with self._large_listings if large else nullcontext():
            with suppress(NotFound), link.use() as host:
                listing = await host.list(shard_directory(shard))
            async with self._comparing:
                expected = (await self._expected_in(shard)).get(link.member.id, {})
                differing = sorted({name for name, _ in listing.items() ^ expected.items()})
                doubtful = [
                    (found[0], block[1])
                    async for name in Sliced(differing)
                    if not (name in listing and expected.get(name) == _ANY_SIZE)
                    if (block := parse_block_name(name)) and (found := self.get(block[0]))
                    if shard_of(block[0]) == shard and block[1] < found[1].code.n
                ]
            await runtime.run_all(lambda block: self._look(link, *block), doubtful, 16)
        return len(listing), {name: listing[name] for name in differing if name not in expected}

    async def _look(self, link: Link, ref: SegmentRef, index: int) -> None:
        """Ask for one file: a listing may leave files out, and is old by the time it arrives."""
        copy = (index, link.member.id)
        try:
            with link.use() as host:
                size = await host.size(block_path(ref.id, index))
        except NotFound:
            self.mark_absent(ref.id, copy)
            return
        except HostError:
            if not link.up:
                raise
            size = -1
        found = self.get(ref.id)
        if size != ref.shape.block_bytes:
            self.mark_damaged(ref.id, copy)
        elif found and copy not in found[1].damaged:
            self.mark_sound(ref.id, copy)

    async def look_on(self, link: Link, ref: SegmentRef) -> None:
        """Learn which blocks of one segment a host has right now."""
        await runtime.run_all(lambda index: self._look(link, ref, index), range(ref.shape.code.n))

    async def spot_check(self, link: Link, after: int) -> tuple[int, bool]:
        """Ask a host for its block of the next segment. Return that id, and whether all is well."""
        for segment in self._catalog.ids_between(after + 1, 2**63 - 1, _SPOT_CANDIDATES):
            ref, layout = self.get(after := segment) or (None, None)
            if ref and layout and (own := [c for c in layout.held if c[1] == link.member.id]):
                await self._look(link, ref, min(own)[0])
                found = self.get(segment)
                return segment, not found or min(own) in found[1].held
        return after if self._catalog.ids_between(after + 1, 2**63 - 1, 1) else 0, True

    async def refresh(self, link: Link) -> None:
        for shard in self.shards():
            await self.list_shard(link, shard)

    async def locate(self, segment: int) -> None:
        """Look on every host for blocks that someone else has moved or rebuilt."""
        shard = shard_of(segment)
        await self._hosts.ask(lambda link: self.list_shard(link, shard), len(self._hosts.links))
