import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corefs_fuse import units

seeded = settings(derandomize=True, deadline=None)


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.parse_size, "1.5 GiB", 3 * 2**29),
        (units.parse_size, " 500mb ", 500_000_000),
        (units.parse_size, "64M", 64 * 2**20),
        (units.parse_size, "1\u00a0kB", 1000),
        (units.parse_size, "12 bytes", 12),
        (units.parse_rate, "10MB/s", 10_000_000),
        (units.parse_rate, "100 Mbit/s", 12_500_000),
        (units.parse_rate, "100mbps", 12_500_000),
        (units.parse_rate, "1Gb/s", 125_000_000),
        (units.parse_rate, "2 MiB / sec", 2 * 2**20),
        (units.parse_duration, "15m", 900),
        (units.parse_duration, "1h 30min", 5400),
        (units.parse_duration, "2 Days", 172800),
        (units.parse_duration, "90", 90),
        (units.parse_duration, "250ms", 0.25),
    ],
)
def test_what_people_type(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize("parse", [units.parse_size, units.parse_rate, units.parse_duration])
@pytest.mark.parametrize("text", ["", "-1", "1,5M", "1e9", "nan", "inf", "5 months", "1.2.3h"])
def test_what_is_unclear_is_refused(parse, text):
    with pytest.raises(ValueError, match="write it like"):
        parse(text)


def test_bits_are_not_guessed_from_bytes():
    with pytest.raises(ValueError, match="bits or bytes"):
        units.parse_rate("10mb/s")


def test_what_people_read():
    sizes = [units.format_size(size) for size in (0, 1023, 1024, 3 * 2**29, 2**20 - 1)]
    assert sizes == ["0 B", "1023 B", "1.0 KiB", "1.5 GiB", "1.0 MiB"]
    times = [units.format_duration(seconds) for seconds in (0, 59, 3600, 3661, 90000)]
    assert times == ["0s", "59s", "1h", "1h 1m", "1d 1h"]
    assert [units.exact_size(n) for n in (3 * 2**29, 10**7)] == ["1.5 GiB", "10 MB"]


@seeded
@given(st.integers(0, 2**50), st.integers(0, 10**11))
def test_exact_text_reads_back(size_bytes, milliseconds):
    assert units.parse_size(units.exact_size(size_bytes)) == size_bytes
    assert units.parse_duration(units.exact_duration(milliseconds / 1000)) == milliseconds / 1000


@seeded
@given(st.text(st.characters(exclude_categories=())))
def test_any_text_is_made_printable(text):
    shown = units.printable(text)
    assert shown.isprintable()
    assert shown == text or not text.isprintable()
