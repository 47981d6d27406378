"""Checkpoints: the shared tables as one compressed stream, stored in segments like file data."""

from collections.abc import Iterator
from functools import partial

import msgspec
import zstandard

from corefs_fuse import runtime
from corefs_fuse.errors import Malformed
from corefs_fuse.meta.catalog import SegmentRow
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.meta.steps import Step, take_steps
from corefs_fuse.meta.values import SharedValue
from corefs_fuse.store.chunks import CHUNK_BYTES, MAX_RUN_BYTES, Run
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.members import StoredMembership
from corefs_fuse.store.reader import Reader


class Checkpoint(msgspec.Struct, array_like=True):
    """What a log record says of a checkpoint. It is enough to load it with no database."""

    resume_seq: int  # the first record that the stream does not reflect
    included_txns: list[
        bytes
    ]  # transactions that it reflects, among them all such in later records
    runs: list[Run]
    segments: list[SegmentRow]
    membership: StoredMembership

    @property
    def size_bytes(self) -> int:
        return sum(run.plain_bytes for run in self.runs)


CHECKPOINT = SharedValue[Checkpoint | None]("checkpoint", Checkpoint, None)


def pieces(dump: Iterator[Step]) -> Iterator[bytes]:
    """The stream, in pieces that each fit a run."""
    chunker = zstandard.ZstdCompressor(level=3).chunker(chunk_size=MAX_RUN_BYTES)
    for step in dump:
        yield from chunker.compress(msgspec.msgpack.encode(step))
    yield from chunker.finish()  # type: ignore[no-untyped-call]


async def load(checkpoint: Checkpoint, meta: Metadata, hosts: Hosts, keys: Keys) -> None:
    """Fill an empty database."""
    meta.catalog.add(checkpoint.segments)
    reader = Reader(hosts, Inventory(meta.catalog, hosts), keys, None)
    decompressor = zstandard.ZstdDecompressor().decompressobj()
    stream = bytearray()

    def take(chunks: memoryview) -> None:
        left_bytes = 0
        for at in range(0, len(chunks), CHUNK_BYTES):
            stream.extend(decompressor.decompress(chunks[at : at + CHUNK_BYTES]))
            # A long step is searched for its end only as often as it doubles.
            if len(stream) >= 2 * left_bytes or at + CHUNK_BYTES >= len(chunks):
                for step in take_steps(stream):
                    meta.replay(step)
                meta.save()
                left_bytes = len(stream)

    for run in checkpoint.runs:
        chunks = await reader.read_chunks(run, 0, run.chunk_count)
        await runtime.compute(partial(take, chunks), run.plain_bytes)
    if stream:
        raise Malformed("The checkpoint ends in something unknown to this corefs. Upgrade corefs.")
