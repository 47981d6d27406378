"""From transactions to committed records."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from corefs_fuse.errors import CorefsError
from corefs_fuse.log.applier import Applier
from corefs_fuse.log.backlog import Backlog, PendingTransaction
from corefs_fuse.log.reconfigure import follow_up
from corefs_fuse.log.records import Record, make_record, require_fit
from corefs_fuse.log.rekeying import Rekeying
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.catalog import SegmentRow
from corefs_fuse.meta.journal import Body
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.runtime import Moment, Signal
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.uploader import Uploader


@dataclass
class Delivery:
    """Puts transactions into records once their segments are stored, and commits each record.

    One record is under way at a time, so every record but a log's last was committed. A record
    holds the transactions of one client. The one that makes it need not be that client.
    """

    _meta: Metadata
    _hosts: Hosts
    _rekeying: Rekeying
    _backlog: Backlog
    _applier: Applier
    _uploader: Uploader
    _progress: Signal
    # Later transactions are held back. A leader clears each by an exchange with the lock service,
    # so that the service has the locks of new inodes before any other client can read of them.
    cleared_number: float = math.inf
    committing: bool = False
    commits: int = 0  # of the records made here
    last_commit: Record | None = None
    last_commit_began: Moment | None = None  # the lease was still held after that
    _commits_wanted: int = 0

    def upload_obstacle(self, number: int) -> CorefsError | None:
        """Why no record can carry this transaction, if it is for a failed upload."""
        if self._applier.recorded_number >= max(number, self._applier.committed_number + 1):
            return None
        error = None
        for needs in self._backlog.needs_from(number):
            if not (error := self._uploader.error_in(needs)):
                break
        return error

    def last_ready(self, limit: float = math.inf) -> PendingTransaction | None:
        # Invariant 1: a record names a segment only after a data quorum has synced it.
        return self._backlog.last_ready(self._stored, limit)

    def _stored(self, segments: list[int]) -> bool:
        uploads = self._uploader.uploads
        return all(
            uploads[segment].stored if segment in uploads else self._meta.catalog.get(segment)
            for segment in segments
        )

    def body_through(self, stop: PendingTransaction) -> Body:
        self._hosts.addresses.note_change()  # here too, as another client may make the record
        uploads = self._uploader.uploads
        body = Body([], [each.txn for each in self._backlog.through(stop.number)])
        for upload in [uploads[each] for each in stop.needs or () if each in uploads]:
            assert upload.ref and upload.layout
            ref = upload.ref
            body.segments.append(SegmentRow(ref.id, ref.pack(), upload.layout.pack(), ref.length))
        return body

    def ask_for_record(self) -> int:
        """Have a record made, if only an empty one. Return what `commits` will be after it."""
        self._commits_wanted = self.commits + self.committing + 1
        self._progress.fire()
        return self._commits_wanted

    async def run(
        self, writer: LogWriter, next_other: Callable[[], Body | None] = lambda: None
    ) -> None:
        """Make the records of one turn. `next_other` gives the transactions of other clients."""
        self.ask_for_record()  # its commit also commits the log that was adopted
        first_commit = self._commits_wanted
        while True:
            if self._rekeying.wanted and self.commits >= first_commit and self._applier.head:
                await self._commit(writer, self._rekeying.begin(self._applier.head) or Body([], []))
            if other := next_other():
                await self._commit(writer, other)
            if stop := self.last_ready(self.cleared_number):
                await self._commit(writer, self.body_through(stop))
            elif self.commits < self._commits_wanted:
                await self._commit(writer, Body([], []))
            elif not (other or self._rekeying.wanted):
                await self._progress.wait()

    async def _commit(self, writer: LogWriter, body: Body | None) -> None:
        """Commit a record, and those that must follow it before anybody hears of that."""
        began, check, self.committing = Moment(), writer.rollback_check, True
        try:
            while body:
                require_fit(packed := body.pack())  # before the transactions leave the backlog
                if body.txns:
                    self._hosts.addresses.note_change()
                self._applier.apply(body)
                head, ballot = self._applier.head, writer.lease.claim.ballot
                keys = self._rekeying.keys_for(body, head)
                record = make_record(keys, ballot, head, packed, self._meta.format)
                writer.lease.raise_version(record.version)
                self._applier.append(record)
                await writer.commit(record.seq)
                cut_off, check.was_cut_off = check.was_cut_off, False
                if rekeyed := self._rekeying.note_commit(record):
                    writer.lease.renew()  # only a claim under the new key holds off its other users
                again = cut_off or rekeyed
                body = Body([], []) if again else await follow_up(self._meta, self._hosts)
        finally:
            self.committing = False
        self.last_commit, self.last_commit_began = record, began
        self.commits += 1
        self._applier.note_commit(record)
        self._progress.fire()
