"""Counting what the engine downloads, and reading as the kernel does."""

from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

from tests.sim import model
from tests.sim.memory import MemoryHost


@dataclass
class Downloads:
    requests: int = 0
    size_bytes: int = 0


@contextmanager
def downloads():
    """The reads of blocks, on all hosts."""
    counted, read = Downloads(), MemoryHost.read

    async def counting_read(self, name, ranges):
        if name.startswith("blocks/"):
            counted.requests += 1
            counted.size_bytes += sum(length for _, length in ranges)
        return await read(self, name, ranges)

    with mock.patch.object(MemoryHost, "read", counting_read):
        yield counted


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
