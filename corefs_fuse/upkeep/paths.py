"""Naming the files that trouble in a segment affects."""

import os
from collections.abc import Iterable

from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import CHECKPOINT_INO


def path_of(meta: Metadata, ino: int) -> str:
    if ino == CHECKPOINT_INO:
        return "(the metadata checkpoint)"
    path = meta.tree.path_of(ino)
    return os.fsdecode(path) if path else f"(inode {ino}, which has no name)"


def paths_in(meta: Metadata, segments: Iterable[int], limit: int) -> list[str]:
    inodes: dict[int, None] = {}
    for segment in segments:
        inodes |= dict.fromkeys(extent.ino for extent in meta.extents.in_segment(segment))
        if len(inodes) >= limit:
            break
    return sorted(path_of(meta, ino) for ino in list(inodes)[:limit])
