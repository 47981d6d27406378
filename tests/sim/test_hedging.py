"""A full link and a slow host. Sizes are a 512th of the real ones, so 250 bytes/s is 1 Mb/s."""

from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest
import trio

from corefs_fuse.store import hedging, reader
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
        self.crawling = {}  # bytes/s by machine
        self.turn = trio.StrictFIFOLock()
        self._senders = defaultdict(trio.StrictFIFOLock)
        self._waiting = Counter()
        self._heard_at = {}

    async def _carry(self, machine, size_bytes):
        if self.first_host_bytes_per_s and not self.crawling:
            self.crawling[machine] = self.first_host_bytes_per_s
        if not self._waiting[machine]:
            self._heard_at[machine] = trio.current_time()
        self._waiting[machine] += 1
        step = 4 if machine in self.crawling else PACKET_BYTES  # it crawls, and is never silent
        try:
            for at in range(0, size_bytes, step):
                packet_bytes = min(step, size_bytes - at)
                async with self._senders[machine]:
                    if machine in self.crawling:
                        await trio.sleep(packet_bytes / self.crawling[machine])
                    async with self.turn:
                        await trio.sleep(packet_bytes / self.bytes_per_s)
                self.carried_bytes += packet_bytes
                self._heard_at[machine] = trio.current_time()
        finally:
            self._waiting[machine] -= 1

    @contextmanager
    def installed(self):
        def carried(request):
            async def send(host, name, *args):
                if args == ([(0, hedging._LINK_SAMPLE_BYTES)],):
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
                (hedging, "_PACKET_BYTES", hedging._PACKET_BYTES // 512),
            ]:
                stack.enter_context(mock.patch.object(*replacement))
            yield


def read_over(network, change, rates_known, code=("ia", 6, 3)):
    """Change the network and read a file. Return the seconds, and the bytes for each of its own."""
    costs = []

    async def play(world):
        stage = Stage(world)
        process = await stored(stage, code, earlier=60_000, file=FILE_BYTES)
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


def stop(network, machine):
    machine.running = False
    machine.disconnect()


MISHAPS = {
    "none": lambda network, machine: None,
    "crawling": lambda network, machine: network.crawling.setdefault(machine, 100),
    "frozen": lambda network, machine: setattr(machine, "frozen", True),
    "stopped": stop,
    "without the block": lambda network, machine: machine.lose("blocks/"),
}


def harm_the_first_sampled(network, mishap, count):
    """Return the list that the sampled hosts will be put in."""
    sampled = []

    def on_sample(machine):
        if len(sampled) < count:
            MISHAPS[mishap](network, machine)
        sampled.append(machine)

    network.on_sample = on_sample
    return sampled


def test_a_full_link_is_recognised_though_a_sampled_host_is_lost():
    network = Network()
    sampled = harm_the_first_sampled(network, "stopped", 1)
    with mock.patch.object(Reader, "_read", autospec=True, side_effect=Reader._read) as read:
        read_over(network, lambda: setattr(network, "bytes_per_s", 1000), False)
    asked = Counter((call.args[1].id, *call.args[2]) for call in read.call_args_list)
    assert sampled
    assert set(asked.values()) == {1}


@pytest.mark.parametrize("rates_known", [False, True])
@pytest.mark.parametrize("n", [6, 7])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_host_that_crawls_is_read_around_as_long_as_k_are_well(mishap, n, rates_known):
    network = Network()
    sampled = harm_the_first_sampled(network, mishap, n - 3 - 1)
    seconds, _ = read_over(
        network, lambda: setattr(network, "first_host_bytes_per_s", 100), rates_known, ("ia", n, 3)
    )
    assert sampled
    assert seconds < 15, "one request takes that host 20 s"


@pytest.mark.parametrize("rates_known", [False, True])
def test_rates_from_a_dip_of_the_link_do_not_excuse_a_host_for_long(rates_known):
    network = Network()

    async def recover():
        await trio.sleep(15)
        network.bytes_per_s = FAST

    def dip():
        network.first_host_bytes_per_s, network.bytes_per_s = 20, 100
        trio.lowlevel.spawn_system_task(recover)

    seconds, _ = read_over(network, dip, rates_known)
    assert seconds < 60, "one request takes that host 100 s"


@pytest.mark.parametrize("rates_known", [False, True])
def test_a_sample_that_meets_a_stall_does_not_excuse_a_host_for_long(rates_known):
    network = Network()

    async def stall():
        async with network.turn:
            await trio.sleep(0.2)

    def on_sample(machine):
        network.on_sample = lambda machine: None
        trio.lowlevel.spawn_system_task(stall)

    network.on_sample = on_sample
    seconds, _ = read_over(
        network, lambda: setattr(network, "first_host_bytes_per_s", 100), rates_known
    )
    assert network.on_sample is not on_sample
    assert seconds < 10, "one request takes that host 20 s"
