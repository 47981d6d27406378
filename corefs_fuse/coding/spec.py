"""Which codes exist, and which one suits a number of hosts. Light enough for any command."""

from contextlib import suppress
from dataclasses import dataclass

NAMES = ("ia", "pm", "clay", "rs")
MIN_HOSTS = 3
MAX_RS_NODES = 32
MIN_REGENERATING_PARITY = 2
MAX_REGENERATING_PARITY = 10
# Beyond these a Clay strip has hundreds of symbols, each too small to be worth a request.
MAX_CLAY_NODES = 12
MAX_CLAY_PARITY = 4
_WIDEST_USUAL = 12


class CodeError(ValueError):
    """No such code. The message names the cause and the remedy."""


def _label(name: str, n: int, k: int) -> str:
    return f"{'Clay' if name == 'clay' else name.upper()} ({n},{k})"


def _fault(name: str, n: int, k: int) -> str | None:
    """Why these parameters make no code, or None if they make one."""
    if name not in NAMES:
        return f"unknown code {name!r}: choose ia, pm, clay or rs"
    if type(n) is not int or type(k) is not int:
        return f"n and k must be whole numbers, not {n!r} and {k!r}"
    if not 1 <= k < n:
        return f"n={n} and k={k} make no code: choose k of at least 1 and n greater than k"
    if name == "rs":
        if n > MAX_RS_NODES:
            return f"RS spans at most {MAX_RS_NODES} hosts, not {n}: lower n; the rest are spares"
        return None
    label = _label(name, n, k)
    if name == "clay" and n > MAX_CLAY_NODES:
        return f"Clay spans at most {MAX_CLAY_NODES} hosts, not {n}: lower n; the rest are spares"
    if name == "ia" and n < 2 * k:
        return f"{label} does not exist, as IA needs n >= 2k: lower k, raise n or use the rs code"
    if name == "pm" and n < 2 * k - 1:
        return f"{label} does not exist, as PM needs n >= 2k-1: lower k, raise n or use the rs code"
    max_parity = MAX_CLAY_PARITY if name == "clay" else MAX_REGENERATING_PARITY
    if not MIN_REGENERATING_PARITY <= n - k <= max_parity:
        return (
            f"{label} does not exist, as n-k must be from {MIN_REGENERATING_PARITY} to "
            f"{max_parity}: change n or k, or use the rs code"
        )
    return None


@dataclass(frozen=True)
class CodeSpec:
    """A code whose stripes have `n` strips, any `k` of which give back the data."""

    name: str
    n: int
    k: int

    def __post_init__(self) -> None:
        if fault := _fault(self.name, self.n, self.k):
            raise CodeError(fault)

    def __str__(self) -> str:
        return _label(self.name, self.n, self.k)

    @property
    def r(self) -> int:
        """Symbols per strip."""
        parity = self.n - self.k
        if self.name == "clay":
            return int(parity ** -(-self.n // parity))
        return 1 if self.name == "rs" else parity

    @property
    def write_quorum(self) -> int:
        """Hosts that must store a write: more than `k`, and a majority of `n`."""
        return max(self.k, self.n // 2) + 1

    def repair_symbols(self, t: int) -> int:
        """The fewest symbols per stripe from which `t` lost strips can be rebuilt."""
        if t == 0:
            return 0
        if self.name == "rs" or t >= min(self.k, self.n - self.k):
            return self.k * self.r
        return t * (self.n - t) * self.r // (self.n - self.k)


def codes_of_width(n: int) -> list[CodeSpec]:
    """Every code with `n` strips."""
    return [CodeSpec(name, n, k) for name in NAMES for k in range(1, n) if not _fault(name, n, k)]


def choose(hosts: int, name: str | None, n: int | None, k: int | None) -> CodeSpec:
    """A sound code for `hosts` hosts, keeping whichever of `name`, `n` and `k` are given."""
    if hosts < MIN_HOSTS:
        raise CodeError(f"a volume needs at least {MIN_HOSTS} hosts, not {hosts}: name more hosts")
    if n is not None and n > hosts:
        raise CodeError(f"n={n} needs {n} hosts, but there are {hosts}: lower n or add hosts")
    if k is not None and k >= hosts:
        raise CodeError(f"k={k} leaves none of the {hosts} hosts for parity: lower k or add hosts")
    if name is None:
        name = _default_name(hosts, n, k)
    width, data = _shape(hosts, name, n, k)
    spec = CodeSpec(name, width, data)
    if spec.n > hosts:
        raise CodeError(
            f"{spec} needs {spec.n} hosts, but there are {hosts}: add hosts or use the rs code"
        )
    return spec


def choose_next(
    current: CodeSpec, hosts: int, name: str | None, n: int | None, k: int | None
) -> CodeSpec:
    """As `choose`, but a volume that has Clay keeps it wherever the rest allows."""
    if name is None and current.name == "clay":
        with suppress(CodeError):
            return choose(hosts, "clay", n, k)
    return choose(hosts, name, n, k)


def much_safer(code: CodeSpec, hosts: int) -> CodeSpec | None:
    """A usual code that survives twice as many lost hosts as `code`, and takes no more room."""
    if hosts <= MIN_HOSTS:
        return None
    widest = min(hosts - hosts % 2, _WIDEST_USUAL)
    usual = [choose(hosts, None, None, None), choose(hosts, "clay", None, None)]
    usual.append(choose(hosts, "ia", widest, None))
    safer = [
        spec
        for spec in usual
        if spec.n - spec.k >= 2 * (code.n - code.k) and spec.k * code.n >= code.k * spec.n
    ]
    return max(safer, key=lambda spec: spec.n - spec.k, default=None)


def _default_name(hosts: int, n: int | None, k: int | None) -> str:
    """The code with the cheapest repair, among those that hold the most data."""
    shapes = {name: _shape(hosts, name, n, k) for name in ("ia", "pm")}
    fitting = [
        name
        for name, (width, data) in shapes.items()
        if width <= hosts and data > 1 and not _fault(name, width, data)
    ]
    return max(fitting, key=lambda name: shapes[name][1], default="rs")


def _shape(hosts: int, name: str, n: int | None, k: int | None) -> tuple[int, int]:
    """`n` and `k` with the missing ones filled in. The pair may make no code."""
    if n is None and k is not None:
        if name == "rs":
            return min(hosts, MAX_RS_NODES, k + max(2, k // 2)), k
        if name == "clay":
            return max(k + 2, min(hosts, MAX_CLAY_NODES, k + k // 2)), k
        return max(k + 2, 2 * k if name == "ia" else 2 * k - 1), k
    if n is None and name == "clay":
        n = next((n for n in (12, 9, 6) if n <= hosts), max(4, hosts))
    elif n is None:
        n = _default_width(hosts)
        if name != "rs":
            n = max(4, n - n % 2 if name == "ia" else n)
    if k is not None:
        return n, k
    if name == "rs":
        return n, n - (1 if n <= 3 else max(2, n // 3))
    if name == "clay":
        return n, n - max(2, n // 3)
    return n, n // 2 if name == "ia" else min((n + 1) // 2, n - 2)


def _default_width(hosts: int) -> int:
    """Beyond six hosts keep a spare, so that repair can start before a host is replaced.

    Stripes stop growing at twelve, since every fsync waits for a majority of them.
    """
    return next((n for n in (_WIDEST_USUAL, 8, 6) if n < hosts), hosts)
