"""Getting lost data back from where it lay before it was copied, after hosts were restored.

Compaction and recoding move a file's bytes and delete the old segment. If the hosts then go back
to a backup, the new segment is lost and the old one is there again. The log that the hosts had at
that time, which `log.earlier` keeps, leads to it.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import trio

from corefs_fuse.batches import batches
from corefs_fuse.errors import Unavailable
from corefs_fuse.log.records import Record
from corefs_fuse.log.restore import restore
from corefs_fuse.log.suffix import unpack_body
from corefs_fuse.meta.extents import Extent
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.schema import INLINE, TREE_SPAN
from corefs_fuse.meta.steps import Put, Step, unpack_steps
from corefs_fuse.meta.tree import Inode
from corefs_fuse.store.chunks import CHUNK_BYTES
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.reader import Reader
from corefs_fuse.store.segment import target_bytes
from corefs_fuse.store.verified import VerifiedReader
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.copying import MAX_SOURCES, Copier, NewRun, Span
from corefs_fuse.vfs.loader import piece_of

log = logging.getLogger(__name__)


class _Writes:
    """Where files have been given other bytes since some record of this client's log."""

    def __init__(self, since: Record) -> None:
        self.seq = since.seq  # of the last record that was taken in
        self._ranges: dict[int, set[tuple[int, int]]] = defaultdict(set)

    def add(self, steps: list[Step]) -> None:
        """Note what a transaction wrote. Bytes that only move leave their inode as it is."""
        puts = [step for step in steps if isinstance(step, Put)]
        changed = {row[0] for put in puts if put.table == "inode" for row in put.rows}
        for ino, start, length, *_ in (
            r for put in puts if put.table == "extent" for r in put.rows
        ):
            if ino in changed:
                self._ranges[ino].add((start, start + length))

    def touch(self, ino: int, extent: Extent) -> bool:
        return any(start < extent.end and extent.start < end for start, end in self._ranges[ino])


class _EarlierTree:
    """The files as an earlier log has them."""

    def __init__(self, meta: Metadata, reader: VerifiedReader) -> None:
        self.meta = meta
        self._reader = reader

    async def read(self, ino: int, start: int, end: int) -> bytes | None:
        """Read a stretch of a file. Return None unless all of it can be had."""
        parts: list[bytes] = []
        for whole in self.meta.extents.overlapping(ino, start, end):
            extent = whole.clip(start, end)
            if extent.segment == INLINE:
                parts.append(extent.inline)
                continue
            try:
                (chunks,) = await self._reader.read_pieces([piece_of(extent)])
            except Unavailable:
                return None
            parts.append(bytes(chunks[extent.skip % CHUNK_BYTES :][: extent.length]))
        return b"".join(parts) if sum(map(len, parts)) == end - start else None


class Recoverer(Part):
    """Copies lost bytes back from restored hosts, if surely the same. Use it as the writer."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._copier = Copier(context)
        self._earlier = self._volume.history.copies.earlier
        self._tried: object = None

    def _circumstances(self) -> object:
        hosts = [(h, h.connections, self._committer.logs.losses(h)) for h in self._hosts.up()]
        return self._earlier.paths(), hosts

    def worth_trying(self) -> bool:
        """Whether it might find what it has not yet looked for."""
        return bool(self._earlier.paths()) and self._tried != self._circumstances()

    async def run(self, lost_segments: Callable[[], Iterable[int]]) -> None:
        """Try each earlier log. It raises if what is found cannot be stored."""
        circumstances = self._circumstances()
        for path in self._earlier.paths():
            if any(map(self._meta.extents.uses, lost_segments())):
                await self._recover_from(path, lost_segments())
        self._tried = circumstances

    async def _recover_from(self, path: Path, segments: Iterable[int]) -> None:
        hosts, keys = self._hosts, self._volume.keys
        with self._meta.scratch("earlier") as old:
            try:
                suffix = await self._earlier.load(path)
                await restore(suffix, old, hosts, keys)
            except (Unavailable, OSError) as error:
                return log.info("an earlier state of restored hosts cannot be read: %s", error)
            inventory = Inventory(old.catalog, hosts)
            reader = VerifiedReader(Reader(hosts, inventory, keys, None), hosts, inventory, keys)
            tree = _EarlierTree(old, reader)
            head = suffix.records[-1]
            writes = _Writes(head) if self._volume.history.copies.on_chain(head) else None
            limit_bytes = target_bytes(hosts.membership.code)
            for segment in segments:
                extents = self._meta.extents.in_segment(segment)
                for batch in batches(extents, limit_bytes, lambda each: each.length, MAX_SOURCES):
                    await self._recover(batch, tree, writes)

    async def _recover(
        self, batch: list[Extent], tree: _EarlierTree, writes: _Writes | None
    ) -> None:
        if writes and not await self._bring_up_to_date(writes):
            writes = None
        sources = {
            Span.of(extent): (ino, extent)
            for extent in batch
            if (ino := self._same_bytes_in(tree.meta, extent, writes))
        }
        found: list[tuple[NewRun, bytes]] = []
        for span, (ino, extent) in sources.items():
            if plaintext := await tree.read(ino, extent.start, extent.end):
                found.append(([span], plaintext))
        if found:
            await self._copier.store(found, whole=False)
            log.info("%d pieces of lost files were recovered from restored hosts", len(found))

    async def _bring_up_to_date(self, writes: _Writes) -> bool:
        """Add the latest records to `writes`. Tell whether the log still had all of them."""
        copies, keys = self._volume.history.copies, self._volume.keys
        with suppress(Unavailable):
            await self._committer.sync()
            while record := copies.record(writes.seq + 1):
                for txn in unpack_body(keys, record).txns:
                    writes.add(unpack_steps(txn.packed_steps))
                writes.seq += 1
                await trio.lowlevel.checkpoint()
            return copies.chain.first_seq() <= writes.seq
        return False

    def _same_bytes_in(self, old: Metadata, extent: Extent, writes: _Writes | None) -> int | None:
        """The inode of the earlier state that has this extent's bytes at the same offset."""
        for sharer in self._meta.extents.sharers(extent):
            now = self._meta.tree.get(sharer)
            for ino in (sharer, sharer % TREE_SPAN):  # a snapshot may be newer than that state
                then = old.tree.get(ino)
                if now and then and then.born_ns == now.born_ns:
                    unwritten = writes is not None and not writes.touch(ino, extent)
                    if unwritten or self._is_unchanged(then, now):
                        return ino
        return None

    def _is_unchanged(self, then: Inode, now: Inode) -> bool:
        """Whether a file still has the same bytes.

        Where ctimes differ the mtime must agree, as a fork or a clock set back can mix them up.
        """
        return then.ctime_ns == now.ctime_ns or (
            then.mtime_ns == now.mtime_ns
            and self._meta.unchanged.between(now.ino, then.ctime_ns, now.ctime_ns)
        )
