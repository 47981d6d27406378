"""Where each stretch of a file lies. What no extent covers is a hole."""

from collections.abc import Sequence
from typing import NamedTuple

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.past import Past
from corefs_fuse.meta.schema import IN_USE, INLINE, SHARED, TREE_SPAN, key_of
from corefs_fuse.meta.steps import Row
from corefs_fuse.meta.values import LocalValue

END_OF_FILE = 2**63 - 1
MAX_EXTENT_BYTES = 4 * 2**20  # as long as a run can be
# Segments have shrunk that `Extents.shrunk_segments` does not list, so look at them all.
FULL_SWEEP_DUE = LocalValue("full_sweep_due", bool, False)


class Extent(NamedTuple):
    """`length` bytes of a file: a slice, `skip` bytes in, of one run in a segment."""

    ino: int
    start: int
    length: int
    segment: int = INLINE
    position: int = 0
    run_bytes: int = 0
    packed_sizes: bytes = b""
    skip: int = 0
    inline: bytes = b""

    @property
    def end(self) -> int:
        return self.start + self.length

    @property
    def run(self) -> tuple[int, int, int, bytes]:
        return self.segment, self.position, self.run_bytes, self.packed_sizes

    def clip(self, start: int, end: int) -> "Extent":
        """The part that lies between two offsets of the file."""
        if start <= self.start and self.end <= end:
            return self
        cut, length = max(start - self.start, 0), min(end, self.end) - max(start, self.start)
        if self.segment == INLINE:
            return Extent(
                self.ino, self.start + cut, length, inline=self.inline[cut : cut + length]
            )
        return self._replace(start=self.start + cut, length=length, skip=self.skip + cut)


def extent_in(
    run: tuple[int, int, int, bytes], ino: int, start: int, length: int, skip: int = 0
) -> Extent:
    """An extent on a run, given as its segment, position, plaintext bytes and chunk sizes."""
    return Extent(ino, start, length, *run, skip)


def _in_any_tree(condition: str) -> str:
    """A query for each row once. A past row goes by the inode of the last snapshot to show it."""
    last = "SELECT max(number) FROM snapshot WHERE number BETWEEN since AND until"
    return (
        f"SELECT * FROM extent WHERE {condition} AND {IN_USE['extent']} UNION ALL "
        f"SELECT ino + {TREE_SPAN} * ({last}), {', '.join(SHARED['extent'].columns[1:])} "
        f"FROM past_extent WHERE {condition} AND {IN_USE['past_extent']}"
    )


_IN_SEGMENT = _in_any_tree("segment = ?1")
_IN_RUN = _in_any_tree("segment = ?1 AND position = ?2")


class Extents:
    """The calls that go by segment cover the snapshots too.

    They give an extent that the live tree shares with snapshots only once, as a live one.
    """

    def __init__(self, db: Database, past: Past) -> None:
        # Segments that have lost live data since the collector last looked.
        self.shrunk_segments: set[int] = set()
        self._db = db
        self._past = past

    def overlapping(self, ino: int, start: int, end: int, limit: int = -1) -> list[Extent]:
        if is_view := self._past.is_view(ino):
            # The extent before could lie behind any number of rows that the snapshot does not show.
            earliest = f"?2 - {MAX_EXTENT_BYTES}"
        else:
            earliest = "coalesce((SELECT max(start) FROM extent WHERE ino = ?1 AND start <= ?2), 0)"
        sql = (
            "SELECT * FROM extent WHERE ino = ?1 AND start < ?3 AND start + length > ?2 "
            f"AND start >= {earliest} ORDER BY start LIMIT ?4"
        )
        rows = self._past.query("extent", sql, ino, start, end, limit)
        return [Extent(ino, *row[1:]) if is_view else Extent(*row) for row in rows]

    def put(self, extent: Extent) -> None:
        """Store an extent over a hole, or in place of one that has the same bytes elsewhere.

        Such a move holds for every snapshot that shares the extent. Different bytes need `punch`.
        """
        ino, start, length = extent[:3]
        if self._past.is_view(ino):
            return self._past.move_extent(extent)
        sql = "SELECT length FROM extent WHERE ino = ? AND start = ?"
        if self._past.has(ino) and self._db.value(sql, ino, start) != length:
            self._past.keep("extent", ino, start)
        self._db.put("extent", extent)

    def punch(self, ino: int, start: int, end: int) -> int:
        """Make a hole, and return how many bytes were there."""
        removed = 0
        for extent in self.overlapping(ino, start, end):
            removed += min(end, extent.end) - max(start, extent.start)
            self.shrunk_segments.add(extent.segment)
            if extent.start < start:
                self.put(extent.clip(0, start))
            else:
                self._past.keep("extent", ino, extent.start)
                self._db.delete("extent", ino, extent.start)
            if extent.end > end:
                self.put(extent.clip(end, END_OF_FILE))
        return removed

    def note_replaced(self, table: str, rows: Sequence[Row]) -> None:
        """Call this before a replay puts or deletes these rows."""
        key = key_of(table)
        sql = f"SELECT segment FROM {table} WHERE {' AND '.join(f'{each} = ?' for each in key)}"
        segments = (self._db.value(sql, *row[: len(key)]) for row in rows)
        self.shrunk_segments.update(filter(None, segments))

    def uses(self, segment: int) -> bool:
        return bool(self._db.query(f"{_IN_SEGMENT} LIMIT 1", segment))

    def in_segment(self, segment: int) -> list[Extent]:
        return [Extent(*row) for row in self._db.query(f"{_IN_SEGMENT} ORDER BY position", segment)]

    def in_run(self, segment: int, position: int) -> list[Extent]:
        return [Extent(*row) for row in self._db.query(_IN_RUN, segment, position)]

    def sharers(self, extent: Extent) -> list[int]:
        """The inodes that this one extent stands for: any live one first, then in snapshots."""
        return self._past.inodes_showing(extent.ino, extent.start)

    def inline_bytes(self) -> int:
        return int(self._db.value(f"SELECT total(length) FROM ({_IN_SEGMENT})", INLINE))
