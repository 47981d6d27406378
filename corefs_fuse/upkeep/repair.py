"""Passes of repair: every due block rebuilt, verified and stored, the most endangered first."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import trio

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.errors import Unavailable
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.store.blocks import Block
from corefs_fuse.store.inventory import Layout
from corefs_fuse.store.link import Link
from corefs_fuse.store.rebuild import Gate, Rebuilder
from corefs_fuse.store.segment import SegmentRef
from corefs_fuse.store.uploader import put_block
from corefs_fuse.units import format_size
from corefs_fuse.upkeep.pacing import Activities, Courtesy, Progress, Throttle
from corefs_fuse.upkeep.paths import paths_in
from corefs_fuse.upkeep.policy import assess, assess_all, choose_targets, segments_in
from corefs_fuse.volume.volume import Volume

log = logging.getLogger(__name__)

REPAIR_TOTALS = LocalValue[dict[str, int]]("repair_totals", dict[str, int], {})
_WORKERS = 6
_PATHS_NAMED = 100
_FORGET_FAILURES_S = 600.0


@dataclass
class Report:
    segments: int = 0
    rebuilt_bytes: int = 0
    downloaded_bytes: int = 0
    conventional_bytes: int = 0  # what Reed-Solomon would have downloaded
    lower_bound_bytes: int = 0
    unrecoverable: list[dict[str, Any]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def _byte_counts(report: Report) -> dict[str, int]:
    return {key: value for key, value in asdict(report).items() if key.endswith("_bytes")}


class Repairer:
    """It only ever adds verified blocks, so any number may work on one volume at once."""

    def __init__(self, volume: Volume, activities: Activities) -> None:
        self.throttle = Throttle(lambda: volume.settings.repair_bandwidth)
        self.courtesy = Courtesy(volume)
        self.at_once = False
        self._gate = Gate()
        self._volume = volume
        self._activities = activities
        self._refusing: set[int] = set()  # members that did not take a block
        self._hopeless: dict[int, Layout] = {}  # segments that failed, as they were then
        self._failures_from: tuple[object, float] = (None, 0.0)

    def _connections(self) -> object:
        return [(link.member, link.connections) for link in self._volume.hosts.up()]

    def forget_failures(self, only_if_old: bool = False) -> None:
        """Trying again costs downloads, so in the background it waits until something changes."""
        connections, since = self._failures_from
        fresh = (
            connections == self._connections() and trio.current_time() - since < _FORGET_FAILURES_S
        )
        if not (only_if_old and fresh):
            self._refusing, self._hopeless = set(), {}
            self._failures_from = (self._connections(), trio.current_time())

    def _willing(self, block_bytes: int = 0) -> dict[int, Link]:
        return {
            member: link
            for member, link in self._volume.hosts.links.items()
            if member not in self._refusing
            and (not link.space or link.space.free_bytes > block_bytes)
        }

    def _queue(self, progress: Progress) -> Iterator[int]:
        """Segments to repair. It ends when a host comes or goes, as the order is then stale."""
        work = []
        for group, found in assess_all(self._volume, self.at_once):
            targets = choose_targets(0, found, self._willing())
            if targets and found.margin + len(found.layout.damaged) >= 0:
                work.append((group, group.length * len(targets) // found.layout.code.k))
        progress.total_bytes = progress.done_bytes + sum(size for _, size in work)
        state = self._connections(), self.at_once
        for group, _ in work:
            for segment in segments_in(self._volume.meta.catalog, group):
                if (self._connections(), self.at_once) != state:
                    return
                yield segment

    async def run(self, report: Report) -> Report:
        """Repair until nothing more is due, or can be done."""
        earlier = _byte_counts(report)

        async def work(queue: Iterator[int]) -> None:
            for segment in queue:
                await self.courtesy.wait_turn()
                with self.courtesy.working():
                    await self._repair(segment, report, progress)
                await trio.lowlevel.checkpoint()

        def state() -> object:
            return report.rebuilt_bytes, len(self._refusing), self._connections(), self.at_once

        try:
            with self._activities.track("repair", 0) as progress:
                before = None
                while before != state():
                    before = state()
                    await runtime.run_all(work, [self._queue(progress)] * _WORKERS)
        finally:
            self._add_to_totals({key: n - earlier[key] for key, n in _byte_counts(report).items()})
        return report

    def _add_to_totals(self, counts: dict[str, int]) -> None:
        if counts["rebuilt_bytes"] and not self._volume.meta.damage:
            values = self._volume.meta.values
            totals = values.get(REPAIR_TOTALS)
            values.set(REPAIR_TOTALS, {key: totals.get(key, 0) + counts[key] for key in counts})
            sizes = [
                format_size(counts[f"{each}_bytes"])
                for each in ("rebuilt", "downloaded", "conventional")
            ]
            log.info("repair rebuilt %s and downloaded %s, where Reed-Solomon needs %s", *sizes)

    def _targets(self, segment: int) -> tuple[SegmentRef, dict[int, Link]] | None:
        volume = self._volume
        stored = volume.inventory.get(segment)
        if not stored or segment in volume.uploader.in_flight:
            return None
        ref, layout = stored
        if not volume.meta.extents.uses(segment):
            volume.meta.catalog.mark_dead(segment, runtime.now_s())
            return None
        if self._hopeless.get(segment) == layout:
            return None
        found = assess(layout, volume.hosts.links, volume.settings, runtime.now_s(), self.at_once)
        targets = choose_targets(segment, found, self._willing(ref.shape.block_bytes))
        return (ref, targets) if targets else None

    async def _repair(self, segment: int, report: Report, progress: Progress) -> None:
        volume = self._volume
        looked: list[Link] = []
        # Another repairer may have been here first.
        while (task := self._targets(segment)) and (
            unseen := [link for link in task[1].values() if link not in looked]
        ):
            looked += unseen
            with suppress(HostError):
                await runtime.run_all(partial(volume.inventory.look_on, ref=task[0]), unseen)
        if not task:
            return
        ref, targets = task
        shape, indexes = ref.shape, sorted(targets)

        def count(size_bytes: int) -> None:
            report.downloaded_bytes += size_bytes

        async def store(item: tuple[int, Block]) -> bool:
            index, block = item
            link = targets[index]
            await self.throttle.spend(shape.block_bytes)
            try:
                await put_block(link, segment, index, block)
            except HostError as error:
                if link.up and link.member.id not in self._refusing:
                    self._refusing.add(link.member.id)
                    report.problems.append(f"{link.member.name} did not take a block: {error}")
                    log.warning("repair: %s", report.problems[-1])
                return False
            volume.inventory.note(segment, Layout.sound, (index, link.member.id))
            report.rebuilt_bytes += shape.body_bytes
            progress.done_bytes += shape.body_bytes
            return True

        hosts, volume_id, pace = volume.hosts, volume.keys.volume_id, self.throttle.spend
        rebuilder = Rebuilder(hosts, volume.inventory, volume_id, self._gate, pace, count)
        try:
            blocks = await rebuilder.rebuild(ref, indexes)
        except Unavailable as error:
            return self._give_up(segment, error, report)
        if any(await runtime.run_all(store, zip(indexes, blocks, strict=True))):
            symbols = shape.code.repair_symbols(len(indexes))
            report.segments += 1
            report.conventional_bytes += shape.code.k * shape.body_bytes
            report.lower_bound_bytes += symbols * shape.stripes * shape.symbol_bytes

    def _give_up(self, segment: int, error: Unavailable, report: Report) -> None:
        if stored := self._volume.inventory.get(segment):
            self._hopeless[segment] = stored[1]
            paths = paths_in(self._volume.meta, [segment], _PATHS_NAMED)
            if paths and not any(
                each["segment"] == f"{segment:x}" for each in report.unrecoverable
            ):
                report.unrecoverable.append({"segment": f"{segment:x}", "paths": paths})
                log.error("cannot repair %r: %s", paths, error)

    def add_unreachable(self, report: Report) -> None:
        """Report also the segments with too few blocks to try."""
        meta = self._volume.meta
        named = {each["segment"] for each in report.unrecoverable}
        for group, found in assess_all(self._volume):
            for segment in segments_in(meta.catalog, group) if found.margin < 0 else ():
                if len(report.unrecoverable) >= 1000:
                    return
                if f"{segment:x}" not in named and (
                    paths := paths_in(meta, [segment], _PATHS_NAMED)
                ):
                    report.unrecoverable.append({"segment": f"{segment:x}", "paths": paths})
