"""From changes in the local database to records committed on the hosts.

A cut freezes the changes so far. Once the segments that a cut needs are on a quorum, a record
carries it and all earlier cuts to the hosts. Once that record is on a quorum, they are committed.
"""

import logging
from collections.abc import Awaitable, Callable, Sequence

import trio

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, Fenced, NoSpace, Unavailable
from corefs_fuse.log.backlog import CHANGE_BYTES, Backlog, Waiting
from corefs_fuse.log.election import acquire_lease
from corefs_fuse.log.history import OWED_SEQ, History
from corefs_fuse.log.lease import Lease
from corefs_fuse.log.records import make_record
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.journal import Body, Cut, pack_steps
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.runtime import Signal
from corefs_fuse.store.chunks import Run
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link
from corefs_fuse.store.spool import Spool, Spooled
from corefs_fuse.store.uploader import Uploader
from corefs_fuse.vfs.files import Files

log = logging.getLogger(__name__)

_SPOOLED = "spooled"  # a note: the spooled segments that the last cut needs
_CUT_INTERVAL_S = 2.5
_LAGGARD_PATIENCE_S = 5.0
_ELECTION_RETRY_S = 2.0


def _spool_failed(error: OSError) -> NoSpace:
    return NoSpace(f"The spool cannot be written: {error}. Check its disk for space.")


class Committer:
    def __init__(
        self,
        meta: Metadata,
        hosts: Hosts,
        inventory: Inventory,
        keys: Keys,
        spool: Spool,
        files: Files,
        history: History,
    ) -> None:
        self.progress = Signal(hosts.changed)
        self.uploader = Uploader(spool, hosts, inventory, keys.volume_id, self.progress)
        self.backlog = Backlog()
        self.log: LogWriter | None = None  # set once the lease is held
        self.started = False
        self.stopped: CorefsError | None = None  # why nothing will be committed any more
        self.spooled_at_cut = 0
        self._meta = meta
        self._hosts = hosts
        self._keys = keys
        self._spool = spool
        self._files = files
        self._history = history
        self._lease: Lease | None = None
        self._election_error: CorefsError | None = None
        self._elect_again = Signal(hosts.changed)
        self._committed_ticket = 0
        self._sent_ticket: int | None = None  # of the record on its way
        self._staged: set[int] = set()
        self._cut_due = False
        self._scope = trio.CancelScope()

    def _left_in_spool(self) -> list[Spooled]:
        needed = map(Spooled.from_plain, self._meta.values.note(_SPOOLED, []))
        return [segment for segment in needed if not self._meta.catalog.get(segment.id)]

    def reload(self) -> None:
        """Take up the cuts in the journal, after a start or after adopting records."""
        self.backlog.clear()
        cuts = self._meta.journal.cuts()
        for cut in cuts:
            needs = [each.id for each in self._left_in_spool()] if cut is cuts[-1] else None
            self.backlog.add(cut, needs)
        for segment in list(self.uploader.uploads):
            if self._meta.catalog.get(segment):
                self.uploader.give_up(segment)
        self._cut_due = bool(self.uploader.uploads)

    def resume_spool(self) -> bool:
        """Take up what an earlier process left in the spool. Tell whether all of it is there."""
        unstored = self._left_in_spool() if self.backlog.size_bytes else []
        if not all(map(self._spool.intact, unstored)):
            return False
        self._spool.resume(unstored)
        return True

    @property
    def pending_bytes(self) -> int:
        """What the hosts do not yet hold on a quorum. Zero only when all is committed."""
        uploads = self.uploader.uploads
        spooled = [uploads[segment].spooled for segment in uploads if segment not in self._staged]
        owed_seq = self._meta.values.note(OWED_SEQ, 0)
        return (
            self._files.buffered_bytes
            + sum(segment.length for segment in [*spooled, self._spool.open] if segment)
            + self._meta.change_count * CHANGE_BYTES
            + self.backlog.size_bytes
            + (self._meta.journal.bytes_from(owed_seq) if owed_seq else 0)
        )

    def cut(self) -> bool:
        """Freeze the changes so far. Tell whether the local disk took them."""
        meta, uploads = self._meta, self.uploader.uploads
        if meta.db.damage:
            raise meta.db.damage
        if meta.change_count or self._spool.open or self._cut_due:
            try:
                self._files.flush_all()
            except OSError as error:
                raise _spool_failed(error) from error
            self._spool.seal()
            used = {s: meta.extents.uses(s) for s in uploads if s not in self._staged}
            needs = [segment for segment in used if used[segment]]
            cut = Cut(runtime.random_bytes(16), pack_steps(meta.take_steps()))
            meta.journal.add_cut(cut)
            meta.values.set_note(_SPOOLED, [uploads[each].spooled.to_plain() for each in needs])
            self.backlog.add(cut, needs, [segment for segment in used if not used[segment]])
            self._cut_due = False
            self.progress.fire()
        saved = meta.db.commit()
        # The database no longer counts on these files. If it could not be saved and the process
        # dies, the log stands in for them.
        for segment in [each for each in self._spool.segments if each not in uploads]:
            self._spool.discard(segment)
            self.progress.fire()
        self.spooled_at_cut = self._spool.appended_bytes
        return saved

    def obstacle(self, ticket: int = 0) -> CorefsError | None:
        """Why the cut with this ticket (by default the first) cannot be committed now."""
        if self.stopped or self._meta.db.damage:
            return self.stopped or self._meta.db.damage
        if len(self._hosts.up()) < self._hosts.membership.quorum:
            return self._hosts.shortage(self._hosts.membership.quorum, "Writing")
        if self.log is None:
            return self._election_error
        if error := self.log.obstacle():
            return error
        if self._sent_ticket is not None and self._sent_ticket >= ticket:
            return None
        uploads = self.uploader.uploads
        for needs in self.backlog.needs_from(ticket):
            errors = (uploads[segment].error for segment in needs if segment in uploads)
            if not (error := next(filter(None, errors), None)):
                break
        return error

    def waiter(self, ticket: int = 0) -> Callable[[], Awaitable[None]]:
        """Return a function that waits for any step forward, or raises why none will come."""
        hosts = self._hosts
        connections: dict[Link, int] = {}
        advance = None

        async def wait() -> None:
            nonlocal advance
            if advance != (advance := (self._committed_ticket, self.uploader.stored_count)):
                connections.clear()
            # Hosts that take a login and then stall would otherwise be waited for without end.
            unsteady = [
                link.member.name
                for link in hosts.links.values()
                if link.connections - connections.setdefault(link, link.connections) >= 2
            ]
            if len(unsteady) >= hosts.membership.read_quorum:
                raise Unavailable(
                    f"These hosts keep losing their connection: {', '.join(unsteady)}. "
                    "See `corefs host check`."
                )
            quorum = hosts.membership.quorum
            if not self.stopped and len(hosts.up()) < quorum and await hosts.retry(quorum):
                return
            if error := self.obstacle(ticket):
                raise error.with_traceback(None)  # it is raised many times over
            await self.progress.wait()

        return wait

    def retry_now(self) -> None:
        """Forget old failures, so that the caller hears only of fresh ones."""
        self._election_error = None
        self._elect_again.fire()
        self.uploader.retry_now()
        if self.log:
            self.log.retry_now()

    async def wait_for_lease(self) -> LogWriter:
        wait = self.waiter()
        while self.log is None:
            await wait()
        return self.log

    async def sync(self, afresh: bool = False) -> None:
        """Return once every change so far is committed.

        With `afresh`, commit a record even if nothing changed, which proves the lease still held.
        If cancelled, the changes go on towards the hosts.
        """
        self.retry_now()
        await self.wait_for_lease()
        if self.stopped:
            raise self.stopped.with_traceback(None)
        before = self.backlog.last_ticket
        self.cut()
        if afresh and self.backlog.last_ticket == before:
            self.backlog.add(None, self.backlog.needs)
            self.progress.fire()
        ticket = self.backlog.last_ticket
        wait = self.waiter(ticket)
        while self._committed_ticket < ticket:
            await wait()

    async def stage(self, plaintexts: Sequence[Buffer], whole: bool = True) -> list[Run]:
        """Store a new copy of data that is safe already. Put extents on it before waiting again.

        No cut depends on the copy until then, so if it does not fit, nothing is held up. With
        `whole` it must reach all n hosts, so that it is as safe as what it replaces.
        """
        try:
            runs = self._files.append_segment(plaintexts)
        except OSError as error:
            raise _spool_failed(error) from error
        segment, wait = runs[0].segment, self.waiter()
        upload = self.uploader.uploads[segment]
        self._staged.add(segment)
        try:
            while not upload.stored or segment in self.uploader.in_flight:
                if upload.error:
                    raise upload.error
                await wait()
            assert upload.layout
            if whole and len(upload.layout.holders(self._hosts.up())) < upload.layout.code.n:
                raise Unavailable(
                    "Not every host took a new copy of stored data, so it was dropped."
                )
        except BaseException:
            self.uploader.give_up(segment)
            self._meta.extents.thinned.add(segment)
            raise
        finally:
            self._staged.discard(segment)
        self._cut_due = True
        return runs

    async def run(self, takeover: bool) -> None:
        """Take the lease as soon as a quorum answers, and deliver until stopped."""
        with self._scope:
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._cut_regularly)
                    self._lease = await self._elect(takeover)
                    writer = LogWriter(
                        self._hosts, self._keys, self._lease, self._meta.journal, self.progress
                    )
                    nursery.start_soon(self.uploader.run)
                    nursery.start_soon(self._deliver, writer, self._lease.claim.ballot)
                    await writer.run()
                    assert writer.fenced
                    raise writer.fenced
            except BaseExceptionGroup as group:
                error = runtime.sole_error(group)
                if isinstance(error, OSError):
                    error = CorefsError(f"The volume directory failed: {error}. Check its disk.")
                if not isinstance(error, CorefsError):
                    raise
                log.error("%s", error)
                self.stopped = error
                self.progress.fire()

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

    async def _elect(self, takeover: bool) -> Lease:
        while True:
            while len(self._hosts.up()) < self._hosts.membership.quorum:
                await self._hosts.changed.wait()
            self._election_error = None
            try:
                return await acquire_lease(self._hosts, self._keys, self._history, takeover)
            except (Unavailable, NoSpace) as error:
                if len(self._hosts.up()) >= self._hosts.membership.quorum:
                    self._election_error = error
                    self.progress.fire()
                    await self._elect_again.wait(_ELECTION_RETRY_S)

    def _stored(self, segments: list[int]) -> bool:
        uploads = self.uploader.uploads
        return all(
            uploads[segment].stored if segment in uploads else self._meta.catalog.get(segment)
            for segment in segments
        )

    async def _deliver(self, writer: LogWriter, ballot: int) -> None:
        # Committing a record with this ballot also commits the log that was adopted.
        self.backlog.open_with_empty_record()
        self.log = writer
        self.progress.fire()
        while True:
            if not (batch := self.backlog.take(self._stored)):
                await self.progress.wait()
                continue
            seq = self._frame(batch, ballot)
            self._sent_ticket = batch[-1].ticket
            writer.send(seq)
            while writer.committed_seq < seq:
                await writer.committed.wait()
            self._committed_ticket, self._sent_ticket = batch[-1].ticket, None
            self._meta.values.set_note(OWED_SEQ, 0)
            self.progress.fire()

    def _frame(self, batch: list[Waiting], ballot: int) -> int:
        """Turn cuts into the next record, and return its number."""
        uploads = self.uploader.uploads
        body = Body([], [waiting.cut for waiting in batch if waiting.cut])
        for upload in [uploads.pop(each) for each in batch[-1].needs or () if each in uploads]:
            assert upload.ref and upload.layout
            ref = upload.ref
            body.segments.append((ref.id, ref.pack(), upload.layout.pack(), ref.length))
            self._meta.extents.thinned.add(ref.id)
        for segment in (segment for waiting in batch for segment in waiting.dead):
            if segment in uploads:
                self.uploader.give_up(segment)
        record = make_record(self._keys, ballot, self._history.head, body.pack(), self._meta.format)
        assert self._lease
        self._lease.raise_version(record.version)
        self._meta.catalog.add(body.segments)
        self._meta.journal.drop_first_cuts(len(body.cuts))
        self._history.append(record)
        if body.cuts:
            self._meta.values.set_note(OWED_SEQ, record.seq)
        return record.seq

    async def settle(self) -> None:
        """Wait until the hosts beyond the quorum have everything too, if they keep answering."""
        connections = {link: link.connections for link in self._hosts.links.values()}
        deadline = trio.current_time() + _LAGGARD_PATIENCE_S
        while self.log and not self.stopped and trio.current_time() < deadline:
            busy = self.log.behind() + [link for link in self._hosts.up() if link.uploading_bytes]
            if not busy:
                return
            if any(not link.lagging and connections.get(link) == link.connections for link in busy):
                deadline = trio.current_time() + _LAGGARD_PATIENCE_S
            await self.progress.wait(0.25)

    async def resign(self) -> None:
        """Stop writing. The lease is released only if nothing waits here for the next mount."""
        self._scope.cancel()
        lease, self.stopped = None if self.stopped else self._lease, Fenced("The volume is closed.")
        self.progress.fire()
        if lease and not self.pending_bytes:
            await self._hosts.ask(lease.release, self._hosts.membership.quorum)
