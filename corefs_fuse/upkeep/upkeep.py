"""The upkeep of one open volume: on request, and in the background."""

import logging
import math
from collections.abc import Awaitable, Callable, Collection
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
from corefs_fuse.upkeep.health.status import describe
from corefs_fuse.upkeep.parts import Parts
from corefs_fuse.upkeep.redundancy.policy import choose_targets
from corefs_fuse.volume.volume import Volume

log = logging.getLogger(__name__)

R = TypeVar("R")

_TIDY_INTERVAL_S = 3.0
_COLLECT_INTERVAL_S = 30.0
_LOOK_INTERVAL_S = 60.0
_DEBOUNCE_S = 1.0
_CLIENTS_PATIENCE_S = 2.0
_MIXED_MODES = (
    "Some shared mounts have a database and some take turns, so they hold each other up. "
    "Give all the same `shared.database`, and mount again."
)


class Upkeep(Parts):
    """Decides when each part runs.

    Each kind of work has a lock, so a command waits for a background pass of its own kind. Any
    call may be cancelled: the work done so far stays, and the next pass goes on from there.
    """

    def __init__(self, volume: Volume) -> None:
        super().__init__(volume)
        self.running = False  # whether the background work is
        self.reconfigured = Signal()
        self._gc_problems: list[str] = []
        self._notes: list[Note] = []
        self._repair_wake = Signal(
            volume.hosts.changed, volume.inventory.changed, self.reconfigured
        )
        self._hosts_at_last_repair: list[Link] = []
        self._repairing = trio.Lock()
        self._scrubbing = trio.Lock()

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
            self._notes = (await self._presence.read() or []) if look else self._notes
        return [
            SharedClient(
                hostname=note.holder.hostname,
                pid=note.holder.pid,
                database=note.with_database,
                seen=note.written_s,
                here=note.name == self._presence.name,
            )
            for note in self._notes
        ]

    async def _wait_for_hosts(self) -> None:
        """A command must not take a host for lost because its login is slow."""
        hosts = self._hosts
        await hosts.wait_for_logins(len(hosts.links))
        await hosts.probe(2.0)
        await hosts.retry(len(hosts.links))

    @property
    def _has_lease(self) -> bool:
        return self._committer.writable and self._committer.writer is not None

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
            or self._trimmer.checkpoint_lost()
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
                    self._refusals.log.add(link, "it does not take the log")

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
            if self._trimmer.checkpoint_lost():
                async with self._trimming:
                    await self._trimmer.trim_when_due()
                if not self._trimmer.checkpoint_lost():
                    report.notes.append("The lost checkpoint of the metadata was written anew.")
            if self._salvager.has_work():
                await self._salvager.run()
                report.notes.append("Cleared up after lost data, and saved whatever still reads.")
            self._salvager.set_blocked(False)

        try:
            if self._has_lease or self._trimmer.checkpoint_lost() or self._salvager.has_work():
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
        if not self._follower:
            await self._try_for_lease()
        async with self._scrubbing:
            summary = await self._scrubber.run()
        if summary.damaged_logs and self._committer.shared:
            await self._mend_logs(deep=True)
        repair = await self.repair()
        repair.mended_logs = list(dict.fromkeys(self._mended(short) + repair.mended_logs))
        return ScrubReport(**asdict(summary), repair=repair)

    async def gc(self, at_once: bool = False) -> GcReport:
        await self._wait_for_hosts()
        await self._committer.start()
        await self._orphans.sync()
        await self._orphans.settle()
        return await self._committer.as_writer(partial(self._collect_thoroughly, at_once))

    async def _collect_thoroughly(self, at_once: bool) -> GcReport:
        async with self._trimming:
            with suppress(NoSpace, Unavailable):  # deleting comes first, then
                await self._trimmer.trim_when_due(thorough=True)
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
        """Do in the background all that this process may do."""
        self.running = True
        await self._hosts.wait_for_logins(len(self._hosts.links), CONNECT_S)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._repeat, "listing", self._surveyor.look_when_due)
            nursery.start_soon(self._repeat, "repair", self._repair_when_due)
            nursery.start_soon(self._repeat, "scrub", self._scrub_when_due)
            nursery.start_soon(self._repeat, "passphrase", self.passphrase.spread_when_due)
            if self._follower:
                nursery.start_soon(self.publish_damage)
            if self._committer.started:
                nursery.start_soon(self._repeat, "checkpoint", self._checkpoint_when_due)
                nursery.start_soon(self._repeat, "gc", self._collect_when_due)
                nursery.start_soon(self._repeat, "snapshot", self._snapshot_when_due)
                nursery.start_soon(self._repeat, "recode", self.recoder.run_when_due)

    async def publish_damage(self) -> None:
        """Let status know what this follower finds, until cancelled."""
        await self._repeat("reporting damage", self._suspects.publish)

    async def _repeat(self, name: str, step: Callable[[], Awaitable[None]]) -> None:
        """A fault in upkeep must not take the mount with it."""
        complaint = ""
        while True:
            try:
                await step()
                continue
            except (CorefsError, OSError) as error:
                if str(error) != complaint:
                    log.warning("%s: %s", name, error)
                complaint = str(error)
            except Exception:
                log.exception("%s failed unexpectedly", name)
            await trio.sleep(_COLLECT_INTERVAL_S)

    async def _repair_when_due(self) -> None:
        hosts = self._hosts
        await self._surveyor.wait_briefly()
        fired = self._repair_wake.count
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
        if self._committer.shared and self._surveyor.broken_logs() and not self._refusals.log:
            await self._mend_logs(urgent=False)  # or it would wait for the next change
        if self._repair_wake.count == fired:
            waits_s = [found.due_in_s for _, found in groups]
            await self._repair_wake.wait(min([_LOOK_INTERVAL_S, *waits_s]))
        await trio.sleep(max(_DEBOUNCE_S, 20 * cost_s))

    async def _scrub_when_due(self) -> None:
        interval_s = self._settings.scrub_interval_s or math.inf
        await self.reconfigured.wait(min(_LOOK_INTERVAL_S, interval_s))
        async with self._scrubbing:
            await self._scrubber.run_if_due()

    async def _snapshot_when_due(self) -> None:
        fired = self.reconfigured.count
        due_in_s = await self._snapshots.follow_schedule()
        if self.reconfigured.count == fired:
            await self.reconfigured.wait(min(_LOOK_INTERVAL_S, due_in_s))

    async def _checkpoint_when_due(self) -> None:
        head = self._history.head
        while self._history.head is head or not self._has_lease:
            await trio.sleep(_TIDY_INTERVAL_S)

        async def trim() -> None:
            async with self._trimming:
                await self._trimmer.trim_when_due()

        committer = self._committer
        await (committer.alone if self._trimmer.overlong else committer.as_writer_if_free)(trim)

    async def _collect_when_due(self) -> None:
        due_at = trio.current_time() + _COLLECT_INTERVAL_S
        while trio.current_time() < due_at:
            await trio.sleep(_TIDY_INTERVAL_S)
            if self._collector.urgent():
                break
        committer, collector = self._committer, self._collector
        if not committer.writable or len(self._hosts.up()) < self._hosts.membership.quorum:
            return
        needs_turn = committer.shared and not committer.writer
        if not needs_turn or collector.has_garbage() or collector.sweep_due():
            await committer.as_writer_if_free(self._collect)

    async def _collect(self) -> None:
        async with self._collecting:
            if self._has_lease:
                await self._defragmenter.run()
            report = await self._collector.run(sweep=self._collector.sweep_due())
        if report.problems and report.problems != self._gc_problems:
            log.info("gc: %s", " ".join(report.problems))
            self._gc_problems = report.problems
