"""The shared tables as steps, a part at a time."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import msgspec

from corefs_fuse.batches import batches
from corefs_fuse.meta.frozen import Frozen
from corefs_fuse.meta.schema import SHARED, key_of
from corefs_fuse.meta.steps import Put

_ROWS_PER_STEP = 500


class Place(NamedTuple):
    """Where a dump goes on: in this table, at the row with this key, or with none at the first."""

    table: str
    key: list[Any]


START = Place(next(iter(SHARED)), [])


def _rows_from(state: Frozen, place: Place) -> Iterator[tuple[str, Any]]:
    tables = list(SHARED)
    for table in tables[tables.index(place.table) :]:
        first = place.key if table == place.table else []
        key, columns = ", ".join(key_of(table)), ", ".join(SHARED[table].columns)
        where = f"WHERE ({key}) >= ({', '.join('?' * len(first))})" if first else ""
        for row in state.rows(f"SELECT {columns} FROM {table} {where} ORDER BY {key}", *first):
            yield table, row


def dump_part(state: Frozen, place: Place, limit_bytes: int) -> tuple[bytes, Place | None]:
    """Packed steps for about `limit_bytes` of rows, and where the next part begins, if any does."""
    encode = msgspec.msgpack.Encoder().encode
    rows: list[tuple[str, Any]] = []
    following = None
    for table, row in _rows_from(state, place):
        packed = encode(row)
        if (limit_bytes := limit_bytes - len(packed)) < 0 and rows:
            following = Place(table, list(row[: SHARED[table].key_length]))
            break
        rows.append((table, msgspec.Raw(packed)))
    steps = (
        Put(table, [row for _, row in batch])
        for table, of_table in groupby(rows, lambda each: each[0])
        for batch in batches(of_table, _ROWS_PER_STEP)
    )
    return b"".join(map(encode, steps)), following
