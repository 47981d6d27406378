"""The paper's experiments at (20,10): repair, degraded reads and WordCount, IA beside RS."""

import os
import random
import sqlite3
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import cache, partial
from pathlib import Path

import trio

from corefs_fuse import runtime
from corefs_fuse.coding.planner import plan, strip_symbols
from corefs_fuse.meta.extents import Extent
from corefs_fuse.mount import control
from corefs_fuse.mount.session import open_service
from corefs_fuse.store.blocks import digest_of, frame_block
from corefs_fuse.store.chunks import CHUNK_BYTES
from corefs_fuse.store.segment import block_path, unpack_ref
from corefs_fuse.store.symbols import fetch_symbols
from corefs_fuse.store.uploader import put_block
from corefs_fuse.vfs.files import run_of
from corefs_fuse.volume.directory import VolumeDirectory
from tools.benchmarks.files import MIB, noise, verify, write_file
from tools.benchmarks.lab import (
    Corefs,
    Row,
    drop_caches,
    medians,
    payload_mb_per_s,
    row,
    seconds,
    shaped,
)
from tools.rig.site import Site

TEXT_BYTES = 64 * MIB
# Spread out, so that a segment loses data blocks and parity blocks in the usual proportions.
LOST_HOSTS = (3, 10, 16)
REPAIR_TARGETS = (4.5, 2.5, 1.8)
READ_TARGETS = (4.5, 3.0, 2.3)
_READERS = 4


def _blocks_on(volume: Corefs, lost: int) -> list[Path]:
    hosts = [volume.hosts[number] for number in LOST_HOSTS[:lost]]
    return [path for host in hosts for path in (host.directory / volume.name).glob("blocks/*/*")]


def repair_speed(volume: Corefs, lost: int) -> float:
    """Megabytes of the volume's data made whole per second, by a mount that is connected."""
    originals = {path: path.read_bytes() for path in _blocks_on(volume, lost)}
    for path in originals:
        path.unlink()
    drop_caches()
    reports = []
    took_s = seconds(lambda: reports.append(control.request(volume.client.volume, "repair")))
    for path, content in originals.items():
        verify(path.read_bytes(), content)
    return float(reports[0]["conventional_bytes"]) / 1e6 / took_s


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
    return ranges


@contextmanager
def _hosts_down(volume: Corefs, lost: int) -> Iterator[None]:
    volume.rest()
    hosts = [volume.hosts[number] for number in LOST_HOSTS[:lost]]
    for host in hosts:
        host.stop()
    volume.chill()
    yield
    volume.rest()
    for host in hosts:
        host.start()


def degraded_read_speed(volume: Corefs, lost: int) -> float:
    """Megabytes of lost blocks read per second."""

    def read(stretch: range) -> bytes:
        with open(volume.path / "large", "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)  # only what is asked for
            return os.pread(file.fileno(), len(stretch), stretch.start)

    volume.rest()
    ranges, found = _lost_ranges(volume, lost), list[bytes]()
    with _hosts_down(volume, lost), ThreadPoolExecutor(_READERS) as pool:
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


def wordcount_speed(volume: Corefs, lost: int) -> float:
    counts: list[Counter[bytes]] = []
    with _hosts_down(volume, lost), ProcessPoolExecutor(_READERS) as pool:
        count = partial(_count_words, volume.path / "text")
        took_s = seconds(lambda: counts.extend(pool.map(count, range(0, TEXT_BYTES, 4 * MIB))))
    if sum(counts, Counter()) != _word_counts():
        raise SystemExit("WordCount came out wrong")
    return TEXT_BYTES / 1e6 / took_s


@cache
def _word_counts() -> Counter[bytes]:
    return Counter(_text().split())


async def _repair_steps(path: Path, lost: int) -> dict[str, float]:
    """Milliseconds for each step of one full segment's repair, done one after another."""
    directory = VolumeDirectory(path)
    marks: dict[str, float] = {}
    async with open_service(directory, directory.main, directory.read_key(str), "bench") as service:
        volume = service.volume
        stored = filter(
            None, map(volume.inventory.get, volume.meta.catalog.ids_between(0, 2**62, -1))
        )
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
            verify(
                b"".join(map(digest_of, blocks.values())), b"".join(ref.digests[i] for i in indexes)
            )
        with step("upload and sync"):
            await runtime.run_all(lambda i: put_block(links[i], ref.id, i, blocks[i]), indexes)
    return marks


def _compare(ia: Corefs, rs: Corefs, megabits: int, judged: bool) -> Iterator[Row]:
    with shaped([host.port for host in ia.hosts], megabits):
        ia.chill()
        rs.chill()
        for lost, target in enumerate(REPAIR_TARGETS, 1):
            ours, theirs = medians(*[partial(repair_speed, each, lost) for each in (ia, rs)])
            work = f"repair, t = {lost}, {megabits} Mb/s"
            yield row(work, "our RS", ours, theirs, "MB/s", target if judged else None)
            if lost == 1 and judged:
                limit = payload_mb_per_s(megabits)
                yield row(f"RS {work}", "the link", theirs, limit, "MB/s", 0.85)
        ia.rest()
        rs.rest()
        for lost, target in enumerate(READ_TARGETS, 1):
            ours, theirs = medians(*[partial(degraded_read_speed, each, lost) for each in (ia, rs)])
            work = f"degraded read, t = {lost}, {megabits} Mb/s"
            yield row(work, "our RS", ours, theirs, "MB/s", target if judged else None)


def measure(site: Site, parts: set[str]) -> Iterator[Row]:
    while len(site.rig.hosts) < 20:
        site.rig.add_host()
    ia, rs = [Corefs(site, 20, f"{c}-20", "--code", c, "-n", 20, "-k", 10) for c in ("ia", "rs")]
    for volume in (ia, rs):
        volume.keep_segments_whole()

    def store(name: str, content: bytes) -> None:
        for volume in (ia, rs):
            volume.chill()
            write_file(volume.path / name, content)
            volume.rest()

    store("large", noise())
    if "recovery" in parts:
        yield from _compare(ia, rs, 200, judged=True)
    if "gigabit" in parts:
        yield from _compare(ia, rs, 1000, judged=False)
    with shaped([host.port for host in ia.hosts], 1000):
        for lost in range(1, 4) if "steps" in parts else ():
            runs = [trio.run(_repair_steps, ia.client.volume, lost) for _ in range(3)]
            for name in runs[0]:
                middle = sorted(each[name] for each in runs)[1]
                yield {"work": f"repair step, t = {lost}: {name}", "ours": middle, "unit": "ms"}
        if "wordcount" in parts:
            store("text", _text())
            for lost in range(4):
                ours, theirs = medians(*[partial(wordcount_speed, each, lost) for each in (ia, rs)])
                yield row(
                    f"WordCount, {lost} down, 1000 Mb/s", "our RS", ours, theirs, "MB/s", None
                )
