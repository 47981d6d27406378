"""Repair daemons on several machines share the work, and none depends on another."""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import pytest
import trio

from corefs_fuse import runtime
from corefs_fuse.log import holder
from tests.sim.memory import MemoryHost
from tests.sim.stage import Stage, scripted
from tests.sim.world import run_world

SEGMENTS = 60
SEGMENT_S = 1.0  # what one takes on a daemon's line
ALONE_S = SEGMENTS * SEGMENT_S
STOPPED_AFTER_S = 15


def client():
    return holder.this_process(None).hostname


class Lines:
    """Each client has a slow line of its own, and the hosts count what they send down it."""

    def __init__(self):
        self.bytes_per_s = float("inf")
        self.slowness = {}
        self.paused = set()
        self.sent_bytes = Counter()
        self.first_sent_at = None
        self.marks_put = []
        self._free_at = Counter()

    async def _send(self, name, data):
        if name.startswith("blocks/"):
            now, who = trio.current_time(), client()
            self.first_sent_at = self.first_sent_at or now
            self.sent_bytes[who] += len(data)
            takes_s = len(data) / self.bytes_per_s * self.slowness.get(who, 1)
            self._free_at[who] = max(self._free_at[who], now) + takes_s
            await trio.sleep_until(self._free_at[who])
        return data

    @contextmanager
    def installed(self):
        real = {name: getattr(MemoryHost, name) for name in ("read", "combine", "put", "_travel")}

        async def read(host, name, *args):
            return await self._send(name, await real["read"](host, name, *args))

        async def combine(host, name, *args):
            return await self._send(name, await real["combine"](host, name, *args))

        async def put(host, name, parts):
            if name.startswith("claims/repair-"):
                self.marks_put.append((name, b"".join(parts)))
            await real["put"](host, name, parts)

        async def travel(host, may_be_instant=False):
            while client() in self.paused:
                await trio.sleep(1)
            await real["_travel"](host, may_be_instant)

        with mock.patch.multiple(MemoryHost, read=read, combine=combine, put=put, _travel=travel):
            yield


class Outage:
    """A volume whose first host has lost all its blocks."""

    def __init__(self, stage, lines):
        self.stage, self.lines = stage, lines
        self.daemons = {}

    async def prepare(self):
        stage = self.stage
        writer = await stage.init(scrub_interval_s=0)
        for number in range(SEGMENTS):
            await stage.put(writer, b"%d" % number, 3000)
            await writer.fs.fsync()
        await stage.unmount(writer)
        self.host = stage.hosts[0]
        self.blocks = {name: self.host.files[name] for name in stage.blocks()[0]}
        assert len(self.blocks) == SEGMENTS
        self.host.lose("blocks/")
        # One block of IA (6,3) takes one symbol of three from each of five hosts.
        self.needed_bytes = sum(len(block) - 64 for block in self.blocks.values()) * 5 / 3
        self.lines.bytes_per_s = self.needed_bytes / ALONE_S
        self.lines.sent_bytes.clear()
        self.lines.first_sent_at = None

    async def start(self, *names):
        async def attach(name):
            self.daemons[name] = await self.stage.attach(self.stage.hosts[1], name, follower=True)

        await runtime.run_all(attach, names)

    def kill(self, name):
        for host in self.stage.hosts:
            host.cut_off.add(name)
        self.lines.paused.add(name)  # so that it cannot take its marks along
        self.daemons[name].kill()

    @property
    def missing(self):
        return [name for name, data in self.blocks.items() if self.host.files.get(name) != data]

    @property
    def marks(self):
        return [name for host in self.stage.hosts for name in host.files if "/repair-" in name]

    @property
    def download(self):
        """As a multiple of what one repairer needs."""
        return self.lines.sent_bytes.total() / self.needed_bytes

    async def seconds_until_whole(self):
        while self.missing:
            for error in self.stage.world.surprises:
                raise error
            await trio.sleep(0.1)
        return trio.current_time() - self.lines.first_sent_at


def in_outage(script):
    async def play(world):
        outage = Outage(Stage(world), Lines())
        with outage.lines.installed():
            await outage.prepare()
            await script(outage)

    run_world(play)


def outage_test(script):
    def test():
        in_outage(script)

    test.__name__, test.__module__ = script.__name__, script.__module__
    return test


@outage_test
async def test_a_lone_repairer_does_not_wait_and_marks_no_segment(outage):
    await outage.start("a")
    assert await outage.seconds_until_whole() < ALONE_S + 1
    assert outage.download <= 1
    assert {name.split("-")[1] for name, _ in outage.lines.marks_put} == {"0"}
    assert len(outage.lines.marks_put) <= ALONE_S / 10 + 1
    await trio.sleep(3)
    assert not outage.marks


@pytest.mark.slow
@pytest.mark.parametrize("names", ["ab", "abc"])
def test_each_takes_its_part(names):
    async def script(outage):
        await outage.start(*names)
        assert ALONE_S / await outage.seconds_until_whole() > 0.9 * len(names)
        await trio.sleep(10)
        assert outage.download < 1.05
        assert not outage.marks
        assert {content for _, content in outage.lines.marks_put} == {b""}

    in_outage(script)


@outage_test
async def test_a_latecomer_whose_clock_is_a_year_off_joins_in(outage):
    now_ns = runtime.now_ns

    def skewed():
        return now_ns() - (365 * 86400 * 10**9 if client() == "b" else 0)

    with mock.patch.object(runtime, "now_ns", skewed):
        await outage.start("a")
        await trio.sleep(ALONE_S / 3)
        await outage.start("b")
        assert await outage.seconds_until_whole() < 0.75 * ALONE_S
        await trio.sleep(10)
    assert outage.download < 1.05


@pytest.mark.slow
@pytest.mark.parametrize("names", ["ab", "abc"])
@pytest.mark.parametrize("how", ["killed", "paused"])
def test_the_others_pick_up_the_part_of_one_that_stops(names, how):
    async def script(outage):
        await outage.start(*names)
        await trio.sleep(12)
        outage.kill("a") if how == "killed" else outage.lines.paused.add("a")
        assert 0 < len(outage.missing) < SEGMENTS
        others = len(names) - 1
        assert await outage.seconds_until_whole() < max(ALONE_S / others, 12 + STOPPED_AFTER_S + 6)
        await trio.sleep(3)
        assert not outage.marks
        if how == "paused":
            outage.lines.paused.clear()
            await trio.sleep(60)
            assert not outage.missing
            assert not outage.marks
        assert outage.download < 1 + 8 / SEGMENTS  # it had six in hand

    in_outage(script)


@outage_test
async def test_connections_that_drop_in_the_middle_cost_no_whole_blocks(outage):
    await outage.start("a")
    for _ in range(3):
        await trio.sleep(10)
        for link in outage.daemons["a"].volume.hosts.up():
            link.reconnect("the network has changed")
    await outage.seconds_until_whole()
    assert outage.download < 1.1


@outage_test
async def test_a_slow_repairer_does_not_hold_up_a_fast_one(outage):
    outage.lines.slowness["slow"] = 100
    await outage.start("slow", "fast")
    assert await outage.seconds_until_whole() < ALONE_S + 2


@pytest.mark.slow
@outage_test
async def test_two_on_slow_lines_do_not_take_each_other_for_stopped(outage):
    outage.lines.slowness = {"a": 10, "b": 10}
    await outage.start("a", "b")
    assert await outage.seconds_until_whole() < 10 * ALONE_S / 1.8
    assert outage.download < 1.05


@outage_test
async def test_the_command_returns_when_the_part_of_a_stopped_daemon_is_done_too(outage):
    await outage.start("a", "b")
    await trio.sleep(ALONE_S / 2 - 5)
    outage.kill("a")
    outage.kill("b")
    assert outage.marks
    command = await outage.stage.attach(outage.host, "c", start=False)
    await command.call(command.upkeep.repair)
    assert not outage.missing
    assert not outage.marks


@pytest.mark.slow
@outage_test
async def test_marks_that_never_end_only_delay_repair(outage):
    async def mark_everything():
        segments = [int(name.split("/")[2].split("-")[0], 16) for name in outage.blocks]
        for count in range(100):
            outage.host.lose("claims/repair-")
            for segment in segments:
                outage.host.files[f"claims/repair-{segment:x}-{7:016x}-{count:x}.tmp"] = b""
            await trio.sleep(5)

    outage.stage.world.nursery.start_soon(mark_everything)
    await outage.start("a")
    assert await outage.seconds_until_whole() < ALONE_S + 3 * STOPPED_AFTER_S + 5


@outage_test
async def test_repair_goes_on_where_no_mark_can_be_put(outage):
    outage.host.lose("claims")
    await outage.start("a", "b")
    assert await outage.seconds_until_whole() < ALONE_S


@scripted
async def test_an_idle_repairer_puts_no_marks(stage):
    lines = Lines()
    with lines.installed():
        writer = await stage.init()
        await stage.put(writer, b"a", 9000)
        await writer.fs.fsync()
        await stage.attach(stage.hosts[0], follower=True)
        await trio.sleep(130)
        await writer.upkeep.repair()
    assert not lines.marks_put
