"""What the layouts come to, for status."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.meta.catalog import Group
from corefs_fuse.store.inventory import Layout
from corefs_fuse.store.link import Link
from corefs_fuse.upkeep.redundancy.policy import Assessment, RepairPolicy, indispensable_to


@dataclass
class Tally:
    """A margin is the fewest blocks beyond k that any segment has on the readable hosts."""

    bytes_by_code: Counter[CodeSpec] = field(default_factory=Counter)
    stored_bytes: Counter[int] = field(default_factory=Counter)  # by member
    margin: float = math.inf
    margin_without: float = math.inf  # if the hosts that were asked about were gone too
    degraded_bytes: int = 0
    at_risk: list[tuple[int, Group]] = field(default_factory=list)  # each with its margin
    fatal_zones: set[str] = field(default_factory=set)  # the loss of one would lose data
    indispensable: set[Link] = field(default_factory=set)

    def _add(self, group: Group, layout: Layout, hosts: list[Link], without: set[Link]) -> None:
        def margin_on(links: Collection[Link]) -> int:
            return len(layout.holders(links)) - layout.code.k

        margin = margin_on(hosts)
        self.margin = min(self.margin, margin)
        left = margin_on([link for link in hosts if link not in without]) if without else margin
        self.margin_without = min(self.margin_without, left)
        if margin < layout.code.n - layout.code.k:
            self.degraded_bytes += group.length
        if margin <= 0:
            self.at_risk.append((margin, group))
        for zone, count in Counter(link.member.zone for link in hosts).items():
            doubtful = zone and count > margin and zone not in self.fatal_zones
            if doubtful and margin_on([link for link in hosts if link.member.zone != zone]) < 0:
                self.fatal_zones.add(zone)

    @classmethod
    async def take(
        cls, policy: RepairPolicy, links: list[Link], readable: list[Link], without: list[Link]
    ) -> "Tally":
        tally, by_id = cls(), {link.member.id: link for link in readable}
        unreadable = [link for link in links if link.up and link not in readable]

        def readable_hosts(found: Assessment) -> list[Link]:
            return [by_id[member] for member in {m for _, m in found.layout.held} & by_id.keys()]

        async for group, found in await policy.assessments(also_on=unreadable + without):
            tally._add(group, found.layout, readable_hosts(found), set(without))
            tally.indispensable.update(indispensable_to(found, links))
        await policy.census.update()
        tally.bytes_by_code = policy.census.bytes_by_code()
        tally.stored_bytes = policy.census.stored_bytes()
        whole = min((code.n - code.k for code in tally.bytes_by_code), default=math.inf)
        tally.margin = min(tally.margin, whole)
        tally.margin_without = min(tally.margin_without, whole)
        tally.at_risk.sort(key=lambda each: each[0])
        return tally
