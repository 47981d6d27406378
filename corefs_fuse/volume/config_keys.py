"""The keys of `corefs.toml`: what each means, and how its value is read and written."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from corefs_fuse import units
from corefs_fuse.coding.spec import MAX_RS_NODES
from corefs_fuse.retention import NO_PRUNING, Retention
from corefs_fuse.settings import Settings

TRANSPORTS = ("paramiko", "openssh")

_MIN_SPOOL_BYTES = _MIN_CACHE_BYTES = 2**20
_MIN_BYTES_PER_S = 1024
_ON = ("true", "on", "yes", "zstd", "1")
_OFF = ("false", "off", "no", "none", "0")


@dataclass(frozen=True)
class Key:
    name: str
    field: str  # of Settings
    parse: Callable[[str], Any]
    write: Callable[[Any], str | int | bool]
    meaning: str
    # Corefs 0.1 refuses a file with such a key, so a new file has it only as a comment.
    recent: bool = False

    def read(self, value: object) -> Any:
        """Take a TOML value or typed text. A ValueError names the key and the remedy."""
        if not isinstance(value, str | int | float):
            raise ValueError(f"{self.name} takes one value. Write it as text in quotes.")
        try:
            return self.parse(str(value).lower() if isinstance(value, bool) else str(value).strip())
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}.") from None

    def show(self, settings: Settings) -> str:
        value = self.write(getattr(settings, self.field))
        return str(value).lower() if isinstance(value, bool) else str(value)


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
    """For any text that may hold the URL of a database."""
    text = re.sub(r"(://[^:@/]*:).*@", r"\1***@", text)
    return re.sub(r"(?i)(password=)[^&]*", r"\1***", text)


def _database(text: str) -> str:
    """libpq would take the rest of a password with a bare @ or / for a host, and name that."""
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


def _duration(name: str, field: str, meaning: str) -> Key:
    return Key(name, field, units.parse_duration, units.exact_duration, meaning)


_KEYS = (
    Key(
        "compression",
        "compression",
        _switch,
        bool,
        "Compress new data with zstd, where that saves space.",
    ),
    Key("ssh.config", "ssh_config", _text, str, "A file to use in place of ~/.ssh/config."),
    Key(
        "ssh.transport",
        "ssh_transport",
        _transport,
        str,
        '"paramiko", or "openssh" for the ssh command.',
    ),
    Key(
        "spool.limit",
        "spool_limit_bytes",
        _spool_limit,
        units.exact_size,
        "How much data may wait on this client for the hosts.",
    ),
    Key(
        "spool.max_wait",
        "spool_max_wait_s",
        _max_wait,
        lambda seconds: units.exact_duration(seconds) if seconds else "unlimited",
        'Writers are slowed so that what waits takes this long to send. Or "unlimited".',
        recent=True,
    ),
    Key(
        "upload.bandwidth",
        "upload_bandwidth",
        _rate,
        _write_rate,
        'A cap on what is sent to all hosts together, parity included, or "unlimited".',
        recent=True,
    ),
    Key(
        "download.bandwidth",
        "download_bandwidth",
        _rate,
        _write_rate,
        'A cap on what is fetched from all hosts together, or "unlimited".',
        recent=True,
    ),
    Key(
        "hosts.patience",
        "hosts_patience_s",
        units.parse_duration,
        units.exact_duration,
        "When all hosts vanish together, calls wait this long for them before they fail.",
        recent=True,
    ),
    Key(
        "cache.size",
        "cache_size_bytes",
        _cache_size,
        units.exact_size,
        "How much of what was read or written is kept on this client's disk. 0 is off.",
        recent=True,
    ),
    Key(
        "cache.directory",
        "cache_directory",
        _text,
        str,
        'Where the cache is kept, from the next mount on. Empty is "cache" beside this file.',
        recent=True,
    ),
    _duration(
        "repair.grace",
        "repair_grace_s",
        "For this long a silent host is only away, and nothing moves.",
    ),
    Key(
        "repair.threshold",
        "repair_threshold",
        _threshold,
        lambda count: count or "auto",
        'Failed blocks in a segment that start its repair. "auto" is 2, or 1 when n-k < 3.',
    ),
    _duration("repair.max_delay", "repair_max_delay_s", "Fewer failures wait no longer than this."),
    Key(
        "repair.bandwidth",
        "repair_bandwidth",
        _rate,
        _write_rate,
        'A cap on repair traffic, or "unlimited".',
    ),
    Key(
        "scrub.interval",
        "scrub_interval_s",
        _interval,
        lambda seconds: units.exact_duration(seconds) if seconds else "never",
        'How often every block is verified, or "never".',
    ),
    Key(
        "scrub.bandwidth",
        "scrub_bandwidth",
        _rate,
        _write_rate,
        'A cap on the bytes verified per second, or "unlimited".',
    ),
    _duration(
        "gc.delay",
        "gc_delay_s",
        "How long deleted data stays on the hosts, for read-only mounts that still use it. "
        "It does not apply when the hosts are full.",
    ),
    Key(
        "snapshot.every",
        "snapshot_every_s",
        _snapshot_interval,
        lambda seconds: units.exact_duration(seconds) if seconds else "off",
        'How often a mount takes a snapshot, if anything has changed, or "off".',
        recent=True,
    ),
    Key(
        "snapshot.keep",
        "snapshot_keep",
        _retention,
        str,
        'Which of those stay, as in "24 hourly, 7 daily, 4 weekly, 12 monthly". "off" keeps all.',
        recent=True,
    ),
    Key(
        "metrics.listen",
        "metrics_listen",
        _listen,
        str,
        'Serve Prometheus metrics on a loopback port, or on "address:port". Empty is off.',
    ),
    Key(
        "alerts.command",
        "alert_command",
        _text,
        str,
        "A shell command to run when the state changes. Empty is off.",
    ),
    Key(
        "shared.database",
        "shared_database",
        _database,
        str,
        "The URL of a PostgreSQL through which shared mounts write at once. Empty takes turns.",
        recent=True,
    ),
)
KEYS = {key.name: key for key in _KEYS}
