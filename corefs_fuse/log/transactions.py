"""Freezing the changes so far as a transaction, which needs no host."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal, Protocol

from corefs_fuse import runtime
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.log.backlog import CHANGE_BYTES, Backlog
from corefs_fuse.log.machines import Signer
from corefs_fuse.log.write_set import EVERYTHING, WriteSet, write_set_of
from corefs_fuse.meta.extents import Extent, extent_in
from corefs_fuse.meta.fingerprints import Relocation
from corefs_fuse.meta.journal import ORIGIN_BYTES, Transaction, txn_id
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.references import Spare
from corefs_fuse.meta.steps import decode, pack_steps
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.runtime import Moment, Signal
from corefs_fuse.store.chunks import Run
from corefs_fuse.store.spool import Spool, Spooled, SpoolEntry
from corefs_fuse.store.uploader import Upload, Uploader

Reported = Literal["", "kept", "failed"]

# The spooled segments that the last transaction needs, and those whose record may not be committed.
_SPOOLED = LocalValue[list[SpoolEntry]]("spooled", list[SpoolEntry], [])
# What the user knows of the transactions that wait. "kept": that they are safe on this client, so a
# crash does not excuse their loss. "failed": that they were not stored, as the writer was fenced.
_REPORTED = LocalValue[Reported]("told", Reported, "")


class Buffers(Protocol):
    """File data that was written, and that no extent holds yet."""

    buffered_bytes: int

    def flush_all(self) -> None:
        """Give all of it extents, without waiting or failing."""


class TransactionManager:
    """Turns changes into transactions, and keeps the journal, the backlog and the spool in step.

    Nothing here waits, and no operation waits in the middle of its change. So each transaction is a
    tree that existed, and so is the database on disk, which is only saved at a transaction.
    """

    def __init__(
        self,
        meta: Metadata,
        spool: Spool,
        uploader: Uploader,
        buffers: Buffers,
        signer: Signer,
        progress: Signal,
    ) -> None:
        self.backlog = Backlog()
        # New copies of stored data. No extent uses them yet, but they are not dead.
        self.staged: set[int] = set()
        # Segments whose record may not be committed. If it never is, only the spool has them.
        self.recorded: set[int] = set()
        self.txn_due = False  # to keep or to drop uploads, though no row changed
        # Whether the open transaction may rest on rows that it leaves alone, as the move of a
        # directory does, and how many jobs are under way whose every change may, such as a restore.
        self.exclusive, self.exclusive_jobs = False, 0
        self.rests_on: set[int] = set()  # the locks of the files that it has cloned
        self.last_drop: Moment | None = None  # of an upload that references have replaced
        self.origin = runtime.random_bytes(ORIGIN_BYTES)
        self._meta = meta
        self._spool = spool
        self._uploader = uploader
        self._buffers = buffers
        self._signer = signer
        self._progress = progress
        self._spooled_at_end = 0
        self._saved = True
        self._spares = meta.references.spare_segments()

    def spare_files(self) -> list[Spooled]:
        """The spool files with bytes that references have replaced, until those are committed."""
        entries = dict.fromkeys(spare.spool_entry for spare in self._meta.references.spares())
        return [Spooled.from_entry(decode(entry, SpoolEntry)) for entry in entries]

    def keep_spare(self, reference: Extent, spare: Spare) -> None:
        self._meta.references.add(reference, spare)
        self._spares.add(spare.move.run[0])

    def drop_upload(self, segment: int) -> None:
        """Send nothing of a segment that no extent uses. No record can stop where it was needed."""
        self._uploader.give_up(segment)
        self.last_drop = Moment()
        self._meta.fingerprints.drop_segment(segment)
        self._meta.extents.shrunk_segments.add(segment)  # an earlier process may have sent blocks

    def spooled(self) -> list[Spooled]:
        """The spool files that the database counts on, whole or not."""
        return [Spooled.from_entry(entry) for entry in self._meta.values.get(_SPOOLED)]

    def _needs(self) -> list[int]:
        """The segments that the journal's last transaction needs and no record names."""
        return [each.id for each in self.spooled() if not self._meta.catalog.get(each.id)]

    def has_unrecorded_data(self) -> bool:
        return bool(self.backlog.size_bytes and self._needs())

    def lost_segments(self) -> list[int]:
        """Those that the transactions need, and that the spool does not have whole."""
        needs = self._needs() if self.backlog.size_bytes else []
        return [segment for segment in needs if segment not in self._spool.segments]

    @property
    def reported(self) -> Reported:
        return self._meta.values.get(_REPORTED)

    def resume(self, records_unconfirmed: bool) -> None:
        """Take up the spool files that an earlier process left. Call `reload` next."""
        waiting = bool(self._meta.journal.txns())
        for segment in self.spooled():
            recorded = bool(self._meta.catalog.get(segment.id))
            if (records_unconfirmed if recorded else waiting) and self._spool.resume(segment):
                self._spool.on_seal(segment)
        for spare in self.spare_files():
            if spare.id not in self._spool.segments:
                self._spool.resume(spare)
        needed = {each.id for each in self.spooled() if waiting or records_unconfirmed}
        self._spool.delete_all_but(needed | self._spares)

    def reload(self) -> None:
        """Take up the transactions in the journal, after adopting records."""
        self.backlog.clear()
        if txns := self._meta.journal.txns():
            self.backlog.uncommitted.clear()  # these stand for them, and their locks are gone
            self.backlog.take_up(txns, self._needs(), self._meta.catalog)
        for segment in list(self._uploader.uploads):
            if self._meta.catalog.get(segment):
                self._uploader.give_up(segment)
                self.recorded.add(segment)
        self.txn_due = bool(self._uploader.uploads)

    def confirm(self) -> None:
        """Call this when every record that carries transactions of this client's is committed."""
        self.recorded.clear()
        self.backlog.uncommitted.clear()
        self._meta.references.drop_committed()
        self._spares = self._spares and self._meta.references.spare_segments()
        if not self.backlog.size_bytes and self.reported:
            self._meta.values.set(_REPORTED, "")

    def drop_needless_files(self) -> None:
        """Call this when another database has taken the place of the one that had them."""
        for segment in self._uploader.uploads.keys() - self._needs():
            self._uploader.give_up(segment)
        self.recorded.clear()
        self._spares = self._meta.references.spare_segments()
        self._discard_files()
        self._spool.delete_all_but(self._spool.segments)

    @property
    def open_bytes(self) -> int:
        """What has gone into the spool since the last transaction."""
        return self._spool.appended_bytes - self._spooled_at_end

    @property
    def change_bytes(self) -> int:
        """About what the steps of the open transaction take."""
        return self._meta.change_count * CHANGE_BYTES + self._meta.value_bytes

    @property
    def unrecorded_bytes(self) -> int:
        """The changes that no record carries yet, in the backlog or in the open transaction."""
        uploads = self._uploader.uploads
        spooled = [uploads[segment].spooled for segment in uploads if segment not in self.staged]
        return (
            self._buffers.buffered_bytes
            + sum(segment.length for segment in [*spooled, self._spool.open] if segment)
            + self.change_bytes
            + self.backlog.size_bytes
        )

    def open_write_set(self) -> WriteSet:
        """What the changes since the last transaction touch."""
        if not (steps := self._meta.untaken_steps()):
            return set()
        write_set = write_set_of(steps) | {self.origin.hex()} | self.rests_on
        return write_set | {EVERYTHING} if self.exclusive else write_set

    def write_set_after(self, number: int) -> WriteSet:
        """What all changes touch that were made after a transaction."""
        return self.backlog.write_set(number) | self.open_write_set()

    @property
    def disk_full(self) -> bool:
        return not self._saved or self._spool.free_bytes() < 0

    def _discard_files(self) -> None:
        """If the process dies before the database is saved, the log stands in for them."""
        for segment in list(self._spool.segments):
            needed = segment in self._uploader.uploads or segment in self.recorded
            needed = needed or segment in self._spares
            if not needed and self._spool.segments[segment] is not self._spool.open:
                self._spool.discard(segment)
                self._progress.fire()

    def end_transaction(self, stalled: bool = False) -> bool:
        """Freeze the changes so far. Tell whether the local disk took them.

        If it did not, they are still delivered, from memory. While delivery is `stalled`, they are
        made to outlast a power cut.
        """
        meta = self._meta
        meta.require_sound()
        self._discard_files()  # first, since the rest may need their room
        if meta.change_count or self._spool.open or self.txn_due:
            self._buffers.flush_all()
            self._spool.seal()
            if meta.change_count:
                self._signer.sign()
            exclusive = self.exclusive and bool(meta.change_count)
            pending = self.backlog.add(*self._journal_txn(meta), exclusive)
            pending.rests_on, self.rests_on = self.rests_on, set()
            self.txn_due, self.exclusive = False, bool(self.exclusive_jobs)
            self._progress.fire()
        if stalled or self.reported == "kept":  # so that no power cut passes for damage
            with suppress(OSError):
                self._spool.make_durable()
        self._saved = meta.save()
        self._spooled_at_end = self._spool.appended_bytes
        return self._saved

    def _journal_txn(self, meta: Metadata) -> tuple[Transaction, list[int], list[int]]:
        """Return the transaction, the uploads that it needs, and those that it does not."""
        needs: list[int] = []
        dead: list[int] = []
        for segment in self._uploader.uploads:
            if segment not in self.staged:
                (needs if meta.extents.uses(segment) else dead).append(segment)
        for segment in dead:
            meta.fingerprints.drop_segment(segment)
        txn = Transaction(
            txn_id(self.origin, self.backlog.last_number), pack_steps(meta.take_steps())
        )
        meta.journal.add_txn(txn, meta.tree.take_before_images())
        meta.references.end_transaction(txn.id)
        kept = [self._spool.segments[each] for each in needs]
        if meta is self._meta:
            lost = self.lost_segments()  # a transaction must not make them look delivered
            kept += [each for each in self.spooled() if each.id in lost]
            kept += [self._spool.segments[each] for each in sorted(self.recorded)]
        meta.values.set(_SPOOLED, [each.entry() for each in kept])
        return txn, needs, dead

    def respool(self, code: CodeSpec, wanted: Callable[[Upload], bool]) -> None:
        """Move the data of some uploads to new segments, as hosts may have blocks of the old ones.

        After an `OSError` no file has changed.
        """
        self.end_transaction()
        moving = [each.spooled for each in self._uploader.uploads.values() if wanted(each)]
        extents, copies = self._meta.extents, dict[Run, Run]()
        try:
            for spooled in moving:
                for run in dict.fromkeys(Run(*each.run) for each in extents.in_segment(spooled.id)):
                    if copy := self._spool.copy_run(spooled, run, code):
                        copies[run] = copy
        finally:
            self._spool.seal()
            self.txn_due = True
        self._meta.fingerprints.follow(Relocation.of_run(*each) for each in copies.items())
        for run, copy in copies.items():
            for extent in extents.in_run(run.segment, run.position):
                extents.put(extent_in(copy, extent.ino, extent.start, extent.length, extent.skip))

    def end_into(self, successor: Metadata) -> None:
        """End the transaction of a database that is about to take this one's place."""
        if successor.change_count:
            self._spool.seal()
            self._journal_txn(successor)
            successor.values.set(_REPORTED, "kept")
            self._spool.make_durable()

    def report_as(self, reported: Reported) -> bool:
        """Make all that waits outlast a power cut. Return whether the disk took it."""
        self.end_transaction()
        self._spool.make_durable()
        self._meta.values.set(_REPORTED, reported)
        return self._meta.save(durable=True)
