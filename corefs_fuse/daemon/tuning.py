"""Settings of the interpreter and the allocator that suit a long-running mover of large buffers."""

import ctypes
import gc
import sys
import time

import trio

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_PR_SET_THP_DISABLE = 41
_RELEASE_INTERVAL_S = 5  # under load. A quiet process gives memory back each second
_QUIET_SHARE = 1 / 4  # of a core
_COLLECT_SHARE = 1 / 100  # of the loop's time, at most: a collection visits every live object


def before_start() -> None:
    """Keep freed buffers in one pool.

    By default glibc keeps a pool for each thread, which multiplies the memory held, and hands
    large buffers back to the kernel, which must then zero them again page by page.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
    # numpy asks for huge pages, and some kernels give them unasked. One live byte then holds
    # 2 MiB, and the kernel slowly fills in the gaps that `release_memory` has given back.
    ctypes.CDLL(None).prctl(_PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    # A thread that wants the GIL back waits this long for the event loop.
    sys.setswitchinterval(0.0005)


def after_start() -> None:
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


async def _await_lull() -> None:
    """A busy process would take the same pages again at once, so it is put off for a while."""
    for _ in range(_RELEASE_INTERVAL_S):
        used_s = time.process_time()
        await trio.sleep(1)
        if time.process_time() - used_s < _QUIET_SHARE:
            return


async def release_memory() -> None:
    """Give back what neither Python nor glibc would.

    Python goes by the count of objects, and a dead connection is a few that hold much memory.
    glibc returns only the end of its heap, and keeps every gap that a burst has left.
    """
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    collect_at = 0.0
    while True:
        await _await_lull()
        if trio.current_time() >= collect_at:
            started_s = time.thread_time()
            gc.collect()
            rest_s = (time.thread_time() - started_s) / _COLLECT_SHARE
            collect_at = trio.current_time() + max(rest_s, _RELEASE_INTERVAL_S)
        if malloc_trim:
            malloc_trim(ctypes.c_size_t(0))
