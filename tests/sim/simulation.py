"""One seed: a code, hosts, a workload, faults or setbacks, then healing, all of it checked."""

import math
import random
from contextlib import contextmanager, nullcontext
from unittest import mock

import trio
import trio.testing

from backends.address import parse_address
from corefs_fuse import slices
from corefs_fuse.errors import CorefsError
from corefs_fuse.store import inventory
from corefs_fuse.upkeep.space import appraise, collect, defragment, trim
from corefs_fuse.volume.setup import create_volume
from tests.sim import oracles, truth
from tests.sim.copies import EPISODES, Copies
from tests.sim.deferring import Deferring
from tests.sim.long_logs import LongLogs
from tests.sim.offline import Offline
from tests.sim.passphrases import Passphrases
from tests.sim.ransomware import Ransomware
from tests.sim.rekeys import Rekeys
from tests.sim.repeats import Repeaters
from tests.sim.setbacks import SETBACKS, Setbacks
from tests.sim.sharers import SHARED_STORIES, Sharers
from tests.sim.unequal import Unequal, larger_blocks
from tests.sim.world import Process, Violation, run_world

# How often a seed plays a story that sets its own stage. None stands for faults and setbacks.
_OWN_STAGES = {None: 52, "ransomware": 3, "offline": 5, "copies": 35, "passphrases": 2, "rekeys": 3}


class Simulation(Setbacks):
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
        with self.attempt("following advice", math.inf, patience=10):
            hosts = self.process.volume.hosts
            while not all(link.up or link.wrong_directory for link in hosts.links.values()):
                await trio.sleep(1)  # a login that began under a fault may be slow
            scrub = await self.process.call(self.process.upkeep.scrub)  # status cannot see rot
            status = await self.process.call(self.process.upkeep.status)
            if status.state != "healthy":  # that is checked in the end
                await oracles.check_status(self, status, self.faults.harmed)
            operator = self.operator()
            await operator.heal()
        if operator.deleted:
            raise Violation(f"files were given up within the tolerance: {operator.deleted}")
        self.process = operator.process
        volume, upkeep = self.process.volume, self.process.upkeep
        done = trio.Event()

        async def commands():
            await self.process.fs.fsync()
            if scrub.skipped_hosts:  # the operator may have brought one back with its blocks
                await upkeep.scrub()
            if self.codes[1:] and (await upkeep.recoder.run()).unmoved_files:
                raise Violation("data was left behind by recoding")
            await volume.committer.logs.wait_for_stragglers()
            await upkeep.gc(at_once=True)
            await upkeep.repair()
            await upkeep.gc(at_once=True)
            await volume.committer.logs.wait_for_stragglers()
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

    async def run(self, story):
        world = self.world
        codes = " and ".join(map(str, self.codes))
        world.trace(f"{codes} on {self.members} hosts, {self.settings}, tolerable={self.tolerable}")
        addresses = [parse_address(self.new_machine()) for _ in range(self.members)]
        directory = world.new_directory()
        self.key, _ = await create_volume(
            directory, addresses, self.code, self.settings, world.connect, lambda: None
        )
        self.process = Process(world, "client", directory)
        await self.process.start(self.key, self.settings)
        if story != "faults" and (story or (self.tolerable and self.random.random() < 0.5)):
            self.tolerable = True
            await self.steps(5)
            for _ in range(self.random.choice([1, 1, 1, 2])):
                [drawn] = self.random.choices(list(SETBACKS), list(SETBACKS.values()))
                await self.live_through(story or drawn)
            return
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
            self.possible = [self.state]
            await self.follow_advice()


@contextmanager
def _as_if_large():
    """Long work rests after every item, so that changes, faults and crashes fall within it."""
    with (
        mock.patch.object(slices, "_SLICE_S", 0),
        mock.patch.object(inventory, "_MANY_SEGMENTS", 0),
        mock.patch.object(appraise, "_EXTENTS_PER_PASS", 3),
        mock.patch.multiple(collect, _MAX_SEGMENTS_LISTED=0, _CHANGES_PER_RELEASE=1),
    ):
        yield


class Attacked(Ransomware, Simulation):
    async def run(self):
        await super().run("faults")
        await self.attack_and_recover()


def simulate(seed, verbose=False, story=None):
    """Raise if a promise breaks. Return the trace, which is the same for every run of a seed.

    The seed picks its story too, unless one is given. Only "shared" has several writers.
    """

    story = (
        story or random.Random(f"{seed} story").choices(*zip(*_OWN_STAGES.items(), strict=True))[0]
    )

    async def play(world):
        if story in (*EPISODES, "copies"):
            return await Copies(world).run(None if story == "copies" else story)
        if story == "deferring":
            return await Deferring(world).run()
        if story == "unequal":
            with larger_blocks():
                return await Unequal(world).run()
        if story == "long_logs":
            return await LongLogs(world).run()
        if story == "ransomware":
            return await Attacked(world).run()
        if story == "offline":
            return await Offline(world).run()
        if story == "rekeys":
            return await Rekeys(world).run()
        if story == "passphrases":
            return await Passphrases(world).run()
        if story in (*SHARED_STORIES, "shared", "repeats"):
            mode = story if story in SHARED_STORIES else SHARED_STORIES[seed % 2]
            # A client that returns to a log with no checkpoint keeps more of what it knew.
            with mock.patch.object(trim, "_MIN_LOG_BYTES", [3000, 10**6][seed // 2 % 2]):
                return await (Repeaters if story == "repeats" else Sharers)(world, mode).run()
        with mock.patch.object(defragment, "_MIN_SAVING", 1):  # a seed makes few writes
            await Simulation(world).run(story)

    with _as_if_large() if seed % 4 == 3 else nullcontext():
        return run_world(play, seed, verbose)
