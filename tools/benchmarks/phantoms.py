"""Blocks that local hosts list, and that no disk has. Run as a program, this is `corefs` with them.

A hundred terabytes are 50 million files even if each is sparse, which is more than most disks have
inodes for. A phantom block has a name and a size, and can be deleted. It cannot be read.
"""

import os
import random
from collections import defaultdict
from functools import cache
from itertools import filterfalse
from pathlib import Path

import msgspec
import trio

from backends.contract import NotFound
from backends.local import LocalHost
from corefs_fuse.store.segment import (
    BLOCKS_DIRECTORY,
    parse_block_name,
    parse_shard_name,
    serial_of,
    shard_directory,
    shard_of,
    shard_range,
)

PLAN_FILE = "phantoms.json"  # beside the hosts' directories, each of which is named for its slot
_GROUPS = 240
# Placement changes after so many segments, as it does in an outage. That is 2,000 layouts in 10 TB.
_SEGMENTS_PER_ERA = 50_000
_ID_STEP = 2**28


class Plan(msgspec.Struct, frozen=True):
    """The segments have the serial numbers from 1 to `segments`."""

    segments: int
    hosts: int
    n: int
    block_bytes: int

    def homes(self, serial: int) -> list[int]:
        return _homes(self.hosts, self.n, serial // _SEGMENTS_PER_ERA, serial % _GROUPS)

    def names(self, slot: int, shard: int) -> list[str]:
        first, last = map(serial_of, shard_range(shard))
        first, last = max(first, 1), min(last, self.segments)
        found = []
        for era in range(first // _SEGMENTS_PER_ERA, last // _SEGMENTS_PER_ERA + 1):
            low = max(first, era * _SEGMENTS_PER_ERA)
            high = min(last + 1, (era + 1) * _SEGMENTS_PER_ERA)
            for group, index in _blocks_by_slot(self.hosts, self.n, era)[slot]:
                serials = range(low + (group - low) % _GROUPS, high, _GROUPS)
                found += [f"{segment_id(serial):016x}-{index:02d}" for serial in serials]
        return found


def segment_id(serial: int) -> int:
    return serial * _ID_STEP


@cache
def _homes(hosts: int, n: int, era: int, group: int) -> list[int]:
    order = random.Random(f"{era} {group}" if hosts > n else group % n)
    return order.sample(range(hosts), n)


@cache
def _blocks_by_slot(hosts: int, n: int, era: int) -> dict[int, list[tuple[int, int]]]:
    blocks = defaultdict(list)
    for group in range(_GROUPS):
        for index, slot in enumerate(_homes(hosts, n, era, group)):
            blocks[slot].append((group, index))
    return blocks


def deletions_file(host: Path) -> Path:
    return host.with_suffix(".deleted")


class _Phantoms:
    """Those of one host."""

    def __init__(self, host: Path) -> None:
        self.plan = msgspec.json.decode((host.parent / PLAN_FILE).read_bytes(), type=Plan)
        self._slot = int(host.name)
        self._deletions = os.open(deletions_file(host), os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        # Unlike a set, Python's collector passes over it.
        self._deleted = dict.fromkeys(deletions_file(host).read_text().split())

    def listing(self, directory: str) -> dict[str, int]:
        top, _, name = directory.partition("/")
        if directory == BLOCKS_DIRECTORY:
            shards = range(shard_of(segment_id(self.plan.segments)) + 1)
            return {shard_directory(shard).partition("/")[2]: 0 for shard in shards}
        if top != BLOCKS_DIRECTORY or (shard := parse_shard_name(name)) is None:
            return {}
        names = filterfalse(self._deleted.__contains__, self.plan.names(self._slot, shard))
        return dict.fromkeys(names, self.plan.block_bytes)

    def delete(self, name: str) -> None:
        self._deleted[name] = None
        os.write(self._deletions, f"{name}\n".encode())


@cache
def _phantoms(directory: str) -> _Phantoms:
    return _Phantoms(Path(directory))


def install() -> None:
    """From now on, every local host of this process has its phantoms."""
    real_list, real_size, real_remove = LocalHost.list, LocalHost.size, LocalHost.remove

    async def listing(self: LocalHost, directory: str) -> dict[str, int]:
        try:
            return await real_list(self, directory) | _phantoms(self._directory).listing(directory)
        except NotFound:
            if found := _phantoms(self._directory).listing(directory):
                return found
            raise

    async def size(self: LocalHost, name: str) -> int:
        directory, _, base = name.rpartition("/")
        return _phantoms(self._directory).listing(directory).get(base) or await real_size(
            self, name
        )

    async def remove(self: LocalHost, name: str) -> None:
        phantoms, base = _phantoms(self._directory), name.rpartition("/")[2]
        if (block := parse_block_name(base)) and serial_of(block[0]) <= phantoms.plan.segments:
            phantoms.delete(base)
            await trio.lowlevel.checkpoint()
        else:
            await real_remove(self, name)

    for name, method in {"list": listing, "size": size, "remove": remove}.items():
        setattr(LocalHost, name, method)


if __name__ == "__main__":
    install()
    import corefs_fuse.__main__  # noqa: F401
