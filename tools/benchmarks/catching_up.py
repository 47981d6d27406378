"""A reader that has missed a day, and a new checkpoint, on a vast volume and a tenth of one."""

import os
import random
import shutil
import signal
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing
from copy import copy

import msgspec

from corefs_fuse.daemon import control
from corefs_fuse.log.checkpoint import ARCHIVE, CHECKPOINT, Archive, Checkpoint
from corefs_fuse.store.segment import block_path
from corefs_fuse.volume.directory import Workspace
from tools.benchmarks import fabricate, phantoms
from tools.benchmarks.files import MIB, write_file
from tools.benchmarks.lab import Row, figure, row
from tools.benchmarks.vast import SCALE_VARIABLE, Mounted
from tools.rig.site import Site, eventually

_NEW_FILES, _CHANGED_FILES = 10_000, 2000  # in a day


def _setting(volume: Mounted, name: str) -> bytes:
    uri = f"{(volume.client.volume / 'meta.db').as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, uri=True)) as db:
        return bytes(db.execute("SELECT value FROM setting WHERE key = ?", (name,)).fetchone()[0])


def _archive(volume: Mounted) -> Archive:
    return msgspec.msgpack.decode(_setting(volume, ARCHIVE.name), type=Archive)


def _reader_of(volume: Mounted) -> Mounted:
    """A read-only mount. It starts from a copy of the database, which is quicker than attach."""
    workspace = Workspace(volume.client.volume / "follower-1", follower=True)
    shutil.rmtree(workspace.path, ignore_errors=True)
    workspace.path.mkdir()
    shutil.copyfile(volume.client.volume / "meta.db", workspace.database)
    workspace.seal()
    reader = copy(volume)
    reader.client, reader.hold_ups_ms = copy(volume.client), {}
    reader.path = reader.client.mountpoint = volume.top / "reader"
    reader.path.mkdir(exist_ok=True)
    reader.client.mount("-o", "ro")
    reader.pid = control.request(workspace.path, "about")["pid"]
    return reader


def _work_for_a_day(volume: Mounted) -> str:
    """Return the name of the last file. Some of the records have then left the log."""
    source, recipe, archive = random.Random(), volume.recipe, _archive(volume)
    write_file(volume.path / "large", source.randbytes(MIB))  # with `dedup` this gives format 3
    top = volume.path / f"day-{time.time_ns()}"
    for number in range(_NEW_FILES):
        (directory := top / str(number // 100)).mkdir(parents=True, exist_ok=True)
        (directory / str(number)).write_bytes(source.randbytes(100))
    names = [name for name in os.listdir(volume.path) if name.isdigit()]
    for _ in range(_CHANGED_FILES):
        path = (
            volume.path / source.choice(names) / str(source.randrange(recipe.files_per_directory))
        )
        os.setxattr(path, "user.tag", source.randbytes(3000))
    write_file(top / "last", b"")
    eventually(lambda: _archive(volume).resume_seq > archive.resume_seq, 120)
    return f"{top.name}/last"


def _catch_up_ms(volume: Mounted, reader: Mounted) -> float:
    os.kill(reader.pid, signal.SIGSTOP)
    try:
        last = _work_for_a_day(volume)
        time.sleep(5)
        before_s = reader.cpu_s()
    finally:
        os.kill(reader.pid, signal.SIGCONT)
    with reader.watched("catching up"):
        eventually((reader.path / last).exists, 600)
    return (reader.cpu_s() - before_s) * 1000


def _write_checkpoint(volume: Mounted) -> float:
    """Lose a part of the base, which brings a new one. Return the daemon's CPU seconds."""
    base_seq = _archive(volume).base_seq
    lost = msgspec.msgpack.decode(_setting(volume, CHECKPOINT.name), type=Checkpoint).runs[0]
    for host in fabricate.hosts_of(volume.top):
        for index in range(volume.recipe.code.n):
            (host / block_path(lost.segment, index)).unlink(missing_ok=True)
    before_s = volume.cpu_s()
    with volume.watched("a new checkpoint"):
        volume.ask("repair")
        eventually(lambda: _archive(volume).base_seq > base_seq, 3600)
    return volume.cpu_s() - before_s


class CatchingUp:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._scale = float(os.environ.get(SCALE_VARIABLE, 1))
        phantoms.install()

    def behind(self) -> Iterator[Row]:
        costs_ms, readers = [], []
        both = [Mounted(self._site, fabricate.many_files(self._scale * s)) for s in (1, 0.1)]
        for volume in both:
            readers.append(reader := _reader_of(volume))
            self._site.clients.append(reader.client)
            volume.mount()
            costs_ms.append(min(_catch_up_ms(volume, reader) for _ in range(2)))
            reader.client.unmount()
            volume.client.unmount()
        large, small = (each.recipe.name for each in both)
        work = f"catching up on a day, {large}"
        yield row(work, small, costs_ms[0], costs_ms[1], "ms", None) | {"limit": 1.5}
        worst_ms = max(each.hold_ups_ms["catching up"] for each in readers)
        yield figure("hold-up: catching up", worst_ms, "ms", 100)

    def checkpoint(self) -> Iterator[Row]:
        for recipe in (fabricate.many_files(self._scale), fabricate.much_data(self._scale)):
            volume = Mounted(self._site, recipe)
            volume.mount()
            yield figure(f"a new checkpoint, {recipe.name}: CPU", _write_checkpoint(volume), "s")
            yield figure("its hold-up", volume.hold_ups_ms["a new checkpoint"], "ms", 100)
            yield figure("the daemon's peak memory", volume.peak_mib(), "MiB", 600)
            volume.client.unmount()
