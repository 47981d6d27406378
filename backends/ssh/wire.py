"""A socket with a send queue, so that writing never waits."""

import itertools
import socket
from collections import deque
from collections.abc import Iterable

import trio

from backends.contract import Buffer

_MAX_PARTS = 256


class Wire:
    """Owns a socket. A failed send drops the queue; the reader then finds the end of stream."""

    def __init__(self, sock: socket.socket, nursery: trio.Nursery) -> None:
        sock.setblocking(False)
        self._socket = sock
        self._nursery = nursery
        self._queue: deque[Buffer] = deque()
        self._draining = False
        self._closed = False

    def write(self, parts: Iterable[Buffer]) -> None:
        if self._closed:
            return
        self._queue.extend(parts)
        if not self._draining and not self._send():
            self._draining = True
            self._nursery.start_soon(self._drain)

    async def read_into(self, buffer: memoryview) -> int:
        """Wait for bytes and return their count, which is 0 when the stream ends for any cause."""
        while not self._closed:
            try:
                await trio.lowlevel.wait_readable(self._socket)
                return self._socket.recv_into(buffer)
            except BlockingIOError:
                continue
            except (OSError, trio.ClosedResourceError):
                break
        return 0

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._queue.clear()
            trio.lowlevel.notify_closing(self._socket)
            self._socket.close()

    def _send(self) -> bool:
        """Send what the socket takes now, and tell whether that was all."""
        queue = self._queue
        while queue:
            parts = list(itertools.islice(queue, _MAX_PARTS))
            try:
                sent = self._socket.sendmsg(parts, (), socket.MSG_NOSIGNAL)
            except BlockingIOError:
                return False
            except OSError:
                queue.clear()
                break
            if len(parts) == len(queue) and sent == sum(map(len, parts)):
                queue.clear()
                break
            while queue and sent >= len(queue[0]):
                sent -= len(queue.popleft())
            if sent:
                queue[0] = memoryview(queue[0])[sent:]
        return True

    async def _drain(self) -> None:
        while not self._send():
            try:
                await trio.lowlevel.wait_writable(self._socket)
            except trio.ClosedResourceError:
                return
        self._draining = False
