"""What spares a home line: `upload.defer`, and a mount that rests."""

import time
from collections.abc import Iterator

from tools.benchmarks.home import set_line
from tools.benchmarks.lab import Corefs, Row, figure, row, seconds
from tools.rig.faults import measured
from tools.rig.site import MIB, Site, write_random

_COPY_BYTES = 128 * MIB
_SETTLING_S = 90
_IDLE_S = 610  # it holds each thing that a resting mount does again and again


class Uplink:
    def __init__(self, site: Site) -> None:
        self.rig = site.start_hosts(6, relay=True)
        self.ours = Corefs(site, "uplink")

    def _stored_speed(self, defer: bool) -> float:
        """Up to the return of fsync. The other blocks then follow on a fast line."""
        self.ours.client.configure({"upload.defer": str(defer).lower()})
        set_line(self.rig, far=True)
        self.ours.mount()
        took_s = seconds(lambda: write_random(self.ours.path / str(defer), _COPY_BYTES, defer))
        set_line(self.rig, far=False)
        self.ours.client.run("repair")
        self.ours.rest()
        return _COPY_BYTES / took_s / 1e6

    def defer(self) -> Iterator[Row]:
        ours, theirs = self._stored_speed(True), self._stored_speed(False)
        yield row("write and fsync, with `upload.defer`", "without", ours, theirs, "MB/s", 1.4)

    def idle(self) -> Iterator[Row]:
        self.ours.mount()
        write_random(self.ours.path / "idle", _COPY_BYTES, "idle")
        time.sleep(_SETTLING_S)
        with measured(self.rig) as cost:
            time.sleep(_IDLE_S)
        self.ours.rest()
        daily = 86400 / cost.seconds / MIB
        yield figure("an idle mount downloads", cost.down_bytes * daily, "MiB a day", 25)
        yield figure("and uploads", cost.up_bytes * daily, "MiB a day")
