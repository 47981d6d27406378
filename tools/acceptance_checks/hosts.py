"""Acceptance on hosts that are frozen, late, limited or far away."""

import errno
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path

from tools.acceptance_checks.figures import Figure, Figures, differing
from tools.benchmarks.lab import medians, seconds
from tools.rig import faults
from tools.rig.faults import block_digests, contents, filled, measured, stopped
from tools.rig.hosts import RigHost
from tools.rig.site import MIB, Client, Site, digest_of, eventually, write_random

_LINK_BITS_PER_S = 100e6


def frozen_host(site: Site) -> Figures:
    """One host is frozen under a mount."""
    client = site.init()
    client.mount()
    expected = faults.write_small_files(client.mountpoint, 24, 3 * MIB)

    def read(name: str) -> None:
        assert digest_of(client.mountpoint / name) == expected[name], "wrong bytes were read"

    client.remount()
    usual_s = max(seconds(partial(read, name)) for name in expected)
    client.remount()
    host = next(iter(faults.segments_on(site.rig.hosts).values()))[0][1]
    host.freeze()
    first_s, *later_s = [seconds(partial(read, name)) for name in expected]
    yield Figure("the first read is late by", first_s - usual_s, "s", high=2)
    yield Figure("the slowest of the next 23 by", max(later_s) - usual_s, "s", high=0.1)
    write_s = seconds(lambda: write_random(client.mountpoint / "more", 32 * MIB))
    yield Figure("writing and syncing 32 MiB", write_s, "s", high=5)

    host.thaw()
    for mounted in ("mounted", "not mounted"):
        faults.await_health(client)
        if mounted != "mounted":
            client.unmount()
        host.freeze()
        with measured(site.rig) as cost:
            states = {each["name"]: each["state"] for each in client.status()["hosts"]}
        assert [name for name in states if states[name] != "up"] == [host.name], states
        yield Figure(f"status names it, {mounted}, in", cost.seconds, "s", high=3)
        host.thaw()


@contextmanager
def _late(hosts: Sequence[RigHost]) -> Iterator[None]:
    for host in hosts:
        host.set_delay(2)
    yield
    for host in hosts:
        host.set_delay(0)


def _late_and_stopped_s(site: Site, client: Client, size_bytes: int) -> list[float]:
    client.mount()
    (directory := client.mountpoint / str(size_bytes)).mkdir()
    expected = faults.write_small_files(directory, 100, size_bytes)
    client.unmount()

    def reading_s(harm: Callable[[Sequence[RigHost]], AbstractContextManager[None]]) -> float:
        client.mount()
        with harm(site.rig.hosts[:1]), measured(site.rig) as cost:
            assert contents(directory) == expected, "wrong bytes were read"
        assert cost.down_bytes >= 100 * size_bytes, "the files did not come from the hosts"
        client.unmount()
        return cost.seconds

    return medians(partial(reading_s, _late), partial(reading_s, stopped), runs=5)


def late_host(site: Site) -> Figures:
    """100 files are read with one host 2 s late, and with it stopped: medians of five turns."""
    client = site.init()
    for size_bytes in (320 * 1024, MIB):
        late_s, stopped_s = _late_and_stopped_s(site, client, size_bytes)
        what = f"files of {size_bytes // 1024} KiB, {late_s:.2f} s against {stopped_s:.2f} s"
        yield Figure(what, late_s / stopped_s, "x", high=1.5)


def _fail_to_read(path: Path) -> None:
    try:
        digest_of(path)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
    else:
        raise AssertionError(f"{path} was read from too few hosts")


def outage(site: Site) -> Figures:
    """Four of six hosts are frozen under a mount, and then thaw."""
    client, expected = filled(site, 64)
    client.remount()
    path, frozen = client.mountpoint / "big", site.rig.hosts[:4]
    for host in frozen:
        host.freeze()
    yield Figure("the first EIO comes after", seconds(lambda: _fail_to_read(path)), "s", high=30)
    later_s = [seconds(lambda: _fail_to_read(path)) for _ in range(10)]
    yield Figure("the slowest of the next ten after", max(later_s), "s", high=1)
    for host in frozen:
        host.thaw()

    def works() -> bool:
        with suppress(OSError):
            write_random(client.mountpoint / "more", MIB)
            return bool(digest_of(path) == expected["big"])
        return False

    yield Figure("reads and writes work again in", seconds(lambda: eventually(works)), "s", high=15)


def cold_mount(site: Site) -> Figures:
    """A mount with the first three hosts frozen."""
    client, expected = filled(site, 16)
    client.unmount()
    for host in site.rig.hosts[:3]:
        host.freeze()
    with measured(site.rig) as cost:
        client.mount()
        found = contents(client.mountpoint)
    yield Figure("mounted and 16 MiB read in", cost.seconds, "s", high=10)
    yield differing("what was read", found, expected)


def sftp_only(site: Site) -> Figures:
    """Repair and scrub on six hosts that run no commands."""
    rig = site.start_hosts(6, sftp_only=True)
    client, expected = filled(site, 288)
    client.unmount()
    before = dict(block_digests(rig.hosts))
    faults.wipe_and_replace(client, rig.hosts[:1])
    with measured(rig) as cost:
        client.run("repair")
    yield Figure("repair of one downloads", cost.down_bytes / (288 * MIB), "x data", high=0.99)
    faults.flip_bit(next(iter(faults.blocks_on(rig.hosts[1]).values())), MIB)
    client.run("scrub")
    yield differing(
        "blocks after a flipped bit and a scrub", dict(block_digests(rig.hosts)), before
    )
    with stopped(rig.hosts[3:]):
        client.mount()
        yield differing("without three others", contents(client.mountpoint), expected)


def long_link(site: Site) -> Figures:
    """All hosts are behind one 100 Mb/s link with a round trip of 50 ms."""
    client, rig = site.init(), site.rig
    rig.limit_rate(_LINK_BITS_PER_S)
    for host in rig.hosts:
        host.set_delay(0.05)
    client.mount()
    path, size_bytes = client.mountpoint / "big", 128 * MIB
    link_s = 8 * size_bytes / _LINK_BITS_PER_S
    with measured(rig) as cost:
        digest = write_random(path, size_bytes)
    yield Figure("writing, data and parity", 200 * link_s / cost.seconds, "% of the link", low=80)
    client.remount()
    with measured(rig) as cost:
        assert digest_of(path) == digest, "wrong bytes were read"
    yield Figure("reading", 100 * link_s / cost.seconds, "% of the link", low=80)
    with measured(rig) as cost:
        for number in range(1000):
            (client.mountpoint / str(number)).write_bytes(os.urandom(4096))
    yield Figure("creating a small file", cost.seconds, "ms", high=5)
