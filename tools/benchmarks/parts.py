"""The parts of the benchmark, and the program that runs some of them within their namespaces."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

from tools.benchmarks import (
    aging,
    catching_up,
    clay,
    coding,
    cpu,
    dedup,
    files,
    gate,
    home,
    recovery,
    sharing,
    snapshots,
    uplink,
    vast,
    versions,
    writers,
)
from tools.benchmarks.lab import Row, run, set_congestion_control
from tools.benchmarks.publish import format_row
from tools.rig.site import Site

# A bed is a set-up that parts share. Each part is a method of it that yields rows.
BEDS: dict[Callable[[Site], object], tuple[str, ...]] = {
    versions.Versions: ("versions",),
    coding.Coding: ("coding", "symbols"),
    recovery.Recovery: ("repair", "shares", "steps", "degraded", "command"),
    sharing.Sharing: ("sharing",),
    writers.Writers: ("turns", "together"),
    files.Files: ("sequential", "small"),
    cpu.Cpu: ("cpu", "passphrase"),
    dedup.Dedup: ("dedup",),
    clay.Clay: ("clay",),
    aging.Aging: ("aging",),
    home.Home: ("home",),
    gate.Gated: ("gate",),
    uplink.Uplink: ("defer", "idle"),
    snapshots.ManyFiles: ("many", "snapshots"),
    snapshots.MuchData: ("large", "restore"),
    vast.Vast: ("names", "terabytes"),
    catching_up.CatchingUp: ("behind", "checkpoint"),
}
PARTS = tuple(part for parts in BEDS.values() for part in parts)
USUAL_PARTS = tuple(part for part in PARTS if part != "idle")  # which waits for twelve minutes

_SSHFS, _GLUSTER = ("sshfs", "sshfs"), ("glusterd", "glusterfs-server")
PEERS = {  # programs, each with its package
    "sequential": (_SSHFS, _GLUSTER),
    "small": (_SSHFS, _GLUSTER),
    "dedup": (("rsync", "rsync"),),
    "home": (_SSHFS, ("rclone", "rclone")),
}


def _measure(scratch: str, results: str, *parts: str) -> None:
    """The time of the set-up counts towards the first part."""
    started = time.monotonic()
    run("ip", "link", "set", "lo", "up")
    set_congestion_control("reno")  # unlike CUBIC, it is always allowed in a namespace
    with Site(scratch) as site:
        bed = next(bed for bed, offered in BEDS.items() if parts[0] in offered)(site)
        for part in parts:
            print(f"\n## {part}\n", flush=True)
            rows: list[Row] = []
            for row in getattr(bed, part)():
                print(format_row(row, first=not rows), flush=True)
                rows.append(row)
            took_s, started = round(time.monotonic() - started), time.monotonic()
            print(f"\nThat took {took_s} s.", flush=True)
            with Path(results).open("a") as file:
                print(json.dumps({"part": part, "seconds": took_s, "rows": rows}), file=file)


if __name__ == "__main__":
    _measure(*sys.argv[1:])
