"""One seed with three shared mounts, which take turns or have a lock service."""

import shutil
import stat
from contextlib import contextmanager, suppress
from functools import partial

import trio

from backends.address import parse_address
from backends.lock_service import EVERYTHING
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.schema import ROOT_INO, SNAPSHOTS_INO
from corefs_fuse.settings import Settings
from corefs_fuse.vfs.calls import Refusal
from corefs_fuse.volume.setup import create_volume
from tests.sim import truth
from tests.sim.arena import Arena, read_tree, walk
from tests.sim.memory import Machine
from tests.sim.mishaps import LONGEST_WITH_LOCK_SERVICE_S, Mishaps, Sharer
from tests.sim.scenario import HANG_S
from tests.sim.world import Violation

SHARED_STORIES = ("turns", "together", "expelled")  # the last is one mishap of the second
CODES = [("ia", 4, 2), ("rs", 4, 2), ("clay", 4, 2), ("rs", 3, 2), ("rs", 4, 3)]
DIRECTORY, FILE = stat.S_IFDIR | 0o700, stat.S_IFREG | 0o600


class Sharers(Mishaps):
    def __init__(self, world, story):
        super().__init__(world, with_locks=story != "turns")
        self.story = story
        random = self.random
        self.settings = Settings(
            gc_delay_s=random.choice([0, 5]),
            cache_size_bytes=random.choice([0, 0, 30_000]),
            spool_max_wait_s=random.choice([0, 4]),
            hosts_patience_s=random.choice([5, 30]),
            scrub_interval_s=0,
        )
        self.arena = None
        self.reshaping = False
        self.promised = set()  # data that some file must hold in the end
        self.snapshots = {}  # the arena's name and tree, by the snapshot's name
        self.steps_left = random.choice([15, 30, 45])

    def new_host(self):
        world, number = self.world, len(self.world.machines)
        world.machines[f"/h{number}"] = machine = Machine(f"/h{number}", f"{world.seed} {number}")
        machine.can_append, machine.late_requests = self.random.random() < 0.85, world.nursery
        return machine.name

    async def set_up(self):
        world = self.world
        for _ in range(4):
            self.new_host()
        addresses, directory = list(map(parse_address, world.machines)), world.new_directory()
        code = CodeSpec(*self.random.choice(CODES))
        self.key, _ = await create_volume(
            directory, addresses, code, self.settings, world.connect, lambda: None
        )
        self.clients = [Sharer(name, world.new_directory()) for name in "ABC"]
        for client in self.clients:  # it is quicker than attaching
            shutil.copytree(directory.path, client.directory.path)
            client.directory.main.vouch()
        for client in self.clients:
            await self.mount(client)

    @contextmanager
    def attempt(self, client, what):
        """It may fail only near a mishap, and must never hang."""
        started = trio.current_time()
        with trio.move_on_after(HANG_S) as scope:
            try:
                yield
            except (CorefsError, Refusal) as error:
                self.world.trace(f"  {client.name}: {what} failed: {error}")
                if not self.troubled(started):
                    raise Violation(f"{what} failed on {client.name} for no cause") from error
                if what in ("change", "save", "fsync"):
                    self.require_explained(client, error)
        if scope.cancelled_caught:
            raise Violation(f"{what} hangs on {client.name}")

    @staticmethod
    def require_explained(client, error):
        """A write has just failed. Unless that is news of a merge, status must show a reason."""
        needs_reason = isinstance(error, CorefsError) and "overtaken" not in str(error)
        if needs_reason and not client.process.upkeep._inspector.write_problem():
            raise Violation(f"status on {client.name} does not show that: {error}")

    async def fsync(self, client):
        made, written = list(client.made), list(client.written)
        await client.fs.fsync()
        waiting = b"".join(txn.packed_steps for txn in client.process.volume.meta.journal.txns())
        if any(data in waiting for data in written):
            raise Violation(f"fsync returned on {client.name} before its data was in a record")
        for arena, key, count in made:
            arena.synced[key] = max(arena.synced[key], count)
        self.promised.update(written)
        del client.made[: len(made)], client.written[: len(written)]

    async def change(self, client):
        fs, arena = client.fs, self.arena
        if not arena or arena.spoilt:
            name = b"arena%d" % self.world.next_number()
            top = await fs.with_locks(lambda: fs.create(ROOT_INO, name, DIRECTORY, 0, 0))
            client.made.append((arena := Arena(name, top.ino), None, 0))
            await self.fsync(client)
            self.arena = arena
        elif self.sees(client, arena):
            data = self.random.randbytes(self.random.choice([5, 5, 900]))
            return await arena.change(fs, self.random, data, client.made)
        return None

    @staticmethod
    def sees(client, arena):
        return client.process.volume.meta.tree.find(ROOT_INO, arena.name) == arena.top

    async def look(self, client):
        started = trio.current_time()
        if self.arena and self.sees(client, self.arena):
            wrong = await self.arena.look(client.fs, self.random)
            if wrong and client.blind_until < started:
                raise Violation(f"{client.name}: {wrong}")

    async def save(self, client, name=None):
        """Add to a file that all share, or make one. Whatever happens, the data must stay."""
        fs, data = client.fs, self.random.randbytes(self.random.choice([20, 700, 3000]))
        name = name or self.random.choice([b"journal", b"file%d" % self.world.next_number()])
        if not client.process.volume.meta.tree.find(ROOT_INO, name):
            with suppress(Refusal):
                await fs.with_locks(lambda: fs.create(ROOT_INO, name, FILE, 0, 0))
        file = fs.open(fs.lookup(ROOT_INO, name).ino, for_writing=True, appends=True)
        try:
            await fs.with_locks(lambda: fs.write(file, 0, data))
            client.written.append(data)
        finally:
            fs.release(file)

    async def collect(self, client):
        """As `corefs gc --now`, without the wait for files that others may have open."""
        work = partial(client.process.upkeep._collect_thoroughly, at_once=True)
        await client.process.volume.committer.as_writer(work)

    def set_out(self, client):
        """Have data on its way to the hosts, in a file that no other client changes."""

        async def save():
            with self.attempt(client, "save"):
                await self.save(client, client.name.encode())
                client.process.volume.committer.end_transaction()

        self.spawn(client, save)

    def go_on_without(self, client):
        other = self.random.choice([each for each in self.clients if each is not client])
        step = self.random.choice([self.collect, self.reshape])

        async def go_on():
            with self.attempt(other, step.__name__):
                self.world.trace(f"{other.name}: {step.__name__} {await step(other) or ''}")

        if not other.busy:
            self.spawn(other, go_on)

    async def reshape(self, client):
        """Change the code or the hosts. One client does so at a time, as owners would."""
        if self.reshaping:
            return None
        self.reshaping = True
        try:
            await client.fs.refresh(EVERYTHING)
            todo = self.choose_shape(client.process.volume.hosts.membership)
            for command in todo:
                await client.process.service.carry_out(command)
            return todo
        finally:
            self.reshaping = False

    def choose_shape(self, membership):
        random, kind = self.random, self.random.random()
        staying = [member.url for member in membership.members if not member.draining]
        if kind < 0.2 and len(membership.members) < 6:
            return [commands.AddHost(self.new_host())]
        if kind < 0.4:
            return [commands.ReplaceHost(random.choice(staying), self.new_host())]
        code = random.choice([each for each in CODES if each[1] <= len(staying)])
        recode = [commands.ChangeCode(*code), commands.Recode()]
        return recode + [commands.DrainHost(random.choice(staying))] * (code[1] < len(staying))

    @staticmethod
    def spawn(client, work):
        async def run():
            with scope:
                await work()
            tasks.remove(scope)

        (tasks := client.tasks).append(scope := trio.CancelScope())
        client.process.spawn(run)

    async def command(self, client):
        carry_out, kind = client.process.service.carry_out, self.random.random()
        if kind < 0.1:
            return f"gc {await carry_out(commands.Gc(at_once=True))}"
        if kind < 0.3:
            return await self.collect(client)
        if kind < 0.6:
            name = (await carry_out(commands.CreateSnapshot(f"s{self.world.next_number()}"))).name
            if self.arena and not self.arena.spoilt:
                self.snapshots[name] = self.arena, self.arena.tree()
            return "snapshot"
        if kind < 0.7 and self.snapshots:
            name, _ = self.snapshots.popitem()
            await carry_out(commands.DeleteSnapshot(name))
            return "a snapshot is deleted"
        return await self.reshape(client)

    def steps(self):
        return [self.change] * 10 + [self.look, self.save, self.fsync] * 3 + [self.command]

    async def work(self, client):
        random, steps = self.random, self.steps()
        while self.steps_left > 0:
            await trio.sleep(random.choice([0, 0, 0, 0.02, 0.3, 1]) + self.pace_s * random.random())
            self.steps_left -= 1
            step = random.choice(steps)
            with self.attempt(client, step.__name__):
                outcome = await step(client)
                self.world.trace(f"{client.name}: {step.__name__} {outcome or ''}")

    def on_mount(self, client):
        client.tasks = []
        self.spawn(client, lambda: self.work(client))

    async def settle(self, client):
        with suppress(CorefsError):  # it tells once of changes that were put aside
            await self.fsync(client)
        await self.fsync(client)

    async def check_end(self):
        for client in self.clients:
            with self.attempt(client, "delivering"):
                await client.process.call(lambda client=client: self.settle(client))
            if client.made or client.written:  # upkeep may have made new ones since
                raise Violation(f"{client.name} cannot deliver its changes")
        trees = []
        for client in self.clients:
            await client.process.call(lambda client=client: self.view(client, trees))
        if any(tree != trees[0] for tree in trees):
            raise Violation("the clients see different trees")
        everything = b"".join(filter(None, trees[0].values()))
        if lost := [data for data in self.promised if data not in everything]:
            raise Violation(f"{len(lost)} writes are lost, and no crash excuses it")
        fs = self.clients[0].fs
        expected = [(ROOT_INO, self.arena, self.arena.tree())] if self.arena else []
        for name, (arena, tree) in self.snapshots.items():
            expected.append((fs.lookup(SNAPSHOTS_INO, name.encode()).ino, arena, tree))
        for root, arena, tree in expected:
            if not arena.spoilt and await read_tree(fs, fs.lookup(root, arena.name).ino) != tree:
                raise Violation(f"{arena.name} below {root} is not what the model says")

    async def view(self, client, trees):
        await client.fs.refresh(EVERYTHING)
        try:
            trees.append(await read_tree(client.fs, ROOT_INO))
        except CorefsError as error:
            raise Violation(f"{client.name} cannot read a file: {error}") from error

    async def check_hosts(self):
        """The others leave. The last must find the volume whole, with nothing left over."""
        *others, last = self.random.sample(self.clients, len(self.clients))
        for client in others:
            if left := await client.process.call(client.process.volume.close):
                raise Violation(f"{client.name} could not unmount: {left}")
            await client.process.stop()
        await trio.sleep(1.1)  # a host may still carry out what a dead process has sent
        process = last.process
        volume, upkeep = process.volume, process.upkeep

        async def check():
            while self.lock_service and volume.committer._policy._session.sequencer.misses_someone:
                await trio.sleep(1)  # the uploads of a dead session are spared until it is ended
            await upkeep.repair(at_once=True)
            await upkeep._collect_thoroughly(at_once=True)
            await volume.committer.logs.wait_for_stragglers()
            report = await upkeep.fsck(quick=True)
            if not report.clean or report.notes or not list(walk(process.fs, ROOT_INO)):
                raise Violation(f"fsck: {report}")
            async with upkeep._collecting, upkeep._trimming:
                await volume.committer.sync()
                truth.check_whole(volume, self.world.machines)

        await process.call(lambda: volume.committer.alone(check))

    async def run(self):
        await self.set_up()
        first = self.clients[0]
        with self.attempt(first, "the first changes"), first.process.identity():
            for client in self.clients:
                await self.save(first, client.name.encode())
            await self.change(first)
        self.started = True
        for client in self.clients:
            self.on_mount(client)
        async with trio.open_nursery() as nursery:
            if self.story == "expelled":
                nursery.start_soon(self.lock_service_partition, first, LONGEST_WITH_LOCK_SERVICE_S)
            for _ in range(self.random.choice([0, 1, 1, 2, 3]) * (self.story != "expelled")):
                nursery.start_soon(self.mishap)
        while any(client.tasks for client in self.clients):
            await trio.sleep(0.5)
        while self.troubled(trio.current_time()) and not all(map(Sharer.in_touch, self.clients)):
            await trio.sleep(0.5)
        self.world.trace("the end")
        with trio.fail_after(2 * HANG_S):
            await self.check_end()
            await self.check_hosts()
