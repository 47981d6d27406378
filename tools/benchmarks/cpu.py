"""The mount's own CPU time for common work, beside that of another commit."""

import io
import json
import os
import random
import shlex
import subprocess
import tarfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from corefs_fuse.daemon import control
from tools.benchmarks.files import MIB, noise, verify, write_file
from tools.benchmarks.lab import Row, row, run
from tools.rig.released import FIRST_SHARING_COMMIT, extract, program_in
from tools.rig.site import PROGRAM, Client, Site, eventually

PLAN_VARIABLE = "BENCH_CPU"
_LARGE_MIB, _READS, _FILES = 256, 1000, 2000
_SETTLED_S, _SETTLED_SHARE = 0.25, 1 / 60  # so long, with no more than this share of a core


class Work(NamedTuple):
    label: str
    unit: str
    most: float  # times the CPU time of 0.2


WORKS = {
    "write": Work("write", "s/GiB", 0.75),
    "cold": Work("cold read", "s/GiB", 0.8),
    "random": Work("random 4 KiB read", "µs", 0.45),
    "unpack": Work("unpacking", "µs a file", 0.7),
    "tar": Work("tar from the disk cache", "µs a file", 0.35),
}


class Plan(NamedTuple):
    """What the command line asks for."""

    beside: str
    works: list[str]
    scale: float
    rounds: int
    init: str
    settings: dict[str, str]


def _program_of(beside: str) -> tuple[str, ...]:
    """Another commit's tree stays in `.venv`, so that its kernels are compiled only once."""
    tree = Path(beside).resolve()
    if not (tree / "corefs_fuse").is_dir():
        checkout = Path(__file__).parents[2]
        command = ["git", "rev-parse", "--verify", "--quiet", f"{beside}^{{commit}}"]
        found = subprocess.run(command, cwd=checkout, capture_output=True, text=True, check=False)
        if found.returncode:
            raise SystemExit(f"tools/bench: {beside} is neither a commit nor a checkout.")
        tree = checkout / ".venv" / "beside" / found.stdout.strip()
        if not tree.exists():
            _build(found.stdout.strip(), tree)
    return program_in(tree)


def _build(commit: str, tree: Path) -> None:
    unfinished = tree.with_suffix(".part")
    unfinished.mkdir(parents=True, exist_ok=True)
    extract(commit, unfinished)
    shim = unfinished / "corefs_fuse" / "mount" / "shim"
    if (shim / "hooks.c").exists():
        run("gcc", "-shared", "-fPIC", "-O2", "-o", shim / "_hooks.abi3.so", shim / "hooks.c")
    unfinished.rename(tree)


def _settled_cpu_s(pid: int) -> float:
    """A process's CPU time, once it has done what it had put off. Ended threads count too."""
    clock = ~pid << 3 | 2  # as clock_getcpuclockid makes it

    def settled() -> bool:
        before_s = time.clock_gettime(clock)
        time.sleep(_SETTLED_S)
        return time.clock_gettime(clock) - before_s < _SETTLED_S * _SETTLED_SHARE

    eventually(settled)
    return time.clock_gettime(clock)


def cpu_s(client: Client, work: Callable[[], object]) -> float:
    (daemon,) = control.running_processes(client.volume)
    before_s = _settled_cpu_s(daemon.pid)
    work()
    return _settled_cpu_s(daemon.pid) - before_s


class Cpu:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.plan = plan = Plan(*json.loads(os.environ[PLAN_VARIABLE]))
        self.large = noise(max(round(_LARGE_MIB * plan.scale), 1) * MIB)
        self.files = max(round(_FILES * plan.scale), 1)
        self.archive = site.directory / "small.tar"
        dice = random.Random(1)
        with tarfile.open(self.archive, "w") as archive:
            for number in range(self.files):
                content = dice.randbytes(dice.randrange(200, 26000))
                entry = tarfile.TarInfo(f"tree/d{number // 50}/f{number}")
                entry.size, entry.mtime = len(content), 1_700_000_000
                archive.addfile(entry, io.BytesIO(content))
        site.start_hosts(6, relay=False)

    def cpu(self) -> Iterator[Row]:
        """The two take turns, and the least of each counts, as other work can only add to it."""
        plan, other = self.plan, _program_of(self.plan.beside)
        ours, theirs = [], []
        for _ in range(plan.rounds):
            ours.append(self._trial(PROGRAM, shlex.split(plan.init), plan.settings))
            theirs.append(self._trial(other, [], {}))
        released = plan.beside.startswith(FIRST_SHARING_COMMIT)
        for name in plan.works:
            work, beside = WORKS[name], "corefs 0.2" if released else plan.beside
            mine, others = (min(each[name] for each in side) for side in (ours, theirs))
            limit = {"limit": work.most if released else None}
            yield row(work.label, beside, mine, others, work.unit, None) | limit

    def passphrase(self) -> Iterator[Row]:
        """Small files with an encrypted database, beside the same without.

        The difference is smaller than the machine's moods, so both stay mounted and take short
        turns. The pair of turns with the median ratio counts.
        """
        secret = self.site.directory / "passphrase"
        secret.write_text("correct horse")
        os.environ["COREFS_PASSPHRASE_FILE"] = str(secret)
        clients = [self._mounted(PROGRAM, init, {}) for init in (["--passphrase"], [])]
        for label, work in (("unpacking", self._unpack), ("each with fsync", self._sync_each)):
            pairs = []
            for turn in range(3 * self.plan.rounds):
                order = clients if turn % 2 else clients[::-1]
                costs = {client: work(client, f"{label} {turn}") for client in order}
                pairs.append([costs[client] for client in clients])
            ours, others = sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]
            yield row(label, "no passphrase", ours, others, "µs a file", None) | {"limit": 1.15}
        for client in clients:
            client.unmount()

    def _mounted(
        self, program: tuple[str, ...], init: list[str], settings: dict[str, str]
    ) -> Client:
        client = self.site.client()
        client.program = program
        addresses = [f"{host.address}/{len(self.site.clients)}" for host in self.site.rig.hosts]
        client.run("init", *addresses, "--ssh-config", self.site.rig.ssh_config, *init)
        if settings:
            client.configure(settings)
        client.mount()
        return client

    def _trial(
        self, program: tuple[str, ...], init: list[str], settings: dict[str, str]
    ) -> dict[str, float]:
        """Each work starts on a new mount, but for the two that write."""
        client, wanted = self._mounted(program, init, settings), set(self.plan.works)
        costs = {}
        if wanted & {"write", "cold", "random"}:
            costs["write"] = self._write(client)
        if wanted & {"unpack", "tar"}:
            costs["unpack"] = self._unpack(client)
        for name, read in (("tar", self._tar), ("cold", self._cold), ("random", self._random)):
            if name in wanted:
                client.remount(warm=name == "tar")
                costs[name] = read(client)
        client.unmount()
        return costs

    def _write(self, client: Client) -> float:
        used_s = cpu_s(client, lambda: write_file(client.mountpoint / "large", self.large))
        return used_s / len(self.large) * 2**30

    def _unpack(self, client: Client, directory: str = "") -> float:
        (top := client.mountpoint / directory).mkdir(exist_ok=True)

        def unpack() -> None:
            run("tar", "-xf", self.archive, "-C", top)
            run("sync", top / "tree")

        return cpu_s(client, unpack) / self.files * 1e6

    def _sync_each(self, client: Client, directory: str) -> float:
        count = max(self.files // 10, 1)
        (top := client.mountpoint / directory).mkdir()

        def write() -> None:
            for number in range(count):
                with open(top / f"f{number}", "wb", buffering=0) as file:
                    file.write(self.large[number * 2000 : (number + 1) * 2000])
                    os.fsync(file.fileno())

        return cpu_s(client, write) / count * 1e6

    def _tar(self, client: Client) -> float:
        command = ["tar", "-c", "-C", str(client.mountpoint), "tree"]
        used_s = cpu_s(client, lambda: subprocess.run(command, stdout=subprocess.PIPE, check=True))
        run("tar", "--compare", "-f", self.archive, "-C", client.mountpoint)
        return used_s / self.files * 1e6

    def _cold(self, client: Client) -> float:
        def read() -> None:
            with open(client.mountpoint / "large", "rb", buffering=0) as file:
                for start in range(0, len(self.large), MIB):
                    verify(file.read(MIB), self.large[start : start + MIB])

        return cpu_s(client, read) / len(self.large) * 2**30

    def _random(self, client: Client) -> float:
        count = max(round(_READS * self.plan.scale), 1)
        offsets = random.Random(2).choices(range(0, len(self.large), 4096), k=count)

        def read() -> None:
            with open(client.mountpoint / "large", "rb", buffering=0) as file:
                for at in offsets:
                    verify(os.pread(file.fileno(), 4096, at), self.large[at : at + 4096])

        return cpu_s(client, read) / count * 1e6
