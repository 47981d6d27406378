"""Where each stretch of a file lies. What no extent covers is a hole."""

from typing import NamedTuple

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.schema import INLINE
from corefs_fuse.meta.values import LocalValue

END_OF_FILE = 2**63 - 1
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


class Extents:
    def __init__(self, db: Database) -> None:
        # Segments that have lost live data since the collector last looked.
        self.shrunk_segments: set[int] = set()
        self._db = db

    def overlapping(self, ino: int, start: int, end: int, limit: int = -1) -> list[Extent]:
        rows = self._db.query(
            "SELECT * FROM extent WHERE ino = ?1 AND start < ?3 AND start + length > ?2 "
            "AND start >= coalesce((SELECT max(start) FROM extent WHERE ino = ?1 AND start <= ?2), "
            "0) ORDER BY start LIMIT ?4",
            *(ino, start, end, limit),
        )
        return [Extent(*row) for row in rows]

    def put(self, extent: Extent) -> None:
        """Store an extent over a hole, or in place of the one with the same start and length."""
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
                self._db.delete("extent", ino, extent.start)
            if extent.end > end:
                self.put(extent.clip(end, END_OF_FILE))
        return removed

    def uses(self, segment: int) -> bool:
        return bool(self._db.query("SELECT 1 FROM extent WHERE segment = ? LIMIT 1", segment))

    def in_segment(self, segment: int) -> list[Extent]:
        rows = self._db.query("SELECT * FROM extent WHERE segment = ? ORDER BY position", segment)
        return [Extent(*row) for row in rows]

    def in_run(self, segment: int, position: int) -> list[Extent]:
        sql = "SELECT * FROM extent WHERE segment = ? AND position = ?"
        return [Extent(*row) for row in self._db.query(sql, segment, position)]

    def inline_bytes(self) -> int:
        return int(self._db.value("SELECT total(length) FROM extent WHERE segment = ?", INLINE))
