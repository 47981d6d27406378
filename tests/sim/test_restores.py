"""Hosts and clients that go back in time, or lose files."""

import shutil
from unittest import mock

import pytest
import trio

from corefs_fuse.errors import Fenced, Unavailable
from corefs_fuse.log.checkpoint import CHECKPOINT
from corefs_fuse.meta.conflicts import CONFLICTS_NAME
from corefs_fuse.meta.database import DamagedDatabase
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store.segment import parse_block_name
from corefs_fuse.upkeep.space.collect import Collector
from tests.sim import truth
from tests.sim.backups import back_up, copy_over, full_disk, live_and_revert
from tests.sim.stage import Stage, scripted
from tests.sim.world import run_world


async def save(stage, process, name, size_bytes=100):
    await stage.put(process, name, size_bytes)
    await process.fs.fsync()
    await process.volume.committer.logs.wait_for_stragglers()


async def seen_from(stage, *hosts):
    """What a new client reads with only these hosts."""
    await stage.only(stage.hosts, *hosts)
    follower = await stage.attach(hosts[0], "third", follower=True)
    return await stage.readable(follower)


def said(stage, text):
    return sum(text in event for event in stage.world.events)


@pytest.mark.parametrize("size_bytes", [10, 590], ids=["append", "new file"])
@pytest.mark.parametrize("can_append", [True, False])
def test_hosts_restored_under_a_mount_count_only_once_their_log_is_whole(size_bytes, can_append):
    async def play(world):
        stage = Stage(world)
        process = await stage.init()
        await process.volume.committer.logs.wait_for_stragglers()
        for host in stage.hosts:
            host.can_append = can_append
        await save(stage, process, b"a", 10)
        images = [host.image() for host in stage.hosts[:3]]
        await save(stage, process, b"b", size_bytes)
        await save(stage, process, b"c", size_bytes)
        for host, image in zip(stage.hosts, images, strict=False):
            host.restore(image)
        await save(stage, process, b"d", 10)
        truth.check_stored(process.volume, stage.hosts, set(), 6)
        assert said(stage, "has lost part of its log") == 3
        await process.stop()
        assert await seen_from(stage, *stage.hosts[:3]) == [b"a", b"b", b"c", b"d"]

    run_world(play)


@scripted
async def test_a_log_that_lacks_an_early_file_is_not_whole_and_is_mended(stage):
    process = await stage.init()
    await stage.unmount(process)
    process = await stage.mount(process.directory)
    await save(stage, process, b"a")
    await stage.unmount(process)
    for host in stage.hosts[:3]:
        del host.files[min(name for name in host.files if name.startswith("log/"))]
    looker = await stage.mount(process.directory, start=False)
    assert [link.url for link in looker.volume.committer.logs.whole()] == ["/h4", "/h5", "/h6"]
    await looker.stop()
    process = await stage.mount(process.directory)
    await stage.unmount(process)
    assert await seen_from(stage, *stage.hosts[:3]) == [b"a"]


@pytest.mark.parametrize("mounted", [True, False])
@pytest.mark.parametrize("directory", ["log", "claims", "blocks"])
def test_a_directory_that_every_host_has_lost_is_made_again(directory, mounted):
    async def play(world):
        stage = Stage(world)
        process = await stage.init()
        await save(stage, process, b"a")
        if not mounted:
            await stage.unmount(process)
        for host in stage.hosts:
            host.lose(directory)
        if not mounted:
            process = await stage.mount(process.directory)
        await save(stage, process, b"b", 3000)
        await process.stop()
        assert await seen_from(stage, *stage.hosts[:3]) == [b"a", b"b"]

    run_world(play)


@scripted
async def test_a_host_that_cannot_append_keeps_few_files_and_every_record(stage):
    process = await stage.init()
    await process.volume.committer.logs.wait_for_stragglers()
    for host in stage.hosts:
        host.can_append = False
    with mock.patch("corefs_fuse.log.replica._RESENT_SHARE", 1):
        for number in range(6):
            await save(stage, process, b"%d" % number, 0)
    assert sum(name.startswith("log/") for name in stage.hosts[0].files) <= 3
    await process.stop()
    assert len(await seen_from(stage, *stage.hosts[:3])) == 6


@pytest.mark.parametrize("files", [1, 12])
@pytest.mark.parametrize("writing", [False, True], ids=["idle", "with a segment open"])
def test_a_reverted_machine_stops_and_loses_nothing_of_either_life(files, writing):
    async def play(world):
        stage = Stage(world)
        process = await stage.init(gc_delay_s=0)
        await save(stage, process, b"old", 3000)
        if writing:
            await stage.put(process, b"both", 4500)

        async def life():
            for number in range(files):
                await save(stage, process, b"%d" % number, 700)
            await trio.sleep(8 * (files > 1))
            return stage.contents

        stage.contents = await live_and_revert(process, life)
        await stage.put(process, b"after", 3000)
        with pytest.raises(Fenced, match=r"gone back in time"):
            await process.fs.fsync()
        assert "wait" in await stage.unmount(process)
        process = await stage.mount(process.directory)
        await process.upkeep.gc(at_once=True)
        await stage.unmount(process)
        assert set(await seen_from(stage, *stage.hosts[:3])) == set(stage.contents)

    run_world(play)


@scripted
async def test_a_reverted_machine_writes_nothing_to_a_host_that_missed_its_other_life(stage):
    process = await stage.init()
    await save(stage, process, b"old")
    absent = stage.hosts[:2]

    async def life():
        await stage.only(stage.hosts, *stage.hosts[2:])
        await save(stage, process, b"between")
        return stage.contents

    stage.contents = await live_and_revert(process, life)
    before = [dict(host.files) for host in absent]
    await stage.only(stage.hosts, *absent)
    await stage.put(process, b"after", 100)
    with pytest.raises(Unavailable):
        await process.fs.fsync()
    await trio.sleep(5)
    assert [host.files for host in absent] == before


@scripted
async def test_a_backup_copied_over_a_crashed_directory_hides_nothing(stage):
    process = await stage.init(gc_delay_s=0)
    for number in range(150):
        await stage.put(process, b"%d" % number, 1)
    await stage.unmount(process)
    monday = back_up(process.directory)
    process = await stage.mount(process.directory)
    process.fs.remove(ROOT_INO, b"0", False)
    # A page that Wednesday leaves alone, so that SQLite's log cannot make up for the backup.
    await process.fs.setxattr(ROOT_INO, b"user.day", b"tuesday")
    await save(stage, process, b"0", 3000)
    await stage.unmount(process)
    process = await stage.mount(process.directory)
    # So many that the list of records is Wednesday's too. Else replaying them would mend all.
    for number in range(20):
        await save(stage, process, b"wednesday %d" % number, 500)
    process.volume.committer.end_transaction()
    crashed = process.image()
    await process.stop()
    copy_over(monday, crashed)
    assert (crashed.path / "meta.db-wal").stat().st_size
    process = await stage.mount(crashed)
    await process.upkeep.gc(at_once=True)
    assert set(await stage.readable(process)) == set(stage.contents)
    assert "damaged" in process.volume.warnings[0]


@scripted
async def test_a_backup_copied_over_a_mounted_directory_stops_the_writer(stage):
    process = await stage.init(gc_delay_s=0)
    await save(stage, process, b"monday", 3000)
    await stage.unmount(process)
    monday = back_up(process.directory)
    process = await stage.mount(process.directory)
    await save(stage, process, b"tuesday", 3000)
    process = await stage.remount(process)
    await trio.sleep(40)
    copy_over(monday, process.directory)
    with pytest.raises(DamagedDatabase, match="changed while it was open"):
        await process.upkeep.gc(at_once=True)
    process = await stage.remount(process)
    assert await stage.readable(process) == [b"monday", b"tuesday"]


@scripted
async def test_a_sound_backup_of_the_directory_is_used_with_its_unsent_changes(stage):
    process = await stage.init()
    await save(stage, process, b"a", 3000)
    await process.upkeep.trimmer.write_checkpoint()
    await stage.only(stage.hosts, *stage.hosts[:3])
    await stage.put(process, b"b", 3000)
    await stage.unmount(process)
    await stage.only(stage.hosts, *stage.hosts)
    copy_over(back_up(process.directory), process.directory)
    process = await stage.mount(process.directory)
    assert process.volume.history.trusted
    assert (await stage.readable(process), process.volume.warnings) == ([b"a", b"b"], [])


@scripted
async def test_a_lost_checkpoint_is_written_again(stage):
    process = await stage.init()
    await save(stage, process, b"a", 3000)
    await process.upkeep.trimmer.write_checkpoint()
    await stage.unmount(process)
    process = await stage.mount(process.directory)
    (run,) = process.volume.meta.values.get(CHECKPOINT).runs
    for host in stage.hosts:
        for name in list(host.files):
            if (parse_block_name(name.rpartition("/")[2]) or [0])[0] == run.segment:
                del host.files[name]
    await process.upkeep.gc()
    await process.upkeep.gc()
    await stage.unmount(process)
    assert await seen_from(stage, *stage.hosts[:3]) == [b"a"]


@scripted
async def test_what_restored_hosts_have_lost_is_kept_by_the_client_that_stored_it(stage):
    laptop = await stage.init()
    await save(stage, laptop, b"monday")
    images = [host.image() for host in stage.hosts]
    await save(stage, laptop, b"tuesday")
    await stage.unmount(laptop)
    for host, image in zip(stage.hosts, images, strict=True):
        host.restore(image)
    desktop = await stage.attach(stage.hosts[0], takeover=True)
    await save(stage, desktop, b"wednesday")
    await stage.unmount(desktop)
    laptop = await stage.mount(laptop.directory)
    assert "as after a restore" in laptop.volume.warnings[0]
    assert await stage.readable(laptop) == [b"monday", b"wednesday", b"tuesday"]


@pytest.mark.parametrize("idle_mounts", [0, 2])
def test_a_log_with_commits_that_the_others_lost_is_not_overwritten(idle_mounts):
    async def play(world):
        stage = Stage(world)
        laptop = await stage.init(("ia", 7, 3), 7)
        await laptop.fs.fsync()
        images = [host.image() for host in stage.hosts[:4]]
        await save(stage, laptop, b"a", 3000)
        await save(stage, laptop, b"b", 0)
        await stage.unmount(laptop)
        for _ in range(idle_mounts):
            await stage.unmount(await stage.mount(laptop.directory))
        for host, image in zip(stage.hosts, images, strict=False):
            host.restore(image)
        await stage.only(stage.hosts, *stage.hosts[:4])
        desktop = await stage.attach(stage.hosts[0], takeover=True)
        await stage.only(stage.hosts, *stage.hosts)
        await trio.sleep(30)
        assert said(stage, "has committed changes that the other hosts have lost") >= 3
        await desktop.upkeep.gc(at_once=True)
        assert "attach and export" in (await desktop.upkeep.status()).advice[0].text
        await desktop.stop()
        assert await seen_from(stage, *stage.hosts[4:]) == [b"a", b"b"]

    run_world(play)


@scripted
async def test_a_paused_collector_cannot_delete_what_its_successor_sent_again(stage):
    laptop = await stage.init()
    await laptop.fs.fsync()
    for host in stage.hosts:
        host.delay_s = 0.05
    await stage.put(laptop, b"f", 3000)
    laptop.volume.committer.end_transaction()
    while not all(any(not name.endswith(".tmp") for name in each) for each in stage.blocks()):
        await trio.sleep(0.001)
    await laptop.stop()
    paused, woken, commit = trio.Event(), trio.Event(), Collector._commit_everywhere

    async def then_pause(self, *args):
        result = await commit(self, *args)
        if not paused.is_set():
            paused.set()
            await woken.wait()
        return result

    with mock.patch.object(Collector, "_commit_everywhere", then_pause):
        await stage.attach(stage.hosts[0], takeover=True)
        await paused.wait()
        laptop = await stage.mount(laptop.directory, takeover=True)
        await laptop.fs.fsync()
        woken.set()
        await trio.sleep(15)
    await stage.unmount(laptop)
    assert await seen_from(stage, *stage.hosts[:3]) == [b"f"]


@scripted
async def test_a_follower_records_new_members_so_that_its_directory_still_opens(stage):
    writer = await stage.init(("rs", 3, 2), 3)
    await save(stage, writer, b"a", 3000)
    follower = await stage.attach(stage.hosts[0], follower=True)
    for name in ("h1", "h2", "h3"):
        await writer.upkeep.members.replace(name, stage.new_host().name)
        await trio.sleep(5)
        await writer.upkeep.repair()
    await stage.unmount(writer)
    await trio.sleep(5)
    await follower.stop()
    await stage.only(stage.hosts, *stage.hosts[3:])
    assert await stage.readable(await stage.mount(follower.directory, "second")) == [b"a"]


@scripted
async def test_a_damaged_spool_file_is_never_uploaded_and_the_rest_is_delivered(stage):
    process = await stage.init()
    await save(stage, process, b"old", 3000)
    await stage.only(stage.hosts, *stage.hosts[:3])
    await stage.put(process, b"hit", 3000)
    process.volume.committer.end_transaction()
    path = max(process.directory.main.spool.iterdir())
    path.write_bytes(bytes(path.stat().st_size))
    await stage.put(process, b"spared", 3000)
    await stage.only(stage.hosts, *stage.hosts)
    with pytest.raises(Unavailable, match="unmount and mount again"):
        await process.fs.fsync()
    await stage.unmount(process)
    process = await stage.mount(process.directory)
    await process.fs.fsync()
    [(name, content)] = (await stage.conflicts(process)).items()
    assert (name, content) == (b"hit.incomplete", bytes(3000))
    assert await stage.readable(process, but=CONFLICTS_NAME) == [b"old", b"spared"]


@scripted
async def test_a_spool_file_that_a_power_cut_took_is_missed_though_others_are_whole(stage):
    process = await stage.init()
    await save(stage, process, b"old", 3000)
    await stage.only(stage.hosts, *stage.hosts[:3])
    for name in (b"lost", b"whole"):
        await stage.put(process, name, 3000)
        process.volume.committer.end_transaction()
    await process.stop()
    min(process.directory.main.spool.iterdir()).unlink()
    copy_over(back_up(process.directory), process.directory)  # so that it is verified first
    await stage.only(stage.hosts, *stage.hosts)
    assert await stage.readable(await stage.mount(process.directory)) == [b"old"]


@scripted
async def test_a_full_client_disk_is_reported_and_stops_no_delivery(stage):
    process = await stage.init()
    await save(stage, process, b"a", 3000)
    await stage.put(process, b"b", 3000)
    with full_disk(process.directory):
        assert "is full" in str(process.volume.committer.obstacle())
        assert await stage.unmount(process) is None
    shutil.rmtree(process.directory.path)
    assert await seen_from(stage, *stage.hosts[:3]) == [b"a", b"b"]


@scripted
async def test_committed_spool_files_are_deleted_though_the_database_cannot_be_saved(stage):
    process = await stage.init()
    await stage.put(process, b"a", 9000)
    process.volume.committer.end_transaction()
    assert any(process.directory.main.spool.iterdir())
    with full_disk(process.directory):
        await trio.sleep(10)
        assert not any(process.directory.main.spool.iterdir())
