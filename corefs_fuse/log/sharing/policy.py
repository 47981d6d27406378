"""Shared mounts that write at the same time, through a lock service."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import trio

from backends.contract import Host, HostDown
from backends.lock_service import EVERYTHING, IDLE_TIMEOUT_S, OpenLockService, State
from corefs_fuse.errors import CorefsError, HeldUp, NoSpace
from corefs_fuse.log import timing
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.policy import Policy, Wait
from corefs_fuse.log.records import Record
from corefs_fuse.log.sharing.connection import Connection
from corefs_fuse.log.sharing.session import Session
from corefs_fuse.log.sharing.turns import Refresher
from corefs_fuse.log.tenure import Demand
from corefs_fuse.log.write_set import WriteSet, clash
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.journal import Body
from corefs_fuse.store.link import Link

_LEADERLESS_S = 5.0  # before a holder that is not on the lock service is asked for the lease
_RETRY_S = 1.0
_PARTING_S = 3.0


def _held_up() -> HeldUp:
    return HeldUp(
        "Another client holds up this one's changes. See `corefs status` on each: its own changes "
        "may not fit on the hosts, or it may have another `shared.database`."
    )


class WithLocks(Policy):
    """A change needs only its locks. Whoever has the lease is the *leader*, and commits for all."""

    term = timing.WITH_LOCKS
    concurrent = True

    def __init__(self, parts: LogParts, open_lock_service: OpenLockService) -> None:
        super().__init__(parts)
        self._connection = Connection(open_lock_service, parts.keys.volume_id, parts.progress)
        self._session = Session(parts, self.tenure, self._connection)
        self._refresher = Refresher(parts, self.tenure)
        self._admitted: dict[Link, Host | None] = {}
        self._led_at = trio.current_time()
        self._denied: tuple[set[int], float] = set(), -math.inf  # locks that never came, and when
        self._gap: tuple[CorefsError, float] | None = None  # why it cannot follow, and since when

    # Changing and reading the tree

    def holds(self, lock: int) -> bool:
        session, delivery = self._session, self._parts.delivery
        # While data does not fit, its locks cannot go, and their owner must be able to delete it.
        stuck = session.locks.is_recalled and isinstance(delivery.upload_obstacle(0), NoSpace)
        cover = session.locks.covering(lock, even_recalled=stuck)
        if self.tenure.closing or not session.may_change or cover is None:
            return False
        session.locks.use(cover)
        self._parts.transactions.exclusive |= cover == EVERYTHING
        return True

    async def hold(self, locks: set[int], wait: Wait) -> None:
        with trio.move_on_after(timing.LOCK_PATIENCE_S), self._session.locks.waiting(locks):
            self._connection.wake()
            while not all(map(self.holds, locks)):
                await wait()
            if self._denied[0] <= locks:
                self._denied = set(), -math.inf
            return self._session.note_granted()
        self._denied = set(locks), trio.current_time()
        raise _held_up()

    def note_new(self, ino: int) -> None:
        self._session.locks.add(ino)

    async def refresh(self, ino: int) -> None:
        session = self._session
        if self.tenure.proven or (session.may_change and session.locks.covering(ino) is not None):
            return
        asked = self.informed and session.informed and await self._connection.round()
        if not asked or session.leader is None or session.news.behind:
            await self._refresher.refresh()

    async def finish_sync(self, wait: Wait) -> None:
        """A leader waits until the service has its record, or has dropped it for its silence."""
        parts, news, last = self._parts, self._session.news, self._parts.delivery.last_commit
        while not (news.has_published(last) or self.tenure.stopped):
            if self._connection.away_s >= IDLE_TIMEOUT_S + _PARTING_S:
                return
            await parts.progress.wait(_RETRY_S)

    # Getting changes to the hosts

    @property
    def delivers(self) -> bool:
        return self._session.may_change

    def obstacle(self, patient: bool) -> CorefsError | None:
        connection, patience_s = self._connection, self._parts.hosts.patience_s if patient else 0
        if connection.failure and connection.away_s >= patience_s:
            return connection.failure
        if self._gap and trio.current_time() - self._gap[1] >= patience_s:
            return self._gap[0]
        if not self.informed and (exclusion := super().obstacle(patient)):
            return exclusion
        long_ago = trio.current_time() - timing.LOCK_PATIENCE_S
        stuck = connection.good and self._session.waiting_since <= long_ago
        return _held_up() if stuck or (not patient and self._denied[1] > long_ago) else None

    async def admit(self, link: Link) -> None:
        """A machine that was reverted finds its connections dead, and hears of its other life."""
        while not (self._session.may_change and self._admitted.get(link) is link.host):
            if not link.up:
                raise HostDown(link.problem)
            if not self._session.may_change:
                await self._parts.progress.wait()
            elif (host := link.host) and await self._connection.round():
                self._admitted = {each: self._admitted.get(each) for each in self._parts.hosts.up()}
                self._admitted[link] = host

    def may_be_in_flight(self, segment: int) -> bool:
        return self._session.sequencer.may_be_named(segment, self._session.id)

    # The lease

    def demand(self, of_callers: Demand) -> Demand:
        """A client that has or wants a session stands for leader if there is none."""
        session, now = self._session, trio.current_time()
        if session.leader is not None or not (session.state and self._connection.good):
            self._led_at = now
            return of_callers if self._connection.good else Demand.NONE
        return (
            Demand.ASK if now - self._led_at >= _LEADERLESS_S else max(Demand.IF_FREE, of_callers)
        )

    @property
    def informed(self) -> bool:
        return self._connection.good and self._session.leader is not None

    def lead(self, nursery: trio.Nursery, writer: LogWriter) -> None:
        async def deliver() -> None:
            # The others' fsyncs cannot wait for this, as they do not know when the claim was made.
            await self.tenure.wait_until_known()
            await self._parts.delivery.run(writer, self._next_for_others)

        self._parts.delivery.cleared_number = 0
        nursery.start_soon(deliver)

    def _next_for_others(self) -> Body | None:
        return self._session.sequencer.next_body(self._passes_ours) if self._session.leads else None

    def _passes_ours(self, write_set: WriteSet) -> bool:
        """Changes in doubt must give way, and only a client that does not lead can merge."""
        ours = self._parts.transactions.write_set_after(self._parts.applier.recorded_number)
        if (clashes := clash(write_set, ours)) and self._session.in_doubt:
            self.tenure.end_turn(rest_s=_LEADERLESS_S)
        return not clashes

    @property
    def needs_lease(self) -> bool:
        """Other changes can go through the next leader, but its upkeep may clash with ours."""
        return self._session.has_upkeep_to_commit

    @property
    def may_release(self) -> bool:
        return True

    def leads_others(self, turn_s: float) -> bool:
        sequencer = self._session.sequencer
        if self.tenure.asked:
            return sequencer.misses_someone and turn_s < 2 * timing.SESSION_GRACE_S
        return sequencer.has_sessions and self._connection.away_s < timing.LOCK_PATIENCE_S

    @property
    def may_begin_job(self) -> bool:
        return self.tenure.usable and self._session.may_change

    @contextmanager
    def working(self, exclusive: bool = False) -> Iterator[None]:
        session, transactions = self._session, self._parts.transactions
        session.keepers += 1
        transactions.exclusive_jobs += exclusive
        self._connection.wake()
        try:
            with session.locks.waiting({EVERYTHING}) if exclusive else nullcontext():
                yield
        finally:
            session.keepers -= 1
            transactions.exclusive_jobs -= exclusive

    # The life of the lock service's client

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._connection.run, self._session)
            nursery.start_soon(self._fill_gaps)
            nursery.start_soon(self._settle_doubts)
            while True:
                await self._parts.progress.wait()
                self._connection.wake()
                if self.demand(max(self.tenure.demands, default=Demand.NONE)):
                    self.tenure.wake()

    async def _fill_gaps(self) -> None:
        """Read the hosts' log where the lock service's news is not enough."""
        session, hosts, history = self._session, self._parts.hosts, self._parts.history
        while True:
            while not self._connection.good or (session.informed and not session.news.behind):
                self._gap = None
                await self._parts.progress.wait()
            connections = session.connections
            try:
                view, self._gap = await history.follow(), None
                enough = view.sound_copies >= hosts.membership.read_quorum
                current = enough and not history.behind(view.head)
                session.informed = current and connections == session.connections
            except CorefsError as error:
                self._gap = error, self._gap[1] if self._gap else trio.current_time()
            session.news.read()
            self._parts.progress.fire()
            self._connection.wake(due=True)
            if not session.informed or session.news.behind:
                await hosts.changed.wait(_RETRY_S)

    async def records_before(self, record: Record) -> list[Record]:
        """The lock service may still have records that a checkpoint has trimmed from the hosts."""
        head = self._parts.history.head
        if not head or record.seq <= head.seq + 1:
            return []
        if self._parts.pending_bytes:  # they would have to be merged
            await self._connection.retry()
        if self._connection.good:
            await self._connection.round()
        return self._session.news.unread(head.seq + 1, record.seq)

    async def _settle_doubts(self) -> None:
        session, progress = self._session, self._parts.progress
        while True:
            while not session.in_doubt:
                await progress.wait()
            with session.locks.waiting({EVERYTHING}):
                self._connection.wake()
                while session.in_doubt:
                    await progress.wait()
                    session.settle()
            progress.fire()

    async def ready(self, wait: Wait) -> None:
        while not (self._connection.tried or self.tenure.stopped):
            await self._parts.progress.wait()

    def note_records(self, merged: bool) -> None:
        self._session.note_records(merged)

    async def retry_service(self) -> None:
        await self._connection.retry()

    def use_new_service(self) -> None:
        self._connection.hang_up()

    async def leave(self) -> None:
        """The others need not wait out the grace for a session that says that it ends."""
        parts, session, connection = self._parts, self._session, self._connection
        session.closing = True
        connection.wake()
        with trio.move_on_after(_PARTING_S):
            while session.state is not State.IDLE and connection.good and not self.tenure.stopped:
                await parts.progress.wait()
            self.tenure.leaving = True
            while parts.delivery.committing:
                await parts.progress.wait()
            await connection.round()
