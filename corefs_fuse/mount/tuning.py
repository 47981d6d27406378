"""Settings of the interpreter and the allocator that suit a long-running mover of large buffers."""

import ctypes
import gc
import sys

import trio

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_COLLECT_INTERVAL_S = 60.0


def before_start() -> None:
    """Keep freed buffers in one pool.

    By default glibc keeps a pool for each thread, which multiplies the memory held, and hands
    large buffers back to the kernel, which must then zero them again page by page.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
    # A thread that wants the GIL back waits this long for the event loop.
    sys.setswitchinterval(0.0005)


def after_start() -> None:
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


async def release_memory() -> None:
    """Give back what neither Python nor glibc would.

    Python goes by the count of objects, and a dead connection is a few that hold much memory.
    glibc returns only the end of its heap, and keeps every gap that a burst has left.
    """
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    while True:
        await trio.sleep(_COLLECT_INTERVAL_S)
        gc.collect()
        if malloc_trim:
            malloc_trim(ctypes.c_size_t(0))
