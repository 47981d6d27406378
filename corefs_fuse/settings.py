"""The settings of one client: for each, its key in `corefs.toml`, its default and its meaning.

To add one, add a field to `Settings`, and a row to docs/reference.md.
"""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from corefs_fuse import setting_kinds as kinds
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.retention import NO_PRUNING, Retention

T = TypeVar("T")

_KEYS_OF_0_1 = """
    compression ssh.config ssh.transport spool.limit repair.grace repair.threshold repair.max_delay
    repair.bandwidth scrub.interval scrub.bandwidth gc.delay metrics.listen alerts.command
"""


@dataclass(frozen=True)
class Key:
    """A setting as the file and `corefs config` know it."""

    field: str  # of Settings
    name: str
    kind: kinds.Kind
    meaning: str

    @property
    def recent(self) -> bool:
        """Whether corefs 0.1 refuses it. A new file has such a key only as a comment."""
        return self.name not in _KEYS_OF_0_1.split()

    def read(self, value: object) -> Any:
        """Take a TOML value or typed text. A ValueError names the key and the remedy."""
        if not isinstance(value, str | int | float):
            raise ValueError(f"{self.name} takes one value. Write it as text in quotes.")
        try:
            return self.kind.parse(
                str(value).lower() if isinstance(value, bool) else str(value).strip()
            )
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}.") from None

    def show(self, settings: "Settings") -> str:
        value = self.kind.write(getattr(settings, self.field))
        return str(value).lower() if isinstance(value, bool) else str(value)


def _setting(name: str, kind: kinds.Kind, default: T, meaning: str) -> T:
    metadata = {"name": name, "kind": kind, "meaning": meaning}
    # The URL of a database may hold a password.
    return field(default=default, repr=kind is not kinds.DATABASE, metadata=metadata)


@dataclass
class Settings:
    """What `corefs.toml` holds. A running volume reads these fields each time it needs them.

    Rates are in bytes a second. A value such as "off", "never", "unlimited" or "auto" is 0 here.
    The keys of one table stand together, in the order of the file.
    """

    compression: bool = _setting(
        "compression", kinds.SWITCH, False, "Compress new data with zstd, where that saves space."
    )
    dedup: bool = _setting(
        "dedup",
        kinds.SWITCH,
        False,
        "Store repeated data once, and zeros as holes. It needs format 3.",
    )
    ssh_config: str = _setting(
        "ssh.config", kinds.TEXT, "", "A file to use in place of ~/.ssh/config."
    )
    ssh_transport: str = _setting(
        "ssh.transport",
        kinds.TRANSPORT,
        "paramiko",
        '"paramiko", or "openssh" for the ssh command.',
    )
    spool_limit_bytes: int = _setting(
        "spool.limit",
        kinds.SPOOL_LIMIT,
        128 * 2**20,
        "How much data may wait on this client for the hosts.",
    )
    spool_max_wait_s: float = _setting(
        "spool.max_wait",
        kinds.MAX_WAIT,
        4.0,
        'Writers are slowed so that what waits takes this long to send. Or "unlimited".',
    )
    upload_bandwidth: int = _setting(
        "upload.bandwidth",
        kinds.RATE,
        0,
        'A cap on what is sent to all hosts together, parity included, or "unlimited".',
    )
    upload_defer: bool = _setting(
        "upload.defer",
        kinds.SWITCH,
        False,
        "While more data waits, send only a quorum's blocks. Repair adds the rest later.",
    )
    download_bandwidth: int = _setting(
        "download.bandwidth",
        kinds.RATE,
        0,
        'A cap on what is fetched from all hosts together, or "unlimited".',
    )
    hosts_patience_s: float = _setting(
        "hosts.patience",
        kinds.DURATION,
        30.0,
        "When all hosts vanish together, calls wait this long for them before they fail.",
    )
    cache_size_bytes: int = _setting(
        "cache.size",
        kinds.CACHE_SIZE,
        10 * 2**30,
        "How much of what was read or written is kept on this client's disk. 0 is off.",
    )
    cache_directory: str = _setting(
        "cache.directory",
        kinds.TEXT,
        "",
        'Where the cache is kept, from the next mount on. Empty is "cache" beside this file.',
    )
    repair_grace_s: float = _setting(
        "repair.grace",
        kinds.DURATION,
        15 * 60,
        "For this long a silent host is only away, and nothing moves.",
    )
    repair_threshold: int = _setting(
        "repair.threshold",
        kinds.THRESHOLD,
        0,
        'Failed blocks in a segment that start its repair. "auto" is 2, or 1 when n-k < 3.',
    )
    repair_max_delay_s: float = _setting(
        "repair.max_delay", kinds.DURATION, 24 * 3600, "Fewer failures wait no longer than this."
    )
    repair_bandwidth: int = _setting(
        "repair.bandwidth", kinds.RATE, 0, 'A cap on repair traffic, or "unlimited".'
    )
    scrub_interval_s: float = _setting(
        "scrub.interval",
        kinds.SCRUB_INTERVAL,
        30 * 86400,
        'How often every block is verified, or "never".',
    )
    scrub_bandwidth: int = _setting(
        "scrub.bandwidth", kinds.RATE, 0, 'A cap on the bytes verified per second, or "unlimited".'
    )
    gc_delay_s: float = _setting(
        "gc.delay",
        kinds.DURATION,
        5 * 60,
        "How long deleted data stays on the hosts, for read-only mounts that still use it. "
        "It does not apply when the hosts are full.",
    )
    snapshot_every_s: float = _setting(
        "snapshot.every",
        kinds.SNAPSHOT_INTERVAL,
        0,
        'How often a mount takes a snapshot, if anything has changed, or "off".',
    )
    snapshot_keep: Retention = _setting(  # noqa: RUF009 (it makes a field)
        "snapshot.keep",
        kinds.RETENTION,
        NO_PRUNING,
        'Which of those stay, as in "24 hourly, 7 daily, 4 weekly, 12 monthly". "off" keeps all.',
    )
    metrics_listen: str = _setting(
        "metrics.listen",
        kinds.LISTEN,
        "",
        'Serve Prometheus metrics on a loopback port, or on "address:port". Empty is off.',
    )
    alert_command: str = _setting(
        "alerts.command",
        kinds.TEXT,
        "",
        "A shell command to run when the state changes. Empty is off.",
    )
    alert_churn: float = _setting(
        "alerts.churn",
        kinds.SHARE,
        0.2,
        'Alert when this share of the data is overwritten or deleted in a day, or "off".',
    )
    shared_database: str = _setting(
        "shared.database",
        kinds.DATABASE,
        "",
        "The URL of a PostgreSQL through which shared mounts write at once. Empty takes turns.",
    )

    as_of_us: int | None = None  # the past time that a read-only volume directory shows

    def threshold_for(self, code: CodeSpec) -> int:
        """How many failed blocks of one segment start its repair."""
        return self.repair_threshold or (2 if code.n - code.k >= 3 else 1)


_KEYED = [each for each in fields(Settings) if each.metadata]
KEYS = {each.metadata["name"]: Key(each.name, **each.metadata) for each in _KEYED}
