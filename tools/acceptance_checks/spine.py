"""Acceptance of the main job: storing, losing hosts, reading and repairing."""

import os
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor

from tools.acceptance_checks.figures import Figure, Figures, differing, near
from tools.rig import faults
from tools.rig.faults import contents, filled, measured, stopped
from tools.rig.site import MIB, Site, digest_of, eventually, write_random


def spine(site: Site) -> Figures:
    """Python's library and 1 GiB on IA (6,3): every loss of three hosts, and repair."""
    source = site.directory / "source"
    subprocess.run(["cp", "-a", sysconfig.get_path("stdlib"), source], check=True)
    write_random(source / "a-gibibyte-of-noise", 1024 * MIB)
    expected = contents(source)
    data_bytes = sum((source / name).lstat().st_size for name in expected)
    rig, client = site.start_hosts(), site.init()
    copy = client.mountpoint / "source"
    client.mount()
    subprocess.run(["cp", "-a", source, copy], check=True)
    client.remount()
    yield differing("after a remount", contents(copy), expected)
    client.unmount()

    yield Figure("hosts hold", faults.stored_bytes(rig.hosts) / data_bytes, "x data", high=2.1)
    sample = faults.read_range(source / "a-gibibyte-of-noise", MIB, MIB + 16)
    secrets = [b"gibibyte", b"argparse.py", b"Python Software Foundation", sample]
    leaks = faults.found_on_hosts(rig.hosts, secrets)
    yield Figure("names and contents found on hosts", len(leaks), high=0)

    # Roles rotate, so four sets of hosts give every set of three lost blocks.
    patterns = set()
    for numbers in ((0, 1, 2), (0, 3, 4), (2, 4, 5), (1, 3, 5)):
        lost = [rig.hosts[number] for number in numbers]
        patterns |= {tuple(b[0] for b in blocks) for blocks in faults.segments_on(lost).values()}
        with stopped(lost):
            client.mount()
            names = ", ".join(host.name for host in lost)
            yield differing(f"without {names}", contents(copy), expected)
            client.unmount()
    yield Figure("patterns of three lost blocks read", sum(len(p) == 3 for p in patterns), low=20)

    for lost, share in ((rig.hosts[:1], 5 / 9), (rig.hosts[1:3], 8 / 9)):
        faults.wipe_and_replace(client, lost)
        with measured(rig) as cost:
            client.run("repair")
        yield near(f"repair of {len(lost)} downloads", cost.down_bytes / data_bytes, share)
    with stopped(rig.hosts[3:]):
        client.mount()
        yield differing("from the three rebuilt hosts alone", contents(copy), expected)


def interrupted(site: Site) -> Figures:
    """A host stops in the middle of writing 1 GiB, and another in the middle of reading it."""
    client = site.init()
    first, second, *_ = site.rig.hosts
    path = client.mountpoint / "big"
    client.mount()
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write_random, path, 1024 * MIB)
        eventually(lambda: first.received_bytes > 100 * MIB)
        first.stop()
        yield Figure("written when the host stopped", os.stat(path).st_size / MIB, "MiB", 1, 1000)
        expected = {"big": writing.result()}
        client.remount()
        sent_bytes = site.rig.sent_bytes
        reading = pool.submit(digest_of, path)
        eventually(lambda: site.rig.sent_bytes > sent_bytes + 200 * MIB)
        second.stop()
        read_mib = (site.rig.sent_bytes - sent_bytes) / MIB
        yield Figure("read when the next stopped", read_mib, "MiB", 1, 1000)
        yield differing("with no error", {"big": reading.result()}, expected)


def degraded_reads(site: Site) -> Figures:
    """What reads cost on IA (6,3) with one to three hosts down and no helper."""
    rig = site.start_hosts(6, sftp_only=True)
    client, expected = filled(site, 256)
    path = client.mountpoint / "big"
    write_random(original := site.directory / "original", 256 * MIB)
    client.remount()
    with measured(rig) as healthy:
        contents(client.mountpoint)
    client.unmount()
    segments = list(faults.segments_on(rig.hosts).values())
    # A timed commit leaves a short segment, beside which the kernel's read-ahead is over a tenth.
    full = [n for n, blocks in enumerate(segments) if blocks[0][2].stat().st_size >= 4 * MIB]
    patterns = [[0], [2], [1, 2], [0, 4], [0, 1, 2], [1, 3, 5], [2, 0, 4]]
    for number, indexes in zip(full[: len(patterns)], patterns, strict=True):
        t = len(indexes)
        start, end = faults.range_in_block(rig.hosts, number, indexes[0])
        with stopped([segments[number][index][1] for index in indexes]):
            client.mount()
            with measured(rig) as cost:
                data = faults.read_range(path, start, end)
                faults.await_quiet(rig)
            assert data == faults.read_range(original, start, end), "wrong bytes were read"
            what = f"block {indexes[0]} with blocks {indexes} lost"
            limit = 1.1 * ((t + 1) * 3 - t) / 3
            yield Figure(what, cost.down_bytes / len(data), "x its size", high=limit)
            client.remount()
            with measured(rig) as cost:
                assert contents(client.mountpoint) == expected, "wrong bytes were read"
            ratio = cost.down_bytes / healthy.down_bytes
            yield Figure(f"the whole file with {t} down", ratio, "x all up", high=1.1)
            client.unmount()
