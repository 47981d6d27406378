"""The footprints of this client's changes, until they are committed."""

from backends.board import EVERYTHING
from corefs_fuse.log.cutter import Cutter
from corefs_fuse.log.footprint import Footprint, footprint_of, footprint_of_cuts
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.steps import Step


class Pending:
    """A change under `EVERYTHING` may rest on rows that it leaves alone, so that is its footprint.

    Such are the move of a directory, which must not close a loop, a restore and a merge.
    """

    def __init__(self, meta: Metadata, cutter: Cutter) -> None:
        self.alone = 0  # while it is not 0, all changes are such
        self.used_everything = False  # since the last cut
        self._meta = meta
        self._cutter = cutter
        self._cuts: dict[int, Footprint] = {}  # by their numbers
        cutter.on_cut = self._note_cut

    def _footprint_of(self, steps: list[Step]) -> Footprint:
        if not steps:
            return set()
        footprint = footprint_of(steps) | {self._cutter.origin.hex()}
        return footprint | {EVERYTHING} if self.used_everything else footprint

    def _note_cut(self, number: int, steps: list[Step]) -> None:
        self._cuts[number] = self._footprint_of(steps) | {self._cutter.origin.hex()}
        self.used_everything = bool(self.alone)

    def reload(self) -> None:
        """Nothing is known of how the cuts in the journal were made."""
        if cuts := self._meta.journal.cuts():
            self._cuts[self._cutter.backlog.last_number] = footprint_of_cuts(cuts) | {EVERYTHING}

    def drop_through(self, number: int) -> None:
        self._cuts = {each: self._cuts[each] for each in self._cuts if each > number}

    def uncut(self) -> Footprint:
        return self._footprint_of(self._meta.untaken_steps())

    def between(self, after: int, last: int) -> Footprint:
        return set().union(*(self._cuts[each] for each in self._cuts if after < each <= last))

    def has_unlocked_rows(self, number: int) -> bool:
        """Whether the changes after a cut touch rows that only the lease covers."""
        return any(
            isinstance(each, str) for each in self.after(number) - {self._cutter.origin.hex()}
        )

    def after(self, number: int) -> Footprint:
        return self.between(number, self._cutter.backlog.last_number) | self.uncut()
