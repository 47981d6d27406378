"""What befalls the client: crashes, power cuts, lost disks, remounts and takeovers."""

import math
import shutil
from contextlib import suppress

import trio
import trio.testing

from backends.address import parse_address
from corefs_fuse.errors import CorefsError
from corefs_fuse.vfs.filesystem import Refusal
from corefs_fuse.volume.setup import attach_volume
from tests.sim import model
from tests.sim.scenario import HANG_S, Scenario
from tests.sim.world import Process, Violation


class Clients(Scenario):
    async def save_image(self):
        self.old_image = self.process.image()

    async def arm_crash(self):
        def crash(process=self.process):
            if process is self.process and not self.successor and process.pid in self.world.alive:
                self.world.trace(f"process {process.pid} crashes")
                process.directory = process.image()
                process.kill()
                self.step_scope.cancel()

        self.tripwire.arm(self.random.randint(1, 300), crash)

    def steady(self):
        """Hold the faults to what a client with no state of its own is promised to see through."""
        if self.tolerable:
            spare = min(self.parity, *(code.k for code in self.codes))
            self.faults.calm(spare - len(self.faults.harmed))

    async def attach(self, members):
        directory = self.world.new_directory()
        for member in self.random.sample(members, len(members)):
            try:
                address = parse_address(member.url)
                await attach_volume(
                    directory, address, self.key, self.settings, self.world.connect, lambda: None, 5
                )
                return directory
            except CorefsError as error:
                self.world.trace(f"  attach from {member.name} failed: {error}")
        raise CorefsError("no member lets a client attach")

    async def launch(self, hostname, directory, takeover=False):
        """Mount, from a new directory if there is none. If faults prevent it, end them first."""
        members = self.process.volume.hosts.membership.members
        for last_try in (False, True):
            try:
                directory = directory or await self.attach(members)
                process = Process(self.world, hostname, directory)
                self.world.trace(f"process {process.pid} starts on {hostname}")
                await process.start(self.key, self.settings, takeover)
                return process
            except CorefsError as error:
                self.world.trace(f"  mount failed: {error}")
                if last_try:
                    raise
                self.faults.calm()
                await trio.sleep(2)
        raise AssertionError

    def take_up(self, process):
        self.process, self.adoptions = process, -1
        self.follow_adoptions()
        self.faults.paused = False

    async def recover(self):
        await self.process.stop()
        directory = self.process.directory
        kind = self.random.choice(["kill", "kill", "power cut", "disk lost"])
        self.world.trace(f"recovering from: {kind}")
        if kind == "power cut":
            if self.old_image:
                for path in directory.path.glob("meta.db*"):
                    path.unlink()
                for path in self.old_image.path.glob("meta.db*"):
                    shutil.copyfile(path, directory.path / path.name)
            for path in sorted(directory.main.spool.iterdir()):
                if self.random.random() < 0.5:
                    left = path.read_bytes()[: self.random.randint(0, 3000)]
                    if path.name not in self.world.synced_spool_files:
                        path.write_bytes(left)
        if kind != "kill":
            self.steady()
            self.old_image = None
        self.take_up(
            await self.launch(self.process.hostname, None if kind == "disk lost" else directory)
        )

    async def remount(self):
        self.world.trace("unmount")
        process, left = self.process, []

        async def close():
            left.append(await process.volume.close())

        fenced = process.volume.committer._tenure.stopped
        process.spawn(close)
        with self.attempt("unmount", math.inf):
            while not left:
                await trio.sleep(0.5)
        self.follow_adoptions()
        await process.stop()
        self.old_image = None
        if left == [None] and process.volume.committer._tenure.writer and not fenced:
            self.possible = [self.state]
        before = self.state
        self.take_up(await self.launch(process.hostname, process.directory, takeover=bool(fenced)))
        kept = not left[0] or "wait" in left[0]
        if self.tolerable and kept and not fenced and process.volume.committer._tenure.writer:
            model.recognise(self.process.fs, [before])

    async def begin_takeover(self):
        """Another machine takes over, while the old writer works on."""
        hosts = self.process.volume.hosts.membership
        if self.successor or len(hosts.members) - len(self.faults.harmed) < hosts.quorum:
            return
        self.steady()
        self.successor = arrived = []

        async def take_over():
            hostname = f"client{self.world.next_number()}"
            with suppress(CorefsError):
                process = await self.launch(hostname, None, takeover=True)
                if not process.volume.committer._tenure.writer:
                    self.faults.calm()
                with trio.move_on_after(60):
                    while not (
                        process.volume.committer._tenure.writer
                        or process.volume.committer._tenure.stopped
                    ):
                        await trio.sleep(0.5)
                arrived.append(process)
            arrived.append(None)

        arrived.append("waiting")
        self.world.nursery.start_soon(take_over)

    async def finish_takeover(self):
        while len(self.successor) < 2:
            await trio.sleep(0.5)
        old, new = self.process, self.successor[1]
        if not new or not new.volume.committer._tenure.writer:
            raise CorefsError("the takeover failed")
        self.world.trace(f"process {new.pid} has taken over from {old.pid}")
        with trio.move_on_after(HANG_S), suppress(CorefsError, Refusal):
            await old.fs.create(1, b"too late", 0o100600, 0, 0)
            await old.fs.fsync()
            if self.tolerable:
                raise Violation("a writer that was taken over committed a change")
        if not old.volume.committer._tenure.writer:
            await old.stop()  # it still waits for the lease, and would get it at the next unmount
        else:
            self.others.append(old)
        self.successor = self.old_image = None
        self.take_up(new)

    async def start_repair_daemon(self):
        if not self.others:
            process = Process(self.world, "near the hosts", self.process.image())
            self.world.trace(f"process {process.pid} starts as a repair daemon")
            with suppress(CorefsError):
                await process.start(self.key, self.settings, follower=True)
                self.others.append(process)

    async def catch_up(self, finish):
        """Deal with a crash or a takeover before the next step."""
        while True:
            if self.successor and (finish or len(self.successor) > 1):
                await self.finish_takeover()
            elif self.process.pid not in self.world.alive:
                await self.recover()
            elif not self.process.volume.committer.accepts_changes and not self.successor:
                self.world.trace(f"fenced: {self.process.volume.committer.obstacle()}")
                self.tripwire.disarm()
                self.steady()
                await self.remount()
            else:
                return self.follow_adoptions()
