"""A file that is rewritten in place, as a disk image or a database is, beside a fresh one."""

import os
import random
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from tools.benchmarks.files import MIB, noise, read_speed, write_file
from tools.benchmarks.lab import Corefs, Row, figure, medians, row, seconds
from tools.rig.site import Site

_FILE_BYTES = 512 * MIB
_PLACES = 100_000
_PAGE_BYTES = 4096


def _rewrite(path: Path) -> None:
    """Each page gets the bytes that it had, so that a reader can verify them."""
    content = memoryview(noise(_FILE_BYTES))
    with open(path, "r+b", buffering=0) as file:
        for offset in random.Random(4).sample(range(0, _FILE_BYTES, _PAGE_BYTES), _PLACES):
            os.pwrite(file.fileno(), content[offset : offset + _PAGE_BYTES], offset)
        os.fsync(file.fileno())


class Aging:
    def __init__(self, site: Site) -> None:
        site.start_hosts(6, relay=False)
        self.volumes = Corefs(site, "aged"), Corefs(site, "fresh")
        for volume in self.volumes:
            volume.mount()
            write_file(volume.path / "large", noise(_FILE_BYTES))

    def aging(self) -> Iterator[Row]:
        aged = self.volumes[0]
        _rewrite(aged.path / "large")
        trials = [partial(read_speed, volume, _FILE_BYTES) for volume in self.volumes]
        # One trial only, since a mount that is left running begins to defragment.
        before = trials[0]()
        aged.mount()
        gc_s = seconds(aged.tidy)
        after, theirs = medians(*trials)
        yield row("read of a rewritten file", "a fresh file", before, theirs, "MB/s", None)
        yield figure("`corefs gc`", gc_s, "s")
        yield row("read of it after that", "a fresh file", after, theirs, "MB/s", 0.7)
