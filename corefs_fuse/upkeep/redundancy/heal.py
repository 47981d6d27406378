"""The steps of `corefs repair` and `corefs scrub` in their order, and repair in the background."""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import trio
from msgspec.structs import asdict

from corefs_fuse.errors import CorefsError, Fenced, NoSpace, Unavailable
from corefs_fuse.reports import (
    RepairReport,
    ScrubReport,
    has_left,
)
from corefs_fuse.runtime import Signal
from corefs_fuse.store.deferral import IDLE_AFTER_S
from corefs_fuse.store.link import Link
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.health.survey import Surveyor
from corefs_fuse.upkeep.hosts.passphrase import Passphrase
from corefs_fuse.upkeep.hosts.rebalance import Rebalancer
from corefs_fuse.upkeep.jobs import Job
from corefs_fuse.upkeep.redundancy.policy import has_target
from corefs_fuse.upkeep.redundancy.repair import Repairer
from corefs_fuse.upkeep.redundancy.salvage import Salvager
from corefs_fuse.upkeep.redundancy.scrub import Scrubber
from corefs_fuse.upkeep.space.trim import Trimmer

R = TypeVar("R")

_LOOK_INTERVAL_S = 60.0  # without news of a host or a block
_DEBOUNCE_S = 1.0
_MOVING_S = 60.0  # at a stretch, so that filling a slow host holds up no rebuilding


class Healer(Part):
    """Has logs mended, blocks rebuilt, lost data salvaged and blocks moved, one pass at a time.

    Rebuilding needs no lease. For the rest it takes one, if there is such work.
    """

    def __init__(
        self, context: Context, surveyor: Surveyor, scrubber: Scrubber, passphrase: Passphrase
    ) -> None:
        super().__init__(context)
        self.rebalancer = Rebalancer(context)
        self.salvager = Salvager(context)
        self._trimmer = Trimmer(context)
        self._repairer = Repairer(context)
        self._surveyor = surveyor
        self._scrubber = scrubber
        self._passphrase = passphrase
        self._hosts_at_last_repair: list[Link] = []
        self._repairing = trio.Lock()

    async def _as_writer(self, work: Callable[[], Awaitable[R]], urgent: bool) -> R | None:
        """Run work that needs the lease, if this process can lead. If `urgent`, ask for a turn."""
        committer = self._committer
        if not committer.can_lead:
            return None
        return await (committer.as_writer if urgent else committer.as_writer_if_free)(work)

    async def _try_for_lease(self, checking: bool) -> CorefsError | None:
        """Try to become the writer, and return why not. `checking` is for a scrub."""
        if checking and self._hosts.addresses.unproven:
            return Fenced("A scrub takes no lease on what may be copies. Run `corefs repair`.")
        try:
            await self._committer.start()
            await self._committer.sync()
        except (Fenced, Unavailable, NoSpace) as error:
            return error
        return None

    async def _has_work_for_writer(self) -> bool:
        return (
            await self.rebalancer.has_work()
            or await self.salvager.has_work()
            or self._trimmer.checkpoint_lost()
        )

    async def repair(self, at_once: bool = False, checking: bool = False) -> RepairReport:
        """Mend all that is due. With `at_once`, do not wait for hosts that are away."""
        with self._volume.uploader.deferral.suspended():
            return await self._repair(at_once, checking)

    async def _repair(self, at_once: bool, checking: bool) -> RepairReport:
        await self._wait_for_hosts()
        report, obstacle = RepairReport(), None
        members = self._hosts.membership.members
        # A background pass that is under way drops the waiting too.
        self._repairer.at_once |= at_once
        try:
            async with self._repairing:
                self._repairer.at_once = at_once
                self._repairer.forget_failures()
                self.rebalancer.forget_failures()
                short = await self._surveyor.look_at_all()
                if await self._has_work_for_writer() or self._surveyor.broken_logs():
                    obstacle = await self._try_for_lease(checking)
                    await self._mend_logs()
                await self._mend_blocks(report, urgent=True)
                if await self._has_work_for_writer() and not self._committer.accepts_changes:
                    obstacle = await self._try_for_lease(checking)
                    await self._mend_blocks(report, urgent=True)
        finally:
            self._repairer.at_once = False
        if obstacle:
            report.problems.append(f"Only a writer can move blocks or mend a log. {obstacle}")
        await self._repairer.add_unreachable(report)
        report.waiting = (await self._policy.outlook()).waiting
        if self._surveyor.broken_logs():
            await self._mend_logs()
        await self._passphrase.mend_hosts()
        if self._surveyor.broken_logs():  # that may commit a record, which some have yet to get
            await self._mend_logs()
        report.broken_logs = [link.member.name for link in self._surveyor.broken_logs()]
        report.mended_logs = self._mended(short)
        for member in members:
            if member.id not in self._hosts.links:
                report.notes.append(has_left(member.name, member.url))
        return report

    def _mended(self, short: list[Link]) -> list[str]:
        """The names of those hosts, of some whose log fell short, that now have it whole."""
        whole = self._committer.logs.whole() if self._committer.can_lead else []
        return [link.member.name for link in whole if link in short]

    async def _mend_logs(self, urgent: bool = True, deep: bool = False) -> None:
        async def mend() -> None:
            await self._committer.logs.wait_for_stragglers()
            await self._surveyor.check_logs(deep)
            for link in self._surveyor.broken_logs():
                if not link.lagging:
                    self._observed.refused_log.add(link, "it does not take the log")

        with suppress(Unavailable, NoSpace):  # the logs stay broken, and are reported
            await self._as_writer(mend, urgent)

    async def _mend_blocks(self, report: RepairReport, urgent: bool) -> None:
        """Rebuild missing blocks, then salvage and move, which may free hosts to take more."""
        await self._repairer.run(report)
        await self._salvage(report, urgent)
        moved_bytes = report.moved_bytes
        await self._rebalance(report, urgent)
        if report.moved_bytes > moved_bytes:
            await self._repairer.run(report)
            await self._rebalance(report, urgent)

    async def _salvage(self, report: RepairReport, urgent: bool) -> None:
        async def salvage() -> None:
            if self._trimmer.checkpoint_lost():
                async with self._context.trimming:
                    await self._trimmer.trim_when_due()
                if not self._trimmer.checkpoint_lost():
                    report.notes.append("The lost checkpoint of the metadata was written anew.")
            if await self.salvager.has_work():
                await self.salvager.run()
                report.notes.append("Cleared up after lost data, and saved whatever still reads.")
            self.salvager.set_blocked(False)

        try:
            if self._has_lease or self._trimmer.checkpoint_lost() or await self.salvager.has_work():
                await self._as_writer(salvage, urgent)
        except (Fenced, Unavailable, NoSpace) as error:
            report.problems.append(f"What is left of lost data cannot be saved now. {error}")
            self.salvager.set_blocked(True)

    async def _rebalance(self, report: RepairReport, urgent: bool) -> None:
        if self._committer.accepts_changes and await self.rebalancer.has_work():
            try:
                run = partial(self.rebalancer.run, math.inf if urgent else _MOVING_S)
                report.moved_bytes += await self._as_writer(run, urgent) or 0
            except (Fenced, Unavailable, NoSpace) as error:
                report.problems.append(f"Blocks cannot be moved now. {error}")

    async def scrub(self) -> ScrubReport:
        """Check everything, then mend what was found."""
        await self._wait_for_hosts()
        short = self._surveyor.broken_logs()  # taking the lease mends them
        if not self._volume.workspace.follower:
            await self._try_for_lease(checking=True)
        summary = await self._scrubber.run()
        if summary.damaged_logs and not self._committer.is_sole:
            await self._mend_logs(deep=True)
        repair = await self.repair(checking=True)
        repair.mended_logs = list(dict.fromkeys(self._mended(short) + repair.mended_logs))
        return ScrubReport(**asdict(summary), repair=repair)

    def job(self) -> Job:
        wake = Signal(self._hosts.changed, self._inventory.changed, self._context.reconfigured)
        return Job("repair", self._repair_if_due, _LOOK_INTERVAL_S, wake=wake, rest_s=_DEBOUNCE_S)

    async def _repair_if_due(self) -> float:
        """Repair what is due, and return the seconds until more blocks are."""
        hosts = self._hosts
        await self._surveyor.wait_briefly()
        await self._policy.census.update()
        started, due, due_in_s = trio.current_time(), False, math.inf
        async for _, found in await self._policy.assessments():
            due, due_in_s = due or has_target(found, hosts.links), min(due_in_s, found.due_in_s)
        cost_s = trio.current_time() - started
        if due or (self._committer.accepts_changes and await self._has_work_for_writer()):
            if self._hosts_at_last_repair != hosts.up():
                self._hosts_at_last_repair = hosts.up()
                await hosts.retry(len(hosts.links))  # after an outage, they come back one by one
            async with self._repairing:
                self._repairer.forget_failures(only_if_old=True)
                await self._mend_blocks(RepairReport(), urgent=False)
        if (
            not self._committer.is_sole
            and self._surveyor.broken_logs()
            and not self._observed.refused_log
        ):
            await self._mend_logs(urgent=False)  # or it would wait for the next change
        await trio.sleep(20 * cost_s)  # or assessing a large volume would keep the loop busy
        if self._volume.uploader.deferral.holds_repair:
            return IDLE_AFTER_S  # the log may not yet name the segments that lack blocks
        return due_in_s
