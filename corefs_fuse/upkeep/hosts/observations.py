"""What upkeep has found out about each host. The state of its connection is in its `Link`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import trio

from corefs_fuse.meta.values import LocalValue, Values
from corefs_fuse.store.link import Link


class Stamp(NamedTuple):
    """When something happened to a host, and on which of its connections."""

    connections: int = 0
    at: float = -math.inf

    @classmethod
    def now(cls, link: Link) -> "Stamp":
        return cls(link.connections, trio.current_time())

    def is_recent(self, link: Link, within_s: float) -> bool:
        """Whether it was on the present connection, and not too long ago."""
        return self.connections == link.connections and trio.current_time() < self.at + within_s


class FullListing(NamedTuple):
    """A listing of all the blocks on a host."""

    disruptions: int = 0  # the host's logins and losses of log files until then
    started: float = -math.inf
    took_s: float = 0.0


@dataclass(eq=False)
class Round:
    """A listing that is to become a `FullListing`, perhaps in several stints."""

    disruptions: int
    started: float
    began_s: float  # the same by the wall clock
    shards: Iterator[int]  # those still to come
    took_s: float = 0.0
    running: bool = False
    over: bool = False  # whether it was finished, or failed


class TopFiles(NamedTuple):
    """What a host's directory held beside blocks and log."""

    asked: Stamp
    key: bytes  # the wrapped key, or empty for none
    leftovers: list[str]  # keys that were on their way there when a client was stopped
    names: list[str]


class Observation:
    """What this process has seen of one host. These are the values until then."""

    last_listing: FullListing = FullListing()
    round: Round | None = None  # the latest to begin
    list_again_at: float = -math.inf  # in the background
    listing_fault: str | None = None  # why the last listing failed
    write_test_passed: Stamp = Stamp()
    write_fault: str | None = None  # why the last test of writing failed
    write_forbidden: bool = False  # whether that was for another cause than a full disk
    skipped_by_gc: Stamp = Stamp()
    refuses_deletion: bool = False  # in the last run of rebalancing
    top_files: TopFiles | None = None


class Refusals:
    """The members that answered but refused one kind of thing, each with the cause.

    This outlives the process, or status would go on advising a command that has just failed.
    """

    def __init__(self, values: Values, what: str) -> None:
        self._values = values
        self._key = LocalValue[dict[int, str]](f"refused_{what}", dict[int, str], {})
        self._causes = values.get(self._key)

    def __len__(self) -> int:
        return len(self._causes)

    def cause(self, link: Link) -> str | None:
        return self._causes.get(link.member.id)

    def add(self, link: Link, cause: str) -> None:
        self._store(self._causes | {link.member.id: cause})

    def discard(self, link: Link) -> None:
        self._store({each: cause for each, cause in self._causes.items() if each != link.member.id})

    def clear(self) -> None:
        self._store({})

    def _store(self, causes: dict[int, str]) -> None:
        if causes != self._causes:
            self._causes = causes
            self._values.set(self._key, causes)


class Observations:
    """Has an `Observation` for each link, which goes when the link does, and the refusals."""

    def __init__(self, values: Values) -> None:
        self._by_link = WeakKeyDictionary[Link, Observation]()
        self.refused_blocks = Refusals(values, "blocks")  # until repair next tries
        self.refused_log = Refusals(values, "log")  # until the host's copy is seen whole
        self.refused_set_up = Refusals(values, "set_up")  # a fresh start in its own directory

    def __getitem__(self, link: Link) -> Observation:
        if link not in self._by_link:
            self._by_link[link] = Observation()
        return self._by_link[link]
