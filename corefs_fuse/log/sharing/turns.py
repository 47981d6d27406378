"""A tenure that comes and goes."""

import enum
import logging
import math
from collections.abc import Callable

import trio

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, Fenced, Unavailable
from corefs_fuse.log.election import Election, in_use
from corefs_fuse.log.history import History
from corefs_fuse.log.lease import Claim, Lease
from corefs_fuse.log.sharing.watch import QUIET_S, Watch
from corefs_fuse.log.tenure import OnElected, Tenure
from corefs_fuse.meta.database import DamagedDatabase
from corefs_fuse.runtime import Signal
from corefs_fuse.store.hosts import Hosts

log = logging.getLogger(__name__)

_POLL_S = 2.0
_EAGER_POLL_S = 0.1  # while something waits for the lease, at first
_QUEUE_STEP_S = 1.5  # what each asker leaves to those before it
_CLEARING_S = 5.0


class Wish(enum.IntEnum):
    NONE = 0
    IF_FREE = 1
    ASK = 2


class Turns(Tenure):
    """It follows the log, and leads for a turn whenever `wish` says so. Being fenced ends a turn.

    A candidate first announces its claim, and withdraws if it meets another. So it fences only a
    holder that has been silent for `silence_s`.
    """

    def __init__(
        self,
        hosts: Hosts,
        election: Election,
        history: History,
        watch: Watch,
        progress: Signal,
        silence_s: float,
    ) -> None:
        super().__init__(hosts, election, history.copies, progress)
        self.wish: Callable[[], Wish] = lambda: Wish.NONE
        self.informed: Callable[[], bool] = lambda: False  # without a look at the hosts
        self.may_release: Callable[[], bool] = lambda: True
        self.on_end: Callable[[], None] = lambda: None
        self.looks = 0
        self._claimed_at = -math.inf  # when a quorum had the present claim
        self._history = history
        self._watch = watch
        self._silence_s = silence_s
        self._turn = trio.CancelScope()
        self._wished = Signal()
        self._forced = False
        self._claims: list[Claim] = []
        self._claims_at = 0.0  # when they were first seen so
        self._not_before = 0.0

    def retry_now(self) -> None:
        super().retry_now()
        self._wished.fire()

    def wake(self) -> None:
        """Call this when `wish` may have changed."""
        self._wished.fire()

    def end_turn(self, rest_s: float = 0.0) -> None:
        self._not_before = trio.current_time() + rest_s
        self._turn.cancel()

    async def wait_until_known(self) -> None:
        """Return once no other client still goes by a look from before this one's claim."""
        if self._claimed_at + QUIET_S > trio.current_time():
            await trio.sleep_until(self._claimed_at + QUIET_S)

    async def refresh(self) -> None:
        """Take in every record that an fsync has waited for."""
        await self._watch.refresh(self._take_in)

    async def _take_in(self) -> None:
        """A holder follows nobody. So if a successor has written, its turn must end first."""
        if writer := self.writer:
            head = (await self._history.survey()).head
            if not head or head.ballot <= writer.lease.claim.ballot:
                return
            while writer is self.writer and not self.stopped:
                self.end_turn()
                await self._progress.wait()
        await (self._watch.look() if self._watch.free else self._history.follow())

    def holder(self) -> Claim | None:
        """The claim of another process that may be writing, as last seen.

        One that does not share comes first, as a higher one may be that of a candidate that died.
        """
        claims = self._live_claims()
        return max(claims, key=lambda claim: (not claim.holder.shares, claim.ballot), default=None)

    def _live_claims(self) -> list[Claim]:
        return [claim for claim in self._watch.claims if not self._election.is_void(claim)]

    async def _serve(self, takeover: bool, on_elected: OnElected) -> None:
        self._forced = takeover
        while True:
            lease = await self._wait_for_turn()
            self._turn = trio.CancelScope()
            try:
                with self._turn:
                    await self._lead(lease, on_elected)
            except* Fenced:
                log.info("another client has taken the turn to write")
            self.writer, self._history.leading = None, False
            self.on_end()
            self._progress.fire()
            if self.may_release():
                await self._hosts.ask(lease.release, self._hosts.membership.quorum)

    def _wish(self) -> Wish:
        """Others cannot tell that a claim of ours, or of a dead process here, is void."""
        claims = self._watch.claims
        abandoned = any(not each.released and self._election.is_void(each) for each in claims)
        return max(self.wish(), Wish.IF_FREE if abandoned or self._forced else Wish.NONE)

    async def _wait_for_turn(self) -> Lease:
        complaint, wished_at = "", math.inf
        while True:
            fired = self._wished.count
            try:
                if self._wish() or not self.informed():
                    await self._look()
                    self.election_error, complaint = None, ""
                    if (wish := self._wish()) and (lease := await self._try(wish)):
                        return lease
                else:
                    self.election_error = None
            except DamagedDatabase:
                raise
            except CorefsError as error:
                if str(error) != complaint:
                    log.warning("cannot follow the other clients: %s", error)
                self.election_error, complaint = error, str(error)
            self._progress.fire()
            now = trio.current_time()
            wished_at = min(wished_at, now) if self._wish() else math.inf
            if wished_at <= now:
                waited_s = now - max(wished_at, self._claims_at)
                await trio.sleep(min(max(_EAGER_POLL_S, waited_s / 10), _POLL_S / 2))
            elif self._wished.count == fired:
                await self._wished.wait(_POLL_S)

    async def _look(self) -> None:
        await self._watch.look(hurried=True)
        self.looks += 1
        if self._claims != self._watch.claims:
            self._claims, self._claims_at = self._watch.claims, trio.current_time()

    async def _try(self, wish: Wish) -> Lease | None:
        watch, hosts, now = self._watch, self._hosts, trio.current_time()
        if len(hosts.up()) < hosts.membership.quorum:
            return None
        holder = None if self._forced else self.holder()
        if holder and not (holder.holder.shares and watch.silence_s >= self._silence_s):
            await self._wait_for(holder, wish)
            return None
        queue_s = watch.place_in_queue() * _QUEUE_STEP_S if watch.free else 0.0
        if now < max(self._claims_at + queue_s, self._not_before):
            return None
        if holder:
            log.warning("taking over from %s, which has been silent", holder.holder.hostname)
        return await self._claim()

    async def _wait_for(self, claim: Claim, wish: Wish) -> None:
        held_s = trio.current_time() - self._claims_at
        if claim.holder.shares and wish is Wish.ASK:
            for each in self._live_claims():  # the highest may be that of a candidate that died
                await self._watch.ask(each)
        elif not claim.holder.shares and held_s >= self._hosts.patience_s:
            self.election_error = Unavailable(str(in_use(claim.holder)))

    async def _claim(self) -> Lease | None:
        hosts, watch = self._hosts, self._watch
        quorum = hosts.membership.quorum
        lease = self._election.new_lease([claim.ballot for claim in watch.claims])
        settled = watch.settled_claims()
        watch.forget()
        clear, won = lease.withdraw, False
        try:
            rivals = await hosts.ask(lambda link: lease.announce(link, settled), quorum)
            if len(rivals) < quorum:
                raise Unavailable("Too few hosts take the writer's claim. See `corefs host check`.")
            if not any(rivals):
                self._claimed_at, clear = trio.current_time(), lease.release
                won = await self._election.take(lease)
        except Fenced:
            pass
        finally:
            if not won:
                self._not_before = trio.current_time() + runtime.random_int(10) / 2**10
                with trio.move_on_after(_CLEARING_S, shield=bool(self.stopped)):
                    await hosts.ask(clear, quorum)
        self._forced &= not won
        return lease if won else None
