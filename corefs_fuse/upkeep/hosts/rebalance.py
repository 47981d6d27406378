"""Moving and deleting single blocks: surplus copies, draining, zones and an even spread.

Only the writer does this. Two that each deleted a different copy would lose the block.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import trio

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.batches import batches
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.catalog import Group
from corefs_fuse.meta.values import SharedValue
from corefs_fuse.store import placement
from corefs_fuse.store.identity import clear, read_identity
from corefs_fuse.store.inventory import Layout, unpack_layout
from corefs_fuse.store.link import Link, visit
from corefs_fuse.store.placement import takers
from corefs_fuse.store.rescue import download_block, verify_block
from corefs_fuse.store.rooms import averaged, room_bytes
from corefs_fuse.store.segment import SegmentRef, block_path
from corefs_fuse.store.uploader import put_block
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.jobs import Progress
from corefs_fuse.upkeep.redundancy.policy import (
    free_hosts,
    segments_in,
)
from corefs_fuse.volume.accounting import SHARES_OWED

log = logging.getLogger(__name__)

SPREAD_DUE = SharedValue("spread_due", bool, False)  # a new host has not yet got its share
_BATCH = 16
_AT_ONCE = 3

BlockMove = tuple[int, Link, Link]  # index, from, to


class Rebalancer(Part):
    """Moves blocks, and deletes a copy only right after it has verified or stored another.

    Run one call at a time, as the writer. Each batch begins with a record of its own, and each
    deletion with a look at the claim, since the process may have been paused and taken over.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._stored: Counter[int] = Counter()
        self._capacity: dict[int, float] = {}
        self._refused = context.observed.refused_blocks

    def _surplus(self, layout: Layout) -> list[tuple[int, Link, Link]]:
        """The needless copies, each as (index, its host, the host with the copy that stays)."""
        links = self._hosts.links
        holders = layout.holders(self._hosts.up())
        return [
            (index, link, holders[index])
            for index, member in sorted(layout.held | layout.damaged)
            if (link := links.get(member)) and link.up and holders.get(index, link) is not link
            if not self._observed[link].refuses_deletion
        ]

    def _spread_due(self) -> bool:
        return self._meta.values.get(SPREAD_DUE) or self._meta.values.get(SHARES_OWED)

    def _fullness(self, link: Link, extra_bytes: int = 0) -> float:
        """The share of a host's room that its blocks take. An unknown room counts as average."""
        member = link.member.id
        return (self._stored[member] + extra_bytes) / self._capacity.get(member, 1.0)

    def _next_move(self, layout: Layout, block_bytes: int) -> BlockMove | None:
        """The one most needed move for a segment."""
        links, code = self._hosts.links, layout.code
        holders = layout.holders(self._hosts.up())
        spread = len(holders) == code.n and self._spread_due()
        order = sorted(
            holders.items(), key=lambda h: (not h[1].member.draining, -self._fullness(h[1]))
        )
        for index, source in order:
            others = [link for link in holders.values() if link is not source]
            crowded = self._over_limit(source) or not placement.zone_has_room(code, source, others)
            if not (source.member.draining or crowded or spread):
                continue
            free = [
                link
                for link in free_hosts(layout, links, index)
                if link is not source
                and not self._refused.cause(link)
                and room_bytes(link) > block_bytes
            ]
            target = placement.pick(code, sorted(free, key=self._fullness), others)
            if target is None:
                continue
            if source.member.draining:
                return index, source, target
            if placement.zone_has_room(code, target, others) and (
                crowded
                or (
                    spread
                    and (self._meta.values.get(SPREAD_DUE) or not source.member.read_last)
                    and self._fullness(target, block_bytes) <= self._fullness(source, -block_bytes)
                )
            ):
                return index, source, target
        return None

    def _over_limit(self, link: Link) -> bool:
        return 0 < link.member.limit_bytes < self._stored[link.member.id]

    async def _groups_with_work(self, only_if_it_fits: bool = False, most: int = -1) -> list[Group]:
        await self._policy.census.update()
        self._stored = self._policy.census.stored_bytes()
        links = self._hosts.links.values()
        sizes = {link.member.id: self._stored[link.member.id] + room_bytes(link) for link in links}
        self._capacity = {
            member: 1 + size if size < math.inf else 1
            for member, size in zip(sizes, averaged(sizes.values()), strict=True)
        }
        sources = [link for link in links if self._spread_due() or self._over_limit(link)]
        groups: list[Group] = []
        async for group, found in await self._policy.assessments(also_on=sources):
            size_bytes = group.length // group.segments // found.layout.code.k
            size_bytes = self._policy.block_bytes(group) if only_if_it_fits else size_bytes
            if self._surplus(found.layout) or self._next_move(found.layout, size_bytes):
                groups.append(group)
            if len(groups) == most:
                break
        return groups

    def forget_failures(self) -> None:
        for link in self._hosts.links.values():
            self._observed[link].refuses_deletion = False

    def _failure_count(self) -> int:
        links = self._hosts.links.values()
        return len(self._refused) + sum(self._observed[link].refuses_deletion for link in links)

    async def has_work(self) -> bool:
        """Whether a run is worth its while. It may find that the work cannot be done."""
        if self._spread_due() or self._draining():
            return True
        return bool(await self._groups_with_work(most=1))

    async def can_act(self) -> bool:
        """Whether a run would get something done, as far as can be known."""
        if await self._groups_with_work(only_if_it_fits=True, most=1):
            return True
        return any([await self._may_leave(link) for link in self._draining()])

    def _draining(self) -> list[Link]:
        return [link for link in self._hosts.links.values() if link.member.draining]

    async def run(self, limit_s: float = math.inf) -> int:
        """Move and delete blocks, and remove drained hosts. Return the bytes of those blocks.

        No batch begins after `limit_s`, if blocks have moved. The next run goes on from there.
        """

        async def rebalance(segment: int) -> None:
            async with self._priority.turn():
                with suppress(HostError):
                    await self._rebalance_segment(segment, progress)

        total_bytes, deadline = 0, trio.current_time() + limit_s
        self.forget_failures()
        while groups := await self._groups_with_work():
            failures = self._failure_count()
            queue: Iterator[int] = (s for g in groups for s in segments_in(self._meta.catalog, g))
            size_bytes = sum(group.length for group in groups) // self._hosts.membership.code.k
            with self._activities.track("rebalance", size_bytes) as progress:
                for batch in batches(queue, _BATCH):
                    await self._committer.sync(afresh=True)
                    await runtime.run_all(rebalance, batch, _AT_ONCE)
                    if progress.done_bytes and trio.current_time() > deadline:
                        return total_bytes + progress.done_bytes
            total_bytes += progress.done_bytes
            if not progress.done_bytes and failures == self._failure_count():
                break
        if len(self._hosts.up()) == len(self._hosts.links):
            for due in (SPREAD_DUE, SHARES_OWED):
                if self._meta.values.get(due):
                    self._meta.values.set(due, False)
        await self._remove_drained()
        return total_bytes

    async def _rebalance_segment(self, segment: int, progress: Progress) -> None:
        stored = self._inventory.get(segment)
        if not stored or segment in self._volume.uploader.in_flight:
            return
        ref, layout = stored
        if surplus := self._surplus(layout):
            for index, link, holder in surplus:
                if await verify_block(self._inventory, ref, index, holder):
                    await self._delete(ref, index, link)
                    progress.done_bytes += ref.shape.body_bytes
            return
        move = self._next_move(layout, ref.shape.body_bytes)
        if move and await self._transfer(ref, *move):
            progress.done_bytes += ref.shape.body_bytes

    async def _transfer(self, ref: SegmentRef, index: int, source: Link, target: Link) -> bool:
        inventory = self._inventory
        self._stored[source.member.id] -= ref.shape.body_bytes
        self._stored[target.member.id] += ref.shape.body_bytes
        await self._context.repair_throttle.spend(2 * ref.shape.block_bytes)
        await inventory.look_on(target, ref)
        stored = inventory.get(ref.id)
        if not stored or target not in free_hosts(stored[1], self._hosts.links, index):
            return False
        content, sound = await download_block(inventory, ref, index, source)
        if sound:
            try:
                await put_block(target, ref.id, index, [content])
            except HostError as error:
                if target.up:
                    self._refused.add(target, f"it did not take a block: {error}")
                raise
            inventory.mark_sound(ref.id, (index, target.member.id))
            await self._delete(ref, index, source)
        return sound

    async def _delete(self, ref: SegmentRef, index: int, link: Link) -> None:
        try:
            await self._committer.logs.confirm_lease(link)
            with link.use() as host:
                await host.remove(block_path(ref.id, index))
        except HostError:
            self._observed[link].refuses_deletion = True
            raise
        link.note_stored(-ref.shape.block_bytes)
        self._inventory.mark_absent(ref.id, (index, link.member.id))

    async def _may_leave(self, link: Link) -> bool:
        """Whether a quorum stays, and hosts that are up have every block that this one has."""
        quorum = self._hosts.membership.without(link.member).quorum
        if sum(other is not link for other in self._hosts.up()) < quorum:
            return False
        staying = takers(self._hosts.up())

        def is_needed(layout: Layout) -> bool:
            own = {index for index, id in layout.held | layout.damaged if id == link.member.id}
            return bool(own) and not own <= layout.holders(staying).keys()

        catalog, last_change = self._meta.catalog, self._meta.catalog.last_change()
        if await self._policy.select(lambda found: is_needed(found.layout), most=1):
            return False
        changed = [each for _, each in catalog.changed_layouts(last_change, -1)]  # meanwhile
        layouts = [unpack_layout(each) for each in changed if catalog.group(each)]
        return not any(map(is_needed, layouts + self._volume.uploader.layouts()))

    async def _remove_drained(self) -> None:
        for link in self._draining():
            if link.up:
                with suppress(HostError):
                    await self._inventory.refresh(link)
            if await self._may_leave(link):
                await self._committer.alone(partial(self._remove_if_empty, link))

    async def _remove_if_empty(self, link: Link) -> None:
        # Under the lock, the drain cannot be cancelled while the directory is being cleared.
        async with self._context.changing_members:
            await self._committer.sync(afresh=True)
            still_draining = link in self._draining() and not link.uploading_bytes
            if still_draining and await self._may_leave(link):
                await self._remove(link)

    async def _remove(self, link: Link) -> None:
        was_up, writer = link.up, await self._committer.wait_for_lease()
        self._volume.change_membership(self._hosts.membership.without(link.member))
        await self._committer.sync()
        log.info("host %s is drained, and no longer a member", link.member.name)
        if was_up:
            with suppress(HostError, CorefsError):
                async with visit(self._hosts.connect, link.url) as host:
                    if await read_identity(host) == link.identity:
                        await writer.lease.confirm(host)  # a successor may have taken it back
                        await clear(host)
