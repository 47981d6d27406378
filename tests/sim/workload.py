"""What the user does while the faults go on."""

from functools import partial

import trio
import trio.testing

from corefs_fuse.errors import CorefsError
from corefs_fuse.vfs.filesystem import Refusal
from tests.sim import model, rot, truth
from tests.sim.clients import Clients
from tests.sim.snapshotting import use_snapshots
from tests.sim.world import Violation

STEPS = 30


class Workload(Clients):
    async def fsync(self):
        self.world.trace("fsync")
        with self.attempt("fsync", self.write_spare()):
            await self.process.fs.fsync()
            self.follow_adoptions()
            self.possible = [self.state]
            if self.tolerable and not self.successor:
                machines = self.world.machines.values()
                truth.check_stored(
                    self.process.volume,
                    machines,
                    self.faults.harmed,
                    self.fewest_members,
                    self.codes,
                )

    async def read(self):
        if files := model.files_in(self.state):
            path = self.random.choice(files)
            node = self.state[path]
            start = self.random.choice([0, self.random.randint(0, len(node.content))])
            self.world.trace(f"read {path}")
            with self.attempt("read", self.margin):
                length = self.random.choice([1, 700, 2**20])
                await model.check_read(self.process.fs, path, node, start, length)

    async def change(self):
        kinds = model.KINDS + model.REPEATS * self.settings.dedup
        with self.attempt("change", self.write_spare()):
            self.become(
                await model.change(
                    self.process.fs, self.state, self.random, self.world.trace, kinds
                )
            )

    async def interrupt(self):
        """A call that is cut short changes nothing, and leaves all as fit for the next."""
        with trio.move_on_after(self.random.choice([0, 0.001, 0.01, 0.1])):
            await self.random.choice([self.change, self.fsync, self.read])()

    async def snapshot(self):
        states = [self.state]

        def foresee(state):
            states.append(state)
            self.possible.append(state)
            self.ever.append(state)

        with self.attempt("snapshot", self.write_spare()):
            await use_snapshots(self.process, self.state, self.random, self.world.trace, foresee)
            del states[:-1]
        self.become(model.recognise(self.process.fs, states))

    async def administer(self):
        """Start a command, which runs on beside the workload."""
        volume, upkeep = self.process.volume, self.process.upkeep
        member = self.random.choice(volume.hosts.membership.members)
        kind = self.random.choice(
            ["repair", "scrub", "gc", "gc", "gc", "add", "drain", "replace", "status"]
        )
        work = {"repair": partial(upkeep.repair, True), "gc": partial(upkeep.gc, True)}.get(kind)
        if kind == "add":
            work = partial(upkeep.members.add, self.new_machine())
        elif kind == "drain":
            self.fewest_members = min(code.n for code in self.codes)
            work = partial(upkeep.members.drain, member.name)
        elif kind == "replace":
            if not self.faults.may_harm(member.url):
                return
            work = partial(upkeep.members.replace, member.name, self.new_machine())
        self.command(f"{kind} ({member.name})", work or getattr(upkeep, kind))

    async def recode(self):
        """Take the other code. The data follows by itself, with a command, or not at all."""
        recoder = self.process.upkeep.recoder
        code = self.codes[self.code == self.codes[0]]
        how = self.random.choice(["by itself", "by itself", "command", "new data only"])
        self.world.trace(f"recode to {code}: {how}")
        change = partial(recoder.change, code.name, code.n, code.k, how == "new data only")
        with self.attempt("recode", -1):
            await self.process.call(change)
        self.follow_adoptions()
        if how == "command":
            self.command("recode", recoder.run)

    def command(self, name, work):
        self.world.trace(f"command: {name}")

        async def run():
            try:
                await work()
            except CorefsError as error:
                self.world.trace(f"  {name} failed: {error}")

        self.process.spawn(run)

    async def burst(self):
        """Keep changing files while a command runs, or the log is tidied."""
        volume, upkeep = self.process.volume, self.process.upkeep
        self.command(
            "gc or checkpoint",
            self.random.choice([partial(upkeep.gc, True), upkeep.trimmer.write_checkpoint]),
        )
        for number in range(16):
            if number == 6:
                await self.world.machines[volume.hosts.membership.members[0].url].listing.wait(1)
            await trio.sleep(self.random.choice([0, 0.002, 0.01]))
            self.follow_adoptions()
            await self.change()

    async def rot_cache(self):
        self.world.trace("the cache rots")
        rot.rot(self.process.volume.cache.directory, self.random)

    async def jump_clock(self):
        seconds = self.random.choice([-1, 1]) * self.random.choice([2, 3600, 400 * 86400])
        self.world.trace(f"the clock jumps by {seconds} s")
        self.world.clock_error_ns += seconds * 10**9

    async def offline_spell(self):
        """What was pinned beforehand can be read throughout, and so can all that is written."""
        if self.successor:
            return
        self.tripwire.disarm()
        pinned = False
        if self.settings.cache_size_bytes >= 2**20:
            with self.attempt("pinning", self.margin):
                await self.process.service.pins.pin(["/", "/.snapshots"])
                pinned = True
        self.follow_adoptions()
        adoptions = self.adoptions
        self.world.trace("the client goes offline")
        self.faults.stop_all()
        await trio.sleep(self.random.choice([0, 6]))
        pinned &= adoptions == self.process.adoptions
        if self.random.random() < 0.6:
            await self.remount()
            self.process.volume.hosts.offline = True
        for step in self.random.choices(
            [self.change] * 4 + [self.read, self.fsync, self.rest], k=5
        ):
            self.follow_adoptions()
            await step()
        if pinned and not self.process.volume.hosts.up():
            for path in model.files_in(self.state):
                try:
                    await model.check_read(self.process.fs, path, self.state[path], 0, 2**20)
                except CorefsError as error:
                    raise Violation(f"{path} is pinned, and cannot be read offline") from error
        self.faults.calm()
        self.faults.paused = False

    async def rest(self):
        await trio.sleep(self.random.choice([0.05, 0.5, 3, 3, 7]))

    async def arm_fault(self):
        self.tripwire.arm(self.random.randint(1, 120), self.faults.strike)

    async def read_elsewhere(self):
        """A follower shows some tree that existed, and its true bytes."""
        for process in self.others:
            if process.volume.workspace.follower:
                state = model.recognise(process.fs, self.ever)
                if files := model.files_in(state):
                    path, adoptions = self.random.choice(files), process.adoptions
                    try:
                        await model.check_read(process.fs, path, state[path], 0, 2**20)
                    except (CorefsError, Refusal):
                        pass
                    except Violation:
                        if process.adoptions == adoptions:
                            raise

    async def work(self):
        weights = {
            self.change: 40,
            self.fsync: 13,
            self.burst: 2.5,
            self.read: 9,
            self.interrupt: 5,
            self.rest: 8,
            self.rot_cache: 4,
            self.offline_spell: 1.5,
            self.jump_clock: 1.5,
            self.arm_fault: 9,
            self.administer: 7,
            self.arm_crash: 4,
            self.save_image: 2,
            self.snapshot: 7,
            self.remount: 1,
            self.begin_takeover: 1,
            self.start_repair_daemon: 0.7,
            self.read_elsewhere: 2,
            self.recode: 9 if self.codes[1:] else 0,
        }
        for step in self.random.choices(list(weights), list(weights.values()), k=STEPS):
            await self.catch_up(finish=step == self.remount)
            self.step_scope = trio.CancelScope()
            if step == self.remount:
                self.tripwire.disarm()
            with self.step_scope:
                await step()
        self.tripwire.disarm()
        await self.catch_up(finish=True)
