"""How much a repair asks of the hosts at once."""

from types import SimpleNamespace

import pytest
import trio

from corefs_fuse import runtime
from corefs_fuse.store.rebuild import DownloadWindow

MIB = 2**20
HOSTS = 5


class Downloads:
    """Each part takes its host a second, unless `seconds` says otherwise."""

    def __init__(self, round_trip_s=0.0, hosts_up=HOSTS):
        self.window = DownloadWindow()
        self.hosts = SimpleNamespace(round_trip_s=round_trip_s, up=lambda: range(hosts_up))
        self.seconds = {}
        self.asked = []  # (when, the segment)
        self._flying = self.most_at_once = 0

    async def segment(self, part_bytes):
        this = object()

        async def get(node):
            self.asked.append((trio.current_time(), this))
            self._flying += 1
            self.most_at_once = max(self.most_at_once, self._flying)
            try:
                await trio.sleep(self.seconds.get(node, 1))
            finally:
                self._flying -= 1

        async with self.window.admit(HOSTS * part_bytes):
            await self.window.ask(dict.fromkeys(range(HOSTS), part_bytes), self.hosts, get)

    @property
    def times(self):
        return [when for when, _ in self.asked]


@pytest.mark.parametrize(
    ("part_bytes", "round_trip_s", "hosts_up", "at_once"),
    [
        pytest.param(MIB, 0, 5, 5, id="near"),
        pytest.param(20 * MIB, 0, 5, 5, id="near and large"),
        pytest.param(MIB, 0.01, 5, 7, id="a little way off"),
        pytest.param(MIB, 0.04, 5, 10, id="far"),
        pytest.param(1000, 0, 5, 30, id="small"),
        pytest.param(MIB, 0, 9, 9, id="more hosts than a segment uses"),
        pytest.param(MIB, 0, 20, 10, id="more hosts than two segments use"),
        pytest.param(20 * MIB, 0, 0, 5, id="all hosts have gone"),
    ],
)
async def test_the_window_is_a_part_for_each_host_and_a_round_trip(
    autojump_clock, part_bytes, round_trip_s, hosts_up, at_once
):
    downloads = Downloads(round_trip_s, hosts_up)
    await runtime.run_all(downloads.segment, [part_bytes] * 6)
    assert (downloads.most_at_once, len(downloads.asked)) == (at_once, 6 * HOSTS)


async def test_each_part_that_ends_makes_room_for_one_of_the_next_segment(autojump_clock):
    downloads = Downloads()
    downloads.seconds = {node: 10 + node for node in range(HOSTS)}
    await runtime.run_all(downloads.segment, [MIB] * 2)
    assert downloads.times == [0] * HOSTS + [10, 11, 12, 13, 14]
    assert len({segment for _, segment in downloads.asked[:HOSTS]}) == 1


async def test_a_small_segment_does_not_wait_for_all_of_a_large_one(autojump_clock):
    downloads = Downloads()
    downloads.seconds = {node: 10 + node for node in range(HOSTS)}
    async with trio.open_nursery() as nursery:
        nursery.start_soon(downloads.segment, 20 * MIB)
        await trio.sleep(1)
        await downloads.segment(1000)
    assert downloads.times == [0] * HOSTS + [10] * HOSTS


@pytest.mark.parametrize("after_s", [0, 0.5, 1, 1.5])
async def test_a_cancelled_repair_leaves_the_whole_window_to_the_next(autojump_clock, after_s):
    downloads = Downloads()
    with trio.move_on_after(after_s):
        await runtime.run_all(downloads.segment, [MIB] * 6)
    downloads.asked.clear()
    with trio.fail_after(10):
        await downloads.segment(MIB)
    assert downloads.times == [after_s] * HOSTS
