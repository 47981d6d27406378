"""Everyday work on a home line, which all hosts share, beside sshfs and rclone on one of them."""

import hashlib
import io
import random
import sqlite3
import subprocess
import tarfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from tools.benchmarks.lab import Corefs, Rclone, Row, Sshfs, figure, medians, row, seconds
from tools.rig import Rig, RigHost
from tools.rig.faults import await_quiet, measured, stopped
from tools.rig.site import MIB, Site, digest_of, write_random

ROUND_TRIP_S = 0.04
DOWN_BITS_PER_S, UP_BITS_PER_S = 200e6, 50e6
FILES = 2000
PEER_FILES = 40  # each costs a peer several round trips, however many there are
LARGE_BYTES = 128 * MIB
COPY_BYTES = 96 * MIB
DATABASE_BYTES = 200 * MIB

Files = dict[str, bytes]


def set_line(rig: Rig, far: bool) -> None:
    rig.limit_rate(DOWN_BITS_PER_S if far else None, UP_BITS_PER_S if far else None)
    for host in rig.hosts:
        host.set_delay(ROUND_TRIP_S if far else 0)


def _block_count(host: RigHost) -> int:
    return len(list(host.directory.glob("home/blocks/*/*-[0-9][0-9]")))


def _source_files(count: int) -> Files:
    """With sizes like those of source code: 13 kB on average."""
    draw = random.Random(0)
    return {
        f"part{number // 200}/module{number // 20}/{draw.getrandbits(32):x}.c": draw.randbytes(
            min(int(draw.lognormvariate(8.8, 1.15)), 400_000)
        )
        for number in range(count)
    }


def _write_tree(top: Path, files: Files) -> None:
    """The contents are written in another order than the names, and so than tar reads them."""
    for name in files:
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).touch()
    for name in random.Random(1).sample(list(files), len(files)):
        (top / name).write_bytes(files[name])


def _tar_s(top: Path, files: Files) -> float:
    started = time.perf_counter()
    packed = subprocess.run(["tar", "-cC", top, "."], stdout=subprocess.PIPE, check=True).stdout
    took_s = time.perf_counter() - started
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        found = {m.name[2:]: file.read() for m in archive if (file := archive.extractfile(m))}
    assert found == files, "wrong bytes were read"
    return took_s


def _read_s(path: Path, digest: str) -> float:
    pieces = []
    started = time.perf_counter()
    with open(path, "rb", buffering=0) as file:
        while piece := file.read(MIB):
            pieces.append(piece)
    took_s = time.perf_counter() - started
    assert hashlib.sha256(b"".join(pieces)).hexdigest() == digest, "wrong bytes were read"
    return took_s


def _read_part_s(path: Path, start: int, size_bytes: int) -> float:
    with open(path, "rb", buffering=0) as file:  # a buffer would ask for a whole MiB
        file.seek(start)
        return seconds(lambda: file.read(size_bytes))


class Home:
    def __init__(self, site: Site) -> None:
        self.site, self.rig = site, site.start_hosts(6, relay=True)
        self.ours = Corefs(site, "home")
        self.client, self.top = self.ours.client, self.ours.path
        self.files = _source_files(FILES)
        self.one_file = {"all": b"".join(self.files.values())}
        self.ours.mount()
        _write_tree(self.top / "tree", self.files)
        _write_tree(self.top / "one", self.one_file)
        self.large = write_random(self.top / "large", LARGE_BYTES)
        self.peer_files = dict(list(self.files.items())[:PEER_FILES])

    def remount(self, warm: bool = False) -> None:
        """The line is slow from before the mount's logins on."""
        set_line(self.rig, far=False)
        self.client.unmount()
        set_line(self.rig, far=True)
        self.client.mount(warm=warm)
        await_quiet(self.rig)

    def _cold_tar_s(self, name: str, files: Files) -> float:
        self.remount()
        return _tar_s(self.top / name, files)

    def _cold_read_s(self) -> float:
        self.remount()
        return _read_s(self.top / "large", self.large)

    def small_files(self) -> Iterator[Row]:
        self.tree_s, one_s = medians(
            lambda: self._cold_tar_s("tree", self.files),
            lambda: self._cold_tar_s("one", self.one_file),
        )
        work = f"cold tar of {FILES:,} small files"
        yield row(work, "the same bytes in one file", self.tree_s, one_s, "s", None) | {"limit": 3}
        self.remount()
        name = min(self.files, key=lambda each: abs(len(self.files[each]) - 13_000))
        with measured(self.rig) as cost:
            assert (self.top / "tree" / name).read_bytes() == self.files[name]
            await_quiet(self.rig)
        yield figure("one cold file of 13 kB downloads", cost.down_bytes / 1024, "KiB", 256)

    def sequential(self) -> Iterator[Row]:
        def speed_row(work: str) -> Row:
            speed = LARGE_BYTES / self._cold_read_s() / 1e6
            return row(work, "the link", speed, DOWN_BITS_PER_S / 8e6, "MB/s", 0.9)

        yield speed_row("cold sequential read")
        with stopped(self.rig.hosts[:2]):
            yield speed_row("cold sequential read, two hosts down")

    def peers(self) -> Iterator[Row]:
        sshfs, rclone = Sshfs(self.site), Rclone(self.site)
        for peer in (sshfs, rclone):
            _write_tree(peer.remote / "tree", self.peer_files)
        write_random(rclone.remote / "large", LARGE_BYTES)
        set_line(self.rig, far=True)
        rates = {}
        for name, peer in (("sshfs", sshfs), ("rclone", rclone)):
            peer.chill()
            rates[name] = PEER_FILES / _tar_s(peer.path / "tree", self.peer_files)
        for name, rate in rates.items():
            target = 15 if rate == max(rates.values()) else None
            beside = f"{name}, given {PEER_FILES} files"
            yield row("cold tar of small files", beside, FILES / self.tree_s, rate, "/s", target)
        sshfs.rest()
        set_line(self.rig, far=False)  # to fill both caches
        _read_s(rclone.path / "large", self.large)
        _read_s(self.top / "large", self.large)

        def ours_s() -> float:
            self.remount(warm=True)
            return _read_s(self.top / "large", self.large)

        def theirs_s() -> float:
            rclone.rest()
            rclone.mount()
            return _read_s(rclone.path / "large", self.large)

        ours, theirs = (LARGE_BYTES / each / 1e6 for each in medians(ours_s, theirs_s))
        yield row("cached read after a remount", "rclone", ours, theirs, "MB/s", 1.0)
        rclone.rest()

    def warm(self) -> Iterator[Row]:
        self._cold_tar_s("tree", self.files)
        set_line(self.rig, far=False)
        written = write_random(self.top / "written", 32 * MIB, seed=1)
        with closing(sqlite3.connect(self.top / "rows.db")) as database, database:
            database.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, value)")
            rows = ((random.Random(n).randbytes(4000),) for n in range(DATABASE_BYTES // 4096))
            database.executemany("INSERT INTO t (value) VALUES (?)", rows)
        self.remount(warm=True)
        with measured(self.rig) as cost:
            tar_s = _tar_s(self.top / "tree", self.files)
            assert digest_of(self.top / "written") == written
        share = cost.down_bytes / (len(self.one_file["all"]) + 32 * MIB)
        yield figure("read or written before, after a remount, downloads", 100 * share, "%", 1)
        yield figure(f"cached tar of {FILES:,} small files", tar_s, "s")
        with closing(sqlite3.connect(self.top / "rows.db")) as database, database:
            database.execute("UPDATE t SET value = zeroblob(4000) WHERE id = 1000")
        self.remount(warm=True)
        with measured(self.rig) as cost, closing(sqlite3.connect(self.top / "rows.db")) as database:
            found = database.execute("SELECT id FROM t WHERE value = zeroblob(4000)").fetchall()
        assert found == [(1000,)]
        work = "a scan of a 200 MiB SQLite file after a one-row update downloads"
        yield figure(work, 100 * cost.down_bytes / DATABASE_BYTES, "%", 1)

    def writing(self) -> Iterator[Row]:
        self.remount()
        started = time.perf_counter()
        write_random(self.top / "copy", COPY_BYTES, seed=2)
        while len(set(map(_block_count, self.rig.hosts))) > 1:  # those beyond the quorum count too
            time.sleep(0.05)
        speed = COPY_BYTES / (time.perf_counter() - started) / 1e6
        yield row("sustained write", "half the uplink", speed, UP_BITS_PER_S / 16e6, "MB/s", 0.95)
        self.remount()
        saves_s, reads_s = [], []
        with ThreadPoolExecutor(1) as pool:
            copying = pool.submit(write_random, self.top / "copy", COPY_BYTES, 3)
            for number in range(4):
                time.sleep(0.5 + 0.4 * number)
                # Parts of one file, since whole files would have the next one read ahead.
                reads_s.append(_read_part_s(self.top / "large", (1 + 20 * number) * MIB, 500_000))
                saves_s.append(seconds(lambda: write_random(self.top / "saved", 6)))
            assert not copying.done(), "the copy ended too soon"
            set_line(self.rig, far=False)
            copying.result()
        yield figure("a small save during a large copy, the slowest of 4", max(saves_s), "s", 6)
        yield figure("a cold read of 500 kB during it, the slowest of 4", max(reads_s), "s", 1.5)

    def mounting(self) -> Iterator[Row]:
        def mount_s(far: bool) -> float:
            self.client.unmount()
            set_line(self.rig, far)
            return seconds(lambda: self.client.mount(warm=True))

        far_s, near_s = medians(lambda: mount_s(True), lambda: mount_s(False))
        work = "mount of a volume that this client has used, beyond loopback"
        yield figure(work, (far_s - near_s) / ROUND_TRIP_S, "round trips", 25)

    def home(self) -> Iterator[Row]:
        for step in (self.small_files, self.sequential, self.peers, self.warm, self.writing):
            yield from step()
        yield from self.mounting()
