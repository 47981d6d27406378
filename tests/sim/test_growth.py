"""Work that must not grow with the volume, counted in steps of SQLite and not in seconds."""

import stat
import sys
from contextlib import contextmanager
from unittest import mock

import pytest
import trio

from corefs_fuse import slices
from corefs_fuse.meta.conflicts import CONFLICTS_NAME
from corefs_fuse.meta.extents import FULL_SWEEP_DUE
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store import segment
from corefs_fuse.upkeep.hosts import listing
from corefs_fuse.upkeep.redundancy import policy
from corefs_fuse.upkeep.space import appraise, collect
from tests.sim import truth
from tests.sim.stage import Stage, scripted
from tests.sim.test_large_deletions import SMALL, content_of, is_swept, scatter, snapshot
from tests.sim.test_merge import BASE, apart
from tests.sim.world import run_world


@contextmanager
def counted(process):
    """Yields a list that gets an item for every instruction of SQLite."""
    steps, connection = [], process.volume.meta._db._connection
    connection.set_progress_handler(lambda: steps.append(1), 1)
    yield steps
    connection.set_progress_handler(None, 1)


async def make(process, parent, name, mode=stat.S_IFREG):
    return (await process.fs.create(parent, name, mode | 0o755, 1, 1)).ino


@scripted
async def test_listing_a_snapshot_of_replaced_files_is_linear(stage):
    process, costs = await stage.init(**SMALL), []
    tree, sizes = process.volume.meta.tree, (100, 1000)
    directories = [await make(process, ROOT_INO, b"%d" % size, stat.S_IFDIR) for size in sizes]
    for directory, size in zip(directories, sizes, strict=True):
        made = [await make(process, directory, b"%d" % number) for number in range(size)]
    await process.volume.snapshots.create("old")
    for directory, size in zip(directories, sizes, strict=True):
        for number in range(size):
            await make(process, directory, b"new")
            await process.fs.rename(directory, b"new", directory, b"%d" % number)
        view, listed = tree.find(snapshot(process, b"old"), b"%d" % size), []
        with counted(process) as steps:
            while page := tree.entries(view, listed[-1][2] if listed else 0, 10):
                listed += page
        costs.append(len(steps))
    assert [ino % 2**40 for _, ino, _ in listed] == made
    assert costs[1] < 12 * costs[0]


@scripted
async def test_status_assesses_only_the_layouts_in_trouble(stage):
    process = await stage.init(("rs", 4, 2), hosts=8)
    await stage.put(process, b"file", 150_000)
    await process.fs.fsync()
    await process.volume.committer.logs.wait_for_stragglers()
    await trio.sleep(5)
    layouts = [policy.unpack_layout(each.layout) for each in process.volume.meta.catalog.groups()]
    [link, *_] = process.volume.hosts.links.values()
    with (
        mock.patch.object(policy, "assess", wraps=policy.assess) as assess,
        mock.patch.object(slices, "_SLICE_S", 0),
    ):
        status = await process.upkeep.status()
        assert (status.state, assess.call_count) == ("healthy", 0) and len(layouts) > 20
        await stage.only(stage.hosts, *stage.hosts[1:])
        status = await process.upkeep.status()
    assert (status.state, status.can_lose) == ("degraded", 1)
    assert all(link.member.slot in call.args[0].homes for call in assess.call_args_list)
    on_host = [
        g for g in process.volume.meta.catalog.groups() if g.layout in _packed_on(link, layouts)
    ]
    assert status.hosts[0].stored_bytes == sum(group.length // 2 for group in on_host) > 0


def _packed_on(link, layouts):
    return {each.pack() for each in layouts if link.member.slot in each.homes}


@contextmanager
def as_if_large():
    with (
        mock.patch.object(segment, "_SHARD_BITS", 29),  # a directory for two segments
        mock.patch.object(slices, "_SLICE_S", 0),
        mock.patch.object(policy, "_PAGE", 4),
        mock.patch.object(appraise, "_EXTENTS_PER_PASS", 2),
        mock.patch.object(listing, "_BLOCKS_PER_INTERVAL", 6),
        mock.patch.multiple(collect, _MAX_SEGMENTS_LISTED=0, _CHANGES_PER_RELEASE=1),
    ):
        yield


@scripted
async def test_a_gc_with_nothing_to_free_costs_the_same_at_ten_times_the_size(stage):
    with as_if_large():
        process, costs = await stage.init(**SMALL), []
        for name, size_bytes in ((b"small", 30_000), (b"large", 270_000)):
            await stage.put(process, name, size_bytes)
            await process.upkeep.gc(at_once=True)
            with mock.patch.object(process.upkeep.trimmer, "trim_when_due"):
                await process.upkeep.gc(at_once=True)
                with counted(process) as steps:
                    assert not (await process.upkeep.gc(at_once=True)).deleted_blocks
            costs.append(len(steps))
    assert 0 < costs[1] <= 1.5 * costs[0]


@scripted
async def test_the_background_lists_a_few_blocks_at_a_time_and_gc_follows_it(stage):
    with as_if_large():
        process = await stage.init(**SMALL)
        await stage.put(process, b"file", 40_000)
        await process.upkeep.gc(at_once=True)
        host, names = stage.hosts[0], sorted(stage.blocks()[0])
        host.files[stray := f"{names[3]}.left.tmp"] = host.files[names[3]]
        host.lose(names[5])
        process = await stage.remount(process)
        with mock.patch.object(
            process.volume.inventory, "list_shard", wraps=process.volume.inventory.list_shard
        ) as list_shard:
            await trio.sleep(50)
            assert list_shard.call_count <= 4 * len(stage.hosts) and stray in host.files
        await trio.sleep(130 * len(names))
        assert names[5] in host.files
        await process.upkeep.gc()
    assert sorted(stage.blocks()[0]) == names


@pytest.mark.parametrize("steps", [5, 20, 40, 60, 80, 100, 130, 160, 200, 260, 400])
def test_gc_finishes_after_a_crash_in_the_middle(steps):
    async def play(world):
        stage = Stage(world)
        process = await stage.init(**SMALL)
        for name in (b"gone", b"kept"):
            await stage.put(process, name, 20_000)
        await process.upkeep.gc(at_once=True)
        process.fs.remove(ROOT_INO, b"gone", False)
        await process.volume.orphans.settle()
        await process.fs.fsync()

        def crash():
            process.directory = process.image()
            process.kill()

        world.tripwire.arm(steps, crash)
        process.spawn(lambda: process.upkeep._collector.run(sweep=False, at_once=True))
        await process._ended.wait()
        successor = await stage.mount(process.directory)
        await successor.upkeep.gc(at_once=True)
        catalog = successor.volume.meta.catalog
        assert await stage.readable(successor) == [b"kept"] and catalog.total_length() < 30_000
        truth.check_whole(successor.volume, world.machines)

    with as_if_large():
        run_world(play)


@scripted
async def test_gc_counts_all_segments_anew_after_an_earlier_release_has_deleted(stage):
    with as_if_large():
        process = await stage.init(**SMALL)
        await stage.put(process, b"gone", 40_000)
        await process.upkeep.gc(at_once=True)
        meta = process.volume.meta
        with mock.patch.object(meta.slack, "note_shrunk"):
            process.fs.remove(ROOT_INO, b"gone", False)
            await process.volume.orphans.settle()
            await process.fs.fsync()
        meta.values.set(FULL_SWEEP_DUE, True)
        await process.upkeep.gc(at_once=True)
    assert meta.catalog.total_length() < 5000


@apart
async def test_a_conflict_is_put_aside_at_any_depth(laptop, desk, stage):
    depth, process = sys.getrecursionlimit() + 100, laptop.process
    for shell in (laptop, desk):
        directory = shell.inode("private").ino
        for _ in range(depth):
            directory = await make(shell.process, directory, b"d", stat.S_IFDIR)
        await make(shell.process, directory, b"both")
    await stage.unmount(desk.process)
    stage.reach(True)
    await trio.sleep(30)
    tree = process.volume.meta.tree
    ino = tree.find(ROOT_INO, CONFLICTS_NAME)
    while children := list(tree.children(ino)):
        [(_, ino)] = children
    assert tree.path_of(ino).endswith(b"Z/private" + b"/d" * depth + b"/both")


@scripted
async def test_a_pin_follows_a_file_at_any_depth(stage):
    process, directory = await stage.init(**SMALL, cache_size_bytes=2**20), ROOT_INO
    await stage.put(process, b"file", 3000)
    await process.fs.fsync()
    await process.service.pins.pin(["/file"])
    for _ in range(5000):
        directory = await make(process, directory, b"d", stat.S_IFDIR)
    await process.fs.rename(ROOT_INO, b"file", directory, b"file")
    await process.service.pins.pin(["/"])
    moved, everything = (await process.service.pins.listing()).pins
    assert moved.path == "/d" * 5000 + "/file"
    assert moved.size_bytes == everything.size_bytes > 3000


@apart
async def test_a_merge_reads_only_the_extents_that_were_written(laptop, desk, stage):
    await stage.merge()
    before = await scatter(laptop.process, 200)
    await laptop.process.fs.fsync()
    await stage.unmount(laptop.process)
    stage.reach(False)
    laptop.__init__(await stage.mount(laptop.process.directory))
    desk.__init__(await stage.mount(desk.process.directory, "second"))
    await desk.write("open/doc", b"more")
    await laptop.write("big", b"new", appends=False)
    ours, read = laptop.process.volume.meta.extents, []
    overlapping = ours.overlapping

    def noted(*arguments):
        read.extend(found := overlapping(*arguments))
        return found

    with mock.patch.object(ours, "overlapping", noted):
        await stage.unmount(desk.process)
        stage.reach(True)
        await trio.sleep(5.5)
        while not laptop.process.adoptions:
            await trio.sleep(0.01)
    assert 0 < sum(extent.ino == laptop.inode("big").ino for extent in read) < 20
    files = await laptop.files()
    assert (files["big"][0], files["open/doc"][0]) == (b"new" + before[3:], BASE + b"more")


@scripted
async def test_a_crash_in_the_restore_of_a_large_file_leaves_the_old_one(stage):
    process = await stage.init(**SMALL)
    before = await scatter(process, 12)
    await process.volume.snapshots.create("old")
    process.fs.setattr(process.fs.lookup(ROOT_INO, b"big").ino, size=5)
    snapshots = process.volume.snapshots
    wait_for_room = snapshots._wait_for_room

    async def crash_if_half_done():
        await wait_for_room()
        tree = process.volume.meta.tree
        if any(tree.require(ino).allocated > len(before) // 3 for ino in tree.orphans()):
            await process.fs.fsync()
            process.directory = process.image()
            process.kill()
            await trio.sleep_forever()

    with mock.patch("corefs_fuse.vfs.restore._SLICE_S", 0):
        with mock.patch.object(snapshots, "_wait_for_room", crash_if_half_done):
            process.spawn(lambda: snapshots.restore(process.fs, "old", "/big", None, None))
            await process._ended.wait()
        process = await stage.mount(process.directory)
        assert await content_of(process) == before[:5] and not is_swept(process)
        await trio.sleep(5)
        assert is_swept(process)
        inodes = set()
        for _ in range(2):  # the second finds it right
            await process.volume.snapshots.restore(process.fs, "old", "/big", None, None)
            inodes.add(process.fs.lookup(ROOT_INO, b"big").ino)
    assert await content_of(process) == before and len(inodes) == 1
    assert (await process.upkeep.fsck()).clean
