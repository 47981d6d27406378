"""What /proc tells of the thread that made a request, where the request itself does not."""

import re
from contextlib import suppress
from pathlib import Path

import pyfuse3
import trio

from corefs_fuse.vfs.calls import Caller

UNSEEN = 0  # the id of every thread outside the mount's PID namespace

_FALLING_ASLEEP_S = 5.0


def caller_of(ctx: pyfuse3.RequestContext) -> Caller:
    def other_groups() -> set[int]:
        try:
            return pyfuse3.get_sup_groups(ctx.pid)
        except (OSError, RuntimeError, ValueError):  # /proc does not show us the process
            return set()

    return Caller(ctx.uid, ctx.gid, other_groups)


async def descriptor_of(thread: int) -> int | None:
    """The inode of the descriptor that is the first argument of a waiting thread's system call.

    None if that is no descriptor, or if this process may not look.
    """
    with suppress(OSError, IndexError, ValueError), trio.move_on_after(_FALLING_ASLEEP_S):
        while (call := Path(f"/proc/{thread}/syscall").read_text().split()) == ["running"]:
            await trio.sleep(0.001)
        about = Path(f"/proc/{thread}/fdinfo/{int(call[1], 16)}").read_text()
        return int(re.findall(r"^ino:\s*(\d+)$", about, re.MULTILINE)[0])
    return None


async def has_mapped(thread: int, node: int) -> bool:
    """Whether a thread has a shared mapping of a file with this number, as far as we may look."""

    def look() -> bool:
        maps = Path(f"/proc/{thread}/maps").read_bytes()
        return bool(re.search(rb"(?m)^\S+ ...s \S+ \S+ %d " % node, maps))

    with suppress(OSError):  # it takes a thread, as the file waits for page faults that wait for us
        return await trio.to_thread.run_sync(look, abandon_on_cancel=True)
    return False
