"""Every state has a way out, and status names it."""

from unittest import mock

import pytest
import trio

from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store.spool import Spool
from tests.sim.owner import (
    failing,
    fill,
    heal,
    mounted_or_not,
    owner_of,
    status_of,
)
from tests.sim.stage import scripted
from tests.sim.test_status import with_a_file


async def with_shared_segment(stage, **options):
    """Six files in one segment, two to a data block. Return the mount, and the holders by index."""
    process = await stage.init(**options)
    for number in range(6):
        await stage.put(process, b"%d" % number, 900)
    await process.fs.fsync()
    await process.volume.committer.logs.wait_for_stragglers()
    holders = {name: host for host in stage.hosts for name in host.files if "blocks/" in name}
    assert len(holders) == 6
    return process, [holders[name] for name in sorted(holders)]


async def lose(stage, *hosts):
    await stage.only(stage.hosts, *(h for h in stage.hosts if h.running and h not in hosts))


@mounted_or_not
async def test_after_data_loss_only_what_cannot_be_read_is_given_up(stage, mounted):
    process, holders = await with_shared_segment(stage)
    await process.volume.snapshots.create("-before")
    owner = await owner_of(stage, process, mounted)
    await lose(stage, *holders[1:5])
    assert (await status_of(owner)).lost_files == []  # the hosts may yet come back
    left = await heal(stage, owner)
    assert b"0" in left and b"5" not in left
    gone = {f"/{number}" for number in range(6) if b"%d" % number not in left}
    assert set(owner.deleted) == gone | {"/.snapshots/-before"}


@mounted_or_not
async def test_dead_hosts_can_be_drained_once_the_lost_files_are_deleted(stage, mounted):
    process, holders = await with_shared_segment(stage, hosts=10)
    await lose(stage, *holders[1:5])
    for path in (await process.upkeep.fsck()).damaged_files:
        process.fs.remove(ROOT_INO, path[1:].encode(), False)
    owner = await owner_of(stage, process, mounted)
    for host in holders[1:5]:
        await owner.call(commands.DrainHost(host.name))
    assert len((await status_of(owner)).hosts) == 6
    assert b"0" in await heal(stage, owner)
    assert owner.commands == []


@scripted
async def test_a_file_is_no_longer_lost_when_its_blocks_are_back(stage):
    owner = await with_a_file(stage, mounted=False)
    files = [dict(host.files) for host in stage.hosts]
    for host in stage.hosts[:4]:
        host.lose("blocks/")
    await owner.call(commands.Repair())
    assert (await status_of(owner)).lost_files == ["/a"]
    stage.hosts[0].files |= {name: data for name, data in files[0].items() if "blocks/" in name}
    stage.hosts[0].directories |= stage.hosts[5].directories
    assert (await status_of(owner)).lost_files == []
    assert await heal(stage, owner) == [b"a"]


@mounted_or_not
async def test_a_lost_checkpoint_is_written_again(stage, mounted):
    process = await stage.init()
    await stage.put(process, b"a", 0)
    await process.upkeep.trimmer.write_checkpoint()
    owner = await owner_of(stage, process, mounted)
    for host in stage.hosts:
        host.lose("blocks/")
    assert await heal(stage, owner) == [b"a"]


@mounted_or_not
async def test_what_is_left_of_lost_data_is_saved_though_hosts_refuse_blocks(stage, mounted):
    process, holders = await with_shared_segment(stage)
    owner = await owner_of(stage, process, mounted)
    for host in holders[1:5]:
        host.lose("blocks/")
    with failing(holders[1:5], "put", prefix="blocks"):
        await owner.heal()
    assert "/5" in owner.deleted and "/0" not in owner.deleted


@mounted_or_not
async def test_a_replacement_that_is_too_small_is_said_to_be(stage, mounted):
    owner = await with_a_file(stage, mounted, 30_000)
    await lose(stage, stage.hosts[0])
    small = stage.new_host()
    small.limit_bytes = 9000
    await owner.call(commands.ReplaceHost("h1", small.name))
    assert "full or refuse" in (await owner.call(commands.Repair())).waiting
    assert not any("corefs repair" in each.command for each in (await status_of(owner)).advice)
    assert await heal(stage, owner) == [b"a"]


@mounted_or_not
async def test_a_replacement_can_be_undone(stage, mounted):
    owner = await with_a_file(stage, mounted, 30_000)
    before, small = stage.blocks(), stage.new_host()
    small.limit_bytes = 9000
    await owner.call(commands.ReplaceHost("h1", small.name))
    await owner.call(commands.Repair())
    assert any("host add" in each.text for each in (await status_of(owner)).advice)
    await owner.call(commands.AddHost("/h1"))
    await owner.call(commands.DrainHost(small.name))
    assert stage.blocks() == [*before, set()]
    assert await heal(stage, owner) == [b"a"]
    assert owner.commands == []


@mounted_or_not
async def test_a_host_that_refuses_only_blocks_is_replaced(stage, mounted):
    owner = await with_a_file(stage, mounted)
    stage.hosts[0].lose("blocks/")
    with failing(stage.hosts[:1], "put", prefix="blocks"):
        assert await heal(stage, owner) == [b"a"]


@mounted_or_not
async def test_a_host_that_refuses_only_the_log_is_replaced(stage, mounted):
    process = await stage.init(("rs", 3, 1), 3)
    with failing(stage.hosts[:1], "put", "append", prefix="log"):
        await stage.put(process, b"a", 3000)
        owner = await owner_of(stage, process, mounted)
        assert (await owner.call(commands.Repair())).broken_logs == ["h1"]
        assert await heal(stage, owner) == [b"a"]


@pytest.mark.parametrize("count", [1, 3, 6])
@pytest.mark.parametrize("mounted", [True, False])
@pytest.mark.parametrize("trouble", ["read-only", "full"])
def test_hosts_that_take_nothing_for_good_are_left_behind(trouble, mounted, count):
    @scripted
    async def play(stage):
        owner = await with_a_file(stage, mounted)
        for host in stage.hosts[:count]:
            if trouble == "full":
                host.limit_bytes = 1
            else:
                host.read_only = True
        assert await heal(stage, owner) == [b"a"]

    play()


@mounted_or_not
async def test_a_directory_without_its_identity_is_taken_back(stage, mounted):
    owner = await with_a_file(stage, mounted)
    before = stage.blocks()
    stage.hosts[0].lose("corefs-identity")
    assert await heal(stage, owner) == [b"a"]
    assert (owner.commands, stage.blocks()) == (["host replace"], before)


@scripted
async def test_another_volume_without_its_identity_is_not_taken(stage):
    owner = await with_a_file(stage, mounted=False)
    host, (name,) = stage.hosts[0], stage.blocks()[0]
    host.files[name] = host.files[name][:10] + bytes(16) + host.files[name][26:]
    host.lose("corefs-identity")
    before = dict(host.files)
    with pytest.raises(CorefsError, match="empty directory"):
        await owner.call(commands.ReplaceHost("h1", host.name))
    assert await heal(stage, owner) == [b"a"]
    assert host.files == before


@mounted_or_not
async def test_a_directory_that_is_another_members_is_not_advised_for_a_fresh_start(stage, mounted):
    owner = await with_a_file(stage, mounted)
    stage.hosts[0].restore(stage.hosts[1].image())
    assert await heal(stage, owner) == [b"a"]


@mounted_or_not
async def test_a_wiped_host_that_is_read_only_is_given_up_after_one_try(stage, mounted):
    owner = await with_a_file(stage, mounted)
    stage.hosts[0].restore((set(), {}))
    stage.hosts[0].read_only = True
    assert await heal(stage, owner, refusals=1) == [b"a"]


@scripted
async def test_the_lease_of_a_client_that_is_gone_is_taken_over(stage):
    first = await with_a_file(stage)
    await first.process.stop()
    second = await stage.attach(stage.hosts[0], follower=True)
    await second.stop()
    await lose(stage, stage.hosts[0])
    owner = type(first)(
        second, stage.key, stage.settings, lambda: stage.new_host().name, None, False
    )
    assert await heal(stage, owner) == [b"a"]
    assert owner.commands[0] == "mount"


@scripted
async def test_a_mount_that_was_taken_over_is_unmounted(stage):
    owner = await with_a_file(stage)
    await stage.unmount(await stage.attach(stage.hosts[0], takeover=True))
    await trio.sleep(30)
    assert await heal(stage, owner) == [b"a"]
    assert owner.commands == ["unmount"]


@scripted
async def test_status_says_that_a_new_host_waits_for_its_share(stage):
    owner = await with_a_file(stage, False, 60_000)
    await owner.call(commands.AddHost(stage.new_host().name))
    status = await status_of(owner)
    await owner.follow(status.advice[0], status)
    assert stage.blocks()[-1]
    assert (await status_of(owner)).advice == []


@pytest.mark.parametrize("full_hosts", [1, 2])
def test_a_full_host_that_cannot_take_the_record_is_freed(full_hosts):
    @scripted
    async def play(stage):
        process = await stage.init()
        await stage.put(process, b"big", 100_000)
        names = [stage.world.random(number).randbytes(100).hex().encode() for number in range(60)]
        for name in names:
            await stage.put(process, name, 0)
        owner = await owner_of(stage, process)
        await trio.sleep(20)
        for host in stage.hosts[:full_hosts]:
            fill(host)
        for name in [b"big", *names]:
            process.fs.remove(ROOT_INO, name, False)
        await process.fs.fsync()
        await trio.sleep(5)
        await owner.call(commands.Gc())
        assert min(host.free_bytes() for host in stage.hosts) > 100_000 / 4
        await trio.sleep(5)
        assert all(host.whole_log for host in (await status_of(owner)).hosts)

    play()


@scripted
async def test_gc_delay_holds_until_the_hosts_are_full(stage):
    owner = await with_a_file(stage, size_bytes=30_000, gc_delay_s=3600)
    blocks = stage.blocks()[0]
    owner.process.fs.remove(ROOT_INO, b"a", False)
    assert (await owner.call(commands.Gc())).waiting_bytes
    assert blocks <= stage.blocks()[0]
    fill(stage.hosts[0], 1000)
    assert not (await owner.call(commands.Gc())).waiting_bytes
    assert not blocks & stage.blocks()[0]


@mounted_or_not
async def test_a_full_disk_on_the_client_is_named(stage, mounted):
    owner = await with_a_file(stage, mounted)
    with mock.patch.object(Spool, "free_bytes", return_value=-1) as free_bytes:
        owner.free_client_disk = lambda: free_bytes.configure_mock(return_value=2**30)
        assert "is full" in (await status_of(owner)).write_problem
        assert await heal(stage, owner) == [b"a"]
    assert owner.commands == ["status"]


async def with_garbage(stage, **options):
    owner = await with_a_file(stage, gc_delay_s=0, **options)
    return owner, lambda: owner.process.fs.remove(ROOT_INO, b"a", False)


@scripted
async def test_collection_goes_on_without_a_host_and_makes_up_for_it(stage):
    owner, remove = await with_garbage(stage)
    await lose(stage, stage.hosts[0])
    remove()
    await trio.sleep(20)
    assert [len(blocks) for blocks in stage.blocks()] == [1, 0, 0, 0, 0, 0]
    assert (await owner.call(commands.Gc())).skipped_hosts == ["h1"]
    await stage.only(stage.hosts, *stage.hosts)
    await trio.sleep(20)
    assert not any(stage.blocks())


@scripted
async def test_hosts_that_could_be_all_that_is_left_keep_the_blocks_of_their_state(stage):
    owner, remove = await with_garbage(stage, code=("ia", 7, 3), hosts=7)
    behind = stage.hosts[:3]
    with failing(behind, "put", "append", prefix="log"):
        remove()
        assert sorted((await owner.call(commands.Gc())).skipped_hosts) == ["h1", "h2", "h3"]
        assert not any(stage.blocks()[3:])
        await owner.process.stop()
    await stage.only(stage.hosts, *behind)
    assert await stage.readable(await stage.attach(behind[0], follower=True)) == [b"a"]


@scripted
async def test_advice_gives_data_with_an_older_wider_code_all_its_blocks_again(stage):
    process = await stage.init(("rs", 7, 4), hosts=7, repair_grace_s=1)
    await stage.put(process, b"old", 9000)
    await process.fs.fsync()
    await process.upkeep.recoder.change("ia", 4, 2, True)
    owner = await owner_of(stage, process)
    await stage.only(stage.hosts, *stage.hosts[1:])
    status = await status_of(owner)
    assert (status.state, status.can_lose) == ("healthy", 2) and status.degraded_bytes
    assert not (await owner.heal()).degraded_bytes


@scripted
async def test_repair_is_not_advised_for_moves_that_waiting_changes_hold_up(stage):
    process = await stage.init(("rs", 3, 2), 5, tells_space=False)
    await stage.put(process, b"a", 3000)
    owner = await owner_of(stage, process)
    for host in stage.hosts[1:]:
        fill(host, 3000)
    with failing(stage.hosts[1:], "put", prefix="blocks/"):
        await stage.put(process, b"b", 4000)
        for host in stage.hosts[3:]:
            with pytest.raises(CorefsError, match="cannot leave yet"):
                await owner.call(commands.DrainHost(host.name))
        verbs = [each.command.split()[1] for each in (await status_of(owner)).advice]
    assert "host" in verbs and "repair" not in verbs


@scripted
async def test_hosts_are_not_called_full_while_moves_only_wait_for_a_mount(stage):
    process = await stage.init(("rs", 3, 2), 5)
    for number in range(6):
        await stage.put(process, b"%d" % number, 3000)
        await process.fs.fsync()
    await process.upkeep.members.drain(stage.hosts[0].name)
    await process.volume.committer.logs.wait_for_stragglers()  # or a log would need repair
    for host in stage.hosts:
        host.running = False
        host.disconnect()
    await stage.put(process, b"waits", 3000)
    assert await stage.unmount(process)
    for host in stage.hosts:
        host.running = True
    command = await stage.mount(process.directory, start=False)
    status = await command.call(command.service.status)
    assert stage.blocks()[0], "no moves were left to wait"
    assert [each.command.split()[1] for each in status.advice] == ["mount"]


async def in_zones(stage, code, *zones):
    process = await stage.init(code, hosts=len(zones))
    await stage.put(process, b"file", 9000)
    for host, zone in zip(stage.hosts, zones, strict=True):
        await process.upkeep.members.set_zone(host.name, zone)
    await process.upkeep.repair()
    return process


@scripted
async def test_a_wider_code_is_advised_only_if_it_survives_each_zone(stage):
    process = await in_zones(stage, ("ia", 4, 2), *["home"] * 6, "", "")
    status = await process.upkeep.status()
    assert (status.state, status.advice) == ("healthy", [])
    preview = await process.upkeep.recoder.preview("ia", 8, 4, False)
    assert any("would lose data" in warning for warning in preview.warnings)
    for host in stage.hosts[:2]:
        await process.upkeep.members.set_zone(host.name, "office")
    await process.upkeep.repair()
    await trio.sleep(2)
    assert any("-n 8" in each.command for each in (await process.upkeep.status()).advice)


@scripted
async def test_a_host_that_the_zones_need_is_replaced_and_not_drained(stage):
    process = await in_zones(stage, ("ia", 4, 2), *["home"] * 3, "", "")
    stage.hosts[4].read_only = True
    await trio.sleep(70)
    advised = " ".join(each.command for each in (await process.upkeep.status()).advice)
    assert "host replace" in advised and "host drain" not in advised


@scripted
async def test_status_knows_that_a_draining_host_takes_no_data(stage):
    process = await stage.init(("rs", 4, 2), hosts=5)
    members = [link.member for link in process.volume.hosts.links.values()]
    await process.upkeep.members.drain(members[0].name)
    with mock.patch.object(
        process.upkeep._healer.rebalancer, "has_work", mock.AsyncMock(return_value=False)
    ):
        without = [member.id for member in members[1:3]]
        assert (await process.upkeep.status(without[:1])).without.writable
        assert not (await process.upkeep.status(without)).without.writable
        await lose(stage, *stage.hosts[1:3])
        assert "not draining" in (await process.upkeep.status()).write_problem
        await stage.put(process, b"file", 9000)
        with pytest.raises(CorefsError):
            await process.fs.fsync()
