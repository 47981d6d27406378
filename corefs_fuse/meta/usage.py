"""How much file data each snapshot alone holds."""

from collections import Counter
from collections.abc import Iterable
from itertools import groupby

from corefs_fuse.meta.database import Frozen
from corefs_fuse.meta.schema import INLINE, TREE_SPAN

_SEVERAL = 0  # in place of a snapshot's number: more than one, or the live tree

# The extents that no live one covers, each with the one snapshot that shows it.
_HELD = f"""
SELECT * FROM (
    SELECT segment, position, skip, length, ino / {TREE_SPAN} FROM extent WHERE ino >= {TREE_SPAN}
    UNION ALL
    SELECT segment, position, skip, length, (
        SELECT iif(count(*) = 1, max(number), {_SEVERAL}) FROM snapshot
        WHERE number BETWEEN since AND until
    ) FROM past_extent WHERE length NOT NULL
) AS held
WHERE segment = {INLINE} OR NOT EXISTS (
    SELECT 1 FROM extent AS live
    WHERE live.segment = held.segment AND live.position = held.position AND live.ino < {TREE_SPAN}
    AND live.skip <= held.skip AND live.skip + live.length >= held.skip + held.length
)
ORDER BY +segment, position
"""
_LIVE = (
    f"SELECT skip, length, {_SEVERAL} FROM extent "
    f"WHERE segment = ? AND position = ? AND ino < {TREE_SPAN}"
)


def _count_unshared(spans: Iterable[tuple[int, int, int]], totals: Counter[int]) -> None:
    """Add up the bytes of one run that have a single holder. A span is (start, length, holder)."""
    edges = []
    for start, length, holder in spans:
        edges += [(start, 1, holder), (start + length, -1, holder)]
    holders: Counter[int] = Counter()
    previous = 0
    for offset, change, holder in sorted(edges):
        if len(holders) == 1:
            totals[next(iter(holders))] += offset - previous
        holders[holder] += change
        if not holders[holder]:
            del holders[holder]
        previous = offset


def unique_bytes(state: Frozen) -> Counter[int]:
    """By the number of the snapshot."""
    totals: Counter[int] = Counter()
    for (segment, position), rows in groupby(state.rows(_HELD), lambda row: row[:2]):
        spans = [row[2:] for row in rows]
        if segment == INLINE:
            for _, length, holder in spans:
                totals[holder] += length
        elif any(holder != _SEVERAL for _, _, holder in spans):
            _count_unshared([*spans, *state.rows(_LIVE, segment, position)], totals)
    del totals[_SEVERAL]
    return totals
