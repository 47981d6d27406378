"""SSH session channels (RFC 4254) for the paramiko transport.

paramiko's own channels block a thread for every wait, cost a round trip per step, and end the
connection when one closes during a rekey. These only ever queue messages.
"""

import struct
from collections import deque
from collections.abc import Sequence

from backends.common import excerpt, take_bytes
from backends.contract import Buffer, HostDown, HostRefused
from backends.helper import string
from backends.ssh.engine import MAX_PACKET_BYTES, Engine
from backends.ssh.transport import NO_SFTP, Receiver, SessionRefused

_OPEN, _OPENED, _OPEN_FAILED, _WINDOW_ADJUST, _DATA, _STDERR, _EOF, _CLOSE = range(90, 98)
_REQUEST, _SUCCESS, _FAILURE = range(98, 101)

# Received data is consumed at once, so the window has no buffer to protect.
_WINDOW_BYTES = 1 << 30
_KEPT_ERROR_BYTES = 1024
_BATCH_BYTES = 1 << 18  # encrypted together, while it is in the CPU's cache


class SessionChannel:
    """Takes input from the moment it is made, and sends it once the server has opened it."""

    def __init__(self, engine: Engine, number: int, command: str | None, receiver: Receiver):
        self._engine = engine
        self._command = command
        self._receiver = receiver
        self._peer: int | None = None
        self._closed = False
        self._unsent: deque[Buffer] = deque()
        self._send_window_bytes = 0
        self._packet_bytes = 0
        self._consumed_bytes = 0
        self._error_tail = b""
        limits = struct.pack(">III", number, _WINDOW_BYTES, MAX_PACKET_BYTES)
        engine.send(bytes([_OPEN]) + string(b"session") + limits)
        engine.flush()

    def write(self, parts: Sequence[Buffer]) -> None:
        if not self._closed:
            self._unsent.extend(parts)
            self._send_data()
            self._engine.flush()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._unsent.clear()
            self._send(_CLOSE)
            self._engine.flush()

    def end(self, error: HostDown) -> None:
        if not self._closed:
            self.close()
            self._receiver.lost(error)

    def handle(self, kind: int, body: memoryview) -> None:
        """Take a message, from after the channel number. A malformed one raises."""
        if kind == _OPENED:
            self._opened(*struct.unpack_from(">III", body))
        elif self._closed:
            return
        elif kind == _DATA:
            self._consume(len(body) - 4)
            self._receiver.feed(body[4:])
        elif kind == _WINDOW_ADJUST:
            self._send_window_bytes += int.from_bytes(body[:4])
            if self._unsent:
                self._send_data()
        elif kind == _STDERR:
            self._consume(len(body) - 8)
            self._error_tail = (self._error_tail + body[8:])[-_KEPT_ERROR_BYTES:]
        elif kind == _REQUEST and body[4 + int.from_bytes(body[:4])]:
            self._send(_FAILURE)  # The answer that sshd's ClientAliveInterval waits for.
        elif kind == _OPEN_FAILED:
            self.end(SessionRefused("the server allows no more sessions"))
        elif kind == _FAILURE:
            self.end(HostRefused("the server runs no commands" if self._command else NO_SFTP))
        elif kind in (_EOF, _CLOSE):
            cause = excerpt(self._error_tail) or "no cause given"
            self.end(HostDown(f"the session ended: {cause}"))

    def _opened(self, peer: int, window_bytes: int, packet_bytes: int) -> None:
        self._peer = peer
        if self._closed:
            self._send(_CLOSE)
            return
        self._send_window_bytes = window_bytes
        self._packet_bytes = max(1, min(packet_bytes, MAX_PACKET_BYTES))
        request, argument = ("exec", self._command) if self._command else ("subsystem", "sftp")
        self._send(_REQUEST, string(request.encode()) + b"\1" + string(argument.encode()))
        self._send_data()

    def _send(self, kind: int, body: bytes = b"") -> None:
        if self._peer is not None:
            self._engine.send(struct.pack(">BI", kind, self._peer) + body)

    def _consume(self, count: int) -> None:
        self._consumed_bytes += count
        if self._consumed_bytes > _WINDOW_BYTES // 2:
            self._send(_WINDOW_ADJUST, self._consumed_bytes.to_bytes(4))
            self._consumed_bytes = 0

    def _send_data(self) -> None:
        while self._unsent and self._send_window_bytes and self._peer is not None:
            limit = min(self._send_window_bytes, _BATCH_BYTES)
            parts, length = take_bytes(self._unsent, limit)
            self._send_window_bytes -= length
            self._engine.send_data(self._peer, parts, self._packet_bytes)
