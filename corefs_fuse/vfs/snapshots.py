"""Snapshots: read-only copies of the tree that share its data."""

import os
from datetime import UTC, datetime

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.committer import Committer
from corefs_fuse.meta.extents import FULL_SWEEP_DUE
from corefs_fuse.meta.schema import SNAPSHOTS_INO
from corefs_fuse.meta.tree import Tree
from corefs_fuse.meta.values import Values
from corefs_fuse.reports import Snapshot
from corefs_fuse.vfs.files import Files
from corefs_fuse.vfs.filesystem import NAME_MAX


class Snapshots:
    def __init__(self, tree: Tree, values: Values, files: Files, committer: Committer) -> None:
        self._tree = tree
        self._values = values
        self._files = files
        self._committer = committer

    def listing(self) -> list[Snapshot]:
        return [
            Snapshot(os.fsdecode(name), root.born_ns / 1e9)
            for name, ino, _ in self._tree.entries(SNAPSHOTS_INO, 0, -1)
            if (root := self._tree.get(ino))
        ]

    async def _commit(self, change: int) -> None:
        directory = self._tree.get(SNAPSHOTS_INO)
        assert directory
        directory.nlink += change
        directory.mtime_ns = directory.ctime_ns = runtime.now_ns()
        self._tree.save(directory)
        try:
            await self._committer.sync()
        except (Unavailable, NoSpace) as error:
            raise type(error)(
                f"The change is made here, and waits for the hosts. {error}"
            ) from None

    async def create(self, name: str | None = None) -> str:
        """Without a name, the time in UTC serves. Return the name."""
        if name is None:
            name = f"{datetime.fromtimestamp(runtime.now_s(), UTC):%Y-%m-%dT%H%M%SZ}"
        encoded = os.fsencode(name)
        if name in ("", ".", "..") or "/" in name or "\0" in name or len(encoded) > NAME_MAX:
            raise CorefsError(
                f"{name!r} cannot name a snapshot. Use a name that a directory could have."
            )
        await self._committer.start()
        await self._committer.sync()
        tree = self._tree
        if tree.find(SNAPSHOTS_INO, encoded):
            raise CorefsError(
                f"A snapshot named {name!r} exists. Delete it, or choose another name."
            )
        self._files.flush_all()
        root = tree.get(tree.copy())
        assert root
        root.parent, root.born_ns = SNAPSHOTS_INO, runtime.now_ns()
        tree.save(root)
        tree.set_entry(SNAPSHOTS_INO, encoded, root.ino)
        await self._commit(+1)
        return name

    async def delete(self, name: str) -> None:
        await self._committer.start()
        await self._committer.wait_for_lease()
        root = self._tree.find(SNAPSHOTS_INO, os.fsencode(name))
        if root is None:
            raise CorefsError(f"There is no snapshot named {name!r}. See `corefs snapshot list`.")
        self._tree.remove_entry(SNAPSHOTS_INO, os.fsencode(name))
        self._tree.drop_copy(root)
        self._values.set(FULL_SWEEP_DUE, True)
        await self._commit(-1)
