"""Repair of whole strips with a helper on every host: the paper's setting."""

import random
from itertools import combinations

import pytest

from corefs_fuse.coding import core
from corefs_fuse.coding.codes import InterferenceAlignment, get_code
from corefs_fuse.coding.program import TILE_BYTES
from corefs_fuse.coding.spec import CodeSpec, codes_of_width
from tests.coding.stripes import Stripes, codes_up_to


def check_repair(stripes, lost):
    spec, t = stripes.spec, len(lost)
    cost = stripes.cost(stripes.strips(lost), lost)
    if spec.name == "rs" or t >= spec.k or core.is_good(stripes.code, lost):
        assert cost == spec.repair_symbols(t), (spec, lost)
    else:
        assert cost > spec.repair_symbols(t), (spec, lost)
    return cost


@pytest.mark.parametrize(
    "spec",
    [pytest.param(spec, marks=[pytest.mark.slow] * (spec.n > 8)) for spec in codes_up_to(12)],
    ids=str,
)
def test_every_pattern(spec):
    stripes = Stripes(spec)
    for t in range(1, spec.n - spec.k + 1):
        for lost in combinations(range(spec.n), t):
            check_repair(stripes, lost)


@pytest.mark.slow
@pytest.mark.parametrize("n", [*range(13, 22), 32])
def test_sampled_patterns_of_wide_codes(n):
    rng = random.Random(n)
    for spec in codes_of_width(n):
        stripes = Stripes(spec)
        for t in [*range(1, min(spec.n - spec.k, 10) + 1), spec.n - spec.k]:
            check_repair(stripes, tuple(sorted(rng.sample(range(n), t))))


@pytest.mark.parametrize(
    ("n", "costs"), [(6, [5, 8]), (12, [11, 20, 27]), (20, [19, 36, 51])], ids=str
)
def test_downloads_of_the_papers_codes(n, costs):
    stripes = Stripes(CodeSpec("ia", n, n // 2))
    patterns = [(0, n - 1, 1)[:t] for t in range(1, len(costs) + 1)]
    assert [check_repair(stripes, lost) for lost in patterns] == costs


def bad_patterns(code, t):
    return [lost for lost in combinations(range(code.spec.n), t) if not core.is_good(code, lost)]


@pytest.mark.parametrize("r", range(2, 7))
def test_narrow_ia_has_no_bad_pattern(r):
    code = get_code(CodeSpec("ia", 2 * r, r))
    assert [lost for t in range(1, r) for lost in bad_patterns(code, t)] == []


@pytest.mark.parametrize(("r", "count"), [(7, 3), (8, 4), (9, 12), (10, 21)])
def test_wide_ia_has_few_bad_patterns_and_repairs_them(r, count):
    stripes = Stripes(CodeSpec("ia", 2 * r, r))
    assert bad_patterns(stripes.code, 2) + bad_patterns(stripes.code, 3) == []
    bad = bad_patterns(stripes.code, 4)
    assert len(bad) == count
    for lost in bad:
        assert check_repair(stripes, lost) <= stripes.spec.repair_symbols(5)


def on_consecutive_points(n):
    spec = CodeSpec("ia", n, n // 2)
    return Stripes(spec, InterferenceAlignment(spec, range(n)))


def test_a_bad_pattern_next_to_k_is_recovered_conventionally():
    stripes = on_consecutive_points(6)
    assert (0, 5) in bad_patterns(stripes.code, 2)
    assert check_repair(stripes, (0, 5)) == 9


def test_the_search_passes_over_a_bad_virtual_pattern():
    stripes = on_consecutive_points(12)
    lost = (0, 1, 10)
    assert not core.is_good(stripes.code, lost)
    assert not core.is_good(stripes.code, (*lost, 11))
    assert core.good_pattern(stripes.code, lost, [11, 2, 3]) == (*lost, 2)
    assert check_repair(stripes, lost) == 4 * 8
    assert core.good_pattern(stripes.code, (*lost, 11), range(2, 10)) is None
    assert check_repair(stripes, (*lost, 11)) == 36


@pytest.mark.parametrize("name", ["ia", "pm"])
def test_three_strips_take_less_than_half_the_work_of_a_dense_matrix(name):
    stripes = Stripes(CodeSpec(name, 20, 10), stripes=2, symbol_bytes=TILE_BYTES + 64)
    plan = stripes.get(stripes.strips((2, 11, 17)), (2, 11, 17))
    assert len(plan.program.coefficients) < 51 * 30 / 2
