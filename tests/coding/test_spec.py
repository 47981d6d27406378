import subprocess
import sys
from itertools import product

import pytest

from corefs_fuse.coding.capacity import Room, roomier_codes
from corefs_fuse.coding.spec import NAMES, CodeError, CodeSpec, choose, much_safer


@pytest.mark.parametrize(
    ("hosts", "name", "n", "k", "chosen"),
    [
        (3, None, None, None, "RS (3,2)"),
        (4, None, None, None, "IA (4,2)"),
        (5, None, None, None, "PM (5,3)"),
        (6, None, None, None, "IA (6,3)"),
        (8, None, None, None, "IA (6,3)"),
        (9, None, None, None, "IA (8,4)"),
        (50, None, None, None, "IA (12,6)"),
        (5, "ia", None, None, "IA (4,2)"),
        (6, "pm", None, None, "PM (6,3)"),
        (6, "rs", None, None, "RS (6,4)"),
        (4, "clay", None, None, "Clay (4,2)"),
        (8, "clay", None, None, "Clay (6,4)"),
        (9, "clay", None, None, "Clay (9,6)"),
        (40, "clay", None, None, "Clay (12,8)"),
        (8, "clay", 8, None, "Clay (8,6)"),
        (10, "clay", None, 8, "Clay (10,8)"),
        (20, None, 20, None, "IA (20,10)"),
        (20, None, None, 10, "IA (20,10)"),
        (7, None, 7, None, "PM (7,4)"),
        (7, None, None, 4, "PM (7,4)"),
        (6, None, None, 4, "RS (6,4)"),
        (7, None, 7, 3, "IA (7,3)"),
        (14, None, 14, 10, "RS (14,10)"),
        (40, None, 30, None, "RS (30,20)"),
    ],
)
def test_choice(hosts, name, n, k, chosen):
    assert str(choose(hosts, name, n, k)) == chosen


def test_a_choice_keeps_what_was_asked_and_fits_the_hosts():
    numbers = [None, *range(-1, 24), 33]
    for hosts, name, n, k in product((3, 4, 7, 21, 40), (None, *NAMES), numbers, numbers):
        try:
            spec = choose(hosts, name, n, k)
        except CodeError:
            # RS takes any sane numbers, so with it allowed an error means that they were not.
            width = min(hosts, 32) if n is None else n
            assert name in ("ia", "pm", "clay") or not 1 <= (1 if k is None else k) < width <= min(
                hosts, 32
            )
            continue
        assert (spec.name, spec.n, spec.k) == (name or spec.name, n or spec.n, k or spec.k)
        assert spec.n <= hosts


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2, None, None, None), "at least 3 hosts, not 2"),
        ((6, None, 7, None), "n=7 needs 7 hosts"),
        ((6, None, None, 6), "lower k"),
        ((3, "ia", None, None), "needs 4 hosts"),
        ((6, "ia", 6, 4), "n >= 2k:"),
        ((6, "pm", 6, 4), "n >= 2k-1"),
        ((22, "ia", 22, 11), "from 2 to 10"),
        ((3, "pm", 3, 2), "from 2 to 10"),
        ((3, "clay", None, None), "needs 4 hosts"),
        ((14, "clay", 14, 10), "at most 12"),
        ((12, "clay", 12, 6), "from 2 to 4"),
        ((40, "rs", 33, 20), "at most 32"),
        ((6, "rs", 6, 0), "k of at least 1"),
        ((6, "lrc", None, None), "choose ia, pm, clay or rs"),
        ((6, "ia", 6.0, 3), "whole numbers"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(CodeError, match=message):
        choose(*arguments)


@pytest.mark.parametrize(("n", "k", "quorum"), [(3, 2, 3), (6, 3, 4), (9, 2, 5), (14, 10, 11)])
def test_write_quorum(n, k, quorum):
    assert CodeSpec("rs", n, k).write_quorum == quorum


@pytest.mark.parametrize(
    ("code", "hosts", "safer"),
    [
        (("rs", 3, 2), 5, "None"),
        (("rs", 3, 2), 6, "Clay (6,4)"),
        (("rs", 3, 2), 12, "Clay (12,8)"),
        (("ia", 4, 2), 7, "None"),
        (("ia", 4, 2), 9, "IA (8,4)"),
        (("ia", 6, 3), 12, "IA (12,6)"),
    ],
)
def test_a_much_safer_code_takes_no_more_room(code, hosts, safer):
    assert str(much_safer(CodeSpec(*code), hosts)) == safer


def test_no_default_has_a_much_safer_code_and_most_have_a_roomier_one():
    defaults = {hosts: choose(hosts, None, None, None) for hosts in range(3, 40)}
    assert not any(much_safer(code, hosts) for hosts, code in defaults.items())
    for hosts, code in defaults.items():
        roomier = roomier_codes(code, [Room(10**9)] * hosts)
        assert roomier == ([choose(hosts, "clay", None, None)] if hosts > 5 else [])


def test_repair_symbols():
    assert [CodeSpec("ia", 7, 3).repair_symbols(t) for t in range(5)] == [0, 6, 10, 12, 12]
    assert [CodeSpec("rs", 7, 3).repair_symbols(t) for t in range(3)] == [0, 3, 3]


def test_commands_that_do_no_coding_load_neither_numpy_nor_numba():
    script = (
        "import sys, corefs_fuse.coding.spec, corefs_fuse.coding.reliability, corefs_fuse.cli.plan;"
        "print({'numpy', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
