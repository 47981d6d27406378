"""Orders of events in commit and recovery that once went wrong."""

import errno
import shutil
from unittest import mock

import pytest
import trio

from backends.contract import HostDown
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.backlog import CHANGE_BYTES
from corefs_fuse.log.checkpoint import CHECKPOINT
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.runtime import sole_error
from corefs_fuse.store.segment import target_bytes
from corefs_fuse.upkeep.redundancy.policy import all_segments
from corefs_fuse.upkeep.space import trim
from tests.sim import truth
from tests.sim.memory import Machine
from tests.sim.stage import scripted


@scripted
async def test_the_unsynced_end_of_a_log_is_synced_before_it_is_built_upon(stage):
    first = await stage.init()
    await first.fs.fsync()
    await trio.sleep(1)
    with mock.patch.object(Machine, "sync_file", lambda *_: None):
        await stage.put(first, b"a", 10)
        await first.fs.fsync()
        await first.stop()
    second = await stage.mount(first.directory)
    await second.fs.fsync()
    truth.check_stored(second.volume, stage.hosts, set(), 6)


@scripted
async def test_one_damaged_log_does_not_keep_three_hosts_from_being_written(stage):
    first = await stage.init(("rs", 3, 2), 3)
    await stage.unmount(first)
    files = stage.hosts[0].files
    last = max(name for name in files if name.startswith("log/"))
    files[last] = bytes(len(files[last]))
    second = await stage.mount(first.directory)
    await stage.put(second, b"a", 10)
    await second.fs.fsync()
    truth.check_stored(second.volume, stage.hosts, set(), 3)


def test_an_error_is_not_hidden_by_a_cancellation_beside_it():
    error = HostDown("gone")

    async def main():
        with trio.CancelScope() as scope:
            scope.cancel()
            try:
                await trio.sleep(1)
            except trio.Cancelled as cancelled:
                return sole_error(BaseExceptionGroup("", [cancelled, error]))

    assert trio.run(main) is error


@scripted
async def test_no_checkpoint_takes_the_margin_of_old_data_while_hosts_are_away(stage):
    first = await stage.init()
    await stage.put(first, b"old", 5000)
    await first.fs.fsync()
    await stage.only(stage.hosts, *stage.hosts[:4])
    for number in range(20):
        await stage.put(first, b"%d" % number, 0)
        await first.fs.fsync()
    await trio.sleep(10)
    await first.stop()
    await stage.only(stage.hosts, *stage.hosts[2:])
    assert len(await stage.readable(await stage.attach(stage.hosts[2], follower=True))) == 21


@scripted
async def test_a_log_that_grows_too_long_is_replaced_even_with_hosts_away(stage):
    first = await stage.init()
    await stage.only(stage.hosts, *stage.hosts[:4])
    with mock.patch.object(trim, "MAX_LOG_BYTES", 30_000):
        async with first.upkeep._collecting:  # as during a long fsck
            for number in range(60):
                await stage.put(first, b"%d" % number, 400)
                await first.fs.fsync()
                await trio.sleep(1)
    assert first.volume.meta.values.get(CHECKPOINT)
    assert first.volume.meta.journal.size_bytes < 15_000


@scripted
async def test_fsync_gives_up_on_hosts_that_take_a_login_and_never_a_block(stage):
    first = await stage.init()
    for host in stage.hosts[:3]:
        host.stalling = True
    await stage.put(first, b"a", 3000)
    with trio.fail_after(60), pytest.raises(Unavailable, match="keep losing"):
        await first.fs.fsync()
    with trio.fail_after(60):
        assert "wait" in await stage.unmount(first)


@scripted
async def test_a_record_that_never_arrived_is_delivered_after_another_client(stage):
    first = await stage.init()
    await first.fs.fsync()
    await trio.sleep(1)
    for host in stage.hosts:
        host.frozen = True
    await stage.put(first, b"mine", 100)
    assert "wait" in await stage.unmount(first)
    for host in stage.hosts:
        host.frozen = False
    await stage.unmount(await stage.attach(stage.hosts[0], takeover=True))
    again = await stage.mount(first.directory)
    assert await stage.readable(again) == [b"mine"]
    assert "Another client has written" in again.volume.warnings[0]


@scripted
async def test_a_long_outage_costs_memory_in_proportion_and_is_then_delivered(stage):
    first = await stage.init()
    await stage.only(stage.hosts, *stage.hosts[:3])
    committer = first.volume.committer
    for number in range(60):
        await stage.put(first, b"%d" % number, 700)
        committer.end_transaction()
    assert sum(map(len, first.volume.transactions.backlog.needs_from(0))) < 2 * 60
    await stage.only(stage.hosts, *stage.hosts)
    assert await stage.unmount(first) is None
    assert len(await stage.readable(await stage.attach(stage.hosts[5]))) == 60


@scripted
async def test_a_failing_local_disk_does_not_end_the_mount(stage):
    first = await stage.init()
    await stage.put(first, b"a", 3000)
    await first.fs.fsync()
    with mock.patch("os.unlink", side_effect=OSError(errno.EROFS, "Read-only file system")):
        await trio.sleep(6)
    assert await stage.readable(first) == [b"a"]


@scripted
async def test_init_does_not_clear_a_volume_whose_own_init_was_killed_as_it_ended(stage):
    killed = stage.world.new_directory()

    def write_config(directory):
        directory.config.touch()
        shutil.copytree(directory.path, killed.path)

    await stage.unmount(await stage.init(on_config=write_config))
    before = [dict(host.files) for host in stage.hosts]
    with pytest.raises(CorefsError, match="volume already"):
        await stage.create(killed, lambda: None)
    assert [host.files for host in stage.hosts] == before
    assert killed.key_file.exists()


@scripted
async def test_fsync_does_not_report_why_an_earlier_election_failed(stage):
    first = await stage.init(("rs", 3, 2), 3)
    await stage.unmount(first)
    stage.hosts[0].limit_bytes = 1
    second = await stage.mount(first.directory)
    with pytest.raises(Unavailable, match="fall short"):
        await second.fs.fsync()
    stage.hosts[0].limit_bytes = None
    await second.fs.fsync()


@scripted
async def test_a_long_write_is_not_stored_in_short_segments(stage):
    process = await stage.init(spool_limit_bytes=100_000)
    await stage.put(process, b"a", 300_000)
    await process.fs.fsync()
    volume = process.volume
    lengths = [volume.inventory.get(each)[0].length for each in all_segments(volume.meta.catalog)]
    assert min(lengths[:-1]) >= target_bytes(stage.code)


@scripted
async def test_a_host_whose_own_block_went_to_a_spare_takes_another(stage):
    process = await stage.init(("rs", 3, 2), 4)
    await process.fs.fsync()
    stage.hosts[0].read_only = stage.hosts[1].read_only = True
    for number in range(6):  # so that both are homes of some segment
        await stage.put(process, b"%d" % number, 1000)
        process.volume.committer.end_transaction()
    await trio.sleep(1)
    stage.hosts[0].read_only = False
    await process.fs.fsync()
    assert list(map(len, stage.blocks())) == [6, 0, 6, 6]


@scripted
async def test_an_fsync_that_overtakes_the_kernels_forget_does_not_fail_for_the_deleted_file(stage):
    process = await stage.init()
    fs = process.fs
    await fs.fsync()
    for host in stage.hosts:
        host.limit_bytes = sum(map(len, host.files.values())) + 1500
    await stage.put(process, b"refused", 6000)
    with pytest.raises(NoSpace):
        await fs.fsync()
    fs.hold(ino := fs.lookup(ROOT_INO, b"refused").ino)
    fs.remove(ROOT_INO, b"refused", False)

    async def forget():
        await trio.sleep(0.7)
        fs.let_go(ino)

    process.spawn(forget)
    await fs.fsync()
    assert not process.volume.committer.pending_bytes


@scripted
async def test_a_burst_of_changes_is_cut_into_short_transactions(stage):
    process = await stage.init()
    names, most = [b"%d" % number for number in range(100)], 0
    for name in names:
        await stage.put(process, name, 0)
    await process.fs.fsync()
    with mock.patch("corefs_fuse.log.committer._TRANSACTION_BYTES", 20 * CHANGE_BYTES):
        for name in names:
            process.fs.remove(ROOT_INO, name, False)
            most = max(most, process.volume.meta.change_count)
            await trio.sleep(0.001)
    assert 20 < most < 30


@scripted
async def test_large_attributes_make_for_fewer_rows_in_a_transaction(stage):
    process, most = await stage.init(), 0
    for number in range(40):
        await process.fs.setxattr(ROOT_INO, b"user.%d" % number, bytes(64_000))
        most = max(most, process.volume.meta.change_count)
        await trio.sleep(0.001)
    assert 8 < most < 15
