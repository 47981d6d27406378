"""The times of inodes."""

from corefs_fuse import runtime
from corefs_fuse.meta.tree import Inode


def storable_ns(time_ns: int) -> int:
    return max(-(2**63), min(time_ns, 2**63 - 1))


class Clock:
    """Stamps inodes by the kernel's clock for files, since that is what `touch` brings us.

    Before Linux 6.13 that clock stands still for milliseconds. Modification times then repeat, as
    on a local disk. Change times gain a nanosecond each instead, for they are how a follower and a
    merge know that an inode has changed.
    """

    def __init__(self) -> None:
        self._last_ns = 0
        self._repeats = 0

    def stamp(self, inode: Inode, modified: bool, again: bool = False) -> None:
        """With `again`, the clock is not read anew, which takes two system calls."""
        now_ns = self._last_ns if again else runtime.file_time_ns()
        self._repeats = self._repeats + 1 if now_ns == self._last_ns else 0
        self._last_ns = now_ns
        inode.ctime_ns = now_ns + self._repeats
        if modified:
            inode.mtime_ns = now_ns
