"""The ways to get at lost symbols, each as a list of symbols to download, best first.

A list may be too long or fall short. The planner drops from it whatever is redundant or unused,
and checks that the rest is enough, so a poor strategy can cost bandwidth but never correctness.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from corefs_fuse.coding import clay, core
from corefs_fuse.coding.codes import Clay, Code, InterferenceAlignment, RegeneratingCode
from corefs_fuse.coding.symbols import Symbol, strip_symbols


@dataclass(frozen=True)
class Situation:
    code: Code
    missing: tuple[Symbol, ...]  # Wanted, not in hand, and on a node that does not answer.
    at_hand: frozenset[Symbol]  # In hand, or wanted and to be had for the asking.
    live: frozenset[int]
    compute: frozenset[int]

    @cached_property
    def held(self) -> Counter[int]:
        """How many symbols of each node are at hand."""
        return Counter(symbol.node for symbol in self.at_hand)

    def missing_strips(self) -> int:
        spec, missing = self.code.spec, set(self.missing)
        return sum(missing.issuperset(strip_symbols(spec, node)) for node in self.lost(self.live))

    def lost(self, usable: frozenset[int]) -> core.Pattern:
        return tuple(node for node in range(self.code.spec.n) if node not in usable)

    def obtainable(self, symbols: Iterable[Symbol]) -> list[Symbol]:
        """`symbols` of live nodes, with its whole strip for one that a host cannot compute."""
        strips: list[Symbol] = []
        single: list[Symbol] = []
        for symbol in symbols:
            if symbol.node not in self.live or symbol in self.at_hand:
                continue
            if symbol.node in self.compute or symbol.stored is not None:
                single.append(symbol)
            else:
                strips += strip_symbols(self.code.spec, symbol.node)
        return list(dict.fromkeys(strips + single))


def downloads(situation: Situation) -> Iterator[list[Symbol]]:
    code = situation.code
    stored = all(symbol.stored is not None for symbol in situation.missing)
    if isinstance(code, Clay) and stored and len(situation.live) >= code.spec.k:
        yield _by_planes(situation)
        return  # Whole strips are never fewer, and take far longer to trim.
    yield _conventional(situation)
    if not isinstance(code, RegeneratingCode):
        return
    strips = situation.missing_strips()
    if strips >= code.spec.k:
        return  # That is the whole stripe, and no download of it is any smaller.
    # A host without a helper either sends its whole strip or counts as lost. CORE's cost is linear
    # in how many do which, so only the two extremes are worth trying.
    for usable in dict.fromkeys((situation.live, situation.compute)):
        if pattern := core_pattern(situation, code, usable):
            yield situation.obtainable(core.real_symbols(code, pattern))
            if not situation.at_hand and len(pattern) == strips and usable <= situation.compute:
                return  # The proven minimum.
    if isinstance(code, InterferenceAlignment):
        yield from map(situation.obtainable, _aligned(situation, code))


def core_pattern(
    situation: Situation, code: RegeneratingCode, usable: frozenset[int]
) -> core.Pattern | None:
    """The good pattern that leaves only `usable` nodes. Hosts without a helper are missed least."""
    spare = sorted(usable, key=lambda node: (node in situation.compute, situation.held[node], node))
    return core.good_pattern(code, situation.lost(usable), spare)


def _conventional(situation: Situation) -> list[Symbol]:
    """Whole strips. Those partly at hand are cheapest, and data is the likeliest to be read."""
    nodes = sorted(situation.live, key=lambda node: (-situation.held[node], node))
    return [symbol for node in nodes for symbol in strip_symbols(situation.code.spec, node)]


def _by_planes(situation: Situation) -> list[Symbol]:
    def places(symbols: Iterable[Symbol]) -> list[clay.Place]:
        return [(symbol.node, j) for symbol in symbols if (j := symbol.stored) is not None]

    spec, away = situation.code.spec, situation.lost(situation.live)
    fetch = clay.download(spec, places(situation.missing), places(situation.at_hand), away)
    return [strip_symbols(spec, node)[j] for node, j in fetch]


def _aligned(situation: Situation, code: InterferenceAlignment) -> Iterator[list[Symbol]]:
    """IA's own shortcuts, for when only some of what is lost is wanted, or hosts cannot compute."""
    yield from _by_columns(situation, code)
    if situation.compute and any(symbol.node >= code.spec.k for symbol in situation.missing):
        for usable in dict.fromkeys((situation.live, situation.compute)):
            yield _by_parity_columns(situation, code, usable)
        if situation.compute != situation.live:
            yield _with_few_helpers(situation, code)


def _by_columns(situation: Situation, code: InterferenceAlignment) -> Iterator[list[Symbol]]:
    """Stored symbols only. Column j of P gives column j of Z, and Z[l][j] ties W[l][j] to W[j][l].

    Each lost parity strip leaves a column one equation short. Z[l][j] for a stand-in `l`, a data
    strip that is live or zero, makes up for it.
    """
    spec = code.spec
    k, r = spec.k, spec.r
    lost = situation.lost(situation.live)
    lost_data = [node for node in lost if node < k]
    parity = sorted(node for node in situation.live if node >= k)

    def p(columns: list[int]) -> list[Symbol]:
        return [strip_symbols(spec, node)[j] for j in columns for node in parity]

    def w(strips: Iterable[int], columns: list[int]) -> list[Symbol]:
        return [strip_symbols(spec, node)[j] for node in strips if node < k for j in columns]

    in_column = Counter(symbol.stored for symbol in situation.at_hand if symbol.node >= k)
    asked = sorted({j for symbol in situation.missing if (j := symbol.stored) is not None})
    # A few symbols are cheapest through their own columns, a strip through the lost strips'.
    for own in ([], asked) if len(asked) < r else ([],):
        candidates = [j for j in range(r) if j not in lost_data]
        candidates.sort(key=lambda j: (j not in own, -in_column[j], j < k, -situation.held[j]))
        stand_ins = candidates[: len(lost) - len(lost_data)]
        yield [
            *w(stand_ins, own),
            *w(own, stand_ins),
            *p(own),
            *w(own, lost_data),
            *w(stand_ins, stand_ins + lost_data),
            *p(stand_ins + lost_data),
            *w(range(k), lost_data),
        ]


def _by_parity_columns(
    situation: Situation, code: InterferenceAlignment, usable: frozenset[int]
) -> list[Symbol]:
    """The mirror image of `_by_columns`, for lost parity: hosts compute the columns of W C^T."""
    n, k = code.spec.n, code.spec.k
    lost = situation.lost(usable)
    lost_parity = [node for node in lost if node >= k]
    data = [node for node in range(k) if node in usable]
    parity = [node for node in range(k, n) if node in usable]
    # A stand-in sends the most symbols, so a host that sends its whole strip anyway suits best.
    parity.sort(key=lambda node: node in situation.compute)
    stand_ins = parity[: len(lost) - len(lost_parity)]
    return [
        *(code.enc(i, f) for i in stand_ins + data for f in stand_ins + lost_parity),
        *(code.enc(i, f) for i in parity for f in lost_parity),
    ]


def _with_few_helpers(situation: Situation, code: InterferenceAlignment) -> list[Symbol]:
    """Lost parity when few hosts compute: skip the columns of h data strips that have a helper.

    The other columns give those rows of Z, outside an h by h corner. The corner of W, and Enc from
    those strips, then stand in for their columns. For t lost strips this saves h(r-h-t) symbols.
    """
    spec = code.spec
    lost = situation.lost(situation.live)
    helpers = sorted(node for node in situation.compute if node < spec.k)
    helpers = helpers[: max(0, spec.r - len(lost)) // 2]
    others = sorted(situation.live.difference(helpers))
    columns = [j for j in range(spec.r) if j not in helpers]
    return [
        *(code.enc(i, f) for i in helpers for f in (*helpers, *lost)),
        *(strip_symbols(spec, node)[j] for node in others for j in columns),
    ]
