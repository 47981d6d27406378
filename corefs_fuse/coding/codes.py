"""The four codes. All are systematic: nodes 0 to k-1 store the data as it is.

The constructions, down to their points, are part of the stored format.
"""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property, lru_cache
from itertools import combinations

import numpy as np

from corefs_fuse.coding import field, kernels
from corefs_fuse.coding.clay import grid_of
from corefs_fuse.coding.field import INVERSE, PRODUCT, Bytes
from corefs_fuse.coding.jit import address
from corefs_fuse.coding.program import (
    Program,
    ProgramBuilder,
    aligned,
    check_symbol_bytes,
    matrix_program,
    packer,
)
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.coding.symbols import Symbol, strip_symbols

# For each r, points on which CORE has no bad pattern of up to three lost strips at n = 2r.
IA_POINTS = {
    2: (0, 1, 2, 3),
    3: (68, 32, 130, 60, 253, 230),
    4: (1, 228, 136, 117, 52, 162, 15, 11),
    5: (13, 4, 195, 110, 216, 14, 113, 224, 253, 119),
    6: (67, 249, 97, 172, 19, 93, 41, 90, 2, 221, 159, 20),
    7: (154, 134, 243, 125, 168, 111, 219, 155, 58, 23, 197, 241, 54, 37),
    8: (110, 68, 166, 191, 112, 117, 95, 150, 167, 158, 23, 49, 147, 249, 35, 243),
    9: (10, 93, 118, 53, 111, 12, 237, 232, 158, 194, 108, 107, 222, 217, 26, 214, 92, 48),
    10: (
        *(248, 243, 108, 197, 241, 188, 14, 189, 128, 97),
        *(138, 93, 102, 151, 4, 143, 119, 62, 193, 221),
    ),
}


class Code:
    """A linear code, given by each parity symbol's coefficients over a stripe's data symbols."""

    def __init__(self, spec: CodeSpec, parity: Bytes) -> None:
        self.spec = spec
        self._parity = parity
        generator = np.concatenate([field.identity(spec.k * spec.r), parity])
        self._strips = generator.reshape(spec.n, spec.r, spec.k * spec.r)
        self._vector = lru_cache(maxsize=2048)(self._compute_vector)

    def encode(self, data: Bytes) -> Bytes:
        """Parity (n-k, stripes, r, symbol_bytes) of data (k, stripes, r, symbol_bytes).

        Thread-safe; releases the GIL once.
        """
        n, k, r = self.spec.n, self.spec.k, self.spec.r
        if data.ndim != 4 or (data.shape[0], data.shape[2]) != (k, r):
            raise ValueError(f"{self.spec} encodes ({k}, stripes, {r}, bytes), not {data.shape}")
        if data.dtype != np.uint8 or not data.flags.c_contiguous:
            raise ValueError("the data to encode must be C-contiguous uint8")
        _, stripes, _, symbol_bytes = data.shape
        check_symbol_bytes(symbol_bytes)
        strip_bytes = r * symbol_bytes
        parity = aligned((n - k) * stripes * strip_bytes).reshape(n - k, stripes, r, symbol_bytes)
        addresses = [
            start + block * stripes * strip_bytes + j * symbol_bytes
            for start, blocks in ((address(data), k), (address(parity), n - k))
            for block in range(blocks)
            for j in range(r)
        ]
        self._encoder.run(addresses, [strip_bytes] * len(addresses), stripes, symbol_bytes)
        return parity

    def vectors(self, symbols: Iterable[Symbol]) -> Bytes:
        """One row for each symbol: its coefficients over the data symbols of the stripe."""
        rows = b"".join(map(self._vector, symbols))
        return np.frombuffer(rows, np.uint8).reshape(-1, self.spec.k * self.spec.r)

    def _compute_vector(self, symbol: Symbol) -> bytes:
        if not 0 <= symbol.node < self.spec.n or len(symbol.row) != self.spec.r:
            raise ValueError(f"{symbol} is no symbol of {self.spec}")
        if symbol.stored is not None:
            return bytes(self._strips[symbol.node, symbol.stored])
        row = np.frombuffer(symbol.row, np.uint8)
        return field.matmul(row[None], self._strips[symbol.node]).tobytes()

    @cached_property
    def _encoder(self) -> Program:
        return matrix_program(self._parity)


class ReedSolomon(Code):
    """A Cauchy Reed-Solomon code, on the same matrix as ISA-L's."""

    def __init__(self, spec: CodeSpec) -> None:
        super().__init__(spec, field.cauchy(range(spec.k, spec.n), range(spec.k)))


class RegeneratingCode(Code):
    """A code that rebuilds one lost strip from one symbol of each survivor.

    `towards[f]` holds the coefficients that every survivor applies to its strip when `f` is lost.
    """

    def __init__(self, spec: CodeSpec, parity: Bytes, towards: Bytes) -> None:
        super().__init__(spec, parity)
        self.towards = towards
        self._rows = [row.tobytes() for row in towards]
        self._recs: dict[int, Bytes] = {}

    def enc(self, i: int, f: int) -> Symbol:
        """The paper's Enc: the symbol that node `i` sends towards lost node `f`."""
        return Symbol(i, self._rows[f])

    def rec(self, f: int) -> Bytes:
        """The paper's Rec: an r by n matrix that makes strip `f` of `enc(i, f)` for every `i`.

        Column `f` is zero.
        """
        if f not in self._recs:
            sent = self.vectors(self.enc(i, f) for i in range(self.spec.n) if i != f)
            matrix = field.solve(self.vectors(strip_symbols(self.spec, f)), sent)
            self._recs[f] = np.insert(matrix, f, 0, axis=1)
        return self._recs[f]


class InterferenceAlignment(RegeneratingCode):
    """After Suh and Ramchandran: `P = C Z`, where `Z = W + 2 transpose(W)` and C is Cauchy.

    Row `l` of the r by r matrix W is data strip `l`, or zero from `k` on. Row `i` of P is parity
    strip `i`.
    """

    def __init__(self, spec: CodeSpec, points: Sequence[int]) -> None:
        k, r = spec.k, spec.r
        self._cauchy = field.cauchy(points[:r], points[r:])
        w = np.zeros((r, r, k * r), np.uint8)
        w[:k] = field.identity(k * r).reshape(k, r, k * r)
        z = w ^ PRODUCT[2][w.transpose(1, 0, 2)]
        parity = field.matmul(self._cauchy, z.reshape(r, -1)).reshape(r * r, k * r)
        super().__init__(spec, parity, np.concatenate([field.identity(r)[:k], self._cauchy]))

    @cached_property
    def _encoder(self) -> Program:
        """Column by column, with the kernel forming Z on the way: half the dense product's work."""
        k, r = self.spec.k, self.spec.r
        builder = ProgramBuilder(k * r, r * r)
        # Where W[l] is zero, Z[l][j] is just twice W[j][l].
        matrix = np.hstack([self._cauchy[:, :k], PRODUCT[2][self._cauchy[:, k:]]])
        for j in range(r):
            column, row = builder.inputs[j::r], builder.inputs[j * r : (j + 1) * r]
            sources = [*column, *row[k:]]
            builder.multiply(matrix[:, : len(sources)], sources, builder.outputs[j::r], row[:k])
        return builder.build()


class ProductMatrix(RegeneratingCode):
    """After Rashmi, Shah and Kumar: node `v` stores `phi(v) S1 + x(v)^r phi(v) S2`.

    S1 and S2 are symmetric r by r matrices of message symbols, and `phi(v)` is the first `r`
    powers of the node's point `x(v)`. Of the 2r+1 nodes, the first r+1-k are zero and left out.
    """

    def __init__(self, spec: CodeSpec) -> None:
        r = spec.r
        dropped = r + 1 - spec.k
        powers = _product_matrix_powers(r)
        message = np.zeros((2, r, r, r * (r + 1)), np.uint8)
        cells = ((s, i, j) for s in range(2) for i in range(r) for j in range(i, r))
        for index, (s, i, j) in enumerate(cells):
            message[s, i, j, index] = message[s, j, i, index] = 1
        stored = field.matmul(powers, message.reshape(2 * r, -1)).reshape(-1, r * (r + 1))
        parity = field.solve(stored[(r + 1) * r :], stored[: (r + 1) * r])
        super().__init__(spec, parity[:, dropped * r :], powers[dropped:, :r])


def _product_matrix_powers(r: int) -> Bytes:
    """Powers 0 to 2r-1 of the first 2r+1 points whose r-th powers all differ."""
    points = np.arange(1, 256)
    powers = np.ones((len(points), 2 * r), np.uint8)
    for exponent in range(1, 2 * r):
        powers[:, exponent] = PRODUCT[powers[:, exponent - 1], points]
    _, first_seen = np.unique(powers[:, r], return_index=True)
    return powers[np.sort(first_seen)[: 2 * r + 1]]


class Clay(Code):
    """After Vajha and others: RS on each plane of `U = C + 2 C'`, where C' is C's partner."""

    def __init__(self, spec: CodeSpec) -> None:
        self.spec = spec
        # The parity of the unit vectors is the matrix. Symbols come in multiples of 64 bytes.
        size = spec.k * spec.r
        units = np.eye(size, -(-size // 64) * 64, dtype=np.uint8)
        parity = self.encode(units.reshape(spec.k, 1, spec.r, -1))
        super().__init__(spec, parity.reshape(-1, units.shape[1])[:, :size])

    @cached_property
    def _encoder(self) -> Program:
        """n-k planes at a time: parity is the last row, so its pairs lie within such a group."""
        grid, r = grid_of(self.spec), self.spec.r
        width = grid.width
        builder = ProgramBuilder(self.spec.k * r, width * r)
        mixed = builder.scratch(width * width)
        unmix = PRODUCT[INVERSE[5]][np.array([[1, 2], [2, 1]])]
        for first in range(0, r, width):
            outputs = [builder.outputs[i * r + first :][:width] for i in range(width)]
            for j in range(width):
                targets = [outputs[i][j] if i == j else mixed[i * width + j] for i in range(width)]
                self._encode_plane(builder, first + j, targets)
            for i, j in combinations(range(width), 2):
                pair = [mixed[i * width + j], mixed[j * width + i]]
                builder.multiply(unmix, pair, [outputs[i][j], outputs[j][i]])
        return builder.build()

    def _encode_plane(self, builder: ProgramBuilder, plane: int, targets: list[int]) -> None:
        """Make the parity cells' U, with the kernel forming the data cells' U on the way."""
        grid, r = grid_of(self.spec), self.spec.r
        cauchy = field.cauchy(grid.parity, range(grid.parity.start))
        columns: list[Bytes] = []
        sources: list[int] = []
        doubled: list[int] = []
        for cell, column in enumerate(cauchy.T):
            partner = grid.partners[cell, plane]
            other = partner[0] * r + partner[1] if partner and partner[0] not in grid.zero else None
            if cell not in grid.zero:
                at = len(sources) if other is None else 0  # The kernel takes pairs first.
                columns.insert(at, column)
                sources.insert(at, cell * r + plane)
                if other is not None:
                    doubled.insert(0, other)
            elif other is not None:
                columns.append(PRODUCT[2][column])
                sources.append(other)
        builder.multiply(np.stack(columns, axis=1), sources, targets, doubled)


@cache
def get_code(spec: CodeSpec) -> Code:
    if spec.name == "clay":
        return Clay(spec)
    if spec.name == "ia":
        return InterferenceAlignment(spec, IA_POINTS[spec.r])
    return ProductMatrix(spec) if spec.name == "pm" else ReedSolomon(spec)


def warm_up() -> None:
    """Load or compile the machine code now, so that no later call has to wait for it."""
    kernels.runner()
    field.eliminator()
    packer()
