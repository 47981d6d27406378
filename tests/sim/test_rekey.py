"""A change of key, and rewriting what the old one can read. `rekeys.py` has the random stories."""

import pytest
import trio
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError, KeyReplaced
from corefs_fuse.log.checkpoint import CHECKPOINT
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store.blocks import _checksums
from corefs_fuse.store.chunks import Piece
from corefs_fuse.store.segment import FIXED_HEADER_BYTES, block_path
from corefs_fuse.vfs.files import run_of
from tests.sim.rekeys import KeyStage, keys_of
from tests.sim.test_defragment import SIZE_BYTES, extents_of, scatter
from tests.sim.world import run_world


def scripted(script):
    def test():
        run_world(lambda world: script(KeyStage(world)))

    test.__name__ = script.__name__
    return test


async def settled(process):
    await process.fs.fsync()
    await process.volume.committer.logs.wait_for_stragglers()


def alter(stage, keys, process, run):
    """As a retired key's holder can: put other bytes, with their tag, in a run's first chunk."""
    (ref, _), piece = process.volume.inventory.get(run.segment), Piece.of(run, 0, 1)
    cipher = AESGCM(keys.derive(b"segment", ref.salt))
    forged = cipher.encrypt(piece.start.to_bytes(12), bytes(piece.stop - piece.start - 16), None)
    for index in range(ref.shape.code.k):
        name, first = block_path(ref.id, index), index * ref.shape.body_bytes
        host = next(host for host in stage.hosts if name in host.files)
        block = bytearray(host.files[name])
        for at in range(max(piece.start, first), min(piece.stop, first + ref.shape.body_bytes)):
            block[ref.shape.header_bytes + at - first] = forged[at - piece.start]
        body_at = ref.shape.header_bytes
        sums = _checksums(memoryview(block[body_at:]), ref.shape.symbol_bytes)
        block[FIXED_HEADER_BYTES:body_at] = sums
        host.files[name] = bytes(block)


@scripted
async def test_reencrypting_reaches_snapshots_and_outlasts_a_crash(stage):
    process = await stage.init(gc_delay_s=0, repair_bandwidth=20_000)
    for number in range(8):
        await stage.put(process, b"file %d" % number, 6000)
    await process.volume.snapshots.create("kept")
    process.fs.remove(ROOT_INO, b"file 0", as_directory=False)
    await settled(process)
    await process.upkeep.gc(at_once=True)
    before = set().union(*stage.blocks())
    await stage.rekey(process)
    await stage.put(process, b"later", 6000)
    await settled(process)
    earlier_bytes = (await process.upkeep.status()).key.earlier_bytes
    assert earlier_bytes > 8 * 6000

    process.spawn(lambda: process.upkeep.recoder.run(reencrypt=True))
    await trio.sleep(4)
    key = (await process.upkeep.status(look=False)).key
    assert key.reencrypting and 0 < key.earlier_bytes < earlier_bytes
    directory = process.image()
    await process.stop()
    process = await stage.mount(directory)
    await trio.sleep(120)
    key = (await process.upkeep.status()).key
    assert (key.reencrypting, key.earlier_bytes) == (False, 0)
    assert not before & set().union(*stage.blocks())

    reader = await stage.attach_with(keys_of(directory).master, stage.hosts[:1])
    fs = (await stage.mount(reader, "reader", follower=True)).fs
    snapshot = fs.lookup(fs.lookup(ROOT_INO, b".snapshots").ino, b"kept").ino
    file = fs.open(fs.lookup(snapshot, b"file 0").ino, False)
    assert await fs.read(file, 0, 2**20) == stage.contents[b"file 0"]


@scripted
async def test_reencrypting_does_not_carry_over_what_the_old_key_has_altered(stage):
    process = await stage.init(scrub_interval_s=0)
    await stage.put(process, b"file", 3000)
    await settled(process)
    old = keys_of(process.directory)
    await stage.rekey(process)
    alter(stage, old, process, run := first_run(process, b"file"))
    assert not any(await process.volume.reader.read_chunks(run, 0, 1)), "the forgery is good"
    assert (await process.upkeep.recoder.run(reencrypt=True)).left_bytes == 0
    assert await stage.readable(await stage.remount(process)) == [b"file"]


def first_run(process, name):
    ino = process.fs.lookup(ROOT_INO, name).ino
    return run_of(process.volume.meta.extents.overlapping(ino, 0, 1)[0])


async def small_files_under_a_retired_key(stage):
    """Return the process, and the key. The files share a segment."""
    process = await stage.init(scrub_interval_s=0)
    for name, size_bytes in (b"first", 300), (b"middle", 3000), (b"last", 300):
        await stage.put(process, name, size_bytes)
    await settled(process)
    assert len({first_run(process, name).segment for name in stage.contents}) == 1
    old = keys_of(process.directory)
    await stage.rekey(process)
    return process, old


@scripted
async def test_compaction_does_not_carry_over_what_the_old_key_has_altered(stage):
    process, old = await small_files_under_a_retired_key(stage)
    alter(stage, old, process, run := first_run(process, b"first"))
    process.fs.remove(ROOT_INO, b"middle", as_directory=False)
    del stage.contents[b"middle"]
    await settled(process)
    await process.upkeep.gc(at_once=True)
    assert first_run(process, b"first").segment != run.segment
    assert await stage.readable(await stage.remount(process)) == [b"first", b"last"]


@scripted
async def test_salvage_saves_only_what_the_old_key_cannot_have_altered(stage):
    process, old = await small_files_under_a_retired_key(stage)
    alter(stage, old, process, run := first_run(process, b"first"))
    code = process.volume.hosts.membership.code
    for host in stage.hosts:
        for index in range(code.k, code.n):
            host.files.pop(block_path(run.segment, index), None)
    await process.upkeep._healer.salvager._salvage(run.segment)
    assert first_run(process, b"first") == run
    assert first_run(process, b"last").segment != run.segment


@scripted
async def test_only_gc_defragments_under_the_old_key_and_takes_nothing_altered(stage):
    process = await stage.init(scrub_interval_s=0)
    await stage.put(process, b"a", SIZE_BYTES)
    await settled(process)
    await scatter(stage, process, 0.3)
    old = keys_of(process.directory)
    await stage.rekey(process)
    await trio.sleep(60)
    assert len(extents_of(process)) > 300
    alter(stage, old, process, first_run(process, b"a"))
    await process.upkeep.gc(at_once=True)
    assert len(extents_of(process)) < 30
    assert await stage.readable(await stage.remount(process)) == [b"a"]


@scripted
async def test_a_new_client_loads_no_checkpoint_that_the_old_key_has_altered(stage):
    process = await stage.init()
    await stage.put(process, b"file", 3000)
    await settled(process)
    await process.upkeep.trimmer.write_checkpoint()
    old = keys_of(process.directory)
    await stage.rekey(process)
    await stage.unmount(process)
    process = await stage.mount(process.directory, start=False)
    alter(stage, old, process, process.volume.meta.values.get(CHECKPOINT).runs[0])
    directory = await stage.attach_with(process.volume.keys.master, stage.hosts[:1])
    assert await stage.readable(await stage.mount(directory, "second")) == [b"file"]


@scripted
async def test_a_client_that_missed_two_keys_and_a_checkpoint_goes_on(stage):
    laptop = await stage.init()
    await stage.put(laptop, b"stored", 3000)
    await settled(laptop)
    stage.cut_off("first", stage.hosts)
    await stage.put(laptop, b"unsent", 3000)
    await stage.unmount(laptop)
    stage.cut_off("first", [])
    owner = await stage.attach(stage.hosts[0], takeover=True)
    await stage.rekey(owner)
    second = keys_of(owner.directory).master
    await stage.rekey(owner)
    await owner.upkeep.recoder.run(reencrypt=True)
    await stage.unmount(owner)
    with pytest.raises(KeyReplaced):
        await stage.mount(laptop.directory)
    for refused in (
        lambda: stage.import_key(laptop.directory, second),
        lambda: stage.attach_with(second, stage.hosts[:1]),
    ):
        with pytest.raises(CorefsError, match="was replaced"):
            await refused()
    with pytest.raises(CorefsError, match="No host that answers has a log under this key"):
        await stage.import_key(laptop.directory, bytes(32))
    await stage.import_key(laptop.directory, keys_of(owner.directory).master)
    assert await stage.readable(await stage.mount(laptop.directory)) == [b"stored", b"unsent"]


@scripted
async def test_a_passphrase_for_the_old_key_does_not_replace_the_new_one(stage):
    process = await stage.init()
    await stage.rekey(process)
    key = keys_of(process.directory).master
    with pytest.raises(CorefsError, match="replaced meanwhile"):
        await stage.carry_out(process, commands.SetPassphrase("the old key, wrapped"))
    assert keys_of(process.directory).master == key


@scripted
async def test_no_key_is_made_without_a_quorum(stage):
    process = await stage.init()
    await settled(process)
    await stage.only(stage.hosts, *stage.hosts[:3])
    with pytest.raises(CorefsError, match="Writing needs 4"):
        await stage.rekey(process)
    keys = keys_of(process.directory)
    assert (keys.master, keys.successor, process.volume.meta.format) == (stage.key, None, 1)


@scripted
async def test_status_lists_the_writers_and_no_reader(stage):
    first = await stage.init()
    await trio.sleep(1)
    await stage.put(first, b"one", 10)
    await stage.unmount(first)
    await trio.sleep(100)
    second = await stage.attach(stage.hosts[0])
    await stage.put(second, b"two", 10)
    await settled(second)
    await stage.attach(stage.hosts[0], "reader", follower=True)
    onlooker = await stage.mount(first.directory, start=False)
    machines = (await onlooker.call(onlooker.upkeep.status)).machines
    listed = [(each.hostname, each.has_lease, each.here) for each in machines]
    assert listed == [("second", True, False), ("first", False, True), ("setup", False, False)]
    assert machines[0].last_contact - machines[1].last_contact == pytest.approx(100, abs=5)


@scripted
async def test_an_import_does_not_drop_a_key_that_may_be_committed(stage):
    process = await stage.init()
    await stage.rekey(process)
    before, confirm, images = keys_of(process.directory), process.volume.key_store.confirm, []
    process.volume.key_store.confirm = lambda keys: (images.append(process.image()), confirm(keys))
    await stage.rekey(process)
    await process.stop()
    with pytest.raises(CorefsError, match="cut short"):
        await stage.import_key(images[0], before.master)
    assert await stage.carry_out(await stage.mount(images[0]), commands.SettleKey()) == 2
    assert keys_of(images[0]).master == keys_of(process.directory).master
