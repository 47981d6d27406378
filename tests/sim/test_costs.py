"""The SQL statements and round trips of common operations, which no machine changes.

A count that rises makes every such call dearer. Raise it here only for a gain that is worth that.
"""

from contextlib import contextmanager, suppress
from unittest import mock

import trio

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.vfs.attributes import CAPABILITIES
from corefs_fuse.vfs.calls import Refusal
from tests.sim.stage import scripted
from tests.sim.traffic import downloads, steady_hosts

ROUND_TRIP_S = 0.001


class Costs:
    def __init__(self):
        self.counts = {}

    @contextmanager
    def of(self, operation):
        """Count the caller's own statements, and the round trips that it waits for."""
        statements, task, started = [], trio.lowlevel.current_task(), trio.current_time()

        def noting(method):
            def run(database, sql, *values):
                if trio.lowlevel.current_task() is task:
                    statements.append(sql)
                return method(database, sql, *values)

            return run

        methods = {name: noting(getattr(Database, name)) for name in ("query", "write_rows")}
        with mock.patch.multiple(Database, **methods), steady_hosts(ROUND_TRIP_S):
            yield
        round_trips = round((trio.current_time() - started) / ROUND_TRIP_S)
        self.counts[operation] = len(statements), round_trips

    def require(self, limits):
        """So many statements at most, and exactly so many round trips."""
        assert self.counts.keys() == limits.keys() and any(sql for sql, _ in self.counts.values())
        for operation, (statements, round_trips) in self.counts.items():
            most, expected = limits[operation]
            assert statements <= most and round_trips == expected, self.counts


@scripted
async def test_changes(stage):
    process = await stage.init()
    fs, costs = process.fs, Costs()
    await stage.put(process, b"first", 100)
    await fs.fsync()
    await trio.sleep(0.5)
    with costs.of("look up a missing name"):
        assert not fs.find(ROOT_INO, b"new")
    with costs.of("create"):
        ino = (await fs.create(ROOT_INO, b"new", 0o100600, 0, 0)).ino
        file = fs.open(ino, True)
    with costs.of("ask for capabilities, 10 times"):
        for _ in range(10):
            with suppress(Refusal):
                fs.getxattr(ino, CAPABILITIES)
    with costs.of("write"):
        await fs.write(file, 0, b"x" * 100)
    with costs.of("set times, owner and mode"):
        for change in ({"mtime_ns": 1}, {"uid": 1}, {"mode": 0o644}):
            fs.setattr(ino, **change)
    with costs.of("close"):
        fs.release(file)
    with costs.of("fsync"):
        await fs.fsync()
    with costs.of("rename"):
        await fs.rename(ROOT_INO, b"new", ROOT_INO, b"renamed")
    with costs.of("delete"):
        fs.remove(ROOT_INO, b"renamed", as_directory=False)
    costs.require(
        {
            "look up a missing name": (1, 0),
            "create": (3, 0),
            "ask for capabilities, 10 times": (1, 0),
            "write": (0, 0),
            "set times, owner and mode": (0, 0),
            "close": (0, 0),
            "fsync": (12, 1),
            "rename": (8, 0),
            "delete": (9, 0),
        }
    )


@scripted
async def test_reads(stage):
    process = await stage.init(cache_size_bytes=2**22)
    for name, size_bytes in ((b"one", 400), (b"two", 400), (b"large", 100_000)):
        await stage.put(process, name, size_bytes)
    process = await stage.remount(process)
    fs, costs = process.fs, Costs()
    with costs.of("look up"):
        one = fs.lookup(ROOT_INO, b"one")
    with costs.of("stat"):
        fs.getattr(one.ino)
    with costs.of("list, with attributes"):
        assert len(list(fs.listing(ROOT_INO, 2))) == 3
    assert fs.small_file_now(one) == stage.contents[b"one"]
    two = fs.lookup(ROOT_INO, b"two")
    with costs.of("read a cached small file"):
        assert fs.small_file_now(two) == stage.contents[b"two"]

    process = await stage.remount(process, cold=True)
    fs = process.fs
    assert fs.small_file_now(fs.lookup(ROOT_INO, b"one")) is None
    file = fs.open(fs.lookup(ROOT_INO, b"large").ino, False)
    for at in (51_300, 53_300):
        with costs.of("read at random"), downloads() as counted:
            assert await fs.read(file, at, 10) == stage.contents[b"large"][at : at + 10]
    assert counted.requests == 1
    costs.require(
        {
            "look up": (2, 0),
            "stat": (0, 0),
            "list, with attributes": (4, 0),
            "read a cached small file": (1, 0),
            "read at random": (2, 1),
        }
    )
