"""Cuts that wait for their record."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from corefs_fuse.meta.journal import Cut

CHANGE_BYTES = 128  # about what one changed row adds to the backlog
# In a long outage every cut needs every spooled segment. Only so many remember which.
_MAX_STOPS = 8


@dataclass
class PendingCut:
    number: int  # counts this process's cuts
    cut: Cut | None  # None only asks for a record
    # The spooled segments that the tree used at this cut. If None, a record cannot stop here.
    needs: list[int] | None
    dead: list[int] = field(default_factory=list)  # those that it had ceased to use

    @property
    def size_bytes(self) -> int:
        return len(self.cut.packed_steps) + CHANGE_BYTES if self.cut else 0


class Backlog:
    """The cuts that no record carries yet, oldest first.

    A record carries the cuts from the oldest up to a *stop*: a cut that knows its needs.
    """

    def __init__(self) -> None:
        self.last_number = 0
        self.size_bytes = 0
        self._cuts: list[PendingCut] = []
        self._stops: list[PendingCut] = []

    @property
    def cut_ids(self) -> list[bytes]:
        return [pending.cut.id for pending in self._cuts if pending.cut]

    def add(self, cut: Cut | None, needs: list[int] | None, dead: list[int] | None = None) -> None:
        self.last_number += 1
        pending = PendingCut(self.last_number, cut, needs, dead or [])
        self._cuts.append(pending)
        self.size_bytes += pending.size_bytes
        if needs is not None:
            if len(self._stops) >= _MAX_STOPS:
                self._stops.pop().needs = None
            self._stops.append(pending)

    def end_with_empty_record(self) -> None:
        """Ask for a record that follows all cuts so far, even if nothing changes."""
        self.add(None, list(self._stops[-1].needs or ()) if self._stops else [])

    def open_with_empty_record(self) -> None:
        """Ask for a record at once, however long the cuts must wait for their segments."""
        if self._cuts:
            self._cuts.insert(0, PendingCut(0, None, []))
            self._stops.insert(0, self._cuts[0])
        else:
            self.add(None, [])

    def make_indivisible(self) -> None:
        """Let no record stop short of the last cut."""
        for stop in self._stops[:-1]:
            stop.needs = None
        del self._stops[:-1]

    def needs_from(self, number: int) -> Iterator[list[int]]:
        """What each record would need that could carry the cut with this number."""
        return (stop.needs or [] for stop in self._stops if stop.number >= number)

    def last_ready(self, ready: Callable[[list[int]], bool], limit: float) -> PendingCut | None:
        """The latest stop that is ready, so that data deleted since is never waited for."""
        stops = (stop for stop in reversed(self._stops) if stop.number <= limit)
        return next((stop for stop in stops if ready(stop.needs or [])), None)

    def through(self, number: int) -> list[PendingCut]:
        return [pending for pending in self._cuts if pending.number <= number]

    def number_of(self, cut: bytes) -> int:
        return next(each.number for each in self._cuts if each.cut and each.cut.id == cut)

    def clear(self) -> None:
        self.take_through(self.last_number)

    def take_through(self, number: int) -> list[PendingCut]:
        taken = self.through(number)
        self._cuts = self._cuts[len(taken) :]
        self._stops = [stop for stop in self._stops if stop.number > number]
        self.size_bytes -= sum(pending.size_bytes for pending in taken)
        return taken
