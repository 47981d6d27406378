"""What a change touches: the locks that it needs, and the changes that it cannot pass."""

from collections.abc import Iterable

from backends.lock_service import EVERYTHING as EVERYTHING
from corefs_fuse.log.suffix import SESSIONS
from corefs_fuse.meta.fingerprints import DEDUPLICATED
from corefs_fuse.meta.journal import Transaction, origin_of
from corefs_fuse.meta.schema import CHECKPOINT_INO, FORMAT, TREE_SPAN
from corefs_fuse.meta.steps import Delete, Put, Step, rows_of, unpack_steps
from corefs_fuse.meta.tree import NEXT_NUMBER

# The lock for giving out numbers. It ranks between `EVERYTHING` and the locks of inodes.
NUMBERS = -1

# Locks, and names for the rows that need none.
WriteSet = set[int | str]
_USE = "use "  # begins the name of a segment that gains an extent, and so must not be removed
_INDEX = "index "
# Settings that only the leader's own records change, or that any two clients change alike.
_UNCONTESTED = {SESSIONS.name, FORMAT, DEDUPLICATED.name}


def needs_lease(entry: int | str) -> bool:
    """Whether this names a row that only the lease's holder changes."""
    return isinstance(entry, str) and not entry.startswith((_USE, _INDEX))


def _is_use(entry: int | str) -> bool:
    return isinstance(entry, str) and entry.startswith(_USE)


def locks_for(inodes: Iterable[int]) -> set[int]:
    """An inode's lock covers its entries, extents and attributes, in snapshots too."""
    return {ino % TREE_SPAN for ino in inodes}


def write_set_of(steps: Iterable[Step]) -> WriteSet:
    write_set: WriteSet = set()
    for step in steps:
        if not isinstance(step, Put | Delete) or step.table == "snapshot":
            write_set.add(EVERYTHING)
        elif step.table == "setting":
            names = {row[0] for row in rows_of(step)} - _UNCONTESTED
            write_set.update(NUMBERS if name == NEXT_NUMBER.name else name for name in names)
        elif step.table == "segment":
            write_set.update(f"segment {row[0]}" for row in rows_of(step))
        elif step.table == "fingerprint":
            write_set.update(f"{_INDEX}{row[0]} {row[1]}" for row in rows_of(step))
        else:
            if isinstance(step, Put) and step.table == "extent":
                write_set.update(f"{_USE}{row[3]}" for row in step.rows)
            locks = locks_for(row[0] for row in rows_of(step))
            write_set.update("checkpoint" if lock == CHECKPOINT_INO else lock for lock in locks)
    return write_set


def write_set_of_txns(txns: Iterable[Transaction]) -> WriteSet:
    """What transactions touch. Each names its process, so one that comes twice is noticed."""
    write_set: WriteSet = set()
    for txn in txns:
        write_set |= write_set_of(unpack_steps(txn.packed_steps)) | {origin_of(txn.id).hex()}
    return write_set


def clash(one: WriteSet, other: WriteSet) -> bool:
    """Unless they do, the two changes give the same tables in either order."""

    def covers(first: WriteSet, second: WriteSet) -> bool:
        if EVERYTHING in first and any(isinstance(each, int) for each in second):
            return True
        used = (str(each).removeprefix(_USE) for each in second if _is_use(each))
        return any(f"segment {segment}" in first for segment in used)

    return not all(map(_is_use, one & other)) or covers(one, other) or covers(other, one)
