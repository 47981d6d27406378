"""A full link and a slow host. Sizes are a 512th of the real ones, so 250 bytes/s is 1 Mb/s."""

from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest
import trio

from corefs_fuse.store import lateness, reader
from corefs_fuse.store.reader import Reader
from tests.sim.memory import MemoryHost
from tests.sim.stage import Stage
from tests.sim.test_reads import check_read, stored
from tests.sim.world import run_world

PACKET_BYTES = 64
FILE_BYTES = 12_000
FAST = 200_000  # bytes/s


class Network:
    """Hosts send blocks in packets, which take turns on the client's link."""

    def __init__(self):
        self.bytes_per_s = FAST
        self.first_host_bytes_per_s = None  # of the first that is asked, if it is slow itself
        self.on_sample = lambda machine: None
        self.carried_bytes = 0
        self._first = None
        self._turn = trio.StrictFIFOLock()
        self._senders = defaultdict(trio.StrictFIFOLock)
        self._waiting = Counter()
        self._heard_at = {}

    async def _carry(self, machine, size_bytes):
        if self.first_host_bytes_per_s:
            self._first = self._first or machine
        if not self._waiting[machine]:
            self._heard_at[machine] = trio.current_time()
        self._waiting[machine] += 1
        try:
            for at in range(0, size_bytes, PACKET_BYTES):
                packet_bytes = min(PACKET_BYTES, size_bytes - at)
                async with self._senders[machine]:
                    if machine is self._first:
                        await trio.sleep(packet_bytes / self.first_host_bytes_per_s)
                    async with self._turn:
                        await trio.sleep(packet_bytes / self.bytes_per_s)
                self.carried_bytes += packet_bytes
                self._heard_at[machine] = trio.current_time()
        finally:
            self._waiting[machine] -= 1

    @contextmanager
    def installed(self):
        def carried(request):
            async def send(host, name, *args):
                if args == ([(0, lateness._LINK_SAMPLE_BYTES)],):
                    self.on_sample(host._machine)
                data = await request(host, name, *args)
                if name.startswith("blocks/"):
                    await self._carry(host._machine, len(data))
                return data

            return send

        def silence(host, otherwise=MemoryHost.silence):
            if self._waiting[host._machine]:
                return trio.current_time() - self._heard_at[host._machine]
            return otherwise(host)

        with ExitStack() as stack:
            for replacement in [
                (MemoryHost, "read", carried(MemoryHost.read)),
                (MemoryHost, "combine", carried(MemoryHost.combine)),
                (MemoryHost, "silence", silence),
                (reader, "_SMALL_READ_BYTES", reader._SMALL_READ_BYTES // 512),
                (lateness, "_PACKET_BYTES", lateness._PACKET_BYTES // 512),
            ]:
                stack.enter_context(mock.patch.object(*replacement))
            yield


def read_over(network, change, rates_known):
    """Change the network and read a file. Return the seconds, and the bytes for each of its own."""
    costs = []

    async def play(world):
        stage = Stage(world)
        process = await stored(stage, ("ia", 6, 3), earlier=60_000, file=FILE_BYTES)
        with network.installed():
            if rates_known:
                await check_read(stage, process, b"earlier", 0, 40_000, step=2048)
            await trio.sleep(2)
            change()
            started, network.carried_bytes = trio.current_time(), 0
            await check_read(stage, process, b"file", 0, FILE_BYTES, step=2048)
            costs.extend([trio.current_time() - started, network.carried_bytes / FILE_BYTES])

    run_world(play)
    return costs


@pytest.mark.parametrize("rates_known", [False, True])
@pytest.mark.parametrize(
    ("bytes_per_s", "most"), [(250, 1.3), (500, 1.3), (1000, 1.3), (2000, 1.1), (4000, 1.1)]
)
def test_a_full_link_carries_a_file_about_once(bytes_per_s, most, rates_known):
    """On the slowest, the first request is repeated: its first packet takes that long."""
    network = Network()
    _, share = read_over(network, lambda: setattr(network, "bytes_per_s", bytes_per_s), rates_known)
    assert 1 <= share < most


def stop(machine):
    machine.running = False
    machine.disconnect()


def test_a_sample_that_a_lost_host_cuts_short_is_taken_from_another():
    network, sampled = Network(), []

    def stop_the_first(machine):
        if not sampled:
            stop(machine)
        sampled.append(machine)

    network.on_sample = stop_the_first
    with mock.patch.object(Reader, "_read", autospec=True, side_effect=Reader._read) as read:
        read_over(network, lambda: setattr(network, "bytes_per_s", 1000), False)
    asked = Counter((call.args[1].id, *call.args[2]) for call in read.call_args_list)
    assert set(asked.values()) == {1}
    assert len(sampled) == 2


MISHAPS = {
    "none": lambda machine: None,
    "it freezes": lambda machine: setattr(machine, "frozen", True),
    "it stops": stop,
    "it has lost the block": lambda machine: machine.lose("blocks/"),
}


@pytest.mark.parametrize("rates_known", [False, True])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_host_that_crawls_is_read_around_whatever_befalls_the_one_sampled(mishap, rates_known):
    network, sampled = Network(), []

    def on_sample(machine):
        if not sampled:
            MISHAPS[mishap](machine)
        sampled.append(machine)

    network.on_sample = on_sample
    seconds, _ = read_over(
        network, lambda: setattr(network, "first_host_bytes_per_s", 300), rates_known
    )
    assert sampled
    assert seconds < 5, "one request takes that host 7 s"
