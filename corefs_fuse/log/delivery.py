"""From cuts to committed records. Steps 4 and 5 of the order of writes."""

import math
from collections.abc import Callable

from corefs_fuse.errors import CorefsError
from corefs_fuse.log.backlog import PendingCut
from corefs_fuse.log.cutter import Cutter
from corefs_fuse.log.history import History
from corefs_fuse.log.records import Record, make_record
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.catalog import SegmentRow
from corefs_fuse.meta.journal import Body
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.runtime import Moment, Signal
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.uploader import Uploader


class Delivery:
    """Puts cuts into records once their segments are stored, and waits for each record's commit.

    One record is under way at a time, so every record but a log's last was committed. A record
    holds the cuts of one client. The one that makes it need not be that client.
    """

    def __init__(
        self,
        meta: Metadata,
        keys: Keys,
        history: History,
        cutter: Cutter,
        uploader: Uploader,
        progress: Signal,
    ) -> None:
        self.committed_number = 0  # of the last cut that is committed
        self.cleared_number = math.inf  # later cuts are held back
        self.committing = False
        self.last_commit: Record | None = None  # of the records made here
        self.last_commit_began: Moment | None = None  # the lease was still held after that
        self.recorded_number = 0  # of the last cut that a record carries,
        self._recorded_seq = 0  # and a record that is no earlier than that one
        self._meta = meta
        self._keys = keys
        self._history = history
        self._cutter = cutter
        self._backlog = cutter.backlog
        self._uploader = uploader
        self._progress = progress

    def reload(self) -> None:
        """Call this when the journal's cuts have been taken up anew."""
        self._recorded_seq = self._history.head.seq if self._history.head else 0
        if self._backlog.size_bytes:  # they may stand for cuts whose record was lost
            self.recorded_number = self.committed_number
        else:
            self._backlog.last_number += bool(self._history.owed_bytes)  # for fsync to wait for
            self.recorded_number = self._backlog.last_number

    def upload_obstacle(self, number: int) -> CorefsError | None:
        """Why no record can carry the cut with this number, if it is for a failed upload."""
        if self.recorded_number > self.committed_number and self.recorded_number >= number:
            return None
        error = None
        for needs in self._backlog.needs_from(number):
            if not (error := self._uploader.error_in(needs)):
                break
        return error

    def last_ready(self, limit: float = math.inf) -> PendingCut | None:
        # Invariant 1: a record names a segment only after a data quorum has synced it.
        return self._backlog.last_ready(self._stored, limit)

    async def run(
        self, writer: LogWriter, next_other: Callable[[], Body | None] = lambda: None
    ) -> None:
        """`next_other` gives a body with no cut of this client's, and applies it to the tables."""
        while True:
            if other := next_other():
                await self._commit(writer, other)
            if stop := self.last_ready(self.cleared_number):
                await self._commit(writer, self.body_through(stop), stop.number)
            elif not other:
                await self._progress.wait()

    async def _commit(self, writer: LogWriter, body: Body, number: int | None = None) -> None:
        """Add a record to the log, and wait for a quorum. `number` is our last cut's in it."""
        began, self.committing = Moment(), True
        try:
            record = self._make_record(writer, body)
            if number is not None:
                self.note_record(record, body, number)
            else:
                self._history.append(record, has_cuts=False)
            await writer.commit(record.seq)
            while writer.guard.was_cut_off:
                writer.guard.was_cut_off = False
                record = self._make_record(writer, Body([], []))
                self._history.append(record, has_cuts=False)
                await writer.commit(record.seq)
        finally:
            self.committing = False
        self.last_commit, self.last_commit_began = record, began
        self.note_commit(record)

    def _make_record(self, writer: LogWriter, body: Body) -> Record:
        head, ballot = self._history.head, writer.lease.claim.ballot
        record = make_record(self._keys, ballot, head, body.pack(), self._meta.format)
        writer.lease.raise_version(record.version)
        return record

    def _stored(self, segments: list[int]) -> bool:
        uploads = self._uploader.uploads
        return all(
            uploads[segment].stored if segment in uploads else self._meta.catalog.get(segment)
            for segment in segments
        )

    def body_through(self, stop: PendingCut) -> Body:
        uploads = self._uploader.uploads
        body = Body([], [each.cut for each in self._backlog.through(stop.number) if each.cut])
        for upload in [uploads[each] for each in stop.needs or () if each in uploads]:
            assert upload.ref and upload.layout
            ref = upload.ref
            body.segments.append(SegmentRow(ref.id, ref.pack(), upload.layout.pack(), ref.length))
        return body

    def note_record(self, record: Record, body: Body, number: int) -> None:
        """Add the record that carries this client's cuts up to `number` to its log.

        The uploads that the cuts need, or have no more use for, end here.
        """
        meta, uploads = self._meta, self._uploader.uploads
        meta.catalog.add(body.segments)
        for row in body.segments:
            if (upload := uploads.pop(row.id, None)) and upload.layout:
                meta.catalog.set_layout(row.id, upload.layout.pack())  # it may have got further
                self._cutter.recorded.add(row.id)
            meta.extents.shrunk_segments.add(row.id)  # files may have changed since the cut
        for pending in self._backlog.take_through(number):
            for segment in uploads.keys() & pending.dead:
                self._uploader.give_up(segment)
        meta.journal.drop_first_cuts(len(body.cuts))
        self._history.append(record, has_cuts=bool(body.cuts))
        self.recorded_number, self._recorded_seq = max(number, self.recorded_number), record.seq

    def note_commit(self, record: Record) -> None:
        """A record of this client's log is committed."""
        if record.seq >= self._recorded_seq:
            self.committed_number = self.recorded_number
            self._history.confirm(record)
        self._progress.fire()
