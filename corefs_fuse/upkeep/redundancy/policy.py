"""When a segment is repaired, and to which hosts."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from corefs_fuse import runtime
from corefs_fuse.meta.catalog import Catalog, Group
from corefs_fuse.settings import Settings
from corefs_fuse.slices import Sliced
from corefs_fuse.store import placement
from corefs_fuse.store.deferral import IDLE_AFTER_S
from corefs_fuse.store.inventory import Layout, unpack_layout
from corefs_fuse.store.link import Link
from corefs_fuse.store.rooms import free_bytes
from corefs_fuse.units import format_duration
from corefs_fuse.upkeep.hosts.observations import Observations
from corefs_fuse.upkeep.redundancy.census import Census
from corefs_fuse.volume.volume import Volume

_PAGE = 512  # segment ids in one query


@dataclass
class Assessment:
    """The state of each block of the segments that share a layout."""

    layout: Layout
    holders: dict[int, Link]  # for each block that can be read, by its index
    lacking: list[int] = field(default_factory=list)  # no host that is down would bring them back
    away: list[int] = field(default_factory=list)  # their host is down, within `repair.grace`
    failed: list[int] = field(default_factory=list)  # their host has been down for longer
    due: list[int] = field(default_factory=list)  # those of these three to rebuild now
    due_in_s: float = math.inf  # until more falls due, if no host comes or goes
    lost: bool = False  # too few blocks are left, even if every host that is to stay comes back
    deferred: bool = False  # the lacking blocks wait for uploads to end

    @property
    def margin(self) -> int:
        return len(self.holders) - self.layout.code.k

    @property
    def whole(self) -> bool:
        return len(self.holders) == self.layout.code.n


def assess(
    layout: Layout,
    links: Mapping[int, Link],
    settings: Settings,
    now_s: float,
    at_once: bool = False,
) -> Assessment:
    """Sort a layout's missing blocks by why they are missing, and find those due for repair."""
    found = Assessment(layout, layout.holders(link for link in links.values() if link.up))
    awaited = [link for link in links.values() if not link.up and not link.member.draining]
    if found.margin < 0:
        hoped_for = [link for link in links.values() if link.up] + awaited
        found.lost = len(layout.holders(hoped_for)) < layout.code.k
    down_s: list[float] = []
    for index in sorted(set(range(layout.code.n)) - found.holders.keys()):
        expected = [
            link for link in awaited if (index, link.member.id) in layout.held | layout.damaged
        ]
        expected = expected or [link for link in awaited if link.member.slot == layout.homes[index]]
        if not expected:
            found.lacking.append(index)
            continue
        down_s.append(now_s - max(link.since_s for link in expected))
        (found.failed if down_s[-1] >= settings.repair_grace_s else found.away).append(index)
    overdue_s = max(settings.repair_grace_s, settings.repair_max_delay_s)
    if at_once or found.margin <= 0:
        found.due = found.lacking + found.failed + found.away
    elif (
        len(found.failed) >= settings.threshold_for(layout.code)
        or max(down_s, default=-1) >= overdue_s
    ):
        found.due = found.lacking + found.failed
    else:
        found.due = found.lacking
        down_s.sort(reverse=True)
        batch = down_s[settings.threshold_for(layout.code) - 1 :][:1]
        waits = [overdue_s - s for s in down_s[:1]] + [settings.repair_grace_s - s for s in batch]
        found.due_in_s = min(waits, default=math.inf)
    return found


def free_hosts(layout: Layout, links: Mapping[int, Link], index: int) -> list[Link]:
    """Hosts that could take a block without then holding two of the segment."""
    taken = {member for other, member in layout.held | layout.damaged if other != index}
    return [
        link for link in placement.takers(links.values()) if link.up and link.member.id not in taken
    ]


def choose_targets(segment: int, found: Assessment, links: Mapping[int, Link]) -> dict[int, Link]:
    """A host for as many due blocks as possible. Clients that see the same choose the same."""
    layout = found.layout
    targets: dict[int, Link] = {}
    for index in found.due:
        for link in free_hosts(layout, links, index):
            if (index, link.member.id) in layout.damaged:
                targets[index] = link
            elif link.member.slot == layout.homes[index]:
                targets.setdefault(index, link)
    for index in sorted(set(found.due) - targets.keys()):
        ranked = placement.preference(segment, free_hosts(layout, links, index))
        if spare := placement.pick(
            layout.code, ranked, [*found.holders.values(), *targets.values()]
        ):
            targets[index] = spare
    return targets


Groups = list[tuple[Group, Assessment]]  # a group is all the segments with one layout


def has_target(found: Assessment, links: Mapping[int, Link]) -> bool:
    """Whether `choose_targets` would find any."""
    return any(free_hosts(found.layout, links, index) for index in found.due)


def indispensable_to(found: Assessment, links: Collection[Link]) -> list[Link]:
    """The hosts without which a layout could not be rebuilt, though with all hosts up it could."""
    layout, k = found.layout, found.layout.code.k
    if found.margin > 0 or len(holders := layout.holders(links)) != k:
        return []
    return [
        link
        for link in holders.values()
        if len(layout.holders(h for h in links if h is not link)) < k
    ]


class Outlook(NamedTuple):
    """What repair can do now, for status."""

    ready: bool  # whether repair has work that it can do now
    stuck: bool  # whether blocks are due that no host can take
    waiting: str | None  # why other work waits
    deferred: bool = False  # whether some of it waits for uploads to end


class RepairPolicy:
    """Tells which blocks are due for repair, and who would take them. It changes nothing."""

    def __init__(self, volume: Volume, observed: Observations) -> None:
        self.census = Census(volume.meta.catalog, volume.hosts)
        self._catalog = volume.meta.catalog
        self._hosts = volume.hosts
        self._inventory = volume.inventory
        self._settings = volume.settings
        self._deferral = volume.uploader.deferral
        self._refused = observed.refused_blocks

    def assess(self, layout: Layout, at_once: bool = False) -> Assessment:
        found = assess(layout, self._hosts.links, self._settings, runtime.now_s(), at_once)
        if found.due and self._deferral.holds_repair and not at_once:
            harmed = layout.damaged or found.away or found.failed
            if not harmed and len(found.holders) >= layout.code.write_quorum:
                found.due, found.due_in_s, found.deferred = [], IDLE_AFTER_S, True
        return found

    async def assessments(
        self, at_once: bool = False, also_on: Collection[Link] = ()
    ) -> Sliced[tuple[Group, Assessment]]:
        """Each layout that is not settled, or that has a block on one of these hosts."""
        await self.census.update()
        groups = self.census.unsettled(also_on)
        return Sliced((each, self.assess(unpack_layout(each.layout), at_once)) for each in groups)

    async def select(self, wanted: Callable[[Assessment], object], most: int = -1) -> Groups:
        """Some of the layouts that are not settled, the most endangered first."""
        groups: Groups = []
        async for each in await self.assessments():
            if wanted(each[1]):
                groups.append(each)
            if len(groups) == most:
                break
        return sorted(groups, key=lambda each: each[1].margin)

    async def unreadable(self, most: int = -1) -> Groups:
        return await self.select(lambda found: found.margin < 0, most)

    def block_bytes(self, group: Group) -> int:
        """The size of a block of the group's first segment, where any pass over it begins."""
        stored = self._inventory.get(self._catalog.with_layout(group.layout, 0, 1)[0])
        assert stored
        return stored[0].shape.block_bytes

    def willing(self, block_bytes: int = 0) -> dict[int, Link]:
        """The members that are not known to refuse a block of this size."""
        return {
            member: link
            for member, link in self._hosts.links.items()
            if not self._refused.cause(link) and free_bytes(link) > block_bytes
        }

    async def outlook(self) -> Outlook:
        ready = stuck = no_room = no_spare = deferred = False
        first: Assessment | None = None  # the next to fall due
        links = self._hosts.links
        async for group, found in await self.assessments():
            if found.whole or found.margin < 0:
                continue
            if found.due and has_target(found, self.willing(self.block_bytes(group))):
                ready = True
            else:
                stuck |= bool(found.due)
                no_room |= has_target(found, links)
                no_spare = no_spare or not has_target(self.assess(found.layout, True), links)
            deferred |= found.deferred
            first = found if not first or found.due_in_s < first.due_in_s else first
        if no_room:
            return Outlook(
                ready, stuck, "The hosts for the missing blocks are full or refuse them."
            )
        if deferred:
            return Outlook(ready, stuck, "New data goes first, as `upload.defer` is on.", True)
        if no_spare:
            return Outlook(ready, stuck, "There is no spare host for the missing blocks.")
        return Outlook(ready, stuck, self._why_waiting(first, ready) if first else None)

    def _why_waiting(self, first: Assessment, ready: bool) -> str | None:
        if first.due_in_s == math.inf:
            return None if ready else "Hosts are away, within the grace period."
        threshold = self._settings.threshold_for(first.layout.code)
        reason = (
            f"Fewer than {threshold} blocks of a segment have failed"
            if first.failed
            else "Hosts are away, within the grace period"
        )
        return f"{reason}. Repair starts in {format_duration(first.due_in_s)} at the latest."


def segments_in(catalog: Catalog, group: Group) -> Iterator[int]:
    after = 0
    while page := catalog.with_layout(group.layout, after, _PAGE):
        yield from page
        after = page[-1]


def all_segments(catalog: Catalog, after: int = 0) -> Iterator[int]:
    while page := catalog.ids_between(after + 1, 2**63 - 1, _PAGE):
        yield from page
        after = page[-1]
