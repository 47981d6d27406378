"""The extents that this client has put on stored data, until their transaction is committed.

A merge must tell such a reference from the part of a file that was left as it was. And another
client may have deleted the data meanwhile, so a reference that replaced a write names its *spare*:
the written bytes, which stay in the spool.
"""

from typing import NamedTuple

import msgspec

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.extents import Extent
from corefs_fuse.meta.fingerprints import Relocation
from corefs_fuse.meta.steps import decode


class Spare(NamedTuple):
    move: Relocation  # from the stored bytes to the spool
    spool_entry: bytes  # of the file that has them, opaque here


class References:
    """Local to one client."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def add(self, extent: Extent, spare: Spare | None = None) -> None:
        """Note a reference that the open transaction makes."""
        row = (extent.ino, extent.start, extent.end, spare and msgspec.msgpack.encode(spare))
        self._db.write(
            "INSERT INTO reference VALUES (NULL, ?, ?, ?, ?, ?)", *row, spare and spare.move.run[0]
        )

    def end_transaction(self, txn: bytes) -> None:
        self._db.write("UPDATE reference SET txn = ? WHERE txn IS NULL", txn)

    def drop_committed(self) -> None:
        """Call this when every transaction that a record carries is committed."""
        if self._db.query("SELECT 1 FROM reference LIMIT 1"):
            self._db.write(
                "DELETE FROM reference WHERE txn NOT NULL AND txn NOT IN (SELECT id FROM cut)"
            )

    def made_by(self, txn: bytes) -> list[tuple[int, int, int]]:
        """The inode, start and end of each."""
        return self._db.query("SELECT ino, start, stop FROM reference WHERE txn = ?", txn)

    def spare_segments(self) -> set[int]:
        sql = "SELECT DISTINCT spare_segment FROM reference WHERE spare NOT NULL"
        return {segment for (segment,) in self._db.query(sql)}

    def spares(self) -> list[Spare]:
        rows = self._db.query("SELECT spare FROM reference WHERE spare NOT NULL")
        return [decode(packed, Spare) for (packed,) in rows]
