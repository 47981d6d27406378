"""The end of a log, and the state that it leads to."""

from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Protocol

from corefs_fuse.errors import NoSpace
from corefs_fuse.log.checkpoint import ARCHIVE, CHECKPOINT, Archive, Checkpoint
from corefs_fuse.log.records import NO_PARENT, Record, body_of
from corefs_fuse.meta.journal import Body
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.steps import unpack_steps
from corefs_fuse.meta.values import SharedValue
from corefs_fuse.slices import Sliced
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.members import Membership, StoredMembership

MEMBERSHIP = SharedValue[StoredMembership | None]("membership", StoredMembership, None)
# What every host should hold. It is empty for no passphrase, and None if still as `init` left it.
WRAPPED_KEY = SharedValue[str | None]("wrapped_key", str, None)
# The sessions whose transactions the writer takes in through the database of a shared volume.
SESSIONS = SharedValue[list[int]]("sessions", list[int], [])
WRITERS_REMEMBERED = 256  # a checkpoint keeps the id of the last transaction of so many processes
_SUFFIX_BYTES = 16 * 2**20  # of a longer log, the older records are read a second time
_READ_AHEAD_BYTES = 2**20


def end_sessions(meta: Metadata) -> None:
    """A writer that knows no database does this first, as it would collect their uploads."""
    if meta.values.get(SESSIONS):
        meta.values.set(SESSIONS, [])


def disk_full(meta: Metadata) -> NoSpace:
    return NoSpace(f"The disk that holds {meta.path.parent} is full. Free some space.")


def unpack_body(keys: Keys, record: Record) -> Body:
    return Body.unpack(body_of(keys, record))


class Parents(Protocol):
    async def parent_of(self, record: Record) -> Record:
        """It must do without the record's frame."""


@dataclass
class Suffix:
    """The end of a log: back to a known record, or as far as is needed to start afresh."""

    log: Parents
    records: list[Record] = field(default_factory=list)  # only the latest have their frames
    txn_ids: dict[int, list[bytes]] = field(default_factory=dict)  # by the number of their record
    size_bytes: int = 0
    connects: bool = False
    checkpoint: Checkpoint | None = None
    archive: Archive | None = None
    membership: Membership | None = None

    @property
    def included_txns(self) -> set[bytes]:
        return set(self.checkpoint.included_txns if self.checkpoint else ())

    def txns_in_order(self) -> list[bytes]:
        return [txn for record in self.records for txn in self.txn_ids[record.seq]]

    async def read_from(self, first_seq: int) -> list[Record]:
        """Some whole records from `first_seq` on, or none if that is past the end."""
        found, size_bytes = [], 0
        first = bisect_left(self.records, first_seq, key=lambda record: record.seq)
        async for at in Sliced(range(first, len(self.records))):
            record = self.records[at]
            found.append(record if record.frame else await self.log.parent_of(self.records[at + 1]))
            if (size_bytes := size_bytes + len(found[-1].frame)) >= _READ_AHEAD_BYTES:
                break
        return found

    def _put_first(self, keys: Keys, record: Record) -> None:
        """While the suffix is read, `records` is in reverse order."""
        txns = unpack_body(keys, record).txns
        self.records.append(
            record if self.size_bytes < _SUFFIX_BYTES else record._replace(frame=b"")
        )
        self.size_bytes += len(record.frame)
        self.txn_ids[record.seq] = [txn.id for txn in txns]
        for _id, steps in reversed(txns):
            if not self.checkpoint and (checkpoint := CHECKPOINT.left_in(steps)):
                self.checkpoint, self.archive = checkpoint, ARCHIVE.left_in(steps)
            if not self.membership and (stored := MEMBERSHIP.left_in(steps)):
                self.membership = Membership.from_stored(stored)


async def read_suffix(keys: Keys, log: Parents, head: Record, known: Record | None) -> Suffix:
    suffix = Suffix(log)
    record = head
    async for _ in Sliced(range(head.seq)):
        suffix._put_first(keys, record)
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
