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
# The sessions whose cuts the writer takes in through the database of a shared volume.
SESSIONS = SharedValue[list[int]]("sessions", list[int], [])
WRITERS_REMEMBERED = 256  # a checkpoint keeps the id of the last cut of so many processes


def end_sessions(meta: Metadata) -> None:
    """A writer that knows no database does this first, as it would collect their uploads."""
    if meta.values.get(SESSIONS):
        meta.values.set(SESSIONS, [])


def disk_full(meta: Metadata) -> NoSpace:
    return NoSpace(f"The disk that holds {meta.path.parent} is full. Free some space.")


def unpack_body(keys: Keys, record: Record) -> Body:
    return Body.unpack(body_of(keys, record))


@dataclass
class Stretch:
    """The end of a log: back to a known record, or as far as is needed to start afresh."""

    records: list[Record] = field(default_factory=list)
    cut_ids: dict[int, list[bytes]] = field(default_factory=dict)  # by the number of their record
    connects: bool = False
    checkpoint: Checkpoint | None = None
    membership: Membership | None = None

    @property
    def included_cuts(self) -> set[bytes]:
        return set(self.checkpoint.included_cuts if self.checkpoint else ())

    def cuts_in_order(self) -> list[bytes]:
        return [cut for record in self.records for cut in self.cut_ids[record.seq]]


class Ancestry(Protocol):
    async def parent_of(self, record: Record) -> Record: ...


async def read_stretch(keys: Keys, log: Ancestry, head: Record, known: Record | None) -> Stretch:
    stretch = Stretch()
    record = head
    while True:
        cuts = unpack_body(keys, record).cuts
        stretch.records.append(record)
        stretch.cut_ids[record.seq] = [cut.id for cut in cuts]
        steps = [step for cut in cuts for step in unpack_steps(cut.packed_steps)]
        stretch.checkpoint = stretch.checkpoint or CHECKPOINT.left_by(steps)
        if not stretch.membership and (stored := MEMBERSHIP.left_by(steps)):
            stretch.membership = Membership.from_stored(stored)
        stretch.connects = known is not None and record.parent == known.id
        resume_seq = stretch.checkpoint.resume_seq if stretch.checkpoint else 1
        if stretch.connects or record.seq <= resume_seq or record.parent == NO_PARENT:
            break
        record = await log.parent_of(record)
    if stretch.checkpoint and not stretch.membership and not stretch.connects:
        stretch.membership = Membership.from_stored(stretch.checkpoint.membership)
    stretch.records.reverse()
    return stretch


def replay(meta: Metadata, body: Body, known_cuts: Collection[bytes] = ()) -> set[int]:
    """Make the changes of a record, but for those of `known_cuts`. Return the inodes changed."""
    meta.catalog.add(body.segments)
    cuts = (cut for cut in body.cuts if cut.id not in known_cuts)
    return set().union(*(meta.absorb(unpack_steps(cut.packed_steps)) for cut in cuts))


async def restore(stretch: Stretch, into: Metadata, hosts: Hosts, keys: Keys) -> None:
    """Build the state at the end of a stretch in an empty database."""
    if stretch.checkpoint:
        await checkpoint.load(stretch.checkpoint, into, hosts, keys)
    included = stretch.included_cuts
    for record in stretch.records:
        replay(into, unpack_body(keys, record), included)
        into.journal.add_record(record.seq, record.id, record.frame)
        into.save()
        await trio.lowlevel.checkpoint()
    into.tree.reload()
    if not into.save(durable=True):
        raise disk_full(into)
