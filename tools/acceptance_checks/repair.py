"""Acceptance of upkeep: when repair starts, what it moves, and scrub."""

import time

from tools.acceptance_checks.figures import Figure, Figures, differing, near
from tools.rig import faults
from tools.rig.faults import block_digests, contents, filled, measured, stopped, whole
from tools.rig.site import MIB, Site, eventually

_MAX_DELAY_S = 45


def lazy_repair(site: Site) -> Figures:
    """Eight hosts with IA (6,3) lose one and then another under a workload, with no command."""
    rig = site.start_hosts(8)
    settings = ["repair.grace=3s", f"repair.max_delay={_MAX_DELAY_S}s"]
    client, expected = filled(site, 256, "-n", 6, "-k", 3, settings=settings)
    eventually(lambda: whole(rig.hosts))
    first, second, *rest = rig.hosts
    old = faults.segments_on(rig.hosts)
    lost = {name: sum(host in (first, second) for _, host, _ in old[name]) for name in old}

    def rebuilt(blocks_lost: int) -> int:
        now = faults.segments_on(rest)
        return sum(
            len(now[name]) - 6 + count for name, count in lost.items() if count == blocks_lost
        )

    with faults.workload(client.mountpoint) as written:
        first.stop()
        with measured(rig) as cost:
            time.sleep(10)
        yield Figure(
            "downloaded in 10 s after the first loss", cost.down_bytes / MIB, "MiB", high=1
        )
        yield Figure("blocks rebuilt", rebuilt(1) + rebuilt(2), high=0)
        second.stop()
        second_lost_at = time.monotonic()
        eventually(lambda: rebuilt(2) == 2 * list(lost.values()).count(2), 30)
        yield Figure("blocks rebuilt in the batch", rebuilt(2), low=2)
        yield Figure("of segments that lost one block", rebuilt(1), high=0)
        eventually(lambda: rebuilt(1) == list(lost.values()).count(1), 2 * _MAX_DELAY_S)
        waited_s = time.monotonic() - second_lost_at
        yield Figure("whole after the second loss", waited_s, "s", _MAX_DELAY_S, _MAX_DELAY_S + 20)
    # The workload's small segments are compacted meanwhile, and nobody repairs the dead ones.
    repaired_bytes = client.status()["repair"]["rebuilt_bytes"]
    client.run("gc", "--now", expect=1)
    yield Figure("the rest is whole", whole(rest), low=1)
    late_bytes = client.status()["repair"]["rebuilt_bytes"] - repaired_bytes
    yield Figure("bytes rebuilt after that", late_bytes, high=0)
    yield Figure("hosts that may now be lost", client.status()["can_lose"], low=3)
    client.unmount()
    with stopped(rest[:3]):
        client.mount()
        yield differing("without three more", contents(client.mountpoint), expected | written)


def dropouts(site: Site) -> Figures:
    """A host drops out ten times within the grace, and later returns after it was rebuilt."""
    rig = site.start_hosts(7)
    client, _ = filled(site, 256, "-n", 6, "-k", 3)
    eventually(lambda: whole(rig.hosts))
    host, before = rig.hosts[0], block_digests(rig.hosts)
    traffic_bytes = faults.dropouts_bytes(rig, client, host, 10, away_s=1.5)
    yield Figure(
        "bytes that repair downloaded", client.status()["repair"]["downloaded_bytes"], high=0
    )
    yield Figure("all traffic but that of status", traffic_bytes / MIB, "MiB", high=0.6)
    client.unmount()
    with stopped([host]):
        rebuilt_mib = client.json("repair", "--now")["rebuilt_bytes"] / MIB
    yield Figure("rebuilt while it was away", rebuilt_mib, "MiB", low=1)
    with measured(rig) as cost:
        client.run("repair")
    yield Figure("traffic on its return", (cost.down_bytes + cost.up_bytes) / MIB, "MiB", high=1)
    yield Figure(
        "surplus blocks after one pass", len(block_digests(rig.hosts)) - len(before), "", 0, 0
    )


def _traffic(site: Site, code: str, n: int, k: int) -> Figures:
    rig = site.start_hosts(n)
    client, _ = filled(site, 256, "--code", code, "-n", n, "-k", k)
    client.unmount()
    before = dict(block_digests(rig.hosts))
    for t in (1, 2, 3):
        faults.wipe_and_replace(client, rig.hosts[t : 2 * t])
        with measured(rig) as cost:
            client.run("repair")
        share = t * (n - t) / (k * (n - k))
        yield near(f"repair of {t} downloads", cost.down_bytes / (256 * MIB), share)
        yield differing("blocks on the hosts", dict(block_digests(rig.hosts)), before)


def traffic_ia(site: Site) -> Figures:
    """Repair traffic of IA (12,6) for one to three lost hosts."""
    return _traffic(site, "ia", 12, 6)


def traffic_pm(site: Site) -> Figures:
    """Repair traffic of PM (7,4) for one to three lost hosts."""
    return _traffic(site, "pm", 7, 4)


def traffic_clay(site: Site) -> Figures:
    """Space and repair traffic of Clay on SFTP-only hosts, for one and two lost hosts."""
    rig, size_bytes = site.start_hosts(12, sftp_only=True), 256 * MIB
    # In strips: one lost, two in one row of the code, and two in different rows.
    for n, k, one, one_row, two_rows in (
        (6, 4, 2.5, 4, 4),
        (9, 6, 2.67, 4.67, 5.11),
        (12, 8, 2.75, 5, 5.75),
    ):
        hosts, what = rig.hosts[:n], f"({n},{k})"
        addresses = [host.address for host in hosts]
        client, _ = filled(site, 256, "--code", "clay", "-n", n, "-k", k, addresses=addresses)
        client.unmount()
        yield near(f"{what} stores", faults.stored_bytes(hosts) / size_bytes, n / k)
        before = dict(block_digests(hosts))
        for lost in (hosts[:1], hosts[1:3]):
            expected_bytes = 0.0
            for blocks in faults.segments_on(hosts).values():
                rows = [index // (n - k) for index, host, _ in blocks if host in lost]
                strips = one if len(rows) == 1 else one_row if rows[0] == rows[1] else two_rows
                expected_bytes += strips * blocks[0][2].stat().st_size
            faults.wipe_and_replace(client, lost)
            with measured(rig) as cost:
                client.run("repair")
            share, expected = cost.down_bytes / size_bytes, expected_bytes / size_bytes
            yield near(f"{what}: repair of {len(lost)} downloads", share, expected)
            yield differing("blocks on the hosts", dict(block_digests(hosts)), before)
        for host in hosts:
            host.wipe()


def scrub(site: Site) -> Figures:
    """Scrub of 1 GiB with a flipped bit in data, in parity and in a header."""
    client, _ = filled(site, 1024)
    client.unmount()
    rig = site.rig
    before, stored_bytes = dict(block_digests(rig.hosts)), faults.stored_bytes(rig.hosts)
    with measured(rig) as cost:
        client.run("scrub")
    percent = 100 * (cost.down_bytes + cost.up_bytes) / stored_bytes
    yield Figure("a scrub moves", percent, "% of stored", high=1)
    segments = list(faults.segments_on(rig.hosts).values())
    for number, index, offset in ((3, 0, MIB), (40, 4, 3 * MIB), (70, 2, 30)):
        faults.flip_bit(segments[number][index][2], offset)
    yield Figure("damaged blocks found", client.json("scrub")["damaged_blocks"], "", 3, 3)
    yield differing("blocks on the hosts", dict(block_digests(rig.hosts)), before)
