"""Checkpoints: the shared tables as one compressed stream, stored in segments like file data."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import msgpack
import zstandard

from corefs_fuse import runtime
from corefs_fuse.meta.database import Row, Step
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.store.chunks import CHUNK_BYTES, MAX_RUN_BYTES, Run
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.reader import Reader


class Checkpoint(NamedTuple):
    """What a log record says of a checkpoint. It is enough to load it with no database."""

    resume_seq: int  # the first record that the stream does not reflect
    included_cuts: list[bytes]  # cuts in that record or later ones that it does reflect
    runs: list[Any]
    segments: list[Row]
    membership: dict[str, Any]

    @property
    def size_bytes(self) -> int:
        return sum(Run(*run).plain_bytes for run in self.runs)


def pieces(dump: Iterator[Step]) -> Iterator[bytes]:
    """The stream, in pieces that each fit a run."""
    chunker = zstandard.ZstdCompressor(level=3).chunker(chunk_size=MAX_RUN_BYTES)
    for step in dump:
        yield from chunker.compress(msgpack.packb(step))
    yield from chunker.finish()  # type: ignore[no-untyped-call]


async def load(checkpoint: Checkpoint, meta: Metadata, hosts: Hosts, keys: Keys) -> None:
    """Fill an empty database."""
    meta.catalog.add(checkpoint.segments)
    reader = Reader(hosts, Inventory(meta.catalog, hosts), keys, None)
    decompressor = zstandard.ZstdDecompressor().decompressobj()
    unpacker = msgpack.Unpacker(max_buffer_size=2**30)

    def take(chunks: memoryview) -> None:
        for at in range(0, len(chunks), CHUNK_BYTES):
            unpacker.feed(decompressor.decompress(chunks[at : at + CHUNK_BYTES]))
            for step in unpacker:
                meta.db.replay(step)
            meta.db.commit()

    for run in (Run(*plain) for plain in checkpoint.runs):
        chunks = await reader.read_chunks(run, 0, run.chunk_count)
        await runtime.compute(partial(take, chunks), run.plain_bytes)
