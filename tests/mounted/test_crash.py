"""kill -9 under load. `tools/crashtest` runs the same rounds at full length."""

import pytest

from tools.crashtest import crash_repeatedly
from tools.rig.workload import Step, once_existed


def test_kills_lose_nothing_that_was_synced(site):
    lines = []
    crash_repeatedly(site, rounds=3, seed=1, report=lines.append)
    assert ["attach" in line for line in lines] == [False, True, False]


@pytest.mark.parametrize(
    ("found", "allowed"),
    [
        ({"a": b"old"}, True),
        ({"a": b"old", "draft": b"ne"}, True),
        ({"a": b"new"}, True),
        ({}, False),
        ({"a": b""}, False),
        ({"a": b"ne"}, False),
        ({"a": b"ned"}, False),
        ({"a": b"old", "draft": b"\0\0w"}, False),
        ({"a": b"new", "draft": b"new"}, False),
    ],
)
def test_the_judge_allows_only_states_that_existed(found, allowed):
    steps = [
        Step("create", "draft"),
        Step("write", "draft", 0, b"new"),
        Step("rename", "draft", new_name="a"),
    ]
    assert once_existed(found, {"a": b"old"}, steps) == allowed
