"""What befalls shared mounts and their lock service, and which promises each mishap suspends."""

import math
from contextlib import contextmanager, suppress

import trio

from backends.address import parse_address
from corefs_fuse.errors import CorefsError
from corefs_fuse.volume.setup import attach_volume
from corefs_fuse.volume.volume import Sharing
from tests.sim.lock_service import Server
from tests.sim.world import Process, Violation

# For how long a client may be out of touch, and still count on the changes that it has not stored.
SAFE_WITH_LOCK_SERVICE_S, SAFE_IN_TURNS_S = 3.0, 30.0
LONGEST_WITH_LOCK_SERVICE_S = 33
_AFTERMATH_S = 60.0


class Sharer:
    def __init__(self, name, directory):
        self.name, self.directory = name, directory
        self.process = self.lock_service = None
        self.busy = False  # with a mishap
        self.rested_at = 0.0  # from the last one
        self.tasks = []  # the cancel scopes of its programs
        self.made = []  # changes in arenas since its last fsync
        self.written = []
        self.blind_until = -math.inf  # it may miss what others have fsynced

    @property
    def fs(self):
        return self.process.fs

    def in_touch(self):
        volume = self.process.volume
        return len(volume.hosts.up()) == len(volume.hosts.links) and not volume.committer.obstacle()

    def forget(self):
        self.made.clear()  # in place, as a call under way adds to it
        self.written.clear()

    def spoil(self):
        for arena, _, _ in self.made:
            arena.spoilt = True


class Mishaps:
    def __init__(self, world, with_locks):
        self.world, self.random = world, world.random("sharers")
        self.lock_service = Server(world.random("board")) if with_locks else None
        self.clients = []
        self.started = False
        self.pace_s = 0.0  # work slows down in a long mishap, so that some is left for after it
        self._active = self._merging = 0
        self._ended_at = self._merges_until = -math.inf
        self._lock_service_busy = False

    def troubled(self, since):
        return bool(self._active) or since < self._ended_at + _AFTERMATH_S

    def some_member(self):
        best = max(self.clients, key=lambda each: each.process.volume.history.head.rank)
        return parse_address(self.random.choice(best.process.volume.hosts.membership.members).url)

    async def mount(self, client):
        world = self.world
        client.lock_service = client.lock_service or self.lock_service
        sharing = Sharing(
            self.lock_service and (lambda volume: client.lock_service.connect(client.name))
        )
        while True:
            with suppress(CorefsError):
                process = Process(world, client.name, client.directory or world.new_directory())
                if not client.directory:
                    address = self.some_member()
                    arguments = address, self.key, self.settings, world.connect, lambda: None
                    await attach_volume(process.directory, *arguments)
                client.directory = process.directory
                await process.start(self.key, self.settings, sharing=sharing)
                break
            if not self.troubled(trio.current_time()):
                raise Violation(f"{client.name} cannot mount")
            await trio.sleep(2)
        client.process = process
        process.volume.warn = lambda text: self._note_merge(client, text)
        if self.started:
            self.on_mount(client)

    def _note_merge(self, client, text):
        self.world.trace(f"  {client.name}: {text}")
        if not self._merging and trio.current_time() > self._merges_until:
            raise Violation(f"changes of {client.name} were overtaken for no cause")
        client.spoil()

    @contextmanager
    def _trouble(self, text, merges=True):
        """With `merges`, a record may be left on some hosts only, or a session may end."""
        self.world.trace(text)
        self._active += 1
        self._merging += merges
        try:
            yield
        finally:
            self._active -= 1
            self._merging -= merges
            if merges:
                self._merges_until = trio.current_time() + _AFTERMATH_S
            self._ended_at, self.pace_s = trio.current_time(), 0.0
            self.world.trace(f"over: {text}")

    async def mishap(self):
        await trio.sleep(self.random.uniform(0, 8))
        kinds = [self.crash, self.crash, self.pause, self.pause, self.partition, self.remount]
        kinds += [self.host_outage, self.sole_writer]
        if self.lock_service:
            kinds += [self.lock_service_outage] * 3 + [
                self.lock_service_partition,
                self.second_lock_service,
            ]
        client = self.random.choice(self.clients)
        if not client.busy and trio.current_time() >= client.rested_at:
            client.busy = True
            if self.random.random() < 0.6:
                self.set_out(client)
                await trio.sleep(self.random.choice([0, 0.01, 0.1, 0.3]))
            await self.random.choice(kinds)(client)
            client.busy, client.rested_at = False, trio.current_time() + 3

    async def _out_of_touch(self, client, length_s=None):
        safe_s = SAFE_WITH_LOCK_SERVICE_S if self.lock_service else SAFE_IN_TURNS_S
        lengths_s = (
            [1, 3, 14, LONGEST_WITH_LOCK_SERVICE_S] if self.lock_service else [2, 25, 52, 52]
        )
        length_s = length_s or self.random.choice(lengths_s)
        self.pace_s = length_s / 4
        await trio.sleep(min(length_s, safe_s))
        for left_s in range(int(length_s - safe_s), 0, -1):
            if left_s == 8:
                self.go_on_without(client)
            if client.process.volume.committer.pending_bytes:
                client.spoil()
            await trio.sleep(1)

    async def crash(self, client):
        process, crashed = client.process, trio.Event()

        def kill():
            if not crashed.is_set():
                client.directory = process.image() if self.random.random() < 0.8 else None
                if process.volume.committer.pending_bytes:
                    client.spoil()
                client.forget()
                process.kill()
                crashed.set()

        with self._trouble(f"{client.name} crashes"):
            self.world.tripwire.arm(self.random.randint(1, 200), kill)
            await crashed.wait()
            await process.stop()
            client.spoil()  # a task that was ready has made one more step
            client.forget()
            await trio.sleep(self.random.choice([0, 0, 5, 20]))
            await self.mount(client)

    async def remount(self, client):
        process, closed = client.process, trio.Event()
        with self._trouble(f"{client.name} remounts", merges=False):
            for task in client.tasks:
                task.cancel()
            left = []

            async def close():
                left.append(await process.volume.close())
                closed.set()

            process.spawn(close)
            await closed.wait()
            await process.stop()
            if left[0]:  # its changes wait, and have no locks any more
                client.spoil()
                self._merges_until = trio.current_time() + 2 * _AFTERMATH_S
            await self.mount(client)

    async def pause(self, client):
        with self._trouble(f"{client.name} is paused"), self.world.paused(client.process.pid):
            await self._out_of_touch(client)

    @contextmanager
    def _blind(self, *clients):
        for client in clients:
            client.blind_until = math.inf
        yield
        for client in clients:
            client.blind_until = trio.current_time() + 15  # until it has logged in again

    async def partition(self, client):
        machines = list(self.world.machines.values())
        machines = self.random.sample(machines, len(machines) - self.random.choice([2, 1, 0, 0]))
        parts = (
            [*machines, self.lock_service]
            if self.lock_service and self.random.random() < 0.6
            else machines
        )
        with self._trouble(f"{client.name} is cut off from {len(parts)}"), self._blind(client):
            for part in parts:
                part.cut_off.add(client.name)
            for machine in machines:
                machine.disconnect(client.name)
            await self._out_of_touch(client)
            for part in parts:
                part.cut_off.discard(client.name)

    async def sole_writer(self, client):
        """A mount that does not share starts offline, comes back, and stays for a while."""
        world, name = self.world, f"laptop{self.world.next_number()}"
        process, machines = (
            Process(world, name, world.new_directory()),
            list(world.machines.values()),
        )
        with self._trouble(f"{name} does not share"), suppress(CorefsError):
            arguments = self.some_member(), self.key, self.settings, world.connect, lambda: None
            await attach_volume(process.directory, *arguments)
            for machine in machines:
                machine.cut_off.add(name)
            await process.start(self.key, self.settings)
            for machine in machines:
                machine.cut_off.discard(name)
            self.pace_s = 4
            await self._without_locks(lambda: None, 25)
            while process.volume.committer.is_sole and not all(m.running for m in machines):
                await trio.sleep(1)  # it could not give the lease back
            await process.call(process.volume.close)
            await process.stop()
            await self._without_locks(lambda: None, 3)

    async def lock_service_partition(self, client, length_s=None):
        with self._trouble(f"{client.name} is cut off from the board"):
            self.set_out(client)
            await trio.sleep(self.random.choice([0, 0.5, 1]))
            self.lock_service.cut_off.add(client.name)
            self.set_out(client)
            await self._out_of_touch(client, length_s)
            self.lock_service.cut_off.discard(client.name)

    async def host_outage(self, client):
        machines = list(self.world.machines.values())
        if all(machine.running for machine in machines):
            machine = self.random.choice(machines)
            with self._trouble(f"{machine.name} loses power", merges=False):
                machine.running = False
                machine.cut_power()
                await trio.sleep(self.random.choice([1, 8]))
                machine.running = True

    async def lock_service_outage(self, client):
        lock_service, kind = (
            self.lock_service,
            self.random.choice(["restart", "wipe", "restore", "live restore"]),
        )
        if self._lock_service_busy:
            return
        self._lock_service_busy, image = True, lock_service.image()
        await trio.sleep(self.random.uniform(0, 4))
        with self._trouble(f"board: {kind}", merges=kind == "live restore"):
            if kind == "live restore":  # for a moment, two clients may hold one lock
                await self._without_locks(lambda: lock_service.restore(image), 2)
            else:
                lock_service.running = False
                lock_service.disconnect()
                self.pace_s = length_s = self.random.choice([0, 2, 12])
                await trio.sleep(length_s)
                if kind != "restart":
                    lock_service.restore(*[image] * (kind == "restore"))
                lock_service.running = True
        self._lock_service_busy = False

    async def second_lock_service(self, client):
        def move(lock_service):
            for connection in list(client.lock_service.connections.values()):
                if connection.client == client.name:
                    connection.end()
            client.lock_service = lock_service

        with self._trouble(f"{client.name} has a board of its own"):
            self.pace_s = 4
            await self._without_locks(lambda: move(Server(self.lock_service.random)), 25)
            move(self.lock_service)

    async def _without_locks(self, begin, length_s):
        """Nothing may be lost or damaged, but no order of changes is promised."""
        with self._blind(*self.clients):
            begin()
            for _ in range(10 * length_s):
                if self.arena:
                    self.arena.spoilt = True
                await trio.sleep(0.1)
