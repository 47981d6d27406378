"""Clay (12,8) beside RS (12,8) behind a link of 200 Mb/s: writing, reading and repair."""

from collections.abc import Iterator
from functools import partial

from tools.benchmarks.files import MIB, read_speed, write_speed
from tools.benchmarks.lab import Corefs, Row, row, shaped
from tools.benchmarks.recovery import connect, repair_speed
from tools.rig.site import Site

_SIZE_BYTES = 256 * MIB
_TARGETS = {"repair of one host": 2.6, "write": 0.9, "read": 0.9}


class Clay:
    def __init__(self, site: Site) -> None:
        site.start_hosts(12, relay=False)
        self.volumes = [Corefs(site, c, "--code", c, "-n", 12, "-k", 8) for c in ("clay", "rs")]
        for volume in self.volumes:
            volume.keep_segments_whole()

    def clay(self) -> Iterator[Row]:
        link = partial(shaped, [host.port for host in self.volumes[0].hosts], 200)
        speeds = []
        for volume in self.volumes:
            with link():
                written, read = write_speed(volume, _SIZE_BYTES), read_speed(volume, _SIZE_BYTES)
            connect(volume)
            with link():
                speeds.append((repair_speed(volume, 1), written, read))
            volume.rest()
        for (work, target), ours, theirs in zip(_TARGETS.items(), *speeds, strict=True):
            yield row(f"{work}, Clay (12,8)", "RS (12,8)", ours, theirs, "MB/s", target)
