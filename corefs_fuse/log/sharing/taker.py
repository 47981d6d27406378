"""The committer of a shared mount that has no database: the lease moves to whoever writes."""

import math
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

import trio

from backends.board import EVERYTHING
from backends.contract import HostDown
from corefs_fuse.errors import CorefsError, Fenced, Unavailable
from corefs_fuse.log.committer import Committer, CommitterParts
from corefs_fuse.log.election import in_use
from corefs_fuse.log.exclusion import R
from corefs_fuse.log.records import Record
from corefs_fuse.log.sharing.absorb import Absorber
from corefs_fuse.log.sharing.turns import Turns, Wish
from corefs_fuse.log.sharing.watch import Watch
from corefs_fuse.log.stretch import end_sessions
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.journal import Body
from corefs_fuse.store.link import Link

_HEARTBEAT_S = 5.0  # a holder commits a record this often, if only an empty one
_LISTEN_S = 0.3  # between the holder's looks for asks
_IDLE_S = 10.0
_PAUSE_S = 0.2  # programs that have made no change for this long are taken to be done
_BUSY_TURN_S = 1.0  # the least that programs get of a turn, if they keep writing
_UPKEEP_TURN_S = 15.0
_LAG_S = 0.5  # of one host behind another, while records flow


class TurnTaker(Committer):
    """Holding the lease stands for every lock. It is let go only when all is committed."""

    shared = True
    # A holder makes no change unless it has committed a record within the first of these, so it
    # has stopped when others take its silence for death, after the second.
    _proven_s, _silence_s = 20.0, 45.0

    def __init__(self, parts: CommitterParts) -> None:
        super().__init__(parts)
        hosts, history = self._hosts, self._history
        self.absorber = Absorber(self._meta, self._keys, history, self._cutter, self._delivery)
        self._watch = Watch(hosts, self._keys, history)
        self._turns = Turns(
            hosts, self._election, history, self._watch, self.progress, self._silence_s
        )
        self._tenure = self._turns
        self._turns.wish, self._turns.on_end = self._wish, self._on_turn_end
        self._turns.may_release = self._may_release
        self.absorber.may_pass, history.absorb = self._may_pass, self._absorb
        self._wishes: list[Wish] = []  # of those who wait for the lease
        self._jobs: list[trio.CancelScope] = []  # work that must not outlast the turn
        self._alone = 0  # how many of them must not be cut short
        self._leaving = False
        self._closing = False
        self._asked = False
        self._heartbeat_due = False
        self._used_at = -math.inf
        self._checked = (0, -math.inf)  # a record that the hosts were given time for, and when

    async def _absorb(self, records: list[Record]) -> bool:
        if self.pending_bytes:
            self.cut()  # or `History` would not know of segments that were sent in the last turn
            return False
        return self.absorber.take(records)

    def _may_pass(self, body: Body, number: int) -> bool:
        return True

    def _may_release(self) -> bool:
        return not self.pending_bytes

    async def start(self, takeover: bool = False) -> None:
        """Raise `Fenced` if a process that does not share is writing."""
        if self.started:
            return
        await self._watch.look()
        if (claim := self._turns.holder()) and not (takeover or claim.holder.shares):
            raise in_use(claim.holder)
        self._tenure.started = True
        self._nursery.start_soon(self._tenure.run, takeover, self._throughout, self._lead)

    async def stop_changes(self) -> None:
        self._closing = True
        await self._end_jobs()

    async def _throughout(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._cut_regularly)
            nursery.start_soon(self._uploader.run, self._admit)

    async def _admit(self, link: Link) -> None:
        while link.up:
            if writer := self.writer:
                try:
                    return await writer.guard.admit(link)
                except Fenced:
                    if writer is self.writer:
                        self._turns.end_turn()
            elif not (self.pending_bytes or self._uploader.uploads):
                return  # the last blocks of a committed segment need no lease, as in a repair
            await self.progress.wait()
        raise HostDown(link.problem)

    # Getting the lease

    def _wish(self) -> Wish:
        return max([Wish.ASK if self.pending_bytes else Wish.NONE, *self._wishes])

    @contextmanager
    def _wishing(self, wish: Wish) -> Iterator[None]:
        self._wishes.append(wish)
        self._turns.wake()
        try:
            yield
        finally:
            self._wishes.remove(wish)

    @property
    def _proven(self) -> bool:
        began = self._delivery.last_commit_began
        return bool(self.writer and began and began.age_s < self._proven_s)

    def holds(self, lock: int) -> bool:
        if self._leaving or self._closing or not self._proven:
            return False
        self._used_at = trio.current_time()
        return True

    def _lock_waiter(self) -> Callable[[], Awaitable[None]]:
        """An upload that fails is no reason to give up: the change may be what deletes it."""
        return self.waiter(sys.maxsize)

    async def hold(self, locks: set[int]) -> None:
        self.retry_now()
        wait = self._lock_waiter()
        with self._wishing(Wish.ASK):
            while not self.holds(EVERYTHING):
                await wait()

    async def refresh(self, ino: int) -> None:
        if not self._proven:
            await self._turns.refresh()

    async def sync(self, afresh: bool = False) -> None:
        """With `afresh`, call it only within `as_writer` or `alone`."""
        if afresh or self.pending_bytes:
            self.retry_now()
            await self._commit_all(afresh)
        await self._wait_until_seen()

    @property
    def conflicts(self) -> int:
        return self._history.conflicts

    async def _wait_until_seen(self) -> None:
        """Return once no other client's `refresh` could miss what this one has committed."""
        await self._turns.wait_until_known()

    # Having it

    def _lead(self, nursery: trio.Nursery, writer: LogWriter) -> None:
        self._heartbeat_due = True  # committing it also commits the log that was adopted
        self._used_at = -math.inf
        self._take_office()
        nursery.start_soon(self._deliver, writer)
        nursery.start_soon(self._beat)
        nursery.start_soon(self._listen, writer)

    def _take_office(self) -> None:
        end_sessions(self._meta)

    async def _deliver(self, writer: LogWriter) -> None:
        await self._delivery.run(writer, self._next_other)

    def _next_other(self) -> Body | None:
        due, self._heartbeat_due = self._heartbeat_due, False
        return Body([], []) if due else None

    async def _beat(self) -> None:
        """A holder that is asked and cannot deliver falls silent, so that it is taken over."""
        while True:
            await trio.sleep(_HEARTBEAT_S / 4)
            began, stuck = self._delivery.last_commit_began, self._asked and self.obstacle()
            if began and began.age_s >= _HEARTBEAT_S and not (stuck or self._delivery.committing):
                self._heartbeat_due = True
                self.progress.fire()

    async def _listen(self, writer: LogWriter) -> None:
        while not self._delivery.last_commit_began:
            await self.progress.wait()
        began_at = trio.current_time()
        while True:
            await trio.sleep(_PAUSE_S / 2 if self._asked else _LISTEN_S)
            self._asked = self._asked or await self._watch.is_asked(writer.lease.claim.ballot)
            if self._is_time_to_go(trio.current_time() - began_at):
                with suppress(CorefsError):
                    await self._hand_over()
                self._leaving = False
                self.progress.fire()
                await trio.sleep(_HEARTBEAT_S / 4)

    def _is_time_to_go(self, turn_s: float) -> bool:
        idle_s = trio.current_time() - self._used_at
        if self._alone:
            return False
        if self._jobs:
            return self._asked and turn_s >= _UPKEEP_TURN_S
        if self._asked:
            return idle_s >= _PAUSE_S or turn_s >= _BUSY_TURN_S
        return idle_s >= _IDLE_S and not (self._wishes or self.pending_bytes)

    async def _hand_over(self) -> None:
        self._leaving = True
        await self._end_jobs()
        await self._wind_up()
        self._turns.end_turn()
        await trio.sleep_forever()

    async def _wind_up(self) -> None:
        """Hosts beyond the quorum get a moment too, as the next holder may not come soon."""
        while self.pending_bytes:
            await self._commit_all(afresh=False)
        with trio.move_on_after(_PAUSE_S if self._asked else math.inf):
            while self.writer and any(not link.lagging for link in self.writer.behind()):
                await self.progress.wait(_PAUSE_S)
        while self.pending_bytes:
            await self._commit_all(afresh=False)

    def _cancel_jobs(self) -> None:
        for job in self._jobs:
            job.cancel()

    async def _end_jobs(self) -> None:
        """They may undo changes on their way out."""
        self._cancel_jobs()
        while self._jobs:
            await self.progress.wait()

    def _on_turn_end(self) -> None:
        self._cancel_jobs()
        self._leaving = self._asked = False
        self._delivery.last_commit_began = None

    # Work that needs it

    @property
    def _may_begin_job(self) -> bool:
        return self._proven and not (self._leaving or self._closing)

    async def _wait_to_begin(self, wish: Wish) -> bool:
        """Return False if the wish is modest, and another client has the lease."""
        wait, looks = self._lock_waiter(), self._turns.looks
        with self._wishing(wish):
            while not self._may_begin_job:
                seen_held = self._turns.looks > looks and self._turns.holder()
                if wish is Wish.IF_FREE and not self.writer and seen_held:
                    return False
                await wait()
        return True

    @contextmanager
    def _job(self) -> Iterator[None]:
        with trio.CancelScope() as scope:
            self._jobs.append(scope)
            try:
                yield
            finally:
                self._jobs.remove(scope)
                self.progress.fire()

    async def as_writer(self, work: Callable[[], Awaitable[R]]) -> R:
        self.retry_now()
        while True:
            await self._wait_to_begin(Wish.ASK)
            with self._job():
                return await work()
            with trio.move_on_after(_UPKEEP_TURN_S):  # the others' time
                await trio.sleep(_BUSY_TURN_S)
                while not await self._wait_to_begin(Wish.IF_FREE):
                    await trio.sleep(_BUSY_TURN_S)

    async def as_writer_if_free(self, work: Callable[[], Awaitable[R]]) -> R | None:
        if not self._asked and await self._wait_to_begin(Wish.IF_FREE):
            with self._job():
                return await work()
        return None

    async def alone(self, work: Callable[[], Awaitable[R]]) -> R:
        self.retry_now()
        await self._wait_to_begin(Wish.ASK)
        with self._job():
            self._alone += 1
            try:
                # The work may renew the claim, and would then take a late rival for a successor.
                await self._turns.wait_until_known()
                await self.hold({EVERYTHING})
                return await work()
            finally:
                self._alone -= 1
        raise Unavailable(
            "This client lost touch with the others on the way. "
            "See whether the change was made, and if not, try again."
        )

    # Records flow while hosts are checked, so they are held to what was committed a moment before

    def _seq_for_whole_log(self, writer: LogWriter) -> int:
        seq, at = self._checked
        return seq if seq and trio.current_time() < at + _HEARTBEAT_S else writer.committed_seq

    async def check_logs(self, deep: bool = False) -> list[Link]:
        writer, seq = self.writer, self.writer.committed_seq if self.writer else 0
        short = await super().check_logs(deep)
        if writer and writer is self.writer:
            self._checked = seq, trio.current_time()
        elif short and not self.writer and (head := self._history.head):
            await trio.sleep(_LAG_S)
            with suppress(CorefsError):
                await self._history.catch_up(deep, enough_seq=head.seq)
            return self.lacking_log()
        return short
