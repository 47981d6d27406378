"""One seed of long writes with `upload.defer`: status is true meanwhile, and the blocks follow."""

import shutil

import trio

from corefs_fuse.store.segment import block_path
from corefs_fuse.upkeep.redundancy.policy import all_segments
from tests.sim.copies import draw_code
from tests.sim.stage import Stage
from tests.sim.traffic import uplink
from tests.sim.world import Violation


class Deferring(Stage):
    def margin(self, process):
        """The fewest blocks beyond k that a segment in use has, by the hosts' own disks."""
        meta, margins = process.volume.meta, [self.code.n - self.code.k]
        for segment in filter(meta.extents.uses, all_segments(meta.catalog)):
            paths = [block_path(segment, index) for index in range(self.code.n)]
            margins.append(sum(any(map(host.durable, paths)) for host in self.hosts) - self.code.k)
        return min(margins)

    async def check_status(self, process):
        status, margin = await process.upkeep.status(look=False), self.margin(process)
        self.world.trace(f"status says {status.state}, can lose {status.can_lose} of {margin}")
        if margin < self.code.write_quorum - self.code.k:
            raise Violation("a committed segment is on less than a quorum")
        short = margin < self.code.n - self.code.k
        if status.can_lose > margin or (short and status.state == "healthy"):
            raise Violation(f"status flattered: {status}")

    async def start_daemon(self, process):
        directory = self.world.new_directory()
        shutil.copytree(process.directory.path, directory.path)
        return await self.mount(directory, "daemon", follower=True)

    async def run(self):
        random = self.world.random("deferring")
        hosts = random.randint(4, 8)
        process = await self.init(
            draw_code(random, hosts),
            hosts,
            upload_defer=True,
            spool_max_wait_s=random.choice([0, 4]),
            repair_max_delay_s=random.choice([10, 900]),
            scrub_interval_s=0,
        )
        ending = random.choice(["idle", "crash", "daemon", "command"])
        self.world.trace(f"{self.code} on {hosts} hosts, ending with {ending}")

        async def write():
            for number in range(random.randint(1, 3)):
                await self.put(process, b"%d" % number, random.randint(20_000, 120_000))
            await process.fs.fsync()
            nursery.cancel_scope.cancel()

        with uplink(random.choice([10_000, 40_000])):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(write)
                while True:
                    await trio.sleep(2 * random.random())
                    await self.check_status(process)
            await self.check_status(process)
        if ending == "crash":
            await process.stop()
            process = await self.mount(process.directory)
        elif ending == "daemon":
            await self.unmount(process)
            writer, process = process, await self.start_daemon(process)
        if ending == "command":
            await process.upkeep.repair()
            await process.volume.committer.logs.wait_for_stragglers()
        else:
            await trio.sleep(40)
        if self.margin(process) < self.code.n - self.code.k:
            raise Violation("deferred blocks did not follow")
        if ending == "daemon":
            await process.stop()
            process = await self.mount(writer.directory)
        await self.only(self.hosts, *random.sample(self.hosts, hosts - self.code.n + self.code.k))
        if sorted(await self.readable(process)) != sorted(self.contents):
            raise Violation("a file is missing")
