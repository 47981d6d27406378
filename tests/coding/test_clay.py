import hashlib
import json
import os
import random
from itertools import combinations
from pathlib import Path
from statistics import mean

import numpy as np
import pytest

from corefs_fuse.coding.codes import get_code
from corefs_fuse.coding.planner import Unrecoverable
from corefs_fuse.coding.reliability import mean_repair_symbols, small_read_factor
from corefs_fuse.coding.spec import CodeSpec
from tests.coding.stripes import Stripes, codes_up_to

VECTORS = json.loads(Path(__file__).with_name("clay-vectors.json").read_text())
EVERY_SHAPE = codes_up_to(12, ("clay",))
CLAY_12_8 = CodeSpec("clay", 12, 8)


def some_patterns(spec, t, count):
    patterns = list(combinations(range(spec.n), t))
    return random.Random(str(spec)).sample(patterns, min(count, len(patterns)))


@pytest.mark.parametrize("case", VECTORS["cases"], ids=lambda case: case["label"])
def test_known_answers(case):
    spec = CodeSpec(case["code"], case["n"], case["k"])
    assert spec.r == case["symbols_per_strip"]
    raw = hashlib.shake_256(case["label"].encode()).digest(spec.k * spec.r)
    data = np.frombuffer(raw, np.uint8).repeat(64).reshape(spec.k, 1, spec.r, 64)
    parity = get_code(spec).encode(data)
    assert [strip[0, :, 63].tobytes().hex() for strip in parity] == case["parity"]
    stripes = Stripes(spec)
    for repair in case["repairs"]:
        lost = repair["lost"]
        assert stripes.cost(stripes.strips(lost), lost, helpers=()) <= repair["symbols"]


@pytest.mark.parametrize("spec", EVERY_SHAPE, ids=str)
def test_any_k_strips_are_enough(spec):
    count = 10**6 if os.environ.get("EVERY_PATTERN") else 6
    stripes = Stripes(spec, stripes=2)
    for lost in some_patterns(spec, spec.n - spec.k, count):
        stripes.get(stripes.strips(lost), lost, helpers=())
    with pytest.raises(Unrecoverable):
        stripes.get(stripes.strips([0]), range(spec.n - spec.k + 1))


@pytest.mark.parametrize("spec", EVERY_SHAPE, ids=str)
def test_one_lost_strip_costs_the_minimum_in_range_reads(spec):
    stripes = Stripes(spec)
    for node in range(spec.n):
        assert stripes.cost(stripes.strips([node]), [node], helpers=()) <= spec.repair_symbols(1)


@pytest.mark.parametrize(
    ("n", "k", "lost", "wanted", "strips"),
    [
        (9, 6, [3, 5], [3, 5], 4.67),
        (9, 6, [3, 7], [3, 7], 5.11),
        (9, 6, [3, 7], [3], 4.33),
        (12, 8, [8, 11], [8, 11], 5),
        (12, 8, [6, 9], [6, 9], 5.75),
        (12, 8, [4, 5, 7], [4, 5, 7], 6.75),
        (12, 8, [1, 8, 10], [1, 8, 10], 7.06),
        (12, 8, [2, 5, 11], [2, 5, 11], 7.53),
        (12, 8, [2, 5], [5], 4.5),
        (12, 8, [2, 5, 6], [2], 6.25),
        (12, 9, [0, 4], [0, 4], 7.44),
    ],
)
def test_several_lost_strips(n, k, lost, wanted, strips):
    stripes = Stripes(CodeSpec("clay", n, k))
    cost = stripes.cost(stripes.strips(wanted), lost, helpers=())
    assert round(cost / stripes.spec.r, 2) == strips


@pytest.mark.parametrize(("lost", "strips"), [([0], 2.75), ([6], 2.75), ([5, 1], 4.5)])
def test_reading_piece_by_piece_costs_no_more_than_at_once(lost, strips):
    stripes, have = Stripes(CLAY_12_8), set()

    def read(node):
        for first in range(0, 64, 8):
            have.update(stripes.get(stripes.strips([node])[first:][:8], lost, (), have).fetch)

    read(lost[0])
    assert len(have) == strips * 64
    for node in range(8):
        read(node)
    assert len(have) == 8 * 64


@pytest.mark.parametrize(("down", "symbols"), [(1, 14.8), (2, 22)])
def test_one_lost_symbol(down, symbols):
    stripes, draw = Stripes(CLAY_12_8), random.Random(0)
    costs = []
    for want in draw.sample(stripes.strips(range(8)), 200):
        others = draw.sample(sorted(stripes.nodes - {want.node}), down - 1)
        costs.append(stripes.cost([want], [want.node, *others], helpers=()))
    assert mean(costs) <= symbols


@pytest.mark.parametrize("shape", [("clay", 9, 6), ("clay", 8, 5), ("clay", 6, 4)], ids=str)
def test_plan_shows_the_mean_of_what_repair_downloads(shape):
    stripes = Stripes(spec := CodeSpec(*shape))
    costs = [stripes.cost(stripes.strips(lost), lost) for lost in combinations(range(spec.n), 2)]
    assert mean(costs) <= mean_repair_symbols(spec, 2) <= 1.02 * mean(costs)


@pytest.mark.parametrize("spec", codes_up_to(7, ("ia", "pm", "clay", "rs")), ids=str)
def test_plan_shows_the_mean_of_what_small_reads_download(spec):
    stripes = Stripes(spec)
    costs = [stripes.cost([want], [want.node]) for want in stripes.strips(range(spec.k))]
    assert small_read_factor(spec) == pytest.approx(mean(costs), abs=0.5)
