"""The end of a log, and the state that it leads to."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Protocol

import trio

from corefs_fuse.errors import NoSpace
from corefs_fuse.log import checkpoint
from corefs_fuse.log.checkpoint import CHECKPOINT, Checkpoint
from corefs_fuse.log.records import NO_PARENT, Record, body_of
from corefs_fuse.meta.journal import Body
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.steps import unpack_steps
from corefs_fuse.meta.values import SharedValue
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.members import Membership, StoredMembership

MEMBERSHIP = SharedValue[StoredMembership | None]("membership", StoredMembership, None)
# What every host should hold. It is empty for no passphrase, and None if still as `init` left it.
WRAPPED_KEY = SharedValue[str | None]("wrapped_key", str, None)
# The sessions whose transactions the writer takes in through the database of a shared volume.
SESSIONS = SharedValue[list[int]]("sessions", list[int], [])
WRITERS_REMEMBERED = 256  # a checkpoint keeps the id of the last transaction of so many processes


def end_sessions(meta: Metadata) -> None:
    """A writer that knows no database does this first, as it would collect their uploads."""
    if meta.values.get(SESSIONS):
        meta.values.set(SESSIONS, [])


def disk_full(meta: Metadata) -> NoSpace:
    return NoSpace(f"The disk that holds {meta.path.parent} is full. Free some space.")


def unpack_body(keys: Keys, record: Record) -> Body:
    return Body.unpack(body_of(keys, record))


@dataclass
class Suffix:
    """The end of a log: back to a known record, or as far as is needed to start afresh."""

    records: list[Record] = field(default_factory=list)
    txn_ids: dict[int, list[bytes]] = field(default_factory=dict)  # by the number of their record
    connects: bool = False
    checkpoint: Checkpoint | None = None
    membership: Membership | None = None

    @property
    def included_txns(self) -> set[bytes]:
        return set(self.checkpoint.included_txns if self.checkpoint else ())

    def txns_in_order(self) -> list[bytes]:
        return [txn for record in self.records for txn in self.txn_ids[record.seq]]


class Parents(Protocol):
    async def parent_of(self, record: Record) -> Record: ...


async def read_suffix(keys: Keys, log: Parents, head: Record, known: Record | None) -> Suffix:
    suffix = Suffix()
    record = head
    while True:
        txns = unpack_body(keys, record).txns
        suffix.records.append(record)
        suffix.txn_ids[record.seq] = [txn.id for txn in txns]
        steps = [step for txn in txns for step in unpack_steps(txn.packed_steps)]
        suffix.checkpoint = suffix.checkpoint or CHECKPOINT.left_by(steps)
        if not suffix.membership and (stored := MEMBERSHIP.left_by(steps)):
            suffix.membership = Membership.from_stored(stored)
        suffix.connects = known is not None and record.parent == known.id
        resume_seq = suffix.checkpoint.resume_seq if suffix.checkpoint else 1
        if suffix.connects or record.seq <= resume_seq or record.parent == NO_PARENT:
            break
        record = await log.parent_of(record)
    if suffix.checkpoint and not suffix.membership and not suffix.connects:
        suffix.membership = Membership.from_stored(suffix.checkpoint.membership)
    suffix.records.reverse()
    return suffix


def replay(meta: Metadata, body: Body, known_txns: Collection[bytes] = ()) -> set[int]:
    """Make the changes of a record, but for those of `known_txns`. Return the inodes changed."""
    meta.catalog.add(body.segments)
    txns = (txn for txn in body.txns if txn.id not in known_txns)
    return set().union(*(meta.absorb(unpack_steps(txn.packed_steps)) for txn in txns))


async def restore(suffix: Suffix, into: Metadata, hosts: Hosts, keys: Keys) -> None:
    """Build the state at the end of a suffix in an empty database."""
    if suffix.checkpoint:
        await checkpoint.load(suffix.checkpoint, into, hosts, keys)
    included = suffix.included_txns
    for record in suffix.records:
        replay(into, unpack_body(keys, record), included)
        into.journal.add_record(record.seq, record.id, record.frame)
        into.save()
        await trio.lowlevel.checkpoint()
    into.tree.reload()
    if not into.save(durable=True):
        raise disk_full(into)
