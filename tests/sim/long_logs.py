"""One seed of work on a long log, with a crash in the middle of each step that comes in batches."""

import shutil
from contextlib import contextmanager, suppress
from unittest import mock

import trio

from backends.address import parse_address
from corefs_fuse.errors import CorefsError
from corefs_fuse.log import restore
from corefs_fuse.log.applier import Applier
from corefs_fuse.log.replica import Feed
from corefs_fuse.meta import audit
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.upkeep.copying import Copier
from corefs_fuse.volume.setup import attach_volume
from tests.sim.stage import Stage
from tests.sim.world import Process, Violation, run_world


def tables_of(process):
    assert process.volume.committer.end_transaction()
    with process.volume.meta.frozen() as state:
        return audit.fingerprint(state)


class LongLogs(Stage):
    """`writer` has a checkpoint of many parts. It does upkeep only when asked."""

    async def begin(self, files=60, volume_format=3):
        self.random = self.world.random("long logs")
        first = await self.init(("rs", 4, 2), 4, gc_delay_s=0, dedup=False)
        await self.unmount(first)
        await self.start_writer(first.directory)
        self.writer.volume.meta.raise_format(volume_format)
        await self.put(self.writer, b"data", 5000)
        for _ in range(files):
            await self.add_file()
        await self.trimmer.write_checkpoint()
        await self.settle()

    async def start_writer(self, directory):
        self.writer = await self.mount(directory, start=False)
        await self.writer.call(lambda: self.writer.volume.start_writing(False))

    @property
    def trimmer(self):
        return self.writer.upkeep.trimmer

    async def settle(self):
        await self.writer.fs.fsync()
        await self.writer.volume.committer.logs.wait_for_stragglers()

    async def archive(self):
        """Move the log to the archive if the format allows, and else write a new base."""
        if not self.trimmer.checkpointer.can_archive:
            return await self.trimmer._rewrite(whole=True)
        async with self.trimmer.checkpointer.turn():
            await self.trimmer.checkpointer.archive_log()

    async def tag(self, ino):
        await self.writer.fs.setxattr(ino, b"user.tag", self.random.randbytes(400))

    async def add_file(self):
        name = self.random.randbytes(4).hex().encode()
        self.contents[name] = b""
        await self.tag((await self.writer.fs.create(ROOT_INO, name, 0o100600, 0, 0)).ino)

    async def change(self, count):
        """Commit so many records, which touch rows all over the tables."""
        fs, snapshots = self.writer.fs, self.writer.volume.snapshots
        for _ in range(count):
            files = [each for each in fs.listing(ROOT_INO, 2) if each[0] != b"data"]
            (name, inode, _), draw = self.random.choice(files), self.random.random()
            if draw < 0.2:
                fs.remove(ROOT_INO, name, False)
            if draw < 0.4:
                await self.add_file()
            elif draw < 0.9:
                await self.tag(inode.ino)
            elif taken := await snapshots.listing():
                await snapshots.delete(taken[0].name)
            else:
                await snapshots.create(f"s{self.world.next_number()}")
            await fs.fsync()

    async def fetch(self, directory, **options):
        address = parse_address(self.hosts[-1].name)
        await attach_volume(
            directory, address, self.key, self.settings, self.world.connect, lambda: None, **options
        )
        return directory

    async def check(self, directory=None):
        """A client, by default a new one, must come to the writer's tables."""
        await self.settle()
        directory = directory or await self.fetch(self.world.new_directory())
        client = await self.mount(directory, "second", start=False)
        if tables_of(client) != tables_of(self.writer) or client.volume.warnings:
            raise Violation(f"a client has other tables than the writer {client.volume.warnings}")
        if b"data" not in await self.readable(client):
            raise Violation("a file is missing")
        await self.unmount(client)

    def check_logs(self):
        journal = self.writer.volume.meta.journal
        frames = journal.frames(journal.first_seq(), self.writer.volume.committer.head_seq)
        for host in self.hosts:
            log = b"".join(host.durable(name) or b"" for name in host.files if name[:4] == "log/")
            if not all(frame in log for frame in frames):
                raise Violation(f"{host.name} lacks part of the log")

    @contextmanager
    def after_call(self, owner, name, number, action, steps=1):
        """Run `action` some steps of the loop after a function was called for the nth time."""
        function, calls, struck = getattr(owner, name), [], []

        def strike():
            self.world.trace(f"striking after call {number} of {name}")
            struck.append(True)
            action()

        def counted(*args, **options):
            calls.append(True)
            if len(calls) == number:
                self.world.tripwire.arm(steps, strike)
            return function(*args, **options)

        with mock.patch.object(owner, name, counted):
            yield struck
        self.world.tripwire.disarm()

    def somewhere_in(self, owner, name, calls, action, steps):
        draw = self.random.randint
        return self.after_call(owner, name, draw(1, calls), action, draw(1, steps))

    def crash(self, process):
        process.directory = process.image()
        process.kill()

    async def run_writer(self, *works):
        """Return when all are done or have failed. If the writer has crashed, start another."""
        writer, left = self.writer, list(works)

        async def run(work):
            with suppress(CorefsError):
                await work()
            left.remove(work)

        for work in works:
            writer.spawn(lambda work=work: run(work))
        while left and writer.pid in self.world.alive:
            await trio.sleep(0.1)
        self.world.tripwire.disarm()
        if writer.pid not in self.world.alive:
            await writer.stop()
            await self.start_writer(writer.directory)

    async def interrupt_attach(self, directory, strike):
        """Return the directory as it is when `strike` calls its action, or when attach ends."""
        image = self.world.new_directory()

        def crash():
            shutil.copytree(directory.path, image.path, ignore=shutil.ignore_patterns("*-shm"))
            scope.cancel()

        with trio.CancelScope() as scope, strike(crash) as struck:
            await self.fetch(directory)
        return image if struck else self.world.new_directory()

    async def crash_in_checkpoint(self):
        await self.change(self.random.randint(1, 20))
        with self.somewhere_in(Copier, "stage", 9, lambda: self.crash(self.writer), 150):
            await self.run_writer(self.trimmer.write_checkpoint, lambda: self.change(25))
        if self.random.random() < 0.5:
            await self.check()
        await self.run_writer(self.trimmer.trim_when_due, lambda: self.change(10))

    async def crash_in_trim(self):
        await self.change(12)
        with self.somewhere_in(Copier, "stage", 2, lambda: self.crash(self.writer), 300):
            await self.run_writer(self.archive, lambda: self.change(3))

    async def crash_in_catching_up(self):
        await self.settle()
        process = Process(self.world, "second", await self.fetch(self.world.new_directory()))
        for _ in range(2):
            await self.change(6)
            await self.archive()
        await self.settle()
        strike = self.somewhere_in(Applier, "take", 6, lambda: self.crash(process), 3)
        with strike, suppress(CorefsError):
            await process.start(self.key, self.settings, start=False)
        await process.stop()
        await self.check(process.directory)

    async def crash_in_attach(self):
        await self.change(10)
        await self.archive()
        await self.settle()
        directory = await self.interrupt_attach(
            self.world.new_directory(),
            lambda crash: self.somewhere_in(restore._Restorer, "_save", 11, crash, 3),
        )
        await self.change(self.random.randint(0, 12))
        await self.random.choice([self.archive, self.trimmer.trim_when_due])()
        await self.settle()
        await self.check(await self.fetch(directory))

    async def crash_in_sending(self):
        host = self.random.choice(self.hosts)
        await self.only(self.hosts, *(each for each in self.hosts if each is not host))
        await self.change(25)
        if self.random.random() < 0.3:
            host.lose("log/")
        mishap = self.random.choice([host.cut_power, lambda: self.crash(self.writer)])
        with self.somewhere_in(Feed, "frames", 3, mishap, 40):
            await self.run_writer(lambda: self.only(self.hosts, *self.hosts))
        await trio.sleep(11)
        await self.change(1)
        await self.settle()
        self.check_logs()

    async def run(self):
        await self.begin(volume_format=2 + self.world.seed % 2)
        episodes = [
            self.crash_in_checkpoint,
            self.crash_in_trim,
            self.crash_in_catching_up,
            self.crash_in_attach,
            self.crash_in_sending,
        ]
        for episode in self.random.sample(episodes, 3):
            self.world.trace(episode.__name__)
            await episode()
        await self.writer.upkeep.gc(at_once=True)
        await self.check()


def with_long_log(**options):
    """Make a test of `async def script(stage)`."""

    def decorate(script):
        async def play(world):
            stage = LongLogs(world)
            await stage.begin(**options)
            await script(stage)

        def test():
            run_world(play)

        test.__name__, test.__module__ = script.__name__, script.__module__
        return test

    return decorate
