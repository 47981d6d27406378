"""Which files leave the cache first: the least recently used, but a scan gives way to the rest."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import trio

_SCAN_PAUSE_S = 30.0
# The newest part of a scan is spared, since reading ahead has put it there for a reader to come.
_WINDOW_SHARE = 1 / 8
# What a scan may take from others, for as long as it could yet turn out to fit the cache.
_SCAN_SHARE = 1 / 2


class Entry(NamedTuple):
    """A file in the cache."""

    used_ns: int
    name: str
    size_bytes: int


class Eviction:
    """Orders the cache's files for eviction.

    A *scan* is the files that were used once since the cache last stopped growing for a while.

    When it outgrows its share, it loses its newer files and keeps those that it began with. These
    may have nothing to do with what followed, and serve a second pass as well as any.
    """

    def __init__(self) -> None:
        self._scan: dict[str, int] = {}  # in order of first use: `_used_bytes` at the last use
        self._reused: set[str] = set()
        self._used_bytes = 0
        self._added_bytes = 0
        self._ends_at = -math.inf

    def note_use(self, name: str, size_bytes: int, added: bool, capacity_bytes: int) -> None:
        now = trio.current_time()
        if now > self._ends_at:
            self._scan, self._reused, self._added_bytes = {}, set(), 0
        if added or now > self._ends_at:
            self._ends_at = now + _SCAN_PAUSE_S
        since_last_use_bytes = self._used_bytes - self._scan.get(name, self._used_bytes)
        if since_last_use_bytes > capacity_bytes * _WINDOW_SHARE and not added:
            self._reused.add(name)
        self._used_bytes += size_bytes
        self._added_bytes += size_bytes if added else 0
        self._scan[name] = self._used_bytes

    def forget(self, name: str) -> None:
        self._scan.pop(name, None)
        self._reused.discard(name)

    def order(self, entries: Iterable[Entry], capacity_bytes: int) -> list[Entry]:
        """All of them, with the first to go first."""
        others = {entry.name: entry for entry in entries}
        once = [name for name in self._scan if name in others and name not in self._reused]
        scan = [others.pop(name) for name in once]
        scan_bytes = sum(entry.size_bytes for entry in scan)
        window: list[Entry] = []
        window_bytes = 0
        while scan and window_bytes < capacity_bytes * _WINDOW_SHARE:
            window.append(scan.pop())
            window_bytes += window[-1].size_bytes
        share = _SCAN_SHARE if self._added_bytes < capacity_bytes else _WINDOW_SHARE
        surplus = []
        while scan and scan_bytes > capacity_bytes * share:
            surplus.append(scan.pop())
            scan_bytes -= surplus[-1].size_bytes
        return [*surplus, *sorted(others.values()), *reversed(scan), *reversed(window)]
