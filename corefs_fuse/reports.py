"""What the commands report. Fields are the keys of the JSON, which docs/reference.md explains.

A command may get its report from a daemon of an earlier release, so a field that is added needs a
default. This module is light to import.
"""

import json
from typing import Literal

from msgspec import UNSET, Struct, UnsetType, to_builtins

from corefs_fuse.coding.spec import CodeSpec

VolumeState = Literal["healthy", "degraded", "unavailable"]
HostState = Literal["up", "slow", "away", "failed"]


def to_json(value: object, indent: int | None = None) -> str:
    """msgspec's own encoder refuses the lone surrogates of names that are not UTF-8."""
    return json.dumps(to_builtins(value), indent=indent)


class Activity(Struct):
    """Long work that is under way."""

    task: str
    done_bytes: int
    total_bytes: int
    bytes_per_second: int
    seconds_left: int | None


class RepairTotals(Struct):
    rebuilt_bytes: int = 0
    downloaded_bytes: int = 0
    conventional_bytes: int = 0  # what Reed-Solomon would have downloaded
    lower_bound_bytes: int = 0

    def add(self, other: "RepairTotals") -> None:
        self.rebuilt_bytes += other.rebuilt_bytes
        self.downloaded_bytes += other.downloaded_bytes
        self.conventional_bytes += other.conventional_bytes
        self.lower_bound_bytes += other.lower_bound_bytes


class LostSegment(Struct):
    segment: str  # its id, in hexadecimal
    paths: list[str]


class RepairReport(RepairTotals):
    segments: int = 0
    unrecoverable: list[LostSegment] = []
    problems: list[str] = []
    moved_bytes: int = 0
    waiting: str | None = None
    broken_logs: list[str] = []  # the hosts that answer, and still lack a whole copy
    mended_logs: list[str] = []  # those that lacked one, and have it now
    notes: list[str] = []  # what else was done

    @property
    def failed(self) -> bool:
        return bool(self.unrecoverable or self.broken_logs)


def on_one_disk(names: list[str]) -> str:
    return (
        f"{', '.join(names)} are on one disk, and would be lost together. Their space counts once. "
        "Except for a trial, use separate hosts, or give these one zone."
    )


def has_left(name: str, url: str) -> str:
    return f"{name} has left the volume. You may delete {url}."


class ScrubCounts(Struct):
    checked_bytes: int = 0
    checked_blocks: int = 0
    damaged_blocks: int = 0
    damaged_logs: int = 0
    skipped_hosts: list[str] = []


class ScrubSummary(ScrubCounts, kw_only=True):
    finished: float


class ScrubReport(ScrubSummary, kw_only=True):
    repair: RepairReport


class FsckReport(Struct):
    clean: bool
    problems: list[str]
    damaged_files: list[str]
    degraded_segments: int
    database_damaged: bool
    notes: list[str]


class GcReport(Struct):
    deleted_blocks: int = 0
    freed_bytes: int = 0  # on all hosts together
    compacted_bytes: int = 0
    defragmented_bytes: int = 0
    waiting_bytes: int = 0  # dead, but for less than `gc.delay`
    skipped_hosts: list[str] = []
    problems: list[str] = []  # why each was, or why compaction stopped


class Gate(Struct):
    """What a host's gate keeps. Times are by the client's clock."""

    keep_seconds: float
    since: float  # it can show any time from then on
    held_bytes: int  # of files that only the past has
    clock_ahead_seconds: float


class Protection(Struct):
    """Whether the hosts behind the gate suffice to undo what a client does."""

    protected: bool
    since: float | None
    gated_hosts: int
    needed_hosts: int


class HostStatus(Struct):
    name: str
    url: str
    state: HostState
    since: float
    problem: str | None
    wrong_directory: bool
    draining: bool
    zone: str | None
    stored_bytes: int
    free_bytes: int | None
    total_bytes: int | None
    round_trip_ms: float | None
    can_compute: bool | None
    whole_log: bool | None = None
    gate: Gate | None = None
    limit_bytes: int | None = None
    read_last: bool = False

    @property
    def answers(self) -> bool:
        return self.state in ("up", "slow")


class CodeReport(Struct):
    name: str
    n: int
    k: int

    @staticmethod
    def of(spec: CodeSpec) -> "CodeReport":
        return CodeReport(spec.name, spec.n, spec.k)

    def __str__(self) -> str:
        return str(CodeSpec(self.name, self.n, self.k))


class CodeUse(CodeReport):
    bytes: int  # of stored data


class RecodePlan(Struct):
    code: CodeReport
    previous_code: CodeReport
    old_bytes: int  # stored with any other code
    download_bytes: int
    upload_bytes: int
    warnings: list[str]


class RecodeReport(Struct):
    moved_bytes: int = 0
    left_bytes: int = 0
    waiting_bytes: int = 0  # moved, and not deleted before `gc.delay` is over
    unmoved_files: list[str] = []


class RepairStatus(RepairTotals):
    waiting: str | None = None


class Advice(Struct):
    text: str
    command: str | None = None
    by_hand: Literal["free_client_disk", "delete_lost_files"] | None = None  # before the command


class Without(Struct):
    """The volume as it would be if some hosts were taken down."""

    hosts: list[str]
    readable: bool
    writable: bool
    can_lose: int


class CacheStatus(Struct):
    size_bytes: int
    limit_bytes: int
    pinned_bytes: int
    hit_bytes: int  # since the mount began
    miss_bytes: int
    hit_rate: float | None


class PinnedPath(Struct):
    path: str  # from the volume's root
    exists: bool
    size_bytes: int
    missing_bytes: int


class CacheListing(Struct):
    directory: str
    cache: CacheStatus
    pins: list[PinnedPath]


class SharedClient(Struct):
    hostname: str
    pid: int
    database: bool  # whether it writes through one, or takes turns
    seen: float  # by its own clock
    here: bool  # whether it is a mount of this volume directory


class ChurnStatus(Struct):
    """The file data that was overwritten or deleted in the last day."""

    bytes: int = 0
    share: float = 0.0  # of the data in the live files
    unusual: bool = False

    def __str__(self) -> str:
        return f"{self.share:.0%} of the data was overwritten or deleted in the last day"


class MachineStatus(Struct):
    hostname: str
    release: str | None
    last_contact: float | None  # its last change, by its own clock
    has_lease: bool
    here: bool


class KeyStatus(Struct):
    generation: int = 0
    earlier_bytes: int = 0  # what earlier keys can read
    reencrypting: bool = False


class StatusReport(Struct, kw_only=True):
    state: VolumeState
    can_lose: int
    pending_bytes: int
    hosts: list[HostStatus]
    volume: str
    code: CodeReport
    codes: list[CodeUse] = []
    recoding: bool = False
    write_quorum: int
    write_problem: str | None
    used_bytes: int
    free_bytes: int | None
    space_low: bool = False
    same_disk: list[list[str]] = []  # the names of hosts that are seen to share one
    saved_bytes: int = 0  # what live files share with each other
    degraded_bytes: int
    files_at_risk: list[str]
    more_files_at_risk: bool
    lost_files: list[str] = []
    more_lost_files: bool = False
    zones_at_risk: list[str] = []
    conflicts: str | None = None
    listed: float | None = None
    repair: RepairStatus
    last_scrub: ScrubSummary | None
    advice: list[Advice]
    without: Without | UnsetType = UNSET
    activities: list[Activity] = []
    mountpoint: str | None = None
    repair_daemon: bool = False
    cache: CacheStatus | None = None
    read_only_mounts: list[str] = []
    last_snapshot: float | None = None
    churn: ChurnStatus | None = None
    protection: Protection | None = None
    clients: list[SharedClient] = []
    machines: list[MachineStatus] = []
    key: KeyStatus | None = None


class HostCheck(Struct):
    name: str
    url: str
    login: bool = False
    problem: str | None = None
    warnings: list[str] = []
    round_trip_ms: float | None = None
    free_bytes: int | None = None
    can_sync: bool | None = None
    can_compute: bool | None = None
    upload_bytes_per_second: int | None = None
    download_bytes_per_second: int | None = None
    gate: Gate | None = None
    total_bytes: int | None = None
    disk: str | None = None  # the same for hosts that are seen to share one


class HostChange(Struct):
    """The member that was added, replaced or changed."""

    name: str
    url: str
    warnings: list[str]


class DrainReport(HostChange):
    repair: RepairReport


class Snapshot(Struct):
    name: str
    created: float
    scheduled: bool = False  # the mount took it, and may prune it
    unique_bytes: int | None = None  # of file data that nothing else holds
    cumulative_bytes: int | None = None  # that only it and the older ones hold


class SnapshotDiff(Struct):
    """Paths from the volume's root, in no order. That of a directory ends with a slash."""

    added: list[str]
    changed: list[str]
    removed: list[str]


class SnapshotTaken(Struct):
    name: str
    warnings: list[str]


class RestoreReport(Struct):
    safety: SnapshotTaken | None  # holds what was overwritten
    left_alone: list[str]  # some of the paths that others changed meanwhile


class ProcessReport(Struct):
    """What a process that has the volume open says about itself."""

    role: str  # the command that it runs, such as "mount" or "repair --daemon"
    pid: int
    mountpoint: str | None
    device: str | None
    activities: list[Activity]
    repair: RepairTotals
    last_scrub: ScrubSummary | None
    workspace: str = ""  # as the one who asked names it
