"""Who can read a file, so that a merge can tell when it would let more people do so.

Nobody's groups are known here. So where two rules cannot be compared, the new one counts as wider.
"""

import stat
from collections.abc import Iterable
from typing import NamedTuple

from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.tree import Inode, Tree

ACL_PREFIX = b"system.posix_acl_"
ACCESS_ACL = ACL_PREFIX + b"access"


class Barrier(NamedTuple):
    """Whom one inode lets read it, or pass through it. Its owner always can, by `chmod`."""

    uid: int
    gid: int
    admits_group: bool
    admits_others: bool
    acl: bytes | None

    def admits_only(self, other: "Barrier") -> bool:
        """Whether all who pass this barrier would pass the other."""
        if other.admits_group and other.admits_others and not other.acl:
            return True
        if self.uid not in (other.uid, 0):
            return False
        return not (self.admits_group or self.admits_others) or (
            (self.gid, self.acl) == (other.gid, other.acl)
            and self.admits_group <= other.admits_group
            and self.admits_others <= other.admits_others
        )


def is_within(barriers: list[Barrier], others: Iterable[Barrier]) -> bool:
    """Whether all who pass `barriers` would pass the `others`."""
    return all(any(barrier.admits_only(other) for barrier in barriers) for other in others)


class Audience:
    """The barriers of one tree. It remembers those of directories, so ask from the top down."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._into: dict[int, list[Barrier]] = {}
        self._depths: dict[int, int] = {}

    def _barrier(self, inode: Inode, right: int) -> Barrier:
        admits = bool(inode.mode & right << 3), bool(inode.mode & right)
        return Barrier(inode.uid, inode.gid, *admits, self._tree.xattr(inode.ino, ACCESS_ACL))

    def of(self, inode: Inode) -> list[Barrier]:
        """The barriers of an inode itself."""
        rights = (stat.S_IROTH, stat.S_IXOTH) if stat.S_ISDIR(inode.mode) else (stat.S_IROTH,)
        return [self._barrier(inode, right) for right in rights]

    def into(self, ino: int) -> list[Barrier]:
        """The barriers on the way into a directory, each once however many levels have it."""
        unknown = []
        while ino and ino not in self._into and (directory := self._tree.get(ino)):
            unknown.append(directory)
            ino = 0 if ino == ROOT_INO else directory.parent
        barriers, depth = self._into.get(ino, []), self._depths.get(ino, 0)
        for directory in reversed(unknown):
            barrier = self._barrier(directory, stat.S_IXOTH)
            barriers = self._into[directory.ino] = (
                barriers if barrier in barriers else [*barriers, barrier]
            )
            depth = self._depths[directory.ino] = depth + 1
        return barriers

    def depth(self, ino: int) -> int:
        """How many directories lie on the way into one, with itself and the root."""
        self.into(ino)
        return self._depths.get(ino, 0)

    def ways_to(self, inode: Inode) -> list[list[Barrier]]:
        """For each name of an inode, all barriers that a reader must pass."""
        return [self.into(parent) + self.of(inode) for parent, _ in self._tree.names_of(inode.ino)]
