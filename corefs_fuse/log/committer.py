"""The door to the log for whoever changes the volume."""

import logging
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

import trio

from corefs_fuse.errors import CorefsError, Fenced, NoSpace, Unavailable
from corefs_fuse.log import timing
from corefs_fuse.log.handover import BUSY_TURN_S, Handover
from corefs_fuse.log.host_logs import HostLogs
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.policy import Policy, Wait
from corefs_fuse.log.suffix import disk_full
from corefs_fuse.log.tenure import Demand
from corefs_fuse.log.write_set import EVERYTHING
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.runtime import Signal
from corefs_fuse.store.link import Link

log = logging.getLogger(__name__)

R = TypeVar("R")

_TRANSACTION_S = 2.5
# A transaction is saved here, and replayed by others, in one step of some 40 ms for this size.
_TRANSACTION_BYTES = 640_000


class Undelivered(NamedTuple):
    """Changes that a writer leaves for the next mount."""

    size_bytes: int
    cause: CorefsError | None


class Standing(NamedTuple):
    """How this process stands as a writer, for status."""

    writing: bool  # whether it has set out to write
    stopped: CorefsError | None  # why it will commit nothing any more
    obstacle: CorefsError | None  # why it cannot store changes now, if it is writing


class Committer:
    """Gets changes committed, and tells those who wait for that why it cannot be done.

    `TransactionManager` freezes the changes so far. `Uploader` stores the segments that the
    transaction needs. `Delivery` then puts the transaction in a record, which `LogWriter` copies to
    the hosts under the lease that `Tenure` holds. The `Policy` decides all that depends on other
    writers.

    No call hangs: one that waits for the hosts raises `Unavailable` or `NoSpace` as soon as
    waiting cannot help, or `hosts.patience` is over. The changes then stay, and go out when they
    can.
    """

    def __init__(
        self, parts: LogParts, policy: Policy, nursery: trio.Nursery, read_only: bool
    ) -> None:
        self.progress = parts.progress
        self.shared = policy.term.shares  # whether other clients may write while this one does
        self.concurrent = policy.concurrent
        self._parts, self._policy, self._tenure = parts, policy, policy.tenure
        self._meta, self._hosts, self._history = parts.meta, parts.hosts, parts.history
        self._uploader, self._delivery = parts.uploader, parts.delivery
        self._nursery = nursery
        self._read_only = read_only
        self._transaction_full = Signal()
        self.logs = HostLogs(parts, policy.tenure, policy.concurrent)
        # These need nothing but the policy.
        self.holds, self.note_new, self.refresh = policy.holds, policy.note_new, policy.refresh
        self.may_be_in_flight = policy.may_be_in_flight
        self.use_new_database = policy.use_new_service

    @property
    def accepts_changes(self) -> bool:
        """Whether the tree may be changed here. A second writer is refused unless all share."""
        tenure = self._tenure
        if not tenure.started or tenure.stopped:
            return False
        return bool(tenure.writer or self.shared or not tenure.exclusion(self._hosts.patience_s))

    @property
    def leads(self) -> bool:
        """Whether this process has the lease."""
        return self._tenure.writer is not None and not self._tenure.stopped

    @property
    def can_lead(self) -> bool:
        """Whether it has the lease, or takes a turn when there is work for the writer."""
        return self._tenure.can_lead

    @property
    def is_sole(self) -> bool:
        """Whether the tree changes only through this process from now on."""
        return self._tenure.writer is not None and not self.shared

    @property
    def awaits_lease(self) -> bool:
        """Whether it has set out to write, and the lease may yet bring others' changes."""
        return self._tenure.started and not self.is_sole

    def standing(self) -> Standing:
        started = self._tenure.started
        return Standing(started, self._tenure.stopped, self.obstacle() if started else None)

    @property
    def sending(self) -> bool:
        """Whether segments set out for the hosts as soon as they are sealed."""
        return self._policy.delivers and not self.obstacle()

    @property
    def in_touch(self) -> bool:
        """Whether, as far as this client knows, its tree is current and its changes can commit."""
        return self._policy.delivers and self._parts.has_quorum and not self._tenure.stopped

    def rest_on(self, lock: int) -> None:
        """Keep a lock until the open transaction is committed, which leaves its rows alone."""
        self._parts.transactions.rests_on.add(lock)

    @property
    def pending_bytes(self) -> int:
        """What the hosts do not yet hold on a quorum. Zero only when all is committed."""
        return self._parts.pending_bytes

    @property
    def head_seq(self) -> int:
        """The number of the last record that the tables reflect."""
        return self._history.head.seq if self._history.head else 0

    @property
    def conflicts(self) -> int:
        """How often changes were put aside by a merge, where programs must hear of that."""
        return self._history.conflicts if self.shared else 0

    # Starting and stopping

    async def start(self, takeover: bool = False) -> None:
        """Set out to write, or raise `Fenced` if another writer forbids it.

        Below a quorum, the lease comes later, and another writer is then waited for.
        """
        tenure = self._tenure
        if self._read_only:
            raise Fenced("This process only reads the volume.")
        await self._hosts.require_members()
        if not (tenure.started or takeover) and (self.shared or not self._parts.has_quorum):
            await self._parts.claims.require_no_holder()
        if not tenure.started:
            tenure.started, tenure.refusable = True, not self.shared
            self._nursery.start_soon(self._run, takeover)
        try:
            with suppress(Unavailable, NoSpace):
                await self._policy.ready(self.waiter())
        finally:
            tenure.refusable = False
        if tenure.stopped:
            raise tenure.stopped

    async def check_vacancy(self) -> None:
        """Raise `Fenced` if this process only looks on, and would be refused as the writer."""
        await self._hosts.require_members()
        if not (self._tenure.started or self._read_only):
            await self._parts.claims.require_no_holder()

    async def _run(self, takeover: bool) -> None:
        policy, tenure = self._policy, self._tenure
        tasks: list[Callable[[], Awaitable[None]]] = [self._end_regularly, policy.run]
        tasks.append(partial(self._uploader.run, policy.admit))
        if self.shared:
            tasks.append(partial(self._parts.presence.keep_up, policy.concurrent))
        await tenure.run(policy, takeover, tasks, self._lead)
        fenced = tenure.writer and isinstance(tenure.stopped, Fenced) and not tenure.closing
        if fenced and not self._meta.damage and self.pending_bytes:
            with suppress(OSError):
                self._parts.transactions.report_as("failed")

    def _lead(self, nursery: trio.Nursery, writer: LogWriter) -> None:
        self._policy.lead(nursery, writer)
        if self.shared:
            handover = Handover(self._parts, self._policy, writer, self._commit_all, self.obstacle)
            nursery.start_soon(handover.beat)
            nursery.start_soon(handover.listen)

    async def close(self) -> Undelivered | None:
        """Deliver what is pending, and stop. The lease is kept if changes wait for it."""
        tenure, cause = self._tenure, None
        if not tenure.started:
            return None
        tenure.closing = True
        await tenure.end_jobs()
        try:
            if self.pending_bytes or tenure.writer:
                await self.sync()
            await self.logs.wait_for_stragglers()
        except CorefsError as error:
            cause = error
        if self._meta.damage:
            raise self._meta.damage
        await self._policy.leave()
        await tenure.resign(release=self._policy.may_release)
        await self._parts.presence.withdraw()
        return Undelivered(self.pending_bytes, cause) if self.pending_bytes else None

    async def hold(self, locks: set[int]) -> None:
        """Return at a moment when all are held, with the tables up to date for them."""
        if self._tenure.stopped:
            raise self._tenure.stopped.with_traceback(None)
        self._tenure.retry_now()
        await self._policy.hold(locks, self._lock_waiter())

    # Committing

    def end_transaction(self) -> bool:
        """Freeze the changes so far. Tell whether the local disk took them."""
        stalled = self._tenure.started and (not self._policy.delivers or bool(self._obstacle(0)))
        return self._parts.transactions.end_transaction(stalled)

    def note_change(self) -> None:
        """Call this for each operation. A long transaction then ends soon after it."""
        if self._parts.transactions.change_bytes > _TRANSACTION_BYTES:
            self._transaction_full.fire()

    async def _end_regularly(self) -> None:
        saved = True
        while True:
            await self._transaction_full.wait(_TRANSACTION_S)
            saved_before, saved = saved, self.end_transaction()
            if saved_before and not saved:
                log.warning("%s", disk_full(self._meta))

    async def sync(self, afresh: bool = False) -> None:
        """Return once every change so far is committed.

        With `afresh`, commit a record even if nothing changed, which proves the lease still held.
        If cancelled, the changes go on their way.
        """
        if not self._tenure.started:
            if self.pending_bytes:
                raise Unavailable("Changes wait on this client. Mount the volume to deliver them.")
            return
        self.retry_now()
        commits = self._delivery.commits + self._delivery.committing
        await self._commit_all()
        wait = self._lock_waiter()
        if afresh and self._delivery.commits <= commits:
            commits = self._delivery.ask_for_record()
            with self._tenure.demanding(Demand.ASK):  # in case the turn ends first
                while self._delivery.commits < commits:
                    await wait()
        await self._policy.finish_sync(wait)

    async def _commit_all(self, needed: Callable[[], bool] = lambda: True) -> None:
        """Wait until the changes so far are committed, or that is no longer `needed`."""
        if self._tenure.stopped:
            raise self._tenure.stopped.with_traceback(None)
        self.end_transaction()
        parts, number = self._parts, self._parts.transactions.backlog.last_number
        wait = self.waiter(number)
        with self._uploader.hurrying():
            # The changes may also turn out to be committed already, in another writer's log.
            while parts.applier.committed_number < number and (
                self._delivery.committing or (self.pending_bytes and needed())
            ):
                await wait()

    def obstacle(self) -> CorefsError | None:
        """Why changes cannot be stored now."""
        full = disk_full(self._meta) if self._parts.transactions.disk_full else None
        return self._obstacle(0) or full or self._policy.obstacle(patient=False)

    def _obstacle(self, number: int) -> CorefsError | None:
        """Why waiting will not get this transaction committed, or with 0 the first."""
        tenure = self._tenure
        if tenure.stopped or self._meta.damage:
            return tenure.stopped or self._meta.damage
        if not self._parts.has_quorum:
            return self._hosts.shortage(self._hosts.membership.quorum, "Writing")
        if self._policy.delivers:
            error = tenure.writer and tenure.writer.obstacle()
            error = error or self._delivery.upload_obstacle(number)
        else:
            error = tenure.election_error
        return error or self._policy.obstacle(patient=True)

    def _lock_waiter(self) -> Wait:
        """An upload that fails is no reason to give up: the change may be what deletes it."""
        return self.waiter(sys.maxsize)

    def waiter(self, number: int = 0) -> Wait:
        """Return a function that waits for any step forward, or raises why none will come."""
        hosts = self._hosts
        logins_at_last_step: dict[Link, int] = {}
        last_step = None

        async def wait() -> None:
            nonlocal last_step
            if last_step is None and self._policy.obstacle(patient=False):
                last_step = (-1, -1)
                return await self._policy.retry_service()
            step = (self._parts.applier.committed_number, self._uploader.stored_count)
            if step != last_step:
                last_step = step
                logins_at_last_step.clear()
            self._require_steady_hosts(logins_at_last_step)
            short = not (self._tenure.stopped or self._parts.has_quorum)
            if short and await hosts.wait_for(hosts.membership.quorum):
                return
            if error := self._obstacle(number):
                raise error.with_traceback(None)  # it is raised many times over
            await self.progress.wait()

        return wait

    def _require_steady_hosts(self, earlier_logins: dict[Link, int]) -> None:
        """Hosts that take a login and then stall would otherwise be waited for without end."""
        unsteady = []
        for link in self._hosts.links.values():
            earlier = earlier_logins.setdefault(link, link.connections)
            if link.connections - earlier >= 2:
                unsteady.append(link.member.name)
        if len(unsteady) >= self._hosts.membership.read_quorum:
            raise Unavailable(
                f"These hosts keep losing their connection: {', '.join(unsteady)}. "
                "See `corefs host check`."
            )

    def retry_now(self) -> None:
        """Forget old failures, so that the caller hears only of fresh ones."""
        self._tenure.retry_now()
        self._uploader.retry_now()

    async def wait_for_lease(self) -> LogWriter:
        """Return the writer of the present turn, as soon as there is one."""
        wait = self.waiter()
        while self._tenure.stopped or not (writer := self._tenure.writer):
            await wait()
        return writer

    # Work that needs the lease

    async def as_writer(self, work: Callable[[], Awaitable[R]]) -> R:
        """Run work that needs the lease. For the sake of others it may be stopped and rerun."""
        self.retry_now()
        with self._policy.working():
            while True:
                await self._wait_to_begin(Demand.ASK)
                with self._tenure.job(keeps_turn=False):
                    return await work()
                with trio.move_on_after(timing.LONGEST_TURN_S):  # the others' time
                    await trio.sleep(BUSY_TURN_S)
                    while not await self._wait_to_begin(Demand.IF_FREE):
                        await trio.sleep(BUSY_TURN_S)

    async def as_writer_if_free(self, work: Callable[[], Awaitable[R]]) -> R | None:
        """As `as_writer`, for work that can be left undone while another client writes."""
        tenure, policy = self._tenure, self._policy
        led_elsewhere = not tenure.writer and policy.informed
        # A leader with no sessions is about to let go, and new work would keep it from that.
        going = tenure.asked or (tenure.writer and self.concurrent and not policy.leads_others(0))
        if self.can_lead and not (going or led_elsewhere or policy.obstacle(patient=False)):
            with policy.working():
                if await self._wait_to_begin(Demand.IF_FREE):
                    with tenure.job(keeps_turn=False):
                        return await work()
        return None

    async def alone(self, work: Callable[[], Awaitable[R]]) -> R:
        """Run work once, while no other client has or makes changes.

        A shared mount gets the lease first. A sole writer does not wait for it, here or in
        `as_writer`, so work that needs it calls `wait_for_lease`.
        """
        hosts = self._hosts
        if self.shared and not await hosts.retry(quorum := hosts.membership.quorum):
            raise Unavailable(
                f"{hosts.shortage(quorum, 'A shared mount')} If they are gone for good, unmount "
                "here, and then use `corefs host replace`."
            )
        self.retry_now()
        with self._policy.working():
            await self._wait_to_begin(Demand.ASK)
            with self._tenure.job(keeps_turn=True):
                await self.hold({EVERYTHING})
                with self._policy.working(exclusive=True):
                    return await work()
        raise Unavailable(
            "This client lost the lease on the way. "
            "See whether the change was made, and if not, try again."
        )

    async def _wait_to_begin(self, demand: Demand) -> bool:
        """Return False if the demand is modest, and another client has the lease."""
        tenure, wait, looks = self._tenure, self._lock_waiter(), self._tenure.looks
        with tenure.demanding(demand):
            while not self._policy.may_begin_job:
                seen_held = tenure.looks > looks and self._parts.claims.holder()
                if demand is Demand.IF_FREE and not tenure.writer and seen_held:
                    return False
                await wait()
        return True
