"""One seed in which the passphrase changes, while hosts and other clients come and go."""

import shutil
from contextlib import suppress

import trio

from corefs_fuse.daemon import commands
from corefs_fuse.errors import CorefsError
from corefs_fuse.store.identity import RESERVE_FILE, WRAPPED_KEY_FILE
from corefs_fuse.volume.volume import Sharing
from tests.sim.copies import draw_code
from tests.sim.lock_service import Server
from tests.sim.operator import Operator
from tests.sim.stage import Stage
from tests.sim.world import Process, Violation


class Passphrases(Stage):
    """No host is ever given a revoked key, and status tells of those that keep one."""

    def __init__(self, world):
        super().__init__(world)
        self.random = world.random("passphrases")
        self.present, self.revoked = b"", set()

    def new_host(self, **kind):
        machine = super().new_host(**kind)
        store = machine.store

        def watching(name, content):
            if name == WRAPPED_KEY_FILE and content in self.revoked:
                self.world.surprises.append(Violation(f"{machine.name} is given {content} again"))
            store(name, content)

        machine.store = watching
        return machine

    def cut_off(self, client, count):
        unreachable = self.random.sample(self.hosts, count)
        for host in self.hosts:
            (host.cut_off.add if host in unreachable else host.cut_off.discard)(client)
            host.disconnect(client)

    async def change(self, owner, may_remove=True):
        removes = may_remove and self.random.random() < 0.3
        key = "" if removes else f"key {self.world.next_number()}"
        warnings = await owner.call(commands.SetPassphrase(key))
        self.world.trace(f"the wrapped key is now {key!r} {warnings}")
        self.revoked.add(self.present)
        self.present = key.encode()

    async def start_bystander(self, directory, kind, sharing):
        copy = self.world.new_directory()
        shutil.copytree(directory.path, copy.path)
        copy.main.vouch()
        self.world.trace(f"a {kind} stands by")
        if kind == "command":
            return Process(self.world, kind, copy)
        options = {"follower": True} if kind == "daemon" else {"sharing": sharing}
        return await self.mount(copy, kind, **options)

    async def check_status(self, owner):
        before = {host.name: host.files.get(WRAPPED_KEY_FILE) for host in self.hosts}
        status = await owner.call(commands.Status())
        for host in self.hosts:
            key = host.files.get(WRAPPED_KEY_FILE)
            if key == before[host.name] and key in self.revoked and status.state == "healthy":
                raise Violation(f"healthy, though {host.name} has {key}")

    async def run(self):
        random = self.random
        hosts = random.randint(3, 13)
        process = await self.init(draw_code(random, hosts), hosts, scrub_interval_s=0)
        spare = hosts - process.volume.hosts.membership.quorum
        secrets = self.key, self.settings, None
        owner = Operator(process, *secrets)
        await self.change(owner, may_remove=False)
        await self.unmount(process)
        lock_service = Server(self.world.random("board"))
        sharing = random.choice([None, Sharing(), Sharing(lambda _: lock_service.connect("any"))])
        kinds = ["daemon", "command", *["mount"] * bool(sharing)]
        kinds = random.sample(kinds, random.randint(1, len(kinds)))
        others = [await self.start_bystander(process.directory, each, sharing) for each in kinds]
        owner.process = None
        if sharing or random.random() < 0.5:
            owner.process = await self.mount(process.directory, sharing=sharing)
        for _ in range(random.choice([1, 2])):
            for other in others:
                self.cut_off(other.hostname, random.choice([0, hosts - 2, hosts, hosts]))
            absent = random.sample(self.hosts, random.randint(0, spare))
            await self.only(self.hosts, *(host for host in self.hosts if host not in absent))
            await self.change(owner)
            await self.only(self.hosts, *self.hosts)
            random.choice(self.hosts).lose(random.choice([WRAPPED_KEY_FILE, RESERVE_FILE]))
            await self.check_status(owner)
            for count in (random.choice([0, hosts // 2, hosts - 1]), 0):
                for other in others:
                    self.cut_off(other.hostname, count)
                    if other.hostname == "command":
                        with suppress(CorefsError):
                            await Operator(other, *secrets, mounted=False).call(commands.Repair())
                await trio.sleep(random.choice([3, 15]))
        for advice in (await owner.call(commands.Status())).advice:
            await owner.follow(advice, None)
        await owner.heal()
        for host in self.hosts:
            if (
                host.files.get(WRAPPED_KEY_FILE, b"") != self.present
                or RESERVE_FILE not in host.files
            ):
                raise Violation(f"the advice leaves {host.name} without the key or its reserve")
