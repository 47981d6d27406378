"""The soak's verdict on a mount's resources."""

import os

import pytest

from tools.soak import Usage, growing, usage_of


def test_filling_caches_and_short_peaks_are_flat():
    samples = [Usage(min(100 + n * 2, 300), 20 + 50 * (n % 10 == 0), 12) for n in range(400)]
    assert growing(samples) == []


@pytest.mark.parametrize(
    ("field", "leak"), [("memory_mib", 100), ("descriptors", 15), ("threads", 15)]
)
def test_a_steady_leak_is_named(field, leak):
    samples = [Usage(0, 0, 0)._replace(**{field: leak * n / 400}) for n in range(400)]
    assert growing(samples) == [field]


def test_descriptors_are_counted():
    before = usage_of(os.getpid())
    with open(os.devnull):
        assert usage_of(os.getpid()).descriptors == before.descriptors + 1
