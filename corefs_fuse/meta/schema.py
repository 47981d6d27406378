"""The tables. Those in `SHARED` are the volume's metadata; the rest belong to one client."""

from typing import NamedTuple

from corefs_fuse.formats import FIRST_FORMAT

FORMAT = "format"  # a setting, absent in the first format. SQLite's `user_version` repeats it.

CHECKPOINT_INO = 0  # its extents keep the checkpoint's segments alive
ROOT_INO = 1
SNAPSHOTS_INO = 2
FIRST_FREE_INO = 3
# Snapshot s shows inode i as inode s * TREE_SPAN + i.
TREE_SPAN = 2**40
MAX_SNAPSHOTS = 2**63 // TREE_SPAN - 2

INLINE = 0  # the segment of an extent that carries its own data


class Table(NamedTuple):
    columns: tuple[str, ...]
    key_length: int


def _table(columns: str, key_length: int) -> Table:
    return Table(tuple(columns.split()), key_length)


# The order of columns is part of the stored format.
SHARED = {
    "inode": _table(
        "ino mode uid gid nlink size allocated atime_ns mtime_ns ctime_ns born_ns "
        "rdev parent target",
        1,
    ),
    "entry": _table("parent name ino cookie", 2),
    "xattr": _table("ino name value", 2),
    "extent": _table("ino start length segment position run_bytes packed_sizes skip inline", 2),
    "segment": _table("id ref layout length", 1),
    "setting": _table("key value", 1),
    "snapshot": _table("number next_number scheduled orphans", 1),
}
TREE_TABLES = ("inode", "entry", "xattr", "extent")


def key_of(table: str) -> tuple[str, ...]:
    return SHARED[table].columns[: SHARED[table].key_length]


def _past_of(table: str) -> Table:
    """Rows as the snapshots from `since` to `until` show them. All null stands for no row."""
    columns, key_length = SHARED[table]
    return Table((*key_of(table), "until", "since", *columns[key_length:]), key_length + 1)


SHARED |= {f"past_{name}": _past_of(name) for name in TREE_TABLES}

# A deleted snapshot leaves rows behind until they are swept. These conditions leave them out.
IN_USE = {
    **{name: f"{key_of(name)[0]} / {TREE_SPAN} NOT IN dropped" for name in TREE_TABLES},
    **{
        f"past_{name}": "EXISTS (SELECT 1 FROM snapshot WHERE number BETWEEN since AND until)"
        for name in TREE_TABLES
    },
}

# Totals of the live segments by layout, so that status never has to read them all.
_COUNT_NEW = """
INSERT INTO layout_total SELECT new.layout, 1, new.length WHERE new.dead_since_s IS NULL
ON CONFLICT (layout) DO UPDATE SET segments = segments + 1, length = length + new.length;
"""
_DISCOUNT_OLD = """
UPDATE layout_total SET segments = segments - 1, length = length - old.length
WHERE layout = old.layout AND old.dead_since_s IS NULL;
DELETE FROM layout_total WHERE layout = old.layout AND segments = 0;
"""


def _create(table: str) -> str:
    columns, key = ", ".join(SHARED[table].columns), ", ".join(key_of(table))
    return f"CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY ({key})) WITHOUT ROWID;"


# What a database of corefs 0.1 lacks. That version passes over it.
ADDITIONS = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS before (cut PRIMARY KEY, images) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS dropped (number INTEGER PRIMARY KEY);
CREATE TABLE IF NOT EXISTS unchanged (ino INTEGER PRIMARY KEY, since_ns, until_ns);
{_create("snapshot")}
{" ".join(_create(f"past_{name}") for name in TREE_TABLES)}
CREATE INDEX IF NOT EXISTS past_inode_by_age ON past_inode (until);
CREATE INDEX IF NOT EXISTS past_entry_in_order ON past_entry (parent, cookie);
CREATE INDEX IF NOT EXISTS past_entry_of_inode ON past_entry (ino);
CREATE INDEX IF NOT EXISTS past_extent_in_segment ON past_extent (segment, position);
COMMIT;
"""

SCHEMA = f"""
BEGIN;
CREATE TABLE inode ({", ".join(["ino INTEGER PRIMARY KEY", *SHARED["inode"].columns[1:]])});
CREATE INDEX orphan ON inode (ino) WHERE nlink = 0;
CREATE TABLE entry (parent, name, ino, cookie, PRIMARY KEY (parent, name)) WITHOUT ROWID;
CREATE INDEX entry_in_order ON entry (parent, cookie, ino);
CREATE INDEX entry_of_inode ON entry (ino);
CREATE TABLE xattr (ino, name, value, PRIMARY KEY (ino, name)) WITHOUT ROWID;
CREATE TABLE extent ({", ".join(SHARED["extent"].columns)}, PRIMARY KEY (ino, start)) WITHOUT ROWID;
CREATE INDEX extent_in_segment ON extent (segment, position);
CREATE TABLE segment (id INTEGER PRIMARY KEY, ref, layout, length, dead_since_s);
CREATE INDEX live_by_layout ON segment (layout) WHERE dead_since_s IS NULL;
CREATE INDEX dead ON segment (dead_since_s) WHERE dead_since_s IS NOT NULL;
CREATE TABLE setting (key PRIMARY KEY, value) WITHOUT ROWID;

CREATE TABLE cut (number INTEGER PRIMARY KEY, id, steps);
CREATE TABLE record (seq INTEGER PRIMARY KEY, id, size, frame);
CREATE TABLE layout_total (layout PRIMARY KEY, segments, length) WITHOUT ROWID;
CREATE TRIGGER segment_added AFTER INSERT ON segment BEGIN {_COUNT_NEW} END;
CREATE TRIGGER segment_changed AFTER UPDATE ON segment BEGIN {_COUNT_NEW} {_DISCOUNT_OLD} END;
CREATE TRIGGER segment_removed AFTER DELETE ON segment BEGIN {_DISCOUNT_OLD} END;
CREATE TABLE note (key PRIMARY KEY, value) WITHOUT ROWID;
PRAGMA user_version = {FIRST_FORMAT};
COMMIT;
"""
