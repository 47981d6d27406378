"""How much file data the snapshots hold that the live tree has not."""

from collections import Counter
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from corefs_fuse.meta.frozen import Frozen
from corefs_fuse.meta.schema import INLINE, TREE_SPAN

_LIVE_TREE = TREE_SPAN  # in place of a snapshot's number, and later than all

# The extents that no live one covers, each with the first and the last snapshot that show it.
_HELD = f"""
SELECT * FROM (
    SELECT segment, position, skip, length, ino / {TREE_SPAN}, ino / {TREE_SPAN} AS last
    FROM extent WHERE ino >= {TREE_SPAN}
    UNION ALL
    SELECT segment, position, skip, length,
        (SELECT min(number) FROM snapshot WHERE number BETWEEN since AND until),
        (SELECT max(number) FROM snapshot WHERE number BETWEEN since AND until)
    FROM past_extent WHERE length NOT NULL
) AS held
WHERE last NOT NULL AND (segment = {INLINE} OR NOT EXISTS (
    SELECT 1 FROM extent AS live
    WHERE live.segment = held.segment AND live.position = held.position AND live.ino < {TREE_SPAN}
    AND live.skip <= held.skip AND live.skip + live.length >= held.skip + held.length
))
ORDER BY +segment, position
"""
_LIVE = (
    f"SELECT skip, length, {_LIVE_TREE}, {_LIVE_TREE} FROM extent "
    f"WHERE segment = ? AND position = ? AND ino < {TREE_SPAN}"
)


class Holdings(NamedTuple):
    """Bytes, by the number of a snapshot."""

    alone: Counter[int]
    last: Counter[int]  # that no later tree has

    def add(self, length: int, first: int, last: int) -> None:
        self.last[last] += length
        self.alone[last] += length * (first == last)


def _count_run(spans: Iterable[tuple[int, int, int, int]], held: Holdings) -> None:
    """Count each byte of a run once. A span is (start, length, first holder, last holder)."""
    edges = []
    for start, length, *trees in spans:
        edges += [(start, 1, trees), (start + length, -1, trees)]
    holders: Counter[int] = Counter()
    previous = 0
    for offset, change, trees in sorted(edges):
        if holders:
            held.add(offset - previous, min(holders), max(holders))
        for tree in trees:
            holders[tree] += change
            if not holders[tree]:
                del holders[tree]
        previous = offset


def held_bytes(state: Frozen) -> Holdings:
    held = Holdings(Counter(), Counter())
    for (segment, position), rows in groupby(state.rows(_HELD), lambda row: row[:2]):
        spans = [row[2:] for row in rows]
        if segment == INLINE:
            for _, *span in spans:
                held.add(*span)
        else:
            _count_run([*spans, *state.rows(_LIVE, segment, position)], held)
    return held
