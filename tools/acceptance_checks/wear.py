"""Acceptance of long use: overwritten data, old connections, and the commands run most."""

import hashlib
import os
import random
import statistics
from pathlib import Path

import trio

from tools.acceptance_checks.figures import Figure, Figures, differing
from tools.rig import faults
from tools.rig.connect import connected
from tools.rig.faults import contents, filled, measured
from tools.rig.site import MIB, Site, corefs, write_random


def overwrites(site: Site) -> Figures:
    """1 GiB is overwritten ten times, the last time only in part, and collected."""
    client, draw = site.init(), random.Random(0)
    client.mount()
    paths = [client.mountpoint / str(number) for number in range(16)]
    for _ in range(10):
        for path in paths:
            write_random(path, 64 * MIB, draw.random())
    expected = {}
    for path in paths:
        content = bytearray(path.read_bytes())
        with open(path, "r+b", buffering=0) as file:
            for start in draw.sample(range(0, len(content), MIB), 32):
                content[start : start + MIB] = piece = draw.randbytes(MIB)
                os.pwrite(file.fileno(), piece, start)
            os.fsync(file.fileno())
        expected[path.name] = hashlib.sha256(content).hexdigest()
    client.run("gc", "--now", timeout=900)
    share = faults.stored_bytes(site.rig.hosts) / (2 * 1024 * MIB)
    yield Figure("hosts hold", share, "x the ideal", high=1.3)
    client.remount()
    yield differing("afterwards", contents(client.mountpoint), expected)


async def _there_and_back(address: str, config: Path, transport: str, size_bytes: int) -> None:
    noise = memoryview(os.urandom(17 * MIB))
    async with connected(address, config, transport) as host:
        for number in range(size_bytes // (16 * MIB)):
            data = noise[number : number + 16 * MIB]
            await host.put(str(number), [data])
            assert await host.read(str(number), [(0, len(data))]) == data, "wrong bytes were read"
            await host.remove(str(number))


def rekeys(site: Site) -> Figures:
    """5 GiB go each way over one connection, with each transport."""
    rig = site.start_hosts(0)
    for transport in ("paramiko", "openssh"):
        host = rig.add_host(sshd={"LogLevel": "DEBUG1", "RekeyLimit": "1G"})
        trio.run(_there_and_back, host.address, rig.ssh_config, transport, 5120 * MIB)
        moved_bytes = min(host.sent_bytes, host.received_bytes)
        yield Figure(f"{transport}, each way", moved_bytes / (1024 * MIB), "GiB", low=5)
        yield Figure("connections", host.counter("connections"), high=1)
        exchanges = (host.home / "sshd.log").read_text().count("NEWKEYS received")
        yield Figure("rekeys", exchanges - 1, low=4)


def quick_commands(site: Site) -> Figures:
    """Help, and the status of a mounted volume."""
    client, _ = filled(site, 64)
    for words, limit_s in ((["--help"], 0.3), (["status", client.volume], 1)):
        times_s = []
        for _ in range(7):
            with measured(site.rig) as cost:
                corefs(*words)
            times_s.append(cost.seconds)
        yield Figure(f"corefs {words[0]}", statistics.median(times_s), "s", high=limit_s)
