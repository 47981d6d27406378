"""Who makes a call on the filesystem, and how it is refused."""

import errno
from collections.abc import Callable
from typing import NamedTuple

from corefs_fuse.errors import Unavailable


class Refusal(Exception):
    """The operation is not allowed, as a local disk would say. Nothing has changed."""

    def __init__(self, number: int) -> None:
        super().__init__(errno.errorcode[number])
        self.errno = number


class Renumbered(Refusal):
    """A merge has given files new numbers while the operation waited, so it must start over."""

    def __init__(self) -> None:
        super().__init__(errno.ESTALE)


class Unheld(Unavailable):
    """The operation needs a lock, and may be tried again with it. Nothing has changed."""

    def __init__(self, lock: int) -> None:
        super().__init__("This client has lost touch with the others.")
        self.lock = lock


class Caller(NamedTuple):
    uid: int
    gid: int
    other_groups: Callable[[], set[int]] = set  # costly to learn, and seldom needed

    def may_keep_setgid(self, gid: int) -> bool:
        """Whether a file of this group stays set-group-id when the caller changes it."""
        return self.uid == 0 or gid == self.gid or gid in self.other_groups()


SUPERUSER = Caller(0, 0)
STRANGER = Caller(-1, -1)
