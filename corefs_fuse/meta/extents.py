"""Where each stretch of a file lies. What no extent covers is a hole."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from corefs_fuse.batches import batches
from corefs_fuse.meta.database import Database
from corefs_fuse.meta.hidden import Hidden
from corefs_fuse.meta.past import Past
from corefs_fuse.meta.schema import IN_USE, INLINE, SHARED, TREE_SPAN, key_of
from corefs_fuse.meta.steps import Row
from corefs_fuse.meta.tree import Inode
from corefs_fuse.meta.values import LocalValue

END_OF_FILE = 2**63 - 1
MAX_EXTENT_BYTES = 4 * 2**20  # as long as a run can be
BATCH_EXTENTS = 128  # are deleted in one step of the loop, which takes some milliseconds
_FORMAT_WITH_HIDDEN = 3
# Raising the format locks out older clients, so that is done only to spare the mount a long stop.
_BATCHES_BEFORE_RAISING = 128
# Set by earlier releases, which do not note which segments have shrunk.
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
_OVERLAPS = (
    "FROM extent WHERE ino = ?1 AND start < ?3 AND start + length > ?2 AND start >= "
    "coalesce((SELECT max(start) FROM extent WHERE ino = ?1 AND start <= ?2), 0)"
)


class Extents:
    """The calls that go by segment cover the snapshots too.

    They give an extent that the live tree shares with snapshots only once, as a live one.
    """

    def __init__(
        self,
        db: Database,
        past: Past,
        volume_format: Callable[[], int],
        raise_format: Callable[[int], object],
    ) -> None:
        # Segments that have lost live data. They move to `Slack` when the tables are saved.
        self.shrunk_segments: set[int] = set()
        self.hidden = Hidden(db)
        self._db = db
        self._past = past
        self._format = volume_format
        self._raise_format = raise_format

    def overlapping(self, ino: int, start: int, end: int, limit: int = -1) -> list[Extent]:
        if self._past.is_view(ino):
            # The extent before could lie behind any number of rows that the snapshot does not show.
            after, reaching = start - MAX_EXTENT_BYTES, "start + length > ?5"
            rows = self._past.page("extent", ino, after, end - 1, limit, reaching, start)
            return [Extent(ino, *row[1:]) for row in rows]
        found: list[Extent] = []
        for low, high in self.hidden.gaps(ino, start, end):
            found += self._stored(ino, low, high, limit - len(found))
            if len(found) == limit:
                break
        return found

    def _stored(self, ino: int, start: int, end: int, limit: int = -1) -> list[Extent]:
        """The rows of the table, hidden or not."""
        sql = f"SELECT * {_OVERLAPS} ORDER BY start LIMIT ?4"
        return [Extent(*row) for row in self._past.query("extent", sql, ino, start, end, limit)]

    def put(self, extent: Extent) -> None:
        """Store an extent over a hole, or in place of one that has the same bytes elsewhere.

        Such a move holds for every snapshot that shares the extent. Different bytes need `punch`.
        """
        ino, start, length = extent[:3]
        if self._past.is_view(ino):
            return self._past.move_extent(extent)
        if self.hidden.overlapping(ino, start, start + length):
            for old in self._stored(ino, start, start + length):
                self._delete(old)
            self.hidden.remove(ino, start, start + length)
        sql = "SELECT length FROM extent WHERE ino = ? AND start = ?"
        if self._past.has(ino) and self._db.value(sql, ino, start) != length:
            self._past.keep("extent", ino, start)
        self._db.put("extent", extent)

    def _delete(self, extent: Extent) -> None:
        self.shrunk_segments.add(extent.segment)
        self._past.keep("extent", extent.ino, extent.start)
        self._db.delete("extent", extent.ino, extent.start)

    def _remove(self, extents: list[Extent], start: int, end: int) -> int:
        """Take what lies between two offsets out of these extents, and return its bytes."""
        for extent in extents:
            if extent.start < start:
                self.shrunk_segments.add(extent.segment)
                self.put(extent.clip(0, start))
            else:
                self._delete(extent)
            if extent.end > end:
                self.put(extent.clip(end, END_OF_FILE))
        return sum(min(end, each.end) - max(start, each.start) for each in extents)

    def punch(self, ino: int, start: int, end: int) -> int:
        """Make a hole of a few MiB at most, and return how many bytes were there."""
        return self._remove(self.overlapping(ino, start, end), start, end)

    def cut(self, inode: Inode, start: int, end: int) -> int:
        """As `punch`, for any range. Many extents are only hidden, and left to `sweep`."""
        ino, most = inode.ino, BATCH_EXTENTS
        found = self.overlapping(ino, start, end, most + 1)
        if len(found) > most and self._format() < _FORMAT_WITH_HIDDEN:
            most *= _BATCHES_BEFORE_RAISING
            found = self.overlapping(ino, start, end, most + 1)
        if len(found) <= most:
            return self._remove(found, start, end)
        self._raise_format(_FORMAT_WITH_HIDDEN)
        removed = self._bytes_within(inode, start, min(end, inode.size))
        self._remove([found[0], *self.overlapping(ino, end - 1, end)], start, end)
        self.hidden.add(ino, start, end)
        return removed

    def _bytes_within(self, inode: Inode, start: int, end: int) -> int:
        """Only a file with holes must be counted, and only on the shorter side of the range."""

        def count(start: int, end: int) -> int:
            sql = f"SELECT ifnull(sum(min(start + length, ?3) - max(start, ?2)), 0) {_OVERLAPS}"
            gaps = self.hidden.gaps(inode.ino, start, end)
            return sum(self._db.value(sql, inode.ino, *gap) for gap in gaps)

        if inode.allocated == inode.size:
            return end - start
        if end - start <= inode.size // 2:
            return count(start, end)
        return inode.allocated - count(0, start) - count(end, inode.size)

    def sweep(self, ino: int) -> bool:
        """Delete a batch of a file's hidden extents. Return False if it had no hidden range."""
        for start, end in self.hidden.overlapping(ino, 0, END_OF_FILE, 1):
            batch = self._stored(ino, start, end, BATCH_EXTENTS)
            for extent in batch:
                self._delete(extent)
            if len(batch) < BATCH_EXTENTS:
                self.hidden.remove(ino, start, end)
            return True
        return False

    def start_of_last_batch(self, ino: int) -> int:
        """Where a file ends without its last `BATCH_EXTENTS` rows. It is 0 if it has no others."""
        sql = "SELECT start + length FROM extent WHERE ino = ? ORDER BY start DESC LIMIT 1 OFFSET ?"
        return self._db.value(sql, ino, BATCH_EXTENTS) or 0

    def note_replaced(self, table: str, rows: Sequence[Row]) -> None:
        """Call this before a replay puts or deletes these rows."""
        key = key_of(table)
        sql = f"SELECT segment FROM {table} WHERE {' AND '.join(f'{each} = ?' for each in key)}"
        segments = (self._db.value(sql, *row[: len(key)]) for row in rows)
        self.shrunk_segments.update(filter(None, segments))

    def _shown(self, rows: list[Row]) -> list[Extent]:
        """A hidden row goes by the last snapshot to show it, and is left out if none does."""
        extents = [Extent(*row) for row in rows]
        if self.hidden.is_empty():
            return extents
        return [
            extent._replace(ino=ino)
            for extent in extents
            for ino in (self.sharers(extent)[-1:] if self._is_hidden(extent) else [extent.ino])
        ]

    def _is_hidden(self, extent: Extent) -> bool:
        return self.hidden.covers(extent.ino, extent.start)

    def uses(self, segment: int) -> bool:
        first = self._db.query(f"{_IN_SEGMENT} LIMIT 1", segment)
        return bool(first and (self._shown(first) or self.in_segment(segment)))

    def in_segment(self, segment: int) -> list[Extent]:
        return self._shown(self._db.query(f"{_IN_SEGMENT} ORDER BY position", segment))

    def in_run(self, segment: int, position: int) -> list[Extent]:
        return self._shown(self._db.query(_IN_RUN, segment, position))

    def has_data_in(self, ino: int, segment: int) -> bool:
        sql = "SELECT 1 FROM extent WHERE segment = ? AND +ino = ? LIMIT 1"
        return bool(self._db.query(sql, segment, ino))

    def sharers(self, extent: Extent) -> list[int]:
        """The inodes that this one extent stands for: any live one first, then in snapshots."""
        inodes = self._past.inodes_showing(extent.ino, extent.start)
        return inodes[1:] if inodes and self.hidden.covers(inodes[0], extent.start) else inodes

    def inline_lengths(self, limit: int = -1) -> list[int]:
        sql = f"SELECT length FROM ({_IN_SEGMENT} LIMIT ?2)"
        return [length for (length,) in self._db.query(sql, INLINE, limit)]

    def first_inline(self, limit: int, limit_bytes: int) -> tuple[list[Extent], bool]:
        """A batch of the extents that carry their data, and whether there are more."""
        lengths = self.inline_lengths(limit + 1)
        count = len(next(batches(lengths, limit_bytes, int, limit), []))
        rows = self._db.query(f"{_IN_SEGMENT} LIMIT ?2", INLINE, count)
        return self._shown(rows), count < len(lengths)
