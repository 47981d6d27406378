"""Acceptance of a change of code: what it moves, and what a kill in the middle leaves."""

import itertools
from contextlib import suppress

from corefs_fuse.daemon import control
from tools.acceptance_checks.figures import Figure, Figures, differing, near
from tools.rig import faults
from tools.rig.faults import contents, filled, measured, stopped
from tools.rig.site import MIB, Site, eventually, write_random

_SIZE_MIB = 600  # more than two rounds of moving and collecting


def recode(site: Site) -> Figures:
    """RS (3,2) becomes Clay (9,6), then IA (4,2) on four hosts under a workload and kills."""
    site.expect("now has format 2")
    rig, size_bytes = site.start_hosts(9, sftp_only=True), _SIZE_MIB * MIB
    client, expected = filled(site, _SIZE_MIB, addresses=rig.addresses[:3])
    client.unmount()
    for address in rig.addresses[3:]:
        client.run("host add", address)
    with measured(rig) as cost:
        client.run("recode", "--code", "clay", "-n", 9, "-k", 6)
    yield near("recoding downloads", cost.down_bytes / size_bytes, 1)
    yield near("and uploads", cost.up_bytes / size_bytes, 1.5)
    client.run("gc", "--now")
    yield near("Clay (9,6) stores", faults.stored_bytes(rig.hosts) / size_bytes, 1.5)
    with stopped(rig.hosts[1:3]):
        client.mount()
        with measured(rig) as cost:
            yield differing("read without two hosts", contents(client.mountpoint), expected)
        yield near("which downloads", cost.down_bytes / size_bytes, 1)
        client.unmount()

    numbers = itertools.count()

    def write_and_sync() -> None:
        name = f"work{next(numbers)}"
        with suppress(OSError):  # from the kill on
            expected[name] = write_random(client.mountpoint / name, 200_000, seed=name)

    def has_moved_enough() -> bool:
        processes = control.running_processes(client.volume)
        work = [each for process in processes for each in process.activities]
        return any(each.task == "recode" and each.done_bytes > size_bytes / 5 for each in work)

    client.run("recode", "--code", "ia", "-n", 4, "-k", 2, "--new-data-only")
    for host in rig.hosts[4:]:
        client.run("host drain", host.name, expect=1)
    for _ in range(2):
        client.mount()
        with faults.started(client, "recode"), faults.repeating(write_and_sync, 0.3):
            eventually(has_moved_enough, 300)
            client.kill()
        client.close()
    yield Figure(
        "left after the kills and a third run", client.json("recode")["left_bytes"], high=0
    )
    client.run("repair")
    yield Figure("members", len(client.status()["hosts"]), "", 4, 4)
    with stopped(rig.hosts[2:]):
        fresh = site.attach(rig.addresses[0])
        fresh.mount("-o", "ro")
        found = {
            name: digest for name, digest in contents(fresh.mountpoint).items() if name in expected
        }
        yield differing("a new client, with two of them", found, expected)
