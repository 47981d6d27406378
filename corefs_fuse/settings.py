"""The settings of one client, and their defaults."""

from dataclasses import dataclass, field

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.retention import NO_PRUNING, Retention


@dataclass
class Settings:
    """What `corefs.toml` holds. A running volume reads these fields each time it needs them."""

    ssh_config: str = ""
    ssh_transport: str = "paramiko"
    compression: bool = False
    spool_limit_bytes: int = 128 * 2**20
    spool_max_wait_s: float = 4.0  # 0 is no limit
    upload_bandwidth: int = 0  # bytes per second; 0 is no limit
    download_bandwidth: int = 0
    hosts_patience_s: float = 30.0
    cache_size_bytes: int = 10 * 2**30  # 0 turns it off
    cache_directory: str = ""  # empty for the one in the volume directory
    repair_grace_s: float = 15 * 60
    repair_threshold: int = 0  # 0 picks by the code
    repair_max_delay_s: float = 24 * 3600
    repair_bandwidth: int = 0  # bytes per second; 0 is no limit
    scrub_interval_s: float = 30 * 86400  # 0 is never
    scrub_bandwidth: int = 0  # bytes checked per second; 0 is no limit
    gc_delay_s: float = 5 * 60
    snapshot_every_s: float = 0  # 0 is never
    snapshot_keep: Retention = NO_PRUNING
    metrics_listen: str = ""
    alert_command: str = ""
    shared_database: str = field(default="", repr=False)  # it may hold a password

    def threshold_for(self, code: CodeSpec) -> int:
        """How many failed blocks of one segment start its repair."""
        return self.repair_threshold or (2 if code.n - code.k >= 3 else 1)
