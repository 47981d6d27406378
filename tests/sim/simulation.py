"""One seed: a code, hosts, a workload and faults, then healing, with every promise checked."""

import math

import trio
import trio.testing

from backends.address import parse_address
from corefs_fuse.errors import CorefsError
from corefs_fuse.volume.setup import create_volume
from tests.sim import model, truth
from tests.sim.workload import Workload
from tests.sim.world import Process, Violation, run_world


class Simulation(Workload):
    async def heal(self):
        """With the faults over, the commands that the manual names must make the volume whole."""
        self.world.trace("healing")
        self.faults.calm()
        for process in self.others:
            await process.stop()
        await trio.sleep(1.1)
        await self.process.volume.hosts.retry(len(self.process.volume.hosts.links))
        await self.catch_up(finish=True)
        self.faults.calm()
        volume, upkeep = self.process.volume, self.process.upkeep
        done = trio.Event()

        async def commands():
            await volume.hosts.probe(5)
            while not all(link.up or link.wrong_directory for link in volume.hosts.links.values()):
                await trio.sleep(1)
            for link in list(volume.hosts.links.values()):
                if not link.up and not link.member.draining:
                    await upkeep.members.replace(link.member.name, self.new_machine())
            await self.process.fs.fsync()
            await volume.committer.wait_for_stragglers()
            await upkeep.scrub()
            await upkeep.gc(at_once=True)
            await upkeep.repair()
            await upkeep.gc(at_once=True)
            await volume.committer.wait_for_stragglers()
            status, check = await upkeep.status(), await upkeep.fsck(quick=True)
            if (status.state, status.can_lose) != ("healthy", self.code.n - self.code.k):
                raise Violation(f"not healthy after healing: {status}")
            if not check.clean or check.degraded_segments:
                raise Violation(f"fsck: {check}")
            async with upkeep._collecting, upkeep._trimming:  # their uploads are no leaks
                await self.process.fs.fsync()
                truth.check_whole(volume, self.world.machines)
            done.set()

        self.process.spawn(commands)
        with self.attempt("healing", math.inf):
            await done.wait()
        self.follow_adoptions()

    async def lose_hosts_and_client(self):
        """Any n-k hosts may now go, and the client with them."""
        members = self.process.volume.hosts.membership.members
        await self.process.stop()
        lost = self.random.sample(members, self.code.n - self.code.k)
        self.world.trace(f"losing {[member.name for member in lost]} and the client")
        for member in lost:
            self.world.machines[member.url].running = False
        directory = await self.attach([member for member in members if member not in lost][:1])
        process = Process(self.world, self.process.hostname, directory)
        await process.start(self.key, self.settings, follower=self.random.random() < 0.5)
        model.recognise(process.fs, [self.state])
        for path in model.files_in(self.state):
            await model.check_read(process.fs, path, self.state[path], 0, 2**20)

    async def run(self):
        world = self.world
        world.trace(
            f"{self.code} on {self.members} hosts, {self.settings}, tolerable={self.tolerable}"
        )
        addresses = [parse_address(self.new_machine()) for _ in range(self.members)]
        directory = world.new_directory()
        self.key, _ = await create_volume(
            directory, addresses, self.code, self.settings, world.connect, lambda: None
        )
        self.process = Process(world, "client", directory)
        await self.process.start(self.key, self.settings)
        world.nursery.start_soon(self.faults.run, self.random.choice([1, 3, 10]))
        try:
            await self.work()
        except CorefsError:
            if self.tolerable:
                raise
            return  # beyond the tolerance, a volume may refuse to open
        finally:
            self.tripwire.disarm()
        if self.tolerable:
            await self.heal()
            await self.lose_hosts_and_client()


def simulate(seed, verbose=False):
    """Raise if a promise breaks. Return the trace, which is the same for every run of a seed."""

    async def play(world):
        await Simulation(world).run()

    return run_world(play, seed, verbose)
