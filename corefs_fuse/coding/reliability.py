"""What a repair costs, and the CORE paper's Markov model of the mean time to data loss.

The model has a state for each number of lost hosts. Hosts fail independently at a constant rate,
one repair brings back all that are lost, and its download is what takes the time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from corefs_fuse.coding import clay
from corefs_fuse.coding.capacity import Room, capacity_bytes
from corefs_fuse.coding.spec import CodeSpec

YEAR_SECONDS = 365 * 86400


def mttf_seconds(hosts: int, lifetime_seconds: float, repair_seconds: Sequence[float]) -> float:
    """The mean time until more hosts are lost at once than `repair_seconds` has entries.

    `repair_seconds[t - 1]` is the mean time to repair `t` hosts, and `lifetime_seconds` that for
    one host to fail. The result is infinite if it is too large for a float.
    """
    # Each spell from healthy to repaired or lost is like every other, so the answer is the length
    # of a spell over its chance of loss. Unlike solving the chain's matrix, this subtracts nothing
    # and so stays accurate when that chance is tiny.
    spell_seconds = lifetime_seconds / hosts
    chance = 1.0
    for t, seconds in enumerate(repair_seconds, start=1):
        failure_rate = (hosts - t) / lifetime_seconds
        leave_rate = failure_rate + 1 / seconds
        spell_seconds += chance / leave_rate
        chance *= failure_rate / leave_rate
    return spell_seconds / chance if chance else math.inf


def mean_repair_symbols(spec: CodeSpec, t: int) -> float:
    """Clay is above the bound where the lost strips lie in different rows."""
    return clay.mean_repair_symbols(spec, t) if spec.name == "clay" else spec.repair_symbols(t)


def small_read_factor(spec: CodeSpec) -> float:
    """The bytes downloaded for each byte of a small read whose host is away, with helpers."""
    k, r = spec.k, spec.r
    if spec.name == "clay":
        return clay.mean_read_symbols(spec)
    if spec.name == "ia":  # A column of parity and the transposed symbol; less on a zero row.
        return ((k - 1) * (r + 1) + r + (r - k) * k) / r
    return k if spec.name == "rs" else spec.repair_symbols(1)


@dataclass(frozen=True)
class Cluster:
    """Hosts that are as full as a code can make them. Repair is that of an average host."""

    disks_bytes: Sequence[int]
    link_bytes_per_second: float
    lifetime_seconds: float

    @property
    def hosts(self) -> int:
        return len(self.disks_bytes)

    @cached_property
    def rooms(self) -> list[Room]:
        return [Room(size_bytes) for size_bytes in self.disks_bytes]

    def usable_bytes(self, spec: CodeSpec) -> int:
        return int(capacity_bytes(spec, self.rooms))

    def repair_bytes(self, spec: CodeSpec, t: int) -> float:
        """The download to repair `t` hosts, at most n-k, with good patterns and helpers."""
        # With more hosts than strips, a stripe is on only some of the lost hosts.
        symbols = sum(
            math.comb(spec.n, lost)
            * math.comb(self.hosts - spec.n, t - lost)
            * mean_repair_symbols(spec, lost)
            for lost in range(1, t + 1)
        ) / math.comb(self.hosts, t)
        return symbols * self.usable_bytes(spec) / (spec.k * spec.r)

    def repair_seconds(self, spec: CodeSpec, t: int) -> float:
        return self.repair_bytes(spec, t) / self.link_bytes_per_second

    def mttf_seconds(self, spec: CodeSpec) -> float:
        """Counts any n-k+1 lost hosts as a loss: with many stripes, one is on all of them."""
        repairs = [self.repair_seconds(spec, t) for t in range(1, spec.n - spec.k + 1)]
        return mttf_seconds(self.hosts, self.lifetime_seconds, repairs)
