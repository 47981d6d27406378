"""Snapshots with no faults about: many at once, their cost, the schedule, and a busy restore."""

import random
import sqlite3
from collections import Counter
from contextlib import closing
from itertools import product
from unittest import mock

import pytest
import trio

from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.extents import END_OF_FILE, MAX_EXTENT_BYTES
from corefs_fuse.meta.schema import INLINE, ROOT_INO, TREE_TABLES
from corefs_fuse.retention import Retention
from corefs_fuse.store.chunks import MAX_RUN_BYTES
from corefs_fuse.vfs import restore
from tests.sim import model
from tests.sim.snapshotting import check_diff, use_snapshots
from tests.sim.stage import Stage, scripted
from tests.sim.test_overtaken import away, cut_off
from tests.sim.world import run_world

SMALL = {"code": ("rs", 3, 2), "hosts": 3}


def past_rows(process):
    process.volume.committer.end_transaction()
    with closing(sqlite3.connect(process.volume.meta.path)) as db:
        return sum(db.execute(f"SELECT count(*) FROM past_{t}").fetchone()[0] for t in TREE_TABLES)


async def names(process):
    return [each.name for each in await process.volume.snapshots.listing()]


async def write(process, path, data, start=0):
    file = process.fs.open(model.inode_at(process.fs, path).ino, True)
    await process.fs.write(file, start, data)
    process.fs.release(file)


async def check_all(process, state):
    model.recognise(process.fs, [state])
    for path in model.files_in(state):
        await model.check_read(process.fs, path, state[path], 0, 2**20)
        await model.check_read(process.fs, path, state[path], len(state[path].content) // 2, 700)


async def check_sizes_and_sharers(process, state):
    """Against a count, byte by byte, of which trees use what."""
    listing = await process.volume.snapshots.listing()
    extents, trees, users = process.volume.meta.extents, {}, {}
    for path in model.files_in(state):
        ino = model.inode_at(process.fs, path).ino
        for extent in extents.overlapping(ino, 0, END_OF_FILE):
            users.setdefault(extent.segment, set()).add(ino)
            for at in range(extent.skip, extent.skip + extent.length):
                tree = path[1].decode() if path[:1] == model.SNAPSHOTS else None
                trees.setdefault((extent.segment, extent.position, at), set()).add(tree)
    for segment, inodes in users.items():
        assert {i for each in extents.in_segment(segment) for i in extents.sharers(each)} == inodes
    alone = Counter(
        next(iter(holders))
        for (segment, *_), holders in trees.items()
        if len(holders) == 1 and segment != INLINE
    )
    older = set()
    for each in listing:
        assert 0 <= each.unique_bytes - alone[each.name] <= sum(extents.inline_lengths())
        older.add(each.name)
        freed = sum(holders <= older for (segment, *_), holders in trees.items() if segment)
        assert 0 <= each.cumulative_bytes - freed <= sum(extents.inline_lengths())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_many_snapshots_agree_with_the_model(seed):
    async def play(world):
        stage, source, states = Stage(world), random.Random(seed), [{}]
        process = await stage.init(**SMALL, gc_delay_s=0)
        for step in range(1, 241):
            if source.random() < 0.2:
                await use_snapshots(process, states[-1], source, world.trace, states.append)
                model.recognise(process.fs, states[-1:])
            else:
                states.append(await model.change(process.fs, states[-1], source, world.trace))
            if step % 80 == 0:
                await process.upkeep.gc(at_once=True)
                await process.upkeep.trimmer.write_checkpoint()
                await check_all(process, states[-1])
                await check_sizes_and_sharers(process, states[-1])
                for pair in product(model.snapshots_in(states[-1]), repeat=2):
                    await check_diff(process, states[-1], *pair)
        report = await process.upkeep.fsck(quick=True)
        assert report.clean, report
        await check_all(await stage.attach(stage.hosts[0], follower=True), states[-1])
        for name in await names(process):
            await process.volume.snapshots.delete(name)
        assert past_rows(process) == 0

    run_world(play, seed)


def test_no_extent_is_longer_than_snapshots_look_back():
    assert MAX_RUN_BYTES <= MAX_EXTENT_BYTES


@scripted
async def test_a_snapshot_holds_only_what_changes(stage):
    process = await stage.init(**SMALL)
    for number in range(50):
        await stage.put(process, b"%d" % number, 10)
    await stage.put(process, b"large", 40_000)
    snapshots, fs = process.volume.snapshots, process.fs
    with_no_name = fs.open(fs.lookup(ROOT_INO, b"0").ino, True)
    fs.remove(ROOT_INO, b"0", False)
    assert (await snapshots.create("first")).warnings
    assert not (await snapshots.create("second")).warnings
    fs.release(with_no_name)
    assert past_rows(process) == 0

    for _ in range(3):
        await write(process, [b"large"], b"x" * 4096, 8192)
        await fs.fsync()
    assert past_rows(process) == 2  # the inode and one extent, for both snapshots
    await stage.put(process, b"new", 10_000)
    assert past_rows(process) == 3  # the root
    assert [each.unique_bytes for each in await snapshots.listing()] == [0, 0]
    assert [each.cumulative_bytes for each in await snapshots.listing()] == [0, 4096]
    await snapshots.delete("second")
    assert [each.unique_bytes for each in await snapshots.listing()] == [4096]


@scripted
async def test_other_clients_and_later_processes_sweep_too(stage):
    process = await stage.init(**SMALL)
    await stage.put(process, b"file", 5000)
    await process.volume.snapshots.create("gone")
    process.fs.remove(ROOT_INO, b"file", False)
    await process.fs.fsync()
    held = stage.blocks()[0]
    follower = await stage.attach(stage.hosts[0], follower=True)
    with mock.patch.object(process.volume.meta.past, "sweep", list):
        await process.volume.snapshots.delete("gone")
        assert past_rows(follower) > 0
        await trio.sleep(40)
        assert past_rows(follower) == 0
        await process.upkeep.gc(at_once=True)
        assert held and not held & stage.blocks()[0]
        assert (await process.upkeep.fsck()).clean
        await stage.unmount(process)
    process = await stage.mount(process.directory)
    assert past_rows(process) > 0
    await trio.sleep(40)
    assert past_rows(process) == 0


@scripted
async def test_fsck_finds_faults_in_a_snapshot(stage):
    process = await stage.init(**SMALL)
    await stage.put(process, b"file", 5000)
    await process.volume.snapshots.create("s")
    process.fs.remove(ROOT_INO, b"file", False)
    process.volume.meta._db.delete("past_inode", 3, 1)
    problems = (await process.upkeep.fsck(quick=True)).problems
    assert "/.snapshots/s/file: the snapshot has parts of it but no inode" in problems


@scripted
async def test_the_schedule_skips_idle_turns_and_prunes_only_its_own(stage):
    process = await stage.init(**SMALL)
    await stage.put(process, b"file", 10)
    await trio.sleep(70)
    assert await names(process) == []
    await process.volume.snapshots.create("2027-01-15T080000Z")  # as if scheduled, but by a person
    stage.settings.snapshot_every_s = 20
    process.upkeep.reconfigured.fire()
    await trio.sleep(50)
    assert len(await names(process)) == 1

    for turn in range(3):
        await write(process, [b"file"], b"%d" % turn)
        await trio.sleep(40)
    await stage.unmount(process)
    process = await stage.mount(process.directory)
    await trio.sleep(40)
    listing = await process.volume.snapshots.listing()
    assert [each.scheduled for each in listing] == [False, True, True, True]
    assert all(each.created % 20 < 1 for each in listing[1:])

    stage.settings.snapshot_keep = Retention(hourly=5)
    await trio.sleep(20)
    assert await names(process) == [listing[0].name, listing[-1].name]


@scripted
async def test_a_restore_overwrites_nothing_that_no_snapshot_has(stage):
    process = await stage.init(**SMALL)
    fs, snapshots = process.fs, process.volume.snapshots
    for name in (b"a", b"b", b"c"):
        await stage.put(process, name, 3000)
    await snapshots.create("old")
    for name in (b"a", b"b", b"c"):
        await write(process, [name], b"newer")
    steps = 0

    async def meanwhile(_stale):
        nonlocal steps
        if (steps := steps + 1) == 1:
            await write(process, [b"b"], b"newest")
            await stage.put(process, b"made meanwhile", 10)
        assert (await process.upkeep.fsck(quick=True)).clean

    with mock.patch.object(restore, "_SLICE_S", 0):
        report = await snapshots.restore(fs, "old", "/", None, meanwhile)
    assert steps > 4
    assert report.left_alone == ["/b", "/made meanwhile"]
    stage.contents[b"b"] = b"newest" + stage.contents[b"b"][6:]
    assert sorted(await stage.readable(process)) == [b"a", b"b", b"c", b"made meanwhile"]


@scripted
async def test_a_restore_that_cannot_be_done_changes_nothing(stage):
    process = await stage.init(**SMALL)
    await stage.put(process, b"file", 10)
    await process.fs.create(ROOT_INO, b"directory", 0o40700, 0, 0)
    await process.volume.snapshots.create("s")
    before = model.observe(process.fs)
    for text, *args in (
        ("no snapshot", "absent", "/", None),
        ("no /absent in the snapshot", "s", "absent", None),
        ("without '..'", "s", "file", "../out"),
        ("/.snapshots", "s", "file", ".snapshots/s/file"),
        ("is a directory", "s", "file", "directory"),
        ("is a directory", "s", "file", "/"),
        ("not a directory now", "s", "directory", "file/below"),
        ("over 255 bytes", "s", "file", "x" * 256),
    ):
        with pytest.raises(CorefsError, match=text):
            await process.volume.snapshots.restore(process.fs, *args, None)
    assert model.observe(process.fs) == before


@scripted
async def test_merged_changes_stay_out_of_the_other_clients_snapshot(stage):
    laptop = await away(stage, edited=3000, deleted=3000)
    await write(laptop, [b"edited"], b"x" * 700, 100)
    laptop.fs.remove(ROOT_INO, b"deleted", False)
    await stage.put(laptop, b"new", 3000)
    await stage.unmount(laptop)
    desktop = await stage.attach(stage.hosts[0])
    await desktop.volume.snapshots.create("theirs")
    frozen = {path: node for path, node in (await model.read_tree(desktop.fs)).items() if path[1:]}
    await stage.unmount(desktop)
    cut_off(stage, "first", 0)
    laptop = await stage.mount(laptop.directory)
    await laptop.upkeep.gc(at_once=True)
    merged = await model.read_tree(laptop.fs)
    assert {path: node for path, node in merged.items() if path[1:]} == frozen
    assert [path for path in merged if not path[1:]] == [(b"edited",), (b"new",)]
    assert merged[b"edited",].content[100:800] == b"x" * 700
    assert (await laptop.upkeep.fsck(quick=True)).clean
