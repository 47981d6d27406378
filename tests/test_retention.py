from datetime import UTC, datetime, timedelta

import pytest

from corefs_fuse.retention import NO_PRUNING, Retention

START = datetime(2026, 10, 1, 0, 30, tzinfo=UTC)


def survivors(retention, moments):
    """Prune after each, as a mount does."""
    kept = []
    for moment in moments:
        kept.append(moment)
        kept = [kept[at] for at in sorted(retention.keeps([each.timestamp() for each in kept]))]
    return [f"{each:%m-%d %H}" for each in kept]


def test_the_last_of_each_period_stays():
    hours = [START + timedelta(hours=count) for count in range(96 * 24 + 2)]
    assert survivors(Retention(3, 3, 3, 4), hours) == [
        "10-31 23",
        "11-30 23",
        "12-27 23",  # a Sunday
        "12-31 23",
        "01-03 23",  # ends a week that began in the old year
        "01-04 23",
        "01-05 00",
        "01-05 01",
    ]


def test_a_pause_or_a_wrong_clock_costs_one_place():
    days = [START + timedelta(days=count) for count in (0, 1, 2, 4000, 3)]
    assert survivors(Retention(daily=4), days) == ["10-02 00", "10-03 00", "09-13 00", "10-04 00"]
    assert len(survivors(NO_PRUNING, days)) == len(days)


@pytest.mark.parametrize(
    "text",
    ["24 hourly, 12 monthly", "Monthly=12,hourly=24", "24h 12m", "24 hours 0 days 12 months"],
)
def test_ways_to_write_it(text):
    assert str(Retention.parse(text)) == "24 hourly, 12 monthly"


@pytest.mark.parametrize(
    "text", ["24", "daily", "7 yearly", "-1 daily", "1.5d", "1d 2d", "0 daily"]
)
def test_mistakes_are_refused(text):
    with pytest.raises(ValueError, match="write it like"):
        Retention.parse(text)
