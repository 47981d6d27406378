"""Which scheduled snapshots to keep."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

# Two times lie in the same period if they are written alike.
_PERIODS = {"hourly": "%F %H", "daily": "%F", "weekly": "%G %V", "monthly": "%Y %m"}
_UNITS = {
    word: name
    for name, noun in zip(_PERIODS, ("hour", "day", "week", "month"), strict=True)
    for word in (name, noun, f"{noun}s", name[0])
}
_ADVICE = 'write it like "24 hourly, 7 daily, 4 weekly, 12 monthly", or off'


class Retention(NamedTuple):
    """How many hours, days, weeks and months keep a snapshot. With none at all, all are kept."""

    hourly: int = 0
    daily: int = 0
    weekly: int = 0
    monthly: int = 0

    @classmethod
    def parse(cls, text: str) -> "Retention":
        """Take "24 hourly, 7 daily", "hourly=24 daily=7" or "24h 7d". May raise ValueError."""
        words = re.findall(r"[0-9]+|[a-z]+|[^\s,;:=]", text.lower())
        counts: dict[str, int] = {}
        for at in range(0, len(words), 2):
            number, *unit = sorted(words[at : at + 2])
            name = _UNITS.get("".join(unit))
            if not re.fullmatch("[0-9]{1,6}", number) or not name or name in counts:
                raise ValueError(f"{text!r} does not say what to keep; {_ADVICE}")
            counts[name] = int(number)
        if not any(counts.values()):
            raise ValueError(f"{text!r} would keep nothing; {_ADVICE}")
        return cls(**counts)

    def __str__(self) -> str:
        parts = [f"{count} {name}" for name, count in zip(_PERIODS, self, strict=True) if count]
        return ", ".join(parts) or "off"

    def keeps(self, times_s: Sequence[float]) -> set[int]:
        """The indexes of those to keep, among snapshots in the order in which they were taken.

        Only periods that have a snapshot count, so neither a long pause nor a wrong clock can
        make them all too old.
        """
        if not any(self):
            return set(range(len(times_s)))
        kept: set[int] = set()
        moments = [datetime.fromtimestamp(each, UTC) for each in times_s]
        for pattern, count in zip(_PERIODS.values(), self, strict=True):
            last_in_period = {each.strftime(pattern): at for at, each in enumerate(moments)}
            kept.update(sorted(last_in_period.values(), reverse=True)[:count])
        return kept


NO_PRUNING = Retention()
