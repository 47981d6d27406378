"""The layout of a Clay code, and which stored symbols rebuild lost ones. It does no arithmetic.

Clay is Reed-Solomon on each plane of symbols, after mixing the symbols in pairs. C is a symbol as
it is stored, and U is the mixed one. docs/codes.md has the construction.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from itertools import combinations
from statistics import mean

from corefs_fuse.coding.spec import CodeSpec

Place = tuple[int, int]  # a cell or a node, and a plane: the index of a symbol in its strip


class Grid:
    """Rows of n-k cells: the data strips, cells that are always zero, and last a row of parity."""

    def __init__(self, spec: CodeSpec) -> None:
        self.spec = spec
        self.width = spec.n - spec.k
        self.rows = -(-spec.n // self.width)
        self.cells = range(self.rows * self.width)
        self.parity = self.cells[-self.width :]
        self.zero = self.cells[spec.k : -self.width]
        self.cell_of = [cell for cell in self.cells if cell not in self.zero]
        self.node_of = {cell: node for node, cell in enumerate(self.cell_of)}
        self.partners = {
            (cell, plane): self._partner(cell, plane)
            for cell in self.cells
            for plane in range(spec.r)
        }

    def row(self, number: int) -> range:
        return self.cells[number * self.width :][: self.width]

    def _partner(self, cell: int, plane: int) -> Place | None:
        """A plane's digits name one cell of each row. That cell's symbol has no partner."""
        row, column = divmod(cell, self.width)
        weight = self.width ** (self.rows - 1 - row)
        shift = plane // weight % self.width - column
        return (cell + shift, plane - shift * weight) if shift else None


@cache
def grid_of(spec: CodeSpec) -> Grid:
    return Grid(spec)


class _Decoding:
    """Goes through the steps of decoding, and notes which symbols they have to download.

    Reed-Solomon finds U for n-k cells of a plane from the others' U. Those n-k are the lost cells
    and the `outside` ones: live cells that are passed over so that they need send little.
    """

    def __init__(
        self, grid: Grid, known: set[Place], solved: set[int], lost: set[int], outside: set[int]
    ) -> None:
        self.known = set(known)  # symbols whose C is known
        self.solved = set(solved)  # planes in which every U is known
        self.fetch: list[Place] = []
        self._partners = grid.partners
        self._lost = lost
        self._outside = outside
        self._sources = [cell for cell in grid.cells if cell not in lost and cell not in outside]

    def get(self, place: Place) -> None:
        if place in self.known:
            return
        cell, plane = place
        partner = self._partners[place]
        if not partner:
            facts = 1 + (plane in self.solved)
        else:
            facts = (plane in self.solved) + (partner[1] in self.solved) + (partner in self.known)
        if facts >= 2:
            pass  # Any two of a pair's C, C', U and U' give the others.
        elif cell not in self._lost:
            self.fetch.append(place)
        elif not partner:
            self._solve(plane)
        elif partner[0] in self._lost:
            self._solve(plane)
            self._solve(partner[1])
        else:
            self._solve(partner[1] if partner[0] in self._outside else plane)
            self.get(partner)
        self.known.add(place)

    def _solve(self, plane: int) -> None:
        if plane in self.solved:
            return
        for cell in self._sources:
            self.get((cell, plane))
            partner = self._partners[cell, plane]
            if not partner or partner in self.known or partner[1] in self.solved:
                continue
            if partner[0] in self._lost:
                self._solve(partner[1])  # That plane names one lost cell fewer, so this ends.
            else:
                self.get(partner)
        self.solved.add(plane)


def _outsides(grid: Grid, rows: Iterable[int], lost: set[int]) -> Iterator[set[int]]:
    for row in rows:
        live = [cell for cell in grid.row(row) if cell not in lost]
        yield from map(set, combinations(live, grid.width - len(lost)))


def download(
    spec: CodeSpec, wanted: Collection[Place], at_hand: Collection[Place], away: Collection[int]
) -> list[Place]:
    """The symbols to fetch for `wanted`, with at most n-k nodes `away`. Places name nodes."""
    grid = grid_of(spec)
    planes = range(spec.r)
    lost = {grid.cell_of[node] for node in away}
    known = {(grid.cell_of[node], plane) for node, plane in at_hand}
    known.update((cell, plane) for cell in grid.zero for plane in planes)
    solved: set[int] = set()
    fetch: list[Place] = []
    by_row: dict[int, list[Place]] = {}
    for node, plane in sorted(wanted):
        by_row.setdefault(grid.cell_of[node] // grid.width, []).append((grid.cell_of[node], plane))
    for row in sorted(by_row, key=lambda row: -len(lost.intersection(grid.row(row)))):
        # Another row can be cheaper for a lone symbol, but not once its neighbours follow.
        rows = range(grid.rows) if len(wanted) == 1 and not at_hand else [row]
        options = [
            _Decoding(grid, known, solved, lost, outside) for outside in _outsides(grid, rows, lost)
        ]
        for option in options:
            for place in by_row[row]:
                option.get(place)
        best = min(options, key=lambda option: len(option.fetch))
        known, solved = best.known, best.solved
        fetch += best.fetch
        lost = {cell for cell in lost if any((cell, plane) not in known for plane in planes)}
    return [(grid.node_of[cell], plane) for cell, plane in fetch]


@cache
def mean_repair_symbols(spec: CodeSpec, t: int) -> float:
    """The download for `t` lost strips, over all patterns."""
    if t in (1, spec.n - spec.k):
        return spec.repair_symbols(t)
    grid = grid_of(spec)
    # The cost depends only on how many are lost in each row, so one pattern stands for many.
    examples: dict[tuple[int, ...], tuple[int, ...]] = {}
    counts: Counter[tuple[int, ...]] = Counter()
    for pattern in combinations(range(spec.n), t):
        rows = tuple(grid.cell_of[node] // grid.width for node in pattern)
        counts[examples.setdefault(rows, pattern)] += 1

    def cost(pattern: tuple[int, ...]) -> int:
        wanted = [(node, plane) for node in pattern for plane in range(spec.r)]
        return len(download(spec, wanted, (), pattern))

    return sum(cost(pattern) * count for pattern, count in counts.items()) / counts.total()


@cache
def mean_read_symbols(spec: CodeSpec) -> float:
    """The download for one symbol of data, when only its own node is away."""
    width = spec.n - spec.k
    by_row = [
        mean(len(download(spec, [(node, plane)], (), [node])) for plane in range(spec.r))
        for node in range(0, spec.k, width)
    ]
    return mean(by_row[node // width] for node in range(spec.k))
