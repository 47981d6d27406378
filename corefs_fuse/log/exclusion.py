"""What a writer must do about other writers."""

from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

R = TypeVar("R")


class Exclusion:
    """A sole writer has nothing to do. The committers in `sharing` fill these calls in."""

    shared = False  # whether other clients may change the tree while this one writes too
    concurrent = False  # and whether they may do so at the same time

    async def stop_changes(self) -> None:
        """Call this before the last `sync`. Background work gets no more locks."""

    def use_new_database(self) -> None:
        """Call this when `shared.database` has changed."""

    def holds(self, lock: int) -> bool:
        """Whether this client may now change what a lock covers. Most are the numbers of inodes."""
        return True

    def holds_all(self, locks: Iterable[int]) -> bool:
        return all(map(self.holds, locks))

    async def hold(self, locks: set[int]) -> None:
        """Return at a moment when all are held, with the tables up to date for them."""

    def note_new(self, ino: int) -> None:
        """Whoever makes an inode has its lock."""

    @property
    def conflicts(self) -> int:
        """How often changes were put aside by a merge, where programs must hear of that."""
        return 0

    async def refresh(self, ino: int) -> None:
        """Take in all that was fsynced anywhere to an inode and its path, as far as possible."""

    def may_be_in_flight(self, segment: int) -> bool:
        """Whether another client may yet commit a record that names this segment."""
        return False

    async def as_writer(self, work: Callable[[], Awaitable[R]]) -> R:
        """Run work that needs the lease. For the sake of others it may be cut and run anew."""
        return await work()

    async def as_writer_if_free(self, work: Callable[[], Awaitable[R]]) -> R | None:
        """As `as_writer`, for work that can be left undone while another client writes."""
        return await work()

    async def alone(self, work: Callable[[], Awaitable[R]]) -> R:
        """Run work once, with the lease, while no other client has or makes changes."""
        return await work()
