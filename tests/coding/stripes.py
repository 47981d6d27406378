"""Encoded stripes to test on, with field arithmetic that shares nothing with the product's."""

import numpy as np

from corefs_fuse.coding.codes import get_code
from corefs_fuse.coding.planner import make_plan, strip_symbols
from corefs_fuse.coding.spec import codes_of_width


def times(a, b):
    product = 0
    while b:
        product ^= a * (b & 1)
        a, b = (a << 1) ^ (0x11D if a & 0x80 else 0), b >> 1
    return product


TIMES = np.array([[times(a, b) for b in range(256)] for a in range(256)], np.uint8)


def combine(row, symbols):
    """The sum of `row[j] * symbols[j]`."""
    total = np.zeros_like(symbols[0])
    for coefficient, symbol in zip(row, symbols, strict=True):
        if coefficient:
            total ^= TIMES[coefficient][symbol]
    return total


def codes_up_to(n, names=("ia", "pm", "rs")):
    return [s for width in range(2, n + 1) for s in codes_of_width(width) if s.name in names]


class Stripes:
    """Random data and its parity, serving symbols as hosts would."""

    def __init__(self, spec, code=None, stripes=1, symbol_bytes=64):
        self.spec = spec
        self.code = code or get_code(spec)
        self.nodes = frozenset(range(spec.n))
        shape = (spec.k, stripes, spec.r, symbol_bytes)
        data = np.random.default_rng(spec.n * 100 + spec.k).integers(0, 256, shape, np.uint8)
        self.blocks = np.concatenate([data, self.code.encode(data)])
        self._values = {}

    def value(self, symbol):
        if symbol not in self._values:
            strip = self.blocks[symbol.node].swapaxes(0, 1)
            self._values[symbol] = np.ascontiguousarray(combine(symbol.row, strip))
        return self._values[symbol]

    def strips(self, nodes):
        return tuple(symbol for node in nodes for symbol in strip_symbols(self.spec, node))

    def get(self, want, lost, helpers=None, have=frozenset()):
        """Plan, check that hosts can serve the plan and that its bytes are right, and return it."""
        live = self.nodes - set(lost)
        compute = live if helpers is None else live & set(helpers)
        plan = make_plan(self.code, tuple(want), frozenset(have), live, compute)
        for symbol in plan.fetch:
            assert symbol.node in (compute if symbol.stored is None else live)
        assert set(plan.fetch) == set(plan.inputs) - set(have)
        assert len(set(plan.fetch)) == len(plan.fetch) <= self.spec.k * self.spec.r
        rebuilt = plan.apply([self.value(symbol) for symbol in plan.inputs])
        assert rebuilt.shape[1] == len(want)
        assert rebuilt.swapaxes(0, 1).tobytes() == b"".join(map(self.value, want))
        return plan

    def cost(self, *args, **kwargs):
        return len(self.get(*args, **kwargs).fetch)
