"""Many requests in flight on one stream, each reply matched to its request and checked."""

import contextlib
import time
from collections.abc import Callable, Sequence

import trio

from backends import helper
from backends.common import excerpt
from backends.contract import Buffer, HostDown, HostError, NotFound
from backends.sftp import packets
from backends.sftp.packets import HEADER, ProtocolError
from backends.ssh.transport import Channel

# OpenSSH does one request at a time. Other servers borrow its extensions, but not in its order.
_OPENSSH_EXTENSIONS = [
    packets.POSIX_RENAME,
    packets.STATVFS,
    b"fstatvfs@openssh.com",
    b"hardlink@openssh.com",
    packets.FSYNC,
]
_DATA_HEADER_BYTES = HEADER.size + 4
_NOTHING = memoryview(b"")


def _wanted_bytes(start: Buffer) -> int:
    """How much of a packet is needed to act on it, as far as its start tells."""
    if len(start) < HEADER.size:
        return HEADER.size
    length, kind, _ = HEADER.unpack_from(start)
    wanted: int = _DATA_HEADER_BYTES if kind == packets.DATA else 4 + length
    if not HEADER.size <= wanted <= packets.MAX_REPLY_BYTES:
        raise ProtocolError("a reply has an impossible length")
    return wanted


class SftpReply:
    """The answer to one request, once it has come. A lost session answers with `failure`."""

    __slots__ = ("_callbacks", "body", "done", "failure", "filled", "kind", "sink")

    def __init__(self, sink: memoryview | None) -> None:
        self.sink = sink
        self.done = False
        self.kind = 0
        self.body = b""
        self.filled = 0
        self.failure: HostDown | None = None
        self._callbacks: list[Callable[[SftpReply], object]] = []

    @property
    def status(self) -> int | None:
        """The code, if the answer is a status."""
        return int.from_bytes(self.body[:4]) if self.kind == packets.STATUS else None

    def then(self, callback: Callable[["SftpReply"], object]) -> None:
        """Call back when the answer is in, even if whoever asked has been cancelled."""
        if self.done:
            callback(self)
        else:
            self._callbacks.append(callback)

    def finish(self) -> None:
        self.done = True
        self.sink = None
        while self._callbacks:
            self._callbacks.pop(0)(self)

    async def wait(self) -> "SftpReply":
        """Wait for the answer. Raises only if the session is lost."""
        if not self.done:
            event = trio.Event()
            self.then(lambda _: event.set())
            await event.wait()
        if self.failure:
            raise HostDown(str(self.failure))
        return self

    async def expect(self, kind: int, path: bytes) -> bytes:
        """Return the body of an answer of this kind (a status must be OK), or raise."""
        await self.wait()
        if self.kind != kind or self.status:
            raise self.error(path)
        return self.body

    def error(self, path: bytes) -> HostError:
        """Describe an answer that is not the one hoped for."""
        if self.failure:
            return HostDown(str(self.failure))
        if not self.status:
            return ProtocolError("a reply does not fit its request")
        code, text = packets.parse_status(self.body)
        if code == packets.EOF:
            text = "the range runs past the end of the file"
        message = f"{excerpt(path)}: {text or f'error {code}'}"
        return NotFound(message) if code == packets.NO_SUCH_FILE else HostError(message)


class SftpSession:
    """Speaks to an SFTP server, or to the helper, which frames its packets the same way.

    `request` only queues; nothing is sent until `flush`, so that a batch shares one packet.
    """

    def __init__(self) -> None:
        self.first_output = SftpReply(None)
        self.greeting = SftpReply(None)
        self.extensions: dict[bytes, bytes] = {}
        self.in_order = False
        self.failure: HostDown | None = None
        self.on_lost: Callable[[HostDown], None] = lambda _: None
        self.heard_at = 0.0
        self._waiting_since = 0.0
        self._channel: Channel | None = None
        self._pending: dict[int, SftpReply] = {}
        self._next_id = 0
        self._unsent: list[Buffer] = []
        self._partial = bytearray()
        self._filling: tuple[int, SftpReply, memoryview] | None = None

    def attach(self, channel: Channel, opening: bytes) -> None:
        """Begin with the bytes that make the other side send its greeting."""
        self._channel = channel
        self.write(opening)

    def write(self, data: bytes) -> None:
        """Send bytes that are not a request."""
        if data and not self.failure:
            self._unsent.append(data)
            self.flush()

    def idle_seconds(self) -> float:
        return 0.0 if self._pending else time.monotonic() - self.heard_at

    def quiet_since(self) -> float | None:
        """When the requests that are waiting last saw progress; None if there are none."""
        return max(self._waiting_since, self.heard_at) if self._pending else None

    def request(
        self, kind: int, body: bytes, data: Sequence[Buffer] = (), sink: memoryview | None = None
    ) -> SftpReply:
        """Queue a packet made of `body` and `data`. The data of its reply goes into `sink`."""
        reply = SftpReply(sink)
        if self.failure:
            reply.failure = self.failure
            reply.finish()
            return reply
        if not self._pending:
            self._waiting_since = time.monotonic()
        self._next_id = number = (self._next_id + 1) & 0xFFFFFFFF
        self._pending[number] = reply
        length = 5 + len(body) + sum(map(len, data))
        self._unsent.append(HEADER.pack(length, kind, number) + body)
        self._unsent += data
        return reply

    def extended(self, name: bytes, body: bytes) -> SftpReply:
        return self.request(packets.EXTENDED, helper.string(name) + body)

    def flush(self) -> None:
        if self._unsent and self._channel:
            unsent, self._unsent = self._unsent, []
            self._channel.write(unsent)

    def send(self, kind: int, body: bytes) -> SftpReply:
        reply = self.request(kind, body)
        self.flush()
        return reply

    def close_handle(self, opening: SftpReply) -> None:
        """Close what an OPEN gave, now or when it does, without waiting for the outcome."""

        def close(_: SftpReply) -> None:
            if opening.kind == packets.HANDLE:
                with contextlib.suppress(ProtocolError):
                    self.send(packets.CLOSE, packets.parse_handle(opening.body))

        opening.then(close)

    def feed(self, data: memoryview) -> None:
        if self.failure:
            return
        self.heard_at = time.monotonic()
        try:
            if not self.greeting.done:
                self.first_output.finish()
                data = self._take_greeting(data)
            while data and not self.failure:
                data = self._fill(data) if self._filling else self._take_packet(data)
        except ProtocolError as error:
            self.lost(error)

    def lost(self, error: HostDown) -> None:
        """Fail every request, now and from now on, and end the session."""
        if self.failure:
            return
        self.failure = error
        waiting = [self.first_output, self.greeting, *self._pending.values()]
        self._pending.clear()
        self._unsent.clear()
        self._filling = None
        for reply in waiting:
            if not reply.done:
                reply.kind, reply.failure = 0, error
                reply.finish()
        if self._channel:
            self._channel.close()
        self.on_lost(error)

    def _take_greeting(self, data: memoryview) -> memoryview:
        self._partial += data
        seen = bytes(self._partial)
        greeting = packets.parse_greeting(seen)
        if greeting is None:
            return data[:0]
        self.extensions, end = greeting
        self.in_order = list(self.extensions)[:5] == _OPENSSH_EXTENSIONS
        self._partial.clear()
        self.greeting.finish()
        return memoryview(seen)[end:]

    def _take_packet(self, data: memoryview) -> memoryview:
        """Consume bytes up to the end of one packet, or of the header of a DATA packet."""
        partial = self._partial
        if not partial and len(data) >= (wanted := _wanted_bytes(data)):
            packet, data = data[:wanted], data[wanted:]
        else:
            while (missing := _wanted_bytes(partial) - len(partial)) > 0:
                if not data:
                    return data
                partial += data[:missing]
                data = data[missing:]
            packet, self._partial = memoryview(partial), bytearray()
        length, kind, number = HEADER.unpack_from(packet)
        body = bytes(packet[HEADER.size :])
        reply = self._pending.get(number)
        if reply is None:
            raise ProtocolError("a reply answers no request")
        if kind == packets.DATA:
            count = int.from_bytes(body)
            if reply.sink is None or not 0 < count <= len(reply.sink) or length != count + 9:
                raise ProtocolError("data does not fit its request")
            reply.filled = count
            self._filling = (number, reply, reply.sink[:count])
        elif kind == packets.STATUS and len(body) < 4:
            raise ProtocolError("a status is cut short")
        elif kind != helper.WORKING or helper.NAME not in self.extensions:
            reply.body = body
            self._answer(number, reply, kind)
        return data

    def _fill(self, data: memoryview) -> memoryview:
        assert self._filling
        number, reply, room = self._filling
        if (count := len(data)) < len(room):
            room[:count] = data
            self._filling = (number, reply, room[count:])
            return _NOTHING
        room[:] = data[: len(room)]
        self._filling = None
        self._answer(number, reply, packets.DATA)
        return data[len(room) :]

    def _answer(self, number: int, reply: SftpReply, kind: int) -> None:
        if next(iter(self._pending)) != number:
            self.in_order = False
        del self._pending[number]
        reply.kind = kind
        reply.finish()
