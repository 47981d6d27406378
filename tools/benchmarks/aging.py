"""A file that is rewritten in place, as a disk image or a database is, beside a fresh one."""

import os
import random
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from tools.benchmarks.files import MIB, noise, read_speed, write_file
from tools.benchmarks.lab import Corefs, Row, medians, row, seconds
from tools.rig.site import Site

_FILE_BYTES = 512 * MIB
_PLACES = 100_000
_PAGE_BYTES = 4096
_ALLOCATED_BYTES = 128 * MIB


def _rewrite(path: Path) -> None:
    """Each page gets the bytes that it had, so that a reader can verify them."""
    content = memoryview(noise(_FILE_BYTES))
    with open(path, "r+b", buffering=0) as file:
        for offset in random.Random(4).sample(range(0, _FILE_BYTES, _PAGE_BYTES), _PLACES):
            os.pwrite(file.fileno(), content[offset : offset + _PAGE_BYTES], offset)
        os.fsync(file.fileno())


def _allocation_speed(volume: Corefs) -> float:
    with open(volume.path / "allocated", "wb", buffering=0) as file:

        def allocate() -> None:
            os.posix_fallocate(file.fileno(), 0, _ALLOCATED_BYTES)
            os.fsync(file.fileno())

        return _ALLOCATED_BYTES / 1e6 / seconds(allocate)


def measure(site: Site, parts: set[str]) -> Iterator[Row]:
    volumes = aged, fresh = Corefs(site, 6, "aged"), Corefs(site, 6, "fresh")
    for volume in volumes:
        volume.chill()
        write_file(volume.path / "large", noise(_FILE_BYTES))
    speed = medians(partial(_allocation_speed, fresh))[0]
    yield {"work": "posix_fallocate", "ours": speed, "unit": "MB/s"}

    _rewrite(aged.path / "large")
    work, beside = f"read, rewritten in {_PLACES:,} places", "a fresh file"
    trials = [partial(read_speed, volume, _FILE_BYTES) for volume in volumes]
    # One trial only, since a mount that is left running begins to defragment.
    ours, theirs = medians(*trials, runs=1)
    yield row(work, beside, ours, theirs, "MB/s", None)
    yield {"work": "`corefs gc` of that file", "ours": seconds(aged.tidy), "unit": "s"}
    ours, theirs = medians(*trials)
    yield row(f"{work}, after `corefs gc`", beside, ours, theirs, "MB/s", 0.7)
