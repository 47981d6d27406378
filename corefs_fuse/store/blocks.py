"""Blocks: coding a segment into them, checking them, and saving what damaged ones still hold."""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from backends.contract import Buffer
from corefs_fuse.coding.codes import get_code
from corefs_fuse.coding.planner import Symbol, plan, strip_symbols
from corefs_fuse.coding.program import aligned
from corefs_fuse.formats import format_for
from corefs_fuse.store import sha256
from corefs_fuse.store.segment import (
    DIGEST_BYTES,
    FIXED_HEADER_BYTES,
    SegmentRef,
    Shape,
)

Bytes = NDArray[np.uint8]
Block = Sequence[Buffer]  # the parts of a block's file

_MAGIC = b"corefsBK"
_HEADER = struct.Struct(">8sH16sQQ2sBBBII9x")
assert _HEADER.size == FIXED_HEADER_BYTES


def _fixed_header(volume_id: bytes, segment: int, length: int, shape: Shape, index: int) -> bytes:
    code = shape.code
    return _HEADER.pack(
        *(_MAGIC, format_for(code), volume_id, segment, length),
        *(code.name[:2].encode(), code.n, code.k, index, shape.stripes, shape.symbol_bytes),
    )


def volume_of(header: Buffer) -> bytes | None:
    """The id of the volume that a block's fixed header names, if it is such a header."""
    magic, _, volume_id, *_ = _HEADER.unpack(header)
    return bytes(volume_id) if magic == _MAGIC else None


def _checksums(body: Buffer, symbol_bytes: int) -> bytes:
    view = memoryview(body)
    sums = [crc32(view[at : at + symbol_bytes]) for at in range(0, len(view), symbol_bytes)]
    return struct.pack(f">{len(sums)}I", *sums)


def frame_block(
    volume_id: bytes, segment: int, length: int, shape: Shape, index: int, strips: Bytes
) -> Block:
    """Put a header before one node's strips."""
    body = np.ascontiguousarray(strips).reshape(-1).data
    header = _fixed_header(volume_id, segment, length, shape, index)
    return header + _checksums(body, shape.symbol_bytes), body


def digests_of(blocks: Sequence[Block]) -> tuple[bytes, ...]:
    return tuple(digest[:DIGEST_BYTES] for digest in sha256.digests(blocks))


def digest_of(block: Block) -> bytes:
    return digests_of([block])[0]


def padded(shape: Shape, length: int) -> Bytes:
    """Room for a segment of `length` bytes, followed by zeros to the end of its last stripe."""
    data = aligned(shape.code.k * shape.body_bytes)
    data[length:] = 0
    return data


def encode_segment(
    volume_id: bytes, segment: int, salt: bytes, length: int, shape: Shape, data: Bytes
) -> tuple[SegmentRef, list[Block]]:
    """Code a padded segment into its n blocks. The same input gives the same bytes."""
    code = shape.code
    strips = data.reshape(code.k, shape.stripes, code.r, shape.symbol_bytes)
    blocks = [
        frame_block(volume_id, segment, length, shape, index, node)
        for index, node in enumerate([*strips, *get_code(code).encode(strips)])
    ]
    return SegmentRef(segment, salt, length, shape, digests_of(blocks)), blocks


def _intact_strip(shape: Shape, block: Buffer, stripe: int) -> Bytes | None:
    offset, _ = shape.symbol_range(stripe, 0)
    strip = memoryview(block)[offset : offset + shape.strip_bytes]
    sums_at = FIXED_HEADER_BYTES + 4 * shape.code.r * stripe
    stated = block[sums_at : sums_at + 4 * shape.code.r]
    if len(strip) < shape.strip_bytes or _checksums(strip, shape.symbol_bytes) != stated:
        return None
    return np.frombuffer(strip, np.uint8).reshape(shape.code.r, 1, shape.symbol_bytes)


def decode_leniently(
    volume_id: bytes,
    ref: SegmentRef,
    sound: Sequence[tuple[int, Buffer]],
    damaged: Sequence[tuple[int, Buffer]],
) -> Bytes:
    """Decode a padded segment from (index, file) pairs, stripe by stripe.

    Damaged blocks lend the strips whose checksums hold, so damage in different stripes does not
    add up. A checksum is no proof, and what cannot be decoded is left zero: the caller must
    authenticate whatever it uses.
    """
    shape, code = ref.shape, ref.shape.code
    usable = list(sound) + [
        (index, block)
        for index, block in damaged
        if block[:FIXED_HEADER_BYTES] == _fixed_header(volume_id, ref.id, ref.length, shape, index)
    ]
    data = np.zeros((code.k, shape.stripes, code.r, shape.symbol_bytes), np.uint8)
    want = tuple(symbol for node in range(code.k) for symbol in strip_symbols(code, node))
    for stripe in range(shape.stripes):
        strips: dict[int, Bytes] = {}
        for index, block in usable:
            wanted = len(strips) < code.k and index not in strips
            if wanted and (strip := _intact_strip(shape, block, stripe)) is not None:
                strips[index] = strip
        if len(strips) < code.k:
            for index in strips.keys() & range(code.k):
                data[index, stripe] = strips[index][:, 0]
            continue
        have: dict[Symbol, Bytes] = {}
        for index, strip in strips.items():
            have.update(zip(strip_symbols(code, index), strip, strict=True))
        decoding = plan(code, want, frozenset(have), frozenset(), frozenset())
        decoded = decoding.apply([have[symbol] for symbol in decoding.inputs])
        data[:, stripe] = decoded.reshape(code.k, code.r, shape.symbol_bytes)
    return data.reshape(-1)
