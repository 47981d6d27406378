"""What a change touches: the locks that it needs, and the changes that it cannot pass."""

from collections.abc import Iterable

from backends.board import EVERYTHING as EVERYTHING
from corefs_fuse.log.stretch import SESSIONS
from corefs_fuse.meta.journal import Cut, origin_of
from corefs_fuse.meta.schema import CHECKPOINT_INO, TREE_SPAN
from corefs_fuse.meta.steps import Delete, Put, Step, rows_of, unpack_steps
from corefs_fuse.meta.tree import NEXT_NUMBER

# The lock for giving out numbers. It ranks between `EVERYTHING` and the locks of inodes.
NUMBERS = -1

# Locks, and names for the rows that only the lease's holder changes, which need none.
Footprint = set[int | str]


def locks_for(inodes: Iterable[int]) -> set[int]:
    """An inode's lock covers its entries, extents and attributes, in snapshots too."""
    return {ino % TREE_SPAN for ino in inodes}


def footprint_of(steps: Iterable[Step]) -> Footprint:
    footprint: Footprint = set()
    for step in steps:
        if not isinstance(step, Put | Delete) or step.table == "snapshot":
            footprint.add(EVERYTHING)
        elif step.table == "setting":
            names = {row[0] for row in rows_of(step)} - {SESSIONS.name}
            footprint.update(NUMBERS if name == NEXT_NUMBER.name else name for name in names)
        elif step.table == "segment":
            footprint.update(f"segment {row[0]}" for row in rows_of(step))
        else:
            locks = locks_for(row[0] for row in rows_of(step))
            footprint.update("checkpoint" if lock == CHECKPOINT_INO else lock for lock in locks)
    return footprint


def footprint_of_cuts(cuts: Iterable[Cut]) -> Footprint:
    """The cuts of one process never pass each other, so a cut that comes twice is noticed."""
    footprint: Footprint = set()
    for cut in cuts:
        footprint |= footprint_of(unpack_steps(cut.packed_steps)) | {origin_of(cut.id).hex()}
    return footprint


def clash(one: Footprint, other: Footprint) -> bool:
    """Unless they do, the two changes give the same tables in either order."""

    def covers(first: Footprint, second: Footprint) -> bool:
        return EVERYTHING in first and any(isinstance(each, int) for each in second)

    return not one.isdisjoint(other) or covers(one, other) or covers(other, one)
