"""Bringing the local database up to the best log that the hosts have."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from corefs_fuse.errors import Fenced, NoSpace
from corefs_fuse.log import checkpoint
from corefs_fuse.log.checkpoint import CHECKPOINT, Checkpoint
from corefs_fuse.log.reader import LogCopy, LogView, read_copy
from corefs_fuse.log.records import NO_PARENT, Record, body_of, parse_record
from corefs_fuse.meta.journal import Body
from corefs_fuse.meta.metadata import Metadata, scratch_metadata
from corefs_fuse.meta.steps import unpack_steps
from corefs_fuse.meta.values import LocalValue, SharedValue
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link
from corefs_fuse.store.members import Membership, StoredMembership

log = logging.getLogger(__name__)

MEMBERSHIP = SharedValue[StoredMembership | None]("membership", StoredMembership, None)
# The last record of this client's that may not be committed, or 0.
OWED_SEQ = LocalValue("owed_seq", int, 0)


class Diverged(Fenced):
    def __init__(self) -> None:
        super().__init__(
            "Another client has changed the volume, so the changes that wait here cannot be "
            "stored. Copy out what you need and mount again."
        )


@dataclass
class Stretch:
    """The end of a log: back to a known record, or as far as is needed to start afresh."""

    records: list[Record] = field(default_factory=list)
    connects: bool = False
    checkpoint: Checkpoint | None = None
    membership: Membership | None = None


async def read_stretch(keys: Keys, view: LogView, head: Record, known: Record | None) -> Stretch:
    stretch = Stretch()
    record = head
    while True:
        stretch.records.append(record)
        cuts = Body.unpack(body_of(keys, record)).cuts
        steps = [step for cut in cuts for step in unpack_steps(cut.packed_steps)]
        stretch.checkpoint = stretch.checkpoint or CHECKPOINT.left_by(steps)
        if not stretch.membership and (stored := MEMBERSHIP.left_by(steps)):
            stretch.membership = Membership.from_stored(stored)
        stretch.connects = known is not None and record.parent == known.id
        resume_seq = stretch.checkpoint.resume_seq if stretch.checkpoint else 1
        if stretch.connects or record.seq <= resume_seq or record.parent == NO_PARENT:
            break
        record = await view.parent_of(record)
    if stretch.checkpoint and not stretch.membership and not stretch.connects:
        stretch.membership = Membership.from_stored(stretch.checkpoint.membership)
    stretch.records.reverse()
    return stretch


def _apply(keys: Keys, meta: Metadata, record: Record, known_cuts: set[bytes]) -> None:
    body = Body.unpack(body_of(keys, record))
    meta.catalog.add(body.segments)
    for cut_id, packed in body.cuts:
        for step in unpack_steps(packed) if cut_id not in known_cuts else ():
            meta.replay(step)
    meta.journal.add_record(record.seq, record.id, record.frame)


class History:
    """This client's copy of the log, and how it follows the hosts' copies.

    The shared tables always equal the last checkpoint, plus the records up to `head`, plus this
    client's cuts that no record carries yet. `head` only ever moves to a record of higher rank.
    """

    def __init__(self, meta: Metadata, hosts: Hosts, keys: Keys) -> None:
        frame = meta.journal.last_frame()
        self.head = parse_record(keys, frame) if frame else None
        self.lock = trio.Lock()  # held while the database may be replaced, or must not be
        self.on_change: Callable[[], None] = lambda: None
        self._meta = meta
        self._hosts = hosts
        self._keys = keys
        self._copies: dict[Link, LogCopy] = {}

    def append(self, record: Record) -> None:
        self._meta.journal.add_record(record.seq, record.id, record.frame)
        self.head = record

    async def survey(self) -> LogView:
        async def read(link: Link) -> LogCopy:
            return await read_copy(self._keys, link, self._copies.get(link))

        membership = self._hosts.membership
        copies = await self._hosts.ask(read, max(membership.read_quorum, membership.code.k))
        self._copies = {copy.link: copy for copy in copies}
        return LogView(self._keys, copies)

    def lacking(self) -> list[Link]:
        """The hosts whose log, when last surveyed, ended before that of another host."""
        ranks = {
            link: copy.head.rank if copy.head else (0, 0) for link, copy in self._copies.items()
        }
        return [link for link, rank in ranks.items() if rank < max(ranks.values())]

    def behind(self, head: Record | None) -> bool:
        return head is not None and (self.head is None or head.rank > self.head.rank)

    async def catch_up(self) -> LogView:
        """Follow the log, through changes of membership, as far as the hosts that answer go."""
        while True:
            members = self._hosts.membership
            view = await self.survey()
            await self.adopt(view)
            if self._hosts.membership == members:
                return view
            await self._hosts.wait_for_logins(self._hosts.membership.code.k)

    async def adopt(self, view: LogView) -> None:
        """Take over the best log in `view` if it outranks ours. May raise `Diverged`."""
        async with self.lock:
            if not view.head or not self.behind(view.head):
                return
            stretch = await read_stretch(self._keys, view, view.head, self.head)
            try:
                if stretch.connects:
                    self._extend(stretch)
                else:
                    await self._rebuild(stretch)
                self.head = view.head
            finally:
                self.on_change()

    def _has_changes(self) -> bool:
        meta = self._meta
        return bool(meta.change_count or meta.journal.cuts() or meta.values.get(OWED_SEQ))

    def _extend(self, stretch: Stretch) -> None:
        """Records that carry our own cuts were delivered by a process that then died."""
        meta = self._meta
        waiting = [cut.id for cut in meta.journal.cuts()]
        bodies = (Body.unpack(body_of(self._keys, record)) for record in stretch.records)
        arrived = [cut_id for body in bodies for cut_id, _ in body.cuts]
        ours = arrived[: len(waiting)]
        foreign = len(arrived) > len(ours)
        if ours != waiting[: len(ours)] or (foreign and meta.change_count):
            raise Diverged
        for record in stretch.records:
            _apply(self._keys, meta, record, set(ours))
        meta.journal.drop_first_cuts(len(ours))
        if ours:
            meta.values.set(OWED_SEQ, stretch.records[-1].seq)
        if stretch.checkpoint:
            meta.journal.drop_records_before(stretch.checkpoint.resume_seq)
        if foreign:
            meta.tree.reload()
        if not meta.change_count:
            meta.save()

    async def restore(self, stretch: Stretch, into: Metadata) -> None:
        """Build the state at the end of a stretch in an empty database."""
        if stretch.checkpoint:
            await checkpoint.load(stretch.checkpoint, into, self._hosts, self._keys)
        included = set(stretch.checkpoint.included_cuts if stretch.checkpoint else ())
        for record in stretch.records:
            _apply(self._keys, into, record, included)
            into.save()
            await trio.lowlevel.checkpoint()
        if not into.save(durable=True):
            raise NoSpace(f"The disk that holds {into.path.parent} is full. Free some space.")

    async def _rebuild(self, stretch: Stretch) -> None:
        if self._has_changes():
            raise Diverged
        if stretch.membership and stretch.membership != self._hosts.membership:
            self._hosts.set_membership(stretch.membership)
            await self._hosts.wait_for_logins(stretch.membership.code.k)
        with scratch_metadata(self._meta.path.with_name("rebuilt.db")) as rebuilt:
            await self.restore(stretch, rebuilt)
            if self._has_changes():
                raise Diverged
            self._meta.replace_with(rebuilt)
