import gc
import itertools
import subprocess
import sys
import weakref
from unittest import mock

import pytest
import trio

from corefs_fuse.daemon import tuning


class SshConnection:
    def __init__(self):
        self.on_lost = self.__init__


async def test_a_dead_connection_is_freed_though_python_sees_no_need(autojump_clock):
    gc.disable()
    try:
        connection = weakref.ref(SshConnection())
        assert connection()
        with trio.move_on_after(100):
            await tuning.release_memory()
        assert not connection()
    finally:
        gc.enable()


_FREE_IN_THE_MIDDLE = """
import os, trio, trio.testing
from corefs_fuse.daemon import tuning

def resident_bytes():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGESIZE")

async def release():
    with trio.move_on_after(100):
        await tuning.release_memory()

tuning.before_start()
buffers = [b"x" * 2**20 for _ in range(100)]
del buffers[:-1]
before = resident_bytes()
trio.run(release, clock=trio.testing.MockClock(autojump_threshold=0))
print(before - resident_bytes())
"""


def test_gaps_in_the_heap_go_back_to_the_kernel():
    assert int(subprocess.check_output([sys.executable, "-c", _FREE_IN_THE_MIDDLE])) > 50 * 2**20


@pytest.mark.parametrize(
    ("core_share", "collection_s", "collections", "trims"),
    [(1, 0, 30, 30), (1, 1, 2, 30), (0.1, 0, 30, 150), (0.1, 1, 2, 150)],
    ids=["busy", "busy with slow collections", "quiet", "quiet with slow collections"],
)
async def test_trims_follow_the_load_and_collections_their_own_cost(
    autojump_clock, core_share, collection_s, collections, trims
):
    with (
        mock.patch.object(tuning.time, "process_time", lambda: core_share * trio.current_time()),
        mock.patch.object(tuning.time, "thread_time", side_effect=itertools.count(0, collection_s)),
        mock.patch.object(tuning.gc, "collect") as collect,
        mock.patch.object(tuning.ctypes, "CDLL") as libc,
        trio.move_on_after(150.5),
    ):
        await tuning.release_memory()
    assert (collect.call_count, libc().malloc_trim.call_count) == (collections, trims)


def test_the_kernel_gives_no_huge_pages():
    program = "from corefs_fuse.daemon import tuning; tuning.before_start()"
    program += "; print(open('/proc/self/status').read())"
    assert b"THP_enabled:\t0" in subprocess.check_output([sys.executable, "-c", program])
