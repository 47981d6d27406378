"""A stage for scripts with several shared mounts."""

from contextlib import ExitStack
from functools import partial
from unittest import mock

import pytest
import trio

from corefs_fuse.log import committer as committers
from corefs_fuse.log.handover import Handover
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.upkeep.space import trim
from corefs_fuse.volume.volume import Sharing
from tests.sim.arena import read_tree
from tests.sim.lock_service import Server
from tests.sim.stage import Stage
from tests.sim.world import run_world


class Mounts(Stage):
    def __init__(self, world, with_locks):
        super().__init__(world)
        self.patches = ExitStack()
        self.lock_service = Server(world.random("board")) if with_locks else None

    async def begin(self, *names, code=("rs", 4, 2)):
        first = await self.init(code, 4, hosts_patience_s=30, scrub_interval_s=0)
        await self.unmount(first)
        return [await self.join(name) for name in names]

    def sharing(self, name):
        return Sharing(self.lock_service and (lambda volume: self.lock_service.connect(name)))

    async def join(self, name):
        return await self.attach(self.hosts[0], name, sharing=self.sharing(name))

    async def write(self, process, name, size_bytes=3000):
        fs, data = process.fs, self._random.randbytes(size_bytes)
        self.contents[name] = data
        with process.identity():
            inode = await fs.with_locks(partial(fs.create, ROOT_INO, name, 0o100600, 0, 0))
            file, done = fs.open(inode.ino, True), 0
            while done < size_bytes:
                done += await fs.with_locks(partial(fs.write, file, done, data[done:]))
            fs.release(file)

    async def save(self, process, name, size_bytes=3000):
        await self.write(process, name, size_bytes)
        await process.call(process.fs.fsync)

    @staticmethod
    async def remove(process, name):
        async def remove():
            process.fs.remove(ROOT_INO, name, as_directory=False)

        await process.call(partial(process.fs.with_locks, remove))

    @staticmethod
    async def collect(process):
        work = partial(process.upkeep._collector.run, sweep=True)
        await process.call(partial(process.volume.committer.as_writer, work))

    async def stored(self):
        """The files in the root that a new client reads from the hosts."""
        reader = await self.attach(self.hosts[0], "reader", start=False)
        tree = await read_tree(reader.fs, ROOT_INO)
        await reader.stop()
        return {path[0]: data for path, data in tree.items() if len(path) == 1}


def in_modes(*modes):
    def decorate(script):
        @pytest.mark.parametrize("mode", modes)
        def test(mode):
            async def play(world):
                stage = Mounts(world, with_locks=mode == "together")
                # A client that misses a checkpoint rebuilds, which would hide what it remembers.
                rare = mock.patch.multiple(trim, _MIN_LOG_BYTES=2**22, _MAX_INLINE_BYTES=2**21)
                with stage.patches, rare:
                    await script(stage)

            run_world(play)

        test.__name__ = script.__name__
        return test

    return decorate


def no_heartbeats():
    return mock.patch.object(Handover, "beat", lambda _: trio.sleep_forever())


def no_timed_transactions():
    """The monotonic clock stands still in a suspend, so no transaction is due on waking."""
    return mock.patch.object(committers, "_TRANSACTION_S", 10_000)
