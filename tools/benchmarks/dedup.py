"""What repeated data costs on the wire and on the hosts, and what the index costs the client."""

import os
import random
import shutil
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from corefs_fuse.meta.extents import Extent
from corefs_fuse.meta.fingerprints import Fingerprint
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.store.segment import next_segment_id
from tools.benchmarks.cpu import cpu_s
from tools.benchmarks.files import MIB, noise, write_file
from tools.benchmarks.lab import Row, figure, row, run, seconds
from tools.benchmarks.vast import SCALE_VARIABLE
from tools.rig.site import Client, Site, corefs, digest_of, write_random
from tools.rig.syscalls import sync

_FILE_BYTES = 32 * MIB
_FOLDER_FILES, _FOLDER_FILE_BYTES = 304, 64 * 1024
_COPIES = _EDITS = 10
_INDEXED_GIB = 100


def _rsync(*args: object) -> None:
    run("rsync", "-a", *args)


def _edit(path: Path, places: int, seed: int) -> None:
    dice = random.Random(seed)
    with open(path, "r+b", buffering=0) as file:
        for offset in dice.sample(range(0, path.stat().st_size, 4096), places):
            os.pwrite(file.fileno(), dice.randbytes(4096), offset)
    os.utime(path, (seed, seed))  # rsync goes by size and time


def _database_bytes(path: Path, gib: int, indexed: bool) -> int:
    """Of made-up rows for one compressed file, as segments late in a large volume's life have."""
    meta, dice, segment = Metadata(path), random.Random(1), 2**50
    for number in range(gib * 256):
        segment = next_segment_id(segment) if number % 6 == 0 else segment
        position, sizes = number % 6 * 2 * MIB, dice.randbytes(256)
        meta.extents.put(Extent(3, number * 4 * MIB, 4 * MIB, segment, position, 4 * MIB, sizes))
        for skip in range(0, 4 * MIB, MIB) if indexed else ():
            meta.fingerprints.add(Fingerprint(segment, position, skip, MIB, dice.randbytes(16)))
        if number % 1024 == 1023:
            meta.take_steps()
            meta.save()
    meta.take_steps()
    meta.save(durable=True)
    meta.close()
    return path.stat().st_size


class Dedup:
    """IA (6,3) with the default settings. The sizes of the images and the clone follow --scale."""

    def __init__(self, site: Site) -> None:
        self.site, self.rig = site, site.start_hosts(6, relay=False)
        self.scale = float(os.environ[SCALE_VARIABLE])
        self.local = site.directory / "local"
        self.local.mkdir()

    def _volume(self, dedup: bool = True) -> Client:
        name = len(self.site.clients)
        client = self.site.init(addresses=[f"{host.address}/{name}" for host in self.rig.hosts])
        client.use_defaults(dedup)
        client.mount()
        return client

    def dedup(self) -> Iterator[Row]:
        yield from self._uploads()
        yield from self._images()
        yield self._cpu()
        sizes = [_database_bytes(self.local / f"{on}.db", _INDEXED_GIB, on) for on in (True, False)]
        index_mb = (sizes[0] - sizes[1]) / (_INDEXED_GIB * 2**30) * 1e6
        yield figure("the index, with compression", index_mb, "MB/TB", 100)

    def _uploads(self) -> Iterator[Row]:
        client, rig, local = self._volume(), self.rig, self.local
        top, image, folder = client.mountpoint, local / "image", local / "tree" / "old"
        folder.mkdir(parents=True)
        for number in range(_FOLDER_FILES):
            write_random(folder / str(number), _FOLDER_FILE_BYTES, number)
        write_random(image, _FILE_BYTES, "image")
        _rsync(image, folder.parent, top)
        client.remount()
        digests = {"copy": digest_of(image), "again": digest_of(image)}

        def sent(work: str, action: Callable[[], object], limit_mib: float) -> Row:
            before = rig.received_bytes
            action()
            sync(top)
            return figure(work, (rig.received_bytes - before) / MIB, "MiB sent", limit_mib)

        before = rig.sent_bytes
        yield sent("`cp` of 32 MiB", lambda: run("cp", top / "image", top / "copy"), 0.5)
        yield figure("the same `cp`", (rig.sent_bytes - before) / MIB, "MiB fetched", 0.5)
        yield sent("the same bytes written again", lambda: shutil.copy(image, top / "again"), 0.5)
        _edit(image, 1, 1)
        yield sent("`rsync -a` of them with 4 KiB changed", lambda: _rsync(image, top), 3)
        folder = folder.rename(folder.with_name("new"))
        renamed = "`rsync -a --delete` of a renamed folder of 19 MiB"
        yield sent(renamed, lambda: _rsync("--delete", folder.parent, top), 1)
        yield sent("32 MiB of zeros", lambda: (top / "zeros").write_bytes(bytes(_FILE_BYTES)), 0.5)
        (top / "image").unlink()
        client.run("gc", "--now")
        client.unmount()
        digests |= {f"tree/new/{each.name}": digest_of(each) for each in folder.iterdir()}
        self._check_elsewhere(client, digests)

    def _check_elsewhere(self, client: Client, digests: dict[str, str]) -> None:
        gone = self.rig.hosts[:3]
        for host in gone:
            host.stop()
        reader = self.site.attach(f"{self.rig.hosts[-1].address}/{self.site.clients.index(client)}")
        reader.mount("-o", "ro")
        if any(digest_of(reader.mountpoint / name) != digest for name, digest in digests.items()):
            raise SystemExit("a copy reads wrong from a new client with three hosts gone")
        reader.unmount()
        for host in gone:
            host.start()

    def _images(self) -> Iterator[Row]:
        client, size_bytes = self._volume(), max(round(1024 * self.scale), 1) * MIB
        top, image = client.mountpoint, self.local / "large"
        edits = max(round(_EDITS * self.scale), 1)
        (top / "images").mkdir()
        for number in range(_COPIES):
            write_file(image, noise(size_bytes))
            _edit(image, edits, number)
            _rsync(image, top / "images" / str(number))
        sync(top)
        stored = client.status()["used_bytes"] / size_bytes
        work = f"ten copies of {size_bytes // MIB:,} MiB, each with {edits} edits"
        yield figure(work, stored, "images stored", 1.2)
        took_s = seconds(lambda: corefs("clone", top / "images", top / "clone"))
        yield figure("`corefs clone` of those ten", took_s, "s", 2)
        if subprocess.run(["cmp", image, top / "clone" / str(_COPIES - 1)], check=False).returncode:
            raise SystemExit("a clone reads wrong")
        client.unmount()

    def _cpu(self) -> Row:
        """The two take turns, and the least of each counts."""
        size_bytes = max(round(256 * self.scale), 16) * MIB
        clients = [self._volume(True), self._volume(False)]
        costs: list[list[float]] = [[], []]
        for number in range(5):
            content = noise(size_bytes + MIB)[number:][:size_bytes]  # a shift makes it new
            for client, mine in zip(clients, costs, strict=True):
                path = client.mountpoint / str(number)
                mine.append(cpu_s(client, partial(write_file, path, content)))
        for client in clients:
            client.unmount()
        ours, theirs = (min(each) / size_bytes * 2**30 for each in costs)
        return row("CPU for new data", "without `dedup`", ours, theirs, "s/GiB", None) | {
            "limit": 1.1
        }
