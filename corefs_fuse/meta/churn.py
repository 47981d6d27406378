"""How much file data was overwritten or deleted lately, by any client. Ransomware shows in that."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from corefs_fuse import runtime
from corefs_fuse.meta.database import Database
from corefs_fuse.meta.extents import Extent
from corefs_fuse.meta.schema import INLINE, SHARED, TREE_SPAN
from corefs_fuse.meta.steps import Delete, Put, Row, Step
from corefs_fuse.meta.values import LocalValue, Values
from corefs_fuse.reports import ChurnStatus

_NLINK, _ALLOCATED, _CTIME = map(SHARED["inode"].columns.index, ("nlink", "allocated", "ctime_ns"))
_HOURS = 24  # a large volume takes that long to encrypt over a home line
_LEAST_UNUSUAL_BYTES = 4 * 2**20  # on a new volume, any deletion is a large share


class _Hour(NamedTuple):
    number: int
    lost_bytes: int
    live_bytes: int  # the most that the files had before a loss; snapshots would dilute the share


_RECENT = LocalValue[list[_Hour]]("churn", list[_Hour], [])

_Versions = list[tuple[Row | None, Row | None]]  # of each inode, before and after a transaction


def _hour_of(time_ns: int) -> int:
    return time_ns // (3600 * 10**9)


def _held_bytes(row: Row | None) -> int:
    """What an inode adds to the live tree."""
    return int(row[_ALLOCATED]) if row and row[_NLINK] and row[0] < TREE_SPAN else 0


def _versions(steps: list[Step], row_before: Callable[[int], Row | None]) -> _Versions:
    rows: dict[int, Row | None] = {}
    for step in steps:
        if isinstance(step, Delete) and step.table == "inode":
            rows.update((key[0], None) for key in step.keys)
        elif isinstance(step, Put) and step.table == "inode":
            rows.update((row[0], row) for row in step.rows)
    return [(row_before(ino), new) for ino, new in rows.items()]


def _lost_bytes(steps: list[Step], versions: _Versions) -> int:
    """A file has lost what it had and was given, less what it has now."""
    lost = sum(_held_bytes(old) for old, new in versions if not new)
    changed = [(old, new) for old, new in versions if old and new and _held_bytes(old)]
    written = _written_bytes(steps) if changed else Counter()
    for old, new in changed:
        given = written[new[0]] if old[_CTIME] != new[_CTIME] else 0  # upkeep only moves bytes
        gone = _held_bytes(old) + given - _held_bytes(new)
        lost += min(max(gone, 0), _held_bytes(old))
    return lost


def _written_bytes(steps: list[Step]) -> Counter[int]:
    """By inode. An extent on part of a run is only what a write has left of an older one."""
    written: Counter[int] = Counter()
    for step in steps:
        for row in step.rows if isinstance(step, Put) and step.table == "extent" else ():
            extent = Extent(*row)
            if extent.segment == INLINE or extent.length == extent.run_bytes:
                written[extent.ino] += extent.length
    return written


class Churn:
    def __init__(self, values: Values, db: Database) -> None:
        self._values = values
        self._db = db

    def recent(self) -> list[_Hour]:
        now = _hour_of(runtime.now_ns())
        return [each for each in self._values.get(_RECENT) if 0 <= now - each.number < _HOURS]

    def include(self, hours: list[_Hour]) -> None:
        """Take in other counts of the same history. For each hour, the higher one holds."""
        merged = {each.number: each for each in self.recent()}
        for each in hours:
            merged[each.number] = _Hour(*map(max, each, merged.get(each.number, each)))
        self._values.set(_RECENT, list(merged.values()))

    def note(
        self, steps: list[Step], row_before: Callable[[int], Row | None], applied: bool
    ) -> None:
        """Take in a transaction, which the tables have already if it is `applied`.

        `row_before` gives an inode's row as it was before that.
        """
        versions = _versions(steps, row_before)
        if lost := _lost_bytes(steps, versions):
            live = int(self._db.value("SELECT bytes FROM live_total"))
            if applied:
                live += sum(_held_bytes(old) - _held_bytes(new) for old, new in versions)
            # A client that attaches or catches up meets transactions of long ago.
            now_ns = runtime.now_ns()
            changed_ns = max((int(new[_CTIME]) for _, new in versions if new), default=now_ns)
            hour = _hour_of(min(changed_ns, now_ns))
            lost += sum(each.lost_bytes for each in self.recent() if each.number == hour)
            self.include([_Hour(hour, lost, live)])

    def status(self, unusual_share: float) -> ChurnStatus:
        """With a share of 0, nothing is unusual."""
        hours = self.recent()
        lost = sum(each.lost_bytes for each in hours)
        share = lost / max(1, lost, *(each.live_bytes for each in hours))
        return ChurnStatus(lost, share, 0 < unusual_share <= share and lost >= _LEAST_UNUSUAL_BYTES)
