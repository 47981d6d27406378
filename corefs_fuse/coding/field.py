"""GF(2^8) with the polynomial 0x11d, and linear algebra on small matrices over it."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from corefs_fuse.coding.jit import BytePointer, WordPointer, address, compiled

Bytes = NDArray[np.uint8]

POLYNOMIAL = 0x11D


def _products() -> Bytes:
    table = np.zeros((256, 256), np.uint8)
    values = np.arange(256)
    doubled = values
    for bit in range(8):
        table ^= np.outer(doubled, values >> bit & 1).astype(np.uint8)
        doubled = (doubled << 1) ^ (doubled >> 7) * POLYNOMIAL
    return table


PRODUCT = _products()
INVERSE = np.argmax(PRODUCT == 1, axis=1).astype(np.uint8)
_TABLES = address(PRODUCT), address(INVERSE)


def identity(size: int) -> Bytes:
    return np.eye(size, dtype=np.uint8)


def cauchy(row_points: Sequence[int], column_points: Sequence[int]) -> Bytes:
    """A matrix whose every square submatrix is invertible, if all the points differ."""
    matrix: Bytes = INVERSE[np.bitwise_xor.outer(row_points, column_points)]
    return matrix


def matmul(left: Bytes, right: Bytes) -> Bytes:
    product: Bytes = np.bitwise_xor.reduce(PRODUCT[left[:, :, None], right[None]], axis=1)
    return product


def express(wanted: Bytes, known: Bytes) -> Bytes | None:
    """The matrix X with `X @ known == wanted`, or None if there is none.

    Earlier rows of `known` are preferred: one that follows from those before it is never used.
    """
    system = np.ascontiguousarray(np.concatenate([known, wanted]).T, np.uint8)
    pivots = np.empty(len(system), np.int64)
    rank = eliminator()(address(system), address(pivots), *_TABLES, *system.shape, len(known))
    if system[rank:, len(known) :].any():
        return None
    solution = np.zeros((len(wanted), len(known)), np.uint8)
    solution[:, pivots[:rank]] = system[:rank, len(known) :].T
    return solution


def solve(wanted: Bytes, known: Bytes) -> Bytes:
    """`express`, where the construction of a code promises a solution."""
    solution = express(wanted, known)
    if solution is None:
        raise ArithmeticError("the known rows do not determine the wanted ones")
    return solution


@cache
def eliminator() -> Callable[..., int]:
    # It runs for a millisecond at most, which is less than taking the GIL back can cost.
    return compiled(__name__, "_eliminate", "bwbbiii", nogil=False)


def _eliminate(
    system: BytePointer,
    pivots: WordPointer,
    product: BytePointer,
    inverse: BytePointer,
    height: int,
    width: int,
    columns: int,
) -> int:
    """Gauss-Jordan elimination in place on the first `columns` columns. Returns their rank."""
    rank = 0
    for column in range(columns):
        found = rank
        while found < height and system[found * width + column] == 0:
            found += 1
        if found == height:
            continue
        pivot_row, found_row = rank * width, found * width
        times = 256 * inverse[system[found_row + column]]
        for j in range(column, width):
            value = product[times + system[found_row + j]]
            system[found_row + j] = system[pivot_row + j]
            system[pivot_row + j] = value
        for i in range(height):
            if i != rank and system[i * width + column] != 0:
                times = 256 * system[i * width + column]
                for j in range(column, width):
                    system[i * width + j] ^= product[times + system[pivot_row + j]]
        pivots[rank] = column
        rank += 1
    return rank
