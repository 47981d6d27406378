"""From cuts to committed records. Steps 4 and 5 of the order of writes."""

from corefs_fuse.errors import CorefsError
from corefs_fuse.log.backlog import PendingCut
from corefs_fuse.log.cutter import Cutter
from corefs_fuse.log.history import History
from corefs_fuse.log.records import Record, make_record
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.meta.catalog import SegmentRow
from corefs_fuse.meta.journal import Body
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.runtime import Signal
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.uploader import Uploader


class Delivery:
    """Puts cuts into records once their segments are stored, and waits for each record's commit.

    One record is under way at a time, so every record but a log's last was committed.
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
        self._sent_number: int | None = None  # of the last cut in the record under way
        self._meta = meta
        self._keys = keys
        self._history = history
        self._cutter = cutter
        self._uploader = uploader
        self._progress = progress

    def upload_obstacle(self, number: int) -> CorefsError | None:
        """Why no record can carry the cut with this number, if it is for a failed upload."""
        if self._sent_number is not None and self._sent_number >= number:
            return None
        error = None
        for needs in self._cutter.backlog.needs_from(number):
            if not (error := self._uploader.error_in(needs)):
                break
        return error

    async def run(self, writer: LogWriter) -> None:
        while True:
            # Invariant 1: a record names a segment only after a data quorum has synced it.
            if not (batch := self._cutter.backlog.take(self._stored)):
                await self._progress.wait()
                continue
            self._sent_number = batch[-1].number
            record = await self._commit(writer, self._body_for(batch))
            while writer.guard.was_cut_off:
                writer.guard.was_cut_off = False
                record = await self._commit(writer, Body([], []))
            self.committed_number, self._sent_number = batch[-1].number, None
            self._history.confirm(record)
            self._progress.fire()

    async def _commit(self, writer: LogWriter, body: Body) -> Record:
        """Add a record to this client's log, and wait until a quorum has it too."""
        meta, lease = self._meta, writer.lease
        head, ballot = self._history.head, lease.claim.ballot
        record = make_record(self._keys, ballot, head, body.pack(), meta.format)
        lease.raise_version(record.version)
        meta.catalog.add(body.segments)
        meta.journal.drop_first_cuts(len(body.cuts))
        self._history.append(record, has_cuts=bool(body.cuts))
        writer.send(record.seq)
        while writer.committed_seq < record.seq:
            await writer.committed.wait()
        return record

    def _stored(self, segments: list[int]) -> bool:
        uploads = self._uploader.uploads
        return all(
            uploads[segment].stored if segment in uploads else self._meta.catalog.get(segment)
            for segment in segments
        )

    def _body_for(self, batch: list[PendingCut]) -> Body:
        """The uploads that the cuts need, or have no more use for, end here."""
        meta, uploads = self._meta, self._uploader.uploads
        body = Body([], [pending.cut for pending in batch if pending.cut])
        for upload in [uploads.pop(each) for each in batch[-1].needs or () if each in uploads]:
            assert upload.ref and upload.layout
            ref = upload.ref
            body.segments.append(SegmentRow(ref.id, ref.pack(), upload.layout.pack(), ref.length))
            self._cutter.recorded.add(ref.id)
            meta.extents.shrunk_segments.add(ref.id)  # files may have changed since the cut
        for segment in (segment for pending in batch for segment in pending.dead):
            if segment in uploads:
                self._uploader.give_up(segment)
        return body
