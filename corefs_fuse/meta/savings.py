"""How many bytes the live files share, which is what clones and deduplication have saved."""

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.schema import TREE_SPAN

# Each extent's overlap with those that begin before it in its run.
_OVERLAP = f"""
SELECT count(*), ifnull(sum(max(0, min(stop, reached) - skip)), 0) FROM (
    SELECT skip, skip + length AS stop, max(skip + length) OVER (
        PARTITION BY position ORDER BY skip ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    ) AS reached FROM extent WHERE segment = ? AND ino < {TREE_SPAN}
)
"""


class Savings:
    """Triggers list the segments that may have shared bytes, and mark those that change."""

    def __init__(self, db: Database) -> None:
        self._db = db

    @property
    def total_bytes(self) -> int:
        """As of each segment's last `recount`."""
        return int(self._db.value("SELECT bytes FROM saved_total") or 0)

    def recount(self) -> bool:
        """Count one segment that has changed. Tell whether there was any."""
        rows = self._db.query("SELECT segment, bytes FROM saved WHERE stale LIMIT 1")
        for segment, before in rows:
            [(extents, now)] = self._db.query(_OVERLAP, segment)
            if extents:
                self._db.write("REPLACE INTO saved VALUES (?, ?, 0)", segment, now)
            else:
                self._db.write("DELETE FROM saved WHERE segment = ?", segment)
            total = self.total_bytes + now - before
            self._db.write("REPLACE INTO saved_total VALUES (0, ?)", total)
        return bool(rows)
