"""The kinds of value that settings take: how each is read from text, and written to the file."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from corefs_fuse import units
from corefs_fuse.coding.spec import MAX_RS_NODES
from corefs_fuse.retention import NO_PRUNING, Retention

TRANSPORTS = ("paramiko", "openssh")

_MIN_SPOOL_BYTES = _MIN_CACHE_BYTES = 2**20
_MIN_BYTES_PER_S = 1024
_ON = ("true", "on", "yes", "zstd", "1")
_OFF = ("false", "off", "no", "none", "0")


class Kind(NamedTuple):
    parse: Callable[[str], Any]  # raises a ValueError that names the remedy
    write: Callable[[Any], str | int | bool]


def listen_address(text: str) -> tuple[str, int]:
    """Split `[address:]port`. Without an address, it is loopback."""
    match = re.fullmatch(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9.-]*)):)?([0-9]{1,5})", text)
    if not match or not 0 < int(match[3]) < 65536:
        raise ValueError(f"{text!r} is not a port; write it like 9477, 0.0.0.0:9477 or [::1]:9477")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


def _listen(text: str) -> str:
    if text.lower() in ("", *_OFF):
        return ""
    listen_address(text)
    return text


def _text(text: str) -> str:
    if re.search("[\0\ud800-\udfff]", text):
        raise ValueError("this holds a NUL or bytes that are not UTF-8; remove them")
    return text


def without_password(text: str) -> str:
    """Hide the password in any text that may hold the URL of a database."""
    text = re.sub(r"(://[^:@/]*:).*@", r"\1***@", text)
    return re.sub(r"(?i)(password=)[^&]*", r"\1***", text)


def _database(text: str) -> str:
    """Check the URL of a database.

    libpq would take the rest of a password with a bare @ or / for a host, and name that.
    """
    if text and not re.fullmatch(r"postgres(ql)?://([^@/\s]*@)?[^@\s]*", _text(text)):
        raise ValueError(
            "this is not such a URL; write it like postgresql://user:password@host/database, "
            "with %40 for @, %2F for / and %20 for a space in a password"
        )
    return text


def _switch(text: str) -> bool:
    if text.lower() not in _ON + _OFF:
        raise ValueError(f"{text!r} is neither on nor off; write true or false")
    return text.lower() in _ON


def _transport(text: str) -> str:
    if text.lower() not in TRANSPORTS:
        raise ValueError(f"{text!r} is not a transport; write {' or '.join(TRANSPORTS)}")
    return text.lower()


def _spool_limit(text: str) -> int:
    if (size_bytes := units.parse_size(text)) < _MIN_SPOOL_BYTES:
        raise ValueError(f"{text!r} is too small; give at least 1 MiB")
    return size_bytes


def _max_wait(text: str) -> float:
    if text.lower() == "unlimited":
        return 0
    if (seconds := units.parse_duration(text)) < 1:
        raise ValueError(f"{text!r} is too short; give at least 1s, or write unlimited")
    return seconds


def _cache_size(text: str) -> int:
    size_bytes = 0 if text.lower() in _OFF else units.parse_size(text)
    if 0 < size_bytes < _MIN_CACHE_BYTES:
        raise ValueError(f"{text!r} is too small; give at least 1 MiB, or 0 to turn the cache off")
    return size_bytes


def _threshold(text: str) -> int:
    if text.lower() == "auto":
        return 0
    if not re.fullmatch("[0-9]{1,2}", text) or not 0 < int(text) <= MAX_RS_NODES:
        raise ValueError(f"{text!r} is not a count of blocks; write auto or 1 to {MAX_RS_NODES}")
    return int(text)


def _rate(text: str) -> int:
    if text.lower() in ("unlimited", *_OFF):
        return 0
    if (rate := units.parse_rate(text)) < _MIN_BYTES_PER_S:
        raise ValueError(f"{text!r} is too slow; give at least 1 KiB/s, or write unlimited")
    return rate


def _write_rate(rate: int) -> str:
    return f"{units.exact_size(rate)}/s" if rate else "unlimited"


def _interval(text: str) -> float:
    return 0 if text.lower() in ("never", *_OFF) else units.parse_duration(text)


def _snapshot_interval(text: str) -> float:
    if 0 < (seconds := _interval(text or "off")) < 1:
        raise ValueError(f"{text!r} is too short; give at least 1s, or write off")
    return seconds


def _retention(text: str) -> Retention:
    return NO_PRUNING if text.lower() in ("", "all", *_OFF) else Retention.parse(text)


def _share(text: str) -> float:
    if text.lower() in _OFF:
        return 0
    if not (match := re.fullmatch(r"(100|[1-9][0-9]?) ?%?", text)):
        raise ValueError(f"{text!r} is not a share; write 1% to 100%, or off")
    return int(match[1]) / 100


def _write_duration(zero: str) -> Callable[[float], str]:
    return lambda seconds: units.exact_duration(seconds) if seconds else zero


SWITCH = Kind(_switch, bool)
TEXT = Kind(_text, str)
DURATION = Kind(units.parse_duration, units.exact_duration)
RATE = Kind(_rate, _write_rate)
TRANSPORT = Kind(_transport, str)
SPOOL_LIMIT = Kind(_spool_limit, units.exact_size)
MAX_WAIT = Kind(_max_wait, _write_duration("unlimited"))
CACHE_SIZE = Kind(_cache_size, units.exact_size)
THRESHOLD = Kind(_threshold, lambda count: count or "auto")
SCRUB_INTERVAL = Kind(_interval, _write_duration("never"))
SNAPSHOT_INTERVAL = Kind(_snapshot_interval, _write_duration("off"))
RETENTION = Kind(_retention, str)
SHARE = Kind(_share, lambda share: f"{share:.0%}" if share else "off")
LISTEN = Kind(_listen, str)
DATABASE = Kind(_database, str)
