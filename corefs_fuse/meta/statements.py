"""The SQL that carries out the log's steps."""

import re
from functools import lru_cache

from corefs_fuse.meta.schema import CHECKPOINT_INO, SHARED, SNAPSHOTS_INO, TREE_SPAN

PUT = {
    name: f"INSERT OR REPLACE INTO {name} ({', '.join(table.columns)}) "
    f"VALUES ({', '.join('?' * len(table.columns))})"
    for name, table in SHARED.items()
}
DELETE = {
    name: f"DELETE FROM {name} WHERE "
    + " AND ".join(f"{column} = ?" for column in table.columns[: table.key_length])
    for name, table in SHARED.items()
}


@lru_cache(maxsize=256)
def tables_in(sql: str) -> list[str]:
    """The shared tables that a statement may change, other than by a trigger."""
    return sorted(SHARED.keys() & set(re.findall(r"\w+", sql)))


def copy_tree_sql(name: str) -> str:
    columns = SHARED[name].columns
    moved = [f"{column} + ?1" if column in ("ino", "parent") else column for column in columns]
    return (
        f"INSERT INTO {name} ({', '.join(columns)}) SELECT {', '.join(moved)} FROM {name} "
        f"WHERE {columns[0]} BETWEEN {CHECKPOINT_INO + 1} AND {TREE_SPAN - 1} "
        f"AND {columns[0]} != {SNAPSHOTS_INO} "
        f"AND {columns[0]} NOT IN (SELECT ino FROM inode WHERE nlink = 0)"
    )
