"""Where there is room to gain, as this client last found it. All of it can be found anew."""

from collections.abc import Iterable, Iterator

from corefs_fuse.meta.database import Database

_PAGE = 256


class Slack:
    """Lists segments to look at, those worth compacting, and the fragmented regions of files."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def _pages(self, sql: str, *values: object) -> Iterator[int]:
        after = 0
        while page := self._db.query(f"{sql} ORDER BY segment LIMIT {_PAGE}", after, *values):
            yield from (segment for (segment,) in page)
            after = page[-1][0]

    def note_shrunk(self, segments: Iterable[int]) -> None:
        if rows := [(segment,) for segment in segments if segment]:
            self._db.write_rows("INSERT OR IGNORE INTO shrunk VALUES (?)", rows)

    def has_shrunk(self) -> bool:
        return bool(self._db.query("SELECT 1 FROM shrunk LIMIT 1"))

    def shrunk(self) -> Iterator[int]:
        """The segments that are new, or have lost live data, since `forget`."""
        return self._pages("SELECT segment FROM shrunk WHERE segment > ?")

    def forget(self, segment: int) -> None:
        for table in ("shrunk", "slack"):
            if self._db.query(f"SELECT 1 FROM {table} WHERE segment = ?", segment):
                self._db.write(f"DELETE FROM {table} WHERE segment = ?", segment)

    def record(self, segment: int, live_bytes: int, share: float, small: bool) -> None:
        self._db.write("REPLACE INTO slack VALUES (?, ?, ?, ?)", segment, live_bytes, share, small)

    def small_or_below(self, share: float) -> Iterator[int]:
        sql = "SELECT segment FROM slack WHERE segment > ? AND (small OR share < ?)"
        return self._pages(sql, share)

    def note_fragmented(self, ino: int, start: int) -> None:
        self._db.write("INSERT OR IGNORE INTO fragmented VALUES (?, ?)", ino, start)

    def forget_fragmented(self, ino: int, start: int) -> None:
        if self._db.query("SELECT 1 FROM fragmented WHERE ino = ? AND start = ?", ino, start):
            self._db.write("DELETE FROM fragmented WHERE ino = ? AND start = ?", ino, start)

    def fragmented(self) -> Iterator[tuple[int, int]]:
        sql = f"SELECT * FROM fragmented WHERE (ino, start) > (?, ?) ORDER BY 1, 2 LIMIT {_PAGE}"
        after = (0, 0)
        while page := self._db.query(sql, *after):
            yield from page
            after = page[-1]
