"""Runs of encrypted chunks: how file data lies inside a segment."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import zstandard
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from backends.contract import Buffer
from corefs_fuse.errors import Malformed
from corefs_fuse.store.keys import TAG_BYTES

CHUNK_BYTES = 32 * 1024
MAX_RUN_BYTES = 4 * 2**20

# After a chunk that does not shrink, this many are stored without trying.
_CHUNKS_SKIPPED = 7
_CHUNKS_AT_ONCE = 8  # they stay in the CPU's cache until they are written


class Run(NamedTuple):
    """Consecutive chunks in one segment. All but the last hold `CHUNK_BYTES` of plaintext."""

    segment: int
    position: int
    plain_bytes: int
    packed_sizes: bytes  # a 16-bit size for each chunk; empty when none is compressed

    @property
    def chunk_count(self) -> int:
        return -(-self.plain_bytes // CHUNK_BYTES)

    def chunk_position(self, chunk: int) -> int:
        """Where in the segment a chunk starts. `chunk_count` gives the end of the run."""
        if self.packed_sizes:
            before = _running_totals(self.packed_sizes)[chunk]
        else:
            before = min(chunk * CHUNK_BYTES, self.plain_bytes)
        return self.position + before + chunk * TAG_BYTES

    @property
    def stored_bytes(self) -> int:
        return self.chunk_position(self.chunk_count) - self.position


class Piece(NamedTuple):
    """The chunks of a run from `first` up to `end`, and where in the segment they lie."""

    run: Run
    first: int
    end: int
    start: int
    stop: int

    @classmethod
    def of(cls, run: Run, first: int, end: int) -> "Piece":
        return cls(run, first, end, run.chunk_position(first), run.chunk_position(end))

    def decrypt(self, cipher: AESGCM, stored: Buffer) -> memoryview:
        return decrypt_chunks(cipher, self, stored)


@lru_cache(maxsize=256)
def _running_totals(packed_sizes: bytes) -> tuple[int, ...]:
    return (0, *accumulate(struct.unpack(f">{len(packed_sizes) // 2}H", packed_sizes)))


def _compress(chunks: list[Buffer]) -> bool:
    """Replace the chunks that shrink by an eighth or more. Tell whether any did."""
    compressor = zstandard.ZstdCompressor(level=3, write_content_size=False)
    shrunk = False
    number = 0
    while number < len(chunks):
        packed = compressor.compress(chunks[number])
        if len(packed) * 8 <= len(chunks[number]) * 7:
            chunks[number] = packed
            shrunk = True
        else:
            number += _CHUNKS_SKIPPED
        number += 1
    return shrunk


def split_run(
    segment: int, position: int, plaintext: Buffer, compress: bool
) -> tuple[Run, list[Buffer]]:
    """Return a run at `position`, and its chunks as they are to be encrypted."""
    view = memoryview(plaintext)
    chunks: list[Buffer] = [view[at : at + CHUNK_BYTES] for at in range(0, len(view), CHUNK_BYTES)]
    if not (compress and _compress(chunks)):
        return Run(segment, position, len(view), b""), chunks
    sizes = struct.pack(f">{len(chunks)}H", *map(len, chunks))
    # Copies, so that a chunk that did not shrink keeps no more than itself in memory.
    return Run(segment, position, len(view), sizes), list(map(bytes, chunks))


def join_chunks(run: Run, first: int, chunks: list[Buffer]) -> memoryview:
    """Return the plaintext of some chunks from `split_run`, of which `first` is the number."""
    parts = []
    for number, chunk in enumerate(chunks, first):
        size_bytes = min(CHUNK_BYTES, run.plain_bytes - number * CHUNK_BYTES)
        whole = len(chunk) == size_bytes
        parts.append(chunk if whole else zstandard.decompress(chunk, max_output_size=size_bytes))
    return memoryview(b"".join(parts))


def encrypt_chunks(cipher: AESGCM, chunks: list[Buffer]) -> Iterator[memoryview]:
    """The bytes of a segment that has these chunks. Its position is a chunk's nonce."""
    position = 0
    for first in range(0, len(chunks), _CHUNKS_AT_ONCE):
        batch, at = chunks[first : first + _CHUNKS_AT_ONCE], 0
        stored = np.empty(sum(map(len, batch)) + len(batch) * TAG_BYTES, np.uint8).data
        for chunk in batch:
            end = at + len(chunk) + TAG_BYTES
            cipher.encrypt_into((position + at).to_bytes(12), chunk, None, stored[at:end])
            at = end
        position += at
        yield stored


def decrypt_chunks(cipher: AESGCM, piece: Piece, stored: Buffer) -> memoryview:
    """Return the plaintext of a piece, given exactly its stored bytes."""
    run, first, end, base, stop = piece
    view, position = memoryview(stored), base
    if len(view) != stop - base:
        raise Malformed(f"chunks of segment {run.segment:x} have the wrong length")
    size_bytes = min(end * CHUNK_BYTES, run.plain_bytes) - first * CHUNK_BYTES
    plaintext = np.empty(size_bytes, np.uint8).data
    for number, at in enumerate(range(0, size_bytes, CHUNK_BYTES), first + 1):
        following = stop if number == end else run.chunk_position(number)
        sealed, room = view[position - base : following - base], plaintext[at : at + CHUNK_BYTES]
        try:
            if len(sealed) == len(room) + TAG_BYTES:
                cipher.decrypt_into(position.to_bytes(12), sealed, None, room)
            else:
                packed = cipher.decrypt(position.to_bytes(12), sealed, None)
                room[:] = zstandard.decompress(packed, max_output_size=len(room))
        except InvalidTag:
            raise Malformed(f"a chunk of segment {run.segment:x} failed authentication") from None
        position = following
    return plaintext
