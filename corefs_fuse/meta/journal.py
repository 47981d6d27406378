"""Changes on their way into the log, and this client's copy of the log."""

from array import array
from bisect import bisect_left, bisect_right
from typing import NamedTuple

import msgspec

from corefs_fuse import runtime
from corefs_fuse.meta.catalog import SegmentRow
from corefs_fuse.meta.database import Database
from corefs_fuse.meta.steps import decode
from corefs_fuse.meta.tree import BeforeImages
from corefs_fuse.meta.values import LocalValue, Values

ORIGIN_BYTES = 6

# Records before this one count as dropped. Those of a long log are deleted a few at a time.
_FIRST_SEQ = LocalValue("first_record", int, 0)
_DELETED_AT_ONCE_BYTES = 8 * 2**20
_DELETED_PER_RECORD = 16


class Transaction(NamedTuple):
    """The changes between two moments at which the tree was whole."""

    id: bytes
    packed_steps: bytes


def txn_id(origin: bytes, number: int) -> bytes:
    """The ids of one process share their origin, and sort in the order in which it made them."""
    return origin + (number % 2**32).to_bytes(4) + runtime.random_bytes(6)


def origin_of(txn: bytes) -> bytes:
    return txn[:ORIGIN_BYTES]


class Body(NamedTuple):
    """What a log record says."""

    segments: list[SegmentRow]
    txns: list[Transaction]

    def pack(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def unpack(cls, packed: bytes) -> "Body":
        return decode(packed, cls)


class Journal:
    """The transactions that no record carries yet, and the records since the last checkpoint."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self.reload()

    def reload(self) -> None:
        # The records' numbers, and the running total of their sizes before and after each.
        self._seqs, self._offsets = array("q"), array("q", [0])
        sql = "SELECT seq, size FROM record WHERE seq >= ? ORDER BY seq"
        for seq, size_bytes in self._db.query(sql, Values(self._db).get(_FIRST_SEQ)):
            self._count(seq, size_bytes)
        self._has_dropped_rows = True

    def _count(self, seq: int, size_bytes: int) -> None:
        self._seqs.append(seq)
        self._offsets.append(self._offsets[-1] + size_bytes)

    @property
    def size_bytes(self) -> int:
        return self._offsets[-1] - self._offsets[0]

    @property
    def record_count(self) -> int:
        return len(self._seqs)

    def tables_bytes(self) -> int:
        """About what the rest of the database takes."""
        value = self._db.value
        pages = value("PRAGMA page_count") - value("PRAGMA freelist_count")
        return int(pages * int(value("PRAGMA page_size")) - self.size_bytes)

    def add_txn(self, txn: Transaction, before: BeforeImages) -> None:
        self._db.write("INSERT INTO cut (id, steps) VALUES (?, ?)", *txn)
        self._db.write("INSERT INTO before VALUES (?, ?)", txn.id, msgspec.msgpack.encode(before))

    def before_images(self, txn: bytes) -> BeforeImages | None:
        """None for a transaction that corefs 0.1 made, or that is known to be committed."""
        packed = self._db.value("SELECT images FROM before WHERE cut = ?", txn)
        return None if packed is None else decode(packed, BeforeImages)

    def drop_before_images(self) -> None:
        """Call this when every transaction that a record carries is committed."""
        self._db.write("DELETE FROM before WHERE cut NOT IN (SELECT id FROM cut)")

    def txns(self) -> list[Transaction]:
        return [
            Transaction(*row) for row in self._db.query("SELECT id, steps FROM cut ORDER BY number")
        ]

    def drop_first_txns(self, count: int) -> None:
        sql = "DELETE FROM cut WHERE number IN (SELECT number FROM cut ORDER BY number LIMIT ?)"
        self._db.write(sql, count)

    def add_record(self, seq: int, record_id: bytes, frame: bytes) -> None:
        self._db.write("INSERT INTO record VALUES (?, ?, ?, ?)", seq, record_id, len(frame), frame)
        self._count(seq, len(frame))
        if self._has_dropped_rows:
            sql = "SELECT seq FROM record WHERE seq < ? ORDER BY seq LIMIT ?"
            rows = self._db.query(sql, self.first_seq(), _DELETED_PER_RECORD)
            self._db.write_rows("DELETE FROM record WHERE seq = ?", rows)
            self._has_dropped_rows = bool(rows)

    def drop_records_before(self, seq: int) -> None:
        if count := bisect_left(self._seqs, seq):
            first_seq = self.first_seq()
            last_seq = min(self.span_end(first_seq, _DELETED_AT_ONCE_BYTES), seq - 1)
            if not self._db.query("SELECT 1 FROM record WHERE seq < ? LIMIT 1", first_seq):
                # Only ever the oldest, as corefs 0.2 takes all that are left for its log.
                self._db.write("DELETE FROM record WHERE seq <= ?", last_seq)
            Values(self._db).set(_FIRST_SEQ, seq)
            del self._seqs[:count], self._offsets[:count]
            self._has_dropped_rows = True

    def last_frame(self) -> bytes | None:
        frame: bytes | None = self._db.value("SELECT frame FROM record ORDER BY seq DESC LIMIT 1")
        return frame

    def first_seq(self) -> int:
        return self._seqs[0] if self._seqs else 1

    def record_id(self, seq: int) -> bytes | None:
        sql = "SELECT id FROM record WHERE seq = ?"
        return self._db.value(sql, seq) if seq >= self.first_seq() else None

    def frames(self, first_seq: int, last_seq: int) -> list[bytes]:
        sql = "SELECT frame FROM record WHERE seq BETWEEN ? AND ? ORDER BY seq"
        return [row[0] for row in self._db.query(sql, max(first_seq, self.first_seq()), last_seq)]

    def _offset(self, seq: int) -> int:
        return self._offsets[bisect_left(self._seqs, seq)]

    def bytes_between(self, first_seq: int, last_seq: int) -> int:
        return max(self._offset(last_seq + 1) - self._offset(first_seq), 0)

    def bytes_from(self, first_seq: int) -> int:
        return self._offsets[-1] - self._offset(first_seq)

    def span_end(self, first_seq: int, limit_bytes: int) -> int:
        """The last of the records from `first_seq` on that fit the limit, or else that one."""
        count = bisect_right(self._offsets, self._offset(first_seq) + limit_bytes) - 1
        return max(self._seqs[count - 1], first_seq) if count else first_seq

    def span_start(self, end_seq: int, limit_bytes: int) -> int:
        """The first of the records before `end_seq` that fit the limit, or else `end_seq`."""
        at = bisect_left(self._offsets, self._offset(end_seq) - limit_bytes)
        return min(self._seqs[at], end_seq) if at < len(self._seqs) else end_seq
