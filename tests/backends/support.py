"""What the tests of this package share."""

import contextlib
import os
import random
import threading
from pathlib import Path

import numpy as np
import trio

from tools.rig.connect import connected

MIB = 1 << 20
NO_EXTENSIONS = ("fsync", "posix-rename", "statvfs", "limits")


def noise(size_bytes, seed=0):
    return random.Random(seed).randbytes(size_bytes)


async def works(address, config, transport="paramiko", confirm_key=None):
    """Store a file and read it back; return the host's notes as one text."""
    async with connected(address, config, transport, confirm_key) as host:
        await host.mkdir("")
        await host.put("probe", [b"it works"])
        assert await host.read("probe", [(3, 5)]) == b"works"
        return " ".join(host.notes)


async def eventually(condition, seconds=20):
    with trio.fail_after(seconds):
        while not condition():
            await trio.sleep(0.02)


def resources():
    """This process's descriptors, child processes and paramiko threads."""
    children = Path(f"/proc/self/task/{threading.get_native_id()}/children").read_text()
    threads = [t for t in threading.enumerate() if "Transport" in type(t).__name__]
    return {*_open_files(), *children.split(), *threads}


def _open_files():
    for fd in list(Path("/proc/self/fd").iterdir()):
        with contextlib.suppress(OSError):
            yield os.readlink(fd)


def gf_multiply(a, b):
    """The schoolbook product, sharing nothing with the helper's tables."""
    product = 0
    for bit in range(8):
        product ^= (a << bit) * (b >> bit & 1)
    for bit in range(14, 7, -1):
        product ^= (0x11D << bit - 8) * (product >> bit & 1)
    return product


def expected_sums(data, strips, symbol_bytes, rows):
    symbols = np.frombuffer(data, np.uint8, strips * len(rows[0]) * symbol_bytes)
    symbols = symbols.reshape(strips, len(rows[0]), symbol_bytes)
    sums = np.zeros((strips, len(rows), symbol_bytes), np.uint8)
    for index, row in enumerate(rows):
        for column, coefficient in enumerate(row):
            table = np.array([gf_multiply(coefficient, x) for x in range(256)], np.uint8)
            sums[:, index] ^= table[symbols[:, column]]
    return sums.tobytes()
