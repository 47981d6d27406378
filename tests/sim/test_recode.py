"""Changing the code, in scripted orders of events. The random seeds recode too."""

import pytest
import trio

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from corefs_fuse.store.segment import parse_block_name
from tests.sim import truth
from tests.sim.operator import Operator
from tests.sim.owner import heal, mounted_or_not, owner_of
from tests.sim.stage import Stage, scripted
from tests.sim.world import run_world


async def filled(stage, code, hosts, files=6, **settings):
    """Each file has a segment of its own."""
    process = await stage.init(code, hosts, **settings)
    for number in range(files):
        await stage.put(process, b"%d" % number, 3000)
        await process.fs.fsync()
    await process.volume.committer.logs.wait_for_stragglers()
    return process


async def recode(process, *code, new_data_only=False):
    await process.upkeep.recoder.change(*code or (None, None, None), new_data_only)
    return await process.upkeep.recoder.run()


async def codes(process):
    return {str(each): each.bytes for each in (await process.upkeep.status()).codes if each.bytes}


@scripted
async def test_files_snapshots_and_the_checkpoint_follow_through_every_family(stage):
    process = await filled(stage, ("rs", 3, 2), 7, gc_delay_s=0)
    await process.volume.snapshots.create("kept")
    process.fs.remove(1, b"0", False)
    await process.upkeep.trimmer.write_checkpoint()
    for code in ("clay", 7, 4), ("pm", 5, 3), ("ia", 6, 3), ("clay", 6, 4), ("rs", 6, 4):
        report = await recode(process, *code)
        assert report.moved_bytes > 18_000 and not report.left_bytes
        assert list(await codes(process)) == [str(CodeSpec(*code))]
        async with process.upkeep._collecting:  # the background may be deleting just now
            truth.check_whole(process.volume, stage.world.machines)
    await stage.unmount(process)
    await stage.only(stage.hosts, *stage.hosts[2:])
    fresh = await stage.attach(stage.hosts[3], follower=True)
    assert len(await stage.readable(fresh)) == 5
    snapshot = fresh.fs.lookup(fresh.fs.lookup(1, b".snapshots").ino, b"kept")
    file = fresh.fs.open(fresh.fs.lookup(snapshot.ino, b"0").ino, False)
    assert await fresh.fs.read(file, 0, 3000) == stage.contents[b"0"]


@scripted
async def test_the_preview_changes_nothing_and_tells_what_the_change_will(stage):
    process = await filled(stage, ("ia", 6, 3), 6, files=3)
    recoder, volume = process.upkeep.recoder, process.volume
    preview = await recoder.preview("clay", 6, 4, False)
    await trio.sleep(60)
    assert (volume.hosts.membership.code.name, volume.meta.format) == ("ia", 1)
    assert [("fewer lost" in each, "format 2" in each) for each in preview.warnings] == [
        (True, False),
        (False, True),
    ]
    plan = await recoder.change("clay", 6, 4, False)
    assert (preview.code, preview.upload_bytes) == (plan.code, plan.upload_bytes)
    assert plan.upload_bytes > 0


@pytest.mark.parametrize("steps", range(100, 1400, 200))
def test_a_crash_leaves_the_weaker_codes_protection_and_the_next_mount_goes_on(steps):
    async def play(world):
        stage = Stage(world)
        process = await filled(stage, ("ia", 4, 2), 7, files=8, gc_delay_s=0)
        await process.upkeep.recoder.change("clay", 7, 4, False)
        images = []
        world.tripwire.arm(steps, lambda: (images.append(process.image()), process.kill()))
        while not images:
            await trio.sleep(0.5)
        await process.stop()
        await stage.only(stage.hosts, *world.random("survivors").sample(stage.hosts, 5))
        reader = await stage.attach(next(h for h in stage.hosts if h.running), follower=True)
        assert len(await stage.readable(reader)) == 8
        await reader.stop()
        await stage.only(stage.hosts, *stage.hosts)
        process = await stage.mount(images[0])
        await trio.sleep(30)
        assert list(await codes(process)) == ["Clay (7,4)"]
        assert not (await process.upkeep.status()).recoding
        assert len(await stage.readable(process)) == 8

    run_world(play)


@scripted
async def test_the_least_protected_go_first_and_within_the_bandwidth(stage):
    process = await filled(stage, ("ia", 6, 3), 6, files=12)
    names = sorted(name for name in stage.hosts[0].files if name.startswith("blocks/"))
    weakest, _ = parse_block_name(names[-1].rpartition("/")[2])
    stage.hosts[0].lose(names[-1])
    stage.settings.repair_bandwidth = 1000
    async with process.upkeep._healer._repairing:
        await process.volume.inventory.locate(weakest)
        await process.upkeep.recoder.change("clay", 6, 4, False)
        started = trio.current_time()
        while (await codes(process))["IA (6,3)"] > 36_000:
            await trio.sleep(1)
        assert not process.volume.meta.extents.uses(weakest)
        await process.upkeep.recoder.run()
    # It downloads the data once, and uploads half as much again.
    assert 1 <= (trio.current_time() - started) / (36_000 * 2.5 / 1000) < 1.3


@scripted
async def test_new_data_only_calls_off_the_move(stage):
    process = await filled(stage, ("rs", 3, 2), 6, files=12, repair_bandwidth=1000)
    await process.upkeep.recoder.change("ia", None, None, False)
    await trio.sleep(30)
    await recode(process, new_data_only=True)
    before = await codes(process)
    assert set(before) == {"RS (3,2)", "IA (6,3)"}
    await stage.put(process, b"new", 3000)
    await trio.sleep(200)
    after = await codes(process)
    assert after["RS (3,2)"] == before["RS (3,2)"] and after["IA (6,3)"] > before["IA (6,3)"]
    status = await process.upkeep.status()
    assert (status.state, status.can_lose) == ("degraded", 1)
    stage.code, stage.settings.repair_bandwidth = CodeSpec("ia", 6, 3), 0
    assert len(await heal(stage, await owner_of(stage, process))) == 13


@scripted
async def test_what_cannot_be_read_stays_and_is_named(stage):
    process = await filled(stage, ("ia", 4, 2), 6)
    segment = min(name for host in stage.hosts for name in host.files if "blocks/" in name)[:-2]
    for host in stage.hosts:
        host.lose(segment)
    report = await recode(process, "ia", 6, 3)
    assert report.unmoved_files == ["/0"] and 3000 < report.left_bytes < 4000
    process.fs.remove(1, b"0", False)
    assert not (await recode(process)).left_bytes


@mounted_or_not
async def test_an_owner_with_no_more_hosts_is_led_to_a_narrower_code(stage, mounted):
    process = await filled(stage, ("clay", 6, 4), 6, repair_grace_s=5)
    await owner_of(stage, process, mounted)
    await stage.only(stage.hosts, *stage.hosts[2:])
    owner = Operator(process, stage.key, stage.settings, None, None, mounted)
    if not mounted:
        await owner.call(commands.Status())
        await trio.sleep(6)
    stage.code = CodeSpec("clay", 4, 2)
    assert len(await heal(stage, owner)) == 6
    assert owner.commands[0] == "recode"


@scripted
async def test_a_code_that_the_hosts_cannot_take_changes_nothing(stage):
    process = await filled(stage, ("ia", 6, 3), 6)
    await stage.only(stage.hosts, *stage.hosts[3:])
    for code, cause in [
        (("ia", 4, 2), "needs 4 hosts"),
        (("rs", 3, 2), "writing needs 4 of the 6"),
        (("ia", 0, None), "no code"),
    ]:
        with pytest.raises(CorefsError, match=cause):
            await recode(process, *code)
    status = await process.upkeep.status()
    assert (str(status.code), status.recoding, status.pending_bytes) == ("IA (6,3)", False, 0)
