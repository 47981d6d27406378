"""Scrub: every block held to its digest, so that damage is found while it can still be mended."""

import logging
import math
from collections.abc import Callable
from functools import partial

import trio
from msgspec import convert
from msgspec.structs import asdict

from backends.contract import HostDown
from corefs_fuse import runtime
from corefs_fuse.batches import batches
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.reports import ScrubCounts, ScrubSummary
from corefs_fuse.store.bandwidth import Throttle
from corefs_fuse.store.inventory import Copy
from corefs_fuse.store.link import Link
from corefs_fuse.store.rescue import verify_block
from corefs_fuse.store.segment import SegmentRef
from corefs_fuse.upkeep.clock import age_s
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.health.survey import Surveyor
from corefs_fuse.upkeep.jobs import Job
from corefs_fuse.upkeep.redundancy.policy import all_segments

log = logging.getLogger(__name__)

_LOOK_INTERVAL_S = 60.0
_BATCH = 16
_AT_ONCE = 2
_SKIPPED_INTERVAL_S = 3600.0  # so that a host that comes and goes is not scrubbed without end


class ScrubProgress(ScrubCounts):
    """How far a scrub is, stored so that it can be resumed."""

    last_segment: int = 0
    only_hosts: tuple[str, ...] = ()  # when it makes up for hosts that the last scrub skipped

    def skip(self, links: list[Link]) -> None:
        self.skipped_hosts = sorted({*self.skipped_hosts, *(link.member.name for link in links)})


LAST_SCRUB = LocalValue[ScrubSummary | None]("last_scrub", ScrubSummary, None)
_UNFINISHED_SCRUB = LocalValue[ScrubProgress | None]("unfinished_scrub", ScrubProgress | None, None)


def _with_skipped_hosts(last: ScrubSummary, counts: ScrubProgress) -> ScrubSummary:
    """The last scrub, with what was found later on hosts that it skipped."""
    done = set(counts.only_hosts) - set(counts.skipped_hosts)
    return ScrubSummary(
        checked_bytes=last.checked_bytes + counts.checked_bytes,
        checked_blocks=last.checked_blocks + counts.checked_blocks,
        damaged_blocks=last.damaged_blocks + counts.damaged_blocks,
        damaged_logs=last.damaged_logs + counts.damaged_logs,
        skipped_hosts=[name for name in last.skipped_hosts if name not in done],
        finished=last.finished,
    )


class Scrubber(Part):
    """Verifies blocks, and marks the damaged ones in the inventory for repair to rebuild."""

    def __init__(self, context: Context, surveyor: Surveyor) -> None:
        super().__init__(context)
        self._surveyor = surveyor
        self._throttle = Throttle(lambda: self._settings.scrub_bandwidth)
        self._skipped_due_at = -math.inf
        self._lock = trio.Lock()

    def job(self) -> Job:
        async def step() -> float | None:
            async with self._lock:
                await self._run_if_due()
            return self._settings.scrub_interval_s or None

        return Job("scrub", step, _LOOK_INTERVAL_S, wake=self._context.reconfigured)

    async def _run_if_due(self) -> None:
        """Scrub after each interval. A host that was skipped is scrubbed as soon as it is back."""
        values, interval_s = self._meta.values, self._settings.scrub_interval_s
        root, last = self._meta.tree.get(ROOT_INO), values.get(LAST_SCRUB)
        if not interval_s or not self._hosts.up():
            return
        last_s = last.finished if last else root.born_ns / 1e9 if root else 0
        if unfinished := values.get(_UNFINISHED_SCRUB):
            await self._run(unfinished)
        elif age_s(last_s) >= interval_s:
            await self._run(ScrubProgress())
        elif last and trio.current_time() >= self._skipped_due_at:
            up = {link.member.name for link in self._hosts.up()}
            if back := [name for name in last.skipped_hosts if name in up]:
                self._skipped_due_at = trio.current_time() + _SKIPPED_INTERVAL_S
                await self._run(ScrubProgress(only_hosts=tuple(back)))

    async def run(self) -> ScrubSummary:
        """Scrub all hosts now, going on from where the last such scrub was stopped, if it was."""
        async with self._lock:
            unfinished = self._meta.values.get(_UNFINISHED_SCRUB)
            resume = unfinished if unfinished and not unfinished.only_hosts else None
            return await self._run(resume or ScrubProgress())

    async def _run(self, counts: ScrubProgress) -> ScrubSummary:
        values = self._meta.values
        counts.damaged_logs += len(await self._surveyor.look_at_all(deep=True))
        await self.check_blocks(counts, lambda: values.set(_UNFINISHED_SCRUB, counts))
        counts.skip([link for link in self._hosts.links.values() if not link.up])
        summary = convert(asdict(counts) | {"finished": runtime.now_s()}, ScrubSummary)
        values.set(_UNFINISHED_SCRUB, None)
        if counts.only_hosts and (last := values.get(LAST_SCRUB)):
            values.set(LAST_SCRUB, _with_skipped_hosts(last, counts))
        elif counts.checked_blocks or len(counts.skipped_hosts) < len(self._hosts.links):
            values.set(LAST_SCRUB, summary)
        log.info(
            "scrub found %d damaged blocks in %d", counts.damaged_blocks, counts.checked_blocks
        )
        return summary

    async def check_blocks(
        self, counts: ScrubProgress, save: Callable[[], None] = lambda: None
    ) -> None:
        """Verify the segments after `counts.last_segment`, and call `save` after each few."""
        code = self._hosts.membership.code
        total_bytes = self._meta.catalog.total_length() * code.n // code.k - counts.checked_bytes

        async def check(ref: SegmentRef, copy: Copy) -> None:
            link = self._hosts.links.get(copy[1])
            if not link or (counts.only_hosts and link.member.name not in counts.only_hosts):
                return
            await self._throttle.spend(ref.shape.block_bytes)
            try:
                sound = await verify_block(self._inventory, ref, copy[0], link)
            except HostDown:
                counts.skip([link])
                return
            counts.damaged_blocks += not sound and self._meta.extents.uses(ref.id)
            counts.checked_blocks += 1
            counts.checked_bytes += ref.shape.block_bytes
            progress.done_bytes += ref.shape.block_bytes

        async def check_segment(segment: int) -> None:
            async with self._priority.turn():
                stored = self._inventory.get(segment)
                if stored and self._meta.extents.uses(segment):
                    ref, layout = stored
                    await runtime.run_all(partial(check, ref), sorted(layout.held | layout.damaged))

        queue = all_segments(self._meta.catalog, counts.last_segment)
        with self._activities.track("scrub", total_bytes) as progress:
            for batch in batches(queue, _BATCH):
                await runtime.run_all(check_segment, batch, _AT_ONCE)
                counts.last_segment = batch[-1]
                save()
