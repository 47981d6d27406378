"""Cuts that wait for their record."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from corefs_fuse.meta.journal import Cut

CHANGE_BYTES = 128  # about what one changed row adds to the backlog
# In a long outage every cut needs every spooled segment. Only so many remember which.
_MAX_STOPS = 8


@dataclass
class Waiting:
    ticket: int
    cut: Cut | None  # None only asks for a record
    # The spooled segments that the tree used at this cut. If None, a record cannot stop here.
    needs: list[int] | None
    dead: list[int] = field(default_factory=list)  # those that it had ceased to use

    @property
    def size_bytes(self) -> int:
        return len(self.cut.packed_steps) + CHANGE_BYTES if self.cut else 0


class Backlog:
    def __init__(self) -> None:
        self.last_ticket = 0
        self.size_bytes = 0
        self._waiting: list[Waiting] = []
        self._stops: list[Waiting] = []

    @property
    def needs(self) -> list[int]:
        """What the last cut needs."""
        return list(self._stops[-1].needs or ()) if self._stops else []

    @property
    def cut_ids(self) -> list[bytes]:
        return [waiting.cut.id for waiting in self._waiting if waiting.cut]

    def add(self, cut: Cut | None, needs: list[int] | None, dead: list[int] | None = None) -> None:
        self.last_ticket += 1
        waiting = Waiting(self.last_ticket, cut, needs, dead or [])
        self._waiting.append(waiting)
        self.size_bytes += waiting.size_bytes
        if needs is not None:
            if len(self._stops) >= _MAX_STOPS:
                self._stops.pop().needs = None
            self._stops.append(waiting)

    def open_with_empty_record(self) -> None:
        if self._waiting:
            self._waiting.insert(0, Waiting(0, None, []))
            self._stops.insert(0, self._waiting[0])
        else:
            self.add(None, [])

    def bind(self) -> None:
        """Let no record stop short of the last cut."""
        for stop in self._stops[:-1]:
            stop.needs = None
        del self._stops[:-1]

    def needs_from(self, ticket: int) -> Iterator[list[int]]:
        """What each record would need that could carry the cut with this ticket."""
        return (stop.needs or [] for stop in self._stops if stop.ticket >= ticket)

    def take(self, ready: Callable[[list[int]], bool]) -> list[Waiting]:
        """Up to the latest cut that is ready, so that data deleted since is never waited for."""
        last = next((stop for stop in reversed(self._stops) if ready(stop.needs or [])), None)
        if last is None:
            return []
        return self._take_through(last.ticket)

    def clear(self) -> None:
        self._take_through(self.last_ticket)

    def _take_through(self, ticket: int) -> list[Waiting]:
        taken = [waiting for waiting in self._waiting if waiting.ticket <= ticket]
        self._waiting = self._waiting[len(taken) :]
        self._stops = [stop for stop in self._stops if stop.ticket > ticket]
        self.size_bytes -= sum(waiting.size_bytes for waiting in taken)
        return taken
