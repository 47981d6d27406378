"""One seed in which a client destroys a volume whose hosts are behind gates with wrong clocks."""

from dataclasses import replace
from unittest import mock

import trio

from backends.address import parse_address
from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.errors import Rescue
from corefs_fuse.store.gates import in_the_past
from corefs_fuse.volume.setup import attach_volume
from tests.sim import model
from tests.sim.memory import MemoryGate
from tests.sim.setbacks import Setbacks
from tests.sim.world import Process, Violation


class Ransomware(Setbacks):
    """Each fsync can be gone back to, and the volume goes on from the last that was whole."""

    def __init__(self, world):
        super().__init__(world)
        self.tolerable, self.faults.harm_limit = True, 0  # harm would be done behind the gates
        self.moments = []  # the time after each fsync, and the trees that it may show

    def new_machine(self):
        machine = self.world.machines[name := super().new_machine()]
        machine.gate = MemoryGate(machine, ahead_s=self.random.choice([0, -420, 200, 0.5]))
        return name

    async def jump_clock(self):
        """The hosts share the client's clock."""

    async def fsync(self):
        before = self.possible
        await super().fsync()
        if self.possible is not before and not self.successor:
            self.moments.append((runtime.now_ns() // 1000, self.state, len(self.ever)))

    async def attach_anew(self, urls, settings):
        directory, (first, *more) = self.world.new_directory(), map(parse_address, urls)
        attached = await attach_volume(
            directory, first, self.key, settings, self.world.connect, lambda: None, more=more
        )
        return directory, attached

    async def check_tree(self, process, states):
        state = model.recognise(process.fs, states)
        for path in model.files_in(state):
            await model.check_read(process.fs, path, state[path], 0, 2**20)

    async def look_back(self, time_us, urls, states):
        """Return the time by each host's clock."""
        self.world.trace(f"looking back to {time_us} on {urls}")
        connect, settings = self.world.connect, replace(self.settings, as_of_us=time_us)
        before = {url: machine.image() for url, machine in self.world.machines.items()}

        async def to_the_past(url, nursery):
            return await in_the_past(await connect(url, nursery), time_us)

        with mock.patch.object(self.world, "connect", to_the_past):
            directory, attached = await self.attach_anew(urls, settings)
            process = Process(self.world, "rescuer", directory)
            await process.start(self.key, settings, start=False)
            await self.check_tree(process, states)
            try:
                await process.call(process.volume.committer.start)
                raise Violation("the past took a writer")
            except Rescue:
                await process.stop()
        if before != {url: machine.image() for url, machine in self.world.machines.items()}:
            raise Violation("looking back changed a host")
        return attached.rewinds

    async def destroy(self):
        self.world.trace("all is destroyed")
        await self.steps(6, self.tidy)
        await self.process.stop()
        await trio.sleep(1)  # clocks are compared only to within a round trip
        for machine in self.world.machines.values():
            host = await machine.connect()
            for name in sorted(machine.files):
                try:
                    await (host.remove(name) if self.random.random() < 0.6 else host.put(name, []))
                except HostError:
                    continue
            await host.aclose()
        await trio.sleep(self.random.choice([1, 600]))

    async def attack_and_recover(self):
        await self.make_whole()
        status = await self.process.call(self.process.upkeep.status)
        if not status.protection.protected or status.protection.since > runtime.now_s():
            raise Violation(f"not protected: {status}")
        members = [host.url for host in status.hosts]
        await trio.sleep(1)
        time_us, state = runtime.now_ns() // 1000, self.state
        await trio.sleep(1)
        await self.destroy()

        machines = self.world.machines
        for then_us, synced, later in self.random.sample(self.moments, min(2, len(self.moments))):
            oldest = min(members, key=lambda url: int(url[2:]))
            if int(oldest[2:]) <= self.members:
                await self.look_back(then_us, [oldest], [synced, *self.ever[later:]])
        enough = self.random.sample(members, status.protection.needed_hosts)
        for url, machine in machines.items():
            machine.running = url in enough
        rewinds = await self.look_back(time_us, enough[:1], [state])

        self.world.trace(f"rewinding: {rewinds}")
        for url, machine in machines.items():
            machine.running = True
            if url in rewinds:
                machine.gate.rewind(rewinds[url])
            else:
                machine.lose("")
        directory, _ = await self.attach_anew(enough[:1], self.settings)
        await self.mount("successor", directory, takeover=True)
        await self.check_tree(self.process, [state])
        operator = self.operator()
        await operator.heal()
        if operator.deleted:
            raise Violation(f"files were given up: {operator.deleted}")
        self.process = operator.process
        await self.check_tree(self.process, [state])
        self.state, self.possible, self.adoptions = state, [state], self.process.adoptions
        self.faults.forget()
        await self.steps(4)
        await self.make_whole()
