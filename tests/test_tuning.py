import gc
import weakref

import trio

from corefs_fuse.mount import tuning


class Connection:
    def __init__(self):
        self.on_lost = self.__init__


async def test_a_dead_connection_is_freed_though_python_sees_no_need(autojump_clock):
    gc.disable()
    try:
        connection = weakref.ref(Connection())
        assert connection()
        with trio.move_on_after(100):
            await tuning.collect_cycles()
        assert not connection()
    finally:
        gc.enable()
