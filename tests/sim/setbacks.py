"""What befalls an owner over the years, and an operator who follows status's advice after it.

Each setback strikes a volume that is whole, and may be far beyond what it is built to survive.
"""

import math
import os
from contextlib import ExitStack, suppress

import trio

from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from tests.sim import backups, model, oracles
from tests.sim.memory import CAPACITY_BYTES
from tests.sim.operator import Operator
from tests.sim.workload import Workload
from tests.sim.world import Process, Violation

SETBACKS = {
    "restore_hosts": 4,
    "lose_files": 3,
    "lose_hosts": 1,
    "lock_hosts": 2,
    "fill_client_disk": 0.5,
    "restore_client": 3,
    "revert_client": 2,
    "take_turns": 3,
}
LOSSES = ["log", "log", "claims", "blocks", "corefs-identity", "corefs-reserve", ""]


class Setbacks(Workload):
    def __init__(self, world):
        super().__init__(world)
        self.host_backups = []
        self.client_backups = []
        self.mounted = True
        self.struck = set()  # the hosts that have lost data, or are gone
        self.disk_filler = ExitStack()

    async def steps(self, count, *more):
        choices = [self.change] * 6 + [self.fsync, self.fsync, self.read, self.rest, *more]
        for step in self.random.choices(choices, k=count):
            await step()

    async def tidy(self):
        upkeep, trimmer = self.process.upkeep, self.process.upkeep.trimmer

        async def checkpoint():
            async with upkeep._trimming:
                await trimmer.write_checkpoint()

        with self.attempt("tidying", 0):
            await self.process.call(self.random.choice([checkpoint, lambda: upkeep.gc(True)]))

    async def back_up(self):
        self.world.trace("backups are taken")
        self.host_backups.append({url: each.image() for url, each in self.world.machines.items()})
        self.client_backups.append(backups.back_up(self.process.directory))

    async def make_whole(self):
        await self.process.call(self.process.fs.fsync)
        self.possible = [self.state]
        await self.process.call(self.process.upkeep.repair)
        await self.process.volume.committer.logs.wait_for_stragglers()

    async def unmount(self):
        self.world.trace("unmount")
        left = await self.process.call(self.process.volume.close)
        await self.process.stop()
        self.mounted = False
        return left

    async def mount(self, hostname=None, directory=None, takeover=False):
        old = self.process
        self.process = Process(self.world, hostname or old.hostname, directory or old.directory)
        self.world.trace(f"process {self.process.pid} starts on {self.process.hostname}")
        await self.process.start(self.key, self.settings, takeover)
        self.mounted, self.adoptions = True, self.process.adoptions

    async def strike_hosts(self, what):
        """Pick the victims, most often no more than may be lost, and perhaps unmount."""
        members = [link.url for link in self.process.volume.hosts.links.values()]
        tolerated = self.parity
        count = self.random.choice([1, tolerated, tolerated, self.random.randint(1, len(members))])
        urls = self.random.sample(members, count)
        if self.random.random() < 0.4:
            await self.unmount()
        self.world.trace(f"{what}: {urls}")
        self.faults.harmed.update(urls)
        return [self.world.machines[url] for url in urls]

    async def restore_hosts(self):
        backup, in_place = self.random.choice(self.host_backups), self.random.random() < 0.7
        for machine in await self.strike_hosts("restored"):
            machine.restore(backup.get(machine.name, (set(), {})))
            self.struck.add(machine.name)
            if not in_place:
                machine.disconnect()

    async def lose_files(self):
        prefix, one_file = self.random.choice(LOSSES), self.random.random() < 0.3
        for machine in await self.strike_hosts(f"lost {'a file of ' * one_file}{prefix!r}"):
            names = sorted(name for name in machine.files if name.startswith(prefix))
            if one_file and names:
                del machine.files[self.random.choice(names)]
            else:
                machine.lose(prefix)
            if prefix in ("blocks", ""):
                self.struck.add(machine.name)

    async def lose_hosts(self):
        for machine in await self.strike_hosts("gone for good"):
            machine.running = False
            machine.disconnect()
            self.struck.add(machine.name)

    async def lock_hosts(self):
        full = self.faults.filled = self.random.random() < 0.5
        for machine in await self.strike_hosts("full" if full else "read-only"):
            if full:
                used_bytes = CAPACITY_BYTES - machine.free_bytes()
                machine.limit_bytes = 1 + used_bytes + self.random.choice([0, 500, 3000])
            else:
                machine.read_only = True

    async def fill_client_disk(self):
        await self.steps(2)
        self.world.trace("the client's disk fills")
        self.disk_filler.enter_context(backups.full_disk(self.process.directory))
        await self.fsync()
        if (await self.process.call(self.process.upkeep.status)).state == "healthy":
            raise Violation("healthy with a full disk")
        self.mounted = None  # no more work until the operator has been

    async def restore_client(self):
        if self.random.random() < 0.5:
            await self.unmount()
        else:
            crashed = self.process.image()
            await self.process.stop()
            self.process.directory = crashed
        exactly = self.random.random() < 0.4
        self.world.trace(f"the volume directory is restored, {exactly=}")
        backups.copy_over(self.random.choice(self.client_backups), self.process.directory, exactly)
        await self.mount()
        self.state = await self.learn(self.state)

    async def revert_client(self):
        await self.steps(self.random.choice([0, 3]))
        self.world.trace("the machine's snapshot is taken")

        async def life():
            await self.steps(self.random.choice([2, 10]), self.tidy)
            await self.make_whole()
            return self.state

        committed = await backups.live_and_revert(self.process, life)
        self.world.trace("the machine is reverted")
        before, changes = self.state, 0
        with self.attempt("writing after the revert", -1):
            while changes < 3 or self.state == before:  # a change may come to nothing
                changes += 1
                self.state = await model.change(
                    self.process.fs, self.state, self.random, self.world.trace
                )
            await self.process.fs.fsync()
            if committed != before:
                raise Violation("a reverted writer committed on top of a stale log")
            committed = self.state
        await self.unmount()
        await self.mount()
        await self.learn(contents=self.new_contents(before, committed))

    def cut_off(self, hostname, machines):
        for machine in self.world.machines.values():
            if (machine in machines) != (hostname in machine.cut_off):
                machine.cut_off ^= {hostname}
                machine.disconnect()

    async def take_turns(self):
        """One client changes files behind a partition while another has the volume."""
        base, laptop, random = self.state, self.process, self.random
        membership = laptop.volume.hosts.membership
        machines = [self.world.machines[member.url] for member in membership.members]
        stays_mounted = random.random() < 0.4
        if stays_mounted or random.random() < 0.5:
            await self.unmount()
        self.world.trace("the client is cut off from a quorum")
        self.cut_off(laptop.hostname, random.sample(machines, membership.read_quorum))
        if not self.mounted:
            await self.mount()
        for _ in range(random.choice([1, 6])):
            with suppress(CorefsError):
                self.become(
                    await model.change(self.process.fs, self.state, random, self.world.trace)
                )
        ours, laptop = self.state, self.process
        if not stays_mounted:
            await self.unmount()
        directory = await self.attach(membership.members)
        await self.mount(f"desktop{self.world.next_number()}", directory, takeover=True)
        self.state = base = model.recognise(self.process.fs, self.possible)
        await self.steps(random.choice([0, 0, 5]))
        await self.tidy()
        theirs = self.state
        if await self.unmount():  # unlike a real mount's, its upkeep goes on while it closes
            await self.mount()
            await self.process.call(self.process.upkeep.recoder.run)
            assert not await self.unmount()
        self.cut_off(laptop.hostname, [])
        self.process, self.mounted = laptop, stays_mounted
        if stays_mounted:
            await trio.sleep(11)
        else:
            await self.operator().call(commands.Status())  # which must discard nothing
            await self.mount()
        await self.process.call(self.process.fs.fsync)
        if theirs == base:
            model.recognise(self.process.fs, [ours])
        await self.learn(contents=self.new_contents(base, ours, theirs))

    @staticmethod
    def new_contents(base, *states):
        old = {node.content for node in base.values()} | {None, b""}
        return {node.content for state in states for node in state.values()} - old

    async def learn(self, files=None, contents=()):
        """Take the tree as it is. It must have these files, and these contents somewhere."""
        try:
            self.state = await model.read_tree(self.process.fs)
        except CorefsError as error:
            raise Violation(f"a file cannot be read: {error}") from error
        self.adoptions, self.possible = self.process.adoptions, [self.state]
        self.ever.append(self.state)
        if files is not None:
            model.recognise(self.process.fs, [files])
        # What was never rewritten may have been collected, which the file's name then says.
        partial = any(path[-1].endswith(b".incomplete") for path in self.state)
        if not partial and (lost := set(contents) - {node.content for node in self.state.values()}):
            raise Violation(f"{len(lost)} files are lost")
        await self.process.call(self.process.fs.fsync)
        return self.state

    def operator(self):
        return Operator(
            self.process,
            self.key,
            self.settings,
            self.new_machine,
            self.disk_filler.close,
            self.mounted is not False,
        )

    async def follow_advice(self, may_lose_files=False):
        """Status must be true as things are, and its advice must lead to a healthy that is true."""
        operator = self.operator()
        with self.attempt("following advice", math.inf, patience=10):
            first = await operator.call(commands.Status())
            await oracles.check_status(self, first, self.faults.harmed)
            if self.mounted:
                await self.fsync()  # status does not try the hosts that changes are on their way to
            last = await operator.heal()
        if operator.deleted and not may_lose_files:
            raise Violation(f"files were given up within the tolerance: {operator.deleted}")
        for path in operator.deleted:
            self.become(model.without(self.state, tuple(os.fsencode(path).split(b"/")[1:])))
        if operator.commands.count("host replace") > 1:
            self.client_backups = []  # former members that never heard of it could be their quorum
        if last.can_lose != last.code.n - last.code.k:
            raise Violation(f"healthy, and yet: {last}")
        if first.state != "healthy" or operator.commands:
            await oracles.check_status(self, last, self.faults.harmed)
        if operator.process:
            self.process, self.mounted = operator.process, True
        else:
            await self.mount()
        model.recognise(self.process.fs, [self.state])
        self.adoptions = self.process.adoptions

    async def save(self):
        await self.change()
        await self.fsync()

    async def live_through(self, setback):
        random = self.random
        if random.random() < 0.3:
            await self.unmount()
            await self.back_up()
            await self.mount()
        else:
            await self.back_up()
        await self.steps(
            random.choice([0, 8, 8]), self.tidy, self.tidy, self.snapshot, self.jump_clock
        )
        await self.save()
        if self.codes[1:]:
            await self.recode()
        await self.make_whole()
        await getattr(self, setback)()
        if self.mounted and random.random() < 0.7:
            await self.steps(random.choice([0, 3]), self.tidy)
            await self.save()
        await self.follow_advice(may_lose_files=len(self.struck) > self.parity)
        self.struck = set()
        for link in self.process.volume.hosts.links.values():
            # A spare that takes nothing, or a host that cannot tell that it is nearly full.
            machine = self.world.machines[link.url]
            machine.read_only, machine.limit_bytes = False, None
