"""Pinned files, and working with no host in reach."""

import random
import shutil
import stat
from contextlib import suppress
from unittest import mock

import pytest
import trio

from corefs_fuse.daemon import commands
from corefs_fuse.daemon.offline import start_from_main
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.upkeep.pins import Pins
from tests.sim import rot
from tests.sim.owner import failing, owner_of
from tests.sim.stage import Stage, scripted
from tests.sim.test_cache import disk_bytes
from tests.sim.traffic import cost_of, downloads
from tests.sim.world import run_world

LIMIT_BYTES = 200_000


async def put(stage, process, path, size_bytes):
    """As an editor saves: under another name, which then replaces the old file."""
    directory, _, name = path.rpartition(b"/")
    parent = process.fs.lookup(ROOT_INO, directory).ino if directory else ROOT_INO
    await stage.put(process, b"draft", size_bytes)
    await process.fs.rename(ROOT_INO, b"draft", parent, name)
    stage.contents[path] = stage.contents[b"draft"]


async def cold_tree(stage):
    process = await stage.init(cache_size_bytes=LIMIT_BYTES, hosts_patience_s=30, gc_delay_s=0)
    await process.fs.create(ROOT_INO, b"work", stat.S_IFDIR | 0o700, 0, 0)
    for path in (b"work/a", b"other", b"work/b"):
        await put(stage, process, path, 9000)
    return await stage.remount(process, cold=True)


async def go_offline(stage, process):
    await process.service.pins.clear()
    await stage.unmount(process)
    await stage.only(stage.hosts)
    process = await stage.mount(process.directory)
    process.volume.hosts.offline = True
    return process


async def pins_of(process):
    listing = await process.service.pins.listing()
    return [(pin.path, pin.exists, pin.missing_bytes) for pin in listing.pins]


@scripted
async def test_offline_pinned_data_reads_the_rest_fails_at_once_and_changes_wait(stage):
    process = await cold_tree(stage)
    await process.service.pins.pin(["/work"])
    process = await go_offline(stage, process)
    started = trio.current_time()
    await cost_of(stage, process, b"work/a", b"work/b")
    await put(stage, process, b"written offline", 9000)
    for doomed in (cost_of(stage, process, b"other"), process.fs.fsync()):
        with pytest.raises(Unavailable):
            await doomed
    assert trio.current_time() == started
    await stage.only(stage.hosts, *stage.hosts)
    await cost_of(stage, process, b"other")
    await process.stop()
    await cost_of(stage, await stage.attach(stage.hosts[0], follower=True), b"written offline")


@scripted
async def test_a_pin_outlasts_a_scan_changes_compaction_and_a_deleted_cache(stage):
    process = await cold_tree(stage)
    await process.service.pins.pin(["/work", "/other"])
    for path in (b"work/new", b"other"):
        await put(stage, process, path, 5000)
    await put(stage, process, b"large", 2 * LIMIT_BYTES)
    await process.upkeep.gc(at_once=True)
    await stage.unmount(process)
    shutil.rmtree(process.volume.cache.directory)
    process = await stage.mount(process.directory)
    await trio.sleep(5)
    await cost_of(stage, process, b"large")
    await process.volume.cache.trim()
    assert disk_bytes(process) <= LIMIT_BYTES
    process = await go_offline(stage, process)
    await cost_of(stage, process, b"work/a", b"work/b", b"work/new", b"other")
    assert await pins_of(process) == [("/work", True, 0), ("/other", True, 0)]


@scripted
async def test_a_read_only_mount_fetches_what_another_client_puts_in_a_pinned_tree(stage):
    writer = await cold_tree(stage)
    follower = await stage.attach(stage.hosts[0], follower=True)
    await follower.service.pins.pin(["/work"])
    await put(stage, writer, b"work/new", 9000)
    await writer.fs.fsync()
    await trio.sleep(15)
    await stage.only(stage.hosts)
    await cost_of(stage, follower, b"work/new")


@scripted
async def test_a_pin_follows_a_move_and_frees_its_room_when_the_files_go(stage):
    process = await cold_tree(stage)
    fs, pins = process.fs, process.service.pins
    await pins.pin(["/work", "/other"])
    await fs.rename(ROOT_INO, b"work", ROOT_INO, b"moved")
    fs.remove(ROOT_INO, b"other", False)
    await trio.sleep(10)
    assert await pins_of(process) == [("/moved", True, 0), ("/other", False, 0)]
    held_bytes = 0
    for segment in process.volume.meta.catalog.ids_between(0, 2**62, 100):
        with (
            suppress(OSError),
            process.volume.cache.pinned_file(process.volume.inventory.get(segment)[0]) as file,
        ):
            held_bytes += file.held_bytes
    assert 18_000 < held_bytes < 18_000 * 4 / 3
    with pytest.raises(CorefsError, match="as part of /moved"):
        await pins.unpin(["/moved/a"])
    await pins.unpin(["/"])
    assert (await pins.status()).pinned_bytes == 0
    await pins.clear()
    assert disk_bytes(process) == 0
    with pytest.raises(CorefsError, match="is not pinned"):
        await pins.unpin(["/moved"])


@scripted
async def test_a_pin_that_has_followed_a_move_outlasts_an_editor(stage):
    process = await cold_tree(stage)
    await process.service.pins.pin(["/other"])
    old = b"other"
    for new in (b"second", b"third", b"offline"):
        if new == b"offline":
            process = await go_offline(stage, process)
            await trio.sleep(10)
        await process.fs.rename(ROOT_INO, old, ROOT_INO, new)
        await trio.sleep(10)
        await put(stage, process, new, 9000)
        await trio.sleep(10)
        assert await pins_of(process) == [(f"/{new.decode()}", True, 0)]
        old = new


@scripted
async def test_pinning_downloads_only_what_is_missing_or_rotten(stage):
    process = await cold_tree(stage)
    await cost_of(stage, process, b"other")
    with downloads() as counted:
        await process.service.pins.pin(["/other"])
    assert counted.size_bytes == 0
    for path in rot.files_in(process.volume.cache.directory):
        rot.damage(path, "flip", random.Random(0), path)
    await process.service.pins.pin(["/other"])
    await cost_of(stage, await go_offline(stage, process), b"other")


@scripted
async def test_what_cannot_be_pinned_is_said(stage):
    process = await cold_tree(stage)
    pins = process.service.pins
    with pytest.raises(CorefsError, match="There is no /missing"):
        await pins.pin(["/work", "/missing"])
    stage.settings.cache_size_bytes = 10_000
    with pytest.raises(NoSpace, match="would take"):
        await pins.pin(["/work"])
    assert await pins_of(process) == []
    stage.settings.cache_size_bytes = LIMIT_BYTES
    await stage.only(stage.hosts)
    with pytest.raises(Unavailable, match="not all is local yet"):
        await pins.pin(["/work"])
    assert (await pins_of(process))[0][2] > 18_000
    await stage.only(stage.hosts, *stage.hosts)
    await trio.sleep(5)
    assert await pins_of(process) == [("/work", True, 0)]


@scripted
async def test_a_damaged_list_of_pins_releases_nothing(stage):
    process = await cold_tree(stage)
    await process.service.pins.pin(["/work"])
    process.directory.pins.write_text("[{")
    await trio.sleep(10)
    with pytest.raises(CorefsError, match="Delete it"):
        await process.service.pins.clear()
    assert (await process.service.status()).cache.pinned_bytes > 18_000


@pytest.mark.parametrize("work", ["gc", "recode"])
@pytest.mark.parametrize("pin", ["/work", "/linked", "/.snapshots/then/work"])
def test_pinned_data_that_is_moved_with_nothing_mounted_stays_pinned(work, pin):
    async def script(stage):
        process = await stage.init(cache_size_bytes=LIMIT_BYTES, gc_delay_s=3600)
        fs = process.fs
        directory = await fs.create(ROOT_INO, b"work", stat.S_IFDIR | 0o700, 0, 0)
        linked = await fs.create(ROOT_INO, b"linked", stat.S_IFDIR | 0o700, 0, 0)
        names = [b"%d" % number for number in range(12)]
        for name in names:
            await put(stage, process, b"work/" + name, 1500)
            await fs.link(fs.lookup(directory.ino, name).ino, linked.ino, name)
            await put(stage, process, b"other" + name, 1500)
            await put(stage, process, b"junk" + name, 2000)
        await fs.fsync()
        for name in names:
            fs.remove(ROOT_INO, b"junk" + name, False)
        await process.volume.snapshots.create("then")
        await process.service.pins.pin([pin])
        before = {path.name for path in rot.files_in(process.volume.cache.directory / "pinned")}
        stage.settings.cache_size_bytes = process.volume.cache.pinned_bytes  # no room for two
        owner = await owner_of(stage, process, mounted=False)
        if work == "gc":
            await owner.call(commands.Gc(False))
        else:
            await owner.call(commands.ChangeCode("rs", 4, 2))
            await owner.call(commands.Recode())
        after = {path.name for path in rot.files_in(process.volume.cache.directory / "pinned")}
        assert len(before & after) <= 1
        await stage.only(stage.hosts)
        process = await stage.mount(process.directory)
        await cost_of(stage, process, *(b"work/" + name for name in names))

    run_world(lambda world: script(Stage(world)))


@scripted
async def test_a_copy_that_follows_a_save_does_not_evict_it_before_it_is_pinned(stage):
    process = await cold_tree(stage)
    await process.service.pins.pin(["/work"])
    with mock.patch.object(Pins, "_refresh", mock.AsyncMock()):  # as when it rests
        await put(stage, process, b"large", LIMIT_BYTES)
        await put(stage, process, b"work/new", 9000)
        await put(stage, process, b"larger", 2 * LIMIT_BYTES)
        await stage.unmount(process)
    await stage.only(stage.hosts)
    await cost_of(stage, await stage.mount(process.directory), b"work/new")


@scripted
async def test_what_an_earlier_process_uploaded_stays_local_once_it_is_committed(stage):
    process = await cold_tree(stage)
    await process.service.pins.pin(["/work"])
    with failing(stage.hosts, "append", "put", prefix="log/"):
        await put(stage, process, b"work/new", 9000)
        assert "wait" in await stage.unmount(process)
    await stage.only(stage.hosts)
    process = await stage.mount(process.directory)
    assert process.volume.transactions.recorded
    with downloads() as counted:
        await stage.only(stage.hosts, *stage.hosts)
        await process.fs.fsync()
        process = await go_offline(stage, process)
        await cost_of(stage, process, b"work/new")
    # The hosts return one by one, so repair may fill in what was written meanwhile.
    assert counted.size_bytes == (await process.service.about()).repair.downloaded_bytes < 9000 / 3


@scripted
async def test_volume_directories_that_share_a_cache_keep_their_own_pins(stage):
    first = await cold_tree(stage)
    stage.settings.cache_directory = str(stage.world.directory / "shared")
    first = await stage.remount(first)
    second = await stage.attach(stage.hosts[0], follower=True)
    await first.service.pins.pin(["/work"])
    await second.service.pins.pin(["/other"])
    await trio.sleep(10)
    await second.service.pins.clear()
    first = await go_offline(stage, first)
    await cost_of(stage, first, b"work/a", b"work/b")
    await cost_of(stage, second, b"other")

    await second.stop()
    shutil.rmtree(second.directory.path)
    first = await stage.remount(first)
    await first.service.pins.clear()
    assert disk_bytes(first) == first.volume.cache.pinned_bytes

    await stage.unmount(first)
    moved = stage.world.new_directory()
    first.directory.path.rename(moved.path)
    first = await stage.mount(moved)
    await trio.sleep(10)
    await first.service.pins.clear()
    assert await pins_of(first) == [("/work", True, 0)]


async def moved_behind_its_back(stage):
    """A client that has pinned /work, and is not mounted while another moves every byte."""
    process = await cold_tree(stage)
    await process.service.pins.pin(["/work"])
    await process.service.close(pytest.fail)
    await process.stop()
    desktop = await stage.attach(stage.hosts[0])
    for command in (commands.ChangeCode("rs", 6, 4), commands.Recode(), commands.Gc(at_once=True)):
        await desktop.service.carry_out(command)
    await stage.unmount(desktop)
    return process.directory


@pytest.mark.parametrize("offline", ["mount", "read-only mount"])
@pytest.mark.parametrize("online", ["command", "mount", "read-only mount"])
def test_pins_outlast_every_process_that_follows_the_log(online, offline):
    kinds = {"command": {"start": False}, "mount": {}, "read-only mount": {"follower": True}}

    async def play(world):
        stage = Stage(world)
        process = await stage.mount(await moved_behind_its_back(stage), **kinds[online])
        await process.service.close(pytest.fail)
        await process.volume.cache.clear()
        await process.stop()
        await stage.only(stage.hosts)
        if offline == "read-only mount":
            process.directory.main.unlock()
            follower = process.directory.lock_follower()
            start_from_main(process.directory.main, follower, [None])
            follower.unlock()
        process = await stage.mount(process.directory, **kinds[offline])
        await cost_of(stage, process, b"work/a", b"work/b")

    run_world(play)


@scripted
async def test_a_command_that_cannot_fetch_what_has_moved_says_so(stage):
    process, warnings = await stage.mount(await moved_behind_its_back(stage), start=False), []
    await stage.only(stage.hosts)
    await process.service.close(warnings.append)
    assert "Pinned files are not all local" in warnings[0]
