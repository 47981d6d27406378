"""Two large volumes: what `scale` measures on them, then what snapshots and a restore cost."""

import os
import random
import shutil
import sqlite3
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from copy import copy
from functools import partial
from itertools import islice, product
from pathlib import Path

import trio

from backends.address import parse_address
from corefs_fuse.daemon import commands, control
from corefs_fuse.store.addresses import AddressBook
from corefs_fuse.store.keys import Keys
from corefs_fuse.volume.directory import VolumeDirectory
from tools.benchmarks import scale
from tools.benchmarks.files import noise, verify
from tools.benchmarks.lab import Corefs, Row, figure, medians, row, seconds
from tools.rig.faults import measured
from tools.rig.site import Site

_SNAPSHOTS = 100
_CHANGES_BETWEEN = 5
_RUNS, _CALLS = 51, 100  # short trials, so that a slow moment of the machine meets both sides
_RESTORED_PIECES = 10 * 2**30 // scale.PIECE_BYTES


def _twin(site: Site, volume: Corefs) -> Corefs:
    """A copy of an unmounted volume, and of its directories on the hosts."""
    twin = copy(volume)
    twin.client = site.client()
    twin.path = twin.client.mountpoint
    shutil.copytree(volume.client.volume, twin.client.volume)
    moved = {}
    for host in volume.hosts:
        shutil.copytree(host.directory / volume.name, host.directory / "twin")
        old, new = (parse_address(f"{host.address}/{name}").url for name in (volume.name, "twin"))
        moved[old] = new
    directory = VolumeDirectory(twin.client.volume)
    volume_id = Keys(directory.read_key(str)).volume_id
    book = AddressBook(local_urls=moved, proven_urls=list(moved.values()))
    directory.write_members(volume_id, directory.read_members(volume_id)[0], book)
    return twin


def _database_bytes(volume: Corefs) -> int:
    """Free pages are left out, or they would hide what is added."""
    sql = (
        "SELECT page_size * (page_count - freelist_count) "
        "FROM pragma_page_size, pragma_page_count, pragma_freelist_count"
    )
    with closing(sqlite3.connect(volume.client.volume / "meta.db")) as database:
        return int(database.execute(sql).fetchone()[0])


def _pause_ms(volume: Corefs, work: Callable[[], object]) -> float:
    """The longest that the mount takes over a call while `work` runs. No cache answers this one."""
    longest_s = 0.0
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        while not future.done():
            longest_s = max(longest_s, seconds(lambda: os.listxattr(volume.path)))
            time.sleep(0.001)
        future.result()
    return longest_s * 1000


def _take_many(volume: Corefs, plain: Corefs, count: int) -> Iterator[Row]:
    """`plain` gets the same changes and commits, so that only the snapshots set them apart."""
    numbers = iter(random.Random(1).sample(range(count), _SNAPSHOTS * _CHANGES_BETWEEN))
    before_bytes, pauses_ms = _database_bytes(volume), []
    for turn in range(_SNAPSHOTS):
        take = partial(control.ask, volume.client.volume, commands.CreateSnapshot(str(turn)))
        pauses_ms.append(_pause_ms(volume, take))
        for number, each in product(list(islice(numbers, _CHANGES_BETWEEN)), (volume, plain)):
            path = each.path / scale.path_of(number)
            path.write_bytes(noise()[number : number + 100])
            Path(f"{path}-{turn}").write_bytes(b"new")
        for each in (volume, plain):
            control.ask(each.client.volume, commands.Sync())
    growth = 100 * (_database_bytes(volume) / before_bytes - 1)
    files = f"{count:,} files"
    yield figure(f"pause for a snapshot, {files}, median", statistics.median(pauses_ms), "ms")
    yield figure(f"the longest of {_SNAPSHOTS} such pauses", max(pauses_ms), "ms", 50)
    yield figure("growth of the database over those snapshots", growth, "%", 5)


class ManyFiles:
    def __init__(self, site: Site) -> None:
        self.site, self.count = site, scale.FILE_COUNTS[-1]
        site.start_hosts(6, relay=False)
        self.volume = Corefs(site, "many")
        trio.run(scale.populate, self.volume.client.volume, self.count)

    def many(self) -> Iterator[Row]:
        return scale.with_many_files(self.site, self.volume)

    def snapshots(self) -> Iterator[Row]:
        volume, count = self.volume, self.count
        plain = _twin(self.site, volume)
        for each in (plain, volume):
            each.mount()
        yield from _take_many(volume, plain, count)
        for each in (plain, volume):
            each.rest()
            each.mount()
        ours, theirs = (scale.operations(each, count, _CALLS) for each in (volume, plain))
        for name in ours:
            cost, plain_cost = medians(ours[name], theirs[name], runs=_RUNS)
            found = row(f"{name}, {_SNAPSHOTS} snapshots", "none", cost, plain_cost, "µs", None)
            yield found | {"limit": 1.2}
        plain.rest()
        ask = partial(control.ask, volume.client.volume)
        yield figure("listing them", seconds(partial(ask, commands.ListSnapshots())) * 1000, "ms")
        yield from _delete_a_large_one(volume, count // 50)


def _delete_a_large_one(volume: Corefs, count: int) -> Iterator[Row]:
    ask, top = partial(control.ask, volume.client.volume), volume.path / "doomed"
    top.mkdir()
    for number in range(count):
        (top / str(number)).write_bytes(noise()[number : number + 100])
    ask(commands.CreateSnapshot("large"))
    shutil.rmtree(top)
    ask(commands.Sync())
    pause_ms = _pause_ms(volume, partial(ask, commands.DeleteSnapshot("large")))
    yield figure(f"longest pause in deleting one that alone holds {count:,} files", pause_ms, "ms")


class MuchData:
    def __init__(self, site: Site) -> None:
        self.rig = site.start_hosts(6, relay=False)
        self.volume = Corefs(site, "much")
        self.volume.mount()
        self.top = self.volume.path / "data"
        self.top.mkdir()

    def large(self) -> Iterator[Row]:
        return scale.with_much_data(self.volume, self.top)

    def restore(self) -> Iterator[Row]:
        volume, top = self.volume, self.top
        while len(os.listdir(top)) < _RESTORED_PIECES:
            scale.add_piece(top)
        volume.client.run("snapshot create", "full")
        shutil.rmtree(top)
        volume.rest()
        with measured(self.rig) as cost:
            volume.client.run("snapshot restore", "full", "data")
        volume.mount()
        for number in (0, _RESTORED_PIECES - 1):
            verify((top / str(number)).read_bytes(), noise(scale.PIECE_BYTES))
        yield figure("restoring 10 GiB, the whole command", cost.seconds, "s")
        yield figure("what it sends to all six hosts", cost.up_bytes / 1024, "KiB", 1024)
        yield figure("what it fetches from them", cost.down_bytes / 1024, "KiB", 1024)
