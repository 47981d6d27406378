"""Counting what the engine downloads, reading as the kernel does, and a slow uplink."""

import collections
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import trio

from corefs_fuse.store import segment
from tests.sim import model
from tests.sim.memory import MemoryHost

SLICE_BYTES = 500


@dataclass
class Downloads:
    requests: int = 0
    size_bytes: int = 0


@contextmanager
def downloads(hosts=None):
    """The reads of blocks, on these hosts or all."""
    counted, read = Downloads(), MemoryHost.read

    async def counting_read(self, name, ranges):
        if name.startswith("blocks/") and (hosts is None or self._machine in hosts):
            counted.requests += 1
            counted.size_bytes += sum(length for _, length in ranges)
        return await read(self, name, ranges)

    with mock.patch.object(MemoryHost, "read", counting_read):
        yield counted


@contextmanager
def steady_hosts(round_trip_s):
    """Every request takes just so long, with none of the simulator's luck."""

    async def travel(self, may_be_instant=False):
        await trio.sleep(0 if may_be_instant else round_trip_s)

    with mock.patch.object(MemoryHost, "_travel", travel):
        yield


@contextmanager
def uplink(bytes_per_s, slow_host=None):
    """Each host takes its blocks in turn, and the hosts that are busy share the line evenly.

    It yields a list of the seconds for which the line was in use.
    """
    used_s = []
    put, line = MemoryHost.put, trio.StrictFIFOLock()
    turns = collections.defaultdict(trio.StrictFIFOLock)

    async def carried_put(self, name, parts):
        if name.startswith("blocks/"):
            size_bytes = sum(map(len, parts))
            async with turns[self._machine]:
                for at in range(0, size_bytes, SLICE_BYTES):
                    seconds = min(SLICE_BYTES, size_bytes - at) / bytes_per_s
                    async with line:
                        await trio.sleep(seconds)
                    used_s.append(seconds)
                    await trio.sleep(100 * seconds if self._machine is slow_host else 0)
        await put(self, name, parts)

    with (
        mock.patch.object(MemoryHost, "put", carried_put),
        mock.patch.object(segment, "BLOCK_BYTES", 16_000),
    ):
        yield used_s


async def read_through(process, path, step=1000):
    inode = model.inode_at(process.fs, path.split(b"/"))
    file = process.fs.open(inode.ino, False)
    try:
        return b"".join(
            [await process.fs.read(file, at, step) for at in range(0, inode.size, step)]
        )
    finally:
        process.fs.release(file)


async def cost_of(stage, process, *paths):
    """Read files, check their bytes, and return how many were downloaded."""
    with downloads() as counted:
        for path in paths:
            assert await read_through(process, path) == stage.contents[path]
    return counted.size_bytes
