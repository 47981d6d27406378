"""The data path: a few rows of a GF(2^8) matrix times runs of bytes, in vector code.

A product `c * x` is `c * (low nibble of x) + c * (high nibble of x)`, and a byte shuffle looks up
a whole vector of nibbles in a 16-entry table at once. GFNI needs no lookup: a product is a linear
map on the bits of a byte, which it applies in one instruction. The loop is written once, as LLVM
IR; the instruction sets differ only in that product.

The IR and the numba function that calls it share this file because numba's cache notices changes
to this file alone. Nothing here checks bounds: `program` does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, registry
from numba.extending import intrinsic
from numpy.typing import NDArray

from corefs_fuse.coding.field import POLYNOMIAL, PRODUCT
from corefs_fuse.coding.jit import compiled

# Every run of bytes is a multiple of this long.
GRAIN_BYTES = 64
TABLE_BYTES = 32
_PREFETCH_BYTES = 256
_FEW_ROWS = 2  # With GFNI, their products take less time than the loop, so a step is twice as long.

Words = NDArray[np.int64]
Value = Any  # An llvmlite value; llvmlite has no type annotations.

_BYTE, _INT32, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)


@dataclass(frozen=True)
class InstructionSet:
    name: str
    vector_bytes: int
    vectors_per_step: int
    shuffle: str | None = None  # The LLVM intrinsic that looks up a vector of nibbles.
    affine: str | None = None  # Or the one that applies a matrix of bits to each byte.
    max_rows: int = 4  # Their sums, with the nibbles and tables, just fill the 16 registers of x86.

    @cached_property
    def tables(self) -> NDArray[np.uint8]:
        """`TABLE_BYTES` for each coefficient, as the kernel wants it."""
        if not self.affine:  # Products with the 16 low nibbles, then with the 16 high ones.
            return np.ascontiguousarray(np.hstack([PRODUCT[:, :16], PRODUCT[:, ::16]]))
        # Byte 7 - i of a matrix marks the bits of x that add up to bit i of the product.
        bits = np.unpackbits(PRODUCT[:, None, 1 << np.arange(8)], axis=1)
        matrices = np.packbits(bits, axis=2, bitorder="little")[:, :, 0]
        return np.ascontiguousarray(np.tile(matrices, TABLE_BYTES // 8))


GFNI_512 = InstructionSet("gfni512", 64, 1, affine="llvm.x86.vgf2p8affineqb.512", max_rows=10)
GFNI = InstructionSet("gfni", 32, 2, affine="llvm.x86.vgf2p8affineqb.256")
AVX2 = InstructionSet("avx2", 32, 2, "llvm.x86.avx2.pshuf.b")
SSSE3 = InstructionSet("ssse3", 16, 2, "llvm.x86.ssse3.pshuf.b.128")
NEON = InstructionSet("neon", 16, 4, "llvm.aarch64.neon.tbl1.v16i8")
PLAIN = InstructionSet("plain", 1, 4)


def instruction_set_for(triple: str, features: str) -> InstructionSet:
    """The best kernel for an LLVM target. An instruction that the target lacks would abort."""
    flags = features.split(",")
    if triple.startswith("x86_64"):
        if "+avx2" in flags and "-avx" not in flags:
            if "+gfni" not in flags:
                return AVX2
            wide = "+avx512bw" in flags and not {"-avx512f", "-evex512"}.intersection(flags)
            return GFNI_512 if wide else GFNI
        if "+ssse3" in flags:
            return SSSE3
    if triple.startswith("aarch64") and "-neon" not in flags:
        return NEON
    return PLAIN


@cache
def instruction_set() -> InstructionSet:
    """The kernel in use. It follows from the same target that keys numba's cache."""
    triple, _cpu, features = registry.cpu_target.target_context.codegen().magic_tuple()
    return instruction_set_for(triple, features)


class _Emitter:
    """Writes the loops of `emit_multiply` into a function."""

    def __init__(self, function: Value, isa: InstructionSet) -> None:
        self.isa = isa
        self.vector = ir.VectorType(_BYTE, isa.vector_bytes)
        self.build = ir.IRBuilder(function.append_basic_block())
        _rows, self.mixed, self.plain, self.pointers, self.tables, self.length = function.args

    def multiply(self, rows: int) -> None:
        start = _WORD(0)
        if self.isa.affine and rows <= _FEW_ROWS:
            start = self._sweep(rows, 2 * self.isa.vectors_per_step, start)
        self._sweep(rows, self.isa.vectors_per_step, start)

    def _sweep(self, rows: int, vectors: int, start: Value) -> Value:
        """As many steps of that many vectors as fit. Return the offset at which they end."""
        build = self.build
        step_bytes = _WORD(self.isa.vector_bytes * vectors)
        sums = [
            [cgutils.alloca_once(build, self.vector) for _ in range(vectors)] for _ in range(rows)
        ]
        first_plain = build.add(_WORD(rows), build.mul(self.mixed, _WORD(2)))
        steps = build.udiv(build.sub(self.length, start), step_bytes)
        with cgutils.for_range(build, steps) as step:
            offset = build.add(start, build.mul(step.index, step_bytes))
            for row in sums:
                for total in row:
                    build.store(self._splat(0), total)
            with cgutils.for_range(build, self.mixed) as source:
                pair = build.add(_WORD(rows), build.mul(source.index, _WORD(2)))
                once = self._read(pair, offset, vectors)
                twice = self._read(build.add(pair, _WORD(1)), offset, vectors)
                values = [build.xor(a, self._double(b)) for a, b in zip(once, twice, strict=True)]
                self._accumulate(sums, source.index, values)
            with cgutils.for_range(build, self.plain) as source:
                values = self._read(build.add(first_plain, source.index), offset, vectors)
                self._accumulate(sums, build.add(self.mixed, source.index), values)
            for index, row in enumerate(sums):
                places = self._places(_WORD(index), offset, vectors)
                for total, place in zip(row, places, strict=True):
                    build.store(build.load(total), place, align=1)
        return build.add(start, build.mul(steps, step_bytes))

    def _accumulate(self, sums: list[list[Value]], column: Value, values: list[Value]) -> None:
        build = self.build
        tables = build.add(self.tables, build.mul(column, _WORD(len(sums) * TABLE_BYTES)))
        if self.isa.affine:
            product, parts = self._transform, [values]
        else:
            lows = [build.and_(value, self._splat(15)) for value in values]
            highs = [build.lshr(value, self._splat(4)) for value in values]
            product, parts = self._look_up, [lows, highs]
        for index, row in enumerate(sums):
            for half, vectors in enumerate(parts):
                table = build.add(tables, _WORD(index * TABLE_BYTES + half * 16))
                for total, vector in zip(row, vectors, strict=True):
                    build.store(build.xor(build.load(total), product(table, vector)), total)

    def _transform(self, table: Value, values: Value, /) -> Value:
        kind = ir.FunctionType(self.vector, [self.vector, self.vector, _BYTE])
        affine = cgutils.get_or_insert_function(self.build.module, kind, self.isa.affine)
        words = self.isa.vector_bytes // 8
        matrix = self._load(table, ir.VectorType(_WORD, 1))
        lanes = ir.Constant(ir.VectorType(_INT32, words), [0] * words)
        matrices = self.build.bitcast(self.build.shuffle_vector(matrix, matrix, lanes), self.vector)
        return self.build.call(affine, [values, matrices, _BYTE(0)])

    def _look_up(self, table: Value, nibbles: Value, /) -> Value:
        build = self.build
        if self.isa.shuffle is None:
            nibble = build.zext(build.extract_element(nibbles, _INT32(0)), _WORD)
            return self._load(build.add(table, nibble), self.vector)
        entries = self._load(table, ir.VectorType(_BYTE, 16))
        width = self.isa.vector_bytes
        lanes = ir.Constant(ir.VectorType(_INT32, width), [lane % 16 for lane in range(width)])
        shuffle = cgutils.get_or_insert_function(
            build.module, ir.FunctionType(self.vector, [self.vector] * 2), self.isa.shuffle
        )
        return build.call(shuffle, [build.shuffle_vector(entries, entries, lanes), nibbles])

    def _double(self, value: Value) -> Value:
        build = self.build
        carries = build.sext(build.icmp_signed("<", value, self._splat(0)), self.vector)
        reduction = build.and_(carries, self._splat(POLYNOMIAL & 0xFF))
        return build.xor(build.add(value, value), reduction)

    def _read(self, index: Value, offset: Value, vectors: int) -> list[Value]:
        places = self._places(index, offset, vectors)
        if self.isa.affine:  # These kernels outrun the memory. A prefetch never faults.
            pointer = _BYTE.as_pointer()
            kind = ir.FunctionType(ir.VoidType(), [pointer, _INT32, _INT32, _INT32])
            prefetch = cgutils.get_or_insert_function(self.build.module, kind, "llvm.prefetch.p0")
            ahead = self.build.gep(self.build.bitcast(places[0], pointer), [_WORD(_PREFETCH_BYTES)])
            self.build.call(prefetch, [ahead, _INT32(0), _INT32(3), _INT32(1)])
        return [self.build.load(place, align=1) for place in places]

    def _places(self, index: Value, offset: Value, vectors: int) -> list[Value]:
        """Pointers to one step's vectors of the run `pointers[index]`."""
        build = self.build
        run = self._load(build.add(self.pointers, build.mul(index, _WORD(8))), _WORD)
        first = build.inttoptr(build.add(run, offset), self.vector.as_pointer())
        return [build.gep(first, [_WORD(i)]) for i in range(vectors)]

    def _load(self, address: Value, kind: Value) -> Value:
        return self.build.load(self.build.inttoptr(address, kind.as_pointer()), align=1)

    def _splat(self, byte: int) -> Value:
        return ir.Constant(self.vector, [byte] * self.isa.vector_bytes)


def emit_multiply(module: Value, isa: InstructionSet) -> Value:
    """Add `multiply(rows, mixed, plain, pointers, tables, length)` to an LLVM module.

    `pointers` is the address of a list of addresses of runs of `length` bytes: `rows` targets,
    `mixed` pairs (a, b) that each stand for the source a + 2b, then `plain` sources. `tables` is
    the address of the matrix, column after column, each coefficient as its row of `isa.tables`.
    """
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_WORD] * 6), "gf_multiply")
    function.linkage = "internal"
    function.attributes.add("noinline")  # The inner loops need all the registers to themselves.
    emitter = _Emitter(function, isa)
    for rows in range(1, isa.max_rows + 1):
        with emitter.build.if_then(emitter.build.icmp_signed("==", function.args[0], _WORD(rows))):
            emitter.multiply(rows)
    emitter.build.ret_void()
    return function


def _type_multiply(
    typing_context: Any, rows: Any, mixed: Any, plain: Any, pointers: Any, tables: Any, length: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.call(emit_multiply(builder.module, instruction_set()), arguments)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 6), generate


_multiply = intrinsic(_type_multiply)


def _run(
    steps: Words,
    slots: Words,
    coefficients: NDArray[np.uint8],
    addresses: Words,
    strides: Words,
    stripes: int,
    symbol_bytes: int,
    tile_bytes: int,
    all_tables: Words,
) -> None:
    """Do all `steps` on one tile of one stripe before the next, so that the tile stays in cache.

    A row of `steps` is (rows, mixed, plain), and uses up the next of `slots` and `coefficients`.
    Slots beyond the end of `strides` are scratch, and stay in place from tile to tile.
    """
    words = TABLE_BYTES // 8
    tables = np.empty((len(coefficients), words), np.int64)
    for i in range(len(coefficients)):
        for word in range(words):
            tables[i, word] = all_tables[coefficients[i], word]
    pointers = np.empty(len(slots), np.int64)
    for stripe in range(stripes):
        for offset in range(0, symbol_bytes, tile_bytes):
            length = min(tile_bytes, symbol_bytes - offset)
            for i in range(len(slots)):
                slot = slots[i]
                moved = stripe * strides[slot] + offset if slot < len(strides) else 0
                pointers[i] = addresses[slot] + moved
            pointer, table = np.int64(pointers.ctypes.data), np.int64(tables.ctypes.data)
            for step in range(len(steps)):
                rows, mixed, plain = steps[step, 0], steps[step, 1], steps[step, 2]
                _multiply(rows, mixed, plain, pointer, table, length)
                pointer += 8 * (rows + plain + 2 * mixed)
                table += TABLE_BYTES * rows * (plain + mixed)


@cache
def runner() -> Callable[..., Any]:
    """`_run` as machine code that releases the GIL."""
    signature = "void(i8[:,::1], i8[::1], u1[::1], i8[::1], i8[::1], i8, i8, i8, i8[:,::1])"
    return compiled(_run, signature, nogil=True)
