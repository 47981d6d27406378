"""The tables. Those in `SHARED` are the volume's metadata; the rest belong to one client."""

from typing import NamedTuple

from corefs_fuse.formats import FIRST_FORMAT

FORMAT = "format"  # a setting, absent in the first format. SQLite's `user_version` repeats it.

CHECKPOINT_INO = 0  # its extents keep the checkpoint's segments alive
ROOT_INO = 1
SNAPSHOTS_INO = 2
FIRST_FREE_INO = 3
# Snapshot s holds a copy of inode i as inode s * TREE_SPAN + i.
TREE_SPAN = 2**40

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

# What a database of corefs 0.1 lacks. That version passes over it.
ADDITIONS = "CREATE TABLE IF NOT EXISTS before (cut PRIMARY KEY, images) WITHOUT ROWID"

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
