"""Work that must not grow with the volume, counted in steps of SQLite and not in seconds."""

import stat
import sys
from contextlib import contextmanager
from unittest import mock

import trio

from corefs_fuse import slices
from corefs_fuse.meta.conflicts import CONFLICTS_NAME
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.upkeep.redundancy import policy
from tests.sim.stage import scripted
from tests.sim.test_large_deletions import SMALL, content_of, is_swept, scatter, snapshot
from tests.sim.test_merge import BASE, apart


@contextmanager
def counted(process):
    """Yields a list that gets an item for every 100 instructions of SQLite."""
    steps, connection = [], process.volume.meta._db._connection
    connection.set_progress_handler(lambda: steps.append(1), 100)
    yield steps
    connection.set_progress_handler(None, 100)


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
    assert 0 < len(read) < 20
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
