"""Which files have kept their bytes while their ctime moved on, as with a rename or a chmod.

Recovery from restored hosts must know that, also once the log has been trimmed. The mtime cannot
tell, since a program may set it back after writing.
"""

import stat
from collections.abc import Callable

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.schema import SHARED, TREE_SPAN
from corefs_fuse.meta.steps import Delete, Put, Row, Step, rows_of

_MODE, _CTIME = map(SHARED["inode"].columns.index, ("mode", "ctime_ns"))

# A change that this client has not noted leaves a gap, and the period then starts anew.
_EXTEND = """
INSERT INTO unchanged VALUES (?1, ?2, ?3) ON CONFLICT (ino) DO UPDATE
SET since_ns = CASE until_ns WHEN ?2 THEN since_ns ELSE ?2 END, until_ns = ?3
"""


class Unchanged:
    """Has, for each such file, the last period through which it was not written, as two ctimes."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def note(self, steps: list[Step], row_before: Callable[[int], Row | None]) -> None:
        """Take in a transaction. `row_before` gives an inode's row as it was before that."""
        changes = [step for step in steps if isinstance(step, Put | Delete)]
        written = {row[0] for each in changes if each.table == "extent" for row in rows_of(each)}
        for step in (each for each in changes if each.table == "inode"):
            if isinstance(step, Delete):
                self._db.write_rows("DELETE FROM unchanged WHERE ino = ?", step.keys)
            elif periods := [
                (row[0], before[_CTIME], row[_CTIME])
                for row in step.rows
                if row[0] not in written and stat.S_ISREG(row[_MODE])
                if (before := row_before(row[0])) and before[_CTIME] < row[_CTIME]
            ]:
                self._db.write_rows(_EXTEND, periods)

    def between(self, ino: int, one_ns: int, other_ns: int) -> bool:
        """Whether a file is known to have had the same bytes at these two ctimes."""
        sql = "SELECT 1 FROM unchanged WHERE ino = ? AND since_ns <= ? AND ? <= until_ns"
        return bool(self._db.query(sql, ino % TREE_SPAN, *sorted([one_ns, other_ns])))
