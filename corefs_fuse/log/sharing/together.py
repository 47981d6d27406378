"""The committer of a shared mount that has a database: clients write at the same time."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

import trio

from backends.board import EVERYTHING, IDLE_TIMEOUT_S, OpenBoard, State
from backends.contract import Host, HostDown
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.committer import CommitterParts
from corefs_fuse.log.exclusion import R
from corefs_fuse.log.footprint import Footprint, clash, footprint_of_cuts
from corefs_fuse.log.records import Record
from corefs_fuse.log.sharing.line import Line
from corefs_fuse.log.sharing.relay import GRACE_S
from corefs_fuse.log.sharing.session import Session
from corefs_fuse.log.sharing.taker import TurnTaker
from corefs_fuse.log.sharing.turns import Wish
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.journal import Body
from corefs_fuse.store.link import Link
from corefs_fuse.store.spool import Spool

_PATIENCE_S = 90.0  # for a lock, or for the leader
_LEADERLESS_S = 5.0  # before a holder that is not on the board is asked for the lease
_RETRY_S = 1.0
_PARTING_S = 3.0


def _held_up() -> Unavailable:
    return Unavailable(
        "Another client holds up this one's changes. See `corefs status` on each: its own changes "
        "may not fit on the hosts, or it may have another `shared.database`."
    )


class Together(TurnTaker):
    """A change needs only its locks. Whoever has the lease is the *leader*, and commits for all."""

    concurrent = True
    _proven_s, _silence_s = 12.0, 15.0  # a leader that is fenced loses nothing

    def __init__(self, parts: CommitterParts, spool: Spool, open_board: OpenBoard) -> None:
        super().__init__(parts)
        self._line = Line(open_board, self._keys.volume_id, self.progress)
        self._session = session = Session(
            self._meta,
            self._hosts,
            self._keys,
            self._history,
            spool,
            self._uploader,
            self._cutter,
            self._delivery,
            self.absorber,
            self._line,
        )
        session.leads = lambda: self._proven and (not self._leaving or self._finishing)
        session.on_lost = self._cancel_jobs
        self.absorber.listeners.append(lambda absorbed: session.check_membership())
        self._turns.informed = lambda: self._line.good and session.leader is not None
        self._admitted: dict[Link, Host | None] = {}
        self._led_at = trio.current_time()
        self._finishing = False  # its upkeep, though it is leaving

    def reload(self) -> None:
        super().reload()
        self._session.reload()

    async def start(self, takeover: bool = False) -> None:
        await super().start(takeover)
        while not (self._line.tried or self.stopped):
            await self.progress.wait()

    async def _throughout(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(super()._throughout)
            nursery.start_soon(self._line.run, self._session)
            nursery.start_soon(self._fill_gaps)
            nursery.start_soon(self._settle_doubts)
            while True:
                await self.progress.wait()
                self._line.wake()
                if self._wish():
                    self._turns.wake()

    async def _fill_gaps(self) -> None:
        """Read the hosts' log where the board's news is not enough."""
        session, history = self._session, self._history
        while True:
            while not self._line.good or (session.informed and not session.news.behind):
                await self.progress.wait()
            connections = session.connections
            with suppress(CorefsError):  # changes then wait, and fail for their own reasons
                view = await history.follow()
                enough = view.sound_copies >= self._hosts.membership.read_quorum
                current = enough and not history.behind(view.head)
                session.informed = current and connections == session.connections
            session.news.read()
            self._line.wake(due=True)
            if not session.informed or session.news.behind:
                await self._hosts.changed.wait(_RETRY_S)

    async def _settle_doubts(self) -> None:
        session = self._session
        while True:
            while not session.in_doubt:
                await self.progress.wait()
            with session.locks.waiting({EVERYTHING}):
                self._line.wake()
                while session.in_doubt:
                    await self.progress.wait()
                    session.settle()
            self.progress.fire()

    # Others' records

    async def _absorb(self, records: list[Record]) -> bool:
        """The board may still have records that a checkpoint has trimmed from the hosts."""
        head = self._history.head
        if head and records[0].seq > head.seq + 1:
            if self.pending_bytes:  # they would have to be merged
                await self._line.retry()
            if self._line.good:
                await self._line.round()
                records = self._session.news.unread(head.seq + 1, records[0].seq) + records
        return self.absorber.take(records)

    def _may_pass(self, body: Body, number: int) -> bool:
        ours = self._session.pending.after(max(number, self._delivery.recorded_number))
        return not (ours and clash(ours, footprint_of_cuts(body.cuts)))

    async def refresh(self, ino: int) -> None:
        session = self._session
        if self._proven or (session.may_change and session.locks.covering(ino) is not None):
            return
        led = self._line.good and session.informed and session.leader is not None
        if not (led and await self._line.round()) or session.leader is None or session.news.behind:
            await self._turns.refresh()

    # Our changes

    @property
    def _delivers(self) -> bool:
        return self._session.may_change

    def obstacle(self) -> CorefsError | None:
        return super().obstacle() or self._line.failure

    def _obstacle(self, number: int) -> CorefsError | None:
        if obstacle := super()._obstacle(number):
            return obstacle
        if self._line.away_s >= self._hosts.patience_s:
            return self._line.failure
        waited_s = trio.current_time() - self._session.waiting_since
        return _held_up() if self._line.good and waited_s >= _PATIENCE_S else None

    def waiter(self, number: int = 0) -> Callable[[], Awaitable[None]]:
        wait, retried = super().waiter(number), False

        async def retry_first() -> None:
            nonlocal retried
            if retried or not self._line.failure:
                return await wait()
            retried = True
            return await self._line.retry()

        return retry_first

    def use_new_database(self) -> None:
        self._line.hang_up()

    async def _admit(self, link: Link) -> None:
        """A machine that was reverted finds its connections dead, and hears of its other life."""
        while not (self._session.may_change and self._admitted.get(link) is link.host):
            if not link.up:
                raise HostDown(link.problem)
            if not self._session.may_change:
                await self.progress.wait()
            elif (host := link.host) and await self._line.round():
                self._admitted = {each: self._admitted.get(each) for each in self._hosts.up()}
                self._admitted[link] = host

    def holds(self, lock: int) -> bool:
        session = self._session
        # While data does not fit, its locks cannot go, and their owner must be able to delete it.
        stuck = session.locks.is_recalled and isinstance(self._delivery.upload_obstacle(0), NoSpace)
        cover = session.locks.covering(lock, even_recalled=stuck)
        if self._closing or not session.may_change or cover is None:
            return False
        session.locks.use(cover)
        session.pending.used_everything |= cover == EVERYTHING
        return True

    async def hold(self, locks: set[int]) -> None:
        wait = self._lock_waiter()
        with trio.move_on_after(_PATIENCE_S), self._session.locks.waiting(locks):
            self._line.wake()
            while not self.holds_all(locks):
                await wait()
            self._session.note_granted()
            return
        raise _held_up()

    def note_new(self, ino: int) -> None:
        self._session.locks.add(ino)

    async def _wait_until_seen(self) -> None:
        """If the board does not hear of it, it drops this client, and the others read the hosts."""
        with trio.move_on_after(IDLE_TIMEOUT_S + _PARTING_S):
            while not (self._session.news.has_told_of(self._delivery.last_commit) or self.stopped):
                await self.progress.wait()

    def may_be_in_flight(self, segment: int) -> bool:
        return self._session.relay.may_be_named(segment, self._session.id)

    # Leading

    def _wish(self) -> Wish:
        session, now, wish = self._session, trio.current_time(), Wish.NONE
        if session.leader is not None or not (session.state and self._line.good):
            self._led_at = now
        else:
            wish = Wish.ASK if now - self._led_at >= _LEADERLESS_S else Wish.IF_FREE
        return max([wish, *self._wishes]) if self._line.good else Wish.NONE

    def _take_office(self) -> None:
        self._delivery.cleared_number = 0

    async def _deliver(self, writer: LogWriter) -> None:
        """The others' fsyncs cannot wait for this, as they do not know when the claim was made."""
        await self._turns.wait_until_known()
        await super()._deliver(writer)

    def _may_release(self) -> bool:
        return True

    def _next_other(self) -> Body | None:
        if self._session.leads() and (body := self._session.relay.next_body(self._passes_ours)):
            self.absorber.apply(body)
            return body
        return super()._next_other()

    def _passes_ours(self, footprint: Footprint) -> bool:
        """Changes in doubt must give way, and only a client that does not lead can merge."""
        passes = not clash(footprint, self._session.pending.after(self._delivery.recorded_number))
        if not passes and self._session.in_doubt:
            self._turns.end_turn(rest_s=_LEADERLESS_S)
        return passes

    def _is_time_to_go(self, turn_s: float) -> bool:
        relay = self._session.relay
        if self._asked:
            waits = relay.misses_someone and turn_s < 2 * GRACE_S
        else:
            waits = relay.has_sessions and self._line.away_s < _PATIENCE_S
        return not waits and super()._is_time_to_go(turn_s)

    async def _wind_up(self) -> None:
        """Our changes can go through the next leader, but its upkeep may clash with ours."""
        if self._session.pending.has_unlocked_rows(self._delivery.recorded_number):
            self._finishing = True
            self._line.wake()
            try:
                with trio.move_on_after(_PATIENCE_S), suppress(CorefsError):
                    await self._commit_all(afresh=False)
            finally:
                self._finishing = False
        while self._delivery.committing:
            self._delivery.cleared_number = 0
            await self.progress.wait(_RETRY_S)

    @property
    def _may_begin_job(self) -> bool:
        return super()._may_begin_job and self._session.may_change

    @contextmanager
    def _keeping_session(self) -> Iterator[None]:
        self._session.keepers += 1
        self._line.wake()
        try:
            yield
        finally:
            self._session.keepers -= 1

    async def as_writer(self, work: Callable[[], Awaitable[R]]) -> R:
        with self._keeping_session():
            return await super().as_writer(work)

    async def as_writer_if_free(self, work: Callable[[], Awaitable[R]]) -> R | None:
        if not self._line.good or not (self.writer or self._session.leader is None):
            return None
        with self._keeping_session():
            return await super().as_writer_if_free(work)

    async def alone(self, work: Callable[[], Awaitable[R]]) -> R:
        session = self._session

        async def keeping_everything() -> R:
            with session.locks.waiting({EVERYTHING}):
                session.pending.alone += 1
                try:
                    return await work()
                finally:
                    session.pending.alone -= 1

        with self._keeping_session():
            return await super().alone(keeping_everything)

    async def resign(self) -> None:
        """The others need not wait out the grace for a session that says that it ends."""
        session = self._session
        session.closing = True
        self._line.wake()
        with trio.move_on_after(_PARTING_S):
            while session.state is not State.IDLE and self._line.good and not self.stopped:
                await self.progress.wait()
            self._leaving = True
            await self._wind_up()
            await self._line.round()
        await self._tenure.resign(release=True)
