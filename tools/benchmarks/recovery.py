"""The paper's experiments at (20,10): repair, degraded reads and WordCount, IA beside RS."""

import os
import random
import sqlite3
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import trio

from corefs_fuse import runtime
from corefs_fuse.coding.planner import plan, strip_symbols
from corefs_fuse.daemon import control
from corefs_fuse.daemon.session import open_service
from corefs_fuse.meta.extents import Extent
from corefs_fuse.store.blocks import digest_of, frame_block
from corefs_fuse.store.chunks import CHUNK_BYTES
from corefs_fuse.store.segment import block_path, unpack_ref
from corefs_fuse.store.symbols import fetch_symbols
from corefs_fuse.store.uploader import put_block
from corefs_fuse.vfs.files import run_of
from corefs_fuse.volume.directory import VolumeDirectory
from corefs_fuse.volume.volume import Volume
from tools.benchmarks.files import MIB, noise, verify, write_file
from tools.benchmarks.lab import (
    Corefs,
    Row,
    drop_caches,
    figure,
    medians,
    payload_mb_per_s,
    row,
    seconds,
    set_congestion_control,
    shaped,
)
from tools.rig.faults import stopped
from tools.rig.site import Site

TEXT_BYTES = 64 * MIB
# Spread out, so that a segment loses data blocks and parity blocks in the usual proportions.
LOST_HOSTS = (3, 10, 16)
REPAIR_TARGETS = {1000: (3.8, 2.4, 1.8), 200: (5.0, 2.68, 1.9)}  # by the link's megabits
PAPER_REPAIR_RATIOS = (3.45, 2.33, 1.75)  # at 1 Gb/s
READ_TARGETS = {1000: (None, None, None), 200: (4.5, 3.0, 2.3)}
_RS_SHARE = 0.94  # of the link, which repair with RS reaches
_COMMAND_BYTES = 1640 * MIB
_BLOCKS_READ = 8
_READERS = 4


def _blocks_on(volume: Corefs, lost: int) -> list[Path]:
    hosts = [volume.hosts[number] for number in LOST_HOSTS[:lost]]
    return [path for host in hosts for path in (host.directory / volume.name).glob("blocks/*/*")]


def _timed_repair(volume: Corefs, lost: int, repair: Callable[[], Any]) -> float:
    """Megabytes of the volume's data made whole per second."""
    originals = {path: path.read_bytes() for path in _blocks_on(volume, lost)}
    for path in originals:
        path.unlink()
    drop_caches()
    reports = []
    took_s = seconds(lambda: reports.append(repair()))
    for path, content in originals.items():
        verify(path.read_bytes(), content)
    return float(reports[0]["conventional_bytes"]) / 1e6 / took_s


def repair_speed(volume: Corefs, lost: int) -> float:
    """By a mount that is connected."""
    return _timed_repair(volume, lost, partial(control.request, volume.client.volume, "repair"))


def _cpu_by_process() -> dict[tuple[int, str], float]:
    """The kernel's count of CPU seconds, by process and its part in a repair."""
    counts = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            command, pid = (process / "cmdline").read_bytes(), int(process.name)
            if command.startswith(b"python3\0-I"):
                role = "the helpers"
            elif (process / "comm").read_text().startswith(("sshd", "sftp")):
                role = "sshd"
            else:
                role = "the client" if b"\0mount\0" in command else ""
            counts[pid, role] = time.clock_gettime(~pid << 3 | 2)  # as clock_getcpuclockid does
    return counts


def repair_cpu(volume: Corefs, lost: int) -> dict[str, float]:
    """CPU seconds for each gigabyte made whole. The mount must be the only one."""
    spent = dict.fromkeys(["the client", "the helpers", "sshd"], 0.0)

    def repair() -> Any:
        before = _cpu_by_process()
        report = control.request(volume.client.volume, "repair")
        for (pid, role), cpu_s in _cpu_by_process().items():
            if role:
                spent[role] += (cpu_s - before.get((pid, role), 0)) / report["conventional_bytes"]
        return report

    _timed_repair(volume, lost, repair)
    return {role: cpu_s * 1e9 for role, cpu_s in spent.items()}


def connect(volume: Corefs) -> None:
    """Mount with Ethernet's packet size, and get past what only a first repair has to load."""
    with shaped([host.port for host in volume.hosts], 10_000):
        volume.chill()
        repair_speed(volume, 1)


def _lost_ranges(volume: Corefs, lost: int) -> list[range]:
    """For each segment that lost data, the stretch of the file on its first lost data block."""
    on_lost_hosts = {path.name for path in _blocks_on(volume, lost)}
    ranges = []
    with closing(sqlite3.connect(volume.client.volume / "meta.db")) as db:
        for (packed,) in db.execute("SELECT ref FROM segment").fetchall():
            ref = unpack_ref(packed)
            names = [Path(block_path(ref.id, index)).name for index in range(ref.shape.code.k)]
            index = next((i for i, name in enumerate(names) if name in on_lost_hosts), None)
            rows = db.execute("SELECT * FROM extent WHERE segment = ? AND ino > 0", (ref.id,))
            offsets = [
                extent.start + chunk * CHUNK_BYTES
                for extent in (Extent(*each) for each in rows)
                for chunk in range(run_of(extent).chunk_count)
                if run_of(extent).chunk_position(chunk) // ref.shape.body_bytes == index
            ]
            if len(offsets) > 1:
                ranges.append(range(min(offsets), max(offsets)))
    return ranges[:_BLOCKS_READ]


def degraded_read_speed(volume: Corefs, ranges: list[range]) -> float:
    """Megabytes of lost blocks read per second."""

    def read(stretch: range) -> bytes:
        with open(volume.path / "large", "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)  # only what is asked for
            return os.pread(file.fileno(), len(stretch), stretch.start)

    found: list[bytes] = []
    with ThreadPoolExecutor(_READERS) as pool:
        took_s = seconds(lambda: found.extend(pool.map(read, ranges)))
    verify(b"".join(found), b"".join(noise()[each.start : each.stop] for each in ranges))
    return sum(map(len, ranges)) / 1e6 / took_s


@cache
def _text() -> bytes:
    """Lines of 64 bytes, so that any mebibyte holds whole words."""
    source = random.Random(4)
    words = [bytes(source.choices(b"abcdefghijklmnopqrstuvwxyz", k=7)) for _ in range(5000)]
    return b"".join(b" ".join(source.choices(words, k=8)) + b"\n" for _ in range(TEXT_BYTES // 64))


def _count_words(path: Path, start: int) -> Counter[bytes]:
    with open(path, "rb") as file:
        file.seek(start)
        return Counter(file.read(4 * MIB).split())


def wordcount_speed(volume: Corefs) -> float:
    counts: list[Counter[bytes]] = []
    with ProcessPoolExecutor(_READERS) as pool:
        count = partial(_count_words, volume.path / "text")
        took_s = seconds(lambda: counts.extend(pool.map(count, range(0, TEXT_BYTES, 4 * MIB))))
    if sum(counts, Counter()) != _word_counts():
        raise SystemExit("WordCount came out wrong")
    return TEXT_BYTES / 1e6 / took_s


@cache
def _word_counts() -> Counter[bytes]:
    return Counter(_text().split())


async def _repair_steps(volume: Volume, lost: int) -> dict[str, float]:
    """Milliseconds for each step of one full segment's repair, done one after another."""
    marks: dict[str, float] = {}
    stored = filter(None, map(volume.inventory.get, volume.meta.catalog.ids_between(0, 2**62, -1)))
    ref, layout = max(stored, key=lambda each: each[0].length)
    code, links, indexes = ref.shape.code, volume.inventory.sources(layout), LOST_HOSTS[:lost]
    live = frozenset(links.keys() - set(indexes))
    want = tuple(symbol for index in indexes for symbol in strip_symbols(code, index))
    chosen, have = plan(code, want, frozenset(), live, live), {}

    async def download(node: int) -> None:
        symbols = [symbol for symbol in chosen.fetch if symbol.node == node]
        have.update(await fetch_symbols(links[node], ref, symbols, range(ref.shape.stripes)))

    @contextmanager
    def step(name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        marks[name] = 1000 * (time.perf_counter() - started)

    with step("encode on the hosts and download"):
        await runtime.run_all(download, sorted({symbol.node for symbol in chosen.fetch}))
    inputs = [have[symbol] for symbol in chosen.inputs]
    chosen.apply(inputs)  # loads the kernel
    with step("reconstruct"):
        solved = chosen.apply(inputs).reshape(ref.shape.stripes, lost, code.r, -1)
    with step("checksum and verify"):
        frame = partial(frame_block, volume.keys.volume_id, ref.id, ref.length, ref.shape)
        blocks = {index: frame(index, solved[:, at]) for at, index in enumerate(indexes)}
        verify(b"".join(map(digest_of, blocks.values())), b"".join(ref.digests[i] for i in indexes))
    with step("upload and sync"):
        await runtime.run_all(lambda i: put_block(links[i], ref.id, i, blocks[i]), indexes)
    return marks


async def _all_repair_steps(path: Path) -> dict[int, list[dict[str, float]]]:
    directory = VolumeDirectory(path)
    async with open_service(directory, directory.main, directory.read_key(str), "bench") as service:
        volume = service.volume
        await volume.hosts.wait_for_logins(len(volume.hosts.links))
        return {lost: [await _repair_steps(volume, lost) for _ in range(5)] for lost in (1, 2, 3)}


class Recovery:
    def __init__(self, site: Site) -> None:
        self.hosts = site.start_hosts(20, relay=False).hosts
        self.volumes = [Corefs(site, c, "--code", c, "-n", 20, "-k", 10) for c in ("ia", "rs")]
        self.ia, self.rs = self.volumes
        for volume in self.volumes:
            volume.keep_segments_whole()
        self._store("large", noise())

    def _store(self, name: str, content: bytes) -> None:
        for volume in self.volumes:
            volume.mount()
            write_file(volume.path / name, content)
            volume.rest()

    def _link(self, megabits: int) -> AbstractContextManager[None]:
        return shaped([host.port for host in self.hosts], megabits)

    def _ia_speed(self, megabits: int, lost: int) -> float:
        """On the slower link one trial will do, as it does for RS: the link sets the pace."""
        return medians(partial(repair_speed, self.ia, lost), runs=3 if megabits > 200 else 1)[0]

    def repair(self) -> Iterator[Row]:
        for volume in self.volumes:
            connect(volume)
        with_reno = {}
        for megabits, targets in REPAIR_TARGETS.items():
            with self._link(megabits):
                for lost, target in enumerate(targets, 1):
                    ours = with_reno[megabits, lost] = self._ia_speed(megabits, lost)
                    theirs = repair_speed(self.rs, lost)
                    work = f"repair, t = {lost}, {megabits:,} Mb/s"
                    yield row(work, "RS", ours, theirs, "MB/s", target)
                    if lost == 1:
                        limit = payload_mb_per_s(megabits)
                        yield row(f"RS {work}", "the link", theirs, limit, "MB/s", 0.85)
        self.rs.rest()
        yield from self._with_bbr(with_reno)
        self.ia.rest()

    def _with_bbr(self, with_reno: dict[tuple[int, int], float]) -> Iterator[Row]:
        try:
            set_congestion_control("bbr")
        except OSError:
            print(
                "Add bbr to net.ipv4.tcp_allowed_congestion_control for its rows.", file=sys.stderr
            )
            return
        connect(self.ia)
        set_congestion_control("reno")
        for (megabits, lost), theirs in with_reno.items():
            if lost != 2:
                with self._link(megabits):
                    ours = self._ia_speed(megabits, lost)
                work = f"repair with BBR, t = {lost}, {megabits:,} Mb/s"
                yield row(work, "Reno", ours, theirs, "MB/s", 0.95)

    def shares(self) -> Iterator[Row]:
        """Who spends the CPU, and how fast repair could be with every core at work."""
        connect(self.ia)
        cores = len(os.sched_getaffinity(0))
        with self._link(1000):
            for lost, ratio in enumerate(PAPER_REPAIR_RATIOS, 1):
                runs = [repair_cpu(self.ia, lost) for _ in range(3)]
                spent = {role: min(run[role] for run in runs) for role in runs[0]}
                for role, cpu_s in spent.items():
                    yield figure(f"t = {lost}: {role}", cpu_s, "s/GB")
                needed, all_s = ratio * _RS_SHARE * payload_mb_per_s(1000), sum(spent.values())
                for who, cpu_s in (("all", all_s), ("the hosts", all_s - spent["the client"])):
                    work, most = f"t = {lost}: {cores} cores allow {who}", cores * 1000 / cpu_s
                    yield row(work, "the paper's ratio", most, needed, "MB/s", None)
        self.ia.rest()

    def steps(self) -> Iterator[Row]:
        with self._link(1000):
            for lost, runs in trio.run(_all_repair_steps, self.ia.client.volume).items():
                for name in runs[0]:
                    middle = statistics.median(each[name] for each in runs)
                    yield figure(f"t = {lost}: {name}", middle, "ms")

    def degraded(self) -> Iterator[Row]:
        ranges = {(v, t): _lost_ranges(v, t) for v in self.volumes for t in (1, 2, 3)}
        self._store("text", _text())
        counting = []
        for megabits, targets in READ_TARGETS.items():
            for lost in range(0 if megabits == 1000 else 1, 4):
                reads, counts = [], []
                with self._link(megabits), stopped([self.hosts[n] for n in LOST_HOSTS[:lost]]):
                    for volume in self.volumes:
                        volume.chill()
                        if lost:
                            reads.append(degraded_read_speed(volume, ranges[volume, lost]))
                        if megabits == 1000:
                            counts.append(wordcount_speed(volume))
                        volume.rest()
                case = f"t = {lost}, {megabits:,} Mb/s"
                if reads:
                    ours, theirs = reads
                    yield row(
                        f"degraded read, {case}", "RS", ours, theirs, "MB/s", targets[lost - 1]
                    )
                if counts:
                    ours, theirs = counts
                    counting.append(row(f"WordCount, {case}", "RS", ours, theirs, "MB/s", None))
        yield from counting

    def command(self) -> Iterator[Row]:
        """With nothing mounted, so that starting Python and logging in count."""
        volume = self.ia
        volume.mount()
        while lacking := _COMMAND_BYTES - sum(p.stat().st_size for p in volume.path.glob("[!.]*")):
            write_file(volume.path / str(lacking), noise()[:lacking])
        volume.rest()
        with self._link(200):
            ours = _timed_repair(volume, 1, partial(volume.client.json, "repair"))
            (idle_s,) = medians(partial(seconds, partial(self.rs.client.run, "repair")))
        # RS would take over a minute. It cannot be faster than this.
        megabytes = _COMMAND_BYTES / 1e6
        theirs = megabytes / (idle_s + megabytes / payload_mb_per_s(200))
        yield row("repair of 1.6 GiB, t = 1, 200 Mb/s", "RS at its best", ours, theirs, "MB/s", 4.6)
        yield figure("the command with nothing to repair", idle_s, "s")
