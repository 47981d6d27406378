"""Clay (12,8) beside RS (12,8) behind a link of 200 Mb/s: writing, reading and repair."""

from collections.abc import Iterator
from functools import partial

from tools.benchmarks.files import MIB, read_speed, write_speed
from tools.benchmarks.lab import Corefs, Row, medians, row, shaped
from tools.benchmarks.recovery import repair_speed
from tools.rig.site import Site

_SIZE_BYTES = 256 * MIB


def measure(site: Site, parts: set[str]) -> Iterator[Row]:
    while len(site.rig.hosts) < 12:
        site.rig.add_host()
    volumes = [Corefs(site, 12, c, "--code", c, "-n", 12, "-k", 8) for c in ("clay", "rs")]
    for volume in volumes:
        volume.keep_segments_whole()
    trials = [
        ("write", partial(write_speed, size_bytes=_SIZE_BYTES), 0.9),
        ("read", partial(read_speed, size_bytes=_SIZE_BYTES), 0.9),
        ("repair, t = 1", partial(repair_speed, lost=1), 2.6),
    ]
    with shaped([host.port for host in volumes[0].hosts], 200):
        for work, speed, target in trials:
            ours, theirs = medians(*[partial(speed, volume) for volume in volumes])
            yield row(f"Clay (12,8) {work}, 200 Mb/s", "our RS", ours, theirs, "MB/s", target)
