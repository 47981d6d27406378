"""Moving and deleting single blocks: surplus copies, draining, zones and an even spread.

Only the writer does this. Two that each deleted a different copy would lose the block.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.catalog import Group
from corefs_fuse.meta.values import SharedValue
from corefs_fuse.store import placement
from corefs_fuse.store.identity import clear, read_identity
from corefs_fuse.store.inventory import Layout
from corefs_fuse.store.link import Link, visit
from corefs_fuse.store.rescue import download_block, verify_block
from corefs_fuse.store.segment import SegmentRef, block_path
from corefs_fuse.store.uploader import put_block
from corefs_fuse.upkeep.pacing import Activities, Progress
from corefs_fuse.upkeep.policy import Assessment, assess_all, free_hosts, segments_in
from corefs_fuse.upkeep.repair import Repairer
from corefs_fuse.volume.volume import Volume

log = logging.getLogger(__name__)

SPREAD_DUE = SharedValue("spread_due", bool, False)  # a new host has not yet got its share
_BATCH = 16
_AT_ONCE = 3

Move = tuple[int, Link, Link]  # index, from, to


def stored_bytes(groups: list[tuple[Group, Assessment]]) -> Counter[int]:
    """About how much each member holds."""
    stored: Counter[int] = Counter()
    for group, found in groups:
        for _, member in found.layout.held:
            stored[member] += group.length // found.layout.code.k
    return stored


class Rebalancer:
    def __init__(self, volume: Volume, repairer: Repairer, activities: Activities) -> None:
        self._volume = volume
        self._repairer = repairer
        self._activities = activities
        self._stored: Counter[int] = Counter()
        self._capacity: dict[int, float] = {}
        self._refusing: set[Link] = set()

    def _surplus(self, layout: Layout) -> list[tuple[int, Link, Link]]:
        """(index, a host with a needless copy, the host with the copy that stays)."""
        links = self._volume.hosts.links
        holders = layout.holders(self._volume.hosts.up())
        return [
            (index, link, holders[index])
            for index, member in sorted(layout.held | layout.damaged)
            if (link := links.get(member)) and link.up and holders.get(index, link) is not link
        ]

    def _fill(self, link: Link, extra_bytes: int = 0) -> float:
        member = link.member.id
        return (self._stored[member] + extra_bytes) / self._capacity.get(member, 1.0)

    def _move(self, layout: Layout, block_bytes: int) -> Move | None:
        """The one most needed move for a segment."""
        links, code = self._volume.hosts.links, layout.code
        holders = layout.holders(self._volume.hosts.up())
        spread = len(holders) == code.n and self._volume.meta.values.get(SPREAD_DUE)
        order = sorted(holders.items(), key=lambda h: (not h[1].member.draining, -self._fill(h[1])))
        for index, source in order:
            others = [link for link in holders.values() if link is not source]
            free = [
                link
                for link in free_hosts(layout, links, index)
                if link is not source
                and link not in self._refusing
                and placement.room_bytes(link) > block_bytes
            ]
            target = placement.pick(code, sorted(free, key=self._fill), others)
            if target is None:
                continue
            if source.member.draining:
                return index, source, target
            if placement.zone_has_room(code, target, others) and (
                not placement.zone_has_room(code, source, others)
                or (spread and self._fill(target, block_bytes) <= self._fill(source, -block_bytes))
            ):
                return index, source, target
        return None

    def _survey(self) -> list[Group]:
        """The groups with work in them."""
        groups = assess_all(self._volume)
        self._stored = stored_bytes(groups)
        links = self._volume.hosts.links.values()
        sized = all(link.space for link in links)
        self._capacity = {
            link.member.id: 1 + self._stored[link.member.id] + placement.room_bytes(link)
            if sized
            else 1
            for link in links
        }
        return [
            group
            for group, found in groups
            if self._surplus(found.layout)
            or self._move(found.layout, group.length // group.segments // found.layout.code.k)
        ]

    def has_work(self) -> bool:
        members = self._volume.hosts.membership.members
        spread = bool(self._volume.meta.values.get(SPREAD_DUE))
        return spread or any(member.draining for member in members) or bool(self._survey())

    async def run(self) -> int:
        """Return how many bytes were moved or deleted."""
        volume, total_bytes = self._volume, 0
        self._refusing = set()
        while groups := self._survey():
            queue: Iterator[int] = (s for g in groups for s in segments_in(volume.meta.catalog, g))
            size_bytes = sum(group.length for group in groups) // volume.hosts.membership.code.k
            with self._activities.track("rebalance", size_bytes) as progress:
                while batch := list(islice(queue, _BATCH)):
                    await volume.committer.sync(afresh=True)
                    await runtime.run_all(partial(self._settle, progress=progress), batch, _AT_ONCE)
            total_bytes += progress.done_bytes
            if not progress.done_bytes:
                break
        if volume.meta.values.get(SPREAD_DUE) and len(volume.hosts.up()) == len(volume.hosts.links):
            volume.meta.values.set(SPREAD_DUE, False)
        await self._dismiss_drained()
        return total_bytes

    async def _settle(self, segment: int, progress: Progress) -> None:
        volume = self._volume
        await self._repairer.courtesy.wait_turn()
        stored = volume.inventory.get(segment)
        if not stored or segment in volume.uploader.in_flight:
            return
        ref, layout = stored
        with self._repairer.courtesy.working(), suppress(HostError):
            if surplus := self._surplus(layout):
                for index, link, keeper in surplus:
                    if await verify_block(volume.inventory, ref, index, keeper):
                        await self._delete(ref, index, link)
                        progress.done_bytes += ref.shape.body_bytes
            elif (move := self._move(layout, ref.shape.body_bytes)) and await self._carry(
                ref, *move
            ):
                progress.done_bytes += ref.shape.body_bytes

    async def _carry(self, ref: SegmentRef, index: int, source: Link, target: Link) -> bool:
        inventory = self._volume.inventory
        self._stored[source.member.id] -= ref.shape.body_bytes
        self._stored[target.member.id] += ref.shape.body_bytes
        await self._repairer.throttle.spend(2 * ref.shape.block_bytes)
        await inventory.look_on(target, ref)
        stored = inventory.get(ref.id)
        if not stored or target not in free_hosts(stored[1], self._volume.hosts.links, index):
            return False
        content, sound = await download_block(inventory, ref, index, source)
        if sound:
            try:
                await put_block(target, ref.id, index, [content])
            except HostError:
                self._refusing.add(target)
                raise
            inventory.note(ref.id, Layout.sound, (index, target.member.id))
            await self._delete(ref, index, source)
        return sound

    async def _delete(self, ref: SegmentRef, index: int, link: Link) -> None:
        if self._volume.committer.stopped:
            raise self._volume.committer.stopped
        with link.use() as host:
            await host.remove(block_path(ref.id, index))
        self._volume.inventory.note(ref.id, Layout.absent, (index, link.member.id))

    def _needed(self, link: Link) -> bool:
        """Whether a host has a block, sound or not, that no other host that is up has."""
        others = [other for other in self._volume.hosts.up() if not other.member.draining]
        layouts = [found.layout for _, found in assess_all(self._volume)]
        return any(
            member == link.member.id and index not in layout.holders(others)
            for layout in layouts + self._volume.uploader.layouts()
            for index, member in layout.held | layout.damaged
        )

    async def _dismiss_drained(self) -> None:
        volume = self._volume
        for link in [link for link in volume.hosts.links.values() if link.member.draining]:
            if link.up:
                with suppress(HostError):
                    await volume.inventory.refresh(link)
            await volume.committer.sync(afresh=True)
            membership = volume.hosts.membership.without(link.member)
            others_up = [other for other in volume.hosts.up() if other is not link]
            if link.uploading_bytes or len(others_up) < membership.quorum or self._needed(link):
                continue
            was_up = link.up
            volume.change_membership(membership)
            await volume.committer.sync()
            log.info("host %s is drained, and no longer a member", link.member.name)
            with suppress(HostError, CorefsError):
                if was_up:
                    async with visit(volume.hosts.connect, link.url) as host:
                        if await read_identity(host) == (volume.keys.volume_id, link.member.id):
                            await clear(host)
