"""Names for the symbols that a node stores or can compute."""

from functools import lru_cache
from typing import NamedTuple

from corefs_fuse.coding.spec import CodeSpec


class Symbol(NamedTuple):
    """The sum over `j` of `row[j]` times symbol `j` of the strip on `node`."""

    node: int
    row: bytes

    @property
    def stored(self) -> int | None:
        """Its index in the strip, or None if the host has to compute it."""
        return self.row.index(1) if sum(self.row) == 1 else None


@lru_cache(maxsize=4096)
def strip_symbols(spec: CodeSpec, node: int) -> tuple[Symbol, ...]:
    if not 0 <= node < spec.n:
        raise ValueError(f"{spec} has no node {node}")
    return tuple(Symbol(node, bytes(i == j for i in range(spec.r))) for j in range(spec.r))


def stored_symbol(spec: CodeSpec, node: int, j: int) -> Symbol:
    if not 0 <= j < spec.r:
        raise ValueError(f"a strip of {spec} has no symbol {j}")
    return strip_symbols(spec, node)[j]
