"""The simulator's world, for tests that script one order of events."""

import shutil

import trio

from backends.address import parse_address
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.meta.conflicts import CONFLICTS_NAME
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.settings import Settings
from corefs_fuse.volume.setup import attach_volume, create_volume
from tests.sim.memory import Machine
from tests.sim.world import Process, run_world


def scripted(script):
    """Make a test of `async def script(stage)`."""

    def test():
        run_world(lambda world: script(Stage(world)))

    test.__name__, test.__module__ = script.__name__, script.__module__
    return test


class Stage:
    def __init__(self, world):
        self.world = world
        self.hosts = []
        self.contents = {}
        self._random = world.random("contents")

    def new_host(self, **kind):
        machine = Machine(f"/h{len(self.hosts) + 1}", **kind)
        self.hosts.append(machine)
        self.world.machines[machine.name] = machine
        return machine

    async def init(
        self, code=("ia", 6, 3), hosts=6, tells_space=True, on_config=lambda _: None, **settings
    ):
        # Unless a test asks otherwise, reads come from the hosts, and nothing waits or is paced.
        plain = {"cache_size_bytes": 0, "spool_max_wait_s": 0, "hosts_patience_s": 0}
        self.code, self.settings = CodeSpec(*code), Settings(**plain | settings)
        self.addresses = [
            parse_address(self.new_host(tells_space=tells_space).name) for _ in range(hosts)
        ]
        directory = self.world.new_directory()
        self.key, _ = await self.create(directory, lambda: on_config(directory))
        return await self.mount(directory)

    async def create(self, directory, write_config):
        return await create_volume(
            directory, self.addresses, self.code, self.settings, self.world.connect, write_config
        )

    async def mount(self, directory, hostname="first", **options):
        process = Process(self.world, hostname, directory)
        await process.start(self.key, self.settings, **options)
        return process

    async def attach(self, host, hostname="second", **options):
        directory, address = self.world.new_directory(), parse_address(host.name)
        await attach_volume(
            directory, address, self.key, self.settings, self.world.connect, lambda: None
        )
        return await self.mount(directory, hostname, **options)

    @staticmethod
    async def unmount(process):
        left = await process.volume.close()
        await process.stop()
        return left

    async def remount(self, process, cold=False, **options):
        await self.unmount(process)
        if cold:
            shutil.rmtree(process.volume.cache.directory)
        return await self.mount(process.directory, process.hostname, **options)

    @staticmethod
    async def only(hosts, *running):
        """Stop all of `hosts` but those named, and let the engine notice."""
        for host in hosts:
            host.running = host in running
            if not host.running:
                host.disconnect()
        await trio.sleep(11)

    async def put(self, process, name, size_bytes):
        self.contents[name] = data = self._random.randbytes(size_bytes)
        file = process.fs.open((await process.fs.create(ROOT_INO, name, 0o100600, 0, 0)).ino, True)
        for start in range(0, size_bytes, 4096):
            await process.fs.write(file, start, data[start : start + 4096])
        process.fs.release(file)

    @staticmethod
    async def conflicts(process):
        """The files that one merge put aside."""
        fs = process.fs
        [(_, merged, _)] = fs.listing(fs.lookup(ROOT_INO, CONFLICTS_NAME).ino, 2)
        return {
            name: bytes(await fs.read(fs.open(inode.ino, False), 0, 2**30))
            for name, inode, _ in list(fs.listing(merged.ino, 2))
        }

    async def readable(self, process, but=None):
        """The names in the root, having checked the bytes of each."""
        names = []
        for name, inode, _ in [each for each in process.fs.listing(ROOT_INO, 2) if each[0] != but]:
            file = process.fs.open(inode.ino, False)
            assert await process.fs.read(file, 0, 2**30) == self.contents[name]
            process.fs.release(file)
            names.append(name)
        return names

    def blocks(self):
        """Each host's block files."""
        return [{name for name in host.files if name.startswith("blocks/")} for host in self.hosts]
