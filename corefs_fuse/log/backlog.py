"""Transactions that wait for their record."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from corefs_fuse.log.write_set import EVERYTHING, WriteSet, write_set_of_txns
from corefs_fuse.meta.catalog import Catalog
from corefs_fuse.meta.journal import Transaction
from corefs_fuse.meta.schema import SHARED
from corefs_fuse.meta.steps import Delete, Put, rows_of, unpack_steps

CHANGE_BYTES = 128  # about what one changed row adds to the backlog
# In a long outage every transaction needs every spooled segment. Only so many remember which.
_MAX_STOPS = 8
# Yet a stop stays after each so many bytes, as a record is made, and taken in, in one step.
_RECORD_BYTES = 128 * 1024


@dataclass
class PendingTransaction:
    number: int  # counts this process's transactions
    txn: Transaction
    # The spooled segments that the tree used at its end. If None, a record cannot stop here.
    needs: list[int] | None
    dead: list[int]  # those that it had ceased to use
    exclusive: bool  # whether it may rest on rows that it leaves alone
    rests_on: set[int] = field(default_factory=set)  # the locks of files that it has cloned
    end_bytes: int = 0  # the size of all of this process's transactions up to here

    @property
    def size_bytes(self) -> int:
        return len(self.txn.packed_steps) + CHANGE_BYTES

    @cached_property
    def write_set(self) -> WriteSet:
        return write_set_of_txns([self.txn]) | self.rests_on


class _UnrecordedUse:
    """The segments outside the catalog that extents use, as one transaction follows another."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._by_row: dict[tuple[object, ...], int] = {}
        self._counts = Counter[int]()

    def segments(self) -> set[int]:
        return set(+self._counts)

    def follow(self, txn: Transaction) -> None:
        for step in unpack_steps(txn.packed_steps):
            if isinstance(step, Put | Delete) and step.table in ("extent", "past_extent"):
                columns, key_length = SHARED[step.table]
                for row in rows_of(step):
                    key = (step.table, *row[:key_length])
                    if key in self._by_row:
                        self._counts[self._by_row.pop(key)] -= 1
                    segment = row[columns.index("segment")] if isinstance(step, Put) else None
                    if segment and not self._catalog.get(segment):
                        self._by_row[key] = segment
                        self._counts[segment] += 1


class Backlog:
    """The transactions that no record carries yet, oldest first.

    A record carries the transactions from the oldest up to a *stop*: a transaction that knows its
    needs.
    """

    def __init__(self) -> None:
        self.last_number = 0
        self.size_bytes = self._total_bytes = 0
        self.uncommitted: list[PendingTransaction] = []  # those that have left, until their commit
        self._txns: list[PendingTransaction] = []
        self._stops: list[PendingTransaction] = []

    @property
    def txn_ids(self) -> list[bytes]:
        return [pending.txn.id for pending in self._txns]

    def add(
        self, txn: Transaction, needs: list[int] | None, dead: list[int], exclusive: bool
    ) -> PendingTransaction:
        self.last_number += 1
        pending = PendingTransaction(self.last_number, txn, needs, dead, exclusive)
        self._txns.append(pending)
        self.size_bytes += pending.size_bytes
        pending.end_bytes = self._total_bytes = self._total_bytes + pending.size_bytes
        if needs is not None:
            stops = self._stops
            if len(stops) >= _MAX_STOPS and pending.end_bytes - stops[-2].end_bytes < _RECORD_BYTES:
                stops.pop().needs = None
            stops.append(pending)
        return pending

    def take_up(self, txns: list[Transaction], needs: list[int], catalog: Catalog) -> None:
        """Add the journal's transactions, of which only the last has known `needs`.

        The spool has kept nothing else, so an earlier one can be a stop only if it needs no more.
        """
        use, followed, stop_bytes = _UnrecordedUse(catalog), 0, self._total_bytes
        for count, txn in enumerate(txns[:-1], 1):
            stop_needs = None
            if self._total_bytes + len(txn.packed_steps) - stop_bytes >= _RECORD_BYTES:
                for each in txns[followed:count]:
                    use.follow(each)
                followed, stop_bytes = count, self._total_bytes + len(txn.packed_steps)
                stop_needs = sorted(used) if (used := use.segments()).issubset(needs) else None
            self.add(txn, stop_needs, [], exclusive=True)
        self.add(txns[-1], needs, [], exclusive=True)

    def write_set(self, after: int, last: float = math.inf) -> WriteSet:
        """What the transactions with numbers in this range touch."""
        txns = [each for each in self.uncommitted + self._txns if after < each.number <= last]
        exclusive: WriteSet = {EVERYTHING for each in txns if each.exclusive}
        return exclusive.union(*(each.write_set for each in txns))

    def make_exclusive(self) -> None:
        for pending in self._txns:
            pending.exclusive = True

    def make_indivisible(self) -> None:
        """Let no record stop short of the last transaction."""
        for stop in self._stops[:-1]:
            stop.needs = None
        del self._stops[:-1]

    def needs_from(self, number: int) -> Iterator[list[int]]:
        """What each record would need that could carry the transaction with this number."""
        return (stop.needs or [] for stop in self._stops if stop.number >= number)

    def last_ready(
        self, ready: Callable[[list[int]], bool], limit: float
    ) -> PendingTransaction | None:
        """The latest stop that is ready within a record's size, or else the first beyond that.

        So data that was deleted since is never waited for.
        """
        end_bytes = self._total_bytes - self.size_bytes + _RECORD_BYTES
        count = sum(stop.end_bytes <= end_bytes for stop in self._stops)
        in_order = self._stops[:count][::-1] + self._stops[count:]
        stops = (stop for stop in in_order if stop.number <= limit)
        return next((stop for stop in stops if ready(stop.needs or [])), None)

    def through(self, number: int) -> list[PendingTransaction]:
        return [pending for pending in self._txns if pending.number <= number]

    def begins_with(self, txn: bytes) -> bool:
        return bool(self._txns) and self._txns[0].txn.id == txn

    def number_of(self, txn: bytes) -> int:
        return next(each.number for each in self._txns if each.txn.id == txn)

    def clear(self) -> None:
        self.take_through(self.last_number)

    def take_through(self, number: int) -> list[PendingTransaction]:
        taken = self.through(number)
        self._txns = self._txns[len(taken) :]
        self._stops = [stop for stop in self._stops if stop.number > number]
        self.size_bytes -= sum(pending.size_bytes for pending in taken)
        self.uncommitted += taken
        return taken
