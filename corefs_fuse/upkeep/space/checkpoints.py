"""Writing checkpoints, a few MiB at a time. `Trimmer` decides when."""

from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from functools import partial
from itertools import chain

import msgspec

from corefs_fuse import runtime
from corefs_fuse.errors import Unavailable
from corefs_fuse.formats import FIRST_FORMAT
from corefs_fuse.log.checkpoint import (
    ARCHIVE,
    CHECKPOINT,
    Archive,
    ArchivedRecords,
    Checkpoint,
    as_blocks,
    stored_bytes,
)
from corefs_fuse.log.records import parse_record
from corefs_fuse.log.suffix import WRITERS_REMEMBERED, disk_full, unpack_body
from corefs_fuse.meta import dump
from corefs_fuse.meta.extents import END_OF_FILE, Extent, extent_in
from corefs_fuse.meta.journal import origin_of
from corefs_fuse.meta.schema import CHECKPOINT_INO
from corefs_fuse.meta.values import SharedValue
from corefs_fuse.slices import Sliced
from corefs_fuse.store.chunks import MAX_RUN_BYTES, Run
from corefs_fuse.store.inventory import unpack_layout
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.copying import Copier
from corefs_fuse.vfs.files import run_of

SMALL_BASE_BYTES = 128 * 1024  # is fetched again about as quickly as any records would be
_PARTS_AT_ONCE = 8  # of the archive. A failure loses no more than these
_LOG_PER_LIST = 16
_FORMAT_WITH_OLDER_BASE = 3


class Draft(msgspec.Struct, array_like=True):
    """A base that is being written. It is in the log, so any writer goes on where the last stopped.

    Each part has the rows of its own moment. Steps put whole rows, so a replay of the records from
    `base_seq` on makes one state of them.
    """

    base_seq: int
    # corefs 0.1 takes one with a step that does not put whole rows. None if it was locked out.
    last_snapshot: int | None
    segments: list[int]
    place: dump.Place | None  # None once all rows are stored


DRAFT = SharedValue[Draft | None]("checkpoint_draft", Draft | None, None)


class Checkpointer(Part):
    """Make changes only within `turn`. `whole` demands all n hosts for what is stored."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._copier = Copier(context)

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Get the lease, commit, and clear up after a checkpoint that was cut short."""
        await self._committer.wait_for_lease()
        async with self._volume.history.lock:
            await self._drop_leftovers()
            await self._committer.sync()
            if last := self._meta.values.get(CHECKPOINT):
                self._meta.journal.drop_records_before(last.resume_seq)
            yield

    def current(self) -> tuple[Checkpoint | None, Archive | None]:
        last, archive = self._meta.values.get(CHECKPOINT), self._meta.values.get(ARCHIVE)
        return last, archive if last and archive and archive.resume_seq == last.resume_seq else None

    @property
    def can_archive(self) -> bool:
        """Whether the log can be cut short without a new base."""
        return self._meta.format >= _FORMAT_WITH_OLDER_BASE and bool(self.current()[1])

    def worth_archiving_bytes(self) -> int:
        """Each move to the archive puts the list of all segments in the log, so it needs more."""
        return _LOG_PER_LIST * len(msgspec.msgpack.encode(self.current()))

    def _extents(self) -> list[Extent]:
        return self._meta.extents.overlapping(CHECKPOINT_INO, 0, END_OF_FILE)

    def segments(self) -> set[int]:
        return {extent.segment for extent in self._extents()}

    def short_segments(self, segments: Collection[int], whole: bool = False) -> set[int]:
        """Those of which the hosts that are up lack enough to read them, or with `whole` any."""
        up, short = self._hosts.up(), set()
        for segment in segments:
            if row := self._meta.catalog.get(segment):
                layout = unpack_layout(row[1])
                if len(layout.holders(up)) < (layout.code.n if whole else layout.code.k):
                    short.add(segment)
        return short

    def begin(self, unwanted: Collection[int]) -> Draft:
        """The draft so far, if it is sound and needs none of `unwanted`. Else a new one."""
        values, archive = self._meta.values, self.current()[1]
        last_snapshot = self._meta.tree.snapshots_taken
        if draft := values.get(DRAFT):
            parts = archive.parts_from(draft.base_seq) if archive else []
            needed = {*draft.segments, *(run.segment for part in parts for run in part.runs)}
            copied = draft.last_snapshot not in (None, last_snapshot)
            # An earlier release knows no draft, and its checkpoint deletes the extents.
            if needed <= self.segments().difference(unwanted) and not copied:
                return draft
        watched = last_snapshot if self._meta.format == FIRST_FORMAT else None
        return Draft(self._committer.head_seq + 1, watched, [], dump.START)

    async def abandon(self) -> None:
        if self._meta.values.get(DRAFT):
            self._meta.values.set(DRAFT, None)
        await self._drop_leftovers()

    async def add_part(self, draft: Draft, whole: bool) -> None:
        """Store the next rows of the draft."""
        meta = self._meta
        assert draft.place
        if not self._committer.end_transaction():
            raise disk_full(meta)
        with meta.frozen() as state:
            limit_bytes = MAX_RUN_BYTES * 15 // 16  # the rest is for headers
            read = partial(dump.dump_part, state, draft.place, limit_bytes)
            steps, draft.place = await runtime.compute(read)
        content = as_blocks(steps, first=not draft.segments, last=not draft.place)
        runs = await self._store(_cut(content), whole, compress=True)
        draft.segments.append(runs[0].segment)
        meta.values.set(DRAFT, draft)

    async def finish(self, draft: Draft, whole: bool, unwanted: Collection[int]) -> None:
        """Put the draft in place of the base, and keep no part of the archive in `unwanted`."""
        journal = self._meta.journal
        await self._committer.sync()
        archive = self.current()[1]
        if self.short_segments(draft.segments, whole):
            raise Unavailable("The new checkpoint waits until its blocks are repaired.")
        segments = set(draft.segments)
        runs = [run_of(each) for each in self._extents() if each.segment in segments]
        resume_seq = max(draft.base_seq, journal.first_seq())
        new_bytes = min(_kept_bytes(runs), _PARTS_AT_ONCE * MAX_RUN_BYTES)
        first_seq = journal.span_start(resume_seq, new_bytes)
        parts = archive.parts if archive and first_seq == journal.first_seq() else []
        while any(run.segment in unwanted for part in parts for run in part.runs):
            parts = parts[1:]
        parts = parts + await self._archive(first_seq, resume_seq, whole)
        archive = Archive(resume_seq, draft.base_seq, journal.tables_bytes(), parts)
        await self._switch(runs, archive, ends_draft=True)

    async def archive_log(self, whole: bool = True) -> None:
        """Move the oldest records of the log to the archive. It needs `can_archive`."""
        journal = self._meta.journal
        last, archive = self.current()
        if last and archive:
            limit_bytes = max(_PARTS_AT_ONCE * MAX_RUN_BYTES, 2 * self.worth_archiving_bytes())
            end_seq = journal.span_end(last.resume_seq, limit_bytes) + 1
            archive.parts += await self._archive(last.resume_seq, end_seq, whole)
            archive.resume_seq = end_seq
            await self._switch(last.runs, archive, ends_draft=False)

    async def _archive(self, first_seq: int, end_seq: int, whole: bool) -> list[ArchivedRecords]:
        journal, parts = self._meta.journal, []
        while first_seq < end_seq:
            last_seq = min(journal.span_end(first_seq, MAX_RUN_BYTES), end_seq - 1)
            content = b"".join(journal.frames(first_seq, last_seq))
            stored = [await self._store([each], whole, compress=False) for each in _cut(content)]
            parts.append(ArchivedRecords(first_seq, last_seq + 1, list(chain(*stored))))
            first_seq = last_seq + 1
        return parts

    async def _store(self, plaintexts: list[memoryview], whole: bool, compress: bool) -> list[Run]:
        """Store runs as one segment. Extents keep it from the collector."""
        runs = await self._copier.stage(plaintexts, list, whole, compress)
        end = max((extent.end for extent in self._extents()), default=0)
        for run in runs:
            self._meta.extents.put(extent_in(run, CHECKPOINT_INO, end, run.plain_bytes))
            end += run.plain_bytes
        return runs

    async def _switch(self, runs: list[Run], archive: Archive, ends_draft: bool) -> None:
        meta, committer = self._meta, self._committer
        # The archive must lead from the base to the log, or nobody could load the checkpoint.
        ends = [part.end_seq for part in archive.parts]
        starts = [part.first_seq for part in archive.parts] + [archive.resume_seq]
        assert starts[0] <= archive.base_seq and starts[1:] == ends
        included = await self._last_txns_before(archive.resume_seq)
        archive.parts = _worth_keeping(archive, _kept_bytes(runs))
        await committer.sync()  # for the rows of the new segments
        writer = await committer.wait_for_lease()
        all_runs = chain(runs, *(part.runs for part in archive.parts))
        segments = list(map(meta.catalog.row, dict.fromkeys(run.segment for run in all_runs)))
        members = self._hosts.membership.to_stored()
        meta.values.set(
            CHECKPOINT, Checkpoint(archive.resume_seq, included, runs, segments, members)
        )
        meta.values.set(ARCHIVE, archive)
        if ends_draft:
            meta.values.set(DRAFT, None)
        await self._drop_leftovers()
        await committer.sync()
        # Invariant 2: records go only once a committed checkpoint stands in for them.
        meta.journal.drop_records_before(archive.resume_seq)
        committer.end_transaction()
        writer.note_trim()

    async def _drop_leftovers(self) -> None:
        """Leave to the collector what neither the checkpoint nor the draft names."""
        last, draft = self._meta.values.get(CHECKPOINT), self._meta.values.get(DRAFT)
        named = {row.id for row in last.segments} if last else set()
        named.update(draft.segments if draft else ())
        async for extent in Sliced(each for each in self._extents() if each.segment not in named):
            self._meta.extents.punch(CHECKPOINT_INO, extent.start, extent.end)

    async def _last_txns_before(self, end_seq: int) -> list[bytes]:
        """The last transaction of each recent process.

        By it, a client that never saw its commit learns of it, however late it returns.
        """
        last, journal, keys = (
            self._meta.values.get(CHECKPOINT),
            self._meta.journal,
            self._volume.keys,
        )
        by_origin: dict[bytes, bytes] = {}

        def note(txns: list[bytes]) -> None:
            for txn in txns:
                by_origin.pop(origin_of(txn), None)
                by_origin[origin_of(txn)] = txn

        def read(frames: list[bytes]) -> None:
            for frame in frames:
                note([txn.id for txn in unpack_body(keys, parse_record(keys, frame)).txns])

        note(last.included_txns if last else [])
        seq = journal.first_seq()
        while seq < end_seq:
            last_seq = min(journal.span_end(seq, MAX_RUN_BYTES), end_seq - 1)
            await runtime.compute(partial(read, journal.frames(seq, last_seq)))
            seq = last_seq + 1
        return list(by_origin.values())[-WRITERS_REMEMBERED - 1 :]


def _cut(content: bytes) -> list[memoryview]:
    view = memoryview(content)
    return [view[at : at + MAX_RUN_BYTES] for at in range(0, len(view), MAX_RUN_BYTES)]


def _kept_bytes(base: list[Run]) -> int:
    """How long an archive is of use. A client that is further behind had better load the base."""
    size_bytes = stored_bytes(base)
    return size_bytes if size_bytes > SMALL_BASE_BYTES else 0


def _worth_keeping(archive: Archive, limit_bytes: int) -> list[ArchivedRecords]:
    """The parts that the base needs, and the latest others that fit within the limit."""
    kept = []
    for part in reversed(archive.parts):
        limit_bytes -= part.size_bytes
        if limit_bytes < 0 and part.end_seq <= archive.base_seq:
            break
        kept.append(part)
    return kept[::-1]
