"""CORE (Li, Lin and Lee): rebuilding several lost strips at once, over any code's Enc and Rec.

Every survivor sends Enc(i, f) for every lost f: the real symbols. Rec(f) also needs what the
other lost nodes would have sent: the virtual symbols. Each of those is Enc of a strip that Rec
gives, which makes as many equations as unknowns. A pattern is good if they have one solution.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import permutations

import numpy as np

from corefs_fuse.coding import field
from corefs_fuse.coding.codes import RegeneratingCode
from corefs_fuse.coding.field import Bytes
from corefs_fuse.coding.program import Program, ProgramBuilder
from corefs_fuse.coding.symbols import Symbol

# The nodes that count as lost.
Pattern = tuple[int, ...]


def survivors(code: RegeneratingCode, pattern: Pattern) -> list[int]:
    return [node for node in range(code.spec.n) if node not in pattern]


def real_symbols(code: RegeneratingCode, pattern: Pattern) -> list[Symbol]:
    return [code.enc(i, f) for i in survivors(code, pattern) for f in pattern]


def is_good(code: RegeneratingCode, pattern: Pattern) -> bool:
    return _solve_virtual(code, pattern) is not None


def good_pattern(code: RegeneratingCode, lost: Pattern, spare: Sequence[int]) -> Pattern | None:
    """`lost` if it is good, else a good virtual failure pattern around it.

    The survivors in `spare` may be counted as lost, and are tried in that order. None means that
    it takes `k` or more nodes, where conventional recovery is as cheap.
    """
    candidates = [lost]
    for count in range(code.spec.k - len(lost)):
        for pattern in candidates:
            if is_good(code, pattern):
                return pattern
        candidates = [(*lost, *spare[:count], node) for node in spare[count:]]
    return None


def program(
    code: RegeneratingCode, pattern: Pattern, inputs: Sequence[Symbol], want: Sequence[Symbol]
) -> Program:
    """Make `want`, symbols of a good pattern's nodes, of `inputs`, its real symbols in any order.

    The three steps multiply less than their product, one dense matrix, would.
    """
    solution = _solve_virtual(code, pattern)
    if solution is None:
        raise ValueError(f"{pattern} is a bad pattern of {code.spec}")
    builder = ProgramBuilder(len(inputs), len(want))
    slot = dict(zip(inputs, builder.inputs, strict=True))
    alive = survivors(code, pattern)
    pairs = list(permutations(pattern, 2))

    # What the real symbols contribute to each equation.
    constants = dict(zip(pairs, builder.scratch(len(pairs)), strict=True))
    for g in pattern:
        others = [f for f in pattern if f != g]
        builder.multiply(
            _forwarded(code)[g][others][:, alive],
            [slot[code.enc(i, g)] for i in alive],
            [constants[g, f] for f in others],
        )

    virtual = builder.scratch(len(pairs))
    builder.multiply(solution, list(constants.values()), virtual)
    slot.update(zip((code.enc(g, f) for g, f in pairs), virtual, strict=True))

    for f in pattern:
        senders = [i for i in range(code.spec.n) if i != f]
        wanted = [index for index, symbol in enumerate(want) if symbol.node == f]
        rows = np.frombuffer(b"".join(want[index].row for index in wanted), np.uint8)
        builder.multiply(
            field.matmul(rows.reshape(-1, code.spec.r), code.rec(f)[:, senders]),
            [slot[code.enc(i, f)] for i in senders],
            [builder.outputs[index] for index in wanted],
        )
    return builder.build()


@lru_cache(maxsize=16)
def _forwarded(code: RegeneratingCode) -> Bytes:
    """Enc(g, f) = Enc_f(Rec(g)), as the coefficient at [g, f, i] of each Enc(i, g)."""
    return np.stack([field.matmul(code.towards, code.rec(g)) for g in range(code.spec.n)])


@lru_cache(maxsize=64)
def _solve_virtual(code: RegeneratingCode, pattern: Pattern) -> Bytes | None:
    """The inverse of the equations in the virtual symbols, or None for a bad pattern."""
    sender, target = np.array(list(permutations(pattern, 2)), np.int64).reshape(-1, 2).T
    # A virtual symbol enters the equations of those that its target sends on.
    terms = _forwarded(code)[sender, target][:, sender] * np.equal.outer(sender, target)
    identity = field.identity(len(terms))
    return field.express(identity, identity ^ terms)
