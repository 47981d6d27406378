"""Reading the database from another thread, while changes go on."""

from collections.abc import Iterator
from typing import Any

from corefs_fuse.meta.files import Connection
from corefs_fuse.meta.schema import SHARED
from corefs_fuse.meta.steps import Put


class Frozen:
    """A saved state that later changes do not reach. It may be read from any one thread.

    It lacks the rows that wait to be swept, so it is the same on every client.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def column(self, sql: str) -> list[Any]:
        return [row[0] for row in self.rows(sql)]

    def rows(self, sql: str, *values: Any) -> Iterator[Any]:
        return self._connection.execute(sql, values)

    def dump(self) -> Iterator[Put]:
        """Steps that build the shared tables."""
        for name, table in SHARED.items():
            key = ", ".join(table.columns[: table.key_length])
            sql = f"SELECT {', '.join(table.columns)} FROM {name} ORDER BY {key}"
            cursor = self._connection.execute(sql)
            while rows := cursor.fetchmany(500):
                yield Put(name, rows)
