"""The door to the log for whoever changes the volume."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from corefs_fuse.errors import CorefsError, Fenced, NoSpace, Unavailable
from corefs_fuse.log.cutter import Cutter
from corefs_fuse.log.delivery import Delivery
from corefs_fuse.log.election import check_vacancy
from corefs_fuse.log.history import History
from corefs_fuse.log.lease import Lease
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


class Committer:
    """Gets changes committed, and tells those who wait for that why it cannot be done.

    `Cutter` freezes the changes so far. `Uploader` stores the segments that the cut needs.
    `Delivery` then puts the cut in a record, which `LogWriter` copies to the hosts. All but the
    first need the lease, which `Tenure` holds.

    No call hangs: one that waits for the hosts raises `Unavailable` or `NoSpace` as soon as
    waiting cannot help. The changes then stay, and go out when they can.
    """

    def __init__(
        self,
        meta: Metadata,
        hosts: Hosts,
        keys: Keys,
        history: History,
        cutter: Cutter,
        uploader: Uploader,
        progress: Signal,
        nursery: trio.Nursery,
        read_only: bool,
    ) -> None:
        self.progress = progress  # fired at each step forward, and at each failure
        self._meta = meta
        self._hosts = hosts
        self._keys = keys
        self._history = history
        self._cutter = cutter
        self._backlog = cutter.backlog
        self._uploader = uploader
        self._nursery = nursery
        self._read_only = read_only
        self._tenure = Tenure(hosts, keys, history, meta.journal, progress)
        self._delivery = Delivery(meta, keys, history, cutter.backlog, uploader, progress)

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
    def pending_bytes(self) -> int:
        """What the hosts do not yet hold on a quorum. Zero only when all is committed."""
        return self._cutter.unrecorded_bytes + self._delivery.owed_bytes

    async def start(self, takeover: bool = False) -> None:
        """Raise `Fenced` if another writer is at work. Below a quorum, the lease comes later."""
        if self._read_only:
            raise Fenced("This process only reads the volume.")
        if not self.started:
            if len(self._hosts.up()) < self._hosts.membership.quorum:
                await check_vacancy(self._hosts, self._keys, takeover)
            self._tenure.started = True
            self._nursery.start_soon(self._tenure.run, takeover, self._cut_regularly, self._lead)
        with suppress(Unavailable, NoSpace):
            await self.wait_for_lease()
        if self.stopped:
            raise self.stopped

    def _lead(self, nursery: trio.Nursery, writer: LogWriter, lease: Lease) -> None:
        # Committing a record with this ballot also commits the log that was adopted.
        self._backlog.open_with_empty_record()
        nursery.start_soon(self._uploader.run)
        nursery.start_soon(self._delivery.run, writer, lease)

    def cut(self) -> bool:
        """Freeze the changes so far. Tell whether the local disk took them."""
        return self._cutter.cut()

    async def _cut_regularly(self) -> None:
        failing = False
        while True:
            await trio.sleep(_CUT_INTERVAL_S)
            try:
                self.cut()
                failing = False
            except NoSpace as error:
                if not failing:
                    log.warning("%s", error)
                failing = True

    def obstacle(self, number: int = 0) -> CorefsError | None:
        """Why the cut with this number (by default the first) cannot be committed now."""
        if self.stopped or self._meta.damage:
            return self.stopped or self._meta.damage
        if len(self._hosts.up()) < self._hosts.membership.quorum:
            return self._hosts.shortage(self._hosts.membership.quorum, "Writing")
        if self.writer is None:
            return self._tenure.election_error
        return self.writer.obstacle() or self._delivery.upload_obstacle(number)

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
            if not self.stopped and len(hosts.up()) < quorum and await hosts.retry(quorum):
                return
            if error := self.obstacle(number):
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
        if self.stopped:
            raise self.stopped.with_traceback(None)
        before = self._backlog.last_number
        self.cut()
        if afresh and self._backlog.last_number == before:
            self._backlog.end_with_empty_record()
            self.progress.fire()
        number = self._backlog.last_number
        wait = self.waiter(number)
        while self._delivery.committed_number < number:
            await wait()

    def lacking_log(self) -> list[Link]:
        """Hosts that are up, and as far as is known lack committed records."""
        writer = self.writer
        lacking = writer.lacking(writer.committed_seq) if writer else self._history.lacking()
        return [link for link in lacking if link.up]

    async def wait_for_stragglers(self) -> None:
        """Wait until the hosts beyond the quorum have everything too, if they keep answering."""
        connections = {link: link.connections for link in self._hosts.links.values()}
        deadline = trio.current_time() + _STRAGGLER_PATIENCE_S
        while self.writer and not self.stopped and trio.current_time() < deadline:
            receiving = [link for link in self._hosts.up() if link.uploading_bytes]
            busy = self.writer.behind() + receiving
            if not busy:
                return
            if any(not link.lagging and connections.get(link) == link.connections for link in busy):
                deadline = trio.current_time() + _STRAGGLER_PATIENCE_S
            await self.progress.wait(0.25)

    async def resign(self) -> None:
        """Stop writing. The lease is released only if nothing waits here for the next mount."""
        await self._tenure.resign(release=not self.pending_bytes)
