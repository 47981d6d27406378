"""Passes of repair: every due block rebuilt, verified and stored, the most endangered first."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import partial
from itertools import groupby

import trio

from backends.contract import HostDown, HostError
from corefs_fuse import runtime
from corefs_fuse.errors import Unavailable
from corefs_fuse.meta.catalog import Group
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.reports import LostSegment, RepairReport, RepairTotals
from corefs_fuse.slices import Sliced
from corefs_fuse.store.blocks import Block
from corefs_fuse.store.inventory import Layout
from corefs_fuse.store.link import Link
from corefs_fuse.store.rebuild import DownloadWindow, Rebuilder
from corefs_fuse.store.segment import SegmentRef
from corefs_fuse.store.uploader import put_block
from corefs_fuse.units import format_size
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.health.paths import paths_in
from corefs_fuse.upkeep.jobs import Progress
from corefs_fuse.upkeep.redundancy.marks import SharedPass, shared_pass
from corefs_fuse.upkeep.redundancy.policy import choose_targets, segments_in

log = logging.getLogger(__name__)

REPAIR_TOTALS = LocalValue("repair_totals", RepairTotals, RepairTotals())
_WORKERS = 6  # segments in hand: two downloading, and the rest being solved and stored
_PATHS_NAMED = 100
_FORGET_FAILURES_S = 600.0

_Task = tuple[SegmentRef, dict[int, Link]]  # a segment, and a host for each block to rebuild


class Repairer(Part):
    """Rebuilds blocks. It only adds those that match their digests (invariant 4).

    So it needs no lease, and any number may work on one volume at once. `SharedPass` only keeps
    them from doing the same work.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.at_once = False  # whether to wait for neither the grace period nor the threshold
        self._refused = context.observed.refused_blocks
        self._window = DownloadWindow()
        self._hopeless: dict[int, Layout] = {}  # segments that failed, as they were then
        self._failures_from: tuple[object, float] = (None, 0.0)

    def _connections(self) -> object:
        return [(link.member, link.connections) for link in self._hosts.up()]

    def forget_failures(self, only_if_old: bool = False) -> None:
        """Try again what failed. That costs downloads, so the background waits for a change."""
        connections, since = self._failures_from
        fresh = (
            connections == self._connections() and trio.current_time() - since < _FORGET_FAILURES_S
        )
        if not (only_if_old and fresh):
            self._refused.clear()
            self._hopeless = {}
            self._failures_from = (self._connections(), trio.current_time())

    async def _due(self, progress: Progress) -> list[tuple[int, Group]]:
        """The groups to repair, each with its margin, the most endangered first."""
        work = []
        progress.total_bytes = progress.done_bytes
        async for group, found in await self._policy.assessments(self.at_once):
            targets = found.due and choose_targets(0, found, self._policy.willing())
            if targets and found.margin + len(found.layout.damaged) >= 0:
                work.append((found.margin, group))
                progress.total_bytes += group.length * len(targets) // found.layout.code.k
        return sorted(work, key=lambda each: each[0])

    def _queue(
        self, work: list[tuple[int, Group]], shared: SharedPass, state: object
    ) -> Iterator[int | None]:
        """Segments to repair. It ends when a host comes or goes, as the order is then stale."""
        segments = (
            segment
            for _, alike in groupby(work, key=lambda each: each[0])
            for _, group in shared.shuffled(alike)
            for segment in shared.shuffled(segments_in(self._meta.catalog, group))
        )
        for segment in shared.with_those_freed(segments):
            if (self._connections(), self.at_once) != state:
                return
            yield segment

    async def run(self, report: RepairReport) -> None:
        """Repair until nothing more is due, or can be done. It waits for what others have begun."""
        earlier = copy(report)

        async def work(queue: Iterator[int | None]) -> None:
            for segment in queue:
                if segment is None:
                    await shared.wait_for_listing()
                    continue
                async with self._priority.turn():
                    if task := await self._take(segment, progress, shared):
                        await self._repair(*task, report, progress)
                    shared.release(segment)
                await trio.lowlevel.checkpoint()

        def state() -> object:
            return report.rebuilt_bytes, len(self._refused), self._connections(), self.at_once

        try:
            with self._activities.track("repair", 0) as progress:
                async with shared_pass() as shared:
                    before = None
                    while before != state() or shared.waiting:
                        before = state()
                        planned_for = self._connections(), self.at_once
                        queue = self._queue(await self._due(progress), shared, planned_for)
                        await runtime.run_all(work, [queue] * _WORKERS)
        finally:
            self._add_to_totals(report, earlier)

    def _add_to_totals(self, report: RepairReport, earlier: RepairReport) -> None:
        names = RepairTotals.__struct_fields__
        added = RepairTotals(*(getattr(report, name) - getattr(earlier, name) for name in names))
        if added.rebuilt_bytes and not self._meta.damage:
            totals = copy(self._meta.values.get(REPAIR_TOTALS))
            totals.add(added)
            self._meta.values.set(REPAIR_TOTALS, totals)
            log.info(
                "repair rebuilt %s and downloaded %s, where Reed-Solomon needs %s",
                format_size(added.rebuilt_bytes),
                format_size(added.downloaded_bytes),
                format_size(added.conventional_bytes),
            )

    def _targets(self, segment: int) -> _Task | None:
        stored = self._inventory.get(segment)
        if not stored or segment in self._volume.uploader.in_flight:
            return None
        ref, layout = stored
        # Until its deletion is committed, a new client would still need the segment.
        if not self._meta.extents.uses(segment) and not self._committer.pending_bytes:
            self._meta.catalog.mark_dead(segment, runtime.now_s())
            return None
        if self._hopeless.get(segment) == layout:
            return None
        found = self._policy.assess(layout, self.at_once)
        targets = choose_targets(segment, found, self._policy.willing(ref.shape.block_bytes))
        return (ref, targets) if targets else None

    async def _still_due(self, segment: int, progress: Progress) -> _Task | None:
        """What is due after a look on the hosts, as another repairer may have been there first."""
        looked: list[Link] = []
        expected = self._targets(segment)
        while (task := self._targets(segment)) and (
            unseen := [link for link in task[1].values() if link not in looked]
        ):
            looked += unseen
            with suppress(HostError):
                await runtime.run_all(partial(self._inventory.look_on, ref=task[0]), unseen)
        if expected and not task:
            progress.total_bytes -= len(expected[1]) * expected[0].shape.body_bytes
        return task

    async def _take(self, segment: int, progress: Progress, shared: SharedPass) -> _Task | None:
        """What is to be done for a segment, unless another repairer does it."""
        if not (task := await self._still_due(segment, progress)):
            return None
        meeting_place = min(task[1].values(), key=lambda link: link.member.id)
        if shared.take_at_once(segment, meeting_place):
            return task
        if await shared.take(segment, meeting_place):
            return await self._still_due(segment, progress)
        return None

    async def _repair(
        self, ref: SegmentRef, targets: dict[int, Link], report: RepairReport, progress: Progress
    ) -> None:
        segment, shape, indexes = ref.id, ref.shape, sorted(targets)

        def count(size_bytes: int) -> None:
            report.downloaded_bytes += size_bytes

        async def store(item: tuple[int, Block]) -> bool:
            index, block = item
            link = targets[index]
            await self._context.repair_throttle.spend(shape.block_bytes)
            try:
                await put_block(link, segment, index, block)
            except HostError as error:
                if link.up and not self._refused.cause(link):
                    self._refused.add(link, f"it did not take a block: {error}")
                    report.problems.append(f"{link.member.name} did not take a block: {error}")
                    log.warning("repair: %s", report.problems[-1])
                return False
            self._inventory.mark_sound(segment, (index, link.member.id))
            report.rebuilt_bytes += shape.body_bytes
            progress.done_bytes += shape.body_bytes
            return True

        volume_id, pace = self._volume.keys.volume_id, self._context.repair_throttle.spend
        rebuilder = Rebuilder(self._hosts, self._inventory, volume_id, self._window, pace, count)
        try:
            blocks = await rebuilder.rebuild(ref, indexes)
        except HostDown:
            return None  # the pass starts over when hosts come or go
        except Unavailable as error:
            return self._give_up(segment, error, report)
        if any(await runtime.run_all(store, zip(indexes, blocks, strict=True))):
            symbols = shape.code.repair_symbols(len(indexes))
            report.segments += 1
            report.conventional_bytes += shape.code.k * shape.body_bytes
            report.lower_bound_bytes += symbols * shape.stripes * shape.symbol_bytes

    def _give_up(self, segment: int, error: Unavailable, report: RepairReport) -> None:
        if stored := self._inventory.get(segment):
            self._hopeless[segment] = stored[1]
            paths = paths_in(self._meta, [segment], _PATHS_NAMED)
            if paths and not any(each.segment == f"{segment:x}" for each in report.unrecoverable):
                report.unrecoverable.append(LostSegment(f"{segment:x}", paths))
                log.error("cannot repair %r: %s", paths, error)

    async def add_unreachable(self, report: RepairReport) -> None:
        """Report also the segments with too few blocks to try."""
        meta = self._meta
        named = {each.segment for each in report.unrecoverable}
        async for group, _ in Sliced(await self._policy.unreadable()):
            async for segment in Sliced(segments_in(meta.catalog, group)):
                if len(report.unrecoverable) >= 1000:
                    return
                if f"{segment:x}" not in named and (
                    paths := paths_in(meta, [segment], _PATHS_NAMED)
                ):
                    report.unrecoverable.append(LostSegment(f"{segment:x}", paths))
