"""Times, as microseconds since 1970 and as people write them."""

import calendar
import datetime
import re
import time

SECOND_US = 1_000_000

_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_ISO_8601 = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)(?:[T ](\d\d)(?::?(\d\d)(?::?(\d\d)([.,]\d+)?)?)?"
    r" ?(?:(Z)|([+-])([01]\d)(?::?([0-5]\d))?)?)?",
    re.IGNORECASE,
)


def now_us() -> int:
    return int(time.time() * SECOND_US)


def parse_time(text: str) -> int:
    """Read ISO 8601, which is local time unless it names an offset. Raises ValueError."""
    found = _ISO_8601.fullmatch(text.strip())
    try:
        if not found:
            raise ValueError
        moment = datetime.datetime.strptime(" ".join(found.groups("0")[:6]), "%Y %m %d %H %M %S")
        fraction, utc, sign, hours, minutes = found.groups("")[6:]
        offset_s = int(sign + "1") * (int(hours or 0) * 3600 + int(minutes or 0) * 60)
        stated_s = calendar.timegm(moment.timetuple()) - offset_s
        seconds = stated_s if utc or sign else int(moment.timestamp())
    except (ValueError, OverflowError):
        raise ValueError(f"{text!r} is not a time; write it like 2027-03-01T14:30") from None
    return seconds * SECOND_US + int(fraction[1:7].ljust(6, "0"))


def format_time(time_us: int) -> str:
    """Return ISO 8601 with this machine's offset, from which `parse_time` gets the same time."""
    seconds, rest_us = divmod(time_us, SECOND_US)
    moment = datetime.datetime.fromtimestamp(seconds, datetime.timezone.utc)  # noqa: UP017
    return moment.replace(microsecond=rest_us).astimezone().isoformat()


def parse_keep(text: str) -> int:
    """Read a duration with its unit. Raises ValueError."""
    found = re.fullmatch(r"(\d{1,6}(?:\.\d+)?)([smhdw])", text)
    if not found:
        raise ValueError(f"{text!r} is not a duration; write it like 14d, 36h or 90m")
    return int(float(found.group(1)) * _UNIT_SECONDS[found.group(2)] * SECOND_US)
