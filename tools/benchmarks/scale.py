"""What an operation costs as a volume grows tenfold, and in two awkward shapes."""

import os
import random
import stat
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import trio

from corefs_fuse.daemon import control
from corefs_fuse.daemon.session import open_service
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.volume.directory import VolumeDirectory
from tools.benchmarks.files import MIB, noise, verify, write_file
from tools.benchmarks.lab import Corefs, Row, figure, medians, row, seconds
from tools.rig.site import Site

FILE_COUNTS = (100_000, 1_000_000)
DATA_GIB = (1, 10)
_WIDE = 100_000  # the first this many files share a directory
_CALLS = 2000
PIECE_BYTES = 256 * MIB


def path_of(number: int) -> str:
    return f"{0 if number < _WIDE else number // 1000}/file-{number}"


async def populate(path: Path, count: int) -> None:
    """Make files of 100 bytes through the engine, which is quicker than through a mount."""
    directory = VolumeDirectory(path)
    async with open_service(directory, directory.main, directory.read_key(str), "bench") as service:
        await service.volume.committer.start()
        fs, parents = service.volume.filesystem(), {}
        for number in range(count):
            parent, name = path_of(number).encode().split(b"/")
            if parent not in parents:
                parents[parent] = await fs.create(ROOT_INO, parent, stat.S_IFDIR | 0o755, 0, 0)
            inode = await fs.create(parents[parent].ino, name, stat.S_IFREG | 0o644, 0, 0)
            file = fs.open(inode.ino, for_writing=True)
            await fs.write(file, 0, noise()[number : number + 100])
            fs.release(file)
            if number % 500 == 0:
                await trio.lowlevel.checkpoint()
        await fs.fsync()
        await service.upkeep.trimmer.trim_when_due()
        await service.volume.close()


def _peak_mib(volume: Corefs) -> float:
    pid = control.request(volume.client.volume, "about")["pid"]
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def operations(volume: Corefs, count: int, calls: int = _CALLS) -> dict[str, Callable[[], float]]:
    """Trials that give the microseconds of an operation, on files that no cache has seen."""
    source = random.Random(count + calls)
    unseen = iter(source.sample(range(count), min(FILE_COUNTS)))

    def read(number: int) -> None:
        verify((volume.path / path_of(number)).read_bytes(), noise()[number : number + 100])

    def create(number: int) -> None:
        (volume.path / f"{path_of(number)}-{source.random()}").write_bytes(b"new")

    def fsync(number: int) -> None:
        write_file(volume.path / f"{path_of(number)}-synced", b"new")

    def look(number: int) -> None:
        os.stat(volume.path / path_of(number))

    def cost(operation: Callable[[int], None], calls: int) -> float:
        numbers = list(islice(unseen, calls))
        return seconds(lambda: list(map(operation, numbers))) / calls * 1e6

    # A client that has been running has its database in the page cache.
    (volume.client.volume / "meta.db").read_bytes()
    for parent in os.listdir(volume.path):
        os.stat(volume.path / parent)
    return {
        "stat": partial(cost, look, calls),
        "open and read": partial(cost, read, calls // 4),
        "create": partial(cost, create, calls),
        "create and fsync": partial(cost, fsync, calls // 10),
    }


def _mount_s(volume: Corefs) -> float:
    volume.rest()
    return seconds(volume.mount)


def _within(work: str, beside: str, large: float, small: float, unit: str) -> Row:
    return row(work, beside, large, small, unit, None) | {"limit": 1.5}


def with_many_files(site: Site, volume: Corefs) -> Iterator[Row]:
    """`volume` has been populated with the larger count."""
    small = Corefs(site, "fewer")
    trio.run(populate, small.client.volume, FILE_COUNTS[0])
    for each in (small, volume):
        each.chill()
    on_small, on_large = map(operations, (small, volume), FILE_COUNTS)
    for name in on_small:
        large_cost, small_cost = medians(on_large[name], on_small[name], runs=7)
        yield _within(f"{name}, 1,000,000 files", "100,000 files", large_cost, small_cost, "µs")
    small.rest()
    yield figure("clean mount, 1,000,000 files", medians(partial(_mount_s, volume))[0], "s", 3)
    yield figure("listing 100,000 entries", seconds(lambda: os.listdir(volume.path / "0")), "s")
    yield figure(
        "walking 1,000,000 files", seconds(lambda: sum(1 for _ in os.walk(volume.path))), "s"
    )
    yield figure("the daemon's peak memory after that walk", _peak_mib(volume), "MiB", 600)
    volume.rest()
    size_bytes = (volume.client.volume / "meta.db").stat().st_size
    yield figure("local database, for each file", size_bytes / FILE_COUNTS[1], "bytes")


def add_piece(top: Path) -> float:
    """Write one more file into a directory, and return the milliseconds that it took."""
    path, content = top / str(len(os.listdir(top))), noise(PIECE_BYTES)
    return seconds(lambda: write_file(path, content)) * 1000


def with_much_data(volume: Corefs, top: Path) -> Iterator[Row]:
    """`top` is an empty directory in the mounted volume, and is left with 10 GiB."""

    def read() -> float:
        found: list[bytes] = []
        took_s = seconds(lambda: found.append(unread.pop().read_bytes()))
        verify(found[0], noise(PIECE_BYTES))
        return took_s * 1000

    costs, peak_mib = [], 0.0
    for gib in DATA_GIB:
        while (len(os.listdir(top)) + 3) * PIECE_BYTES < gib * 2**30:
            add_piece(top)
        written = medians(partial(add_piece, top))
        peak_mib = max(peak_mib, _peak_mib(volume))
        volume.chill()
        unread = random.Random(gib).sample(sorted(top.iterdir()), 3)
        costs.append(written + medians(read))
    for name, large, small in zip(("write", "read"), costs[1], costs[0], strict=True):
        yield _within(f"{name} 256 MiB, 10 GiB stored", "1 GiB stored", large, small, "ms")
    yield figure("the daemon's peak memory", max(peak_mib, _peak_mib(volume)), "MiB", 600)
