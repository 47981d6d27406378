"""The test bed: shaped links, and filesystems to compare, each of which can be made cold.

It runs in network, mount and process namespaces of its own, so nothing outlasts it.
"""

import getpass
import os
import random
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from tools.rig.site import Site

Row = dict[str, Any]

RUNS = 3
_GLUSTER_ADDRESS = "10.77.0.1"  # GlusterFS refuses 127.0.0.1; this too is on our own loopback


def run(*command: object) -> None:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed: {done.stdout}{done.stderr}")


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def medians(*trials: Callable[[], float], runs: int = RUNS) -> list[float]:
    """The trials take turns in changing order, so that the machine's moods meet them all."""
    results: list[list[float]] = [[] for _ in trials]
    order = random.Random(0)
    for _ in range(runs):
        for number in order.sample(range(len(trials)), len(trials)):
            results[number].append(trials[number]())
    return list(map(statistics.median, results))


def row(work: str, beside: str, ours: float, theirs: float, unit: str, target: float | None) -> Row:
    figures = {"ours": ours, "theirs": theirs, "unit": unit, "ratio": ours / theirs}
    return {"work": work, "beside": beside, **figures, "target": target}


def figure(work: str, value: float, unit: str, limit: float | None = None) -> Row:
    return {"work": work, "ours": value, "unit": unit, "limit": limit}


def set_congestion_control(name: str) -> None:
    """For new connections, at both ends."""
    Path("/proc/sys/net/ipv4/tcp_congestion_control").write_text(name)


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("1")


@contextmanager
def shaped(ports: Sequence[int], megabits_per_s: int) -> Iterator[None]:
    """One full-duplex link with Ethernet's packet size between the client and these ports."""
    run("ip", "link", "set", "lo", "mtu", 1500)
    run("tc", "qdisc", "add", "dev", "lo", "root", "handle", "1:", "htb")
    try:
        for number, side in enumerate(("sport", "dport"), 1):
            where = ("dev", "lo", "parent", "1:")
            run("tc", "class", "add", *where, "classid", f"1:{number}", "htb", "rate", "10gbit")
            rate = ("rate", f"{megabits_per_s}mbit", "burst", "256k", "latency", "50ms")
            run("tc", "qdisc", "add", "dev", "lo", "parent", f"1:{number}", "tbf", *rate)
            for port in ports:
                match = ("protocol", "ip", "u32", "match", "ip", side, port, "0xffff")
                run("tc", "filter", "add", *where, "prio", 1, *match, "flowid", f"1:{number}")
        yield
    finally:
        run("tc", "qdisc", "del", "dev", "lo", "root")
        run("ip", "link", "set", "lo", "mtu", 65536)


def payload_mb_per_s(megabits_per_s: int) -> float:
    """What TCP can carry: 1,448 bytes of each 1,514."""
    return megabits_per_s / 8 * 1448 / 1514


class Contender(Protocol):
    path: Path

    def mount(self) -> None:
        """Mount, unless it is mounted."""

    def rest(self) -> None:
        """Unmount, if it is mounted."""

    def chill(self) -> None:
        """Mount afresh, with nothing cached on the client or on the hosts."""

    def tidy(self) -> None:
        """Give back the space of deleted files."""


class Corefs:
    """A volume on all of the site's hosts, with the default settings.

    Only `dedup` is off, as each trial writes the same bytes.
    """

    def __init__(self, site: Site, name: str, *options: object) -> None:
        self.hosts = site.rig.hosts
        self.name = name
        addresses = [f"{host.address}/{name}" for host in self.hosts]
        self.client = site.init(*options, addresses=addresses)
        self.client.use_defaults(dedup=False)
        self.path: Path = self.client.mountpoint
        self.mounted = False

    def keep_segments_whole(self) -> None:
        """For work on blocks of the full size, which pacing would cut short."""
        self.client.configure({"spool.max_wait": "unlimited"})

    def mount(self) -> None:
        if not self.mounted:
            self.client.mount()
        self.mounted = True

    def chill(self) -> None:
        self.rest()
        self.mount()
        drop_caches()

    def tidy(self) -> None:
        self.client.run("gc", "--now")

    def rest(self) -> None:
        if self.mounted:
            self.client.unmount()
        self.mounted = False


class _Peer:
    def __init__(self, path: Path, *mount_command: object) -> None:
        path.mkdir()
        self.path = path
        self._mount_command = mount_command

    def mount(self) -> None:
        if not os.path.ismount(self.path):
            run(*self._mount_command, self.path)

    def chill(self) -> None:
        self.rest()
        self.mount()
        drop_caches()

    def tidy(self) -> None:
        """Deleting a file gives its space back at once."""

    def rest(self) -> None:
        if os.path.ismount(self.path):
            run("umount", self.path)


class Sshfs(_Peer):
    def __init__(self, site: Site) -> None:
        host = site.rig.hosts[0]
        self.remote = host.directory / "sshfs"
        self.remote.mkdir()
        options = ("-F", site.rig.ssh_config, "-o", "Ciphers=aes128-gcm@openssh.com")
        super().__init__(site.directory / "sshfs", "sshfs", *options, f"{host.address}/sshfs")


class Rclone(_Peer):
    """With its full cache, which outlasts `rest` and `mount`."""

    def __init__(self, site: Site) -> None:
        host = site.rig.hosts[0]
        self.remote = host.directory / "rclone"
        self.remote.mkdir()
        self._cache = site.directory / "rclone-cache"
        place = ("--sftp-host", "127.0.0.1", "--sftp-port", host.port)
        login = ("--sftp-user", getpass.getuser(), "--sftp-key-file", site.rig.client_key)
        cache = ("--vfs-cache-mode", "full", "--cache-dir", self._cache)
        command = ("rclone", "mount", "--daemon", "--config", os.devnull, *place, *login, *cache)
        super().__init__(site.directory / "rclone", *command, f":sftp:{self.remote}")

    def chill(self) -> None:
        self.rest()
        shutil.rmtree(self._cache, ignore_errors=True)
        super().chill()


class Gluster(_Peer):
    """A dispersed volume of 4 + 2 bricks, with its default settings."""

    def __init__(self, site: Site) -> None:
        run("ip", "address", "add", f"{_GLUSTER_ADDRESS}/32", "dev", "lo")
        for private in ("/var/lib/glusterd", "/var/log/glusterfs", "/run/gluster"):
            Path(private).mkdir(exist_ok=True)
            run("mount", "-t", "tmpfs", "tmpfs", private)
        run("glusterd")
        bricks = [f"{_GLUSTER_ADDRESS}:{site.directory}/brick{number}" for number in range(6)]
        gluster = ("gluster", "--mode=script", "volume")
        run(*gluster, "create", "bench", "disperse", 6, "redundancy", 2, *bricks, "force")
        run(*gluster, "start", "bench")
        source = f"{_GLUSTER_ADDRESS}:/bench"
        super().__init__(site.directory / "gluster", "mount", "-t", "glusterfs", source)
