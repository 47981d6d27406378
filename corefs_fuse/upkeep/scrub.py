"""Scrub: every block held to its digest, so that damage is found while it can still be mended."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from itertools import islice
from typing import Any

from backends.contract import HostDown, HostError
from corefs_fuse import runtime
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.store.link import Link
from corefs_fuse.store.rescue import verify_block
from corefs_fuse.upkeep.pacing import Activities, Courtesy, Throttle
from corefs_fuse.upkeep.policy import all_segments
from corefs_fuse.volume.volume import Volume

log = logging.getLogger(__name__)

LAST_SCRUB = LocalValue[dict[str, Any] | None]("last_scrub", dict[str, Any], None)
_UNFINISHED_SCRUB = LocalValue[dict[str, Any] | None]("unfinished_scrub", dict | None, None)
_BATCH = 16
_AT_ONCE = 2


@dataclass
class Findings:
    last_segment: int = 0
    checked_bytes: int = 0
    checked_blocks: int = 0
    damaged_blocks: int = 0
    damaged_logs: int = 0
    skipped_hosts: list[str] = field(default_factory=list)


class Scrubber:
    def __init__(self, volume: Volume, activities: Activities) -> None:
        self._volume = volume
        self._activities = activities
        self._throttle = Throttle(lambda: volume.settings.scrub_bandwidth)
        self._courtesy = Courtesy(volume)

    def due(self) -> bool:
        meta, interval_s = self._volume.meta, self._volume.settings.scrub_interval_s
        root, last = meta.tree.get(ROOT_INO), meta.values.get(LAST_SCRUB)
        last_s = last["finished"] if last else root.born_ns / 1e9 if root else 0
        overdue = runtime.now_s() - last_s >= interval_s
        return bool(interval_s and (overdue or meta.values.get(_UNFINISHED_SCRUB)))

    async def run(self) -> dict[str, Any]:
        """Go on from where the last scrub was stopped, if it was."""
        values = self._volume.meta.values
        findings = Findings(**values.get(_UNFINISHED_SCRUB) or {})
        await self._volume.inventory.refresh_all()
        await self.check_blocks(findings, lambda: values.set(_UNFINISHED_SCRUB, asdict(findings)))
        await self._check_logs(findings)
        result = asdict(findings) | {"finished": runtime.now_s()}
        del result["last_segment"]
        values.set(_UNFINISHED_SCRUB, None)
        values.set(LAST_SCRUB, result)
        log.info(
            "scrub found %d damaged blocks in %d", findings.damaged_blocks, findings.checked_blocks
        )
        return result

    async def check_blocks(
        self, findings: Findings, save: Callable[[], None] = lambda: None
    ) -> None:
        volume = self._volume
        code = volume.hosts.membership.code
        total_bytes = volume.meta.catalog.total_length() * code.n // code.k - findings.checked_bytes

        async def check_segment(segment: int) -> None:
            await self._courtesy.wait_turn()
            stored = volume.inventory.get(segment)
            if not stored or not volume.meta.extents.uses(segment):
                return
            ref, layout = stored

            async def check(copy: tuple[int, int]) -> None:
                if not (link := volume.hosts.links.get(copy[1])):
                    return
                await self._throttle.spend(ref.shape.block_bytes)
                try:
                    sound = await verify_block(volume.inventory, ref, copy[0], link)
                except HostDown:
                    findings.skipped_hosts = sorted({*findings.skipped_hosts, link.member.name})
                    return
                findings.damaged_blocks += not sound and volume.meta.extents.uses(segment)
                findings.checked_blocks += 1
                findings.checked_bytes += ref.shape.block_bytes
                progress.done_bytes += ref.shape.block_bytes

            with self._courtesy.working():
                await runtime.run_all(check, sorted(layout.held | layout.damaged))

        queue = all_segments(volume.meta.catalog, findings.last_segment)
        with self._activities.track("scrub", total_bytes) as progress:
            while batch := list(islice(queue, _BATCH)):
                await runtime.run_all(check_segment, batch, _AT_ONCE)
                findings.last_segment = batch[-1]
                save()

    async def _check_logs(self, findings: Findings) -> None:
        """Only the writer can mend a copy of the log."""
        committer = self._volume.committer
        if not (writer := committer.writer) or committer.stopped:
            return

        async def check(link: Link) -> None:
            with suppress(HostError):
                sound = await writer.verify(link)
                findings.damaged_logs += not sound

        await committer.wait_for_stragglers()
        async with self._volume.history.lock:
            await runtime.run_all(check, self._volume.hosts.up())
        await committer.wait_for_stragglers()
