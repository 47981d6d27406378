"""Checks that the tables agree with each other."""

import hashlib
import stat

import msgspec

from corefs_fuse.meta.frozen import Frozen
from corefs_fuse.meta.hidden import IS_HIDDEN
from corefs_fuse.meta.schema import (
    CHECKPOINT_INO,
    ROOT_INO,
    SHARED,
    SNAPSHOTS_INO,
    TREE_SPAN,
    TREE_TABLES,
    key_of,
)

_IS_DIRECTORY = f"mode & {0o170000} = {stat.S_IFDIR}"

# Each query returns the inodes with that fault.
_FAULTS = {
    "its entry names an inode that is missing": (
        "SELECT ino FROM entry WHERE ino NOT IN (SELECT ino FROM inode)"
    ),
    "it has entries but is no directory": (
        "SELECT DISTINCT parent FROM entry WHERE NOT EXISTS "
        f"(SELECT 1 FROM inode WHERE inode.ino = entry.parent AND {_IS_DIRECTORY} AND nlink > 0)"
    ),
    "its link count is wrong": (
        f"SELECT ino FROM inode AS i WHERE nlink != CASE WHEN {_IS_DIRECTORY} AND nlink > 0 THEN "
        "2 + (SELECT count(*) FROM entry JOIN inode USING (ino) "
        f"WHERE entry.parent = +i.ino AND {_IS_DIRECTORY}) "
        "ELSE (SELECT count(*) FROM entry WHERE entry.ino = +i.ino) END "
        f"AND ino NOT IN (SELECT number * {TREE_SPAN} + {ROOT_INO} FROM snapshot)"
    ),
    "it names the wrong parent": (
        f"SELECT ino FROM entry JOIN inode USING (ino) WHERE {_IS_DIRECTORY} "
        "AND entry.parent != inode.parent"
    ),
    "no path leads to it": (
        f"WITH RECURSIVE reached (ino) AS (VALUES ({ROOT_INO}), ({SNAPSHOTS_INO}) "
        "UNION SELECT entry.ino FROM reached JOIN entry ON entry.parent = reached.ino) "
        "SELECT ino FROM inode WHERE nlink > 0 AND ino NOT IN reached"
    ),
    "it has data or attributes but no inode": (
        f"SELECT ino FROM extent WHERE ino != {CHECKPOINT_INO} UNION SELECT ino FROM xattr "
        "UNION SELECT ino FROM hidden EXCEPT SELECT ino FROM inode"
    ),
    "its extents overlap, pass its end or miss its allocated size": (
        "SELECT ino FROM (SELECT ino, length, start + length AS stop, "
        "lead(start) OVER (PARTITION BY ino ORDER BY start) AS following FROM extent "
        f"WHERE NOT {IS_HIDDEN}) "
        "JOIN inode USING (ino) GROUP BY ino "
        "HAVING max(stop > coalesce(following, size)) OR sum(length) != allocated"
    ),
}


def _overlaps(table: str) -> str:
    key = key_of(table)
    return (
        f"SELECT {key[0]} + until * {TREE_SPAN} FROM (SELECT *, lead(since) OVER "
        f"(PARTITION BY {', '.join(key)} ORDER BY until) AS next_since FROM past_{table}) "
        "WHERE next_since <= until"
    )


def _lacking_inode(table: str) -> str:
    """Looks at the last snapshot of each row only, to keep the work in proportion to the rows."""
    return (
        f"SELECT past.ino + number * {TREE_SPAN} FROM past_{table} AS past JOIN snapshot "
        "ON number = (SELECT max(number) FROM snapshot WHERE number <= past.until) "
        f"WHERE past.{SHARED[table].columns[-1]} NOT NULL "
        f"AND NOT EXISTS (SELECT 1 FROM inode WHERE ino = +past.ino) "
        f"AND NOT EXISTS (SELECT 1 FROM past_inode WHERE ino = past.ino "
        "AND number BETWEEN since AND until)"
    )


_FAULTS |= {
    "the snapshot has two versions of it": " UNION ".join(map(_overlaps, TREE_TABLES)),
    "the snapshot has parts of it but no inode": " UNION ".join(
        _lacking_inode(table) for table in ("entry", "xattr", "extent")
    ),
    "the snapshot has no root": (
        f"SELECT number * {TREE_SPAN} + {ROOT_INO} FROM snapshot EXCEPT SELECT ino FROM inode"
    ),
}


def sound_structure(state: Frozen) -> bool:
    live = "segment WHERE dead_since_s IS NULL"
    counted = f"SELECT layout, count(*), sum(length) FROM {live} GROUP BY layout"
    kept = "SELECT * FROM layout_total"
    return state.column("PRAGMA integrity_check(1)") == ["ok"] and not (
        state.column(f"{counted} EXCEPT {kept}") or state.column(f"{kept} EXCEPT {counted}")
    )


def faults(state: Frozen) -> list[tuple[int, str]]:
    """(inode, what is wrong with it)."""
    return [(ino, fault) for fault, sql in _FAULTS.items() for ino in state.column(sql)]


def unlisted_segments(state: Frozen) -> list[int]:
    """Segments that extents use and the catalog lacks. Those in the spool are among them."""
    return state.column(
        f"SELECT segment FROM extent WHERE segment != 0 AND NOT {IS_HIDDEN} "
        "UNION SELECT segment FROM past_extent WHERE segment != 0 EXCEPT SELECT id FROM segment"
    )


def same_tables(one: Frozen, other: Frozen) -> bool:
    return fingerprint(one) == fingerprint(other)


def fingerprint(state: Frozen) -> bytes:
    """A digest of the shared tables, leaving out layouts, which each client learns for itself."""
    digest = hashlib.sha256()
    for step in state.dump():
        rows = [row[:2] for row in step.rows] if step.table == "segment" else step.rows
        digest.update(msgspec.msgpack.encode([step.table, rows]))
    return digest.digest()
