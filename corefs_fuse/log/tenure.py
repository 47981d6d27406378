"""Getting the lease, having it, and losing it."""

import enum
import logging
import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

import trio

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, Fenced, HeldUp, KeyReplaced, NoSpace, Unavailable
from corefs_fuse.log import timing
from corefs_fuse.log.claims import in_use
from corefs_fuse.log.lease import Lease
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.database import DamagedDatabase
from corefs_fuse.runtime import Signal

log = logging.getLogger(__name__)

_EAGER_POLL_S = 0.1  # while something waits for the lease, at first
_QUEUE_STEP_S = 1.5  # what each asker leaves to those before it

OnElected = Callable[[trio.Nursery, LogWriter], None]


class Demand(enum.IntEnum):
    """How badly the lease is wanted."""

    NONE = 0
    IF_FREE = 1
    ASK = 2  # its holder is asked to let go


class Interest(Protocol):
    """What a tenure needs to know of its `Policy`."""

    def demand(self, of_callers: Demand) -> Demand: ...
    @property
    def informed(self) -> bool: ...
    @property
    def may_release(self) -> bool: ...


class Tenure:
    """Waits until the lease is wanted and free, wins it, and leads for a *turn*.

    A sole writer has one turn, and stops for good if it is fenced. A shared mount has many, and
    follows the log between them. Only during a turn may anything on the hosts be deleted.
    """

    def __init__(self, parts: LogParts, term: timing.Term) -> None:
        self.term = term
        self.started = False  # whether this process has set out to write
        self.refusable = False  # whether another writer is reason to stop, and not to wait
        self.closing = False
        self.stopped: CorefsError | None = None  # why nothing will be committed any more
        self.election_error: CorefsError | None = None  # why the last attempt failed
        self.looks = self._looks_begun = self._stale_looks = 0  # at the claims
        self.demands: list[Demand] = []  # of the calls that wait for the lease
        # Of the present turn:
        self.writer: LogWriter | None = None
        self.used_at = -math.inf  # for a change
        self.asked = self.leaving = False
        self.jobs: dict[trio.CancelScope, bool] = {}  # with whether each must not be cut short
        self._parts = parts
        self._claims = parts.claims
        self.takes_over = False  # whether the user has said that the holder is gone
        self._not_before, self._excluded_at = 0.0, math.inf
        self._woken = Signal(parts.hosts.changed)
        self._scope, self._turn = trio.CancelScope(), trio.CancelScope()

    @property
    def proven(self) -> bool:
        """Whether it has committed under this lease, too recently to have been taken over."""
        began = self._parts.delivery.last_commit_began
        return bool(self.writer and began and began.age_s < self.term.proven_s)

    @property
    def can_lead(self) -> bool:
        return bool(self.writer or (self.started and self.term.shares)) and not self.stopped

    @property
    def usable(self) -> bool:
        """Whether the lease is proven, and not about to be given up."""
        return self.proven and not (self.leaving or self.closing)

    @property
    def has_looked(self) -> bool:
        """Whether it has read the claims since `retry_now`."""
        return self.looks > self._stale_looks

    def exclusion(self, for_s: float = 0.0) -> HeldUp | None:
        """The error to give if another has had the lease for so long, and the two do not share."""
        claim = None if self.writer or self.takes_over else self._claims.holder()
        if not claim or (self.term.shares and claim.holder.shares):
            return None
        lasts = for_s == 0 or trio.current_time() - self._excluded_at >= for_s
        return HeldUp(str(in_use(claim.holder))) if lasts else None

    def wake(self) -> None:
        """Call this when the demand may have changed."""
        self._woken.fire()

    def retry_now(self) -> None:
        self.election_error, self._stale_looks = None, self._looks_begun
        self.wake()
        if self.writer:
            self.writer.retry_now()

    @contextmanager
    def demanding(self, demand: Demand) -> Iterator[None]:
        self.demands.append(demand)
        self.wake()
        try:
            yield
        finally:
            self.demands.remove(demand)

    @contextmanager
    def job(self, keeps_turn: bool) -> Iterator[None]:
        """Work that needs the lease. It is cancelled when the turn ends."""
        with trio.CancelScope() as scope:
            self.jobs[scope] = keeps_turn
            try:
                yield
            finally:
                del self.jobs[scope]
                self._parts.progress.fire()

    def cancel_jobs(self) -> None:
        for job in self.jobs:
            job.cancel()

    async def end_jobs(self) -> None:
        """Cancel them and wait, as they may undo changes on their way out."""
        self.cancel_jobs()
        while self.jobs:
            await self._parts.progress.wait()

    def end_turn(self, rest_s: float = 0.0) -> None:
        self._not_before = trio.current_time() + rest_s
        self._turn.cancel()

    async def wait_until_known(self) -> None:
        """Return once no other client still goes by a look from before this one's claim."""
        if (known_at := self._parts.election.claimed_at + timing.QUIET_S) > trio.current_time():
            await trio.sleep_until(known_at)

    async def run(
        self,
        interest: Interest,
        takeover: bool,
        throughout: list[Callable[[], Awaitable[None]]],
        on_elected: OnElected,
    ) -> None:
        """Take turns until stopped. An error in a task of `throughout` or of a turn stops it."""
        self.takes_over = takeover
        with self._scope:
            try:
                async with trio.open_nursery() as nursery:
                    for task in throughout:
                        nursery.start_soon(task)
                    while True:
                        lease = await self._wait_for_turn(interest)
                        await self._lead(lease, on_elected)
                        if interest.may_release:
                            await self._release(lease)
            except BaseExceptionGroup as group:
                error = runtime.sole_error(group)
                if isinstance(error, OSError):
                    error = CorefsError(f"The volume directory failed: {error}. Check its disk.")
                if not isinstance(error, CorefsError):
                    raise
                log.error("%s", error)
                self.stopped = error
                self._parts.progress.fire()

    async def _lead(self, lease: Lease, on_elected: OnElected) -> None:
        parts, copies = self._parts, self._parts.history.copies
        try:
            with trio.CancelScope() as self._turn:
                async with trio.open_nursery() as nursery:
                    self.writer = LogWriter(parts.hosts, copies, lease, parts.progress)
                    on_elected(nursery, self.writer)
                    parts.progress.fire()
                    await self.writer.run()
        except* Fenced:
            if not self.term.shares:
                raise
            log.info("another client has taken the turn to write")
        self.writer = parts.delivery.last_commit_began = None
        parts.history.leading = self.leaving = self.asked = False
        self.used_at = -math.inf
        self.cancel_jobs()
        parts.progress.fire()

    async def _release(self, lease: Lease) -> None:
        await self._parts.hosts.ask(lease.release, self._parts.hosts.membership.quorum)

    async def resign(self, release: bool) -> None:
        """Stop writing. With `release`, the next writer needs no takeover."""
        self._scope.cancel()
        lease = self.writer.lease if self.writer and not self.stopped else None
        self.stopped = Fenced("The volume is closed.")
        self._parts.progress.fire()
        if lease and release:
            await self._release(lease)
        await self._parts.election.stand_down()

    def _demand(self, interest: Interest) -> Demand:
        # Others cannot tell that a claim of ours, or of a dead process here, is void.
        to_clear = Demand.IF_FREE if self._claims.abandoned or self.takes_over else Demand.NONE
        return max(interest.demand(max(self.demands, default=Demand.NONE)), to_clear)

    async def _wait_for_turn(self, interest: Interest) -> Lease:
        complaint, wanted_at = "", math.inf
        while True:
            while not (self.term.shares or self._parts.has_quorum):
                await self._woken.wait()
            woken = self._woken.count
            try:
                if (demand := self._demand(interest)) or not interest.informed:
                    await self._look(as_candidate=bool(demand))
                    self.election_error = None
                    if (demand := self._demand(interest)) and (lease := await self._try(demand)):
                        return lease
                self.election_error, complaint = None, ""
            except CorefsError as error:
                passes = self.term.shares or isinstance(error, Unavailable | NoSpace)
                if isinstance(error, DamagedDatabase | KeyReplaced) or not passes:
                    raise
                if self.term.shares and str(error) != complaint:
                    log.warning("cannot follow the other clients: %s", error)
                self.election_error, complaint = error, str(error)
            self._parts.progress.fire()
            now = trio.current_time()
            wanted_at = min(wanted_at, now) if self._demand(interest) else math.inf
            if wanted_at <= now and not self.election_error:
                waited_s = min(now - wanted_at, self._claims.unchanged_s)
                await trio.sleep(min(max(_EAGER_POLL_S, waited_s / 10), timing.POLL_S / 2))
            elif self._woken.count == woken:
                await self._woken.wait(timing.POLL_S)

    async def _look(self, as_candidate: bool) -> None:
        # A sole writer that waits would merge its changes again with each record that it read.
        waits = not self.term.shares and self.exclusion()
        log_good_s = self.term.silence_s if waits else 0.95 * timing.POLL_S
        self._looks_begun += 1
        await self._claims.look(log_good_s, as_candidate)
        self.looks = self._looks_begun
        if self.exclusion():
            self._excluded_at = min(self._excluded_at, trio.current_time())
        elif self.term.shares:  # for a sole writer, a gap between others' turns is no end of it
            self._excluded_at = math.inf

    async def _try(self, demand: Demand) -> Lease | None:
        """Stand for election if nobody comes first."""
        claims = self._claims
        if not self._parts.has_quorum:
            return None
        holder = None if self.takes_over else claims.holder()
        if holder and not (holder.holder.shares and claims.silence_s >= self.term.silence_s):
            if self.refusable:
                raise in_use(holder.holder)
            if holder.holder.shares and demand is Demand.ASK:
                await claims.ask()
            return None
        queue_s = claims.place_in_queue() * _QUEUE_STEP_S if claims.free else 0.0
        if claims.unchanged_s < queue_s or trio.current_time() < self._not_before:
            return None
        if holder:
            log.warning("taking over from %s, which has been silent", holder.holder.hostname)
        try:
            lease = await self._parts.election.stand()
        finally:  # two candidates that have met must not meet again
            self._not_before = trio.current_time() + runtime.random_int(10) / 2**10
        if lease:
            self.takes_over, self._not_before = False, 0.0
        return lease
