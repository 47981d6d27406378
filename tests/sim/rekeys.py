"""One seed in which the key is replaced, among crashes, absent and restored hosts, and rivals."""

from contextlib import suppress

import trio

from backends.address import parse_address
from corefs_fuse import runtime
from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.store.chunks import Piece
from corefs_fuse.store.keys import KEY_BYTES
from corefs_fuse.vfs.files import run_of
from corefs_fuse.vfs.filesystem import Refusal
from corefs_fuse.volume.importing import REPLACED, import_key
from corefs_fuse.volume.key_store import KeyStore
from corefs_fuse.volume.keyfile import format_key
from corefs_fuse.volume.setup import attach_volume
from corefs_fuse.volume.volume import Sharing
from tests.sim import thief
from tests.sim.copies import draw_code
from tests.sim.lock_service import Server
from tests.sim.stage import Stage
from tests.sim.world import Process, Violation

_SEGMENT_BYTES = 1500  # too much to be kept in the log


def keys_of(directory):
    return KeyStore(directory).load(directory.read_key(str))


class KeyStage(Stage):
    """Each client uses the key in its own directory, and all that a host ever held is kept."""

    def __init__(self, world):
        super().__init__(world)
        self.ever_stored = {}  # a set in order, of pairs of a name and its content

    def new_host(self, **kind):
        machine = super().new_host(**kind)
        store = machine.store

        def keeping(name, content):
            store(name, content)
            if content:
                self.ever_stored[name, bytes(content)] = None

        machine.store = keeping
        return machine

    async def mount(self, directory, hostname="first", **options):
        process = Process(self.world, hostname, directory)
        await process.start(directory.read_key(str), self.settings, **options)
        return process

    async def put(self, process, name, size_bytes):
        """On a shared mount too."""
        self.contents[name], fs = self._random.randbytes(size_bytes), process.fs
        inode = await fs.with_locks(lambda: fs.create(ROOT_INO, name, 0o100600, 0, 0))
        file = fs.open(inode.ino, True)
        try:
            await fs.with_locks(lambda: fs.write(file, 0, self.contents[name]))
        finally:
            fs.release(file)

    async def attach_with(self, key, hosts):
        directory = self.world.new_directory()
        first, *more = [parse_address(host.name) for host in hosts]
        arguments = key, self.settings, self.world.connect, lambda: None
        await attach_volume(directory, first, *arguments, more=more)
        return directory

    async def carry_out(self, process, command):
        return await process.call(lambda: process.service.carry_out(command))

    async def rekey(self, process, key=None):
        key = key or runtime.random_bytes(KEY_BYTES)
        return await self.carry_out(process, commands.Rekey(format_key(key), ""))

    async def import_key(self, directory, key):
        await import_key(directory, key, lambda: format_key(key), self.world.connect)

    def cut_off(self, client, hosts):
        for host in self.hosts:
            (host.cut_off.add if host in hosts else host.cut_off.discard)(client)
            host.disconnect(client)

    def opens_file(self, keys, process, name):
        """Whether some keys open the start of a file, as a host holds it."""
        volume = process.volume
        extent = volume.meta.extents.overlapping(process.fs.lookup(ROOT_INO, name).ino, 0, 1)[0]
        piece, (ref, _layout) = Piece.of(run_of(extent), 0, 1), volume.inventory.get(extent.segment)
        names = [f"{ref.id:016x}-{index:02d}" for index in range(ref.shape.code.k)]
        blocks = {
            name.rpartition("/")[2].partition(".")[0]: data for name, data in self.ever_stored
        }
        if not all(each in blocks for each in names):
            return None  # a host that was away lacks a data block
        stored = b"".join(blocks[each][ref.shape.header_bytes :] for each in names)
        return thief.opens_chunk(keys, ref.salt, piece.start, stored[piece.start : piece.stop])


class Rekeys(KeyStage):
    """The owner always has a key that opens all that was synced, and the old one is shut out."""

    def __init__(self, world):
        super().__init__(world)
        self.random = world.random("rekeys")
        self.synced = set()

    def some_hosts(self, most):
        return self.random.sample(self.hosts, self.random.randint(0, most))

    async def try_to_write(self, process, prefix):
        """Return the file's name if it was made, and whether it was synced."""
        name = b"%s %d" % (prefix, self.world.next_number())
        made = None
        try:
            with trio.move_on_after(90), process.identity():
                await self.put(process, name, _SEGMENT_BYTES)
                made = name
                await process.fs.fsync()
                self.synced.add(name)
        except (CorefsError, Refusal) as error:
            self.world.trace(f"  failed: {error!r}")
        self.world.trace(f"{name} made: {bool(made)}, synced: {name in self.synced}")
        return made, name in self.synced

    async def write(self, process, prefix):
        name, synced = await self.try_to_write(process, prefix)
        if not synced:
            raise Violation("a client with the right key cannot write")
        return name

    async def attempt(self, owner, key):
        """Return the directory afterwards, and whether the command reported success."""
        random, world, outcome = self.random, self.world, []
        mishap = random.choice(["none", "crash", "crash", "cut off", "cut off and crash"])
        unreachable, directory = self.some_hosts(len(self.hosts)), owner.directory

        def strike():
            nonlocal directory
            world.trace(f"mishap: {mishap}")
            if "cut off" in mishap:
                self.cut_off(owner.hostname, unreachable)
            if mishap == "crash":
                directory = owner.image()
                owner.kill()
                outcome.append(False)

        async def command():
            try:
                world.trace(f"rekey says {await self.rekey(owner, key)}")
                outcome.append(True)
            except CorefsError as error:
                world.trace(f"rekey failed: {error}")
                outcome.append(False)

        def strike_soon_after(propose):
            def proposing(*args):
                propose(*args)
                world.tripwire.arm(random.randint(1, 12 * len(self.hosts)), strike)

            return proposing

        # Most of the command's steps come before anything is at stake.
        if random.random() < 0.25:
            world.tripwire.arm(random.randint(1, 300), strike)
        else:
            store = owner.volume.key_store
            store.propose = strike_soon_after(store.propose)
        owner.spawn(command)
        with trio.fail_after(300):
            while not outcome:
                await trio.sleep(0.5)
        world.tripwire.disarm()
        if owner.pid in world.alive and mishap != "cut off and crash":
            self.cut_off(owner.hostname, [])
            await trio.sleep(11)
            await owner.call(owner.volume.close)
        await owner.stop()
        self.cut_off(owner.hostname, [])
        return directory, outcome[0]

    async def rival(self, key):
        """A client with the old key takes over from an owner that may be half-way."""
        hostname = f"rival{self.world.next_number()}"
        self.cut_off(hostname, self.some_hosts(self.spare))
        with suppress(CorefsError):
            directory = await self.attach_with(key, [self.random.choice(self.hosts)])
            process = await self.mount(directory, hostname, takeover=True)
            await self.try_to_write(process, b"rival")
            await process.call(process.volume.close)
            await process.stop()

    async def check_newcomer(self, key):
        directory = await self.attach_with(key, self.hosts)
        process = await self.mount(directory, "reader", follower=True)
        present = {name for name, _, _ in process.fs.listing(ROOT_INO, 2)}
        if missing := self.synced - present:
            raise Violation(f"synced files are gone: {sorted(missing)}")
        for name in sorted(self.synced):
            file = process.fs.open(process.fs.lookup(ROOT_INO, name).ino, False)
            if await process.fs.read(file, 0, 2**20) != self.contents[name]:
                raise Violation(f"{name} has changed")
        await process.stop()

    async def check_shut_out(self, old, owner, laptop):
        if (await self.try_to_write(laptop, b"too late"))[1]:
            raise Violation("a client with the old key has committed")
        try:
            await self.attach_with(old.master, self.random.sample(self.hosts, len(self.hosts)))
        except CorefsError as error:
            if str(error) != REPLACED:
                raise Violation(f"attach does not say why: {error}") from error
        else:
            raise Violation("the old key attaches")
        # What the laptop still sends is its own, under the key that it has, and counts for nothing.
        name = await self.write(owner, b"secret")
        new = owner.volume.keys
        if name in thief.readable_log(old, self.ever_stored) or self.opens_file(old, owner, name):
            raise Violation("the old key reads what was written after it")
        assert name in thief.readable_log(new, self.ever_stored)
        assert self.opens_file(new, owner, name) is not False

    async def restore_some(self, owner, images):
        await owner.call(owner.upkeep.repair)
        await owner.volume.committer.logs.wait_for_stragglers()
        for host in self.some_hosts(min(self.spare, self.code.n - self.code.k)):
            self.world.trace(f"{host.name} is restored to before the rekey")
            host.disconnect()
            host.restore(images[host.name])
        await trio.sleep(15)
        await self.write(owner, b"after a restore")
        await owner.call(owner.upkeep.scrub)

    async def reencrypt(self, old, owner):
        report = await self.carry_out(owner, commands.Recode(reencrypt=True))
        status = await self.carry_out(owner, commands.Status())
        if report.left_bytes or status.key.earlier_bytes:
            raise Violation(f"reencrypting leaves data behind: {report} {status.key}")
        for name in sorted(self.synced):
            if self.opens_file(old, owner, name):
                raise Violation(f"status says that the old key reads nothing, but it reads {name}")

    def forge(self, old):
        files = thief.forge(old, self.ever_stored, min(self.synced), self.random)
        self.world.trace(f"the thief puts {list(files)}")
        for host in self.hosts:
            host.files.update(files)

    async def round(self, owner, laptop_directory, sharing):
        random, old = self.random, keys_of(owner.directory)
        if not sharing:
            await self.unmount(owner)
        laptop = await self.mount(laptop_directory, "laptop", sharing=sharing)
        await self.write(laptop, b"laptop")
        unsent = None
        if random.random() < 0.5:
            self.cut_off("laptop", self.hosts)
            unsent, _ = await self.try_to_write(laptop, b"offline")
        elif sharing:
            laptop.spawn(lambda: self.try_to_write(laptop, b"meanwhile"))
        if not sharing:
            owner = await self.mount(owner.directory, takeover=True)
        await self.write(owner, b"owner")
        await owner.volume.committer.logs.wait_for_stragglers()
        images = {host.name: host.image() for host in self.hosts}
        absent = self.some_hosts(self.spare)
        await self.only(self.hosts, *(host for host in self.hosts if host not in absent))
        key = runtime.random_bytes(KEY_BYTES)
        directory, succeeded = await self.attempt(owner, key)
        await self.only(self.hosts, *self.hosts)
        if random.random() < 0.5:
            await self.rival(old.master)
        owner = await self.mount(directory, takeover=True, sharing=sharing)
        await self.carry_out(owner, commands.SettleKey())
        kept = keys_of(directory)
        self.world.trace(f"the key has generation {kept.generation}")
        if kept.successor or kept.master not in ([key] if succeeded else [key, old.master]):
            raise Violation("the owner is left with the wrong key")
        if kept.master == key and not KeyStore(directory).unsaved:
            raise Violation("nothing tells the owner to save the key")
        await self.check_newcomer(kept.master)
        self.cut_off("laptop", [])
        await trio.sleep(11)
        if kept.master == key:
            await self.check_shut_out(old, owner, laptop)
            if random.random() < 0.4:
                await self.restore_some(owner, images)
            if random.random() < 0.4:
                await self.reencrypt(old, owner)
            if random.random() < 0.5:
                self.forge(old)
                await self.check_newcomer(key)
                await self.write(owner, b"after a forgery")
        await laptop.call(laptop.volume.close)
        await laptop.stop()
        await self.unmount(owner)
        await self.import_key(laptop_directory, kept.master)
        laptop = await self.mount(laptop_directory, "laptop", takeover=True)
        await self.write(laptop, b"back")
        self.synced.update(filter(None, [unsent]))
        await self.unmount(laptop)
        await self.check_newcomer(kept.master)
        return await self.mount(directory, sharing=sharing)

    async def run(self):
        random = self.random
        hosts = random.randint(3, 8)
        owner = await self.init(draw_code(random, hosts), hosts, scrub_interval_s=0, gc_delay_s=0)
        self.spare = hosts - owner.volume.hosts.membership.quorum
        self.spare = min(self.spare, self.code.n - self.code.k - 1)
        await self.write(owner, b"before")
        laptop_directory = await self.attach_with(self.key, self.hosts[:1])
        lock_service = Server(self.world.random("board"))
        with_locks = Sharing(lambda _: lock_service.connect("any"))
        sharing = random.choice([None, None, Sharing(), with_locks])
        owner = await self.remount(owner, sharing=sharing)
        for _ in range(random.choice([1, 1, 2])):
            try:
                owner = await self.round(owner, laptop_directory, sharing)
            except CorefsError as error:
                raise Violation(f"a client with the right key is refused: {error}") from error
