"""A client with unsent changes, after another has written."""

import random
import stat

import pytest
import trio

from corefs_fuse.meta import audit
from corefs_fuse.meta.conflicts import CONFLICTS_NAME
from corefs_fuse.meta.schema import ROOT_INO
from tests.sim import model
from tests.sim.backups import back_up, copy_over
from tests.sim.stage import Stage, scripted
from tests.sim.world import run_world


def cut_off(stage, client, count=3):
    for number, host in enumerate(stage.hosts):
        (host.cut_off.add if number < count else host.cut_off.discard)(client)
        host.disconnect()


async def away(stage, **sizes):
    """A laptop that has these files stored, and is mounted again with too few hosts to write."""
    laptop = await stage.init(gc_delay_s=0)
    for name, size_bytes in sizes.items():
        await stage.put(laptop, name.encode(), size_bytes)
    await stage.unmount(laptop)
    cut_off(stage, "first")
    return await stage.mount(laptop.directory)


async def write(process, name, data, start=0):
    file = process.fs.open(process.fs.lookup(ROOT_INO, name).ino, True)
    await process.fs.write(file, start, data)
    process.fs.release(file)


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("mounted", [False, True])
def test_changes_that_conflict_with_nothing_are_delivered(checkpoint, mounted):
    async def play(world):
        stage = Stage(world)
        laptop = await away(stage, edited=3000, deleted=3000, garbage=3000, renamed=10)
        await stage.put(laptop, b"new", 9000)
        await write(laptop, b"edited", b"x" * 700, 100)
        old = stage.contents[b"edited"]
        stage.contents[b"edited"] = old[:100] + b"x" * 700 + old[800:]
        laptop.fs.remove(ROOT_INO, b"deleted", False)
        await laptop.fs.rename(ROOT_INO, b"renamed", ROOT_INO, b"moved")
        stage.contents[b"moved"] = stage.contents[b"renamed"]
        if not mounted:
            await stage.unmount(laptop)
        desktop = await stage.attach(stage.hosts[0])
        desktop.fs.remove(ROOT_INO, b"garbage", False)
        await stage.put(desktop, b"theirs", 3000)
        await desktop.upkeep.gc(at_once=True)
        if checkpoint:
            await desktop.upkeep.trimmer.write_checkpoint()
        await stage.unmount(desktop)
        cut_off(stage, "first", 0)
        if not mounted:
            await stage.unmount(await stage.mount(laptop.directory, start=False))  # it only looks
            laptop = await stage.mount(laptop.directory)
        await trio.sleep(11)
        assert await stage.unmount(laptop) is None
        desktop = await stage.mount(desktop.directory, "second")
        assert sorted(await stage.readable(desktop)) == [b"edited", b"moved", b"new", b"theirs"]
        assert (await desktop.upkeep.fsck(quick=True)).clean

    run_world(play)


@scripted
async def test_changes_that_conflict_become_files_beside_the_other_clients(stage):
    laptop = await away(stage, edited=3000, kept=3000, gone=100)
    ours = {b"edited": b"x" * 700 + stage.contents[b"edited"][700:], b"gone": b"y" * 100}
    await write(laptop, b"edited", b"x" * 700)
    await write(laptop, b"gone", b"y" * 100)
    await stage.put(laptop, b"made", 3000)
    ours[b"made"] = stage.contents[b"made"]
    laptop.fs.remove(ROOT_INO, b"kept", False)
    await stage.unmount(laptop)
    desktop = await stage.attach(stage.hosts[0])
    for name in (b"edited", b"kept"):
        await write(desktop, name, b"z", 3000)
        stage.contents[name] += b"z"
    desktop.fs.remove(ROOT_INO, b"gone", False)
    await stage.put(desktop, b"made", 10)
    await stage.unmount(desktop)
    cut_off(stage, "first", 0)
    laptop = await stage.mount(laptop.directory)
    assert CONFLICTS_NAME.decode() in laptop.volume.warnings[0]
    await stage.unmount(laptop)
    desktop = await stage.mount(desktop.directory, "second")
    assert await stage.conflicts(desktop) == ours
    status = await desktop.upkeep.status()
    assert (status.state, status.conflicts) == ("healthy", "/corefs-conflicts")
    assert status.conflicts in status.advice[0].text
    assert sorted(await stage.readable(desktop, but=CONFLICTS_NAME)) == [
        b"edited",
        b"kept",
        b"made",
    ]


@pytest.mark.parametrize("checkpoint", [False, True], ids=["can be checked", "cannot"])
def test_a_database_of_mixed_ages_overwrites_nothing_in_a_merge(checkpoint):
    async def play(world):
        stage = Stage(world)
        laptop = await stage.init(gc_delay_s=0)
        await stage.put(laptop, b"f", 1500)
        await laptop.upkeep.trimmer.write_checkpoint()
        await stage.unmount(laptop)
        monday = back_up(laptop.directory)
        laptop = await stage.mount(laptop.directory)
        await write(laptop, b"f", b"t" * 1500, 1500)
        stage.contents[b"f"] += b"t" * 1500
        await stage.unmount(laptop)
        cut_off(stage, "first")
        laptop = await stage.mount(laptop.directory)
        await laptop.fs.rename(ROOT_INO, b"f", ROOT_INO, b"g")
        await laptop.fs.rename(ROOT_INO, b"g", ROOT_INO, b"f")
        laptop.volume.committer.end_transaction()
        crashed = laptop.image()
        await laptop.stop()
        desktop = await stage.attach(stage.hosts[0])
        await stage.put(desktop, b"theirs", 10)
        if checkpoint:
            await desktop.upkeep.trimmer.write_checkpoint()
            await desktop.upkeep.gc(at_once=True)
        await stage.unmount(desktop)
        cut_off(stage, "first", 0)
        copy_over(monday, crashed)  # The inode of f is now the latest, and its extents Monday's.
        laptop = await stage.mount(crashed)
        assert await stage.readable(laptop, but=CONFLICTS_NAME) == [b"f", b"theirs"]

    run_world(play)


@pytest.mark.parametrize("they_chmod", [False, True])
def test_a_directorys_mode_and_acl_come_from_one_side(they_chmod):
    acl = b"system.posix_acl_access"

    async def play(world):
        stage = Stage(world)
        laptop = await stage.init()
        ino = (await laptop.fs.create(ROOT_INO, b"shared", stat.S_IFDIR | 0o770, 0, 0)).ino
        laptop.volume.meta.tree.set_xattr(ino, acl, b"a guest")
        await stage.unmount(laptop)
        cut_off(stage, "first")
        laptop = await stage.mount(laptop.directory)
        laptop.volume.meta.tree.remove_xattr(ino, acl)
        laptop.fs.setattr(ino, mode=0o700)
        await stage.unmount(laptop)
        desktop = await stage.attach(stage.hosts[0])
        await desktop.fs.create(ino, b"file", stat.S_IFREG, 0, 0)
        if they_chmod:
            desktop.fs.getattr(ino).mode = stat.S_IFDIR | 0o750
        await stage.unmount(desktop)
        cut_off(stage, "first", 0)
        tree = (await stage.mount(laptop.directory)).volume.meta.tree
        found = stat.S_IMODE(tree.get(ino).mode), tree.xattr_names(ino)
        assert found == ((0o750, [acl]) if they_chmod else (0o700, []))

    run_world(play)


@scripted
async def test_data_outlasts_a_record_that_never_arrived_and_the_collection_of_its_blocks(stage):
    laptop = await stage.init()
    await laptop.fs.fsync()
    await stage.put(laptop, b"mine", 3000)
    head = laptop.volume.history.head
    laptop.volume.committer.end_transaction()
    for host in stage.hosts:
        host.delay_s = 0.5
    while laptop.volume.history.head is head:
        await trio.sleep(0.01)
    cut_off(stage, "first", 6)
    assert "wait" in await stage.unmount(laptop)
    for host in stage.hosts:
        host.delay_s = 0
    desktop = await stage.attach(stage.hosts[0], takeover=True)
    await desktop.upkeep.gc(at_once=True)
    assert (await stage.readable(desktop), stage.blocks()) == ([], [set()] * 6)
    await stage.unmount(desktop)
    cut_off(stage, "first", 0)
    await stage.unmount(await stage.mount(laptop.directory))
    assert await stage.readable(await stage.mount(desktop.directory, "second")) == [b"mine"]


@scripted
async def test_a_commit_that_its_client_never_saw_is_not_made_again_after_a_checkpoint(stage):
    laptop = await stage.init()
    await stage.put(laptop, b"since deleted", 100)
    await laptop.fs.fsync()
    await laptop.stop()
    desktop = await stage.attach(stage.hosts[0], takeover=True)
    desktop.fs.remove(ROOT_INO, b"since deleted", False)
    for _ in range(2):
        await desktop.upkeep.trimmer.write_checkpoint()
    await stage.unmount(desktop)
    laptop = await stage.mount(laptop.directory)
    assert (await stage.readable(laptop), laptop.volume.warnings) == ([], [])


async def all_contents(fs, ino=ROOT_INO):
    found = []
    for _, inode, _ in list(fs.listing(ino, 2)):
        if stat.S_ISDIR(inode.mode):
            found += await all_contents(fs, inode.ino)
        else:
            file = fs.open(inode.ino, False)
            found.append(bytes(await fs.read(file, 0, 2**30)))
            fs.release(file)
    return found


@pytest.mark.parametrize("seed", range(40))
def test_any_two_histories_merge_into_a_sound_tree_that_has_what_either_wrote(seed):
    draw = random.Random(seed)

    async def change(process, state, count):
        for _ in range(count):
            kinds = ["write", "create", "create", "truncate", "remove", "rename", "rename", "link"]
            state = await model.change(process.fs, state, draw, process.world.trace, kinds)
        return state

    async def play(world):
        stage = Stage(world)
        laptop = await stage.init(("rs", 3, 2), 3, spool_limit_bytes=2**20)
        base = await change(laptop, {}, 40)
        await stage.unmount(laptop)
        cut_off(stage, "first", 1)
        laptop = await stage.mount(laptop.directory)
        ours = base
        for _ in range(3):
            ours = await change(laptop, ours, draw.choice([1, 8]))
            laptop.volume.committer.end_transaction()
        await stage.unmount(laptop)
        desktop = await stage.attach(stage.hosts[0])
        theirs = await change(desktop, base, draw.choice([0, 3, 25]))
        await desktop.upkeep.trimmer.write_checkpoint()
        await stage.unmount(desktop)
        cut_off(stage, "first", 0)
        laptop = await stage.mount(laptop.directory)
        with laptop.volume.meta.frozen() as state:
            assert audit.faults(state) == []
        if theirs is base:
            model.recognise(laptop.fs, [ours])
        old = {node.content for node in base.values()}
        new = {node.content for node in [*ours.values(), *theirs.values()]} - old - {None}
        kept = {node.content for node in ours.values()} & {n.content for n in theirs.values()}
        assert (new | kept) - {None, b""} <= set(await all_contents(laptop.fs))

    run_world(play, seed)


@scripted
async def test_a_mount_that_was_slow_to_find_the_lease_free_looks_again(stage):
    laptop = await away(stage)
    election, desktops = laptop.volume.election, []
    stand = election.stand

    async def stand_late():
        election.stand = stand
        desktops.append(await stage.attach(stage.hosts[0]))
        await trio.sleep(15)  # as for a host that has fallen silent
        return await stand()

    election.stand = stand_late
    cut_off(stage, "first", 0)
    await trio.sleep(60)
    assert "open for writing" in str(laptop.volume.committer.obstacle())
    assert not laptop.volume.committer.accepts_changes
    await stage.put(desktops[0], b"a", 10)
    await desktops[0].fs.fsync()


@scripted
async def test_a_mount_does_not_take_the_lease_for_free_on_the_word_of_too_few_hosts(stage):
    laptop = await away(stage)
    stage.hosts[5].cut_off.add("second")
    desktop = await stage.attach(stage.hosts[0])
    claims = laptop.volume.committer._parts.claims
    look = claims.look

    async def lose_hosts_and_check(*args):
        claims.look = look
        for host in stage.hosts[:5]:
            host.cut_off.add("first")
            host.disconnect("first")
        return await look(*args)

    claims.look = lose_hosts_and_check
    for _ in range(2):
        for host in stage.hosts:
            host.cut_off.discard("first")
        await trio.sleep(90)
    assert "open for writing" in str(laptop.volume.committer.obstacle())
    assert not laptop.volume.committer.accepts_changes
    await stage.put(desktop, b"a", 10)
    await desktop.fs.fsync()
