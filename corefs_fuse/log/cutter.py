"""Cuts: freezing the changes so far, on the client. Steps 1 and 2 of the order of writes."""

from typing import Protocol

from corefs_fuse import runtime
from corefs_fuse.errors import NoSpace
from corefs_fuse.log.backlog import CHANGE_BYTES, Backlog
from corefs_fuse.meta.journal import Cut
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.steps import pack_steps
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.runtime import Signal
from corefs_fuse.store.spool import Spool, Spooled, SpoolEntry
from corefs_fuse.store.uploader import Uploader

# The spooled segments that the last cut needs.
_SPOOLED = LocalValue[list[SpoolEntry]]("spooled", list[SpoolEntry], [])


def spool_failed(error: OSError) -> NoSpace:
    return NoSpace(f"The spool cannot be written: {error}. Check its disk for space.")


class Buffers(Protocol):
    """File data that was written, and that no extent holds yet."""

    buffered_bytes: int

    def flush_all(self) -> None:
        """Give all of it extents, without waiting. May raise `OSError`."""


class Cutter:
    """Turns changes into cuts, and keeps the journal, the backlog and the spool in step.

    Nothing here waits, and no operation waits in the middle of its change. So each cut is a tree
    that existed, and so is the database on disk, which is only saved at a cut.
    """

    def __init__(
        self, meta: Metadata, spool: Spool, uploader: Uploader, buffers: Buffers, progress: Signal
    ) -> None:
        self.backlog = Backlog()
        # New copies of stored data, which no extent uses yet. A cut must not take them for dead.
        self.staged: set[int] = set()
        self.cut_due = False  # though no row changed, uploads need a cut to keep or to drop them
        self._meta = meta
        self._spool = spool
        self._uploader = uploader
        self._buffers = buffers
        self._progress = progress
        self._spooled_at_cut = 0

    def _left_in_spool(self) -> list[Spooled]:
        needed = map(Spooled.from_entry, self._meta.values.get(_SPOOLED))
        return [segment for segment in needed if not self._meta.catalog.get(segment.id)]

    def reload(self) -> None:
        """Take up the cuts in the journal, after a start or after adopting records."""
        self.backlog.clear()
        cuts = self._meta.journal.cuts()
        for cut in cuts:
            needs = [each.id for each in self._left_in_spool()] if cut is cuts[-1] else None
            self.backlog.add(cut, needs)
        for segment in list(self._uploader.uploads):
            if self._meta.catalog.get(segment):
                self._uploader.give_up(segment)
        self.cut_due = bool(self._uploader.uploads)

    def resume_spool(self) -> bool:
        """Take up what an earlier process left in the spool. Tell whether all of it is there."""
        unstored = self._left_in_spool() if self.backlog.size_bytes else []
        if not all(map(self._spool.intact, unstored)):
            return False
        self._spool.resume(unstored)
        return True

    @property
    def uncut_bytes(self) -> int:
        """What has gone into the spool since the last cut."""
        return self._spool.appended_bytes - self._spooled_at_cut

    @property
    def unrecorded_bytes(self) -> int:
        """The changes that no record carries yet, cut or not."""
        uploads = self._uploader.uploads
        spooled = [uploads[segment].spooled for segment in uploads if segment not in self.staged]
        return (
            self._buffers.buffered_bytes
            + sum(segment.length for segment in [*spooled, self._spool.open] if segment)
            + self._meta.change_count * CHANGE_BYTES
            + self.backlog.size_bytes
        )

    def cut(self) -> bool:
        """Freeze the changes so far. Tell whether the local disk took them."""
        meta = self._meta
        if meta.damage:
            raise meta.damage
        if meta.change_count or self._spool.open or self.cut_due:
            self._add_cut()
        saved = meta.save()
        # The database no longer counts on these files. If it could not be saved and the process
        # dies, the log stands in for them.
        for segment in [
            each for each in self._spool.segments if each not in self._uploader.uploads
        ]:
            self._spool.discard(segment)
            self._progress.fire()
        self._spooled_at_cut = self._spool.appended_bytes
        return saved

    def _add_cut(self) -> None:
        meta, uploads = self._meta, self._uploader.uploads
        try:
            self._buffers.flush_all()
        except OSError as error:
            raise spool_failed(error) from error
        self._spool.seal()
        needs: list[int] = []
        dead: list[int] = []
        for segment in uploads:
            if segment not in self.staged:
                (needs if meta.extents.uses(segment) else dead).append(segment)
        cut = Cut(runtime.random_bytes(16), pack_steps(meta.take_steps()))
        meta.journal.add_cut(cut)
        meta.values.set(_SPOOLED, [uploads[each].spooled.entry() for each in needs])
        self.backlog.add(cut, needs, dead)
        self.cut_due = False
        self._progress.fire()
