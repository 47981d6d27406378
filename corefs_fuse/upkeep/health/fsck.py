"""Checking the namespace against itself, against the hosts' log, and against the segments."""

from dataclasses import dataclass, field

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.records import Record
from corefs_fuse.log.suffix import read_suffix
from corefs_fuse.meta import audit
from corefs_fuse.meta.extents import Extent
from corefs_fuse.meta.frozen import Frozen
from corefs_fuse.reports import FsckReport
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.health.paths import path_of
from corefs_fuse.upkeep.health.survey import Surveyor
from corefs_fuse.upkeep.redundancy.policy import segments_in
from corefs_fuse.upkeep.redundancy.scrub import Scrubber, ScrubProgress
from corefs_fuse.vfs.loader import piece_of


@dataclass
class _Faults:
    """What one check has found so far."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    damaged_inodes: set[int] = field(default_factory=set)
    degraded_segments: int = 0
    bad_database: bool = False


class Checker(Part):
    """Carries out fsck, and mends nothing. It reads an older state, so keep the collector out."""

    def __init__(self, context: Context, surveyor: Surveyor, scrubber: Scrubber) -> None:
        super().__init__(context)
        self._surveyor = surveyor
        self._scrubber = scrubber

    async def run(self, quick: bool) -> FsckReport:
        """Check everything. If `quick`, blocks are held to their sizes, and not their digests."""
        hosts, faults = self._hosts, _Faults()
        k = hosts.membership.code.k
        if not await hosts.retry(k):
            raise hosts.shortage(k, "A check")
        await self._check_metadata(faults)
        if faults.bad_database:
            self._volume.condemn_database()
            faults.problems = [
                "The local database is damaged. It is rebuilt from the hosts when the volume is "
                "next opened: unmount it and mount it again."
            ]
        else:
            await self._surveyor.look_at_all(deep=not quick)
            for link in self._surveyor.broken_logs():
                faults.problems.append(
                    f"The log on {link.member.name} is missing, broken or behind. "
                    "Run `corefs repair`."
                )
            if not quick:
                await self._scrubber.check_blocks(ScrubProgress())
            await self._check_data(faults)
        if down := [link.member.name for link in hosts.links.values() if not link.up]:
            names = ", ".join(down)
            faults.notes.append(f"These hosts did not answer, and may have more: {names}.")
        return FsckReport(
            clean=not (faults.problems or faults.damaged_inodes),
            problems=faults.problems,
            damaged_files=sorted(path_of(self._meta, ino) for ino in faults.damaged_inodes),
            degraded_segments=faults.degraded_segments,
            database_damaged=faults.bad_database,
            notes=faults.notes,
        )

    async def _check_metadata(self, faults: _Faults) -> None:
        meta, committer = self._meta, self._committer
        if committer.can_lead:
            try:
                await committer.sync()
            except (Unavailable, NoSpace) as error:
                faults.notes.append(str(error))
        async with self._volume.history.lock:
            all_committed = committer.end_transaction() and not committer.pending_bytes
            head, spooled = self._volume.history.head, set(self._volume.spool.segments)
            with meta.frozen() as state:
                if not await runtime.compute(lambda: audit.sound_structure(state)):
                    faults.bad_database = True
                    return
                for ino, fault in await runtime.compute(lambda: audit.faults(state)):
                    faults.problems.append(f"{path_of(meta, ino)}: {fault}")
                for segment in await runtime.compute(lambda: audit.unlisted_segments(state)):
                    if segment not in spooled:
                        for extent in meta.extents.in_segment(segment):
                            faults.damaged_inodes.update(meta.extents.sharers(extent))
                if all_committed and head:
                    await self._compare_with_hosts(state, head, faults)
                else:
                    faults.notes.append(
                        "Changes are pending, so the hosts' metadata was not compared."
                    )

    async def _compare_with_hosts(self, state: Frozen, head: Record, faults: _Faults) -> None:
        """Rebuild the database as a new client would, and see that it comes out the same."""
        try:
            view = await self._volume.history.survey()
            suffix = await read_suffix(self._volume.keys, view, head, None)
            with self._meta.scratch("checked") as theirs:
                await self._volume.history.restore(suffix, theirs)
                with theirs.frozen() as their_state:
                    same = await runtime.compute(lambda: audit.same_tables(state, their_state))
            faults.bad_database = not same
        except CorefsError as error:
            faults.problems.append(f"The metadata cannot be rebuilt from the hosts. {error}")

    async def _readable(self, extent: Extent) -> bool:
        try:
            await self._volume.reader.read_pieces([piece_of(extent)])
        except Unavailable:
            return False
        return True

    async def _check_data(self, faults: _Faults) -> None:
        """Find the files that cannot be read, and count the segments that lack blocks."""
        meta = self._meta

        async def try_out(extent: Extent) -> None:
            inodes = set(meta.extents.sharers(extent))
            if not inodes <= faults.damaged_inodes and not await self._readable(extent):
                faults.damaged_inodes |= inodes

        async for group, found in await self._policy.assessments():
            faults.degraded_segments += 0 if found.whole else group.segments
            for segment in segments_in(meta.catalog, group) if found.margin < 0 else ():
                await runtime.run_all(try_out, meta.extents.in_segment(segment), 4)
