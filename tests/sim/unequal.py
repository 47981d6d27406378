"""One seed of hosts that differ in size, zone, limit and price, filled until ENOSPC."""

from collections import Counter
from contextlib import contextmanager, suppress
from unittest import mock

import trio

from corefs_fuse.daemon import commands
from corefs_fuse.errors import NoSpace
from corefs_fuse.store import segment
from corefs_fuse.vfs.space import Admission
from tests.sim.copies import draw_code
from tests.sim.stage import Stage
from tests.sim.traffic import downloads
from tests.sim.world import Violation

UNIT_BYTES = 100_000
TOLERANCE = 0.05


@contextmanager
def larger_blocks():
    """So that headers take little of the room, and small volumes do not count as full."""
    with (
        mock.patch.object(segment, "BLOCK_BYTES", 16_000),
        mock.patch.object(segment, "MAX_SYMBOL_BYTES", 4096),
        mock.patch.object(Admission.hosts_full, "__defaults__", (1024,)),
    ):
        yield


def held_bytes(host):
    return sum(len(data) for name, data in host.files.items() if name.startswith("blocks/"))


def best_bytes(code, sizes, zones):
    """The most data that hosts with this room hold, by bisection."""
    low, high = 0, sum(sizes)
    while high - low > 1:
        depth, held = (low + high) // 2, Counter()
        for number, (size, zone) in enumerate(zip(sizes, zones, strict=True)):
            held[zone or number] += min(depth, size)
        fits = sum(min(each, (code.n - code.k) * depth) for each in held.values()) >= code.n * depth
        low, high = (depth, high) if fits else (low, depth)
    return code.k * low


class Unequal(Stage):
    async def start(self, code, units, **settings):
        process = await self.init(code, len(units), scrub_interval_s=0, **settings)
        for host, count in zip(self.hosts, units, strict=True):
            host.size_bytes = count * UNIT_BYTES
        await process.volume.hosts.probe(5)
        return process

    def log_bytes(self):
        """What a host holds beside blocks."""
        return sum(len(data) for name, data in self.hosts[0].files.items() if "blocks/" not in name)

    async def command(self, process, command):
        return await process.call(lambda: process.service.carry_out(command))

    async def fill(self, process):
        """Write until ENOSPC, and hold df to what fitted. Return the bytes then in use."""
        await process.volume.hosts.probe(5)
        used_bytes, promised_bytes = process.fs.usage()
        warned_at, old_log_bytes = None, self.log_bytes()
        with suppress(NoSpace):
            while True:
                name = b"%d" % len(self.contents)
                await self.put(process, name, UNIT_BYTES // 3)
                if len(self.contents) % 3 == 0:  # as the timers would, if writing took any time
                    await process.fs.fsync()
                    await process.volume.hosts.probe(5)
                if not warned_at and (await process.upkeep.status(look=False)).space_low:
                    warned_at = process.fs.usage().used_bytes
        size_bytes = process.fs.lookup(1, name).size
        self.contents[name] = self.contents[name][:size_bytes]
        await process.fs.fsync()
        await trio.sleep(10)
        full_bytes = process.fs.usage().used_bytes
        self.world.trace(f"df promised {promised_bytes}, and {full_bytes - used_bytes} fitted")
        short_bytes = promised_bytes - (full_bytes - used_bytes)
        # The log is far larger beside the data than in real use, and df cannot foresee it. At
        # worst it takes from all the small hosts that share one block of each segment.
        sharers = len(self.hosts) - self.code.n + 1
        unforeseen_bytes = sharers * self.code.k * max(0, self.log_bytes() - old_log_bytes)
        if max(short_bytes - unforeseen_bytes, -short_bytes) > TOLERANCE * full_bytes:
            raise Violation(f"df promised {promised_bytes}, not {full_bytes - used_bytes}")
        if not warned_at or warned_at > max(0.85 * full_bytes, used_bytes) + UNIT_BYTES / 2:
            raise Violation(f"space was called low at {warned_at} of {full_bytes}")
        return full_bytes

    async def run(self):
        random = self.world.random("unequal")
        hosts = random.randint(5, 8)
        code = draw_code(random, hosts - 1)
        units = [random.choice([1, 2, 2, 4, 8]) for _ in range(hosts)]
        sizes = [count * UNIT_BYTES for count in units]
        zones = [""] * hosts
        self.world.trace(f"{code} on {units}")
        process = await self.start(code, units)
        if random.random() < 0.4:  # one host too many for a zone, which the others make up for
            for number in random.sample(range(hosts), code[1] - code[2] + 1):
                zones[number] = "site"
                await self.command(process, commands.SetZone(self.hosts[number].name, "site"))
        limited, dear = (random.choice(self.hosts) for _ in range(2))
        limit_bytes = random.choice([1, 2, 100]) * UNIT_BYTES
        sizes[self.hosts.index(limited)] = min(limited.size_bytes, limit_bytes)
        await self.command(process, commands.SetHost(limited.name, limit_bytes=limit_bytes))
        await self.command(process, commands.SetHost(dear.name, read_last=True))
        await self.fill(process)
        if random.random() < 0.5:
            self.new_host().size_bytes = 8 * UNIT_BYTES
            sizes, zones = [*sizes, 8 * UNIT_BYTES], [*zones, ""]
            await self.command(process, commands.AddHost(self.hosts[-1].name))
            await self.command(process, commands.Repair())
            await self.fill(process)
        log_bytes = self.log_bytes()
        rooms = [size * 15 // 16 - log_bytes for size in sizes]
        # With the blocks' headers, which are no fault of placement.
        full_bytes = sum(map(held_bytes, self.hosts)) * self.code.k / self.code.n
        if full_bytes < (1 - TOLERANCE) * (best := best_bytes(self.code, rooms, zones)):
            raise Violation(f"full at {full_bytes} of {best}")
        all_bytes = sum(map(len, limited.files.values()))
        if all_bytes > limit_bytes + log_bytes / 2:  # no limit refuses the log
            raise Violation(f"{all_bytes} on a host with a limit of {limit_bytes}")
        status = await process.upkeep.status()
        if status.zones_at_risk or status.can_lose != self.code.n - self.code.k:
            raise Violation(f"filling up cost redundancy: {status}")
        process = await self.remount(process)
        await trio.sleep(10)
        with downloads([dear]) as counted:
            await self.readable(process)
        if counted.size_bytes:
            raise Violation("a host that is to be read last was read")
        others = [host for host in self.hosts if host is not dear]
        await self.only(self.hosts, dear, *random.sample(others, len(others) - status.can_lose))
        if sorted(await self.readable(process)) != sorted(self.contents):
            raise Violation("a file is missing")
