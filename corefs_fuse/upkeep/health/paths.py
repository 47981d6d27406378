"""Naming the files that trouble in a segment affects."""

import os
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import CHECKPOINT_INO
from corefs_fuse.slices import Sliced


def path_of(meta: Metadata, ino: int) -> str:
    if ino == CHECKPOINT_INO:
        return "(the metadata checkpoint)"
    path = meta.tree.path_of(ino)
    return os.fsdecode(path) if path else f"(inode {ino}, which has no name)"


def _inodes_in(meta: Metadata, segments: Iterable[int]) -> Iterator[int]:
    """The inodes that use these segments. Snapshots come last, or they would crowd files out."""
    seen = set()
    for segment in segments:
        extents = meta.extents.in_segment(segment)
        sharers = chain.from_iterable(map(meta.extents.sharers, extents))
        for ino in chain((extent.ino for extent in extents), sharers):
            if ino not in seen:
                seen.add(ino)
                yield ino


async def telling_segments(meta: Metadata, segments: Iterable[int], files: int) -> list[int]:
    """Those that bring in another file, until there are enough. One file may have millions."""
    chosen: list[int] = []
    seen: set[int] = set()
    async for segment in Sliced(segments):
        if new := {extent.ino for extent in meta.extents.in_segment(segment)} - seen:
            chosen.append(segment)
            seen |= new
        if len(seen) >= files:
            break
    return chosen


def paths_in(meta: Metadata, segments: Iterable[int], limit: int) -> list[str]:
    """The files in these segments, for a person: what has no path is described."""
    return sorted(path_of(meta, ino) for ino in islice(_inodes_in(meta, segments), limit))


def named_files_in(meta: Metadata, segments: Iterable[int], limit: int) -> list[str]:
    """The files in these segments, for a program: one path to each that has any."""
    paths = filter(None, map(meta.tree.path_of, _inodes_in(meta, segments)))
    return sorted(map(os.fsdecode, islice(paths, limit)))
