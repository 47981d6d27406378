"""Cuts that wait for their record."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from corefs_fuse.log.footprint import EVERYTHING, Footprint, footprint_of_cuts
from corefs_fuse.meta.journal import Cut

CHANGE_BYTES = 128  # about what one changed row adds to the backlog
# In a long outage every cut needs every spooled segment. Only so many remember which.
_MAX_STOPS = 8


@dataclass
class PendingCut:
    number: int  # counts this process's cuts
    cut: Cut
    # The spooled segments that the tree used at this cut. If None, a record cannot stop here.
    needs: list[int] | None
    dead: list[int]  # those that it had ceased to use
    exclusive: bool  # whether it may rest on rows that it leaves alone

    @property
    def size_bytes(self) -> int:
        return len(self.cut.packed_steps) + CHANGE_BYTES

    @cached_property
    def footprint(self) -> Footprint:
        return footprint_of_cuts([self.cut])


class Backlog:
    """The cuts that no record carries yet, oldest first.

    A record carries the cuts from the oldest up to a *stop*: a cut that knows its needs.
    """

    def __init__(self) -> None:
        self.last_number = 0
        self.size_bytes = 0
        self.uncommitted: list[PendingCut] = []  # those that have left, until their commit
        self._cuts: list[PendingCut] = []
        self._stops: list[PendingCut] = []

    @property
    def cut_ids(self) -> list[bytes]:
        return [pending.cut.id for pending in self._cuts]

    def add(self, cut: Cut, needs: list[int] | None, dead: list[int], exclusive: bool) -> None:
        self.last_number += 1
        pending = PendingCut(self.last_number, cut, needs, dead, exclusive)
        self._cuts.append(pending)
        self.size_bytes += pending.size_bytes
        if needs is not None:
            if len(self._stops) >= _MAX_STOPS:
                self._stops.pop().needs = None
            self._stops.append(pending)

    def footprint(self, after: int, last: float = math.inf) -> Footprint:
        """What the cuts with numbers in this range touch."""
        cuts = [each for each in self.uncommitted + self._cuts if after < each.number <= last]
        exclusive: Footprint = {EVERYTHING for each in cuts if each.exclusive}
        return exclusive.union(*(each.footprint for each in cuts))

    def make_exclusive(self) -> None:
        for pending in self._cuts:
            pending.exclusive = True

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

    def begins_with(self, cut: bytes) -> bool:
        return bool(self._cuts) and self._cuts[0].cut.id == cut

    def number_of(self, cut: bytes) -> int:
        return next(each.number for each in self._cuts if each.cut.id == cut)

    def clear(self) -> None:
        self.take_through(self.last_number)

    def take_through(self, number: int) -> list[PendingCut]:
        taken = self.through(number)
        self._cuts = self._cuts[len(taken) :]
        self._stops = [stop for stop in self._stops if stop.number > number]
        self.size_bytes -= sum(pending.size_bytes for pending in taken)
        self.uncommitted += taken
        return taken
