"""The soak's verdict on a mount's resources."""

import os

import pytest

from tools.rig.workload import BrokenPromise
from tools.soak import Usage, growing, judge, usage_of


def test_filling_caches_and_short_peaks_are_flat():
    samples = [Usage(min(100 + n * 4, 300), 20 + 50 * (n % 10 == 0), 12) for n in range(400)]
    assert growing(samples) == []


@pytest.mark.parametrize(
    ("field", "leak"), [("memory_mib", 11), ("descriptors", 15), ("threads", 15)]
)
def test_a_steady_leak_is_named(field, leak):
    samples = [Usage(0, 0, 0)._replace(**{field: leak * n / 400}) for n in range(400)]
    assert growing(samples) == [field]


def test_a_rise_that_begins_late_is_named():
    samples = [Usage(300 + 6 * (n >= 320), 20, 12) for n in range(400)]
    assert growing(samples) == ["memory_mib"]


def test_flat_memory_must_also_be_low():
    judge([Usage(599, 20, 12)] * 400)
    with pytest.raises(BrokenPromise, match="600 MiB"):
        judge([Usage(600, 20, 12)] * 400)


def test_descriptors_are_counted():
    before = usage_of(os.getpid())
    with open(os.devnull):
        assert usage_of(os.getpid()).descriptors == before.descriptors + 1
