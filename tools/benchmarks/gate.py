"""The gate beside plain SFTP, on the home line. The same hosts serve both, in turn."""

import time
from collections.abc import Iterator
from statistics import median

from tools.benchmarks.home import ROUND_TRIP_S, set_line
from tools.benchmarks.lab import RUNS, Corefs, Row, medians, row, seconds
from tools.rig.faults import await_quiet
from tools.rig.site import MIB, Site, digest_of, write_random

WRITTEN_BYTES = 24 * MIB
READ_BYTES = 64 * MIB
FSYNCS = 20
_ROWS = (
    ("cold sequential read", "MB/s", 0.95),
    ("large write", "MB/s", 0.95),
    ("small fsync, beyond loopback", "round trips", None),
    ("small fsync on loopback", "ms", None),
)


class Gated:
    def __init__(self, site: Site) -> None:
        self.rig = site.start_hosts(6, relay=True, gated=True)
        self.ours = Corefs(site, "gate")
        self.ours.mount()
        self.digest = write_random(self.ours.path / "large", READ_BYTES)

    def _measure(self, keep: str | None) -> tuple[float, ...]:
        set_line(self.rig, far=False)
        self.ours.rest()
        for host in self.rig.hosts:
            host.set_gate(keep)
        set_line(self.rig, far=True)
        self.ours.mount()
        await_quiet(self.rig)
        read, far_s, write = self._read_mb_per_s(), self._fsync_s(), self._write_mb_per_s()
        set_line(self.rig, far=False)
        await_quiet(self.rig)
        near_s = self._fsync_s()
        return read, write, (far_s - near_s) / ROUND_TRIP_S, 1000 * near_s

    def _write_mb_per_s(self) -> float:
        path = self.ours.path / f"written-{time.time_ns()}"
        return WRITTEN_BYTES / seconds(lambda: write_random(path, WRITTEN_BYTES, path.name)) / 1e6

    def _read_mb_per_s(self) -> float:
        started = time.perf_counter()
        assert digest_of(self.ours.path / "large") == self.digest, "wrong bytes were read"
        return READ_BYTES / (time.perf_counter() - started) / 1e6

    def _fsync_s(self) -> float:
        path = self.ours.path / "saved"
        [median_s] = medians(lambda: seconds(lambda: write_random(path, 100)), runs=FSYNCS)
        return median_s

    def gate(self) -> Iterator[Row]:
        runs = [(self._measure("14d"), self._measure(None)) for _ in range(RUNS)]
        for number, (work, unit, target) in enumerate(_ROWS):
            gated, plain = (median(run[side][number] for run in runs) for side in (0, 1))
            yield row(work, "plain SFTP", gated, plain, unit, target)
