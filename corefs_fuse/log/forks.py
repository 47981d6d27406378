"""Telling which of several logs is the volume's.

Writers that share their hosts make one history, and along it the log with the highest rank holds
all that is committed. A copy of the hosts that was written to has a history of its own, a *fork*,
and its ballots prove nothing. So a log that ranks lower wins if the other lacks what it committed.
"""

from collections.abc import Callable
from contextlib import suppress

from cachetools import LRUCache

from corefs_fuse.errors import KeyReplaced, Unavailable
from corefs_fuse.log.reader import LogCopy, LogView
from corefs_fuse.log.records import NO_PARENT, Record, parse_record
from corefs_fuse.log.suffix import WRITERS_REMEMBERED, Suffix, read_suffix, unpack_body
from corefs_fuse.meta.journal import Journal, origin_of
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.members import Membership

# Whether one record descends from another, by their ids. That never changes, and is dear to learn.
Descents = LRUCache[tuple[bytes, bytes], bool | None]


class Ancestry:
    """Questions about logs, each given by its last record. The hosts in `view` supply the rest."""

    def __init__(self, keys: Keys, chain: Journal, view: LogView, known: Descents) -> None:
        self._keys = keys
        self._chain = chain
        self._view = view
        self._known = known

    def _on_chain(self, record: Record) -> bool:
        return self._chain.record_id(record.seq) == record.id

    async def parent_of(self, record: Record) -> Record:
        if self._chain.record_id(seq := record.seq - 1) == record.parent:
            return parse_record(self._keys, self._chain.frames(seq, seq)[0])
        return await self._view.parent_of(record)

    async def _parent_if_kept(self, record: Record) -> Record | None:
        with suppress(Unavailable):
            return None if record.parent == NO_PARENT else await self.parent_of(record)
        return None

    async def suffix(self, head: Record) -> Suffix:
        """All of a log since its last checkpoint."""
        try:
            return await read_suffix(self._keys, self, head, None)
        except KeyReplaced as error:  # which stops this process only if that log wins
            raise Unavailable(str(error)) from None

    async def lacks(self, head: Record, record: Record) -> bool:
        """Whether it is certain that `record` is no part of the log that ends in `head`."""
        if (key := (head.id, record.id)) not in self._known:
            self._known[key] = await self._descends(head, record)
        return self._known[key] is False

    async def _descends(self, head: Record, record: Record) -> bool | None:
        at: Record | None = head
        # Along one history, neither numbers nor ballots ever fall.
        while at and at.seq > record.seq and at.ballot >= record.ballot:
            if self._on_chain(at) and record.seq >= self._chain.first_seq():
                return self._on_chain(record)
            at = await self._parent_if_kept(at)
        return at.id == record.id if at else await self._remembers(head, record)

    async def _remembers(self, head: Record, record: Record) -> bool | None:
        """Across a checkpoint, go by the last change of each writer, which checkpoints keep."""
        try:
            later, earlier = await self.suffix(head), await self.suffix(record)
        except Unavailable:
            return None
        last_of = {origin_of(txn): txn for txn in sorted(_txns_in(later))}
        txns = _txns_in(earlier)
        if txns and origin_of(txns[-1]) in last_of:
            return txns[-1] <= last_of[origin_of(txns[-1])]
        # A writer may have been forgotten, for lack of room or by corefs 0.1.
        reaches_back = len(last_of) < WRITERS_REMEMBERED and last_of.keys() & map(origin_of, txns)
        return False if reaches_back else None

    async def has_changes_beyond(self, head: Record, other: Record) -> bool:
        """Whether a log has committed changes that the one ending in `other` lacks.

        A record was committed if its writer went on to make another.
        """
        if not await self.lacks(other, head):
            return False
        record, committed = head, False
        while parent := await self._parent_if_kept(record):
            committed |= parent.ballot == record.ballot
            if committed and unpack_body(self._keys, parent).txns:
                return await self.lacks(other, parent)
            record = parent
        return False


def _txns_in(suffix: Suffix) -> list[bytes]:
    remembered = suffix.checkpoint.included_txns if suffix.checkpoint else []
    return remembered + suffix.txns_in_order()


class Vote:
    """Chooses among the logs of the hosts that answered, and this client's own."""

    def __init__(
        self,
        ancestry: Ancestry,
        copies: list[LogCopy],
        membership: Membership,
        seen_committed: Callable[[], Record | None],
    ) -> None:
        """`seen_committed` gives the last record that this client saw committed, if any."""
        self._ancestry = ancestry
        self._heads = {c.link.member.id: c.head for c in copies if c.head and c.sound}
        self._absent = len(membership.members) - len(copies)
        self._membership = membership
        self._seen_committed = seen_committed

    async def winner(self, heads: list[Record]) -> Record:
        """Of logs with the same rank, the first wins."""
        best, *others = sorted(heads, key=lambda head: head.rank, reverse=True)
        followers = sum(head.ballot == best.ballot for head in self._heads.values())
        if 2 * followers > len(self._membership.members):
            return best
        for other in {head.id: head for head in others}.values():
            parted = other.ballot < best.ballot and await self._ancestry.lacks(best, other)
            if parted and await self._outvotes(other, best):
                best = other
        return best

    async def _sides_with(self, record: Record, one: Record, other: Record) -> bool:
        """Whether a record is from after two logs parted, and fits the first of them."""
        lacks = self._ancestry.lacks
        fits = not (await lacks(one, record) and await lacks(record, one))
        return fits and await lacks(other, record)

    async def _outvotes(self, lower: Record, higher: Record) -> bool:
        """Whether a log wins against one that outranks it, and that it has parted from.

        On one history the lower log only ends in records that were never committed, and none of
        these rules can then make it win against a committed one.
        """
        ancestry, membership = self._ancestry, self._membership
        supporters = await self._supporters(lower, higher)
        ayes, noes = len(supporters), len(await self._supporters(higher, lower))
        lower_committed = await ancestry.has_changes_beyond(lower, higher)

        # A client leaves what it saw committed only if the absent hosts could not turn the vote.
        seen = self._seen_committed()
        if seen and await self._sides_with(seen, lower, higher):
            return noes < membership.read_quorum or noes <= ayes + self._absent
        if seen and await self._sides_with(seen, higher, lower):
            needed = membership.read_quorum if lower_committed else membership.quorum
            return ayes >= needed and ayes > noes + self._absent

        if ayes > noes and await self._refute(supporters, lower, higher):
            return True
        if not lower_committed or (noes > ayes and noes >= membership.read_quorum):
            return False
        if await ancestry.has_changes_beyond(higher, lower):
            return (ayes, lower.seq) > (noes, higher.seq)
        return True

    async def _supporters(self, one: Record, other: Record) -> set[int]:
        return {id for id, head in self._heads.items() if await self._sides_with(head, one, other)}

    async def _refute(self, ids: set[int], lower: Record, higher: Record) -> bool:
        """Whether these members lack so much that no record of `higher` alone was committed."""
        try:
            ours, theirs = [(await self._ancestry.suffix(h)).membership for h in (lower, higher)]
        except Unavailable:
            return False
        assert ours and theirs
        # A quorum that has moved took its logs along, so it lacks only what was written since.
        if ours == theirs or len(set(theirs.moves) - set(ours.moves)) >= ours.quorum:
            return sum(member.id in ids for member in ours.members) >= ours.read_quorum
        # A change of members is committed with fewer than a quorum of the old ones.
        return ours.is_quorum(ids) and theirs.is_quorum(ids)
