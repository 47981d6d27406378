"""Scrub: every block held to its digest, so that damage is found while it can still be mended."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from msgspec import convert
from msgspec.structs import asdict

from backends.contract import HostDown, HostError
from corefs_fuse import runtime
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.history import History
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.reports import ScrubCounts, ScrubSummary
from corefs_fuse.settings import Settings
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.link import Link
from corefs_fuse.store.rescue import verify_block
from corefs_fuse.upkeep.pacing import Activities, LowPriority, Throttle
from corefs_fuse.upkeep.policy import all_segments

log = logging.getLogger(__name__)

_BATCH = 16
_AT_ONCE = 2


class ScrubProgress(ScrubCounts):
    last_segment: int = 0


LAST_SCRUB = LocalValue[ScrubSummary | None]("last_scrub", ScrubSummary, None)
_UNFINISHED_SCRUB = LocalValue[ScrubProgress | None]("unfinished_scrub", ScrubProgress | None, None)


@dataclass
class Scrubber:
    """It marks damaged blocks in the inventory, and leaves it to repair to rebuild them."""

    _meta: Metadata
    _hosts: Hosts
    _inventory: Inventory
    _committer: Committer
    _history: History
    _settings: Settings
    _priority: LowPriority
    _activities: Activities

    def __post_init__(self) -> None:
        self._throttle = Throttle(lambda: self._settings.scrub_bandwidth)

    def due(self) -> bool:
        meta, interval_s = self._meta, self._settings.scrub_interval_s
        root, last = meta.tree.get(ROOT_INO), meta.values.get(LAST_SCRUB)
        last_s = last.finished if last else root.born_ns / 1e9 if root else 0
        overdue = runtime.now_s() - last_s >= interval_s
        return bool(interval_s and (overdue or meta.values.get(_UNFINISHED_SCRUB)))

    async def run(self) -> ScrubSummary:
        """Go on from where the last scrub was stopped, if it was."""
        values = self._meta.values
        counts = values.get(_UNFINISHED_SCRUB) or ScrubProgress()
        await self._inventory.refresh_all()
        await self.check_blocks(counts, lambda: values.set(_UNFINISHED_SCRUB, counts))
        await self._check_logs(counts)
        result = convert(asdict(counts) | {"finished": runtime.now_s()}, ScrubSummary)
        values.set(_UNFINISHED_SCRUB, None)
        values.set(LAST_SCRUB, result)
        log.info(
            "scrub found %d damaged blocks in %d", counts.damaged_blocks, counts.checked_blocks
        )
        return result

    async def check_blocks(
        self, counts: ScrubProgress, save: Callable[[], None] = lambda: None
    ) -> None:
        code = self._hosts.membership.code
        total_bytes = self._meta.catalog.total_length() * code.n // code.k - counts.checked_bytes

        async def check_segment(segment: int) -> None:
            await self._priority.wait_turn()
            stored = self._inventory.get(segment)
            if not stored or not self._meta.extents.uses(segment):
                return
            ref, layout = stored

            async def check(copy: tuple[int, int]) -> None:
                if not (link := self._hosts.links.get(copy[1])):
                    return
                await self._throttle.spend(ref.shape.block_bytes)
                try:
                    sound = await verify_block(self._inventory, ref, copy[0], link)
                except HostDown:
                    counts.skipped_hosts = sorted({*counts.skipped_hosts, link.member.name})
                    return
                counts.damaged_blocks += not sound and self._meta.extents.uses(segment)
                counts.checked_blocks += 1
                counts.checked_bytes += ref.shape.block_bytes
                progress.done_bytes += ref.shape.block_bytes

            with self._priority.working():
                await runtime.run_all(check, sorted(layout.held | layout.damaged))

        queue = all_segments(self._meta.catalog, counts.last_segment)
        with self._activities.track("scrub", total_bytes) as progress:
            while batch := list(islice(queue, _BATCH)):
                await runtime.run_all(check_segment, batch, _AT_ONCE)
                counts.last_segment = batch[-1]
                save()

    async def _check_logs(self, counts: ScrubProgress) -> None:
        """Only the writer can mend a copy of the log."""
        committer = self._committer
        if not (writer := committer.writer) or committer.stopped:
            return

        async def check(link: Link) -> None:
            with suppress(HostError):
                sound = await writer.verify(link)
                counts.damaged_logs += not sound

        await committer.wait_for_stragglers()
        async with self._history.lock:
            await runtime.run_all(check, self._hosts.up())
        await committer.wait_for_stragglers()
