"""Coding speed beside ISA-L, on one thread.

Both sides get the same segment and the same symbol size, prepare their tables beforehand, write
into an aligned buffer allocated for the call, and take turns. ISA-L gets one call for whole blocks,
which spares it any cost per stripe. The figure is the median CPU time, and results are verified.
"""

import ctypes
import math
import os
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from corefs_fuse.coding.codes import get_code
from corefs_fuse.coding.core import Pattern
from corefs_fuse.coding.field import Bytes
from corefs_fuse.coding.planner import Symbol, plan, strip_symbols
from corefs_fuse.coding.program import aligned
from corefs_fuse.coding.spec import CodeSpec
from tools.benchmarks.lab import Row, figure, row
from tools.rig.site import Site

SYMBOL_BYTES = 32 << 10
BLOCK_BYTES = 2 << 20
TURNS = 45
SWEEP_SYMBOL_BYTES = [64 << shift for shift in range(11)]
SWEEP_PATTERNS: dict[int, list[Pattern]] = {6: [(1,), (1, 4)], 20: [(3,), (3, 13), (3, 7, 13)]}
# Lost data and lost parity make different work, so each count is measured on both and on a mix.
PATTERNS: dict[int, list[Pattern]] = {
    1: [(3,), (13,)],
    2: [(3, 7), (3, 13), (13, 17)],
    3: [(1, 3, 7), (3, 7, 13), (3, 13, 17), (11, 13, 17)],
}

Work = Callable[[], Bytes]


@cache
def _isal() -> ctypes.CDLL:
    try:
        return ctypes.CDLL(os.environ.get("BENCH_ISAL", "libisal.so.2"))
    except OSError as error:
        raise SystemExit(f"cannot load ISA-L ({error}): install libisal2, or give --isal") from None


def isal_version() -> str | None:
    """None if it is missing, or older than 2.32 and so unable to tell."""
    try:
        return ".".join(map(str, _isal().isal_get_version().to_bytes(3)))
    except (SystemExit, AttributeError):
        return None


def _pointer(array: Bytes) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def _pointers(arrays: Sequence[Bytes]) -> Any:
    return (ctypes.c_void_p * len(arrays))(*map(_pointer, arrays))


def _isal_work(n: int, k: int, sources: dict[int, Bytes], targets: Sequence[int]) -> Work:
    """ISA-L making the blocks `targets` of an RS code from k others, with its own matrices."""
    isal = _isal()
    isal.gf_mul.restype = ctypes.c_ubyte
    generator, inverse = np.zeros((n, k), np.uint8), np.zeros((k, k), np.uint8)
    isal.gf_gen_cauchy1_matrix(_pointer(generator), n, k)
    present = generator[list(sources)]
    if isal.gf_invert_matrix(_pointer(present), _pointer(inverse), k):
        raise ArithmeticError("ISA-L cannot invert the matrix of the surviving blocks")
    matrix = np.zeros((len(targets), k), np.uint8)
    for target, i, j in np.ndindex(len(targets), k, k):
        matrix[target, j] ^= isal.gf_mul(int(generator[targets[target], i]), int(inverse[i, j]))
    tables = np.zeros(32 * matrix.size, np.uint8)
    isal.ec_init_tables(k, len(targets), _pointer(matrix), _pointer(tables))
    blocks = list(sources.values())

    def work() -> Bytes:
        made = aligned(len(targets) * blocks[0].size).reshape(len(targets), -1)
        isal.ec_encode_data(
            blocks[0].size, k, len(made), _pointer(tables), _pointers(blocks), _pointers(list(made))
        )
        return made

    return work


class _Segment:
    """Random data, coded both by `spec` and by RS of the same width."""

    def __init__(self, spec: CodeSpec, symbol_bytes: int = SYMBOL_BYTES) -> None:
        self.spec = spec
        stripes = BLOCK_BYTES // (spec.r * symbol_bytes)
        shape = (spec.k, stripes, spec.r, symbol_bytes)
        self.data = aligned(math.prod(shape)).reshape(shape)
        self.data[:] = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
        self.blocks = [*self.data, *self.encode()]
        self.isal_encode = _isal_work(
            spec.n, spec.k, dict(enumerate(self.data)), range(spec.k, spec.n)
        )
        self.rs_blocks = [*self.data, *self.isal_encode()]

    def encode(self) -> Bytes:
        return get_code(self.spec).encode(self.data)

    def rebuild(self, lost: Sequence[int]) -> Work:
        live = frozenset(range(self.spec.n)).difference(lost)
        want = tuple(symbol for node in lost for symbol in strip_symbols(self.spec, node))
        repair = plan(self.spec, want, frozenset(), live, live)
        inputs = [self._download(symbol) for symbol in repair.inputs]
        expected = np.concatenate([self.blocks[node] for node in lost], axis=1)
        _verify(repair.apply(inputs), expected)
        return lambda: repair.apply(inputs)

    def isal_rebuild(self, lost: Sequence[int]) -> Work:
        live = [node for node in range(self.spec.n) if node not in lost][: self.spec.k]
        work = _isal_work(self.spec.n, self.spec.k, {i: self.rs_blocks[i] for i in live}, lost)
        _verify(work(), np.stack([self.rs_blocks[node].ravel() for node in lost]))
        return work

    def _download(self, symbol: Symbol) -> Bytes:
        """What the host would send, which it works out before the clock starts."""
        strip = strip_symbols(self.spec, symbol.node)
        host = plan(self.spec, (symbol,), frozenset(strip), frozenset(), frozenset())
        block = self.blocks[symbol.node]
        return host.apply([block[:, strip.index(stored)] for stored in host.inputs])[:, 0]


def _verify(made: Bytes, expected: Bytes) -> None:
    if not np.array_equal(made.ravel(), expected.ravel()):
        raise ArithmeticError("the benchmark computed wrong bytes")


def _speeds(size_bytes: int, *works: Work) -> list[float]:
    """MB per CPU second of each work. They take turns, so that a busy machine slows all alike."""
    seconds: list[list[float]] = [[] for _ in works]
    for _ in range(TURNS):
        for work, times in zip(works, seconds, strict=True):
            start = time.thread_time()
            work()
            times.append(time.thread_time() - start)
    return [size_bytes / statistics.median(times) / 1e6 for times in seconds]


def _row(work: str, beside: str, speeds: list[float], target: float) -> Row:
    return row(work, beside, speeds[0], speeds[1], "MB/s", target)


@dataclass
class Coding:
    site: Site

    def coding(self) -> Iterator[Row]:
        """Encoding counts the bytes of data, rebuilding the bytes rebuilt."""
        for n, k in ((6, 3), (20, 10)):
            rs = _Segment(CodeSpec("rs", n, k))
            _verify(rs.encode(), rs.isal_encode())
            speeds = _speeds(rs.data.nbytes, rs.encode, rs.isal_encode)
            yield _row(f"RS encode ({n},{k})", "ISA-L", speeds, 1.0)
            speeds = _speeds(rs.data.nbytes, rs.rebuild(range(k)), rs.isal_rebuild(range(k)))
            yield _row(f"RS decode ({n},{k}), all data lost", "ISA-L", speeds, 1.0)
            speeds = _speeds(rs.data[0].nbytes, rs.rebuild([0]), rs.isal_rebuild([0]))
            yield _row(f"RS decode ({n},{k}), one block lost", "ISA-L", speeds, 1.0)
            ia = _Segment(CodeSpec("ia", n, k))
            ia.rebuild(range(k))  # Verifies the parity, by making the data of it alone.
            speeds = _speeds(ia.data.nbytes, ia.encode, ia.isal_encode)
            yield _row(f"IA encode ({n},{k})", "ISA-L's RS", speeds, 0.8)
        for t, patterns in PATTERNS.items():
            each = [
                _speeds(t * ia.data[0].nbytes, ia.rebuild(lost), ia.isal_rebuild(lost))
                for lost in patterns
            ]
            slowest = min(each, key=lambda speeds: speeds[0] / speeds[1])
            yield _row(f"CORE (20,10), t = {t}, slowest pattern", "ISA-L's RS", slowest, 0.5)

    def symbols(self) -> Iterator[Row]:
        """MB/s rebuilt with IA, for each code, symbol size and number of lost strips `t`."""
        for n, patterns in SWEEP_PATTERNS.items():
            for symbol_bytes in SWEEP_SYMBOL_BYTES:
                segment = _Segment(CodeSpec("ia", n, n // 2), symbol_bytes)
                for lost in patterns:
                    (speed,) = _speeds(len(lost) * segment.data[0].nbytes, segment.rebuild(lost))
                    work = f"reconstruction, {segment.spec}, t = {len(lost)}"
                    yield figure(work, speed, "MB/s") | {"symbol_bytes": symbol_bytes}
