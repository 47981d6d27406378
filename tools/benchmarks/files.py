"""Ordinary file work, beside sshfs, GlusterFS, Reed-Solomon and the link's limit."""

import io
import os
import random
import tarfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from tools.benchmarks.lab import (
    Contender,
    Corefs,
    Gluster,
    Row,
    Sshfs,
    drop_caches,
    medians,
    payload_mb_per_s,
    row,
    run,
    seconds,
    shaped,
)
from tools.rig.faults import stopped
from tools.rig.site import Site

MIB = 2**20
LARGE_BYTES = 512 * MIB
SMALL_FILES = 10_000
_SSHFS_FILES, _GLUSTER_FILES = 2000, 400  # what keeps each of them busy for as long
_CALLS = 1000
# Trials of a second or two vary more than long ones, so there are more of them.
_steady_medians = partial(medians, runs=5)


def noise(size_bytes: int = LARGE_BYTES) -> bytes:
    return _noise(size_bytes)


@cache  # by the size, whether or not the caller gave it
def _noise(size_bytes: int) -> bytes:
    source = random.Random(1)
    return b"".join(source.randbytes(MIB) for _ in range(size_bytes // MIB))


def verify(found: bytes | bytearray, expected: bytes) -> None:
    if found != expected:
        raise SystemExit("a benchmark read wrong bytes")


def write_file(path: Path, content: bytes) -> None:
    view = memoryview(content)
    with open(path, "wb", buffering=0) as file:
        for start in range(0, len(view), MIB):
            file.write(view[start : start + MIB])
        os.fsync(file.fileno())


def write_speed(contender: Contender, size_bytes: int = LARGE_BYTES) -> float:
    contender.mount()
    path, content = contender.path / "large", noise(size_bytes)
    if path.exists():
        path.unlink()
        contender.tidy()
    drop_caches()
    return size_bytes / 1e6 / seconds(lambda: write_file(path, content))


@cache
def _room(size_bytes: int) -> bytearray:
    return bytearray(b"\1") * size_bytes


def read_speed(contender: Contender, size_bytes: int = LARGE_BYTES) -> float:
    contender.chill()
    found, done = _room(size_bytes), 0

    def read() -> None:
        nonlocal done
        with open(contender.path / "large", "rb", buffering=0) as file:
            while count := file.readinto(memoryview(found)[done : done + MIB]):
                done += count

    speed = size_bytes / 1e6 / seconds(read)
    verify(found if done == size_bytes else b"", noise(size_bytes))
    contender.rest()
    return speed


def random_reads_per_s(contender: Contender) -> float:
    contender.chill()
    offsets = random.Random(2).sample(range(0, LARGE_BYTES, 4096), _CALLS)
    found: list[bytes] = []
    with open(contender.path / "large", "rb", buffering=0) as file:
        took_s = seconds(lambda: found.extend(os.pread(file.fileno(), 4096, at) for at in offsets))
    verify(b"".join(found), b"".join(noise()[at : at + 4096] for at in offsets))
    return len(offsets) / took_s


def fsyncs_per_s(contender: Contender) -> float:
    contender.mount()
    path, content = contender.path / "synced", noise()[: 4096 * _CALLS // 2]
    with open(path, "wb", buffering=0) as file:

        def write() -> None:
            for start in range(0, len(content), 4096):
                file.write(content[start : start + 4096])
                os.fsync(file.fileno())

        took_s = seconds(write)
    verify(path.read_bytes(), content)
    path.unlink()
    return len(content) / 4096 / took_s


def _small_files(count: int) -> Iterator[tuple[str, bytes]]:
    sizes = random.Random(3)
    for number in range(count):
        yield (
            f"{number // 100}/{number}",
            noise()[number * 8192 : number * 8192 + sizes.randint(1, 8192)],
        )


def files_per_s(contender: Contender, scratch: Path, count: int) -> float:
    archive = scratch / f"{count}.tar"
    if not archive.exists():
        with tarfile.open(archive, "w") as tar:
            for name, content in _small_files(count):
                entry = tarfile.TarInfo(name)
                entry.size = len(content)
                tar.addfile(entry, io.BytesIO(content))
    contender.mount()
    drop_caches()
    top = contender.path / f"tree{len(os.listdir(contender.path))}"
    top.mkdir()

    def unpack() -> None:
        run("tar", "-xf", archive, "-C", top)
        run("sync", top)
        os.sync()

    took_s = seconds(unpack)
    for name, content in list(_small_files(count))[::50]:
        verify((top / name).read_bytes(), content)
    return count / took_s


class Files:
    def __init__(self, site: Site) -> None:
        self.site = site
        site.start_hosts(6, relay=False)
        self.ours, self.sshfs, self.gluster = Corefs(site, "ia"), Sshfs(site), Gluster(site)
        for contender in (self.ours, self.sshfs):
            write_speed(contender)

    def sequential(self) -> Iterator[Row]:
        openssh = Corefs(self.site, "ia-openssh", "--ssh", "openssh")
        rs = Corefs(self.site, "rs", "--code", "rs", "-n", 6, "-k", 3)
        writers: list[Contender] = [self.ours, openssh, self.gluster, rs]
        ia, ia_ssh, dispersed, plain = _steady_medians(*[partial(write_speed, w) for w in writers])
        for contender in writers:
            contender.rest()
        yield row("write", "corefs with RS (6,3)", ia, plain, "MB/s", 0.97)
        yield row("write", "GlusterFS", ia, dispersed, "MB/s", 1.4)
        yield row("write, with `--ssh openssh`", "GlusterFS", ia_ssh, dispersed, "MB/s", 1.1)
        others: list[Contender] = [openssh, self.sshfs, self.gluster]
        ia, one_down, two_down, ia_ssh, *peers = _steady_medians(
            *[partial(self._read_without, down) for down in range(3)],
            *[partial(read_speed, each) for each in others],
        )
        faster = ("sshfs", "GlusterFS")[peers.index(max(peers))] + ", the faster peer"
        yield row("read", faster, ia, max(peers), "MB/s", 0.8)
        yield row("read, with `--ssh openssh`", faster, ia_ssh, max(peers), "MB/s", 1.1)
        yield row("read, one host down", "all hosts up", one_down, ia, "MB/s", 0.9)
        yield row("read, two hosts down", "all hosts up", two_down, ia, "MB/s", 0.9)
        with shaped([host.port for host in self.ours.hosts], 1000):
            written, read = write_speed(self.ours), read_speed(self.ours)
        limit = payload_mb_per_s(1000)
        yield row("write, 1 Gb/s link", "half the link", written, limit / 2, "MB/s", 0.9)
        yield row("read, 1 Gb/s link", "the link", read, limit, "MB/s", 0.9)

    def _read_without(self, down: int) -> float:
        with stopped(self.ours.hosts[1 : 1 + down]):  # the first is also sshfs's
            return read_speed(self.ours)

    def small(self) -> Iterator[Row]:
        ours, sshfs, gluster = self.ours, self.sshfs, self.gluster
        mine, theirs = _steady_medians(*[partial(random_reads_per_s, c) for c in (ours, sshfs)])
        yield row("random 4 KiB reads", "sshfs", mine, theirs, "/s", 0.5)
        mine, theirs = _steady_medians(*[partial(fsyncs_per_s, c) for c in (ours, gluster)])
        yield row("4 KiB write and fsync", "GlusterFS", mine, theirs, "/s", 0.7)
        counts = ((ours, SMALL_FILES), (sshfs, _SSHFS_FILES), (gluster, _GLUSTER_FILES))
        mine, plain, dispersed = medians(
            *[partial(files_per_s, each, self.site.directory, count) for each, count in counts]
        )
        work = f"unpacking {SMALL_FILES:,} small files, then sync"
        yield row(work, f"sshfs, given {_SSHFS_FILES:,}", mine, plain, "/s", 1.2)
        yield row(work, f"GlusterFS, given {_GLUSTER_FILES}", mine, dispersed, "/s", 10)
