"""One planner for reads and repairs: the cheapest download that yields the wanted symbols."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np

from corefs_fuse.coding import core, field, strategies
from corefs_fuse.coding.codes import Code, RegeneratingCode, get_code
from corefs_fuse.coding.field import Bytes
from corefs_fuse.coding.jit import address
from corefs_fuse.coding.program import Program, aligned, check_symbol_bytes, matrix_program
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.coding.symbols import Symbol, stored_symbol, strip_symbols

__all__ = ["Plan", "Symbol", "Unrecoverable", "make_plan", "plan", "stored_symbol", "strip_symbols"]

CACHED_PLANS = 1024


class Unrecoverable(Exception):
    """The symbols in hand and on the live nodes do not determine the wanted ones."""


@dataclass(frozen=True, eq=False)
class Plan:
    want: tuple[Symbol, ...]
    fetch: tuple[Symbol, ...]  # To download for each stripe; by node, then in stored order.
    inputs: tuple[Symbol, ...]  # What `apply` takes: all of `fetch`, and some symbols in hand.
    program: Program

    def apply(self, inputs: Sequence[Bytes], into: Bytes | None = None) -> Bytes:
        """The wanted symbols, as (stripes, len(want), symbol_bytes), perhaps in the bytes `into`.

        Each input is (stripes, symbol_bytes) with a contiguous last axis, and is not copied.
        Thread-safe; releases the GIL once.
        """
        if len(inputs) != len(self.inputs) or not inputs:
            raise ValueError(f"the plan takes {len(self.inputs)} inputs, not {len(inputs)}")
        # The kernel gets bare addresses, so hold every array until it returns.
        arrays = list(inputs)
        shape = arrays[0].shape
        for array in arrays:
            if array.dtype != np.uint8 or array.ndim != 2 or array.shape != shape:
                raise ValueError("inputs must be uint8 arrays of one shape (stripes, symbol_bytes)")
            if array.size and array.strides[1] != 1:
                raise ValueError("the bytes of an input symbol must be contiguous")
        stripes, symbol_bytes = shape
        check_symbol_bytes(symbol_bytes)
        if into is None:
            into = aligned(stripes * len(self.want) * symbol_bytes)
        elif into.dtype != np.uint8 or not into.flags.carray:
            raise ValueError("the output must be contiguous, writable bytes")
        outputs = into.reshape(stripes, len(self.want), symbol_bytes)
        start, stride = address(outputs), len(self.want) * symbol_bytes
        self.program.run(
            [*map(address, arrays), *range(start, start + stride, symbol_bytes)],
            [array.strides[0] for array in arrays] + [stride] * len(self.want),
            stripes,
            symbol_bytes,
        )
        return outputs


@lru_cache(maxsize=CACHED_PLANS)
def plan(
    spec: CodeSpec,
    want: tuple[Symbol, ...],
    have: frozenset[Symbol],
    live: frozenset[int],
    compute: frozenset[int],
) -> Plan:
    """How to get `want`, given `have`, from the `live` nodes; those in `compute` have a helper.

    Each fetched symbol is independent of `have` and of the others, so no series of plans on one
    stripe fetches more than its k*r symbols of data. Raises Unrecoverable.
    """
    return make_plan(get_code(spec), want, have, live, compute)


def make_plan(
    code: Code,
    want: tuple[Symbol, ...],
    have: frozenset[Symbol],
    live: frozenset[int],
    compute: frozenset[int],
) -> Plan:
    """`plan`, without the cache and for any instance of a code."""
    if not want:
        raise ValueError("a plan needs at least one wanted symbol")
    if not live <= set(range(code.spec.n)):
        raise ValueError(f"{sorted(live)} are not all nodes of {code.spec}")
    wanted = code.vectors(want)
    absent = [symbol for symbol in dict.fromkeys(want) if symbol not in have]
    direct = [symbol for symbol in absent if symbol.node in live and symbol.stored is not None]
    at_hand = have.union(direct)
    missing = tuple(symbol for symbol in absent if symbol not in at_hand)
    situation = strategies.Situation(code, missing, at_hand, live, compute & live)

    # Wanted symbols go first, so that they are copied rather than worked out again.
    known = sorted(have.intersection(want), key=_order) + sorted(have.difference(want), key=_order)
    known += direct
    downloads = strategies.downloads(situation) if missing else [[]]
    solutions = [
        solution
        for download in downloads
        if (solution := _trim(code, wanted, known + download, have))
    ]
    if not solutions:
        raise Unrecoverable(
            f"{code.spec} needs {code.spec.k} strips of a stripe, and only {len(live)} are in reach"
        )
    best = min(solutions, key=_Solution.price) if len(solutions) > 1 else solutions[0]
    fetch = tuple(sorted(best.fetch, key=_order))
    return Plan(want, fetch, best.inputs, _fastest_program(situation, want, best))


@dataclass(frozen=True, eq=False)
class _Solution:
    fetch: list[Symbol]
    inputs: tuple[Symbol, ...]
    matrix: Bytes  # Makes the wanted symbols of the inputs.

    def price(self) -> tuple[int, int, int]:
        """Bytes come first, then work for the helpers, then the number of hosts to ask."""
        computed = sum(symbol.stored is None for symbol in self.fetch)
        return len(self.fetch), computed, len({symbol.node for symbol in self.fetch})


def _trim(
    code: Code, wanted: Bytes, offered: list[Symbol], have: frozenset[Symbol]
) -> _Solution | None:
    """Keep of `offered` what is new, given those before it, and goes into the wanted symbols."""
    offered = list(dict.fromkeys(offered))
    matrix = field.express(wanted, code.vectors(offered))
    if matrix is None:
        return None
    used: list[bool] = np.asarray(matrix.any(axis=0)).tolist()
    inputs = tuple(compress(offered, used))
    fetch = [symbol for symbol in inputs if symbol not in have]
    return _Solution(fetch, inputs, matrix[:, used])


def _order(symbol: Symbol) -> tuple[int, bytes]:
    """By node, and stored symbols by their index."""
    return symbol.node, symbol.row[::-1]


def _fastest_program(
    situation: strategies.Situation, want: tuple[Symbol, ...], solution: _Solution
) -> Program:
    """The one matrix, or CORE's steps where the inputs are CORE's and the steps are less work."""
    whole = matrix_program(solution.matrix)
    code = situation.code
    if not isinstance(code, RegeneratingCode):
        return whole
    pattern = situation.lost(frozenset(symbol.node for symbol in solution.inputs))
    if (
        1 < len(pattern) < code.spec.k
        and all(symbol.node in pattern for symbol in want)
        and set(solution.inputs) == set(core.real_symbols(code, pattern))
        and core.is_good(code, pattern)
    ):
        in_steps = core.program(code, pattern, solution.inputs, want)
        return min(whole, in_steps, key=lambda program: program.cost)
    return whole
