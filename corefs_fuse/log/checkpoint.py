"""Checkpoints, which are stored in segments like file data, and let the log be cut short.

The *base* is the shared tables as a stream of steps. The *archive* is records that have left the
log: those since the base was begun, and some before, for clients that have fallen behind.
"""

from collections.abc import Iterable

import msgspec

from corefs_fuse.meta.catalog import SegmentRow
from corefs_fuse.meta.values import SharedValue
from corefs_fuse.store.chunks import Run
from corefs_fuse.store.members import StoredMembership

# The base is one zstd frame, as corefs 0.1 and 0.2 demand. Its blocks are raw, so that each part
# can be written, and read, without those before it. The segments compress it chunk by chunk.
FRAME_HEADER = bytes.fromhex("28b52ffd0038")
_RAW_BLOCK_BYTES = 128 * 1024


def as_blocks(data: bytes, first: bool, last: bool) -> bytes:
    """A part of the base's frame."""
    blocks = [data[at : at + _RAW_BLOCK_BYTES] for at in range(0, len(data), _RAW_BLOCK_BYTES)]
    headed = ((len(block) << 3).to_bytes(3, "little") + block for block in blocks)
    return b"".join([FRAME_HEADER * first, *headed, b"\1\0\0" * last])


def stored_bytes(runs: Iterable[Run]) -> int:
    return sum(run.stored_bytes for run in runs)


class Checkpoint(msgspec.Struct, array_like=True):
    """What a log record says of a checkpoint. It is enough to load it with no database."""

    resume_seq: int  # the first record that the log must still have
    included_txns: list[bytes]  # transactions that it reflects, which a replay of the log skips
    runs: list[Run]  # of the base
    segments: list[SegmentRow]  # of the base and the archive
    membership: StoredMembership


class ArchivedRecords(msgspec.Struct, array_like=True):
    """The records from `first_seq` up to `end_seq`, as a log file would hold them."""

    first_seq: int
    end_seq: int
    runs: list[Run]

    @property
    def size_bytes(self) -> int:
        return sum(run.plain_bytes for run in self.runs)


class Archive(msgspec.Struct, array_like=True):
    """The rest of a `Checkpoint`, to which corefs 0.1 allows no more fields."""

    resume_seq: int  # if the checkpoint has another, an earlier release has replaced it
    base_seq: int  # the first record that the base may not reflect
    tables_bytes: int  # what the tables took of their database when the base was finished
    parts: list[ArchivedRecords]  # unbroken up to `resume_seq`

    def parts_from(self, seq: int) -> list[ArchivedRecords]:
        return [part for part in self.parts if part.end_seq > seq]


# One transaction sets both.
CHECKPOINT = SharedValue[Checkpoint | None]("checkpoint", Checkpoint, None)
ARCHIVE = SharedValue[Archive | None]("archive", Archive, None)
