"""One process's time as the writer, from its election to its end."""

import logging
from collections.abc import Awaitable, Callable

import trio

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, Fenced, NoSpace, Unavailable
from corefs_fuse.log.copies import Copies
from corefs_fuse.log.election import Election
from corefs_fuse.log.lease import Lease
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.runtime import Signal
from corefs_fuse.store.hosts import Hosts

log = logging.getLogger(__name__)

_ELECTION_RETRY_S = 2.0

OnElected = Callable[[trio.Nursery, LogWriter], None]


class Tenure:
    """It goes through these states, in this order, and never back.

    idle       not `started`. The process only reads.
    electing   `started`, with no `writer`. Changes wait on the client, and nothing is sent.
    leading    there is a `writer`. Only now may anything on the hosts be deleted.
    stopped    `stopped` says why nothing will be committed any more.
    """

    def __init__(self, hosts: Hosts, election: Election, copies: Copies, progress: Signal) -> None:
        self.started = False
        self.writer: LogWriter | None = None
        self.stopped: CorefsError | None = None
        self.fenced = False  # whether it stopped because of another writer, after leading
        self.election_error: CorefsError | None = None  # why the last attempt failed
        self._hosts = hosts
        self._election = election
        self._copies = copies
        self._progress = progress
        self._elect_again = Signal(hosts.changed)
        self._scope = trio.CancelScope()

    def retry_now(self) -> None:
        self.election_error = None
        self._elect_again.fire()
        if self.writer:
            self.writer.retry_now()

    async def run(
        self,
        takeover: bool,
        throughout: Callable[[], Awaitable[None]],
        on_elected: OnElected,
    ) -> None:
        """Take the lease as soon as a quorum answers, and copy the log until stopped.

        `throughout`, and the tasks that `on_elected` starts, end with the tenure. An error in one
        of them ends it.
        """
        with self._scope:
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(throughout)
                    await self._serve(takeover, on_elected)
            except BaseExceptionGroup as group:
                error = runtime.sole_error(group)
                if isinstance(error, OSError):
                    error = CorefsError(f"The volume directory failed: {error}. Check its disk.")
                if not isinstance(error, CorefsError):
                    raise
                log.error("%s", error)
                self.stopped = error
                self.fenced = bool(self.writer) and isinstance(error, Fenced)
                self._progress.fire()

    async def _serve(self, takeover: bool, on_elected: OnElected) -> None:
        await self._lead(await self._elect(takeover), on_elected)

    async def _lead(self, lease: Lease, on_elected: OnElected) -> None:
        async with trio.open_nursery() as nursery:
            self.writer = LogWriter(self._hosts, self._copies, lease, self._progress)
            on_elected(nursery, self.writer)
            self._progress.fire()
            await self.writer.run()

    async def _elect(self, takeover: bool) -> Lease:
        hosts = self._hosts
        while True:
            while len(hosts.up()) < hosts.membership.quorum:
                await hosts.changed.wait()
            self.election_error = None
            try:
                return await self._election.win(takeover)
            except (Unavailable, NoSpace) as error:
                if len(hosts.up()) >= hosts.membership.quorum:
                    self.election_error = error
                    self._progress.fire()
                    await self._elect_again.wait(_ELECTION_RETRY_S)

    async def resign(self, release: bool) -> None:
        """Stop writing. With `release`, the next writer needs no takeover."""
        self._scope.cancel()
        lease = self.writer.lease if self.writer and not self.stopped else None
        self.stopped = Fenced("The volume is closed.")
        self._progress.fire()
        if lease and release:
            await self._hosts.ask(lease.release, self._hosts.membership.quorum)
