"""Ranges of live files that are holes already, though their extents are still in the table.

To delete many extents takes many steps, but a truncation must show at once. So it only hides them.
An extent lies wholly inside a hidden range or wholly outside, and a hidden one never shows again.
"""

from corefs_fuse.meta.database import Database

Range = tuple[int, int]  # its first offset, and the one after its last

# For queries on the table `extent`.
IS_HIDDEN = (
    "EXISTS (SELECT 1 FROM hidden WHERE hidden.ino = extent.ino "
    "AND hidden.start <= extent.start AND extent.start < hidden.stop)"
)

_OVERLAPPING = (
    "SELECT start, stop FROM hidden WHERE ino = ?1 AND start < ?3 AND stop > ?2 AND start >= "
    "coalesce((SELECT max(start) FROM hidden WHERE ino = ?1 AND start <= ?2), 0) "
    "ORDER BY start LIMIT ?4"
)


class Hidden:
    """Snapshots know nothing of these ranges, so none may be taken while there is one."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def inodes(self) -> list[int]:
        return [ino for (ino,) in self._db.query("SELECT DISTINCT ino FROM hidden")]

    def is_empty(self) -> bool:
        return not self._db.recall("hidden", "SELECT 1 FROM hidden LIMIT 1")

    def overlapping(self, ino: int, start: int, end: int, limit: int = -1) -> list[Range]:
        return [] if self.is_empty() else self._db.query(_OVERLAPPING, ino, start, end, limit)

    def covers(self, ino: int, offset: int) -> bool:
        return bool(self.overlapping(ino, offset, offset + 1))

    def gaps(self, ino: int, start: int, end: int) -> list[Range]:
        """The parts of a range that are not hidden."""
        found = []
        for low, high in self.overlapping(ino, start, end):
            if start < low:
                found.append((start, low))
            start = high
        return [*found, (start, end)] if start < end else found

    def add(self, ino: int, start: int, end: int) -> None:
        for low, high in self.overlapping(ino, start, end):
            self._db.delete("hidden", ino, low)
            start, end = min(start, low), max(end, high)
        self._db.put("hidden", (ino, start, end))

    def remove(self, ino: int, start: int, end: int) -> None:
        """No hidden extent may be left between these offsets."""
        for low, high in self.overlapping(ino, start, end):
            if low < start:
                self._db.put("hidden", (ino, low, start))
            else:
                self._db.delete("hidden", ino, low)
            if end < high:
                self._db.put("hidden", (ino, end, high))
