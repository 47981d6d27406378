"""Checking the namespace against itself, against the hosts' log, and against the segments."""

from typing import Any

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.history import read_stretch
from corefs_fuse.log.records import Record
from corefs_fuse.meta import audit
from corefs_fuse.meta.database import Frozen
from corefs_fuse.meta.extents import Extent
from corefs_fuse.meta.metadata import scratch_metadata
from corefs_fuse.store.chunks import CHUNK_BYTES
from corefs_fuse.upkeep.paths import path_of
from corefs_fuse.upkeep.policy import assess_all, segments_in
from corefs_fuse.upkeep.scrub import Findings, Scrubber
from corefs_fuse.vfs.files import run_of
from corefs_fuse.volume.volume import Volume


class Check:
    def __init__(self, volume: Volume) -> None:
        self.problems: list[str] = []
        self.notes: list[str] = []
        self.damaged: set[int] = set()
        self.bad_database = False
        self._volume = volume

    async def metadata(self) -> None:
        volume, committer = self._volume, self._volume.committer
        if committer.writer:
            try:
                await committer.sync()
            except (Unavailable, NoSpace) as error:
                self.notes.append(str(error))
        async with volume.history.lock:
            level = committer.cut() and not committer.pending_bytes
            head, spooled = volume.history.head, set(volume.spool.segments)
            with volume.meta.frozen() as state:
                if not await runtime.compute(lambda: audit.sound_structure(state)):
                    self.bad_database = True
                    return
                for ino, fault in await runtime.compute(lambda: audit.faults(state)):
                    self.problems.append(f"{path_of(volume.meta, ino)}: {fault}")
                for segment in await runtime.compute(lambda: audit.unlisted_segments(state)):
                    if segment not in spooled:
                        self.damaged.update(e.ino for e in volume.meta.extents.in_segment(segment))
                if level and head:
                    await self._compare_with_hosts(state, head)
                else:
                    self.notes.append(
                        "Changes are pending, so the hosts' metadata was not compared."
                    )

    async def _compare_with_hosts(self, state: Frozen, head: Record) -> None:
        """Rebuild the database as a new client would, and see that it comes out the same."""
        volume = self._volume
        try:
            view = await volume.history.survey()
            stretch = await read_stretch(volume.keys, view, head, None)
            with scratch_metadata(volume.workspace.path / "checked.db") as theirs:
                await volume.history.restore(stretch, theirs)
                with theirs.frozen() as their_state:
                    digests = await runtime.compute(
                        lambda: {audit.fingerprint(state), audit.fingerprint(their_state)}
                    )
            self.bad_database = len(digests) > 1
        except CorefsError as error:
            self.problems.append(f"The metadata cannot be rebuilt from the hosts. {error}")

    async def _readable(self, extent: Extent) -> bool:
        first, end = extent.skip // CHUNK_BYTES, -(-(extent.skip + extent.length) // CHUNK_BYTES)
        try:
            await self._volume.reader.read_chunks(run_of(extent), first, end)
        except Unavailable:
            return False
        return True

    async def data(self) -> int:
        """Name the files that cannot be read. Return how many segments lack blocks."""
        volume, degraded = self._volume, 0

        async def try_out(extent: Extent) -> None:
            if extent.ino not in self.damaged and not await self._readable(extent):
                self.damaged.add(extent.ino)

        for group, found in assess_all(volume):
            degraded += 0 if found.whole else group.segments
            for segment in segments_in(volume.meta.catalog, group) if found.margin < 0 else ():
                await runtime.run_all(try_out, volume.meta.extents.in_segment(segment), 4)
        return degraded


async def fsck(volume: Volume, scrubber: Scrubber | None) -> dict[str, Any]:
    """With a scrubber, blocks are held to their digests and not only to their sizes."""
    code = volume.hosts.membership.code
    if not await volume.hosts.retry(code.k):
        raise volume.hosts.shortage(code.k, "A check")
    check = Check(volume)
    await check.metadata()
    degraded = 0
    if check.bad_database:
        volume.condemn_database()
        check.problems = [
            "The local database is damaged. It is rebuilt from the hosts when the volume is next "
            "opened: unmount it and mount it again."
        ]
    else:
        await volume.inventory.refresh_all()
        if scrubber:
            await scrubber.check_blocks(Findings())
        degraded = await check.data()
    if down := [link.member.name for link in volume.hosts.links.values() if not link.up]:
        check.notes.append(f"These hosts did not answer, and may have more: {', '.join(down)}.")
    return {
        "clean": not (check.problems or check.damaged),
        "problems": check.problems,
        "damaged_files": sorted(path_of(volume.meta, ino) for ino in check.damaged),
        "degraded_segments": degraded,
        "database_damaged": check.bad_database,
        "notes": check.notes,
    }
