"""A linear map on symbols, as a list of small dense products that the kernel can run.

Symbols sit in numbered slots: the inputs, the outputs, then scratch for values in between.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from corefs_fuse.coding import kernels
from corefs_fuse.coding.field import Bytes
from corefs_fuse.coding.jit import BytePointer, WordPointer, address, compiled

TILE_BYTES = 16 << 10
_LINE_BYTES = 64

Words = NDArray[np.int64]


def aligned(size_bytes: int) -> Bytes:
    """Room that starts at a cache line, so that no vector of the kernel straddles two."""
    room = np.empty(size_bytes + _LINE_BYTES, np.uint8)
    return room[-address(room) % _LINE_BYTES :][:size_bytes]


def check_symbol_bytes(symbol_bytes: int) -> None:
    if symbol_bytes <= 0 or symbol_bytes % kernels.GRAIN_BYTES:
        raise ValueError(
            f"a symbol must be a multiple of {kernels.GRAIN_BYTES} bytes, not {symbol_bytes}"
        )


@dataclass(frozen=True, eq=False)
class Program:
    steps: Words
    slots: Words
    coefficients: Bytes
    scratch_slots: int

    @property
    def cost(self) -> int:
        """For comparing programs. Loading a source takes as long as applying a coefficient."""
        return len(self.coefficients) + int(self.steps[:, 1:].sum())

    def run(
        self, addresses: Sequence[int], strides: Sequence[int], stripes: int, symbol_bytes: int
    ) -> None:
        """Compute the outputs.

        For each input and then each output, the caller vouches for the address of its symbol in
        the first stripe, and for the bytes from one stripe to the next.
        """
        tile_bytes = min(symbol_bytes, TILE_BYTES)
        starts = list(addresses)
        if self.scratch_slots:
            scratch = aligned(self.scratch_slots * tile_bytes)
            first = address(scratch)
            starts += range(first, first + len(scratch), tile_bytes)
        places = np.array([*strides, *starts], np.int64)
        room_bytes = len(self.coefficients) * kernels.TABLE_BYTES + self.slots.nbytes
        room = np.empty(room_bytes // 8, np.int64)
        room_address, tables = address(room), kernels.instruction_set().tables
        kernels.runner()(
            *self._arrays,
            address(places),
            len(strides),
            stripes,
            symbol_bytes,
            tile_bytes,
            address(tables),
            room_address,
            room_address,
        )

    @cached_property
    def _arrays(self) -> list[int]:
        arrays = (self.steps, self.slots, self.coefficients)
        return [each for array in arrays for each in (address(array), len(array))]


class ProgramBuilder:
    def __init__(self, inputs: int, outputs: int) -> None:
        self.inputs = range(inputs)
        self.outputs = range(inputs, inputs + outputs)
        self._scratch_slots = 0
        self._parts: list[tuple[Words, Words, Bytes]] = []

    def scratch(self, count: int) -> range:
        first = self.outputs.stop + self._scratch_slots
        self._scratch_slots += count
        return range(first, first + count)

    def multiply(
        self,
        matrix: Bytes,
        sources: Sequence[int],
        targets: Sequence[int],
        doubled: Sequence[int] = (),
    ) -> None:
        """Append `targets = matrix @ sources`, skipping the zeros that can be skipped.

        Each of the first `len(doubled)` sources has twice the matching slot added to it first.
        """
        rows, columns = matrix.shape
        if (rows, columns) != (len(targets), len(sources)) or len(doubled) > columns:
            raise ValueError("the matrix does not fit its sources and targets")
        steps = np.empty((rows, 3), np.int64)
        slots = np.empty(rows * (1 + 2 * columns), np.int64)
        coefficients = np.empty(rows * columns, np.uint8)
        names = np.array([*targets, *sources, *doubled], np.int64)
        max_rows = kernels.instruction_set().max_rows
        dense, room = (
            np.ascontiguousarray(matrix, np.uint8),
            np.zeros(rows + columns + max_rows, np.int64),
        )
        ends = np.empty(3, np.int64)
        arrays: list[NDArray[Any]] = [dense, names, steps, slots, coefficients, ends, room]
        packer()(*map(address, arrays), rows, columns, len(doubled), max_rows)
        self._parts.append((steps[: ends[0]], slots[: ends[1]], coefficients[: ends[2]]))

    def build(self) -> Program:
        steps, slots, coefficients = map(np.concatenate, zip(*self._parts, strict=True))
        return Program(steps, slots, coefficients, self._scratch_slots)


def matrix_program(matrix: Bytes) -> Program:
    """The program for `outputs = matrix @ inputs`."""
    builder = ProgramBuilder(matrix.shape[1], matrix.shape[0])
    builder.multiply(matrix, builder.inputs, builder.outputs)
    return builder.build()


@cache
def packer() -> Callable[..., int]:
    return compiled(__name__, "_pack", "bwwwbwwiiii", nogil=False)


def _pack(
    matrix: BytePointer,
    names: WordPointer,
    steps: WordPointer,
    slots: WordPointer,
    coefficients: BytePointer,
    ends: WordPointer,
    room: WordPointer,
    height: int,
    width: int,
    pairs: int,
    max_rows: int,
) -> int:
    """Fill `steps`, `slots` and `coefficients` with steps of rows that use nearly the same columns.

    `names` holds the slots of the targets, the sources and the `pairs` doubled ones. `ends` gets
    how much of each array is filled. `room` starts as zeros, and holds three lists in a row:
    whether each row is done, whether the step uses each column, and the step's rows.
    """
    done, used, group = 0, height, height + width
    step = slot = coefficient = 0
    for first in range(height):
        rows = columns = 0
        nearest = -1 if room[done + first] else first
        while nearest >= 0:
            room[done + nearest], room[group + rows], slots[slot + rows] = (
                1,
                nearest,
                names[nearest],
            )
            columns = 0
            for j in range(width):
                room[used + j] = matrix[nearest * width + j] != 0 or (
                    rows > 0 and room[used + j] != 0
                )
                columns += room[used + j]
            rows += 1
            nearest, best_saving = -1, -1
            for row in range(first, height if rows < max_rows else first):
                if not room[done + row]:
                    alone = shared = 0
                    for j in range(width):
                        alone += matrix[row * width + j] != 0
                        shared += (matrix[row * width + j] != 0) & (room[used + j] != 0)
                    # In the units of `Program.cost`.
                    together = (columns + alone - shared) * (rows + 2)
                    saving = columns * (rows + 1) + alone * 2 - together
                    if saving > best_saving:
                        nearest, best_saving = row, saving
        if rows == 0:
            continue
        slot += rows
        mixed = 0
        for j in range(width):
            if room[used + j]:
                slots[slot] = names[height + j]
                slot += 1
                if j < pairs:
                    slots[slot] = names[height + width + j]
                    slot += 1
                    mixed += 1
                for row in range(rows):
                    coefficients[coefficient] = matrix[room[group + row] * width + j]
                    coefficient += 1
        steps[3 * step], steps[3 * step + 1], steps[3 * step + 2] = rows, mixed, columns - mixed
        step += 1
    ends[0], ends[1], ends[2] = step, slot, coefficient
    return 0
