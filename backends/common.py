"""Rules that every kind of host applies in the same way."""

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import trio

from backends.contract import TEMPORARY_SUFFIX, Buffer, HostError

T = TypeVar("T")

# How long progress on some requests excuses others that make none. They may be queued behind
# them on a slow link, but they may also be stuck on a disk, and that must show in the end.
EXCUSED_SECONDS = 10.0

MAX_NAMES = 500_000  # in a directory. One of blocks has some thousands
_MAX_OFFSET = 2**62
_MAX_RESULT_BYTES = 2**31


def excerpt(text: str | bytes, limit: int = 300) -> str:
    """Some of a host's text, safe for a terminal or a log: one line, of bounded length."""
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    return " ".join("".join(c if c.isprintable() else " " for c in text[:limit]).split())


def join_name(directory: str, name: str) -> bytes:
    """Return the path of `name` ("" is the directory itself), which may not lead out of it."""
    if not name:
        return directory.encode()
    if "\0" not in name and not {"", ".", ".."}.intersection(name.split("/")):
        try:
            return f"{directory.rstrip('/')}/{name}".encode(errors="surrogateescape")
        except UnicodeError:
            pass
    raise HostError(f"{name!r} is not a name inside the host's directory")


def temporary_path(path: bytes) -> bytes:
    """Return a fresh name beside `path`, of the form that the contract allows a put to leave."""
    return path + f".{secrets.token_hex(6)}{TEMPORARY_SUFFIX}".encode()


def check_range(offset: int, length: int) -> None:
    if not (0 <= offset <= _MAX_OFFSET and 0 <= length <= _MAX_RESULT_BYTES):
        raise HostError(f"{length} bytes at offset {offset} is not a valid range")


def merge_ranges(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Join each (offset, length) with the one before it where they touch; drop empty ones."""
    merged: list[tuple[int, int]] = []
    total_bytes = 0
    for offset, length in ranges:
        check_range(offset, length)
        total_bytes += length
        if merged and sum(merged[-1]) == offset:
            merged[-1] = (merged[-1][0], merged[-1][1] + length)
        elif length:
            merged.append((offset, length))
    check_range(0, total_bytes)
    return merged


def take_bytes(queue: deque[Buffer], limit: int) -> tuple[list[Buffer], int]:
    """Take up to `limit` bytes off the front of a queue, uncopied; return them and their count."""
    parts = []
    room = limit
    while queue and room:
        part = queue.popleft()
        if len(part) > room:
            view = memoryview(part)
            queue.appendleft(view[room:])
            part = view[:room]
        parts.append(part)
        room -= len(part)
    return parts, limit - room


def check_combine(offset: int, strips: int, symbol_bytes: int, rows: Sequence[bytes]) -> None:
    if symbol_bytes <= 0 or not rows or not rows[0] or len({len(row) for row in rows}) > 1:
        raise HostError("combining needs symbols, and rows of coefficients of one length")
    check_range(offset, strips * symbol_bytes * max(len(rows), len(rows[0])))


def silence_seconds(quiet_since: Sequence[float], heard_at: float) -> float:
    """Compute `Host.silence` from `time.monotonic` stamps.

    `quiet_since` has, for each queue with requests waiting, when it last made progress or began
    to wait. `heard_at` is the last progress on any queue.
    """
    if not quiet_since:
        return 0.0
    oldest = min(quiet_since)
    return max(0.0, time.monotonic() - min(max(oldest, heard_at), oldest + EXCUSED_SECONDS))


async def in_thread(function: Callable[[], T]) -> T:
    """Run a blocking call outside trio's shared limiter. Cancellation abandons it."""
    return await trio.to_thread.run_sync(
        function, abandon_on_cancel=True, limiter=trio.CapacityLimiter(1)
    )
