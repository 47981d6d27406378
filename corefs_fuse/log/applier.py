"""Adding records to this client's log and tables, wherever they come from."""

from collections.abc import Callable

from corefs_fuse.log.checkpoint import CHECKPOINT
from corefs_fuse.log.rebase import COMMITTED, UNCONFIRMED_SEQ
from corefs_fuse.log.records import Record, parse_record
from corefs_fuse.log.suffix import replay, unpack_body
from corefs_fuse.log.transactions import TransactionManager
from corefs_fuse.log.write_set import clash, write_set_of_txns
from corefs_fuse.meta.journal import Body, origin_of
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.uploader import Uploader


class Applier:
    """Each record goes through `apply` and `append`: a host's, the lock service's, or our own.

    This client's own transactions are in the tables already, and only leave the backlog. Those of
    others are replayed beneath the changes made here. Where that cannot be, `History` merges.
    """

    def __init__(
        self,
        meta: Metadata,
        keys: Keys,
        transactions: TransactionManager,
        uploader: Uploader,
        concurrent: bool,
        on_replayed: Callable[[set[int]], None],
    ) -> None:
        """`on_replayed` is told the inodes that others' transactions have changed."""
        frame = meta.journal.last_frame()
        self.head = parse_record(keys, frame) if frame else None
        self.committed_number = 0  # of this client's last transaction that is committed
        self.recorded_number = 0  # of its last transaction that a record carries,
        self._recorded_seq = 0  # and a record that is no earlier than that one
        self._meta, self._keys, self._uploader = meta, keys, uploader
        self._transactions, self._backlog = transactions, transactions.backlog
        self.concurrent = concurrent
        self._on_replayed = on_replayed

    @property
    def unconfirmed_bytes(self) -> int:
        """The size of the records from this client's first that is not known to be committed."""
        unconfirmed_seq = self._meta.values.get(UNCONFIRMED_SEQ)
        return self._meta.journal.bytes_from(unconfirmed_seq) if unconfirmed_seq else 0

    def reload(self) -> None:
        """Take up the transactions in the journal, at the start and after a merge."""
        self._transactions.reload()
        self._recorded_seq = self.head.seq if self.head else 0
        if self._backlog.size_bytes:  # they may stand for transactions whose record was lost
            self.recorded_number = self.committed_number
        else:
            self._backlog.last_number += bool(self.unconfirmed_bytes)  # for fsync to wait for
            self.recorded_number = self._backlog.last_number

    def take(self, records: list[Record]) -> bool:
        """Add records that another process made: all of them, or none if they need a merge."""
        ids = [record.id for record in filter(None, [self.head, *records])]
        if [record.parent for record in records] != ids[:-1]:
            return False
        bodies = [unpack_body(self._keys, record) for record in records]
        if not self._fit(records, bodies):
            return False
        for record, body in zip(records, bodies, strict=True):
            # A writer makes a record only once its last one is committed. But a lock may go only
            # when the lock service has heard of that.
            if self.head and self.head.ballot == record.ballot and not self.concurrent:
                self.note_commit(self.head, only_if_unconfirmed=True)
            self.apply(body)
            self.append(record)
            for txn in body.txns:
                if checkpoint := CHECKPOINT.left_in(txn.packed_steps):
                    self._meta.journal.drop_records_before(checkpoint.resume_seq)
        return True

    def _fit(self, records: list[Record], bodies: list[Body]) -> bool:
        """Whether each record has our next transactions, or may go before those that wait."""
        if not self.concurrent and self._transactions.unrecorded_bytes:
            self._transactions.end_transaction()
        waiting, arrived = self._backlog.txn_ids, self.recorded_number
        own_ballots = {self.head and self.head.ballot} | {
            record.ballot
            for record, body in zip(records, bodies, strict=True)
            if body.txns and body.txns[0].id in waiting
        }
        for record, body in zip(records, bodies, strict=True):
            txns = [txn.id for txn in body.txns]
            if txns and txns == waiting[: len(txns)]:
                del waiting[: len(txns)]
                arrived = self._backlog.number_of(txns[-1])
            elif self._transactions.origin in map(origin_of, txns):
                return False  # this machine was reverted, and its other life has used its numbers
            elif self.concurrent:
                ours = self._transactions.write_set_after(arrived)
                if ours and clash(ours, write_set_of_txns(body.txns)):
                    return False
            elif waiting and txns:
                return False
            elif (
                waiting
                and record.ballot not in own_ballots
                and self._transactions.has_unrecorded_data()
            ):
                return False  # Invariant 9: their segments need new ids
        return True

    def apply(self, body: Body) -> None:
        """Make the tables what the next record says."""
        if body.txns and self._backlog.begins_with(body.txns[0].id):
            self._retire(body)
        elif body.txns or body.segments:
            self._on_replayed(replay(self._meta, body))

    def _retire(self, body: Body) -> None:
        """Our transactions leave the backlog. The uploads that they need, or drop, end here."""
        meta, uploader, uploads = self._meta, self._uploader, self._uploader.uploads
        number = self._backlog.number_of(body.txns[-1].id)
        meta.catalog.add(body.segments)
        for row in body.segments:
            if upload := uploads.get(row.id):
                self._transactions.recorded.add(row.id)
                if upload.stored and upload.layout:  # it may have got further, and goes on
                    meta.catalog.set_layout(row.id, upload.layout.pack())
                    del uploads[row.id]
                else:  # an earlier process stored it
                    uploader.give_up(row.id)
            meta.extents.shrunk_segments.add(row.id)  # files may have changed since the transaction
        for pending in self._backlog.take_through(number):
            for segment in uploads.keys() & pending.dead:
                uploader.give_up(segment)
        self._transactions.txn_due &= bool(uploads)
        meta.journal.drop_first_txns(len(body.txns))
        self.recorded_number, self._recorded_seq = number, self.head.seq + 1 if self.head else 1
        if not meta.values.get(UNCONFIRMED_SEQ):
            meta.values.set(UNCONFIRMED_SEQ, self._recorded_seq)

    def append(self, record: Record) -> None:
        """Add the record whose body was applied last."""
        self._meta.journal.add_record(record.seq, record.id, record.frame)
        self.head = record

    def note_commit(self, record: Record, only_if_unconfirmed: bool = False) -> None:
        """A record of this client's log is known to be committed."""
        values = self._meta.values
        unconfirmed = values.get(UNCONFIRMED_SEQ)
        if record.seq >= self._recorded_seq and (unconfirmed or not only_if_unconfirmed):
            self.committed_number = self.recorded_number
            values.set(COMMITTED, (record.seq, record.id))
            if unconfirmed:
                values.set(UNCONFIRMED_SEQ, 0)
                self._meta.journal.drop_before_images()
            self._transactions.confirm()
