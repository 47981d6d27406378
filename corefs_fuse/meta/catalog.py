"""The stored segments. References and layouts are opaque bytes here."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.schema import WATCHED_ID_BITS, generation_in
from corefs_fuse.meta.steps import Put


class SegmentRow(NamedTuple):
    id: int
    ref: bytes
    layout: bytes
    length: int


class Group(NamedTuple):
    """The live segments that share one layout."""

    layout: bytes
    segments: int
    length: int


class Catalog:
    """Only additions and removals are shared. Each client keeps its own layouts and dead marks."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def get(self, segment: int) -> tuple[bytes, bytes] | None:
        rows = self._db.recall("segment", "SELECT ref, layout FROM segment WHERE id = ?", segment)
        return rows[0] if rows else None

    def row(self, segment: int) -> SegmentRow:
        sql = "SELECT id, ref, layout, length FROM segment WHERE id = ?"
        return SegmentRow(*self._db.query(sql, segment)[0])

    def add(self, rows: Sequence[SegmentRow]) -> None:
        """Take in rows that a log record carries."""
        if rows:
            self._db.replay(Put("segment", rows))

    def revive(self, row: SegmentRow) -> None:
        """Use a segment again that had no extent left. Every client then drops its dead mark."""
        self._db.put("segment", row)

    def remove(self, segment: int) -> None:
        self._db.delete("segment", segment)

    def set_layout(self, segment: int, layout: bytes) -> None:
        self._db.write("UPDATE segment SET layout = ? WHERE id = ?", layout, segment)

    def ids_between(self, first: int, last: int, limit: int) -> list[int]:
        sql = "SELECT id FROM segment WHERE id BETWEEN ? AND ? ORDER BY id LIMIT ?"
        return [segment for (segment,) in self._db.query(sql, first, last, limit)]

    def last_id(self) -> int:
        return self._db.value("SELECT max(id) FROM segment") or 0

    def rows_between(self, first: int, last: int, limit: int) -> list[tuple[int, bytes, bytes]]:
        """(id, reference, layout), in the order of ids."""
        sql = "SELECT id, ref, layout FROM segment WHERE id BETWEEN ? AND ? ORDER BY id LIMIT ?"
        return self._db.query(sql, first, last, limit)

    def total_length(self) -> int:
        """The bytes in live segments."""
        return int(self._db.value("SELECT length FROM catalog_total"))

    def length_under(self, generation: bytes) -> int:
        """The bytes in live segments under one key, which is not the volume's first."""
        sql = "SELECT length FROM generation_total WHERE generation = ?"
        return self._db.value(sql, generation) or 0

    def key_generations(self, after: int, limit: int) -> list[tuple[int, bytes | None]]:
        """Ids in order, each with the generation of its key, or None if the segment is dead."""
        generation = f"iif(dead_since_s IS NULL, {generation_in('ref')}, NULL)"
        sql = f"SELECT id, {generation} FROM segment WHERE id > ? ORDER BY id LIMIT ?"
        return self._db.query(sql, after, limit)

    def live_count(self) -> int:
        return int(self._db.value("SELECT segments FROM catalog_total"))

    @property
    def generation(self) -> int:
        """It changes when the whole table is replaced. The numbers of changes then start anew."""
        return self._db.file_number

    def last_change(self) -> int:
        return self._db.value("SELECT max(number) FROM layout_change") or 0

    def changed_layouts(self, after: int, limit: int) -> list[tuple[int, bytes]]:
        """Those that have gained or lost a segment, each with the number of its last change."""
        sql = "SELECT number, layout FROM layout_change WHERE number > ? ORDER BY number LIMIT ?"
        return self._db.query(sql, after, limit)

    def version_near(self, segment: int) -> tuple[int, int]:
        """A value that changes with each row whose id differs only in `WATCHED_ID_BITS`."""
        sql = "SELECT count FROM range_change WHERE ids = ?"
        return self.generation, self._db.value(sql, segment >> WATCHED_ID_BITS) or 0

    def group(self, layout: bytes) -> Group | None:
        rows = self._db.query("SELECT * FROM layout_total WHERE layout = ?", layout)
        return Group(*rows[0]) if rows else None

    def layouts(self, after: bytes, limit: int) -> list[bytes]:
        sql = "SELECT layout FROM layout_total WHERE layout > ? ORDER BY layout LIMIT ?"
        return [layout for (layout,) in self._db.query(sql, after, limit)]

    def groups(self) -> Iterator[Group]:
        """Each is read as it is drawn."""
        sql, layout = "SELECT * FROM layout_total WHERE layout > ? ORDER BY layout LIMIT 1", b""
        while rows := self._db.query(sql, layout):
            yield (group := Group(*rows[0]))
            layout = group.layout

    def with_layout(self, layout: bytes, after: int, limit: int) -> list[int]:
        sql = "SELECT id FROM segment WHERE dead_since_s IS NULL AND layout = ? AND id > ?"
        return [
            row[0] for row in self._db.query(sql + " ORDER BY id LIMIT ?", layout, after, limit)
        ]

    def mark_dead(self, segment: int, now_s: float) -> None:
        """Note that no extent uses a segment. None ever will again. The earliest time stays."""
        sql = "UPDATE segment SET dead_since_s = ?1 WHERE id = ?2 AND ifnull(dead_since_s > ?1, 1)"
        self._db.write(sql, now_s, segment)

    def dead_since_s(self, segment: int) -> float | None:
        since_s: float | None = self._db.value(
            "SELECT dead_since_s FROM segment WHERE id = ?", segment
        )
        return since_s

    def dead(self) -> Iterator[tuple[int, int, float]]:
        """(id, length, since when) of each segment marked dead, each read as it is drawn."""
        first = "SELECT id, length, dead_since_s FROM segment INDEXED BY dead WHERE {} LIMIT 1"
        as_old = first.format("dead_since_s = ? AND id > ? ORDER BY id")
        younger = first.format("dead_since_s > ? ORDER BY dead_since_s, id")
        segment, since_s = 0, -math.inf
        while rows := self._db.query(as_old, since_s, segment) or self._db.query(younger, since_s):
            yield rows[0]
            segment, _, since_s = rows[0]
