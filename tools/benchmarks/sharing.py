"""Several machines on one volume, each behind a link of its own."""

import itertools
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from tools.benchmarks.lab import Row, row, run
from tools.rig import RigHost
from tools.rig.faults import Cost, block_digests, blocks_on, measured, repair_daemon
from tools.rig.site import MIB, Client, Site, write_random

LINK_MEGABITS = 100
REPAIR_BYTES = 576 * MIB

_link_numbers = itertools.count(1)


@contextmanager
def behind_own_link(client: Client, megabits_per_s: int = LINK_MEGABITS) -> Iterator[Client]:
    """The commands of `client` reach our loopback through a full-duplex link of that rate.

    They run in a network namespace that has no loopback, but a route to ours. Files, mounts and
    Unix sockets are shared as before. Unmount before the block ends, as the link goes then.
    """
    number = next(_link_numbers)
    ours, theirs = f"link{number}", "eth0"
    gateway, address = f"10.78.{number}.1", f"10.78.{number}.2"
    holding = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(holding, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout and holder.stdout.readline()
        inside = ("nsenter", f"--net=/proc/{holder.pid}/ns/net")
        peer = ("peer", "name", theirs, "netns", holder.pid)
        run("ip", "link", "add", "name", ours, "type", "veth", *peer)
        for side, device, ip in (((), ours, gateway), (inside, theirs, address)):
            run(*side, "ip", "address", "add", f"{ip}/24", "dev", device)
            run(*side, "ip", "link", "set", device, "up")
            run(*side, "sysctl", f"net.ipv4.conf.{device}.route_localnet=1")
            run(*side, "sysctl", "net.ipv4.tcp_congestion_control=reno")
            rate = ("rate", f"{megabits_per_s}mbit", "burst", "256k", "latency", "50ms")
            run(*side, "tc", "qdisc", "add", "dev", device, "root", "tbf", *rate)
        run(*inside, "ip", "route", "add", "127.0.0.1", "via", gateway)
        program, client.program = client.program, (*inside, *client.program)
        try:
            yield client
        finally:
            client.program = program


def _volume_to_repair(site: Site, hosts: Sequence[RigHost], spare: RigHost) -> None:
    client = site.init(addresses=[host.address for host in hosts])
    client.mount()
    write_random(client.mountpoint / "large", REPAIR_BYTES)
    client.unmount()
    client.run("host add", spare.address)
    assert not blocks_on(spare)


def _time_when(condition: Callable[[], bool]) -> float:
    deadline = time.monotonic() + 300
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit("the repair does not get on")
        time.sleep(0.05)
    return time.monotonic()


def _repair_cost(site: Site, daemons: int, lost: RigHost, spare: RigHost) -> Cost:
    """Idle daemons lose a host. The time is from the first download to the last block."""
    with ExitStack() as stack:
        for _ in range(daemons):
            client = site.attach(spare.address)
            client.configure({"repair.grace": "0s", "repair.max_delay": "0s"})
            stack.enter_context(behind_own_link(client))
            stack.enter_context(repair_daemon(client))
        time.sleep(1)  # for their first listings
        count = len(blocks_on(lost))
        idle_bytes = site.rig.sent_bytes
        with measured(site.rig) as cost:
            lost.stop()
            began = _time_when(lambda: site.rig.sent_bytes > idle_bytes + 200_000)
            ended = _time_when(lambda: len(blocks_on(spare)) == count)
            time.sleep(1)  # a second download of some segment would still be under way
    cost.seconds = ended - began
    if block_digests([spare]) != block_digests([lost]):
        raise SystemExit("the lost blocks were not rebuilt")
    for path in blocks_on(spare).values():
        path.unlink()
    lost.start()
    return cost


class Sharing:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.hosts = list(site.start_hosts(6, relay=False).hosts)

    def sharing(self) -> Iterator[Row]:
        site, lost, spare = self.site, self.hosts[0], self.site.rig.add_host()
        _volume_to_repair(site, self.hosts, spare)
        one, two = [_repair_cost(site, count, lost, spare) for count in (1, 2)]
        work = f"repair by two daemons, {LINK_MEGABITS} Mb/s each"
        speeds = [REPAIR_BYTES / 1e6 / cost.seconds for cost in (two, one)]
        yield row(work, "one", speeds[0], speeds[1], "MB/s", 1.8)
        sizes = [cost.down_bytes / 1e6 for cost in (two, one)]
        yield row("their download", "one", sizes[0], sizes[1], "MB", None) | {"limit": 1.05}
