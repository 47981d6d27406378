"""The upkeep of one open volume: on request, and in the background."""

import logging
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import trio

from corefs_fuse.errors import KeyReplaced, NoSpace, Unavailable
from corefs_fuse.log.presence import Note
from corefs_fuse.reports import (
    Advice,
    FsckReport,
    GcReport,
    SharedClient,
    StatusReport,
)
from corefs_fuse.slices import Sliced
from corefs_fuse.store.link import CONNECT_S
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.health.access import Access
from corefs_fuse.upkeep.health.findings import Inspector
from corefs_fuse.upkeep.health.fsck import Checker
from corefs_fuse.upkeep.health.status import describe
from corefs_fuse.upkeep.health.survey import Surveyor
from corefs_fuse.upkeep.hosts.membership import Members
from corefs_fuse.upkeep.hosts.passphrase import Passphrase
from corefs_fuse.upkeep.hosts.rekey import Rekeyer
from corefs_fuse.upkeep.jobs import Job, run_jobs
from corefs_fuse.upkeep.redundancy.heal import Healer
from corefs_fuse.upkeep.redundancy.recode import Recoder
from corefs_fuse.upkeep.redundancy.scrub import Scrubber
from corefs_fuse.upkeep.space.collect import Collector
from corefs_fuse.upkeep.space.defragment import Defragmenter
from corefs_fuse.upkeep.space.trim import Trimmer
from corefs_fuse.volume.volume import Volume

log = logging.getLogger(__name__)

_TIDY_INTERVAL_S = 3.0  # between looks at whether a checkpoint is due, or garbage in the way
_COLLECT_INTERVAL_S = 30.0  # long enough for deletions to add up
_LOOK_INTERVAL_S = 60.0  # so that a snapshot is not missed for long after the clock was set
_FOLLOW_INTERVAL_S = 2.0
_CLIENTS_PATIENCE_S = 2.0
_COUNTING_S = 1.0  # of saved bytes. After a large change, the next reports go on from there
_MIXED_MODES = (
    "Some shared mounts have a database and some take turns, so they hold each other up. "
    "Give all the same `shared.database`, and mount again."
)


class Upkeep(Part):
    """Builds the parts, lists the background jobs, and carries out status, gc and fsck.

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
        self.rekeyer = Rekeyer(context, self.passphrase)
        self.key_replaced = trio.Event()  # set by `follow`
        self._surveyor = surveyor = Surveyor(context, self.passphrase)
        self._scrubber = scrubber = Scrubber(context, surveyor)
        self._checker = Checker(context, surveyor, scrubber)
        self._healer = healer = Healer(context, surveyor, scrubber, self.passphrase)
        self.repair, self.scrub = healer.repair, healer.scrub
        self._defragmenter = Defragmenter(context)
        self.trimmer = Trimmer(context)
        self._collector = Collector(context, surveyor.lister)
        self.recoder = Recoder(context, self.members, self._collector)
        self._inspector = Inspector(
            context, surveyor, healer.rebalancer, healer.salvager, self._collector, self.passphrase
        )
        self.running = False  # whether the background jobs are
        self._gc_problems: list[str] = []
        self._notes: list[Note] = []
        self._trimming, self._collecting = context.trimming, context.collecting

    async def status(
        self,
        without: Collection[int] = (),
        look: bool = True,
        mountpoint: str | None = None,
        only_reading: bool = False,
    ) -> StatusReport:
        """Survey the hosts, and report. Without `look`, report what is known already."""
        unseen = []
        with trio.move_on_after(_COUNTING_S):
            async for _ in Sliced(iter(self._meta.savings.recount, False)):
                pass
        if look:
            await self._hosts.probe(1.5)
            # A script that polls until all is well must not keep the hosts busy meanwhile.
            if self._surveyor.just_looked:
                known = await self._inspector.inspect(self.running, mountpoint, ())
                look = known.state == "healthy"
        if look:
            unseen = await self._surveyor.look(in_background_too=self.running)
            await self._healer.salvager.drop_unused()
        findings = await self._inspector.inspect(self.running, mountpoint, unseen, without)
        report = describe(replace(findings, only_reading=only_reading))
        report.saved_bytes = self._meta.savings.total_bytes
        report.activities = self.activities.report()
        report.clients = await self._clients(look)
        Access(self.context).add_to(report)
        if len({each.database for each in report.clients}) > 1:
            report.advice.append(Advice(_MIXED_MODES))
        return report

    async def leaves_deferred_blocks(self) -> bool:
        """Whether `upload.defer` is on, and hosts that are up still lack blocks."""
        if not self._settings.upload_defer or self._meta.damage:
            return False
        outlook = await self._policy.outlook()
        return outlook.deferred or outlook.ready

    async def _clients(self, look: bool) -> list[SharedClient]:
        if self._committer.is_sole:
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

    async def gc(self, at_once: bool = False) -> GcReport:
        await self._wait_for_hosts()
        await self._committer.start()
        await self._volume.orphans.sync()
        await self._volume.orphans.settle()
        return await self._committer.as_writer(partial(self._collect_thoroughly, at_once))

    async def _collect_thoroughly(self, at_once: bool) -> GcReport:
        async with self._trimming:
            with suppress(NoSpace, Unavailable):  # deleting comes first, then
                await self.trimmer.trim_when_due(thorough=True)
        async with self._collecting:
            await self._collector.appraiser.update(thorough=True)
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
        yield self._surveyor.job()
        yield self._healer.job()
        yield self._scrubber.job()
        yield self.passphrase.job()
        if self._committer.standing().writing:  # the rest is a writer's
            yield self._unless_backup(self._checkpoint_job())
            yield self._unless_backup(self._gc_job())
            take_snapshots = self._volume.snapshots.follow_schedule
            yield self._unless_backup(
                Job("snapshot", take_snapshots, _LOOK_INTERVAL_S, wake=self.reconfigured)
            )
            yield self._unless_backup(self.recoder.job())
            yield self._unless_backup(self.members.job())

    def _unless_backup(self, job: Job) -> Job:
        """Hold a job back while the hosts may be a backup, which a change would make the volume."""
        return replace(job, when=lambda: not self._hosts.addresses.may_be_backup and job.when())

    async def follow(self) -> None:
        """In a follower, keep up with the writer and pass on damage, until cancelled."""

        async def catch_up() -> None:
            try:
                await self._volume.history.catch_up()
            except KeyReplaced:
                self.key_replaced.set()
                raise
            self._meta.save()

        name = "cannot follow the writer"
        following = Job(name, catch_up, _FOLLOW_INTERVAL_S, retry_s=_FOLLOW_INTERVAL_S)
        await run_jobs([following, self._surveyor.damage.job()])

    def _checkpoint_job(self) -> Job:
        committer, history, trimmer = self._committer, self._volume.history, self.trimmer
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

        def may_be_due() -> bool:
            return self._has_lease and (history.head is not seen or trimmer.unfinished)

        return Job("checkpoint", step, _TIDY_INTERVAL_S, when=may_be_due)

    def _gc_job(self) -> Job:
        committer, collector, hosts = self._committer, self._collector, self._hosts
        ended_at = trio.current_time()

        async def step() -> None:
            nonlocal ended_at
            can_commit = committer.can_lead and len(hosts.up()) >= hosts.membership.quorum
            if can_commit and (committer.leads or collector.has_garbage() or collector.sweep_due()):
                await committer.as_writer_if_free(self._collect)
            elif can_commit:  # to count needs no lease, and after `attach` much is uncounted
                async with self._collecting:
                    await collector.appraiser.update()
            ended_at = trio.current_time()

        def due() -> bool:
            return trio.current_time() >= ended_at + _COLLECT_INTERVAL_S or collector.urgent()

        return Job("gc", step, _TIDY_INTERVAL_S, when=due)

    async def _collect(self) -> None:
        async with self._collecting:
            if self._has_lease:
                await self._collector.appraiser.update()
                await self._defragmenter.run()
            report = await self._collector.run(sweep=self._collector.sweep_due())
        if report.problems and report.problems != self._gc_problems:
            log.info("gc: %s", " ".join(report.problems))
            self._gc_problems = report.problems
