"""Garbage collection: deleting the blocks that nothing uses, and compacting sparse segments.

A block is deleted only if its segment was unknown to this writer at a moment after the block was
listed, and a record made after that moment is committed. So no later state can name the segment,
and no other writer can have uploaded it. `_commit_everywhere` deals with hosts that lack it.
"""

import logging
from contextlib import suppress
from itertools import filterfalse

from backends.contract import TEMPORARY_SUFFIX, HostError
from corefs_fuse import runtime
from corefs_fuse.errors import NoSpace, Unavailable
from corefs_fuse.meta.extents import FULL_SWEEP_DUE
from corefs_fuse.meta.schema import CHECKPOINT_INO
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.reports import GcReport
from corefs_fuse.slices import Sliced
from corefs_fuse.store.identity import keep_reserve, list_shards
from corefs_fuse.store.link import Link
from corefs_fuse.store.placement import takers
from corefs_fuse.store.segment import (
    parse_block_name,
    shard_directory,
    shard_of,
    target_bytes,
)
from corefs_fuse.upkeep.clock import Waits, age_s
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.copying import (
    Copier,
    in_batches,
    stored_size,
    without_dead_bytes,
)
from corefs_fuse.upkeep.hosts.listing import UNTIDY_SHARDS, Lister, note_untidy
from corefs_fuse.upkeep.hosts.observations import Stamp
from corefs_fuse.upkeep.redundancy.policy import segments_in
from corefs_fuse.upkeep.space.appraise import Appraiser

log = logging.getLogger(__name__)

_LAST_SWEEP = LocalValue("last_sweep", float, 0.0)
_UNSWEPT = LocalValue[list[int]]("unswept", list[int], [])  # members that were skipped
_SWEEP_INTERVAL_S = 86400
_RETRY_S = 600.0
# Up to so many segments, a sweep lists every directory. Above, it goes by the `Lister`.
_MAX_SEGMENTS_LISTED = 2048
_CHANGES_PER_RELEASE = 1024  # in one transaction
_RELEASE_EVERY_BYTES = 256 * 2**20


class Collector(Part):
    """Frees dead data. Run one call at a time, as the writer.

    A segment is *marked* dead once no extent uses it. Unless it gains one again, it is *released*
    after `gc.delay`: its row leaves the catalog, which is final (invariant 5). Its blocks are then
    *swept*, with any others that no row names (invariant 7). A host that fails is skipped, and the
    report says so.
    """

    def __init__(self, context: Context, lister: Lister) -> None:
        super().__init__(context)
        self.appraiser = Appraiser(context)
        self._lister = lister
        self._earlier = self._volume.history.copies.earlier
        self._released: set[int] = set()  # the segments that this run has found dead
        self._kept_shards: set[int] = set()  # those with blocks that a lost file may need
        self._copier = Copier(context)
        self._shards: set[int] = set()  # directories that may hold garbage
        self._spared_shards: set[int] = set()  # those where uploads were under way
        self._delays = Waits()
        self._skipped: dict[Link, str] = {}  # in this run or the last, with the reason

    def urgent(self) -> bool:
        """Whether data has died while writes wait for room."""
        return self.appraiser.has_work() and self._volume.admission.hosts_full()

    def has_garbage(self) -> bool:
        """Whether a run might free something."""
        meta = self._meta
        return bool(
            self.appraiser.has_work()
            or meta.values.get(FULL_SWEEP_DUE)
            or any(meta.catalog.dead())
            or self._spared_shards
            or self._skipped_host_is_back()
        )

    def sweep_due(self) -> bool:
        return self._sweep_overdue() or self._skipped_host_is_back()

    def _sweep_overdue(self) -> bool:
        values = self._meta.values
        return age_s(values.get(_LAST_SWEEP)) > _SWEEP_INTERVAL_S or values.get(FULL_SWEEP_DUE)

    def _skipped_host_is_back(self) -> bool:
        unswept = self._meta.values.get(_UNSWEPT)
        return any(
            link.member.id in unswept
            and not self._observed[link].skipped_by_gc.is_recent(link, _RETRY_S)
            for link in self._hosts.up()
        )

    def _skip(self, link: Link, reason: str) -> None:
        """Leave a host out of the rest of this run. A later sweep makes up for it."""
        self._skipped.setdefault(link, f"{link.member.name} was skipped, as it {reason}.")
        self._observed[link].skipped_by_gc = Stamp.now(link)
        unswept = self._meta.values.get(_UNSWEPT)
        if link.member.id not in unswept:
            self._meta.values.set(_UNSWEPT, [*unswept, link.member.id])

    def _remaining_hosts(self) -> list[Link]:
        links = self._hosts.links.values()
        for link in links:
            if not link.up:
                self._skip(link, "does not answer")
        return [link for link in links if link not in self._skipped]

    async def run(self, sweep: bool, at_once: bool = False, thorough: bool = False) -> GcReport:
        """Compact, and delete what is dead.

        `sweep` also takes up what earlier runs left, and looks for blocks that no row names.
        """
        report, values = GcReport(), self._meta.values
        await self._committer.wait_for_lease()
        await self._hosts.retry(len(self._hosts.links))
        self._skipped, self._released = {}, set()
        self._shards, self._spared_shards = self._shards | self._spared_shards, set()
        if self._volume.admission.hosts_full():
            at_once = thorough = True
        try:
            if (self._kept_shards or self._earlier.paths()) and not await self._data_is_lost():
                self._shards, self._kept_shards = self._shards | self._kept_shards, set()
                if len(self._hosts.up()) == len(self._hosts.links):
                    self._earlier.clear()
            if sweep:
                values.set(_UNSWEPT, [])
                await self._find_untidy_shards()
            victims = await self.appraiser.take_victims(sweep, thorough)
            await self._release(report, at_once)
            if victims:
                try:
                    await self._compact(victims, report, at_once)
                except (Unavailable, NoSpace) as error:
                    report.problems.append(f"Compaction stopped. {error}")
                await self._committer.sync()
                await self._release(report, at_once)
        except BaseException:
            if not self._meta.damage:
                values.set(_LAST_SWEEP, 0.0)
            raise
        if sweep:
            values.set(_LAST_SWEEP, runtime.now_s())
        report.skipped_hosts = [link.member.name for link in self._skipped]
        report.problems += self._skipped.values()
        if self._kept_shards:
            report.problems.append(
                "Blocks of unknown segments were kept, as they may be the last copy of lost files. "
                "Run `corefs repair`, and then delete the files that status names as lost."
            )
        return report

    async def _find_untidy_shards(self) -> None:
        """In a large volume: the newest, those known for stray blocks, and any with no segment."""
        catalog, found = self._meta.catalog, set[int]()
        large, newest = catalog.live_count() > _MAX_SEGMENTS_LISTED, shard_of(catalog.last_id())

        async def find(link: Link) -> None:
            try:
                with link.use() as host:
                    found.update(await list_shards(host))
            except HostError as error:
                self._skip(link, f"could not be listed: {error}")

        if not large or self._sweep_overdue():
            await runtime.run_all(find, self._remaining_hosts(), 4 if large else 64)
        if large:
            found -= {shard async for shard in Sliced(self._inventory.shards() if found else ())}
            found |= {newest, newest + 1}
        self._shards |= found.union(self._meta.values.get(UNTIDY_SHARDS))

    def _room_bytes(self) -> float:
        """What a new segment could take, with half of the room left over."""
        return self._copier.room_bytes(self._hosts.membership.code) / 2

    def _enough_takers(self) -> bool:
        """Whether a new segment is likely to reach n hosts, as invariant 6 demands of a copy."""
        return len(takers(self._remaining_hosts())) >= self._hosts.membership.code.n

    async def _compact(self, victims: dict[int, int], report: GcReport, at_once: bool) -> None:
        """Copy what lives in these segments, the emptiest first, while there is room for it."""
        extents, unreleased_bytes = self._meta.extents, 0
        limit_bytes = min(target_bytes(self._hosts.membership.code), self._room_bytes() / 2)
        order = sorted(victims, key=victims.__getitem__)
        copies = (copy for each in order for copy in without_dead_bytes(extents.in_segment(each)))
        with self._activities.track("compact", sum(victims.values())) as progress:
            for batch in in_batches(copies, limit_bytes):
                size_bytes = stored_size(batch)
                if unreleased_bytes > _RELEASE_EVERY_BYTES or size_bytes > self._room_bytes():
                    await self._release(report, at_once)
                    unreleased_bytes = 0
                if size_bytes > self._room_bytes() or not self._enough_takers():
                    break
                await self._copier.copy(batch)
                sources = victims.keys() & extents.shrunk_segments
                self.appraiser.unused.update(filterfalse(extents.uses, sources))
                unreleased_bytes += size_bytes
                report.compacted_bytes += size_bytes
                progress.done_bytes += size_bytes

    async def _mark_dead(self) -> None:
        """Mark unused segments as dead, once that is committed: repair then passes over them."""
        meta, unused = self._meta, self.appraiser.unused
        if unused:
            await self._committer.sync()
        meta.note_shrunk()
        async for count, segment in Sliced(enumerate(sorted(unused), 1)):
            if count % _CHANGES_PER_RELEASE == 0:
                self._committer.end_transaction()  # to save all marks at once would take long
            unused.remove(segment)
            if not meta.extents.uses(segment):
                if found := self._inventory.get(segment):
                    self._volume.cache.discard(found[0])
                if meta.catalog.dead_since_s(segment) is None:
                    self._delays.end(segment)  # it may have been dead before, and used again since
                meta.catalog.mark_dead(segment, runtime.now_s())
                meta.slack.forget(segment)

    async def _release(self, report: GcReport, at_once: bool) -> None:
        """Forget dead segments that readers elsewhere have had time to leave, and delete them."""
        await self._mark_dead()
        report.waiting_bytes = 0
        self._shards, self.appraiser.shards = self._shards | self.appraiser.shards, set()
        async for segment, length, since_s in Sliced(self._meta.catalog.dead()):
            if since_s > runtime.now_s():  # the clock was set back
                self._meta.catalog.mark_dead(segment, runtime.now_s())
            if at_once or self._delays.waited_s(segment, since_s) >= self._settings.gc_delay_s:
                self._delays.end(segment)
                assert not self._meta.extents.uses(segment)  # a new extent takes the mark away
                self._meta.fingerprints.drop_segment(segment)
                self._meta.catalog.remove(segment)
                self._released.add(segment)
                self._note_shard(shard_of(segment))
                if self._meta.change_count >= _CHANGES_PER_RELEASE:
                    self._committer.end_transaction()
            else:
                report.waiting_bytes += length
        if not self._shards:
            return
        await self._committer.sync()
        await self._committer.logs.wait_for_stragglers()
        self._committer.end_transaction()  # lets go of spool files
        for shard in sorted(self._shards):
            self._note_shard(shard)
            await self._sweep_shard(shard, report)
            self._shards.discard(shard)
            if not (self._skipped or shard in self._kept_shards or shard in self._spared_shards):
                untidy = self._meta.values.get(UNTIDY_SHARDS)
                self._meta.values.set(UNTIDY_SHARDS, [each for each in untidy if each != shard])
        await self._hosts.probe(2.0)
        self._committer.retry_now()  # a host that was full may now have room for the log
        await self._committer.logs.wait_for_stragglers()

        async def restore_reserve(link: Link) -> None:
            with suppress(HostError), link.use() as host:
                await keep_reserve(host)

        await runtime.run_all(restore_reserve, self._hosts.up())

    def _note_shard(self, shard: int) -> None:
        """Have a directory swept: in this run, or in a later sweep if that fails."""
        self._shards.add(shard)
        note_untidy(self._meta.values, {shard})

    def _is_garbage(self, name: str) -> bool:
        temporary = name.endswith(TEMPORARY_SUFFIX)
        block = parse_block_name(name.partition(".")[0] if temporary else name)
        if block is None:
            return False
        segment = block[0]
        if segment in self._volume.spool.segments or segment in self._volume.uploader.in_flight:
            return False
        if self._meta.catalog.get(segment) and not temporary:
            return False
        if self._committer.may_be_in_flight(segment):  # Invariant 10
            self._spared_shards.add(shard_of(segment))
            return False
        return bool(self._meta.catalog.get(segment)) or not self._meta.extents.uses(segment)

    def _awaits_dead_blocks(self, shard: int) -> bool:
        """Whether a slow host still receives a block of a segment that has died meanwhile."""
        uploader = self._volume.uploader
        return any(
            shard_of(segment) == shard and not self._meta.catalog.get(segment)
            for segment in uploader.in_flight - uploader.uploads.keys()
        )

    def _is_known_garbage(self, name: str) -> bool:
        """Whether no lost file could be recovered from a block that the tree does not use."""
        block = parse_block_name(name)
        return not block or (block[0] in self._released and not self._earlier.paths())

    async def _data_is_lost(self) -> bool:
        """Whether some file cannot be read, going by a listing since each host's last outage."""
        outdated = [link for link in self._hosts.up() if self._lister.outdated(link)]
        with suppress(HostError):
            await runtime.run_all(self._lister.list_host, outdated)
        meta = self._meta
        short = [group for group, _ in await self._policy.unreadable()]
        return any(
            extent.ino != CHECKPOINT_INO  # which is written anew
            for group in short
            for segment in segments_in(meta.catalog, group)
            for extent in meta.extents.in_segment(segment)
        )

    async def _sweep_shard(self, shard: int, report: GcReport) -> None:
        garbage: list[tuple[Link, str, int]] = []

        async def find(link: Link) -> None:
            try:
                _, listing = await self._inventory.list_shard(link, shard)
            except HostError as error:
                return self._skip(link, f"could not be listed: {error}")
            async for name, size in Sliced(listing.items()):
                # A temporary file may be a block that this process is rebuilding.
                busy = name.endswith(TEMPORARY_SUFFIX) and link.uploading_bytes
                if self._is_garbage(name) and not busy:
                    garbage.append((link, name, size))

        async def delete(item: tuple[Link, str, int]) -> None:
            link, name, size = item
            if link in self._skipped:
                return
            try:
                with link.use() as host:
                    await host.remove(f"{shard_directory(shard)}/{name}")
            except HostError as error:
                return self._skip(link, f"could not delete a block: {error}")
            report.deleted_blocks += 1
            report.freed_bytes += size

        if self._awaits_dead_blocks(shard):
            self._spared_shards.add(shard)
        await runtime.run_all(find, self._remaining_hosts())
        if garbage:
            await self._commit_everywhere()  # which also shows a host that has gone back
            known = [item async for item in Sliced(garbage) if self._is_known_garbage(item[1])]
            if len(known) < len(garbage) and await self._data_is_lost():
                self._kept_shards.add(shard)
                garbage = known
            await runtime.run_all(delete, garbage, 32)

    async def _commit_everywhere(self) -> None:
        """Commit a fresh record, and skip the hosts where invariant 7 then forbids deleting.

        Every election finds a committed record. But a client that reaches only hosts without it
        sees an older state, so those keep their blocks, unless the promise to survive n - k lost
        hosts is kept by the others. That lets a full host be freed to take the record.
        """
        committer, code = self._committer, self._hosts.membership.code
        writer = await committer.wait_for_lease()
        await committer.sync(afresh=True)
        seq = writer.committed_seq
        while any(link in writer.behind() for link in writer.lacking(seq)):
            await committer.wait_for_lease()  # which raises if it is lost
            await committer.progress.wait()
        lacking = writer.lacking(seq)
        for link in writer.forked():
            self._skip(link, "has committed changes that the other hosts have lost")
        if len(self._hosts.links) - len(lacking) <= code.n - code.k:
            for link in lacking:
                self._skip(link, "did not take the latest metadata")
