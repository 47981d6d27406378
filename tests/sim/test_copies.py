"""Copies of hosts, hosts that move, and changes of members across a partition."""

from itertools import product

import pytest
import trio

from corefs_fuse.daemon import commands
from corefs_fuse.errors import Rescue, Unavailable
from corefs_fuse.meta.schema import ROOT_INO
from tests.sim.copies import Copies, is_block
from tests.sim.mounts import Mounts
from tests.sim.world import run_world


def staged(code=("ia", 6, 3), hosts=6, **variants):
    """Make a test of `async def script(stage, **variant)` for each variant."""

    def decorate(script):
        def test(variant):
            async def play(world):
                stage = Copies(world)
                stage.process = await stage.init(code, hosts, gc_delay_s=0, scrub_interval_s=0)
                stage.mounted = True
                await script(stage, **variant)

            run_world(play)

        test.__name__, test.__module__ = script.__name__, script.__module__
        all_of = [dict(zip(variants, each, strict=True)) for each in product(*variants.values())]
        return pytest.mark.parametrize("variant", all_of, ids=str)(test)

    return decorate


def files_on(machines):
    return [dict(machine.files) for machine in machines]


@staged(("clay", 6, 4), count=[1, 4, 6], originals_leave=[False, True])
async def test_a_client_that_was_given_copies_writes_nowhere(stage, count, originals_leave):
    backup = await stage.back_up()
    await stage.set_mounted(False)
    originals = list(backup)[:count]
    copies = [stage.copy(backup[each]) for each in originals]
    del copies[0].files[next(filter(is_block, copies[0].files))]  # something to repair
    before = files_on(stage.hosts)
    drill = await stage.attach_to(copies, "drill")
    stage.cut_off("drill", originals if originals_leave else [])
    operator = stage.operator(drill, mounted=False)
    for command in (commands.Scrub(), commands.Repair(True), commands.Fsck(False)):
        await operator.call(command)
    [advice] = (await operator.call(commands.Status())).advice
    assert "was given copies" in advice.text
    for command in (commands.Gc(True), commands.AddHost(stage.new_host().name, "")):
        with pytest.raises(Rescue):
            await operator.call(command)
    with pytest.raises(Rescue, match="-o ro"):
        await stage.mount(drill.directory, "drill", takeover=True)
    assert not await stage.unreadable(await stage.mount(drill.directory, "drill", follower=True))
    assert files_on(stage.hosts) == [*before, {}]


@staged()
async def test_a_scrub_takes_no_lease_on_copies_whose_members_are_away(stage):
    backup = await stage.back_up()
    await stage.set_mounted(False)
    copies = [stage.copy(image) for image in backup.values()]
    copies[0].lose("log/")
    stage.cut_off("drill", list(backup))
    before = files_on(copies)
    drill = await stage.attach_to(copies, "drill")
    await stage.operator(drill, mounted=False).call(commands.Scrub())
    assert files_on(copies) == before


@staged(both_answer=[True, False])
async def test_another_way_to_a_member_serves_both_clients(stage, both_answer):
    await stage.back_up()
    await stage.set_mounted(False)
    first, host, connect = stage.process, stage.hosts[0], stage.world.connect

    async def by_either_way(url, nursery):
        if url == host.name and not both_answer and stage.process is not first:
            return await stage.new_host().connect()  # an empty directory of that name
        if url == "/alias" and stage.process is first:
            return await stage.new_host().connect()
        return await connect(host.name if url == "/alias" else url, nursery)

    stage.world.connect, stage.process = by_either_way, None
    stage.process = second = await stage.attach_to(
        [type("Alias", (), {"name": "/alias"})], "second"
    )
    for process in (first, second, first):
        await stage.save()
        assert bool(stage.membership.moves) != both_answer
        assert (await stage.operator().call(commands.Status())).state == "healthy"
        await stage.set_mounted(False)
        stage.process = process


@staged(count=[1, 3, 5])
async def test_a_move_retires_the_old_directories_for_every_client(stage, count):
    backup = await stage.back_up()
    await stage.set_mounted(False)
    old, originals = stage.process, list(backup)[:count]
    copies = [stage.copy(each.image()) for each in originals]
    stage.cut_off("mover", originals)
    stage.process = await stage.attach_to(copies, "mover")
    await stage.save()
    await stage.set_mounted(False)
    before, stage.process = files_on(originals), old
    await stage.save()
    assert set(copies) <= set(stage.members())
    assert not await stage.unreadable(stage.process)

    await stage.only(stage.hosts, *(each for each in stage.hosts if each is not copies[0]))
    [problem] = [
        h.problem for h in (await stage.operator().call(commands.Status())).hosts if h.problem
    ]
    assert f"has moved to {copies[0].name}" in problem
    assert files_on(originals) == before
    await stage.check()  # the advice takes the old directory back
    assert originals[0] in stage.members()


async def move(stage, originals):
    """Copy hosts, stop them, and attach the copies."""
    await stage.set_mounted(False)
    copies = [stage.copy(each.image()) for each in originals]
    await stage.only(originals)
    stage.process = await stage.attach_to(copies, "mover")
    return copies


@staged(count=[1, 6])
async def test_hosts_move_again_while_their_first_directories_answer(stage, count):
    first = list(await stage.back_up())[:count]
    second = await move(stage, first)
    await stage.save()
    await stage.only(first, *first)
    before, third = files_on(first), await move(stage, second)
    await stage.check()
    assert set(third) <= set(stage.members())
    assert files_on(first) == before


@staged()
async def test_a_host_that_is_restored_to_before_its_move_can_move_again(stage):
    backup = await stage.back_up()
    [second] = await move(stage, stage.hosts[:1])
    await stage.save()
    await stage.set_mounted(False)
    second.restore(backup[stage.hosts[0]])
    await stage.check()
    await stage.operator().call(commands.Repair())  # as a mount would, given a moment
    await move(stage, [second])
    await stage.save()
    assert (await stage.operator().call(commands.Status())).state == "healthy"


@staged(("clay", 6, 4), count=[4, 6])
async def test_a_mount_that_only_reads_does_not_make_copies_the_members(stage, count):
    for _ in range(20):  # small segments, which upkeep would like to merge
        await stage.put(stage.process, b"%d" % stage.world.next_number(), 5000)
        assert await stage.try_saving(stage.process)
    await stage.set_mounted(False)
    originals = stage.hosts[:count]
    copies = [stage.copy(each.image()) for each in originals]
    blocks = stage.blocks()
    stage.cut_off("drill", originals)
    drill = await stage.attach_to(copies, "drill")
    await drill.start(stage.key, stage.settings)
    assert not await stage.unreadable(drill)
    await trio.sleep(70)
    await stage.unmount(drill)
    assert stage.blocks() == blocks
    await stage.only(copies)
    await stage.save()
    assert not await stage.unreadable(stage.process)
    assert stage.members() == stage.hosts[:6]


@staged()
async def test_force_makes_copies_the_members_only_once_those_are_gone(stage):
    originals = list(await stage.back_up())
    await stage.set_mounted(False)
    copies = [stage.copy(each.image()) for each in originals]
    stage.process = await stage.attach_to(copies, "mover")
    replace = commands.ReplaceHost("h1", copies[0].name, True)
    with pytest.raises(Rescue, match="--force"):
        await stage.operator().call(replace)
    await stage.only(originals)
    await stage.operator().call(replace)
    await stage.check()
    assert stage.members() == copies
    assert len(stage.membership.moves) == 6


@pytest.mark.parametrize("with_locks", [False, True])
def test_a_shared_mount_that_writes_to_a_moved_host_tells_the_others(with_locks):
    class Movers(Mounts, Copies):
        pass

    async def play(world):
        stage = Movers(world, with_locks)
        [first] = await stage.begin("first")
        await stage.write(first, b"before")
        await first.call(first.fs.fsync)
        copy = stage.copy(stage.hosts[0].image())
        stage.cut_off("mover", stage.hosts[:1])
        mover = await stage.attach_to([copy], "mover")
        await mover.start(stage.key, stage.settings, sharing=stage.sharing("mover"))
        for number, process in enumerate([first, mover] * 5):
            await stage.write(process, b"%d" % number)
            await process.call(process.fs.fsync)
            await trio.sleep(1)
        assert copy.name in [link.url for link in first.volume.hosts.up()]
        await first.call(lambda: first.volume.committer.refresh(ROOT_INO))  # as a lookup would
        assert len(await stage.readable(first)) == 11

    run_world(play)


@staged(client=["mounted", "unmounted", "lost"], later_files=[1, 14])
async def test_one_host_restored_from_a_backup_that_was_used_is_outvoted(
    stage, client, later_files
):
    backup = await stage.back_up()
    await stage.set_mounted(True)
    await trio.sleep(1)
    copies = [stage.copy(image) for image in backup.values()]
    stage.cut_off("drill", list(backup))
    drill = await stage.attach_to(copies, "drill")
    await drill.start(stage.key, stage.settings, takeover=True)
    await drill.call(drill.volume.close)
    await drill.stop()
    for _ in range(later_files):
        assert await stage.try_saving(stage.process)
    await stage.process.volume.committer.logs.wait_for_stragglers()
    if later_files > 1:
        await stage.process.upkeep.trimmer.write_checkpoint()
    await stage.set_mounted(client == "mounted")
    stage.hosts[2].restore(copies[2].image())
    await stage.only(stage.hosts, *backup)
    if client == "lost":
        stage.process = await stage.attach_to(stage.hosts[:1], "heir")
    await stage.save()
    assert not await stage.unreadable(stage.process)
    status = await stage.operator().call(commands.Status())
    # The drill changed no file, so the next writer overwrites it. One at work has a lower ballot.
    assert [host.name for host in status.hosts if host.problem] == ["h3"] * (client == "mounted")


@staged(("rs", 6, 4), given=[1, 6], restored=[1, 2])
async def test_attach_from_a_host_whose_fork_says_that_all_have_moved(stage, given, restored):
    """No record follows the one that only the real hosts have, so none proves its commit."""
    backup = await stage.back_up()
    await stage.save(1)
    copies = [stage.copy(each.image()) for each in backup]
    await trio.sleep(1)
    stage.cut_off("drill", list(backup))
    drill = await stage.attach_to(copies, "drill")
    await drill.start(stage.key, stage.settings, takeover=True)
    await stage.put(drill, b"junk", 100)
    await drill.call(drill.volume.close)
    await drill.stop()
    await stage.save(1)
    await stage.process.stop()
    for host, copy in zip(stage.hosts[:restored], copies, strict=False):
        host.restore(copy.image())
    await stage.only(stage.hosts, *backup)
    heir = await stage.attach_to(stage.hosts[:given], "heir")
    assert not await stage.unreadable(await stage.mount(heir.directory, "heir", follower=True))


async def recode_and_restore(stage, count, change=None, checkpoint=False):
    await stage.put(stage.process, b"thesis", 9000)
    backup = await stage.back_up()
    stage.synced[b"thesis"] = stage.contents[b"thesis"]
    await stage.set_mounted(True)
    if change:
        await change(stage.process.fs, stage.process.fs.lookup(ROOT_INO, b"thesis").ino)
    for command in (commands.ChangeCode("rs", 6, 4), commands.Recode()):
        await stage.operator().call(command)
    await stage.process.upkeep._collector.run(sweep=True, at_once=True)
    if checkpoint:
        await stage.process.upkeep.trimmer.write_checkpoint()
    await stage.set_mounted(False)
    for machine in stage.hosts[:count]:
        machine.restore(backup[machine])


@staged(count=[3, 6], checkpoint=[False, True])
async def test_data_that_was_recoded_since_a_backup_is_recovered(stage, count, checkpoint):
    async def take_snapshot(fs, ino):
        await stage.operator().call(commands.CreateSnapshot("later"))

    await recode_and_restore(stage, count, take_snapshot, checkpoint)
    await stage.operator().call(commands.Gc(True))
    await stage.operator().call(commands.Repair(True))
    assert (await stage.operator().call(commands.Fsck(False))).clean
    await stage.check()
    await stage.operator().call(commands.Gc(True))
    assert not stage.process.volume.history.copies.earlier.paths()


@staged(checkpoint=[False, True])
async def test_a_file_is_recovered_though_its_name_and_mode_have_changed(stage, checkpoint):
    async def change(fs, ino):
        await trio.sleep(1)
        fs.setattr(ino, mode=0o640)
        await stage.operator().call(commands.CreateSnapshot("later"))
        await fs.rename(ROOT_INO, b"thesis", ROOT_INO, b"final")
        stage.synced[b"final"] = stage.synced.pop(b"thesis")
        await fs.fsync()

    await recode_and_restore(stage, 6, change, checkpoint)
    await stage.operator().call(commands.Repair(True))
    assert (await stage.operator().call(commands.Fsck(False))).clean
    await stage.check()


@staged(checkpoint=[False, True])
async def test_other_bytes_are_never_taken_for_those_that_were_lost(stage, checkpoint):
    async def rewrite_unnoticed(fs, ino):
        fs.setattr(ino, mode=0o640)
        await fs.fsync()
        mtime_ns, file = fs.lookup(ROOT_INO, b"thesis").mtime_ns, fs.open(ino, True)
        stage.synced[b"thesis"] = bytes(range(1, 10)) * 1000
        await fs.write(file, 0, stage.synced[b"thesis"])
        fs.release(file)
        fs.setattr(ino, mtime_ns=mtime_ns)
        await fs.fsync()
        fs.setattr(ino, mode=0o600)
        await fs.fsync()

    await recode_and_restore(stage, 6, rewrite_unnoticed, checkpoint)
    blocks = [set(filter(is_block, host.files)) for host in stage.hosts]
    await stage.set_mounted(True)
    for command in (commands.Repair(True), commands.Gc(True)):
        await stage.operator().call(command)
    assert await stage.unreadable(stage.process) == [b"thesis"]
    assert all(old <= host.files.keys() for old, host in zip(blocks, stage.hosts, strict=True))
    await stage.operator().heal()
    await stage.operator().call(commands.Gc(True))
    assert not any(old & host.files.keys() for old, host in zip(blocks, stage.hosts, strict=True))


@pytest.mark.parametrize("hosts", [7, 9, 11, 13])
@pytest.mark.parametrize("crash", [False, True])
def test_a_replacement_that_a_rival_could_miss_is_not_committed(hosts, crash):
    async def play(world):
        stage = Copies(world)
        first = stage.process = await stage.init(hosts=hosts)
        stage.mounted = True
        await stage.save()
        members, half = list(stage.hosts), hosts // 2
        rival = await stage.attach_to(members[:1], "rival")
        stage.cut_off("first", members[half + 1 :])
        set_membership = first.volume.hosts.set_membership

        def changing(membership):
            stage.cut_off("first", members[half:])
            set_membership(membership)

        first.volume.hosts.set_membership = changing
        await trio.sleep(1)
        replace = commands.ReplaceHost(f"h{hosts}", stage.new_host().name, False)
        assert "waits for the hosts" in (await stage.operator().call(replace)).warnings[0]
        if crash:
            directory = first.image()
            await first.stop()
            first = stage.process = await stage.mount(directory)
        stage.cut_off("rival", [*members[:half], stage.hosts[-1]])
        await rival.start(stage.key, stage.settings, takeover=True)
        assert await stage.try_saving(rival)
        with pytest.raises(Unavailable, match="--force"):
            await first.call(lambda: first.volume.committer.sync(afresh=True))
        await rival.call(rival.volume.close)
        await first.stop()
        stage.cut_off("first", [])
        stage.mounted = False
        await stage.check()

    run_world(play)


@staged(hosts=7)
async def test_the_old_members_are_needed_no_more_once_a_change_is_committed(stage):
    await stage.save()
    await stage.only(stage.hosts, *stage.hosts[:6])
    await stage.operator().call(commands.ReplaceHost("h7", stage.new_host().name, False))
    await stage.set_mounted(False)
    await stage.only(stage.hosts, *stage.hosts[:3], stage.hosts[-1])
    await stage.save()
