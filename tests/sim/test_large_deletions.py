"""Truncating and deleting files of many extents: whole at once, and swept in batches."""

import itertools
import random
from unittest import mock

import pytest
import trio

from corefs_fuse.meta import extents
from corefs_fuse.meta.extents import BATCH_EXTENTS as REAL_BATCH_EXTENTS
from corefs_fuse.meta.schema import ROOT_INO, SNAPSHOTS_INO
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.vfs.contents import KEEP_SIZE, PUNCH_HOLE
from tests.sim.stage import Stage, scripted
from tests.sim.test_merge import apart
from tests.sim.test_sharing import remove, shared
from tests.sim.world import run_world

SMALL = {"code": ("rs", 3, 2), "hosts": 3, "gc_delay_s": 0}
STRIDE = 100


async def scatter(process, count, name=b"big"):
    """Make a file of so many extents, with holes between them. Return its bytes."""
    fs, content = process.fs, bytearray()
    inode = await fs.with_locks(lambda: fs.create(ROOT_INO, name, 0o100600, 0, 0))
    file = fs.open(inode.ino, True)
    for number in range(count):
        data = random.Random(number).randbytes(70)
        await fs.with_locks(lambda at=number * STRIDE, data=data: fs.write(file, at, data))
        content += bytes(number * STRIDE - len(content)) + data
    fs.release(file)
    process.volume.committer.end_transaction()
    return bytes(content)


async def content_of(process, parent=ROOT_INO):
    if not (ino := process.volume.meta.tree.find(parent, b"big")):
        return None
    file = process.fs.open(ino, False)
    content = bytes(await process.fs.read(file, 0, 2**20))
    process.fs.release(file)
    return content


def snapshot(process, name):
    return process.volume.meta.tree.find(SNAPSHOTS_INO, name)


def is_swept(process):
    return not (process.volume.files.unswept() or process.volume.meta.tree.orphans())


async def truncate(process, before):
    ino = process.fs.lookup(ROOT_INO, b"big").ino
    process.fs.setattr(ino, size=130)
    process.fs.setattr(ino, size=len(before))
    return before[:130].ljust(len(before), b"\0")


async def punch(process, before):
    file = process.fs.open(process.fs.lookup(ROOT_INO, b"big").ino, True)
    await process.fs.fallocate(file, PUNCH_HOLE | KEEP_SIZE, 130, 900)
    process.fs.release(file)
    return before[:130] + bytes(900) + before[1030:]


async def delete(process, _):
    await remove(process, b"big")


@pytest.mark.parametrize("change", [truncate, punch, delete])
def test_a_crash_after_any_batch_leaves_the_whole_change(change):
    async def play(world):
        stage = Stage(world)
        process = await stage.init(**SMALL)
        before = await scatter(process, 12)
        await process.volume.snapshots.create("old")
        after = await change(process, before)
        images, committer = [], process.volume.committer
        end_transaction = committer.end_transaction

        def take_image():
            saved = end_transaction()
            if not is_swept(process):
                images.append(process.image())
            return saved

        with mock.patch.object(committer, "end_transaction", take_image):
            await stage.only(stage.hosts)  # so that each image is ahead of the hosts
        assert is_swept(process) and len(images) >= 3
        await process.stop()
        for image in images:
            process = await stage.mount(image)
            assert not is_swept(process) or change is delete
            assert process.volume.meta.tree.find(ROOT_INO, b"big") or after is None
            await trio.sleep(4)
            assert is_swept(process)
            await process.stop()
        await stage.only(stage.hosts, *stage.hosts)
        process = await stage.mount(images[1])
        assert await content_of(process) == after
        assert await content_of(process, snapshot(process, b"old")) == before
        assert (await process.upkeep.fsck()).clean

    run_world(play)


@pytest.mark.parametrize("change", [truncate, punch, delete])
def test_a_new_client_finishes_what_a_lost_one_began(change):
    async def play(world):
        stage = Stage(world)
        process = await stage.init(**SMALL)
        before = await scatter(process, 12)
        after = await change(process, before)
        await process.upkeep.trimmer.write_checkpoint()
        assert not is_swept(process)
        await process.stop()
        process = await stage.attach(stage.hosts[0], takeover=True)
        assert await content_of(process) == after
        assert (await process.upkeep.fsck()).clean
        await process.upkeep.gc(at_once=True)
        assert is_swept(process) and await content_of(process) == after

    run_world(play)


@scripted
async def test_writes_holes_snapshots_and_gc_agree_with_a_model_while_extents_are_hidden(stage):
    process, draw = await stage.init(**SMALL), random.Random(1)
    model, fs, kept, hidden_steps = bytearray(await scatter(process, 30)), process.fs, {}, 0
    file = fs.open(fs.lookup(ROOT_INO, b"big").ino, True)
    for step in range(120):
        start, end = sorted(draw.sample(range(3000), 2))
        match draw.choice(["write"] * 5 + ["cut", "cut", "hole", "hole", "rest", "other"]):
            case "write":
                for at in range(start, end, 250):
                    await fs.write(file, at, data := draw.randbytes(draw.randint(1, 200)))
                    model += bytes(max(at - len(model), 0))
                    model[at : at + len(data)] = data
            case "cut":
                fs.setattr(file.ino, size=start)
                model = model[:start].ljust(start, b"\0")
            case "hole":
                await fs.fallocate(file, PUNCH_HOLE | KEEP_SIZE, start, end - start)
                model[start:end] = bytes(len(model[start:end]))
            case "rest":
                await trio.sleep(draw.choice([0.1, 3]))
            case _ if step % 2:
                await process.volume.snapshots.create(str(step))
                kept[b"%d" % step] = bytes(model)
            case _:
                await process.upkeep._collect_thoroughly(at_once=True)
        assert await content_of(process) == model
        if process.volume.files.unswept() and (hidden_steps := hidden_steps + 1) % 8 == 0:
            assert (await process.upkeep.fsck(quick=True)).clean
    assert hidden_steps > 20 and kept
    for name, content in kept.items():
        assert await content_of(process, snapshot(process, name)) == content


@scripted
async def test_a_snapshot_keeps_hidden_extents_that_are_moved(stage):
    process = await stage.init(**SMALL)
    before = await scatter(process, 12)
    await process.volume.snapshots.create("old")
    with mock.patch.object(process.volume.orphans.sweeper, "_pending", list):
        after = await truncate(process, before)
        await process.upkeep.recoder.change("ia", 3, 1, False)
        assert not (await process.upkeep.recoder.run()).left_bytes
        await process.upkeep.gc(at_once=True)
        assert not is_swept(process) and await content_of(process) == after
    process = await stage.remount(process)
    assert await content_of(process, snapshot(process, b"old")) == before


@scripted
async def test_no_call_deletes_more_than_a_batch_and_only_a_long_one_raises_the_format(stage):
    process = await stage.init(**SMALL)
    meta, count = process.volume.meta, 3 * REAL_BATCH_EXTENTS
    with mock.patch.multiple(extents, BATCH_EXTENTS=REAL_BATCH_EXTENTS, _BATCHES_BEFORE_RAISING=2):
        await scatter(process, count)
        format_before = meta.format
        await remove(process, b"big")
        assert meta.change_count <= REAL_BATCH_EXTENTS + 4 and meta.format == format_before
        await scatter(process, count)
        process.fs.setattr(process.fs.lookup(ROOT_INO, b"big").ino, size=STRIDE * (count - 10))
        assert meta.format == format_before
        process.volume.committer.end_transaction()
        inode = process.fs.setattr(process.fs.lookup(ROOT_INO, b"big").ino, size=STRIDE + 30)
        assert meta.change_count < 10 and meta.format == 3 and inode.allocated == 100


@pytest.mark.parametrize("with_locks", [False, True])
def test_a_shared_mount_finishes_what_another_began(with_locks):
    async def play(world):
        first, second = await shared(Stage(world), with_locks)
        await scatter(first, 30)
        await first.fs.fsync()
        await second.fs.refresh(ROOT_INO)
        file = second.fs.open(second.fs.lookup(ROOT_INO, b"big").ino, False)
        second.fs.release(file)
        await remove(first, b"big")
        for _ in itertools.takewhile(lambda _: not first.volume.meta.tree.dying(), range(3000)):
            await trio.sleep(0.04)
        await first.fs.fsync()
        await first.volume.close()
        await first.stop()
        await second.fs.refresh(file.ino)
        assert second.volume.meta.tree.dying()
        with pytest.raises(Refusal, match="ESTALE"):  # and not a part of the file
            await second.fs.read(file, 0, 100)
        with pytest.raises(Refusal, match="ESTALE"):  # as the kernel may, after an earlier lookup
            second.fs.open(file.ino, False)
        await trio.sleep(80)
        assert is_swept(second)

    run_world(play)


@apart
async def test_a_merge_carries_a_large_truncation(laptop, desk, stage):
    before = await scatter(laptop.process, 12)
    after = await truncate(laptop.process, before)
    await desk.create("other", b"x")
    with mock.patch.object(laptop.process.volume.orphans.sweeper, "_pending", list):
        assert await stage.merge() == {"big": (after, False), "other": (b"x", True)}
