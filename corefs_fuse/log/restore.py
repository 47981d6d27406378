"""Reading a checkpoint, and building tables from it and the log in steps that outlast a crash."""

from collections.abc import Callable
from functools import partial
from itertools import groupby

import msgspec
import zstandard

from corefs_fuse import runtime
from corefs_fuse.errors import Malformed, Unavailable
from corefs_fuse.log.checkpoint import FRAME_HEADER, ArchivedRecords, stored_bytes
from corefs_fuse.log.records import Record, scan
from corefs_fuse.log.suffix import Suffix, disk_full, replay, unpack_body
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.steps import take_steps
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.store.chunks import CHUNK_BYTES, Piece, Run
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.reader import Reader
from corefs_fuse.store.verified import VerifiedReader

OnProgress = Callable[[int, int], None]  # is given the bytes that are done, and those in all


class CheckpointReader:
    """Reads the checkpoint that a suffix names. It keeps the segments' rows in `scratch`."""

    def __init__(self, suffix: Suffix, scratch: Metadata, hosts: Hosts, keys: Keys) -> None:
        scratch.catalog.add(suffix.checkpoint.segments if suffix.checkpoint else [])
        inventory = Inventory(scratch.catalog, hosts)
        self._reader = VerifiedReader(Reader(hosts, inventory, keys, None), hosts, inventory, keys)
        self._keys = keys

    async def read(self, runs: list[Run]) -> bytes:
        pieces = (Piece.of(run, 0, run.chunk_count) for run in runs)
        return b"".join([(await self._reader.read_pieces([piece]))[0] for piece in pieces])

    async def records(self, part: ArchivedRecords, first_seq: int) -> list[Record]:
        """Those of a part of the archive, from `first_seq` on."""
        content = await self.read(part.runs)
        chain = (await runtime.compute(partial(scan, self._keys, content), len(content))).chain
        if len(chain) != part.end_seq - part.first_seq:
            raise Unavailable("The checkpoint lacks records that it lists. Upgrade corefs.")
        return [record for record in chain if record.seq >= first_seq]


class _Position(msgspec.Struct, array_like=True):
    """How far a database has been built. It is saved with the rows that it speaks of."""

    base: bytes  # tells one base from another
    parts: int = 0  # of the base, loaded
    seq: int = 0  # of the last record replayed,
    id: bytes = b""  # and its id


_POSITION = LocalValue[_Position | None]("restored_to", _Position | None, None)


def _base_of(suffix: Suffix) -> bytes:
    if not suffix.checkpoint:
        return b""
    last = suffix.checkpoint.runs[-1].segment
    return next(row.ref for row in suffix.checkpoint.segments if row.id == last)


def can_resume(suffix: Suffix, meta: Metadata) -> bool:
    """Whether `restore` was cut short in these tables, on the way to the end of this suffix."""
    at = meta.values.get(_POSITION)
    if not at or at.base != _base_of(suffix):
        return False
    return at.seq < suffix.records[0].seq or any(each.id == at.id for each in suffix.records)


async def restore(
    suffix: Suffix,
    into: Metadata,
    hosts: Hosts,
    keys: Keys,
    on_progress: OnProgress = lambda done, total: None,
) -> None:
    """Build the state at the end of a suffix, in an empty database or one that `can_resume`."""
    await _Restorer(suffix, into, hosts, keys, on_progress).run()


class _Restorer:
    """Nothing else uses the database meanwhile, so all work on it goes to threads."""

    def __init__(
        self, suffix: Suffix, into: Metadata, hosts: Hosts, keys: Keys, on_progress: OnProgress
    ) -> None:
        self._suffix, self._into, self._keys, self._on_progress = suffix, into, keys, on_progress
        self._reader = CheckpointReader(suffix, into, hosts, keys)
        self._at = into.values.get(_POSITION) or _Position(_base_of(suffix))
        runs = suffix.checkpoint.runs if suffix.checkpoint else []
        self._base = [list(part) for _, part in groupby(runs, lambda run: run.segment)]
        self._archived = (
            suffix.archive.parts_from(suffix.archive.base_seq) if suffix.archive else []
        )
        self._first_seq = suffix.archive.base_seq if suffix.archive else suffix.records[0].seq
        self._total_bytes = stored_bytes(runs) + suffix.size_bytes
        self._total_bytes += sum(part.size_bytes for part in self._archived)
        self._done_bytes = 0

    @property
    def _next_seq(self) -> int:
        return max(self._at.seq + 1, self._first_seq)

    def _advance(self, size_bytes: int) -> None:
        self._done_bytes += size_bytes
        self._on_progress(self._done_bytes, self._total_bytes)

    async def run(self) -> None:
        into, suffix = self._into, self._suffix
        await self._load_base()
        for part in self._archived:
            if part.end_seq > self._next_seq:
                records = await self._reader.records(part, self._next_seq)
                await runtime.compute(partial(self._replay, records, in_log=False))
            self._advance(part.size_bytes)
        # The checkpoint knows better than the base where its own blocks are.
        into.catalog.add(suffix.checkpoint.segments if suffix.checkpoint else [])
        into.journal.drop_records_before(suffix.records[0].seq)
        while records := await suffix.read_from(self._next_seq):
            await runtime.compute(partial(self._replay, records, in_log=True))
            self._advance(sum(len(record.frame) for record in records))
        into.tree.reload()
        into.values.set(_POSITION, None)
        if not await runtime.compute(partial(into.save, durable=True)):
            raise disk_full(into)
        self._advance(self._total_bytes - self._done_bytes)

    def _save(self) -> None:
        self._into.values.set(_POSITION, self._at)
        if not self._into.save():
            self._into.values.set(_POSITION, None)  # it had better free the room
            raise disk_full(self._into)

    async def _load_base(self) -> None:
        at, decompressor = self._at, zstandard.ZstdDecompressor().decompressobj()
        stream, first = bytearray(), at.parts
        # In a base by corefs 0.1 or 0.2, each part depends on those before, and may be long.
        chained = not self._suffix.archive
        if chained and first < len(self._base):
            first = 0
        elif first:
            decompressor.decompress(FRAME_HEADER)

        def load(number: int, content: bytes) -> None:
            left_bytes = 0
            for start in range(0, len(content), CHUNK_BYTES):
                stream.extend(decompressor.decompress(content[start : start + CHUNK_BYTES]))
                # A long step is searched for its end only as often as it doubles.
                if len(stream) >= 2 * left_bytes or start + CHUNK_BYTES >= len(content):
                    for step in take_steps(stream):
                        if number >= at.parts:
                            self._into.replay(step)
                    left_bytes = len(stream)
                    if chained:
                        self._save()
            at.parts = max(at.parts, number + 1)
            self._save()

        self._advance(sum(map(stored_bytes, self._base[:first])))
        for number, runs in enumerate(self._base[first:], first):
            await runtime.compute(partial(load, number, await self._reader.read(runs)))
            self._advance(stored_bytes(runs))
        if stream:
            self._into.values.set(_POSITION, None)
            raise Malformed(
                "The checkpoint ends in something unknown to this corefs. Upgrade corefs."
            )

    def _replay(self, records: list[Record], in_log: bool) -> None:
        """Rows of the base may be newer than a record. Later records then put them right again."""
        at, into = self._at, self._into
        included = self._suffix.included_txns if in_log else set()
        for record in records:
            if at.id and record.parent != at.id:
                into.values.set(_POSITION, None)
                raise Unavailable("The hosts have another history than at the last try. Try again.")
            replay(into, unpack_body(self._keys, record), included)
            if in_log:
                into.journal.add_record(record.seq, record.id, record.frame)
            at.seq, at.id = record.seq, record.id
        self._save()
