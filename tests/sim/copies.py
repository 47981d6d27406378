"""Stories of copies of hosts, and of changes of hosts against a rival, on 3 to 13 hosts.

Whatever happens in them, every file that was fsynced must stay, with its bytes.
"""

from contextlib import suppress

import trio

from backends.address import parse_address
from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.vfs.filesystem import Refusal
from corefs_fuse.volume.setup import attach_volume
from tests.sim.memory import Machine
from tests.sim.operator import Operator
from tests.sim.stage import Stage
from tests.sim.world import NEWCOMER, Process, Violation

CODES = [("rs", 3, 2), ("ia", 4, 2), ("ia", 5, 2), ("pm", 5, 3), ("ia", 6, 3), ("clay", 6, 4)]
CODES += [("rs", 6, 4), ("ia", 7, 3), ("ia", 8, 4)]
EPISODES = ["try_a_backup", "restore_a_fork", "restore_after_copying", "move_hosts", "split"]


def draw_code(random, hosts):
    return random.choice([code for code in CODES if code[1] <= hosts][-5:])


def is_block(name):
    return name.startswith("blocks/") and not name.endswith(".tmp")


class Copies(Stage):
    def __init__(self, world):
        super().__init__(world)
        self.random = world.random("copies")
        self.synced = {}
        self.process = None
        self.mounted = False

    @property
    def membership(self):
        return self.process.volume.hosts.membership

    def members(self):
        return [self.world.machines[link.url] for link in self.process.volume.hosts.links.values()]

    def some(self, items, least=1, most=None):
        most = len(items) if most is None else most
        return self.random.sample(
            items, self.random.choice([most, self.random.randint(least, most)])
        )

    def operator(self, process=None, mounted=None):
        def new_host():
            return self.new_host().name

        mounted = self.mounted if mounted is None else mounted
        return Operator(process or self.process, self.key, self.settings, new_host, None, mounted)

    async def try_saving(self, process):
        """Tell whether fsync returned."""
        name = b"%d" % self.world.next_number()
        try:
            with process.identity():
                await self.put(process, name, self.random.choice([50, 700, 5000]))
                await process.fs.fsync()
        except (CorefsError, Refusal) as error:
            self.world.trace(f"  {process.hostname} cannot save: {error}")
            return False
        self.world.trace(f"{process.hostname} has saved {name}")
        self.synced[name] = self.contents[name]
        return True

    async def save(self, most=3):
        await self.set_mounted(True)
        for _ in range(self.random.randint(1, most)):
            if not await self.try_saving(self.process):
                raise Violation("a write fails with every host in reach")
        await self.process.volume.committer.logs.wait_for_stragglers()

    async def set_mounted(self, mounted, **options):
        if mounted and not self.mounted:
            self.process = await self.mount(
                self.process.directory, self.process.hostname, **options
            )
        elif self.mounted and not mounted:
            await self.process.call(self.process.volume.close)
            await self.process.stop()
        self.mounted = mounted

    async def unreadable(self, process):
        fs, names = process.fs, []
        inodes = {name: inode.ino for name, inode, _ in fs.listing(ROOT_INO, 2)}
        for name, data in self.synced.items():
            if name not in inodes:
                raise Violation(f"{name} was fsynced, and is gone")
            file = fs.open(inodes[name], False)
            try:
                if bytes(await fs.read(file, 0, 2**30)) != data:
                    raise Violation(f"{name} has wrong bytes")
            except CorefsError:
                names.append(name)
            fs.release(file)
        return names

    async def check(self):
        """Follow the advice. All that was fsynced must read, and the volume take more."""
        operator = self.operator()
        await operator.heal()
        self.process, self.mounted = operator.process or self.process, bool(operator.process)
        await self.set_mounted(True)
        if lost := await self.unreadable(self.process):
            raise Violation(f"{lost} were fsynced, and cannot be read")
        await self.save(1)

    async def back_up(self):
        await self.save()
        await self.operator().call(commands.Repair(True))
        await self.set_mounted(self.random.random() < 0.5)
        self.world.trace("the hosts are backed up")
        return {machine: machine.image() for machine in self.members()}

    def copy(self, image):
        machine = self.new_host()
        machine.restore(image)
        return machine

    def cut_off(self, hostname, machines):
        for machine in self.hosts:
            if (machine in machines) != (hostname in machine.cut_off):
                machine.cut_off ^= {hostname}
                machine.disconnect(hostname)

    async def attach_to(self, machines, hostname):
        """Return a process that has not started."""
        process = Process(self.world, hostname, self.world.new_directory())
        first, *more = [parse_address(machine.name) for machine in machines]
        arguments = self.key, self.settings, self.world.connect, lambda: None
        with process.identity():
            await attach_volume(process.directory, first, *arguments, more=more)
        return process

    async def drill(self, process, may_mount):
        """What an owner does with a backup. None of it has to work."""
        kinds = [commands.Status(), commands.Scrub(), commands.Fsck(False)]
        kinds += [commands.Repair(True), commands.Gc(True)] * may_mount
        for command in self.some(kinds):
            self.world.trace(f"{process.hostname} runs {command.NAME}")
            with suppress(CorefsError):
                await self.operator(process, mounted=False).call(command)
        if may_mount and self.random.random() < 0.8:
            self.world.trace(f"{process.hostname} mounts")
            with suppress(CorefsError):
                await process.start(self.key, self.settings, takeover=True)
                for number in range(self.random.choice([0, 0, 1, 12])):
                    await self.put(process, b"junk %d" % number, 700)
                    await process.call(process.fs.fsync)
                await trio.sleep(self.random.choice([0, 8]))
                await process.call(process.volume.close)
            await process.stop()

    async def try_a_backup(self):
        """Copies of some hosts are tried out beside the members, and then deleted."""
        for _ in range(2):  # small segments, which upkeep would like to merge
            await self.save(4)
        backup = await self.back_up()
        originals = self.some(list(backup), self.membership.code.k)
        self.world.trace(f"copies of {[each.name for each in originals]} are tried")
        copies = [self.copy(backup[each]) for each in originals]
        away = self.random.random() < 0.3  # then they seem to have moved, and are only checked
        self.cut_off("drill", originals if away else [])
        drill = await self.attach_to(copies, "drill")
        if self.random.random() < 0.3:
            self.cut_off("drill", originals)
        idle = not self.mounted
        before = [each.image() for each in [*backup, *copies]]
        await self.drill(drill, may_mount=not away)
        after = [each.image() for each in [*backup, *copies]]
        self.cut_off("drill", [])
        for each in copies:
            each.running = False
            each.lose("")
        await self.check()
        if idle and [files for _, files in before] != [files for _, files in after]:
            raise Violation("trying out a backup has changed a host")

    async def fork(self, backup):
        """Use a backup where the members are out of reach, and return what becomes of it."""
        if self.random.random() < 0.5:  # on another machine, at the same addresses
            self.world.doubles = {each.name: Machine(each.name) for each in self.hosts}
            copies = [self.world.doubles[each.name] for each in backup]
            for copy, image in zip(copies, backup.values(), strict=True):
                copy.restore(image)
            hostname = NEWCOMER
        else:
            copies, hostname = [self.copy(image) for image in backup.values()], "drill"
            self.cut_off(hostname, list(backup))
        await self.drill(await self.attach_to(copies, hostname), may_mount=True)
        self.cut_off("drill", [])
        for copy in copies:
            copy.running = False
        return dict(zip(backup, (copy.image() for copy in copies), strict=True))

    async def restore_a_fork(self):
        """A backup is tried out and written to. Later, a few hosts are restored from it."""
        random, backup = self.random, await self.back_up()
        await trio.sleep(1)
        forked = await self.fork(backup)
        await self.save(random.choice([1, 1, 14]))
        if random.random() < 0.4:
            await self.operator().call(commands.Gc(True))
        await self.operator().call(commands.Repair(True))
        await self.set_mounted(random.random() < 0.4)
        code, lost_client = self.membership.code, random.random() < 0.3
        restored = self.some(list(backup), 1, min(code.n - code.k, (len(backup) - 1) // 2))
        self.world.trace(f"{[each.name for each in restored]} are restored, {lost_client=}")
        for machine in restored:
            machine.restore(forked[machine])
            if random.random() < 0.5:
                machine.disconnect()
        if lost_client:
            await self.process.stop()
            process = await self.attach_to([next(m for m in backup if m not in restored)], "heir")
            self.process, self.mounted = process, False
            await self.set_mounted(True, takeover=True)
        elif self.mounted:
            await self.try_saving(self.process)
        await self.check()

    async def restore_after_copying(self):
        """Data is recoded and its old blocks deleted. Then hosts go back to where they had them."""
        random, backup, old = self.random, await self.back_up(), self.membership.code
        code = draw_code(random, len(backup))
        self.world.trace(f"recode to {code}")
        await self.set_mounted(True)
        operator = self.operator()
        for command in (commands.ChangeCode(*code), commands.Recode(), commands.Gc(True)):
            await operator.call(command)
        await self.process.volume.committer.logs.wait_for_stragglers()
        await self.set_mounted(random.random() < 0.3)
        restored = self.some(list(backup), len(backup) - old.n + old.k)
        self.world.trace(f"{[each.name for each in restored]} are restored")
        for machine in restored:
            machine.restore(backup[machine])
            machine.disconnect()
        blocks = [(each, name) for each in restored for name in each.files if is_block(name)]
        await self.set_mounted(True)
        await trio.sleep(random.choice([0, 1, 8]))
        with suppress(CorefsError):
            await self.operator().call(commands.Gc(True))
        gone = [name for machine, name in blocks if name not in machine.files]
        if gone and (lost := await self.unreadable(self.process)):
            raise Violation(f"gc has deleted {len(gone)} old blocks, while {lost} are lost")
        await self.check()

    async def fail_to_fork(self, winner, loser):
        """Once one client has saved, the other, which knows nothing of that, must not."""
        if await self.try_saving(winner) and await self.try_saving(loser):
            raise Violation("fsync returns on both sides")

    async def move_hosts(self):
        """Hosts move. Then the old directories return, and so does the client that knew them."""
        await self.back_up()
        await self.set_mounted(False)
        old, members, quorum = self.process, self.members(), self.membership.quorum
        originals = self.some(members)
        copies = [self.copy(each.image()) for each in originals]
        self.world.trace(f"{[each.name for each in originals]} move")
        self.cut_off("mover", originals)
        self.process = await self.attach_to(copies, "mover")
        await self.save()
        await self.check()
        forked = [link.url for link in self.process.volume.committer.logs.forked()]
        others = [each for each in members if each not in originals and each.name not in forked]
        if len(others) >= max(quorum - len(originals), 1):  # or nothing could tell the old client
            await self.set_mounted(False)
            reached = originals + self.random.sample(others, max(quorum - len(originals), 1))
            self.cut_off(old.hostname, [each for each in self.hosts if each not in reached])
            with suppress(CorefsError):
                rival = await self.mount(old.directory, old.hostname)
                await self.try_saving(rival)
                await rival.stop()
            self.cut_off(old.hostname, [])
            await self.set_mounted(True, takeover=True)
        for machine in originals:
            machine.running = False
        await self.check()

    def change_of_members(self, away):
        random, membership = self.random, self.membership
        name = next(
            link.member.name
            for link in self.process.volume.hosts.links.values()
            if link.url == away.name
        )
        return random.choice(
            [
                *[commands.ReplaceHost(name, self.new_host().name, False)] * 3,
                commands.AddHost(self.new_host().name, ""),
                commands.DrainHost(name),
                commands.ChangeCode(*draw_code(random, len(membership.members))),
            ]
        )

    async def split(self):
        """One client changes the members or the code, and a rival takes over among the old."""
        await self.save()
        await self.operator().call(commands.Repair(True))
        random, first, hosts = self.random, self.process, self.process.volume.hosts
        members, quorum = (
            self.random.sample(self.members(), len(hosts.links)),
            hosts.membership.quorum,
        )
        rival = await self.attach_to(members[:1], f"rival{self.world.next_number()}")
        count = random.choice([quorum, len(members) - quorum + 1])
        ours, theirs = members[: min(count, len(members) - 1)], members[-quorum:]
        self.cut_off(first.hostname, [each for each in members if each not in ours])
        command, set_membership = self.change_of_members(members[-1]), hosts.set_membership
        missing = self.some([each for each in ours if each in theirs], 0)
        self.world.trace(f"{command} with {len(ours)} hosts, of which {len(missing)} miss it")

        def changing(membership):
            self.cut_off(first.hostname, [m for m in members if m not in ours or m in missing])
            set_membership(membership)

        hosts.set_membership = changing
        self.cut_off(rival.hostname, [each for each in self.hosts if each not in theirs])
        await trio.sleep(1)
        with suppress(CorefsError):
            await self.operator().call(command)
        if random.random() < 0.3:
            self.world.trace("the first client crashes")
            directory = first.image()
            await first.stop()
            first = Process(self.world, first.hostname, directory)
            with suppress(CorefsError):
                await first.start(self.key, self.settings)
        if first.fs and random.random() < 0.5:
            await self.try_saving(first)
        with suppress(CorefsError):
            await rival.start(self.key, self.settings, takeover=True)
        if rival.fs and await self.try_saving(rival) and first.fs and await self.try_saving(first):
            await trio.sleep(10)  # the first may have been electing, and have won since
            await self.fail_to_fork(first, rival)
        for process in (first, rival):
            await process.stop()
            self.cut_off(process.hostname, [])
        self.process, self.mounted = random.choice([first, rival]), False
        await self.set_mounted(True, takeover=True)
        await self.check()

    async def run(self, episode=None):
        hosts = self.random.choice([3, 4, 5, 6, 6, 7, 7, 8, 9, 10, 11, 12, 13])
        code = draw_code(self.random, hosts)
        self.world.trace(f"{code} on {hosts} hosts")
        delay_s = self.random.choice([0, 0, 5])
        self.process = await self.init(code, hosts, gc_delay_s=delay_s, scrub_interval_s=0)
        self.mounted = True
        for name in self.random.choices(EPISODES, k=self.random.choice([1, 1, 2])):
            self.world.trace(f"episode: {episode or name}")
            try:
                await getattr(self, episode or name)()
            except CorefsError as error:
                raise Violation(f"a step that must work has failed: {error}") from error
