"""Bringing the local database up to the best log that the hosts have."""

import math
from contextlib import suppress
from functools import partial
from typing import Protocol
from weakref import WeakSet

import trio

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.batches import batches
from corefs_fuse.errors import NoSpace, Unavailable
from corefs_fuse.log.applier import Applier
from corefs_fuse.log.copies import Copies
from corefs_fuse.log.earlier import EarlierLogs
from corefs_fuse.log.forks import Vote
from corefs_fuse.log.reader import LogCopy, LogView
from corefs_fuse.log.rebase import COMMITTED, UNCONFIRMED_SEQ, rebase
from corefs_fuse.log.records import Record
from corefs_fuse.log.restore import CheckpointReader, OnProgress, can_resume, restore
from corefs_fuse.log.suffix import Suffix, disk_full, read_suffix, unpack_body
from corefs_fuse.log.transactions import TransactionManager
from corefs_fuse.meta import audit
from corefs_fuse.meta.frozen import Frozen
from corefs_fuse.meta.journal import Transaction
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.steps import unpack_steps
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link
from corefs_fuse.store.spool import Spool

_TRIMS_OUTRUN = 3
# Records are taken in some hundreds of rows at a time, and calls are answered in between.
_TAKEN_AT_ONCE_BYTES, _REST_S = 16 * 1024, 0.001


class Owner(Protocol):
    """Whoever has the tables in use."""

    note_rebuilding: OnProgress

    def reload(self) -> None:
        """They may have been replaced."""

    def warn(self, message: str) -> None: ...

    async def records_before(self, record: Record) -> list[Record]:
        """Those between the head and this one, if they can be had from elsewhere than the hosts."""


class History:
    """This client's copy of the log, and how it follows the hosts' copies.

    The shared tables always equal the last checkpoint, plus the records up to `head`, plus this
    client's transactions that no record carries yet. Adopting another log never drops such
    transactions.
    """

    def __init__(
        self,
        meta: Metadata,
        hosts: Hosts,
        keys: Keys,
        spool: Spool,
        transactions: TransactionManager,
        applier: Applier,
        owner: Owner,
        trusted: bool,
    ) -> None:
        """Unless the database is `trusted`, it must pass `verify`."""
        self.trusted = trusted or not applier.head
        self.certain = False  # whether enough hosts answered to know that this is the latest state
        self.leading = False  # the writer follows nobody
        self.copies = Copies(keys, meta.journal, EarlierLogs(meta.path.with_name("earlier"), keys))
        self.lock = trio.Lock()  # held while the database may be replaced, or must not be
        self.conflicts = 0  # how often a merge has put files aside, or changes were lost
        self._meta, self._hosts, self._keys, self._spool = meta, hosts, keys, spool
        self._transactions, self._applier, self._owner = transactions, applier, owner
        self._whole = WeakSet[Link]()
        self.forked: list[Link] = []  # the hosts that had commits which this log lacks

    @property
    def head(self) -> Record | None:
        return self._applier.head

    def record(self, seq: int) -> Record:
        if record := self.copies.record(seq):
            return record
        raise self._meta.condemn(f"it lacks record {seq} of the log")

    async def survey(self, afresh: bool = False) -> LogView:
        membership = self._hosts.membership
        enough = max(membership.read_quorum, membership.code.k)
        copies = await self._hosts.ask(lambda link: self.copies.read(link, afresh), enough)
        return await self.view_of(copies)

    async def view_of(self, copies: list[LogCopy]) -> LogView:
        """The hosts' logs, with the one that is the volume's as their head."""
        view, own = LogView(self._keys, copies), self.head
        if view.head:
            heads = list(filter(None, [view.head, *(copy.head for copy in view.copies), own]))
            ancestry = self.copies.ancestry(view)
            vote = Vote(ancestry, copies, self._hosts.membership, self._seen_committed)
            winner = await vote.winner(list(filter(self.is_current, heads)) or heads)
            if winner.rank < max(head.rank for head in heads):
                view.head = winner
                if own and (not self.is_current(own) or await ancestry.lacks(winner, own)):
                    view.outvoted = own.id
        return view

    def is_current(self, head: Record | None) -> bool:
        """Whether a log has got as far as the present key. No other is adopted or added to."""
        return (head.generation if head else 0) >= self._keys.generation

    def _seen_committed(self) -> Record | None:
        seq, record_id = self._meta.values.get(COMMITTED)
        record = self.copies.record(seq)
        return record if record and record.id == record_id else None

    def behind(self, head: Record | None) -> bool:
        """Ranks tie only after a machine was reverted, and then the hosts have the real record."""
        if head is None or self.head is None:
            return head is not None
        return head.rank >= self.head.rank and head.id != self.head.id

    async def catch_up(self, deep: bool = False, enough_seq: float = math.inf) -> LogView:
        """Follow the log, and see which hosts have all of it, or all up to `enough_seq`."""
        view = await self.follow(deep)
        await self._measure(view.copies, deep, enough_seq)
        return view

    async def follow(self, afresh: bool = False) -> LogView:
        """Follow the log, through changes of membership, as far as the hosts that answer go."""
        trims = 0
        while True:
            members = self._hosts.membership
            view = await self.survey(afresh)
            try:
                await self.adopt(view)
            except Unavailable:
                outdated = view.trimmed or self._hosts.membership != members
                if not outdated or (trims := trims + 1) > _TRIMS_OUTRUN:
                    raise
                continue
            if self._hosts.membership == members:
                return view
            await self._hosts.wait_for_logins(self._hosts.membership.code.k)

    def whole_logs(self) -> list[Link]:
        """The hosts that had all that is committed, and the log before it, at `catch_up`."""
        return [link for link in self._hosts.up() if link in self._whole]

    async def _measure(self, copies: list[LogCopy], deep: bool, enough_seq: float) -> None:
        held: dict[Link, int] = {}
        forked: list[Link] = []

        async def measure(copy: LogCopy) -> None:
            with suppress(HostError):
                held[copy.link] = (await self.copies.coverage(copy, deep)).last_seq
                if await self.copies.is_fork(copy, self.head):
                    forked.append(copy.link)

        await runtime.run_all(measure, copies)
        self.forked = forked
        # The last records may be this client's own, and never have arrived.
        unconfirmed_seq = self._meta.values.get(UNCONFIRMED_SEQ)
        needed_seq = unconfirmed_seq - 1 if unconfirmed_seq else self.head.seq if self.head else 0
        best_seq = max([self._meta.journal.first_seq(), *held.values()])
        while needed_seq > best_seq and not unpack_body(self._keys, self.record(needed_seq)).txns:
            needed_seq -= 1
        whole_seq = min(max(needed_seq, best_seq), enough_seq)
        self._whole = WeakSet(link for link, seq in held.items() if seq >= whole_seq)

    async def adopt(self, view: LogView) -> None:
        """Take over the best log in `view` if it outranks or outvotes ours."""
        membership = self._hosts.membership
        if self.leading:  # and its checkpoint may have the lock for long
            return
        async with self.lock:
            current = self.is_current(view.head)
            enough = view.sound_copies >= membership.read_quorum
            self.certain = enough and (current or self.is_current(self.head))
            if self.leading or not (view.head and current) or self.copies.on_chain(view.head):
                return
            if not (self.behind(view.head) or (self.head and view.outvoted == self.head.id)):
                return
            suffix = await read_suffix(self._keys, view, view.head, self.head)
            if (suffix.connects or await self._bridge(suffix)) and await self._take_all(suffix):
                return
            if suffix.connects:
                suffix = await read_suffix(self._keys, view, view.head, None)
            await self._rebuild(suffix)

    async def _bridge(self, suffix: Suffix) -> bool:
        """Take in the records that have left the log since the head. Tell whether that worked."""
        first, archive = suffix.records[0], suffix.archive
        missing = await self._owner.records_before(first)
        parts = archive.parts_from(self.head.seq + 1) if archive and self.head else []
        if missing and first.follows(missing[-1]) and await self._take(missing):
            return True
        if self.head and parts and parts[0].first_seq <= self.head.seq + 1:
            with suppress(Unavailable), self._meta.scratch("archive") as scratch:
                reader = CheckpointReader(suffix, scratch, self._hosts, self._keys)
                for part in parts:
                    await self._hosts.wait_for_logins(self._hosts.membership.code.k)
                    if not await self._take(await reader.records(part, self.head.seq + 1)):
                        break
        return bool(self.head and first.follows(self.head))

    async def _take_all(self, suffix: Suffix) -> bool:
        while records := await suffix.read_from(self.head.seq + 1 if self.head else 0):
            if not await self._take(records):
                return False
        return True

    async def _take(self, records: list[Record]) -> bool:
        """Add records to the tables. Return False at the first that needs a merge."""
        limit_bytes = _TAKEN_AT_ONCE_BYTES
        if self._transactions.backlog.size_bytes and not self._applier.concurrent:
            # Only with the record that has our transactions can those before it be told for ours.
            limit_bytes = sum(len(record.frame) for record in records)
        for number, batch in enumerate(batches(records, limit_bytes, lambda each: len(each.frame))):
            if number:
                await trio.sleep(_REST_S)
            if not self._applier.take(batch):
                return False
            if not self._meta.change_count:
                self._meta.save()
        return True

    async def _rebuild(self, suffix: Suffix) -> None:
        """Build the tables anew from the end of a log, and merge our changes into them."""
        try:
            await self._replace_tables(suffix)
        finally:
            self._applier.reload()
            self._owner.reload()

    async def _replace_tables(self, suffix: Suffix) -> None:
        if suffix.membership and suffix.membership != self._hosts.membership:
            self._hosts.set_membership(suffix.membership)
            await self._hosts.wait_for_logins(suffix.membership.code.k)
        restored = not self.trusted
        if self._meta.journal.txns() or self._applier.unconfirmed_bytes:
            await self._verify()  # the merge reads our tables
        # A restored directory may hold files of different ages under that name too.
        resumes = None if restored else partial(can_resume, suffix)
        with self._meta.scratch("rebuilt", resumes) as rebuilt:
            await self.restore(suffix, rebuilt)
            if self.leading:
                return
            # From here on nothing waits, so no change can slip in between.
            code = self._hosts.membership.code
            try:
                copy_run = partial(self._spool.copy_run, code=code)
                outcome = rebase(
                    self._meta, rebuilt, suffix, self._keys, self._transactions, copy_run, restored
                )
            except OSError as error:
                raise disk_full(rebuilt) from error
            if not rebuilt.save(durable=True):
                raise disk_full(rebuilt)
            self.trusted = True
            self._meta.replace_with(rebuilt)
        self._applier.head = suffix.records[-1]
        self._transactions.drop_needless_files()
        if outcome:
            self.conflicts += outcome.displaced
            self._owner.warn(outcome.warning)

    async def parent_of(self, record: Record) -> Record:
        parent = self.record(record.seq - 1)
        if parent.id != record.parent:
            raise self._meta.condemn(f"its log is broken at record {record.seq}")
        return parent

    async def _own_suffix(self, head: Record) -> Suffix:
        return await read_suffix(self._keys, self, head, None)

    async def restore(self, suffix: Suffix, into: Metadata) -> None:
        await restore(suffix, into, self._hosts, self._keys, self._owner.note_rebuilding)

    async def salvage(self) -> None:
        """Go back to the last record, as the spool has lost data that later transactions need."""
        async with self.lock:
            assert self.head
            await self._rebuild(await self._own_suffix(self.head))

    async def verify(self) -> None:
        """Raise `DamagedDatabase` unless the tables are what the log and the backlog make them.

        Files of different ages can make a database that SQLite finds nothing wrong with. If the
        checkpoint cannot be read now, the tables are only held to each other, and stay untrusted.
        """
        async with self.lock:
            await self._verify()

    async def _verify(self) -> None:
        meta = self._meta
        if self.trusted or not self.head or not self._transactions.end_transaction():
            return
        txns = meta.journal.txns()
        with meta.frozen() as state:
            try:
                sound = await self._matches(state, await self._own_suffix(self.head), txns)
                self.trusted = sound
            except (Unavailable, NoSpace):
                sound = not await runtime.compute(lambda: audit.faults(state))
            if not (sound and await runtime.compute(lambda: audit.sound_structure(state))):
                raise meta.condemn("its files are of different ages")

    async def _matches(self, state: Frozen, suffix: Suffix, txns: list[Transaction]) -> bool:
        if {txn.id for txn in txns}.intersection(suffix.txns_in_order()):
            return False
        with self._meta.scratch("rebuilt") as expected:
            await self.restore(suffix, expected)
            for txn in txns:
                # The log may be older than the state that the transactions were made on.
                before = self._meta.journal.before_images(txn.id)
                if before and not expected.tree.has_inodes(before):
                    return False
                for step in unpack_steps(txn.packed_steps):
                    expected.replay(step)
            if not expected.save():
                raise disk_full(expected)
            with expected.frozen() as other:
                return await runtime.compute(lambda: audit.same_tables(state, other))
