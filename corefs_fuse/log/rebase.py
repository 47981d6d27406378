"""Finding what this client did that another log lacks, and carrying it over to that log's state."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from corefs_fuse.log.records import parse_record
from corefs_fuse.log.suffix import MEMBERSHIP, WRAPPED_KEY, Suffix, unpack_body
from corefs_fuse.log.transactions import TransactionManager
from corefs_fuse.meta.changes import Changes
from corefs_fuse.meta.conflicts import conflicts_path
from corefs_fuse.meta.extents import Extent, extent_in
from corefs_fuse.meta.fingerprints import Relocation
from corefs_fuse.meta.journal import Transaction, origin_of
from corefs_fuse.meta.merge import Merge
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.steps import Put, Step, unpack_steps
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.store.chunks import Run
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.spool import Spooled

# The first record of this client's that may not be committed, or 0.
UNCONFIRMED_SEQ = LocalValue("owed_seq", int, 0)
# The number and id of the last record that this client saw committed.
COMMITTED = LocalValue("committed", tuple[int, bytes], (0, b""))


class Outcome(NamedTuple):
    warning: str
    displaced: bool  # whether some change did not take its place


@dataclass
class _Undelivered:
    txns: list[Transaction] = field(default_factory=list)
    segments: set[int] = field(default_factory=set)  # those that only our records name
    once_committed: bool = False
    unconfirmed_seq: int = 0  # some did arrive, but in this record, which may not be committed


def _undelivered(ours: Metadata, keys: Keys, suffix: Suffix, restored: bool) -> _Undelivered:
    ids = {record.seq: record.id for record in suffix.records}
    unconfirmed_seq = ours.values.get(UNCONFIRMED_SEQ)
    committed_seq, committed_id = ours.values.get(COMMITTED)
    found = _Undelivered()
    found.once_committed = committed_seq >= min(ids) and ids.get(committed_seq) != committed_id
    from_seq = min(ids) if found.once_committed else unconfirmed_seq
    for frame in ours.journal.frames(from_seq, 2**63 - 1) if from_seq else ():
        record = parse_record(keys, frame)
        if ids.get(record.seq) != record.id:
            body = unpack_body(keys, record)
            all_ours = found.once_committed or record.seq == unconfirmed_seq
            found.txns += [c for c in body.txns if all_ours or ours.journal.before_images(c.id)]
            found.segments.update(row.id for row in body.segments)
    found.txns += ours.journal.txns()
    # Transactions arrive in order, so one that has arrived vouches for those before it.
    arrived = suffix.included_txns.union(suffix.txns_in_order())
    if restored:  # The process that made these transactions went on after the backup was taken.
        last = {origin_of(txn): txn for txn in sorted(arrived)}
        arrived |= {txn.id for txn in found.txns if txn.id < last.get(origin_of(txn.id), b"")}
    count = max((at for at, txn in enumerate(found.txns, 1) if txn.id in arrived), default=0)
    delivered = {txn.id for txn in found.txns[:count]}
    later = None
    for record in reversed(suffix.records):
        if later and later.ballot == record.ballot:
            break  # its writer made another, so it was committed
        if delivered.intersection(suffix.txn_ids[record.seq]):
            found.unconfirmed_seq = record.seq
        later = record
    del found.txns[:count]
    return found


def _extents_put(steps: list[Step]) -> list[tuple[int, int, int]]:
    puts = (step for step in steps if isinstance(step, Put) and step.table == "extent")
    return [(row[0], row[1], row[1] + row[2]) for put in puts for row in put.rows]


def rebase(
    ours: Metadata,
    theirs: Metadata,
    suffix: Suffix,
    keys: Keys,
    transactions: TransactionManager,
    copy_run: Callable[[Spooled, Run], Run | None],
    restored: bool,
) -> Outcome | None:
    """Make our undelivered changes a transaction in `theirs`, the state at the end of `suffix`.

    It does not wait, and leaves `ours` as it is. `restored` says that `ours` may come from a
    backup. Return None if there were no such changes.
    """
    transactions.end_transaction()
    undelivered = _undelivered(ours, keys, suffix, restored)
    if undelivered.unconfirmed_seq and not restored:
        theirs.values.set(UNCONFIRMED_SEQ, undelivered.unconfirmed_seq)
    data_lost = not all(map(theirs.catalog.get, transactions.lost_segments()))
    if not undelivered.txns:
        return None
    if data_lost and transactions.reported != "kept" and not undelivered.once_committed:
        lost = "The spool has lost data that was not yet synced, so the last changes are undone."
        return Outcome(lost, displaced=True)
    changes, changed_members, changed_passphrase = Changes(), False, False
    for txn in undelivered.txns:
        steps = unpack_steps(txn.packed_steps)
        changes.add(steps, before := ours.journal.before_images(txn.id))
        forgotten = undelivered.once_committed and not before  # so any extent may be a reference
        for reference in _extents_put(steps) if forgotten else ours.references.made_by(txn.id):
            changes.add_reference(*reference)
        changed_members |= bool(MEMBERSHIP.left_by(steps))
        changed_passphrase |= WRAPPED_KEY.left_by(steps) is not None
    # What we would overwrite or delete may be the only good copy, or be missed from a snapshot.
    in_doubt = (
        data_lost
        or undelivered.once_committed
        or transactions.reported == "failed"
        or changes.snapshots
    )
    spooled = {each.id: each for each in transactions.spooled() + transactions.spare_files()}
    spares: dict[tuple[int, int], list[Relocation]] = defaultdict(list)
    for spare in ours.references.spares():
        spares[spare.move[:2]].append(spare.move)

    def unsent(segment: int) -> bool:
        return segment in undelivered.segments or not ours.catalog.get(segment)

    @cache
    def carry_run(run: Run) -> Run | None:
        mine, other = ours.catalog.get(run.segment), theirs.catalog.get(run.segment)
        # A reverted machine's other life may have stored other bytes under the same id.
        same = bool(mine and other and mine[0] == other[0])
        if not same and run.segment in spooled:
            # Invariant 9: the other writer may have listed this id as garbage, and delete it yet.
            if copy := copy_run(spooled[run.segment], run):
                ours.fingerprints.follow([Relocation.of_run(run, copy)], into=theirs.fingerprints)
                return copy
            same = (
                bool(other)
                and theirs.catalog.row(run.segment).length == spooled[run.segment].length
            )
        if same:
            if not theirs.extents.uses(run.segment):
                theirs.catalog.revive(theirs.catalog.row(run.segment))
            return run
        if mine and not other and undelivered.once_committed:
            theirs.catalog.revive(ours.catalog.row(run.segment))  # hosts may have it still
            return run
        return None

    def carry(extent: Extent) -> Extent | None:
        """A reference that has a spare becomes a write again, to be deduplicated in theirs."""
        for move in spares[extent.run[:2]] if changes.is_reference(extent) else ():
            if move.covers(extent.skip, extent.length) and (copy := carry_run(Run(*move.run))):
                ours.fingerprints.follow([move._replace(run=copy)], into=theirs.fingerprints)
                skip = move.skip + extent.skip - move.start
                return extent_in(copy, extent.ino, extent.start, extent.length, skip)
        run = carry_run(Run(*extent.run))
        return run and extent_in(run, extent.ino, extent.start, extent.length, extent.skip)

    theirs.raise_format(ours.format)
    merge = Merge(ours, theirs, changes, in_doubt, unsent, carry)
    merge.run()
    theirs.successors = merge.successors()
    transactions.end_into(theirs)
    if undelivered.once_committed:
        told = ["The hosts have lost changes that were stored, as after a restore."]
    elif data_lost:
        told = ["Some data that waited on this client was damaged on its disk."]
    else:
        told = ["Another client has written since this one last did."]
    told.append("The changes that only this client has are kept, and go out when it next writes.")
    if merge.adjusted:
        told.append("Some names or permissions differ from those given here, to keep files safe.")
    if merge.conflicts.count:
        told.append(f"Files that could not take their place are in {conflicts_path(theirs.tree)}.")
    if changed_members and ours.values.get(MEMBERSHIP) != theirs.values.get(MEMBERSHIP):
        told.append("A change of hosts made here is undone: see `corefs status`.")
    if changed_passphrase and ours.values.get(WRAPPED_KEY) != theirs.values.get(WRAPPED_KEY):
        told.append("A change of passphrase made here is undone on the hosts: make it again.")
    if changes.snapshots:
        told.append("A change of snapshots made here is undone, and so nothing was deleted.")
    return Outcome(" ".join(told), displaced=bool(merge.conflicts.count) or changes.snapshots)
