"""Finding what a command names: a snapshot, and a path in it or in the live tree."""

import os
import stat

from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.schema import SNAPSHOTS_INO
from corefs_fuse.meta.tree import Inode, Tree


def split_path(path: str) -> list[bytes]:
    """The names in a path, which starts at the volume's root with or without a slash."""
    names = [name for name in os.fsencode(path).split(b"/") if name not in (b"", b".")]
    if b".." in names or any(b"\0" in name for name in names):
        raise CorefsError(f"{path!r} cannot be followed. Give a path from the root, without '..'.")
    return names


def join_path(names: list[bytes]) -> str:
    return os.fsdecode(b"/" + b"/".join(names))


def snapshot_root(tree: Tree, name: str) -> int:
    if (root := tree.find(SNAPSHOTS_INO, os.fsencode(name))) is None:
        raise CorefsError(f"There is no snapshot named {name!r}. See `corefs snapshot list`.")
    return root


def follow(tree: Tree, root: int, names: list[bytes]) -> Inode | None:
    """Symbolic links are not followed."""
    inode = tree.get(root)
    for name in names:
        ino = tree.find(inode.ino, name) if inode and stat.S_ISDIR(inode.mode) else None
        inode = None if ino is None else tree.get(ino)
    return inode


def require_path(tree: Tree, root: int, names: list[bytes], snapshot: str | None) -> Inode:
    if inode := follow(tree, root, names):
        return inode
    place = "the volume" if snapshot is None else f"the snapshot {snapshot!r}"
    raise CorefsError(
        f"There is no {join_path(names)} in {place}. Give the path from the volume's root, "
        "without the mount point, and through no symbolic link."
    )
