"""From cuts to committed records. Steps 4 and 5 of the order of writes."""

from corefs_fuse.errors import CorefsError
from corefs_fuse.log.backlog import Backlog, PendingCut
from corefs_fuse.log.history import OWED_SEQ, History
from corefs_fuse.log.lease import Lease
from corefs_fuse.log.records import make_record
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
        backlog: Backlog,
        uploader: Uploader,
        progress: Signal,
    ) -> None:
        self.committed_number = 0  # of the last cut that is committed
        self._sent_number: int | None = None  # of the last cut in the record under way
        self._meta = meta
        self._keys = keys
        self._history = history
        self._backlog = backlog
        self._uploader = uploader
        self._progress = progress

    @property
    def owed_bytes(self) -> int:
        """The size of this client's records that are not known to be committed."""
        owed_seq = self._meta.values.get(OWED_SEQ)
        return self._meta.journal.bytes_from(owed_seq) if owed_seq else 0

    def upload_obstacle(self, number: int) -> CorefsError | None:
        """Why no record can carry the cut with this number, if it is for a failed upload."""
        if self._sent_number is not None and self._sent_number >= number:
            return None
        error = None
        for needs in self._backlog.needs_from(number):
            if not (error := self._uploader.error_in(needs)):
                break
        return error

    async def run(self, writer: LogWriter, lease: Lease) -> None:
        while True:
            # Invariant 1: a record names a segment only after a data quorum has synced it.
            if not (batch := self._backlog.take(self._stored)):
                await self._progress.wait()
                continue
            seq = self._record(batch, lease)
            self._sent_number = batch[-1].number
            writer.send(seq)
            while writer.committed_seq < seq:
                await writer.committed.wait()
            self.committed_number, self._sent_number = batch[-1].number, None
            self._meta.values.set(OWED_SEQ, 0)
            self._progress.fire()

    def _stored(self, segments: list[int]) -> bool:
        uploads = self._uploader.uploads
        return all(
            uploads[segment].stored if segment in uploads else self._meta.catalog.get(segment)
            for segment in segments
        )

    def _record(self, batch: list[PendingCut], lease: Lease) -> int:
        """Turn cuts into the next record of this client's log, and return its number."""
        meta, uploads = self._meta, self._uploader.uploads
        body = Body([], [pending.cut for pending in batch if pending.cut])
        for upload in [uploads.pop(each) for each in batch[-1].needs or () if each in uploads]:
            assert upload.ref and upload.layout
            ref = upload.ref
            body.segments.append(SegmentRow(ref.id, ref.pack(), upload.layout.pack(), ref.length))
            meta.extents.shrunk_segments.add(ref.id)  # files may have changed since the cut
        for segment in (segment for pending in batch for segment in pending.dead):
            if segment in uploads:
                self._uploader.give_up(segment)
        head, ballot = self._history.head, lease.claim.ballot
        record = make_record(self._keys, ballot, head, body.pack(), meta.format)
        lease.raise_version(record.version)
        meta.catalog.add(body.segments)
        meta.journal.drop_first_cuts(len(body.cuts))
        self._history.append(record)
        if body.cuts:
            meta.values.set(OWED_SEQ, record.seq)
        return record.seq
