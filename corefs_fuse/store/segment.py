"""Segments: their names, their shape, and the reference that proves a block sound."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

from msgspec import msgpack

from corefs_fuse import runtime
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import NewerFormat
from corefs_fuse.formats import NEWEST_FORMAT, REKEYED_FORMAT, format_for
from corefs_fuse.store.keys import SALT_BYTES

BLOCKS_DIRECTORY = "blocks"
DIGEST_BYTES = 16
FIXED_HEADER_BYTES = 64
BLOCK_BYTES = 4 * 2**20
# Without a helper each symbol is one SFTP request, so they are larger than the kernels need.
MAX_SYMBOL_BYTES = 64 * 1024
# Smaller symbols of Clay are not worth a request each, and whole stripes of them waste space.
_MIN_CLAY_SYMBOL_BYTES = 4096

# An id is a serial number and random bits. Serial numbers can repeat after a crash; names must not.
_RANDOM_BITS = 28
_TAG_BITS = 12
_SHARD_BITS = _RANDOM_BITS + 12
_BLOCK_NAME = re.compile(r"([0-7][0-9a-f]{15})-([0-9]{2})")


def next_segment_id(previous: int, session: int | None = None) -> int:
    """A new id. The segments of a shared mount's session have its tag in their random bits."""
    bits = runtime.random_int(_RANDOM_BITS)
    if session is not None:
        bits += tag_of(session) - tag_of(bits)
    return (serial_of(previous) + 1) << _RANDOM_BITS | bits


def tag_of(session_or_segment: int) -> int:
    """The low bits, which a session shares with the ids of the segments that it makes."""
    return session_or_segment % (1 << _TAG_BITS)


def serial_of(segment: int) -> int:
    return segment >> _RANDOM_BITS


def shard_of(segment: int) -> int:
    """The segment's *shard*: the directory that holds the blocks of 4,096 consecutive ones."""
    return segment >> _SHARD_BITS


def shard_range(shard: int) -> tuple[int, int]:
    """The first and the last id of a shard."""
    return shard << _SHARD_BITS, ((shard + 1) << _SHARD_BITS) - 1


def shard_directory(shard: int) -> str:
    return f"{BLOCKS_DIRECTORY}/{shard:06x}"


def parse_shard_name(name: str) -> int | None:
    return int(name, 16) if re.fullmatch("[0-7][0-9a-f]{5}", name) else None


def block_path(segment: int, index: int) -> str:
    return f"{shard_directory(shard_of(segment))}/{segment:016x}-{index:02d}"


def parse_block_name(name: str) -> tuple[int, int] | None:
    """Return (segment, index), or None for a name that is not a block's."""
    match = _BLOCK_NAME.fullmatch(name)
    return (int(match[1], 16), int(match[2])) if match else None


def target_bytes(code: CodeSpec) -> int:
    """The length at which a segment is sealed."""
    return min(code.k, 8) * BLOCK_BYTES


@dataclass(frozen=True)
class Shape:
    """How a segment's bytes are cut into stripes."""

    code: CodeSpec
    stripes: int
    symbol_bytes: int

    @classmethod
    def fitting(cls, code: CodeSpec, length: int) -> "Shape":
        """The fewest stripes that hold `length` bytes, with the smallest symbols that do.

        Too few bytes for Clay get Reed-Solomon with the same n and k.
        """
        if code.name == "clay" and length < code.k * code.r * _MIN_CLAY_SYMBOL_BYTES:
            code = CodeSpec("rs", code.n, code.k)
        halved = code.name != "clay" and code.r > 4
        largest_symbol = MAX_SYMBOL_BYTES // 2 if halved else MAX_SYMBOL_BYTES
        symbols = code.k * code.r
        stripes = -(-length // (symbols * largest_symbol))
        return cls(code, stripes, -(-length // (symbols * stripes * 64)) * 64)

    @cached_property
    def strip_bytes(self) -> int:
        return self.code.r * self.symbol_bytes

    @cached_property
    def body_bytes(self) -> int:
        """The bytes of the segment that one data block holds."""
        return self.stripes * self.strip_bytes

    @cached_property
    def header_bytes(self) -> int:
        return FIXED_HEADER_BYTES + 4 * self.stripes * self.code.r

    @property
    def block_bytes(self) -> int:
        return self.header_bytes + self.body_bytes

    def symbol_range(self, stripe: int, symbol: int) -> tuple[int, int]:
        """The (offset, length) of a symbol in a block's file."""
        offset = self.header_bytes + stripe * self.strip_bytes + symbol * self.symbol_bytes
        return offset, self.symbol_bytes


@dataclass(frozen=True)
class SegmentRef:
    """All that is needed to find, decode, decrypt and verify a segment."""

    id: int
    salt: bytes  # and the generation of its key, unless that is the first
    length: int
    shape: Shape
    digests: tuple[bytes, ...]

    def __hash__(self) -> int:
        return self.id  # it is a key on every read, and all fields would take long

    def pack(self) -> bytes:
        code = self.shape.code
        shape = [code.name, code.n, code.k, self.shape.stripes, self.shape.symbol_bytes]
        salt, generation = self.salt[:SALT_BYTES], self.salt[SALT_BYTES:]
        fields = [self.id, salt, self.length, shape, self.digests]
        if generation:  # last, where SQL finds it
            return msgpack.encode([REKEYED_FORMAT, *fields, generation])
        return msgpack.encode([format_for(code), *fields])

    def accepts(self, index: int, sha256: bytes) -> bool:
        return sha256[:DIGEST_BYTES] == self.digests[index]


@lru_cache(maxsize=1024)
def unpack_ref(packed: bytes) -> SegmentRef:
    version, *fields = msgpack.decode(packed)
    if version > NEWEST_FORMAT:
        raise NewerFormat("A segment", version)
    segment, salt, length, (name, n, k, stripes, symbol_bytes), digests, *generation = fields
    shape = Shape(CodeSpec(name, n, k), stripes, symbol_bytes)
    return SegmentRef(segment, b"".join([salt, *generation]), length, shape, tuple(digests))
