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
    "hidden": _table("ino start stop", 2),
    "fingerprint": _table("segment position skip length digest offset", 3),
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


def _add_to_total(sign: str, row: str) -> str:
    return (
        f"UPDATE catalog_total SET segments = segments {sign} {row}.segments, "
        f"length = length {sign} {row}.length;"
    )


def generation_in(ref: str) -> str:
    """SQL for a reference's seventh and last field, the key's generation unless that is 0."""
    return f"iif(substr({ref}, 1, 1) = x'97', substr({ref}, -4), x'')"


def _add_to_generation(sign: str, row: str) -> str:
    """The first key needs no total, so a database of an earlier release has none missing."""
    return f"""
    INSERT INTO generation_total SELECT {generation_in(f"{row}.ref")} AS found, {sign}{row}.length
    WHERE found != x'' AND {row}.dead_since_s IS NULL
    ON CONFLICT (generation) DO UPDATE SET length = length + excluded.length;
    """


def _create(table: str) -> str:
    columns, key = ", ".join(SHARED[table].columns), ", ".join(key_of(table))
    return f"CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY ({key})) WITHOUT ROWID;"


# The index has only the first bytes of a digest, which keeps it small.
DIGEST_PREFIX = "substr({}, 1, 5)"


def _same_run(row: str) -> str:
    return f"segment = {row}.segment AND position = {row}.position"


def _extent_triggers(table: str) -> str:
    """A segment with an extent is not dead. An indexed run's sizes outlast its last extent."""
    return f"""
    CREATE TRIGGER IF NOT EXISTS {table}_added AFTER INSERT ON {table} WHEN new.segment BEGIN
        UPDATE segment SET dead_since_s = NULL WHERE id = new.segment AND dead_since_s NOT NULL;
        DELETE FROM freed_run WHERE {_same_run("new")};
    END;
    CREATE TRIGGER IF NOT EXISTS {table}_removed AFTER DELETE ON {table}
    WHEN EXISTS (SELECT 1 FROM fingerprint WHERE {_same_run("old")})
    AND NOT EXISTS (SELECT 1 FROM extent WHERE {_same_run("old")})
    AND NOT EXISTS (SELECT 1 FROM past_extent WHERE {_same_run("old")}) BEGIN
        REPLACE INTO freed_run VALUES (old.segment, old.position, old.run_bytes, old.packed_sizes);
    END;
    """


# `saved` lists the segments in which extents may overlap. Those of one file that have their run at
# the same offset cannot, so it is enough to compare a new extent with any one other.
_SHARED_BYTES = f"""
{_create("fingerprint")}
CREATE INDEX IF NOT EXISTS by_digest ON fingerprint ({DIGEST_PREFIX.format("digest")});
CREATE TABLE IF NOT EXISTS freed_run (
    segment, position, run_bytes, packed_sizes, PRIMARY KEY (segment, position)
) WITHOUT ROWID;
CREATE TRIGGER IF NOT EXISTS fingerprint_removed AFTER DELETE ON fingerprint
WHEN NOT EXISTS (SELECT 1 FROM fingerprint WHERE {_same_run("old")})
BEGIN DELETE FROM freed_run WHERE {_same_run("old")}; END;
{_extent_triggers("extent")}
{_extent_triggers("past_extent")}
CREATE TABLE IF NOT EXISTS reference (txn, ino, start, stop, spare, spare_segment);
CREATE INDEX IF NOT EXISTS reference_by_txn ON reference (txn);
CREATE TABLE IF NOT EXISTS saved (segment INTEGER PRIMARY KEY, bytes, stale);
CREATE INDEX IF NOT EXISTS stale_saved ON saved (segment) WHERE stale;
CREATE TABLE IF NOT EXISTS saved_total (only INTEGER PRIMARY KEY, bytes);
CREATE TRIGGER IF NOT EXISTS sharer_added AFTER INSERT ON extent WHEN new.segment AND (
    EXISTS (SELECT 1 FROM saved WHERE segment = new.segment) OR (
        SELECT ino != new.ino OR start - skip != new.start - new.skip FROM extent
        WHERE {_same_run("new")} AND (ino, start) != (new.ino, new.start) LIMIT 1
    )
) BEGIN
    INSERT INTO saved VALUES (new.segment, 0, 1) ON CONFLICT (segment) DO UPDATE SET stale = 1;
END;
CREATE TRIGGER IF NOT EXISTS sharer_removed AFTER DELETE ON extent
BEGIN UPDATE saved SET stale = 1 WHERE segment = old.segment AND NOT stale; END;
"""


def _is_live(row: str) -> str:
    return f"{row}.allocated AND {row}.nlink AND {row}.ino < {TREE_SPAN}"


# The data in the live tree's files, with shared bytes counted for each.
_LIVE_TOTAL = f"""
CREATE TABLE IF NOT EXISTS live_total AS
SELECT total(allocated) AS bytes FROM inode WHERE {_is_live("inode")};
CREATE TRIGGER IF NOT EXISTS inode_added AFTER INSERT ON inode WHEN {_is_live("new")}
BEGIN UPDATE live_total SET bytes = bytes + new.allocated; END;
CREATE TRIGGER IF NOT EXISTS inode_removed AFTER DELETE ON inode WHEN {_is_live("old")}
BEGIN UPDATE live_total SET bytes = bytes - old.allocated; END;
"""

# What a database of an earlier release lacks. Those releases pass over it.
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
{_create("hidden")}
{_SHARED_BYTES}
{_LIVE_TOTAL}
CREATE TABLE IF NOT EXISTS shrunk (segment INTEGER PRIMARY KEY);
CREATE TABLE IF NOT EXISTS slack (segment INTEGER PRIMARY KEY, live_bytes, share, small);
CREATE TABLE IF NOT EXISTS fragmented (ino, start, PRIMARY KEY (ino, start)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS catalog_total AS
SELECT ifnull(sum(segments), 0) AS segments, ifnull(sum(length), 0) AS length FROM layout_total;
CREATE TRIGGER IF NOT EXISTS layout_added AFTER INSERT ON layout_total
BEGIN {_add_to_total("+", "new")} END;
CREATE TRIGGER IF NOT EXISTS layout_changed AFTER UPDATE ON layout_total
BEGIN {_add_to_total("+", "new")} {_add_to_total("-", "old")} END;
CREATE TRIGGER IF NOT EXISTS layout_removed AFTER DELETE ON layout_total
BEGIN {_add_to_total("-", "old")} END;
CREATE TABLE IF NOT EXISTS generation_total (generation PRIMARY KEY, length) WITHOUT ROWID;
CREATE TRIGGER IF NOT EXISTS generation_grown AFTER INSERT ON segment
BEGIN {_add_to_generation("+", "new")} END;
CREATE TRIGGER IF NOT EXISTS generation_changed AFTER UPDATE OF dead_since_s ON segment
BEGIN {_add_to_generation("+", "new")} {_add_to_generation("-", "old")} END;
CREATE TRIGGER IF NOT EXISTS generation_shrunk AFTER DELETE ON segment
BEGIN {_add_to_generation("-", "old")} END;
COMMIT;
"""

WATCHED_ID_BITS = 40  # changes to segments are counted together for ids that differ only in these


def _note_change(row: str) -> str:
    return f"""
    DELETE FROM layout_change WHERE layout = {row}.layout;
    INSERT INTO layout_change (layout) VALUES ({row}.layout);
    INSERT INTO range_change VALUES ({row}.id >> {WATCHED_ID_BITS}, 1)
    ON CONFLICT (ids) DO UPDATE SET count = count + 1;
    """


# What has changed in the catalog since the connection was opened, for those who keep digests.
WATCHES = f"""
CREATE TEMP TABLE layout_change (number INTEGER PRIMARY KEY AUTOINCREMENT, layout UNIQUE);
CREATE TEMP TABLE range_change (ids INTEGER PRIMARY KEY, count);
CREATE TEMP TRIGGER note_added AFTER INSERT ON segment BEGIN {_note_change("new")} END;
CREATE TEMP TRIGGER note_changed AFTER UPDATE ON segment
BEGIN {_note_change("old")} {_note_change("new")} END;
CREATE TEMP TRIGGER note_removed AFTER DELETE ON segment BEGIN {_note_change("old")} END;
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
