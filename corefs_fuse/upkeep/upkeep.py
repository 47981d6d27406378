"""The upkeep of one open volume: on request, and in the background."""

import logging
import math
from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from typing import TypeVar

import trio
from msgspec.structs import asdict

from corefs_fuse.errors import CorefsError, Fenced, NoSpace, Unavailable
from corefs_fuse.log.sharing.presence import Note
from corefs_fuse.reports import (
    Advice,
    FsckReport,
    GcReport,
    RepairReport,
    ScrubReport,
    SharedClient,
    StatusReport,
    has_left,
)
from corefs_fuse.runtime import Signal
from corefs_fuse.store.link import CONNECT_S, Link
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.health.findings import Inspector
from corefs_fuse.upkeep.health.fsck import Checker
from corefs_fuse.upkeep.health.status import describe
from corefs_fuse.upkeep.health.survey import Surveyor
from corefs_fuse.upkeep.hosts.membership import Members
from corefs_fuse.upkeep.hosts.passphrase import Passphrase
from corefs_fuse.upkeep.hosts.rebalance import Rebalancer
from corefs_fuse.upkeep.jobs import Job, run_jobs
from corefs_fuse.upkeep.redundancy.policy import choose_targets
from corefs_fuse.upkeep.redundancy.recode import Recoder
from corefs_fuse.upkeep.redundancy.repair import Repairer
from corefs_fuse.upkeep.redundancy.salvage import Salvager
from corefs_fuse.upkeep.redundancy.scrub import Scrubber
from corefs_fuse.upkeep.space.collect import Collector
from corefs_fuse.upkeep.space.defragment import Defragmenter
from corefs_fuse.volume.volume import Volume

log = logging.getLogger(__name__)

R = TypeVar("R")

_TIDY_INTERVAL_S = 3.0
_COLLECT_INTERVAL_S = 30.0
_LOOK_INTERVAL_S = 60.0
_FOLLOW_INTERVAL_S = 2.0
_DEBOUNCE_S = 1.0
_CLIENTS_PATIENCE_S = 2.0
_MIXED_MODES = (
    "Some shared mounts have a database and some take turns, so they hold each other up. "
    "Give all the same `shared.database`, and mount again."
)


class Upkeep(Part):
    """Builds the parts, carries out the commands that need several, and lists the jobs.

    Each kind of work has a lock, so a command waits for a background pass of its own kind. Any
    call may be cancelled: the work done so far stays, and the next pass goes on from there.
    """

    def __init__(self, volume: Volume) -> None:
        self.context = context = Context(volume)
        super().__init__(context)
        self.activities = context.activities
        self.reconfigured = context.reconfigured
        self.members = Members(context)
        self.passphrase = Passphrase(context)
        self._surveyor = surveyor = Surveyor(context, self.passphrase)
        self._repairer = Repairer(context)
        self._rebalancer = Rebalancer(context)
        self._scrubber = Scrubber(context, surveyor)
        self._checker = Checker(context, surveyor, self._scrubber)
        self._salvager = Salvager(context)
        self._defragmenter = Defragmenter(context)
        self._collector = Collector(context)
        self.recoder = Recoder(context, self.members, self._collector)
        self._inspector = Inspector(
            context, surveyor, self._rebalancer, self._salvager, self._collector, self.passphrase
        )
        self.running = False  # whether the background jobs are
        self._gc_problems: list[str] = []
        self._notes: list[Note] = []
        self._hosts_at_last_repair: list[Link] = []
        self._repairing = trio.Lock()
        self._trimming, self._collecting = context.trimming, context.collecting

    async def status(
        self, without: Collection[int] = (), look: bool = True, mountpoint: str | None = None
    ) -> StatusReport:
        """Without `look`, report what is known already."""
        unseen = []
        if look:
            await self._hosts.probe(1.5)
            # A script that polls until all is well must not keep the hosts busy meanwhile.
            if self._surveyor.just_looked:
                look = self._inspector.inspect(self.running, mountpoint, ()).state == "healthy"
        if look:
            unseen = await self._surveyor.look(in_background_too=self.running)
            self._salvager.drop_unused()
        report = describe(self._inspector.inspect(self.running, mountpoint, unseen), without)
        report.activities = self.activities.report()
        report.clients = await self._clients(look)
        if len({each.database for each in report.clients}) > 1:
            report.advice.append(Advice(_MIXED_MODES))
        return report

    async def _clients(self, look: bool) -> list[SharedClient]:
        if self._committer.started and not self._committer.shared:
            return []  # nobody writes beside a sole writer, so its status spares the listing
        with trio.move_on_after(_CLIENTS_PATIENCE_S):
            self._notes = (await self._volume.presence.read() or []) if look else self._notes
        return [
            SharedClient(
                hostname=note.holder.hostname,
                pid=note.holder.pid,
                database=note.with_database,
                seen=note.written_s,
                here=note.name == self._volume.presence.name,
            )
            for note in self._notes
        ]

    async def _as_writer(self, work: Callable[[], Awaitable[R]], urgent: bool) -> R | None:
        """A shared mount takes a turn for it, and asks for one if a command is waiting."""
        committer = self._committer
        if not (committer.writable and (committer.writer or committer.shared)):
            return None
        return await (committer.as_writer if urgent else committer.as_writer_if_free)(work)

    async def _try_for_lease(self) -> CorefsError | None:
        """Return why this process cannot write, if it cannot."""
        try:
            await self._committer.start()
            await self._committer.sync()
        except (Fenced, Unavailable, NoSpace) as error:
            return error
        return None

    def _has_work_for_writer(self) -> bool:
        return (
            self._rebalancer.has_work()
            or self._salvager.has_work()
            or self._volume.trimmer.checkpoint_lost()
        )

    async def repair(self, at_once: bool = False) -> RepairReport:
        await self._wait_for_hosts()
        report, obstacle = RepairReport(), None
        members = self._hosts.membership.members
        # A background pass that is under way drops the waiting too.
        self._repairer.at_once |= at_once
        try:
            async with self._repairing:
                self._repairer.at_once = at_once
                self._repairer.forget_failures()
                self._rebalancer.forget_failures()
                short = await self._surveyor.look_at_all()
                if self._has_work_for_writer() or self._surveyor.broken_logs():
                    obstacle = await self._try_for_lease()
                    await self._mend_logs()
                await self._mend_blocks(report, urgent=True)
                if self._has_work_for_writer() and not self._committer.started:
                    obstacle = await self._try_for_lease()
                    await self._mend_blocks(report, urgent=True)
        finally:
            self._repairer.at_once = False
        if obstacle:
            report.problems.append(f"Only a writer can move blocks or mend a log. {obstacle}")
        self._repairer.add_unreachable(report)
        report.waiting = self._policy.outlook(self._policy.assess_all()).waiting
        if self._surveyor.broken_logs():
            await self._mend_logs()
        await self.passphrase.spread()
        report.broken_logs = [link.member.name for link in self._surveyor.broken_logs()]
        report.mended_logs = self._mended(short)
        for member in members:
            if member.id not in self._hosts.links:
                report.notes.append(has_left(member.name, member.url))
        return report

    def _mended(self, short: list[Link]) -> list[str]:
        """The names of those hosts, of some whose log fell short, that now have it whole."""
        whole = self._committer.whole_logs() if self._has_lease or self._committer.shared else []
        return [link.member.name for link in whole if link in short]

    async def _mend_logs(self, urgent: bool = True, deep: bool = False) -> None:
        async def mend() -> None:
            await self._committer.wait_for_stragglers()
            await self._surveyor.check_logs(deep)
            for link in self._surveyor.broken_logs():
                if not link.lagging:
                    self._observed.refused_log.add(link, "it does not take the log")

        with suppress(Unavailable, NoSpace):  # the logs stay broken, and are reported
            await self._as_writer(mend, urgent)

    async def _mend_blocks(self, report: RepairReport, urgent: bool) -> None:
        """Missing blocks first. Then the tidying, which may free hosts to take more of them."""
        await self._repairer.run(report)
        await self._salvage(report, urgent)
        moved_bytes = report.moved_bytes
        await self._rebalance(report, urgent)
        if report.moved_bytes > moved_bytes:
            await self._repairer.run(report)
            await self._rebalance(report, urgent)

    async def _salvage(self, report: RepairReport, urgent: bool) -> None:
        async def salvage() -> None:
            if self._volume.trimmer.checkpoint_lost():
                async with self._trimming:
                    await self._volume.trimmer.trim_when_due()
                if not self._volume.trimmer.checkpoint_lost():
                    report.notes.append("The lost checkpoint of the metadata was written anew.")
            if self._salvager.has_work():
                await self._salvager.run()
                report.notes.append("Cleared up after lost data, and saved whatever still reads.")
            self._salvager.set_blocked(False)

        try:
            if (
                self._has_lease
                or self._volume.trimmer.checkpoint_lost()
                or self._salvager.has_work()
            ):
                await self._as_writer(salvage, urgent)
        except (Fenced, Unavailable, NoSpace) as error:
            report.problems.append(f"What is left of lost data cannot be saved now. {error}")
            self._salvager.set_blocked(True)

    async def _rebalance(self, report: RepairReport, urgent: bool) -> None:
        if self._committer.writable and self._rebalancer.has_work():
            try:
                report.moved_bytes += await self._as_writer(self._rebalancer.run, urgent) or 0
            except (Fenced, Unavailable, NoSpace) as error:
                report.problems.append(f"Blocks cannot be moved now. {error}")

    async def scrub(self) -> ScrubReport:
        """Check everything, then mend what was found."""
        await self._wait_for_hosts()
        short = self._surveyor.broken_logs()  # taking the lease mends them
        if not self._volume.workspace.follower:
            await self._try_for_lease()
        summary = await self._scrubber.run()
        if summary.damaged_logs and self._committer.shared:
            await self._mend_logs(deep=True)
        repair = await self.repair()
        repair.mended_logs = list(dict.fromkeys(self._mended(short) + repair.mended_logs))
        return ScrubReport(**asdict(summary), repair=repair)

    async def gc(self, at_once: bool = False) -> GcReport:
        await self._wait_for_hosts()
        await self._committer.start()
        await self._volume.orphans.sync()
        await self._volume.orphans.settle()
        return await self._committer.as_writer(partial(self._collect_thoroughly, at_once))

    async def _collect_thoroughly(self, at_once: bool) -> GcReport:
        async with self._trimming:
            with suppress(NoSpace, Unavailable):  # deleting comes first, then
                await self._volume.trimmer.trim_when_due(thorough=True)
        async with self._collecting:
            defragmented_bytes = await self._defragmenter.run(thorough=True)
            report = await self._collector.run(sweep=True, at_once=at_once, thorough=True)
        report.defragmented_bytes = defragmented_bytes
        return report

    async def fsck(self, quick: bool = False) -> FsckReport:
        await self._wait_for_hosts()
        async with self._collecting:
            return await self._checker.run(quick)

    async def run(self) -> None:
        """Do in the background all that this process may do, until cancelled."""
        self.running = True
        await self._hosts.wait_for_logins(len(self._hosts.links), CONNECT_S)
        await run_jobs(self._jobs())

    def _jobs(self) -> Iterator[Job]:
        """All background work. To add some, yield one more `Job`."""
        reconfigured = self.reconfigured
        yield self._surveyor.job()
        wake = Signal(self._hosts.changed, self._inventory.changed, reconfigured)
        yield Job("repair", self._repair_if_due, _LOOK_INTERVAL_S, wake=wake, rest_s=_DEBOUNCE_S)
        yield self._scrubber.job()
        yield self.passphrase.job()
        if self._committer.started:  # the rest is a writer's
            yield self._checkpoint_job()
            yield self._gc_job()
            take_snapshots = self._volume.snapshots.follow_schedule
            yield Job("snapshot", take_snapshots, _LOOK_INTERVAL_S, wake=reconfigured)
            yield self.recoder.job()

    async def follow(self) -> None:
        """In a follower, keep up with the writer and pass on damage, until cancelled."""

        async def catch_up() -> None:
            await self._volume.history.catch_up()
            self._meta.save()

        name = "cannot follow the writer"
        following = Job(name, catch_up, _FOLLOW_INTERVAL_S, retry_s=_FOLLOW_INTERVAL_S)
        await run_jobs([following, self._surveyor.suspects.job()])

    async def _repair_if_due(self) -> float:
        """Return the seconds until more blocks fall due."""
        hosts = self._hosts
        await self._surveyor.wait_briefly()
        started = trio.current_time()
        groups = self._policy.assess_all()
        cost_s = trio.current_time() - started
        due = any(choose_targets(0, found, hosts.links) for _, found in groups)
        if due or (self._committer.writable and self._has_work_for_writer()):
            if self._hosts_at_last_repair != hosts.up():
                self._hosts_at_last_repair = hosts.up()
                await hosts.retry(len(hosts.links))  # after an outage, they come back one by one
            async with self._repairing:
                self._repairer.forget_failures(only_if_old=True)
                await self._mend_blocks(RepairReport(), urgent=False)
        if (
            self._committer.shared
            and self._surveyor.broken_logs()
            and not self._observed.refused_log
        ):
            await self._mend_logs(urgent=False)  # or it would wait for the next change
        await trio.sleep(20 * cost_s)  # or assessing a large volume would keep the loop busy
        return min((found.due_in_s for _, found in groups), default=math.inf)

    def _checkpoint_job(self) -> Job:
        committer, history, trimmer = self._committer, self._volume.history, self._volume.trimmer
        seen = history.head

        async def trim() -> None:
            async with self._trimming:
                await trimmer.trim_when_due()

        async def step() -> None:
            nonlocal seen
            try:
                await (committer.alone if trimmer.overlong else committer.as_writer_if_free)(trim)
            finally:
                seen = history.head

        def log_has_grown() -> bool:
            return history.head is not seen and self._has_lease

        return Job("checkpoint", step, _TIDY_INTERVAL_S, when=log_has_grown)

    def _gc_job(self) -> Job:
        committer, collector, hosts = self._committer, self._collector, self._hosts
        ended_at = trio.current_time()

        async def step() -> None:
            nonlocal ended_at
            if committer.writable and len(hosts.up()) >= hosts.membership.quorum:
                needs_turn = committer.shared and not committer.writer
                if not needs_turn or collector.has_garbage() or collector.sweep_due():
                    await committer.as_writer_if_free(self._collect)
            ended_at = trio.current_time()

        def due() -> bool:
            return trio.current_time() >= ended_at + _COLLECT_INTERVAL_S or collector.urgent()

        return Job("gc", step, _TIDY_INTERVAL_S, when=due)

    async def _collect(self) -> None:
        async with self._collecting:
            if self._has_lease:
                await self._defragmenter.run()
            report = await self._collector.run(sweep=self._collector.sweep_due())
        if report.problems and report.problems != self._gc_problems:
            log.info("gc: %s", " ".join(report.problems))
            self._gc_problems = report.problems
