"""The helper's arithmetic, whatever libraries its host has."""

import pytest

from backends import helper
from tests.backends.support import expected_sums, noise


@pytest.mark.parametrize(
    ("libraries", "is_plain"),
    [
        (helper._NETTLE_NAMES, False),
        (("libnothing.so.0", *helper._NETTLE_NAMES), False),
        (("libnothing.so.0",), True),
        (("libc.so.6",), True),
    ],
)
def test_sums_are_the_same_with_and_without_nettle(libraries, is_plain, tmp_path, monkeypatch):
    monkeypatch.setattr(helper, "_NETTLE_NAMES", libraries)
    summer = helper._summer.__wrapped__()
    assert (summer is helper._sum_as_integers) == is_plain
    monkeypatch.setattr(helper, "_summer", lambda: summer)
    data, path = noise(200_000), tmp_path / "block"
    path.write_bytes(b"head" + data)
    rows = [b"\x01\x8e\xff", b"\0\0\0", b"\0\1\0", b"\1\1\0", b"\0\0\7"]
    for strips, symbol_bytes in ((1, 1), (9, 63), (2, 32_768)):
        result = helper.combine(bytes(path), 4, strips, symbol_bytes, rows, lambda: None)
        assert result == expected_sums(data, strips, symbol_bytes, rows)
