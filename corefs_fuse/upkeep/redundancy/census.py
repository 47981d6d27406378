"""A running count of the layouts: totals of all, and a list of the few that need a look.

Outages leave a large volume with tens of thousands of layouts. Nearly all are *settled*: each block
is once on a host that is up and is to stay, and no zone has too many. Status and repair pass over
those, so their work follows the trouble and not the size of the volume.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.meta.catalog import Catalog, Group
from corefs_fuse.slices import Sliced
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Layout, unpack_layout
from corefs_fuse.store.link import Link

_PAGE = 16  # layouts in one step


class _Counted(NamedTuple):
    length: int
    segments: int
    code: CodeSpec
    members: int  # a bit for each that has a copy, sound or not


class _HostState(NamedTuple):
    up: bool
    draining: bool
    zone: str


_GONE = _HostState(False, False, "")


class Census:
    """Every answer is current. Await `update` first, or the answer does all that work at once."""

    def __init__(self, catalog: Catalog, hosts: Hosts) -> None:
        self._catalog = catalog
        self._hosts = hosts
        self._bits: dict[int, int] = {}  # by member
        self._states: dict[int, _HostState] = {}
        self._start_over()

    def _start_over(self) -> None:
        self._generation, self._last_change = self._catalog.generation, self._catalog.last_change()
        self._read_up_to: bytes | None = b""  # in the first reading of all layouts
        self._counted: dict[bytes, _Counted] = {}
        self._due: dict[bytes, None] = {}
        self._unsettled: set[bytes] = set()
        self._lengths: Counter[CodeSpec] = Counter()
        self._stored: dict[CodeSpec, Counter[int]] = defaultdict(Counter)

    async def update(self) -> None:
        async for _ in Sliced(iter(self._step, False)):
            pass

    def _update_now(self) -> None:
        while self._step():
            pass

    def _step(self) -> bool:
        """Take in a few changes. Return False if there were none."""
        if self._generation != self._catalog.generation:
            self._start_over()
        self._follow_hosts()
        if not self._due:
            self._due = dict.fromkeys(self._next_layouts())
        count = min(len(self._due), _PAGE)
        for _ in range(count):
            self._count(self._due.popitem()[0])
        return bool(count)

    def _follow_hosts(self) -> None:
        states = {
            member: _HostState(link.up, link.member.draining, link.member.zone)
            for member, link in self._hosts.links.items()
        }
        if states != self._states:
            changed = {member for member, _ in states.items() ^ self._states.items()}
            self._due.update(dict.fromkeys(self._having(changed)))
            self._states = states

    def _next_layouts(self) -> list[bytes]:
        if self._read_up_to is not None:
            page = self._catalog.layouts(self._read_up_to, _PAGE)
            self._read_up_to = page[-1] if page else None
            if page:
                return page
        changes = self._catalog.changed_layouts(self._last_change, _PAGE)
        self._last_change = changes[-1][0] if changes else self._last_change
        return [layout for _, layout in changes]

    def _mask(self, members: Iterable[int]) -> int:
        return sum(self._bits.setdefault(each, 1 << len(self._bits)) for each in set(members))

    def _having(self, members: Collection[int]) -> list[bytes]:
        mask = self._mask(members)
        return [key for key, each in self._counted.items() if each.members & mask] if mask else []

    def _count(self, packed: bytes) -> None:
        layout, group = unpack_layout(packed), self._catalog.group(packed)
        before, code = self._counted.pop(packed, None), layout.code
        old_length, length = before.length if before else 0, group.length if group else 0
        if length != old_length:
            self._lengths[code] += length - old_length
            stored, growth = self._stored[code], length // code.k - old_length // code.k
            for _, member in layout.held:
                stored[member] += growth
        self._unsettled.discard(packed)
        if group:
            members = self._mask(member for _, member in layout.held | layout.damaged)
            self._counted[packed] = _Counted(length, group.segments, code, members)
            if not self._is_settled(layout):
                self._unsettled.add(packed)

    def _is_settled(self, layout: Layout) -> bool:
        states = {member: self._states.get(member, _GONE) for _, member in layout.held}
        present = [(index, member) for index, member in layout.held if states[member].up]
        indexes, members = {index for index, _ in present}, {member for _, member in present}
        zones = [zone for member in members if (zone := states[member].zone)]
        return (
            len(present) == len(indexes) == len(members) == layout.code.n
            and not (layout.damaged or any(state.draining for state in states.values()))
            and max(map(zones.count, set(zones)), default=0) <= layout.code.n - layout.code.k
        )

    def bytes_by_code(self) -> Counter[CodeSpec]:
        self._update_now()
        return +self._lengths

    def stored_bytes(self, but_for: CodeSpec | None = None) -> Counter[int]:
        """About how much each member holds, leaving out the data that has one code."""
        self._update_now()
        return sum((each for code, each in self._stored.items() if code != but_for), Counter())

    def segment_bytes(self, but_for: CodeSpec) -> int:
        """About how long the longer segments are, leaving out those that have one code."""
        self._update_now()
        others = (each for each in self._counted.values() if each.code != but_for)
        return max((each.length // each.segments for each in others), default=0)

    def unsettled(self, also_on: Collection[Link] = ()) -> Iterator[Group]:
        """The groups that are not settled, and those with a block on one of these hosts."""
        self._update_now()
        others = self._having([link.member.id for link in also_on])
        return self._groups(sorted(self._unsettled.union(others)))

    def settled_outside(self, code: CodeSpec) -> Iterator[Group]:
        """The settled groups that have another code, the weakest code first."""
        others = sorted(self.bytes_by_code().keys() - {code}, key=lambda c: (c.n - c.k, str(c)))
        for other in others:
            alike = (key for key, each in self._counted.items() if each.code == other)
            yield from self._groups([key for key in alike if key not in self._unsettled])

    def _groups(self, layouts: list[bytes]) -> Iterator[Group]:
        """Each is looked up as it is drawn, since the caller may have waited."""
        return filter(None, map(self._catalog.group, layouts))
