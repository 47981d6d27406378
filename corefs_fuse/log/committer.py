"""The door to the log for whoever changes the volume."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

import trio

from corefs_fuse.errors import CorefsError, Fenced, NoSpace, Unavailable
from corefs_fuse.log.cutter import Cutter
from corefs_fuse.log.delivery import Delivery
from corefs_fuse.log.election import Election
from corefs_fuse.log.exclusion import Exclusion
from corefs_fuse.log.history import History
from corefs_fuse.log.stretch import disk_full, end_sessions
from corefs_fuse.log.tenure import Tenure
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.runtime import Signal
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link
from corefs_fuse.store.uploader import Uploader

log = logging.getLogger(__name__)

_CUT_INTERVAL_S = 2.5
_STRAGGLER_PATIENCE_S = 5.0


class CommitterParts(NamedTuple):
    meta: Metadata
    hosts: Hosts
    keys: Keys
    history: History
    election: Election
    cutter: Cutter
    uploader: Uploader
    progress: Signal
    nursery: trio.Nursery
    read_only: bool


class Committer(Exclusion):
    """Gets changes committed, and tells those who wait for that why it cannot be done.

    `Cutter` freezes the changes so far. `Uploader` stores the segments that the cut needs.
    `Delivery` then puts the cut in a record, which `LogWriter` copies to the hosts. All but the
    first need the lease, which `Tenure` holds.

    No call hangs: one that waits for the hosts raises `Unavailable` or `NoSpace` as soon as
    waiting cannot help, or `hosts.patience` is over. The changes then stay, and go out when they
    can.
    """

    def __init__(self, parts: CommitterParts) -> None:
        meta, hosts, keys, history, election, cutter, uploader, progress, nursery, read_only = parts
        self.progress = progress  # fired at each step forward, and at each failure
        self._meta = meta
        self._hosts = hosts
        self._election = election
        self._history = history
        self._cutter = cutter
        self._backlog = cutter.backlog
        self._uploader = uploader
        self._nursery = nursery
        self._read_only = read_only
        self._keys = keys
        self._tenure = Tenure(hosts, election, history.copies, progress)
        self._delivery = Delivery(meta, keys, history, cutter, uploader, progress)

    @property
    def started(self) -> bool:
        """Whether this process has set out to write. It may not have the lease yet."""
        return self._tenure.started

    @property
    def writer(self) -> LogWriter | None:
        """There is one once the lease is won."""
        return self._tenure.writer

    @property
    def stopped(self) -> CorefsError | None:
        """Why nothing will be committed any more."""
        return self._tenure.stopped

    @property
    def writable(self) -> bool:
        return self.started and not self.stopped

    @property
    def sending(self) -> bool:
        """Whether segments set out for the hosts as soon as they are sealed."""
        return self._delivers and not self.obstacle()

    @property
    def _delivers(self) -> bool:
        return self.writer is not None

    @property
    def pending_bytes(self) -> int:
        """What the hosts do not yet hold on a quorum. Zero only when all is committed."""
        return self._cutter.unrecorded_bytes + self._history.owed_bytes

    async def start(self, takeover: bool = False) -> None:
        """Raise `Fenced` if another writer is at work. Below a quorum, the lease comes later."""
        if self._read_only:
            raise Fenced("This process only reads the volume.")
        if not self.started:
            if len(self._hosts.up()) < self._hosts.membership.quorum:
                await self._election.check_vacancy(takeover)
            self._tenure.started = True
            self._nursery.start_soon(self._run, takeover)
        with suppress(Unavailable, NoSpace):
            await self.wait_for_lease()
        if self.stopped:
            raise self.stopped

    async def _run(self, takeover: bool) -> None:
        await self._tenure.run(takeover, self._cut_regularly, self._lead)
        if self._tenure.fenced and not self._meta.damage and self.pending_bytes:
            with suppress(OSError):
                self._cutter.tell("failed")

    def _lead(self, nursery: trio.Nursery, writer: LogWriter) -> None:
        # Committing a record with this ballot also commits the log that was adopted.
        self._backlog.open_with_empty_record()
        end_sessions(self._meta)
        nursery.start_soon(self._uploader.run, writer.guard.admit)
        nursery.start_soon(self._delivery.run, writer)

    def cut(self) -> bool:
        """Freeze the changes so far. Tell whether the local disk took them."""
        return self._cutter.cut()

    async def _cut_regularly(self) -> None:
        self._cutter.stalled = lambda: not self._delivers or bool(self._obstacle(0))
        saved = True
        while True:
            await trio.sleep(_CUT_INTERVAL_S)
            saved_before, saved = saved, self.cut()
            if saved_before and not saved:
                log.warning("%s", disk_full(self._meta))

    def obstacle(self) -> CorefsError | None:
        """Why changes cannot be stored now."""
        return self._obstacle(0) or (disk_full(self._meta) if self._cutter.disk_full else None)

    def _obstacle(self, number: int) -> CorefsError | None:
        """Why the cut with this number, or with 0 the first, cannot be committed now."""
        if self.stopped or self._meta.damage:
            return self.stopped or self._meta.damage
        if len(self._hosts.up()) < self._hosts.membership.quorum:
            return self._hosts.shortage(self._hosts.membership.quorum, "Writing")
        if not self._delivers:
            return self._tenure.election_error
        return (self.writer and self.writer.obstacle()) or self._delivery.upload_obstacle(number)

    def waiter(self, number: int = 0) -> Callable[[], Awaitable[None]]:
        """Return a function that waits for any step forward, or raises why none will come."""
        hosts = self._hosts
        logins_at_last_step: dict[Link, int] = {}
        last_step = None

        async def wait() -> None:
            nonlocal last_step
            step = (self._delivery.committed_number, self._uploader.stored_count)
            if step != last_step:
                last_step = step
                logins_at_last_step.clear()
            self._require_steady_hosts(logins_at_last_step)
            quorum = hosts.membership.quorum
            if not self.stopped and len(hosts.up()) < quorum and await hosts.wait_for(quorum):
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
        wait = self.waiter()
        while self.writer is None:
            await wait()
        return self.writer

    async def sync(self, afresh: bool = False) -> None:
        """Return once every change so far is committed.

        With `afresh`, commit a record even if nothing changed, which proves the lease still held.
        If cancelled, the changes go on towards the hosts.
        """
        self.retry_now()
        await self.wait_for_lease()
        await self._commit_all(afresh)

    async def _commit_all(self, afresh: bool) -> None:
        if self.stopped:
            raise self.stopped.with_traceback(None)
        before = self._backlog.last_number
        self.cut()
        if afresh and self._backlog.last_number == before:
            self._backlog.end_with_empty_record()
            self.progress.fire()
        number = self._backlog.last_number
        wait = self.waiter(number)
        with self._uploader.hurrying():
            while self._delivery.committed_number < number and not self._came_through(afresh):
                await wait()

    def _came_through(self, afresh: bool) -> bool:
        """Whether the changes turned out to be committed already, in another writer's log."""
        return self.shared and not (afresh or self.pending_bytes)

    def whole_logs(self) -> list[Link]:
        """Hosts that are up, and when last seen had all of the log that is committed."""
        if not self.writer:
            return self._history.whole_logs()
        lacking = self.writer.lacking(self._seq_for_whole_log(self.writer))
        return [link for link in self._hosts.up() if link not in lacking]

    def _seq_for_whole_log(self, writer: LogWriter) -> int:
        return writer.committed_seq

    def forked(self) -> list[Link]:
        """Hosts that have committed changes which the volume has lost."""
        return self.writer.forked() if self.writer else self._history.forked

    def losses(self, link: Link) -> int:
        """How often a host was found to have lost log files. Its blocks are then in doubt too."""
        return self.writer.losses(link) if self.writer else 0

    def lacking_log(self) -> list[Link]:
        whole = self.whole_logs()
        return [link for link in self._hosts.up() if link not in whole]

    async def check_logs(self, deep: bool = False) -> list[Link]:
        """Look at each host's log, and return the hosts where it fell short. A writer mends them.

        With `deep` the files are downloaded and authenticated, and not only listed.
        """
        writer = self.writer
        if not writer:
            with suppress(Unavailable, NoSpace):
                await self._history.catch_up(deep)
            return self.lacking_log()
        if self.stopped:
            return []
        damaged = []

        async def audit(link: Link) -> None:
            if not await writer.audit(link, deep):
                damaged.append(link)

        await self._wait_for_logs(writer)
        await self._hosts.ask(audit, sum(link.answers for link in self._hosts.up()))
        await self._wait_for_logs(writer)
        return damaged

    async def _wait_for_logs(self, writer: LogWriter) -> None:
        """Give hosts that are prompt a moment to get what is committed."""
        seq = max(writer.committed_seq, 1)
        with trio.move_on_after(_STRAGGLER_PATIENCE_S):
            while not self.stopped and any(
                link in writer.behind() and not link.lagging for link in writer.lacking(seq)
            ):
                await self.progress.wait(0.25)

    async def confirm_lease(self, link: Link) -> None:
        """Call this right before a deletion on a host that only the present writer may make.

        It raises `HostError` if the claim is not there. A process can be paused at any moment.
        """
        if self.stopped or not self.writer:
            raise self.stopped or Fenced("This process is not the writer.")
        await self.writer.guard.admit(link)
        with link.use() as host:
            await self.writer.lease.confirm(host)

    async def wait_for_stragglers(self) -> None:
        """Wait until the hosts beyond the quorum have everything too, if they keep answering."""
        connections = {link: link.connections for link in self._hosts.links.values()}
        deadline = trio.current_time() + _STRAGGLER_PATIENCE_S
        # While it commits for others, some host is always behind.
        seq = self._history.head.seq if self.concurrent and self._history.head else None
        while (self.writer or self.shared) and not self.stopped and trio.current_time() < deadline:
            receiving = [link for link in self._hosts.up() if link.uploading_bytes]
            busy = (self.writer.behind(seq) if self.writer else []) + receiving
            if not busy and not self._uploader.holding_back:
                return
            if any(not link.lagging and connections.get(link) == link.connections for link in busy):
                deadline = trio.current_time() + _STRAGGLER_PATIENCE_S
            await self.progress.wait(0.25)

    async def resign(self) -> None:
        """Stop writing. The lease is released only if nothing waits here for the next mount."""
        await self._tenure.resign(release=not self.pending_bytes)

    def reload(self) -> None:
        """Call this when the tables have taken in records from the hosts."""
        self._cutter.reload()
        self._delivery.reload()
