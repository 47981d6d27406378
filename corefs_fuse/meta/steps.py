"""Steps: the changes to the shared tables that the log and checkpoints carry."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import msgspec

from corefs_fuse.errors import Malformed
from corefs_fuse.meta.schema import SHARED

T = TypeVar("T")

Row = Sequence[Any]


class _Step(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    """Stored as an array that begins with the step's tag."""


class Put(_Step, tag="put"):
    """Rows as they were at the transaction."""

    table: str
    rows: Sequence[Row]


class Delete(_Step, tag="delete"):
    table: str
    keys: Sequence[Row]


class CopyTree(_Step, tag="copy_tree"):
    """How corefs 0.1 took a snapshot."""

    snapshot: int


class DropTree(_Step, tag="drop_tree"):
    snapshot: int


Step = Put | Delete | CopyTree | DropTree


def rows_of(step: Put | Delete) -> Sequence[Row]:
    """Each begins with its key."""
    return step.rows if isinstance(step, Put) else step.keys


def _unreadable(cause: object) -> Malformed:
    return Malformed(f"The log holds something unknown to this corefs ({cause}). Upgrade corefs.")


def decode(packed: bytes, kind: type[T]) -> T:
    """Decode a part of the log, or raise `Malformed`."""
    try:
        return msgspec.msgpack.decode(packed, type=kind)
    except msgspec.DecodeError as error:
        raise _unreadable(error) from None


def _checked(step: Step) -> Step:
    if isinstance(step, Put | Delete):
        if not (table := SHARED.get(step.table)):
            raise _unreadable(f"the table {step.table!r}")
        width = len(table.columns) if isinstance(step, Put) else table.key_length
        if set(map(len, rows_of(step))) - {width}:
            raise _unreadable(f"a row of {step.table!r}")
    return step


def pack_steps(steps: list[Step]) -> bytes:
    return msgspec.msgpack.encode(steps)


def unpack_steps(packed: bytes) -> list[Step]:
    return [_checked(step) for step in decode(packed, list[Step])]


class _Delimited(Exception):
    """Carries the bytes of a value out of the decoder."""


class _FirstValue(msgspec.Struct, array_like=True):
    """Finds where a value ends. It stops the decoder, which would refuse the bytes after that."""

    packed: msgspec.Raw

    def __post_init__(self) -> None:
        raise _Delimited(bytes(self.packed))


def take_steps(stream: bytearray) -> Iterator[Step]:
    """Decode and remove the steps at the start of a checkpoint's stream, while they are whole."""
    buffer, start = memoryview(bytearray(1) + stream), 0
    while True:
        buffer[start] = 0x91  # makes an array of the one value that follows
        try:
            msgspec.msgpack.decode(buffer[start:], type=_FirstValue)
        except _Delimited as found:
            (packed,) = found.args
        except msgspec.DecodeError:
            return
        start += len(packed)
        del stream[: len(packed)]
        yield _checked(decode(packed, Step))  # type: ignore[arg-type]
