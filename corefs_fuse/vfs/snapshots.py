"""Snapshots: read-only copies of the tree that share its data."""

import os
from datetime import UTC, datetime
from typing import Any

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.meta.schema import SNAPSHOTS_INO
from corefs_fuse.vfs.filesystem import NAME_MAX
from corefs_fuse.volume.volume import FULL_SWEEP_DUE, Volume


def list_snapshots(volume: Volume) -> list[dict[str, Any]]:
    tree = volume.meta.tree
    return [
        {"name": os.fsdecode(name), "created": root.born_ns / 1e9}
        for name, ino, _ in tree.entries(SNAPSHOTS_INO, 0, -1)
        if (root := tree.get(ino))
    ]


async def _commit(volume: Volume, change: int) -> None:
    directory = volume.meta.tree.get(SNAPSHOTS_INO)
    assert directory
    directory.nlink += change
    directory.mtime_ns = directory.ctime_ns = runtime.now_ns()
    volume.meta.tree.save(directory)
    try:
        await volume.committer.sync()
    except (Unavailable, NoSpace) as error:
        raise type(error)(f"The change is made here, and waits for the hosts. {error}") from None


async def create_snapshot(volume: Volume, name: str | None) -> str:
    """Without a name, the time in UTC serves. Return the name."""
    if name is None:
        name = f"{datetime.fromtimestamp(runtime.now_s(), UTC):%Y-%m-%dT%H%M%SZ}"
    encoded = os.fsencode(name)
    if name in ("", ".", "..") or "/" in name or "\0" in name or len(encoded) > NAME_MAX:
        raise CorefsError(
            f"{name!r} cannot name a snapshot. Use a name that a directory could have."
        )
    await volume.start_writing()
    await volume.committer.sync()
    tree = volume.meta.tree
    if tree.find(SNAPSHOTS_INO, encoded):
        raise CorefsError(f"A snapshot named {name!r} exists. Delete it, or choose another name.")
    volume.files.flush_all()
    root = tree.get(tree.copy())
    assert root
    root.parent, root.born_ns = SNAPSHOTS_INO, runtime.now_ns()
    tree.save(root)
    tree.set_entry(SNAPSHOTS_INO, encoded, root.ino)
    await _commit(volume, +1)
    return name


async def delete_snapshot(volume: Volume, name: str) -> None:
    await volume.start_writing()
    await volume.committer.wait_for_lease()
    tree = volume.meta.tree
    root = tree.find(SNAPSHOTS_INO, os.fsencode(name))
    if root is None:
        raise CorefsError(f"There is no snapshot named {name!r}. See `corefs snapshot list`.")
    tree.remove_entry(SNAPSHOTS_INO, os.fsencode(name))
    tree.drop_copy(root)
    volume.meta.values.set_note(FULL_SWEEP_DUE, True)
    await _commit(volume, -1)
