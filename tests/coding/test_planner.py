"""Reads, and repairs where some hosts have no helper or only some lost strips are wanted."""

import random
from itertools import combinations

import numpy as np
import pytest

from corefs_fuse.coding import field
from corefs_fuse.coding.planner import Symbol, Unrecoverable, plan, stored_symbol, strip_symbols
from corefs_fuse.coding.spec import CodeSpec
from tests.coding.stripes import Stripes, codes_up_to

IA_6_3 = CodeSpec("ia", 6, 3)
IA_12_6 = CodeSpec("ia", 12, 6)
IA_20_10 = CodeSpec("ia", 20, 10)
SPECS = [*codes_up_to(8), IA_12_6, CodeSpec("ia", 13, 5), CodeSpec("pm", 11, 6), IA_20_10]


def patterns_with(spec, node, per_size=15):
    """Patterns of every size that include `node`: all of them, or a seeded sample."""
    rng = random.Random(node)
    others = [other for other in range(spec.n) if other != node]
    for extra in range(spec.n - spec.k):
        if spec.n <= 8:
            yield from ((node, *rest) for rest in combinations(others, extra))
        else:
            yield from ((node, *rng.sample(others, extra)) for _ in range(per_size))


@pytest.mark.parametrize("n", [4, 6, 8, 12, 20])
def test_one_lost_data_strip_needs_no_helper(n):
    k = n // 2
    stripes = Stripes(CodeSpec("ia", n, k))
    for node in (0, k - 1):
        for lost in patterns_with(stripes.spec, node):
            t = len(lost)
            assert stripes.cost(stripes.strips([node]), lost, helpers=()) <= (t + 1) * k - t


@pytest.mark.parametrize(("n", "k"), [(7, 3), (8, 2), (13, 5)])
def test_one_lost_data_strip_of_a_shortened_code(n, k):
    stripes = Stripes(CodeSpec("ia", n, k))
    for lost in patterns_with(stripes.spec, 1):
        t = len(lost)
        assert stripes.cost(stripes.strips([1]), lost, helpers=()) <= t * (n - k) + k - t


@pytest.mark.parametrize("n", [6, 8, 12, 20])
def test_one_lost_parity_strip_costs_as_little_with_helpers(n):
    k = n // 2
    stripes = Stripes(CodeSpec("ia", n, k))
    for lost in patterns_with(stripes.spec, n - 2, per_size=5):
        t = len(lost)
        assert stripes.cost(stripes.strips([n - 2]), lost) <= (t + 1) * k - t


def test_one_lost_symbol():
    stripes = Stripes(IA_20_10)
    for j in range(10):
        want = [stored_symbol(IA_20_10, 3, j)]
        assert stripes.cost(want, [3], helpers=()) == (10 if j == 3 else 11)
    want = [stored_symbol(IA_20_10, 3, 7)]
    assert stripes.cost(want, [3, 4, 5], helpers=()) == 11
    assert stripes.cost(want, [3, 12, 15], helpers=()) == 12


def test_lost_data_strips_are_repaired_at_the_bound_without_helpers():
    stripes = Stripes(IA_12_6)
    for t in range(1, 7):
        for lost in combinations(range(6), t):
            assert stripes.cost(stripes.strips(lost), lost, helpers=()) == t * (12 - t)


def fewest_stored_symbols_suffice(stripes, want, lost, count):
    wanted = stripes.code.vectors(want)
    stored = stripes.code.vectors(stripes.strips(sorted(stripes.nodes - set(lost))))
    return any(
        field.express(wanted, stored[list(rows)]) is not None
        for rows in combinations(range(len(stored)), count)
    )


@pytest.mark.parametrize(("n", "k"), [(4, 2), (5, 2), (6, 3)])
def test_no_set_of_range_reads_repairs_for_less(n, k):
    stripes = Stripes(CodeSpec("ia", n, k))
    for t in range(1, n - k + 1):
        for lost in combinations(range(n), t):
            for size in range(1, t + 1):
                for nodes in combinations(lost, size):
                    want = stripes.strips(nodes)
                    cost = stripes.cost(want, lost, helpers=())
                    assert not fewest_stored_symbols_suffice(stripes, want, lost, cost - 1), (
                        lost,
                        nodes,
                    )


@pytest.mark.parametrize("name", ["ia", "pm"])
def test_a_host_without_a_helper_costs_at_most_its_strip(name):
    stripes = Stripes(CodeSpec(name, 12, 6))
    for plain in range(7):
        assert stripes.cost(stripes.strips([11]), [11], helpers=range(plain, 11)) <= 11 + 5 * plain
        lost = [9, 11]
        assert stripes.cost(stripes.strips(lost), lost, helpers=range(plain, 11)) <= 20 + 4 * plain


@pytest.mark.parametrize(("h", "t"), [(1, 1), (2, 1), (4, 1), (1, 3), (3, 2)])
def test_a_few_helpers_on_data_strips_already_save(h, t):
    stripes = Stripes(IA_20_10)
    lost = range(12, 12 + t)
    assert stripes.cost(stripes.strips(lost), lost, helpers=range(h)) == 100 - h * (10 - h - t)


@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_reading_block_after_block_costs_one_healthy_read(spec):
    rng = random.Random(str(spec))
    stripes = Stripes(spec)
    for _ in range(12):
        lost = rng.sample(range(spec.n), rng.randint(0, spec.n - spec.k))
        helpers = rng.choice([(), range(spec.n), rng.sample(range(spec.n), spec.n - 1)])
        have, total = set(), 0
        for node in rng.sample(range(spec.k), spec.k):
            fetch = stripes.get(stripes.strips([node]), lost, helpers, have).fetch
            have.update(fetch)
            total += len(fetch)
        assert total == spec.k * spec.r


@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_any_request_fetches_only_what_is_new(spec):
    rng = random.Random(str(spec))
    stripes = Stripes(spec)
    stored = stripes.strips(range(spec.n))
    for _ in range(12):
        lost = rng.sample(range(spec.n), rng.randint(0, spec.n - spec.k))
        helpers = rng.sample(range(spec.n), rng.randint(0, spec.n))
        want = rng.choices(stored, k=rng.randint(1, 2 * spec.r))
        have = rng.sample(stored, rng.randrange(spec.k * spec.r))
        have += [Symbol(rng.randrange(spec.n), rng.randbytes(spec.r)) for _ in range(2)]
        fetch = list(stripes.get(want, lost, helpers, have).fetch)
        for symbol in rng.sample(fetch, min(len(fetch), 3)):
            rest = stripes.code.vectors(have + [other for other in fetch if other != symbol])
            assert field.express(stripes.code.vectors([symbol]), rest) is None


def test_live_symbols_are_fetched_as_they_are():
    stripes = Stripes(IA_6_3)
    want = stripes.strips([1, 4])
    assert stripes.get(want, [0]).fetch == want


def test_a_live_symbol_that_follows_from_those_in_hand_is_not_fetched():
    stripes = Stripes(IA_6_3)
    assert stripes.get(stripes.strips([0]), [], have=stripes.strips([3, 4, 5])).fetch == ()


def test_ties_go_to_whole_stored_strips():
    stripes = Stripes(IA_12_6)
    fetch = stripes.get(stripes.strips([5]), [5], have=stripes.strips(range(5))).fetch
    assert fetch == stripes.strips([6])
    assert stripes.get(stripes.strips(range(6)), [0]).fetch == stripes.strips(range(1, 7))
    stripes = Stripes(CodeSpec("pm", 5, 3))
    assert stripes.get(stripes.strips([0, 1]), [0, 1]).fetch == stripes.strips([2, 3, 4])


@pytest.mark.parametrize("name", ["ia", "pm", "rs"])
def test_too_few_hosts(name):
    stripes = Stripes(CodeSpec(name, 6, 3))
    for lost in [*combinations(range(6), 4), range(6)]:
        with pytest.raises(Unrecoverable, match="needs 3 strips"):
            stripes.get(stripes.strips(lost[:1]), lost)
    assert stripes.cost(stripes.strips([5]), range(5)) == stripes.spec.r
    assert stripes.cost(stripes.strips([0]), range(4), have=stripes.strips([1])) > 0


def repair_of_strip_0():
    live = frozenset(range(1, 6))
    return plan(IA_6_3, strip_symbols(IA_6_3, 0), frozenset(), live, live)


def test_plans_are_cached_within_a_bound():
    assert repair_of_strip_0() is repair_of_strip_0()
    assert plan.cache_info().maxsize is not None


def test_inputs_may_be_read_only_views_with_any_row_stride():
    stripes = Stripes(IA_6_3, stripes=4, symbol_bytes=128)
    repair = repair_of_strip_0()
    inputs = []
    for index, symbol in enumerate(repair.inputs):
        order = slice(None, None, -1 if index % 2 else 1)
        view = np.zeros((4, 131 + index), np.uint8)[order, 3:131]
        view[:] = stripes.value(symbol)
        view.flags.writeable = False
        inputs.append(view)
    rebuilt = repair.apply(inputs)
    assert rebuilt.flags.c_contiguous
    assert np.array_equal(rebuilt, stripes.blocks[0])


@pytest.mark.parametrize(
    "last",
    [
        [],
        [np.zeros((1, 64), np.uint8)],
        [np.zeros((2, 128), np.uint8)],
        [np.zeros((2, 128), np.uint8)[:, ::2]],
        [np.zeros((2, 64), np.uint16)],
        [np.zeros(128, np.uint8)],
    ],
)
def test_inputs_that_the_kernel_would_misread_are_refused(last):
    with pytest.raises(ValueError):
        repair_of_strip_0().apply([np.zeros((2, 64), np.uint8)] * 4 + last)


def test_the_output_goes_only_into_a_buffer_that_fits_it():
    stripes, repair = Stripes(IA_6_3, stripes=2, symbol_bytes=64), repair_of_strip_0()
    inputs = [stripes.value(symbol) for symbol in repair.inputs]
    room = np.zeros(2 * 384, np.uint8)
    repair.apply(inputs, room[1:385])
    assert room.tobytes() == b"\0" + stripes.blocks[0].tobytes() + bytes(383)
    read_only = np.frombuffer(bytes(384), np.uint8)
    for unfit in (room[:383], room[:385], room[::2], room.view(np.uint16), read_only):
        with pytest.raises(ValueError):
            repair.apply(inputs, unfit)


@pytest.mark.parametrize(
    ("want", "live"),
    [((), {0}), ((Symbol(-1, b"\1\0\0"),), {0}), ((Symbol(0, b"\1"),), {0}), (None, {0, 6})],
)
def test_symbols_and_nodes_of_another_code_are_refused(want, live):
    want = strip_symbols(IA_6_3, 0) if want is None else want
    with pytest.raises(ValueError):
        plan(IA_6_3, want, frozenset(), frozenset(live), frozenset())


def test_only_a_unit_row_is_stored():
    assert [symbol.stored for symbol in strip_symbols(IA_6_3, 4)] == [0, 1, 2]
    assert {Symbol(0, row).stored for row in (b"\0\2\0", b"\1\1\0", b"\0\0\0")} == {None}
