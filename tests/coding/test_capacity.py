"""What codes hold on unequal hosts."""

import json
import math
import random
from collections import Counter
from functools import cache
from itertools import combinations

import pytest
from click.testing import CliRunner

from corefs_fuse.cli.plan import plan
from corefs_fuse.coding.capacity import Room, capacity_bytes, roomier_codes
from corefs_fuse.coding.spec import CodeSpec

IA63, IA52, IA42 = CodeSpec("ia", 6, 3), CodeSpec("ia", 5, 2), CodeSpec("ia", 4, 2)
UNEQUAL = [Room(units * 1000) for units in (1, 1, 2, 2, 4, 8)]


def most_segments(code, sizes, zones):
    """Try every way to place blocks of size 1."""
    choices = list(combinations(range(len(sizes)), code.n))
    safe = [
        hosts
        for hosts in choices
        if max(Counter(zones[h] or h for h in hosts).values()) <= code.n - code.k
    ]

    @cache
    def search(left):
        rests = [
            tuple(size - (host in hosts) for host, size in enumerate(left))
            for hosts in safe or choices
        ]
        return max((1 + search(rest) for rest in rests if min(rest) >= 0), default=0)

    return search(tuple(sizes))


def test_capacity_is_that_of_the_best_placement():
    draw = random.Random(0)
    for _ in range(200):
        code = draw.choice([CodeSpec("rs", 3, 2), CodeSpec("rs", 3, 1), IA42, IA52])
        sizes = [draw.choice([0, 1, 2, 2, 3, 7]) for _ in range(draw.randint(code.n, 6))]
        zones = [draw.choice(["", "a", "a", "b"]) for _ in sizes]
        found = capacity_bytes(code, list(map(Room, sizes, zones)))
        assert found // code.k == most_segments(code, sizes, zones), (code, sizes, zones)


def test_hosts_that_cannot_tell_their_room():
    assert capacity_bytes(IA42, [Room(math.inf)] * 4) == math.inf
    assert capacity_bytes(IA42, [Room(math.inf)] * 3 + [Room(5)]) == 10
    assert capacity_bytes(IA42, [Room(math.inf, "a")] * 4 + [Room(5)] * 2) == 10
    assert capacity_bytes(IA42, [Room(math.inf)] * 3) == 0


def test_roomier_codes_follow_the_sizes_and_keep_the_zones():
    assert roomier_codes(IA63, UNEQUAL) == [IA52, IA42]
    assert [capacity_bytes(code, UNEQUAL) for code in (IA63, IA52, IA42)] == [3000, 4000, 6000]
    # Clay (6,4) would hold a third more, but not survive the loss of either zone.
    assert roomier_codes(IA63, [Room(1000, zone) for zone in "aaabbb"]) == []


def test_plan_takes_a_size_for_each_host():
    result = CliRunner().invoke(plan, ["--disk", "1TB,1TB,2TB,2TB,4TB, 8TB", "--json"])
    rows = {(r["code"], r["n"], r["k"]): r for r in json.loads(result.stdout)["codes"]}
    shown = [rows[key] for key in (("ia", 6, 3), ("clay", 6, 4), ("ia", 4, 2))]
    assert [(row["usable_bytes"] / 1e12, row["can_lose"], row["default"]) for row in shown] == [
        (3, 3, True),
        (4, 2, False),
        (6, 2, False),
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--disk 1G,2G", "one for each of 3 to"),
        ("--disk 1G,,2G", "'' is not a size"),
        ("--disk 1G,0,2G", "comes to zero"),
        ("--disk 1G,1G,2G --hosts 6", "3 sizes for 6 hosts"),
    ],
)
def test_plan_refuses_sizes_that_make_no_sense(words, message):
    result = CliRunner().invoke(plan, words.split())
    assert result.exit_code == 2 and message in result.output
