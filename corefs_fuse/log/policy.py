"""How a writer keeps out of the way of other writers. `sharing` has the other two policies."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext

import trio

from backends.contract import HostDown
from corefs_fuse.errors import CorefsError, Fenced
from corefs_fuse.log import timing
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.records import Record
from corefs_fuse.log.suffix import end_sessions
from corefs_fuse.log.tenure import Demand, Tenure
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.store.link import Link

Wait = Callable[[], Awaitable[None]]  # for any step forward. It raises why none will come


class Policy:
    """The questions that a `Committer` asks. The answers given here hold without a lock service."""

    term: timing.Term
    concurrent = False  # whether other clients change the tree at the same time as this one

    def __init__(self, parts: LogParts) -> None:
        self.tenure = Tenure(parts, self.term)
        self._parts = parts

    # Changing and reading the tree

    def holds(self, lock: int) -> bool:
        """Whether this client may now change what a lock covers. Asking counts as using it."""
        raise NotImplementedError

    async def hold(self, locks: set[int], wait: Wait) -> None:
        """Return at a moment when all are held, with the tables up to date for them."""
        with self.tenure.demanding(Demand.ASK):
            while not all(map(self.holds, locks)):
                await wait()

    def note_new(self, ino: int) -> None:
        """Give the maker of an inode its lock."""

    async def refresh(self, ino: int) -> None:
        """Take in all that was fsynced anywhere to an inode and its path, as far as possible."""

    async def finish_sync(self, wait: Wait) -> None:
        """All changes are committed. Return once an fsync may say so."""
        raise NotImplementedError

    # Getting changes to the hosts

    @property
    def delivers(self) -> bool:
        """Whether changes set out for the hosts now."""
        return self.tenure.writer is not None

    def obstacle(self, patient: bool) -> CorefsError | None:
        """How others hold changes up. If `patient`, only once that has lasted too long."""
        if not patient:
            return self.tenure.exclusion()
        return (
            self.tenure.exclusion(self._parts.hosts.patience_s) if self.tenure.has_looked else None
        )

    async def admit(self, link: Link) -> None:
        """Return once a block may be sent to a host."""
        parts, tenure = self._parts, self.tenure
        while link.up:
            if writer := tenure.writer:
                try:
                    return await writer.rollback_check.admit(link)
                except Fenced:
                    if not self.term.shares:
                        raise
                    if writer is tenure.writer:
                        tenure.end_turn()
            elif not (parts.pending_bytes or parts.uploader.uploads):
                return  # the last blocks of a committed segment need no lease, as in a repair
            await parts.progress.wait()
        raise HostDown(link.problem)

    def may_be_in_flight(self, segment: int) -> bool:
        """Whether another client may yet commit a record that names this segment."""
        return False

    # The lease

    def demand(self, of_callers: Demand) -> Demand:
        """How badly the lease is wanted now."""
        raise NotImplementedError

    @property
    def informed(self) -> bool:
        """Whether others' records arrive without a look at the hosts."""
        return False

    def lead(self, nursery: trio.Nursery, writer: LogWriter) -> None:
        """The lease is won: start making records."""
        end_sessions(self._parts.meta)
        nursery.start_soon(self._parts.delivery.run, writer)

    @property
    def needs_lease(self) -> bool:
        """Whether there are changes that no other holder could commit."""
        return bool(self._parts.pending_bytes)

    @property
    def may_release(self) -> bool:
        """Whether the claim may be marked as released, once the turn has ended."""
        return not self.needs_lease

    def leads_others(self, turn_s: float) -> bool:
        """Whether the lease must be kept for the sake of other clients."""
        return False

    @property
    def may_begin_job(self) -> bool:
        """Whether work that needs the lease may begin now."""
        return self.tenure.usable

    def working(self, exclusive: bool = False) -> AbstractContextManager[None]:
        """Surrounds such work. While it is `exclusive`, locks that it has got are kept."""
        return nullcontext()

    # The life of a lock service's client

    async def run(self) -> None:
        """The policy's own work, in the background."""

    async def ready(self, wait: Wait) -> None:
        """Return once the mount may begin."""

    def note_records(self, merged: bool) -> None:
        """Others' records were applied, or the tables were replaced and our changes `merged`."""

    async def records_before(self, record: Record) -> list[Record]:
        """Those between the head and this one, if the service has them."""
        return []

    async def retry_service(self) -> None:
        """Give a service that has failed a brief chance to be back."""

    def use_new_service(self) -> None:
        """Call this when `shared.database` has changed."""

    async def leave(self) -> None:
        """The process is about to stop writing."""


class Sole(Policy):
    """The only writer. It keeps the lease until it closes, and changes need not wait for it."""

    term = timing.SOLE

    def holds(self, lock: int) -> bool:
        return True

    async def finish_sync(self, wait: Wait) -> None:
        """Even with no changes, as the log that was adopted may not be committed yet."""
        while self.tenure.stopped or not self.tenure.proven:
            await wait()
        if self._parts.claims.met_sharers:
            await self.tenure.wait_until_known()

    def demand(self, of_callers: Demand) -> Demand:
        return Demand.IF_FREE  # it would never hand the lease back, so it takes it from nobody

    @property
    def may_begin_job(self) -> bool:
        return not self.tenure.closing  # a change of hosts may be what brings the quorum back

    async def ready(self, wait: Wait) -> None:
        while not self.tenure.writer:
            await wait()
