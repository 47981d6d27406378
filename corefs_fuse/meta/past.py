"""Snapshots, as the rows that have changed since. docs/format.md has the rules.

A snapshot shows a live row until that row first changes. The row as it was then goes into a `past`
table, with the range of snapshots that show it. The snapshots of corefs 0.1 are instead whole
copies among the live rows, and nothing here but their deletion concerns them.
"""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import msgspec

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.schema import (
    CHECKPOINT_INO,
    IN_USE,
    ROOT_INO,
    SHARED,
    SNAPSHOTS_INO,
    TREE_SPAN,
    TREE_TABLES,
    key_of,
)
from corefs_fuse.meta.steps import Delete, Row

_PAGE_ROWS = 250
_MIN_WINDOW_ROWS = 16
_ORDER = {"entry": "cookie", "extent": "start"}


class _Snapshot(NamedTuple):
    number: int
    next_number: int  # inodes and entries from this number on were made later
    scheduled: bool
    left_out: frozenset[int]

    def has(self, ino: int) -> bool:
        return ino < self.next_number and ino not in self.left_out


def in_tree_of(ino: int, other: int) -> int:
    """The number by which the tree that has `ino` shows another inode."""
    return other | (ino - ino % TREE_SPAN)


@cache
def _as_of(table: str, first_parameter: int) -> str:
    """A prefix that has a query see a table as a snapshot does."""
    number, next_number = f"?{first_parameter}", f"?{first_parameter + 1}"
    columns, key = SHARED[table].columns, key_of(table)
    # Without the first plus, a row id would not be looked up in a column that has no type. Without
    # the second, that bound could take the place of the query's own in the search of an index.
    same_key = " AND ".join(f"past.{column} = +live.{column}" for column in key)
    return (
        f"WITH {table} AS (SELECT {', '.join(columns)} FROM past_{table} "
        f"WHERE until >= {number} AND since <= {number} AND {columns[len(key)]} NOT NULL "
        f"UNION ALL SELECT * FROM main.{table} AS live "
        f"WHERE +{'cookie' if table == 'entry' else 'ino'} < {next_number} AND NOT EXISTS "
        f"(SELECT 1 FROM past_{table} AS past WHERE {same_key} AND until >= {number})) "
    )


_MATCH = {table: " AND ".join(f"{each} = ?" for each in key_of(table)) for table in TREE_TABLES}


class Past:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.reload()

    def reload(self) -> None:
        sql = "SELECT number, next_number, scheduled, orphans FROM snapshot ORDER BY number"
        self._in_order = [self._parse(*row) for row in self._db.query(sql)]
        self._by_number = {each.number: each for each in self._in_order}
        self._dropped = {number for (number,) in self._db.query("SELECT number FROM dropped")}

    def _parse(self, number: int, next_number: int, scheduled: int, orphans: bytes) -> _Snapshot:
        try:
            left_out = {CHECKPOINT_INO, SNAPSHOTS_INO, *msgspec.msgpack.decode(orphans)}
        except (msgspec.DecodeError, TypeError) as error:
            raise self._db.damaged(error) from error
        return _Snapshot(number, next_number, bool(scheduled), frozenset(left_out))

    def add(self, number: int, next_number: int, scheduled: bool, orphans: list[int]) -> None:
        """Make the live rows a snapshot, but for those of files that have no name."""
        row = (number, next_number, int(scheduled), msgspec.msgpack.encode(orphans))
        self._db.put("snapshot", row)
        self._by_number[number] = self._parse(*row)
        self._in_order.append(self._by_number[number])

    def drop(self, number: int) -> None:
        """It is gone at once. Its rows wait for `sweep`, and no query finds them meanwhile."""
        self._db.drop_tree(number)
        self._dropped.add(number)
        if snapshot := self._by_number.pop(number, None):
            self._in_order.remove(snapshot)

    def is_scheduled(self, number: int) -> bool:
        return number in self._by_number and self._by_number[number].scheduled

    def is_view(self, ino: int) -> bool:
        """Whether this is an inode of a snapshot that has no rows under its own numbers."""
        return ino // TREE_SPAN in self._by_number

    def changed_since_latest(self) -> bool:
        """Every change to a tree changes an inode that was there before, if only a directory."""
        sql = "SELECT 1 FROM past_inode WHERE until >= ? LIMIT 1"
        return not self._in_order or bool(self._db.query(sql, self._in_order[-1].number))

    def next_number(self, number: int) -> int:
        """Inodes and entries from this number on were made after a snapshot."""
        return self._by_number[number].next_number if number in self._by_number else TREE_SPAN

    def changed_inodes(self, first: int, last: int) -> Iterator[int | None]:
        """Those of snapshot `first` that have changed before the one after `last`.

        None stands for a row that was passed over, so that the caller can pause.
        """
        sql = "SELECT until, ino, since FROM past_inode WHERE (until, ino) > (?, ?) AND until <= ?"
        after: Row = (first, 0)
        while page := self._db.query(f"{sql} ORDER BY until, ino LIMIT {_PAGE_ROWS}", *after, last):
            after = page[-1][:2]
            yield from (ino if since <= first else None for _, ino, since in page)

    def changed_names(self, parent: int, first: int, last: int) -> Iterator[bytes | None]:
        """Likewise, the names in a directory that were removed or replaced."""
        sql = "SELECT name, until, since FROM past_entry WHERE parent = ?"
        sql += f" AND (name, until) > (?, ?) ORDER BY name, until LIMIT {_PAGE_ROWS}"
        after: Row = (b"", 0)
        while page := self._db.query(sql, parent, *after):
            after = page[-1][:2]
            for name, until, since in page:
                yield name if since <= first <= until <= last else None

    def query(self, table: str, sql: str, ino: int, *values: Any) -> list[Any]:
        """Query one table of the tree that has `ino`, which is the first parameter.

        Parameters must be numbered. Pass inode numbers in the result through `in_tree_of`.
        """
        if ino < TREE_SPAN:
            return self._db.query(sql, ino, *values)
        number, stored_ino = divmod(ino, TREE_SPAN)
        snapshot = self._by_number.get(number)
        if not snapshot or (table == "inode" and stored_ino == ROOT_INO):  # a root has its own row
            return [] if number in self._dropped else self._db.query(sql, ino, *values)
        if not snapshot.has(stored_ino):
            return []
        sql = _as_of(table, len(values) + 2) + sql
        return self._db.query(sql, stored_ino, *values, number, snapshot.next_number)

    def page(
        self, table: str, ino: int, after: int, last: int, limit: int, where: str = "1", *more: Any
    ) -> list[Any]:
        """Up to `limit` entries or extents of a view's inode, whose cookie or start is in a range.

        The rows come from two tables, and either may have a long stretch that the snapshot does not
        show. So both are read in one window, which moves on. `where` has parameters from ?5 on.
        """
        owner, order = key_of(table)[0], _ORDER[table]
        within = f"WHERE {owner} = ?1 AND {order} > ?2 AND {order} <= ?3"
        sql = f"SELECT * FROM {table} {within} AND {where} ORDER BY {order} LIMIT ?4"
        if limit < 0:
            return self.query(table, sql, ino, after, last, limit, *more)
        if table == "entry":
            last = min(last, self._by_number[ino // TREE_SPAN].next_number - 1)
        rows: list[Any] = []
        window_rows = max(limit, _MIN_WINDOW_ROWS)
        while after < last and len(rows) < limit:
            stop = last
            for source in (table, f"past_{table}"):
                nth = f"SELECT {order} FROM {source} {within} ORDER BY {order} LIMIT 1 OFFSET ?4"
                found = self._db.value(nth, ino % TREE_SPAN, after, stop, window_rows)
                stop = stop if found is None else found
            rows += self.query(table, sql, ino, after, stop, limit - len(rows), *more)
            after, window_rows = stop, 2 * window_rows
        return rows

    def _latest_with(self, ino: int) -> _Snapshot | None:
        for snapshot in reversed(self._in_order):
            if snapshot.has(ino):
                return snapshot
            if ino >= snapshot.next_number or ino in (CHECKPOINT_INO, SNAPSHOTS_INO):
                break
        return None

    def has(self, ino: int) -> bool:
        """Whether some snapshot shows a live inode, as it is or as it was."""
        return self._latest_with(ino) is not None

    def _first_showing(self, table: str, key: Row, made_number: int) -> int:
        """No snapshot below this number shows the live row."""
        sql = f"SELECT max(until) FROM past_{table} WHERE {_MATCH[table]}"
        first = bisect_right(self._in_order, made_number, key=lambda each: each.next_number)
        return max((self._db.value(sql, *key) or 0) + 1, self._in_order[first].number)

    def keep(self, table: str, *key: Any) -> None:
        """Call this before a live row is changed, deleted or made."""
        if not (latest := self._latest_with(key[0])):
            return
        rows = self._db.query(f"SELECT * FROM {table} WHERE {_MATCH[table]}", *key)
        made_number = key[0]
        if table == "entry":  # its cookie tells its age, so that its absence needs no row
            if not rows or rows[0][-1] >= latest.next_number:
                return
            made_number = rows[0][-1]
        since = self._first_showing(table, key, made_number)
        if since <= latest.number:
            row = rows[0] if rows else [None] * len(SHARED[table].columns)
            self._db.put(f"past_{table}", (*key, latest.number, since, *row[len(key) :]))

    def _range_showing(self, table: str, ino: int, *rest_of_key: Any) -> tuple[int, int] | None:
        """`until` and `since` of the past row that a snapshot's inode shows."""
        number, stored_ino = divmod(ino, TREE_SPAN)
        sql = f"SELECT until, since FROM past_{table} WHERE {_MATCH[table]} AND until >= ? LIMIT 1"
        rows = self._db.query(sql, stored_ino, *rest_of_key, number)
        return rows[0] if rows else None

    def move_extent(self, extent: Row) -> None:
        """Put the same bytes in a new place, in whichever row a snapshot's extent comes from."""
        ino, start, *rest = extent
        if span := self._range_showing("extent", ino, start):
            self._db.put("past_extent", (ino % TREE_SPAN, start, *span, *rest))
        else:
            self._db.put("extent", (ino % TREE_SPAN, start, *rest))

    def inodes_showing(self, ino: int, start: int) -> list[int]:
        """Every inode, live or in a snapshot, that shows the same row as this one's extent."""
        stored_ino = ino % TREE_SPAN
        if ino >= TREE_SPAN and not self.is_view(ino):
            return [ino]
        if span := self.is_view(ino) and self._range_showing("extent", ino, start):
            live, (until, since) = [], span
        elif latest := self._latest_with(stored_ino):
            live, until = [stored_ino], latest.number
            since = self._first_showing("extent", (stored_ino, start), stored_ino)
        else:
            return [ino]
        showing = [each for each in self._in_order if since <= each.number <= until]
        return live + [
            each.number * TREE_SPAN + stored_ino for each in showing if each.has(stored_ino)
        ]

    @property
    def sweep_due(self) -> bool:
        return bool(self._dropped)

    def sweep(self) -> Iterator[set[int]]:
        """Delete the rows of dropped snapshots, a few at each step. Yield the segments they used.

        Each client does this for itself, and the log has none of it.
        """
        dropped, file_number = sorted(self._dropped), self._db.file_number
        for table in TREE_TABLES:
            yield from self._sweep_range(f"past_{table}", 0)
            for number in dropped:
                yield from self._sweep_range(table, number * TREE_SPAN)
        # The database may have been replaced meanwhile, by one that is yet to be swept.
        if self._db.file_number == file_number:
            self._db.note_swept(dropped)
            self._dropped.difference_update(dropped)

    def _sweep_range(self, table: str, first_ino: int) -> Iterator[set[int]]:
        key = key_of(table)
        columns, marks = ", ".join(key), ", ".join("?" * len(key))
        sql = (
            f"SELECT {IN_USE[table]}, {'segment' if table.endswith('extent') else 0}, {columns} "
            f"FROM {table} WHERE ({columns}) > ({marks}) AND {key[0]} < ? "
            f"ORDER BY {columns} LIMIT {_PAGE_ROWS}"
        )
        after: Row = [first_ino] * len(key)  # no tree has an inode 0
        while page := self._db.query(sql, *after, first_ino + TREE_SPAN):
            after = page[-1][2:]
            if unused := [row for row in page if not row[0]]:
                self._db.replay(Delete(table, [row[2:] for row in unused]))
            yield {row[1] for row in unused if row[1]}
