"""Changes on their way into the log, and this client's copy of the log."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import msgspec

from corefs_fuse import runtime
from corefs_fuse.meta.catalog import SegmentRow
from corefs_fuse.meta.database import Database, database_files
from corefs_fuse.meta.steps import decode
from corefs_fuse.meta.tree import BeforeImages

ORIGIN_BYTES = 6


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


def last_seq_in(database: Path) -> int:
    """How far a database that nobody has open has followed the log, or 0. It stays as it is."""
    # Even a reader would leave a WAL file behind, which would pass for the trace of a crash.
    options = "mode=ro" if database_files(database)[0].exists() else "mode=ro&immutable=1"
    try:
        with closing(sqlite3.connect(f"{database.as_uri()}?{options}", uri=True)) as connection:
            return connection.execute("SELECT max(seq) FROM record").fetchone()[0] or 0
    except sqlite3.Error:
        return 0


class Journal:
    """The transactions that no record carries yet, and the records since the last checkpoint."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self.reload()

    def reload(self) -> None:
        self.size_bytes = self.bytes_from(0)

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
        self.size_bytes += len(frame)

    def drop_records_before(self, seq: int) -> None:
        self._db.write("DELETE FROM record WHERE seq < ?", seq)
        self.reload()

    def last_frame(self) -> bytes | None:
        frame: bytes | None = self._db.value("SELECT frame FROM record ORDER BY seq DESC LIMIT 1")
        return frame

    def first_seq(self) -> int:
        return self._db.value("SELECT min(seq) FROM record") or 1

    def record_id(self, seq: int) -> bytes | None:
        found: bytes | None = self._db.value("SELECT id FROM record WHERE seq = ?", seq)
        return found

    def frames(self, first_seq: int, last_seq: int) -> list[bytes]:
        sql = "SELECT frame FROM record WHERE seq BETWEEN ? AND ? ORDER BY seq"
        return [frame for (frame,) in self._db.query(sql, first_seq, last_seq)]

    def bytes_between(self, first_seq: int, last_seq: int) -> int:
        sql = "SELECT total(size) FROM record WHERE seq BETWEEN ? AND ?"
        return int(self._db.value(sql, first_seq, last_seq))

    def bytes_from(self, first_seq: int) -> int:
        return self.bytes_between(first_seq, 2**63 - 1)
