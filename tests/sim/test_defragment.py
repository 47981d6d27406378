"""Files that are written in small pieces, and upkeep that puts them together again."""

import itertools

import trio

from corefs_fuse.meta.extents import END_OF_FILE
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store.segment import parse_block_name
from tests.sim.memory import CAPACITY_BYTES
from tests.sim.model import SNAPSHOTS, inode_at
from tests.sim.stage import scripted

SIZE_BYTES = 40_000
PIECE_BYTES = 50


async def with_a_file(stage, **settings):
    process = await stage.init(("rs", 3, 2), 3, **settings)
    await stage.put(process, b"a", SIZE_BYTES)
    await process.fs.fsync()
    return process


async def patch(stage, process, offsets, sync_each=False):
    random = stage.world.random(f"patch {stage.world.next_number()}")
    file = process.fs.open(process.fs.lookup(ROOT_INO, b"a").ino, True)
    for offset in offsets:
        data, old = random.randbytes(PIECE_BYTES), stage.contents[b"a"]
        await process.fs.write(file, offset, data)
        stage.contents[b"a"] = old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :]
        if sync_each:
            await process.fs.fsync()
    process.fs.release(file)


async def scatter(stage, process, share):
    """Rewrite a share of the file, in random order."""
    offsets = range(0, SIZE_BYTES, PIECE_BYTES)
    random = stage.world.random(f"scatter {stage.world.next_number()}")
    await patch(stage, process, random.sample(offsets, int(share * len(offsets))))
    await process.fs.fsync()


def extents_of(process):
    ino = process.fs.lookup(ROOT_INO, b"a").ino
    return process.volume.meta.extents.overlapping(ino, 0, END_OF_FILE)


def run_count(process):
    return len({extent.run for extent in extents_of(process)})


def data_bytes(process):
    """The plaintext that the hosts must keep for all files and snapshots, each byte once."""
    meta = process.volume.meta
    used = set()
    for segment in [0, *meta.catalog.ids_between(0, 2**63 - 1, -1)]:
        for each in meta.extents.in_segment(segment):
            place = (each.segment, each.position) if segment else (each.ino, each.start)
            used |= {(place, each.skip + at) for at in range(each.length) if each.ino}
    return len(used)


async def in_snapshot(process, name):
    file = process.fs.open(inode_at(process.fs, (*SNAPSHOTS, name, b"a")).ino, False)
    return bytes(await process.fs.read(file, 0, 2**30))


@scripted
async def test_gc_joins_the_pieces_once(stage):
    process = await with_a_file(stage)
    await scatter(stage, process, 0.3)
    before = process.fs.lookup(ROOT_INO, b"a").ctime_ns
    assert len(extents_of(process)) > 300
    assert (await process.upkeep.gc(at_once=True)).defragmented_bytes > 0.9 * SIZE_BYTES
    assert len(extents_of(process)) < 30
    assert not (await process.upkeep.gc(at_once=True)).defragmented_bytes
    assert process.fs.lookup(ROOT_INO, b"a").ctime_ns == before
    assert (await process.upkeep.fsck()).clean
    await stage.unmount(process)
    assert await stage.readable(await stage.attach(stage.hosts[0])) == [b"a"]


@scripted
async def test_a_few_changes_are_not_worth_a_copy(stage):
    process = await with_a_file(stage)
    await patch(stage, process, range(100, SIZE_BYTES, 4096))
    assert not (await process.upkeep.gc(at_once=True)).defragmented_bytes


@scripted
async def test_holes_stay_holes(stage):
    process = await stage.init(("rs", 3, 2), 3)
    await stage.put(process, b"a", 0)
    await patch(stage, process, range(0, 8000, 4 * PIECE_BYTES))
    await process.upkeep.gc(at_once=True)
    assert run_count(process) == 1
    assert [extent.length for extent in extents_of(process)] == [PIECE_BYTES] * 40
    assert await stage.readable(process) == [b"a"]


@scripted
async def test_synced_appends_are_joined_in_the_background(stage):
    process = await stage.init(("rs", 3, 2), 3)
    await stage.put(process, b"a", 0)
    await trio.sleep(30)
    await patch(stage, process, range(0, 3000, PIECE_BYTES), sync_each=True)
    assert len(extents_of(process)) == 60
    await trio.sleep(30)
    assert len(extents_of(process)) == 1
    assert await stage.readable(process) == [b"a"]


@scripted
async def test_a_mount_finds_what_the_last_one_left(stage):
    process = await with_a_file(stage)
    await scatter(stage, process, 0.3)
    await stage.unmount(process)
    process = await stage.mount(process.directory)
    assert len(extents_of(process)) > 300
    await trio.sleep(30)
    assert len(extents_of(process)) < 30


@scripted
async def test_a_file_that_is_always_written_gets_its_turn_but_seldom(stage):
    process = await with_a_file(stage)
    counts = []
    for offset in itertools.islice(itertools.cycle(range(0, 2000, 2 * PIECE_BYTES)), 100):
        await patch(stage, process, [offset], sync_each=True)
        await trio.sleep(1)
        counts.append(len(extents_of(process)))
    assert 1 <= sum(after < before for before, after in itertools.pairwise(counts)) <= 3


@scripted
async def test_a_snapshot_of_the_pieces_moves_with_them(stage):
    process = await with_a_file(stage)
    await scatter(stage, process, 0.3)
    await process.volume.snapshots.create("s")
    await process.upkeep.gc(at_once=True)
    assert len(extents_of(process)) < 30
    assert data_bytes(process) == SIZE_BYTES
    assert await in_snapshot(process, b"s") == stage.contents[b"a"]


@scripted
async def test_what_older_snapshots_pin_is_not_stored_twice(stage):
    process, kept = await with_a_file(stage), {}
    for name in "stu":
        await process.volume.snapshots.create(name)
        kept[name] = stage.contents[b"a"]
        await scatter(stage, process, 0.15)
        scattered = run_count(process)
        await process.upkeep.gc(at_once=True)
        assert run_count(process) < scattered / 3
        assert data_bytes(process) <= SIZE_BYTES * (1 + 0.15 * len(kept))
    for name, content in kept.items():
        assert await in_snapshot(process, name.encode()) == content
        await process.volume.snapshots.delete(name)
    await process.upkeep.gc(at_once=True)
    assert len(extents_of(process)) < 30
    assert await stage.readable(process) == [b"a"]


@scripted
async def test_changes_during_the_copy_are_kept(stage):
    process = await with_a_file(stage)
    await scatter(stage, process, 0.1)
    for host in stage.hosts:
        host.delay_s = 0.02
    random, reports = stage.world.random("changes"), []

    async def gc():
        reports.append(await process.upkeep.gc(at_once=True))

    process.spawn(gc)
    while not reports:
        await patch(stage, process, [random.randrange(len(stage.contents[b"a"]))])
        stage.contents[b"a"] = stage.contents[b"a"][:-7]
        process.fs.setattr(extents_of(process)[0].ino, size=len(stage.contents[b"a"]))
        await trio.sleep(0.1)
    assert reports[0].defragmented_bytes
    assert await stage.readable(process) == [b"a"]
    assert (await process.upkeep.fsck()).clean


@scripted
async def test_a_lost_piece_stays_lost_and_the_rest_is_joined(stage):
    process = await with_a_file(stage)
    await scatter(stage, process, 0.3)
    lost = extents_of(process)[0]
    for host, names in zip(stage.hosts, stage.blocks(), strict=True):
        for name in names:
            if parse_block_name(name.rpartition("/")[2])[0] == lost.segment:
                del host.files[name]
    assert (await process.upkeep.gc(at_once=True)).defragmented_bytes
    assert extents_of(process)[0] == lost


@scripted
async def test_hosts_that_are_short_of_room_are_not_filled_with_copies(stage):
    process = await with_a_file(stage)
    await scatter(stage, process, 0.3)
    for host in stage.hosts:
        host.limit_bytes = CAPACITY_BYTES - host.free_bytes() + SIZE_BYTES // 2
    await process.volume.hosts.probe(1)
    assert (await process.upkeep.gc(at_once=True)).defragmented_bytes <= SIZE_BYTES / 2
    assert await stage.readable(process) == [b"a"]
