"""The data path: a few rows of a GF(2^8) matrix times runs of bytes, in vector code.

A product `c * x` is `c * (low nibble of x) + c * (high nibble of x)`, and a byte shuffle looks up
a whole vector of nibbles in a 16-entry table at once. GFNI needs no lookup: a product is a linear
map on the bits of a byte, which it applies in one instruction. The loop is written once, in
`emitter`; the instruction sets differ only in that product.

Nothing here checks bounds: `program` does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import NDArray

from corefs_fuse import machine_code
from corefs_fuse.coding import field
from corefs_fuse.coding.field import PRODUCT
from corefs_fuse.coding.jit import compiled

# Every run of bytes is a multiple of this long.
GRAIN_BYTES = 64
TABLE_BYTES = 32
_EMITTER = "corefs_fuse.coding.emitter"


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
    """The kernel in use."""
    triple, _name, features = machine_code.processor()
    return instruction_set_for(triple, features)


@cache
def runner() -> Callable[..., int]:
    """`emitter.run_steps` as machine code that releases the GIL, with its first argument given."""

    def emit() -> str:
        from corefs_fuse.coding.emitter import multiply_ir

        return multiply_ir(instruction_set())

    multiply = machine_code.load("gf_multiply", [_EMITTER, __name__, field.__name__], emit)
    return partial(compiled(_EMITTER, "run_steps", "iwiwibiwiiiiwwi", nogil=True), multiply)
