"""Passing damage on from the repair daemon and read-only mounts to the process that reports.

Each has an inventory of its own, and a listing does not show that a block has wrong bytes. So a
follower names the segments in trouble in a file, which stays when the follower has ended. The
reader believes none of it, but verifies the blocks in question.
"""

import math
from contextlib import suppress
from itertools import islice
from typing import Annotated

import msgspec
import trio

from backends.contract import HostDown
from corefs_fuse import runtime
from corefs_fuse.durable import write_atomically
from corefs_fuse.small_files import read_small
from corefs_fuse.store.inventory import Copy
from corefs_fuse.store.rescue import verify_block
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.jobs import Job
from corefs_fuse.upkeep.redundancy.policy import Assessment, segments_in

_FILE_NAME = "suspects.json"
_MAX_SUSPECTS = 1000
_MAX_FILE_BYTES = _MAX_SUSPECTS * 8192  # enough for the widest code
_REST_S = 0.25
_AT_ONCE = 4


class _Suspect(msgspec.Struct):
    """A segment that a follower believes to be damaged."""

    segment: Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
    sound: list[Copy]  # the only copies that the follower has no doubt of


class DamageReports(Part):
    """Writes a follower's report, or reads those of all followers in the main process."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._published: list[_Suspect] | None = None

    async def _worst(self) -> list[_Suspect]:
        def in_trouble(found: Assessment) -> object:
            return found.layout.damaged or len(found.layout.held) < found.layout.code.k

        groups = [(found.layout, group) for group, found in await self._policy.select(in_trouble)]
        groups.sort(key=lambda each: len(each[0].held))
        suspects = (
            _Suspect(segment, sorted(layout.held))
            for layout, group in groups
            for segment in segments_in(self._meta.catalog, group)
        )
        return list(islice(suspects, _MAX_SUSPECTS))

    def job(self) -> Job:
        """Keeps a follower's file current."""
        return Job("reporting damage", self._publish, wake=self._inventory.changed)

    async def _publish(self) -> None:
        path, started = self._volume.workspace.path / _FILE_NAME, trio.current_time()
        suspects = await self._worst()
        if suspects != self._published:
            if suspects:
                write_atomically(path, msgspec.json.encode(suspects).decode())
            else:
                path.unlink(missing_ok=True)
            self._published = suspects
        await trio.sleep(max(_REST_S, 20 * (trio.current_time() - started)))

    async def verify(self, deadline: float = math.inf) -> None:
        """Bring what followers have found into this inventory. A file that is dealt with goes."""
        directory = self._volume.directory.path
        if self._volume.workspace.path != directory:
            return  # the files are meant for the main workspace
        for path in sorted(directory.glob(f"follower-*/{_FILE_NAME}")):
            with suppress(OSError, UnicodeError, RecursionError, msgspec.DecodeError):
                content = read_small(path, _MAX_FILE_BYTES)
                suspects = msgspec.json.decode(content, type=list[_Suspect])
                done = await runtime.run_all(
                    lambda s: self._verify(s, deadline), suspects, _AT_ONCE
                )
                if all(done) and read_small(path, _MAX_FILE_BYTES) == content:
                    path.unlink()

    async def _verify(self, suspect: _Suspect, deadline: float) -> bool:
        """Verify the copies in doubt, and tell whether all of them could be checked."""
        if not (stored := self._inventory.get(suspect.segment)):
            return True
        ref, layout = stored
        done = True
        for index, member in sorted(layout.held.difference(suspect.sound)):
            if not (link := self._hosts.links.get(member)):
                continue
            if not link.answers or trio.current_time() > deadline:
                done = False
                continue
            try:
                await verify_block(self._inventory, ref, index, link)
            except HostDown:
                done = False
        return done
