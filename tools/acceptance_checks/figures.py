"""What an acceptance check reports."""

import math
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf

    @property
    def holds(self) -> bool:
        return self.low <= self.value <= self.high

    @property
    def limit(self) -> str:
        if self.low == -math.inf:
            return f"at most {self.high:.4g}"
        if self.high == math.inf:
            return f"at least {self.low:.4g}"
        return f"{self.low:.4g} to {self.high:.4g}"


Figures = Iterator[Figure]


def near(what: str, share: float, expected: float) -> Figure:
    """A share of the data that must be within 3% of the theory."""
    return Figure(what, share, "x data", 0.97 * expected, 1.03 * expected)


def differing(what: str, found: dict[str, str], expected: dict[str, str]) -> Figure:
    count = sum(found.get(name) != expected.get(name) for name in found.keys() | expected.keys())
    return Figure(f"{what}: of {len(expected)} files, differ", count, high=0)
