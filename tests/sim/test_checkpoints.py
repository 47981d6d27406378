"""When a checkpoint is written, and what that costs."""

from unittest import mock

import pytest
import trio

from corefs_fuse.errors import Unavailable
from corefs_fuse.log.checkpoint import ARCHIVE, CHECKPOINT
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.steps import CopyTree
from corefs_fuse.meta.tree import _LAST_SNAPSHOT
from corefs_fuse.store.segment import parse_block_name
from corefs_fuse.upkeep.copying import Copier
from corefs_fuse.upkeep.space import checkpoints, trim
from corefs_fuse.upkeep.space.checkpoints import DRAFT
from tests.sim.long_logs import with_long_log


def value(stage, key):
    return stage.writer.volume.meta.values.get(key)


def base(stage):
    return list(dict.fromkeys(run.segment for run in value(stage, CHECKPOINT).runs))


def log_bytes(host):
    return sum(len(content) for name, content in host.files.items() if name.startswith("log/"))


def lose_segment(stage, segment):
    for host in stage.hosts:
        for name in list(host.files):
            if (parse_block_name(name.rpartition("/")[2]) or [0])[0] == segment:
                del host.files[name]


@with_long_log(files=200)
async def test_gc_writes_a_new_base_only_when_enough_has_changed(stage):
    before = base(stage)
    await stage.change(3)
    with mock.patch.object(trim, "_THOROUGH_REWRITE_SHARE", 1 / 3):  # small parts make more log
        await stage.writer.upkeep.gc()
    assert base(stage) == before
    await stage.change(30)
    await stage.writer.upkeep.gc()
    assert set(base(stage)).isdisjoint(before)
    await stage.check()


@with_long_log(files=200)
async def test_the_log_stays_short_without_a_new_base(stage):
    before = base(stage)
    await stage.change(20)
    long_bytes = log_bytes(stage.hosts[0])
    await stage.trimmer.trim_when_due()
    await stage.settle()
    assert base(stage) == before
    assert value(stage, CHECKPOINT).resume_seq > value(stage, ARCHIVE).base_seq + 20
    assert max(map(log_bytes, stage.hosts)) < long_bytes / 2
    await stage.check()


@with_long_log(files=200, volume_format=2)
async def test_in_an_older_format_the_log_keeps_all_since_the_base(stage):
    before = value(stage, CHECKPOINT)
    await stage.change(20)
    await stage.trimmer.trim_when_due()
    assert (value(stage, CHECKPOINT), stage.writer.volume.meta.format) == (before, 2)


@with_long_log(files=0)
async def test_the_base_shrinks_when_short_records_delete_most_rows(stage):
    fs = stage.writer.fs
    with mock.patch.object(checkpoints, "MAX_RUN_BYTES", 2**15):
        for _ in range(1500):
            await stage.add_file()
        await stage.trimmer.write_checkpoint()
    before = base(stage)
    for name, _, _ in list(fs.listing(ROOT_INO, 2))[10:]:
        fs.remove(ROOT_INO, name, False)
    await fs.fsync()
    await stage.trimmer.trim_when_due()
    assert len(base(stage)) < len(before) / 2


@with_long_log()
async def test_a_host_that_drops_costs_a_checkpoint_only_one_part(stage):
    def drop():
        stage.hosts[0].running = False
        stage.hosts[0].disconnect()

    with stage.after_call(Copier, "stage", 4, drop), pytest.raises(Unavailable):
        await stage.trimmer.write_checkpoint()
    stored = value(stage, DRAFT).segments
    await stage.change(10)
    await stage.only(stage.hosts, *stage.hosts)
    await stage.trimmer.trim_when_due()
    assert base(stage)[:3] == stored and not value(stage, DRAFT)
    await stage.check()


async def begin_draft(stage):
    with stage.after_call(Copier, "stage", 5, lambda: stage.crash(stage.writer)):
        await stage.run_writer(stage.trimmer.write_checkpoint)
    await stage.settle()
    return value(stage, DRAFT).segments


@with_long_log()
async def test_another_writer_finishes_a_checkpoint(stage):
    stored = await begin_draft(stage)
    await stage.unmount(stage.writer)
    await stage.start_writer(await stage.fetch(stage.world.new_directory()))
    await stage.change(10)
    await stage.trimmer.trim_when_due()
    assert base(stage)[: len(stored)] == stored != []
    await stage.check()


@with_long_log()
async def test_a_draft_that_has_lost_a_part_is_begun_anew(stage):
    stored = await begin_draft(stage)
    lose_segment(stage, stored[0])
    await stage.writer.upkeep.repair()
    assert set(base(stage)).isdisjoint(stored) and not value(stage, DRAFT)
    await stage.check()


@with_long_log(files=200)
async def test_a_lost_part_of_the_archive_brings_a_new_base(stage):
    await stage.archive()
    lose_segment(stage, value(stage, ARCHIVE).parts[-1].runs[0].segment)
    await stage.writer.upkeep.repair()
    await stage.check()
    assert not stage.trimmer.checkpoint_lost()


@with_long_log(volume_format=1)
async def test_a_draft_ends_with_a_snapshot_by_the_first_release_whatever_the_format_then(stage):
    stored, meta = await begin_draft(stage), stage.writer.volume.meta
    meta.values.set(_LAST_SNAPSHOT, 1)
    meta._db.do(CopyTree(1))
    meta.raise_format(2)
    await stage.trimmer.trim_when_due()
    await stage.check()
    assert set(base(stage)).isdisjoint(stored)


@with_long_log()
async def test_a_snapshot_deleted_during_a_draft_leaves_no_rows_on_a_new_client(stage):
    await stage.writer.volume.snapshots.create("s")
    await begin_draft(stage)
    stage.writer.fs.remove(ROOT_INO, b"data", False)
    await stage.writer.volume.snapshots.delete("s")
    await stage.trimmer.trim_when_due()
    client = await stage.attach(stage.hosts[0], follower=True)
    await trio.sleep(60)
    assert not client.volume.meta._db.query("SELECT * FROM past_extent")
