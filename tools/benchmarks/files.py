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
    medians,
    payload_mb_per_s,
    row,
    run,
    seconds,
    shaped,
)
from tools.rig.site import Site

MIB = 2**20
LARGE_BYTES = 512 * MIB
SMALL_FILES = 10_000
_CALLS = 1000
# Trials of a second or two vary more than long ones, so there are more of them.
_steady_medians = partial(medians, runs=9)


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
    contender.chill()
    path, content = contender.path / "large", noise(size_bytes)
    if path.exists():
        path.unlink()
        contender.tidy()
    return size_bytes / 1e6 / seconds(lambda: write_file(path, content))


def read_speed(contender: Contender, size_bytes: int = LARGE_BYTES) -> float:
    contender.chill()
    found = bytearray(b"\1") * size_bytes

    def read() -> None:
        with open(contender.path / "large", "rb", buffering=0) as file:
            done = 0
            while count := file.readinto(memoryview(found)[done : done + MIB]):
                done += count

    speed = size_bytes / 1e6 / seconds(read)
    verify(found, noise(size_bytes))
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
    contender.chill()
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
    contender.chill()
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


def measure(site: Site, parts: set[str]) -> Iterator[Row]:
    ours = Corefs(site, 6, "ia")
    openssh = Corefs(site, 6, "ia-openssh", "--ssh", "openssh")
    sshfs, gluster = Sshfs(site), Gluster(site)
    everyone: list[Contender] = [ours, openssh, sshfs, gluster]
    if "sequential" in parts:
        rs = Corefs(site, 6, "rs", "--code", "rs", "-n", 6, "-k", 3)
        trials = [partial(write_speed, each) for each in (*everyone, rs)]
        ia, ia_ssh, _, dispersed, plain = _steady_medians(*trials)
        rs.rest()
        yield row("sequential write, IA (6,3)", "our RS (6,3)", ia, plain, "MB/s", 0.97)
        yield row("sequential write, paramiko", "GlusterFS", ia, dispersed, "MB/s", 1.0)
        yield row("sequential write, ssh", "GlusterFS", ia_ssh, dispersed, "MB/s", 1.3)
        ia, ia_ssh, *peers = _steady_medians(*[partial(read_speed, each) for each in everyone])
        faster = ("sshfs", "GlusterFS")[peers.index(max(peers))] + ", the faster peer"
        yield row("sequential cold read, paramiko", faster, ia, max(peers), "MB/s", 0.8)
        yield row("sequential cold read, ssh", faster, ia_ssh, max(peers), "MB/s", 1.1)
        yield from _with_hosts_down(ours)
        yield from _on_a_gigabit(ours)
    if "small" in parts:
        for contender in (ours, sshfs):
            if not (contender.path / "large").exists():
                write_speed(contender)
        mine, theirs = _steady_medians(
            *[partial(random_reads_per_s, each) for each in (ours, sshfs)]
        )
        yield row("random cold 4 KiB reads", "sshfs", mine, theirs, "reads/s", 0.5)
        mine, theirs = _steady_medians(*[partial(fsyncs_per_s, each) for each in (ours, gluster)])
        yield row("4 KiB write and fsync", "GlusterFS", mine, theirs, "fsyncs/s", 0.7)
        # GlusterFS gets a tenth of the files, or it would take most of the run.
        counts = ((ours, SMALL_FILES), (sshfs, SMALL_FILES), (gluster, SMALL_FILES // 10))
        mine, plain, dispersed = medians(
            *[partial(files_per_s, each, site.directory, count) for each, count in counts]
        )
        yield row("unpacking small files, then sync", "sshfs", mine, plain, "files/s", 1.2)
        yield row("unpacking small files, then sync", "GlusterFS", mine, dispersed, "files/s", 10)
    for each in (ours, openssh, sshfs, gluster):
        each.rest()
    gluster.stop()


def _with_hosts_down(ours: Corefs) -> Iterator[Row]:
    def read(down: int) -> float:
        ours.rest()
        for host in ours.hosts[:down]:
            host.stop()
        speed = read_speed(ours)
        for host in ours.hosts[:down]:
            host.start()
        return speed

    healthy, *degraded = _steady_medians(*[partial(read, down) for down in range(3)])
    for down, speed in enumerate(degraded, 1):
        yield row(f"sequential read, {down} down", "our healthy read", speed, healthy, "MB/s", 0.85)


def _on_a_gigabit(ours: Corefs) -> Iterator[Row]:
    ours.rest()
    with shaped([host.port for host in ours.hosts], 1000):
        written, read = medians(partial(write_speed, ours), partial(read_speed, ours))
        ours.rest()
    limit = payload_mb_per_s(1000)
    yield row("sequential write, 1 Gb/s", "half the link", written, limit / 2, "MB/s", 0.9)
    yield row("sequential read, 1 Gb/s", "the link", read, limit, "MB/s", 0.9)
