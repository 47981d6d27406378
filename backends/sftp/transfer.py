"""Large reads and writes, cut into pieces and paced to the link."""

import struct
import time
from collections import deque
from collections.abc import Sequence

import numpy as np
import trio

from backends.common import take_bytes
from backends.contract import FASTEST_LINK_BYTES_PER_S, Buffer
from backends.sftp import packets
from backends.sftp.session import SftpReply, SftpSession

SAFE_PIECE_BYTES = 1 << 15  # What every server must take.

_SMALL_BYTES = 1 << 17
_ONE_PIECE_BYTES = 72 << 10
_MIN_PIECE_BYTES, _MAX_PIECE_BYTES = 1 << 14, 1 << 18  # `Window` has the reasons
_MIN_WINDOW_BYTES, _FIRST_WINDOW_BYTES, _MAX_WINDOW_BYTES = 1 << 15, 1 << 17, 1 << 23
_QUEUE_SECONDS = 0.1  # beyond two round trips: the most that a small request waits behind pieces
_UPLOAD_QUEUE_SECONDS = 0.025
# sshd spends a fifth more time on what it receives once its buffers outgrow this.
_NEAR_UPLOAD_WINDOW_BYTES = 1 << 20
_WIDE_WINDOW_BYTES = (
    1 << 20
)  # on a link this fast, each piece costs more CPU than its delay matters
_RANGE = struct.Struct(">QI")


class Window:
    """Limits the bytes in flight to what the link carries in a round trip and a little more.

    More would only queue ahead of small requests. The pieces shrink with the window, so that a
    slow link still yields a steady run of replies, which are the only sign of progress. The
    window grows past `near_bytes` only as far as the round trip calls for.
    """

    def __init__(
        self, longest_piece_bytes: int = _MAX_PIECE_BYTES, near_bytes: int = _MAX_WINDOW_BYTES
    ) -> None:
        self.turn = trio.StrictFIFOLock()
        self._longest_piece_bytes = min(longest_piece_bytes, _MAX_PIECE_BYTES)
        self._near_bytes = near_bytes
        self._size_bytes = _FIRST_WINDOW_BYTES
        self._flying_bytes = 0
        self._fastest_seconds = float("inf")
        self._room = trio.Event()

    @property
    def piece_bytes(self) -> int:
        pieces = 4 if self._size_bytes >= _WIDE_WINDOW_BYTES else 8
        return min(self._longest_piece_bytes, max(_MIN_PIECE_BYTES, self._size_bytes // pieces))

    @property
    def small_read_bytes(self) -> int:
        """The piece for a small read, where each would be another wait for the host's disk."""
        return min(self._longest_piece_bytes, self._size_bytes)

    @property
    def full(self) -> bool:
        return self._flying_bytes >= self._size_bytes

    async def wait_for_room(self) -> None:
        while self.full:
            self._room = trio.Event()
            await self._room.wait()

    def _timely_seconds(self) -> float:
        """A piece that takes longer has stood in a queue, so the window shrinks."""
        return 2 * self._fastest_seconds + _QUEUE_SECONDS

    def count(self, reply: SftpReply, size_bytes: int) -> None:
        """Count a piece until it is answered, and learn from how long that takes."""
        sent_at = time.monotonic()
        self._flying_bytes += size_bytes

        def answered(_: SftpReply) -> None:
            seconds = time.monotonic() - sent_at
            self._fastest_seconds = min(self._fastest_seconds, seconds)
            self._flying_bytes -= size_bytes
            if seconds < self._timely_seconds():
                far_bytes = int(self._fastest_seconds * FASTEST_LINK_BYTES_PER_S)
                limit_bytes = min(max(self._near_bytes, far_bytes), _MAX_WINDOW_BYTES)
                self._size_bytes = min(self._size_bytes + size_bytes, limit_bytes)
            else:
                self._size_bytes = max(self._size_bytes - size_bytes // 2, _MIN_WINDOW_BYTES)
            if not self.full:
                self._room.set()

        reply.then(answered)


class UploadWindow(Window):
    """It keeps a shorter queue on a far link, since every request waits behind its bytes."""

    def __init__(self, longest_piece_bytes: int) -> None:
        super().__init__(longest_piece_bytes, _NEAR_UPLOAD_WINDOW_BYTES)

    def _timely_seconds(self) -> float:
        return max(1.5 * self._fastest_seconds + _UPLOAD_QUEUE_SECONDS, _QUEUE_SECONDS)


class Transfer:
    """The pieces of one call. Large calls take turns in the window; small ones go straight out.

    Send the pieces inside `async with`. The last of them stay queued in the session, so that the
    requests that follow can share their packet.
    """

    def __init__(self, session: SftpSession, window: Window, total_bytes: int) -> None:
        self.failed = False
        self._session = session
        self._window = window
        self._paced = total_bytes > _SMALL_BYTES

    async def __aenter__(self) -> "Transfer":
        if self._paced:
            await self._window.turn.acquire()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._paced:
            self._window.turn.release()

    async def next_piece_bytes(self) -> int:
        """Wait until a piece may be sent, and return how long it may be."""
        if self._paced and self._window.full:
            self._session.flush()
            await self._window.wait_for_room()
        return self._window.piece_bytes

    def add(self, reply: SftpReply, size_bytes: int) -> None:
        if self._paced:
            self._window.count(reply, size_bytes)
            reply.then(self._note_failure)

    def _note_failure(self, reply: SftpReply) -> None:
        self.failed |= bool(reply.failure or reply.status)


def room_for(size_bytes: int) -> Buffer:
    """Memory for replies. If large it is not cleared, so fill it before anyone sees it."""
    if size_bytes > _SMALL_BYTES:
        return np.empty(size_bytes, np.uint8).data
    return bytearray(size_bytes)


async def download(
    session: SftpSession,
    window: Window,
    handle: bytes,
    ranges: Sequence[tuple[int, int]],
    path: bytes,
) -> Buffer:
    """Return all of the ranges, joined, or raise."""
    total_bytes = sum([length for _, length in ranges])
    result = room_for(total_bytes)
    rest = memoryview(result)
    wanted = []
    for offset, length in ranges:
        wanted.append((offset, rest[:length]))
        rest = rest[length:]
    asked: list[tuple[SftpReply, int, memoryview]] = []

    def ask(offset: int, sink: memoryview) -> SftpReply:
        reply = session.request(packets.READ, handle + _RANGE.pack(offset, len(sink)), sink=sink)
        asked.append((reply, offset, sink))
        return reply

    while wanted:
        if total_bytes <= _ONE_PIECE_BYTES:
            step = window.small_read_bytes
            for offset, rest in wanted:
                for at in range(0, len(rest), step):
                    ask(offset + at, rest[at : at + step])
        else:
            async with Transfer(session, window, total_bytes) as transfer:
                for offset, rest in wanted:
                    while rest and not transfer.failed:
                        sink = rest[: await transfer.next_piece_bytes()]
                        transfer.add(ask(offset, sink), len(sink))
                        offset, rest = offset + len(sink), rest[len(sink) :]
        session.flush()
        await asked[-1][0].wait()
        wanted, total_bytes = [], 0
        for reply, offset, sink in asked:
            if reply.kind != packets.DATA or not reply.done:
                await reply.expect(packets.DATA, path)
            if reply.filled < len(sink):  # A server may send less than it was asked for.
                wanted.append((offset + reply.filled, sink[reply.filled :]))
                total_bytes += len(sink) - reply.filled
        asked.clear()
    return result


async def upload(
    session: SftpSession,
    window: Window,
    handle: bytes,
    offset: int,
    parts: Sequence[Buffer],
    singly: bool = False,
) -> list[SftpReply]:
    """Queue the writes and return their replies, each of which the caller must check.

    It stops early only after a write that has failed. `singly` waits for each before the next.
    """
    unsent: deque[Buffer] = deque(memoryview(part).cast("B") for part in parts if len(part))
    replies = []
    async with Transfer(session, window, sum(map(len, unsent))) as transfer:
        while unsent and not transfer.failed:
            piece, length = take_bytes(unsent, await transfer.next_piece_bytes())
            replies.append(
                session.request(packets.WRITE, handle + _RANGE.pack(offset, length), piece)
            )
            transfer.add(replies[-1], length)
            if singly:
                session.flush()
                await replies[-1].wait()
            offset += length
    return replies
