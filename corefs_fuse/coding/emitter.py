"""The loops of `kernels`: the inner one as LLVM IR, and the outer one for numba.

Only a process that finds no machine code in the cache imports this, and with it numba.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from corefs_fuse.coding.field import POLYNOMIAL
from corefs_fuse.coding.jit import BytePointer, WordPointer
from corefs_fuse.coding.kernels import TABLE_BYTES, InstructionSet

_PREFETCH_BYTES = 256
_FEW_ROWS = 2  # With GFNI, their products take less time than the loop, so a step is twice as long.

Value = Any  # An llvmlite value; llvmlite has no type annotations.

_BYTE, _INT32, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_MULTIPLY = ir.FunctionType(ir.VoidType(), [_WORD] * 6)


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
    function = ir.Function(module, _MULTIPLY, "gf_multiply")
    emitter = _Emitter(function, isa)
    for rows in range(1, isa.max_rows + 1):
        with emitter.build.if_then(emitter.build.icmp_signed("==", function.args[0], _WORD(rows))):
            emitter.multiply(rows)
    emitter.build.ret_void()
    return function


def multiply_ir(isa: InstructionSet) -> str:
    module = ir.Module()
    emit_multiply(module, isa)
    return str(module)


def _type_call(
    typing_context: Any,
    address: Any,
    rows: Any,
    mixed: Any,
    plain: Any,
    pointers: Any,
    tables: Any,
    length: Any,
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.call(builder.inttoptr(arguments[0], _MULTIPLY.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 7), generate


_call = intrinsic(_type_call)


def run_steps(
    multiply: int,
    steps: WordPointer,
    step_count: int,
    slots: WordPointer,
    slot_count: int,
    coefficients: BytePointer,
    coefficient_count: int,
    places: WordPointer,
    place_count: int,
    stripes: int,
    symbol_bytes: int,
    tile_bytes: int,
    all_tables: WordPointer,
    room: WordPointer,
    room_address: int,
) -> int:
    """Do all `steps` on one tile of one stripe before the next, so that the tile stays in cache.

    A step is (rows, mixed, plain), and uses up the next of `slots` and `coefficients`. `places`
    has the stride of each of the first `place_count` slots, and then the address of every slot.
    The further slots are scratch, and stay in place from tile to tile. `room` takes the table of
    each coefficient, and then a pointer for each of `slots`.
    """
    words = TABLE_BYTES // 8
    for i in range(coefficient_count):
        for word in range(words):
            room[i * words + word] = all_tables[coefficients[i] * words + word]
    for stripe in range(stripes):
        for tile in range((symbol_bytes + tile_bytes - 1) // tile_bytes):
            offset = tile * tile_bytes
            length = min(tile_bytes, symbol_bytes - offset)
            for i in range(slot_count):
                slot = slots[i]
                moved = stripe * places[slot] + offset if slot < place_count else 0
                room[coefficient_count * words + i] = places[place_count + slot] + moved
            table, pointer = room_address, room_address + coefficient_count * TABLE_BYTES
            for step in range(step_count):
                rows, mixed, plain = steps[3 * step], steps[3 * step + 1], steps[3 * step + 2]
                _call(multiply, rows, mixed, plain, pointer, table, length)
                pointer += 8 * (rows + plain + 2 * mixed)
                table += TABLE_BYTES * rows * (plain + mixed)
    return 0
