"""Reading ahead across files and across the pieces of one file, on hosts that are far away."""

import random
import stat
from unittest import mock

import trio

from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store import segment
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.upkeep.upkeep import Upkeep
from corefs_fuse.vfs import loader, prefetch, reading
from tests.sim import model
from tests.sim.stage import scripted
from tests.sim.traffic import cost_of, downloads, read_through

ROUND_TRIP_S = 1.0  # far above the hosts' own jitter
FILE_BYTES = 700


def roomy(script):
    """Segments and requests hold many files, as they do at full size."""

    async def run(stage):
        with (
            mock.patch.object(segment, "BLOCK_BYTES", 40_000),
            mock.patch.multiple(loader, REQUEST_BYTES=60_000, _CACHE_BYTES=2**22),
            mock.patch.object(reading, "_MAX_WINDOW_BYTES", 60_000),
            # Upkeep would download too, and would join the pieces of a file.
            mock.patch.object(Upkeep, "run", lambda _: trio.sleep_forever()),
            mock.patch.object(prefetch, "_ADVANCE_BYTES", 80),
        ):
            await script(stage)

    run.__name__, run.__module__ = script.__name__, script.__module__
    return scripted(run)


async def far_and_cold(stage, process):
    for host in stage.hosts:
        host.delay_s = 0
    process = await stage.remount(process)
    for host in stage.hosts:
        host.delay_s = ROUND_TRIP_S * 0.6
    await trio.sleep(20)  # until probes have measured that, or every host would seem late
    return process


async def make_tree(stage, process, paths):
    """The names are made in the order given, and the contents in another."""
    fs, draw, inodes = process.fs, random.Random(1), {}
    for path in paths:
        parent, names = ROOT_INO, path.split(b"/")
        for depth, name in enumerate(names, 1):
            if (key := b"/".join(names[:depth])) not in inodes:
                mode = stat.S_IFREG if key == path else stat.S_IFDIR
                inodes[key] = (await fs.create(parent, name, mode | 0o700, 0, 0)).ino
            parent = inodes[key]
    for path in draw.sample(paths, len(paths)):
        stage.contents[path] = draw.randbytes(FILE_BYTES)
        file = fs.open(inodes[path], True)
        await fs.write(file, 0, stage.contents[path])
        fs.release(file)


def as_listed(fs, path):
    for name, inode, _ in list(fs.listing(model.inode_at(fs, path.split(b"/")).ino, 2)):
        inner = path + b"/" + name
        yield from as_listed(fs, inner) if stat.S_ISDIR(inode.mode) else [inner]


def shuffled_paths(top, count, directories):
    paths = [b"%s/%d/%d/%03d" % (top, n % directories, n % 3, n) for n in range(count)]
    return random.Random(0).sample(paths, count)


@roomy
async def test_a_walk_in_any_order_waits_for_few_round_trips_and_keeps_to_its_tree(stage):
    process = await stage.init()
    paths = shuffled_paths(b"tree", 400, 10)
    await make_tree(stage, process, paths + shuffled_paths(b"other", 200, 2))
    listed = list(as_listed(process.fs, b"tree"))
    by_name = sorted(paths)
    for order, most_waits in ((listed, 8), (by_name, 8), (by_name[::-1], 8), (paths, 20)):
        process = await far_and_cold(stage, process)
        started = trio.current_time()
        with downloads() as counted:
            await cost_of(stage, process, *order)
            waits = (trio.current_time() - started) / ROUND_TRIP_S
            await trio.sleep(5)
        assert waits < most_waits
        assert counted.requests < len(paths) / 2
        assert counted.size_bytes < 1.1 * len(paths) * FILE_BYTES


@roomy
async def test_a_walk_of_a_snapshot_is_read_ahead_too(stage):
    process = await stage.init()
    await make_tree(stage, process, shuffled_paths(b"tree", 150, 4))
    await process.volume.snapshots.create("s")
    process = await far_and_cold(stage, process)
    started = trio.current_time()
    for path in as_listed(process.fs, b".snapshots/s/tree"):
        assert await read_through(process, path) == stage.contents[path.split(b"/", 2)[2]]
    assert trio.current_time() - started < 8 * ROUND_TRIP_S


@roomy
async def test_one_file_or_spots_of_large_ones_cost_little_more_than_is_read(stage):
    process = await stage.init()
    paths = shuffled_paths(b"tree", 60, 1)
    await make_tree(stage, process, paths)
    for number in range(10):
        await stage.put(process, b"large%d" % number, 20_000)
    process = await far_and_cold(stage, process)
    with downloads() as counted:
        await cost_of(stage, process, paths[0])
        await trio.sleep(5)
    assert counted.requests == 1
    assert counted.size_bytes < 1.1 * FILE_BYTES
    with downloads() as counted:
        for number in range(10):
            file = process.fs.open(process.fs.lookup(ROOT_INO, b"large%d" % number).ino, False)
            for at in (0, 8192, 19_900):
                await process.fs.read(file, at, 100)
        await trio.sleep(5)
    assert counted.size_bytes < 30 * 600


@roomy
async def test_a_file_of_many_pieces_is_read_with_few_requests(stage):
    process = await stage.init()
    fs, draw = process.fs, random.Random(0)
    await stage.put(process, b"rewritten", 100_000)
    content = bytearray(stage.contents[b"rewritten"])
    file = fs.open(fs.lookup(ROOT_INO, b"rewritten").ino, True)
    for at in draw.sample(range(0, 100_000, 64), 1000):
        content[at : at + 32] = data = draw.randbytes(32)
        await fs.write(file, at, data)
    stage.contents[b"rewritten"] = bytes(content)
    for lost, most_requests in ((0, 100), (2, 400)):  # for 2,000 extents
        process = await far_and_cold(stage, process)
        await stage.only(stage.hosts, *stage.hosts[lost:])
        started = trio.current_time()
        with downloads() as counted:
            await cost_of(stage, process, b"rewritten")
        assert trio.current_time() - started < 10 * ROUND_TRIP_S
        assert counted.requests < most_requests


@roomy
async def test_with_near_hosts_guessing_rests_while_files_are_read_at_random(stage):
    process = await stage.init()
    paths = shuffled_paths(b"tree", 600, 10)
    await make_tree(stage, process, paths)
    for host in stage.hosts:
        host.delay_s = 0
    process = await stage.remount(process)
    with mock.patch.object(Hosts, "typical_latency_s", 0.001):  # whatever the jitter of these hosts
        with downloads() as counted:
            await cost_of(stage, process, *paths[:40])
            await trio.sleep(5)
        assert counted.size_bytes < 2 * 40 * FILE_BYTES
        with downloads() as counted:
            await cost_of(stage, process, *sorted(paths[40:]))
        assert counted.requests < len(paths) / 2
