"""paramiko's Transport, fed from trio.

paramiko does the key exchanges and the ciphers. Its thread never touches the socket: packets are
read and decrypted on the trio thread, and only those that belong neither to the login nor to a
channel are passed to it. So data takes no trip through another thread, nothing blocks on
a silent peer, and nothing is sent at a moment when a rekey forbids it.

This module and the packetizer rely on paramiko's internals.
"""

import contextlib
import logging
import struct
import threading
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import paramiko
import trio
from paramiko.packet import NeedRekeyException

from backends.common import excerpt
from backends.contract import Buffer, HostBusy, HostDown
from backends.ssh.packetizer import FedPacketizer
from backends.ssh.transport import TURNED_AWAY
from backends.ssh.wire import Wire

MAX_PACKET_BYTES = 1 << 17
LOGIN_SUCCESS, LOGIN_BANNER = 52, 53

_BUFFER_BYTES = 1 << 19
_LONGEST_PACKET_BYTES = 1 << 18
_LONGEST_LINE_BYTES = 8192
_MAX_LOGIN_MESSAGES = 100
_LOGIN_MESSAGES = (6, 51, LOGIN_SUCCESS, LOGIN_BANNER, 60)
_CHANNEL_MESSAGES = frozenset(range(91, 101))
_LENGTH = struct.Struct(">I")

# paramiko logs a traceback for every lost connection; we report the cause ourselves.
_LOG = logging.getLogger("backends.paramiko")
_LOG.addHandler(logging.NullHandler())
_LOG.propagate = False


class _NoSocket:
    _closed = True

    def settimeout(self, seconds: float) -> None:
        """Nothing waits on this object."""

    def close(self) -> None:
        """The socket belongs to the wire."""


class _Transport(paramiko.Transport):
    packetizer: FedPacketizer

    def run(self) -> None:
        try:
            super().run()
        finally:
            self.packetizer.on_idle()


class Engine:
    """Runs one connection. `on_message` gets each message that belongs to a channel."""

    def __init__(self, wire: Wire, on_message: Callable[[memoryview], None]) -> None:
        self.transport = _Transport(cast(Any, _NoSocket()), packetizer_class=FedPacketizer)
        self.transport.set_log_channel(_LOG.name)
        self.failure: Exception | None = None
        self._wire = wire
        self._on_message = on_message
        self._packetizer = self.transport.packetizer
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._unread = self._buffer[:0]
        self._held: deque[Callable[[], None]] = deque()  # each encodes a message
        self._login_messages: deque[bytes] | None = None  # from when the first is awaited
        self._logged_in = False
        self._thread_idle = trio.Semaphore(0)
        self._changed = trio.Event()
        token = trio.lowlevel.current_trio_token()

        def on_idle() -> None:
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(self._thread_idle.release)

        self._packetizer.on_idle = on_idle

    @property
    def session_id(self) -> bytes:
        return cast(bytes, self.transport.session_id)

    @property
    def signature_algorithms(self) -> list[str]:
        """Those that the server has said it takes from users' keys, if it has."""
        listed = cast(Any, self.transport).server_extensions.get("server-sig-algs", b"")
        return [name for name in listed.decode(errors="replace").split(",") if name]

    async def run(self, keys_exchanged: threading.Event) -> None:
        """Serve the connection until it ends, and leave the cause in `failure`."""
        try:
            self.transport.start_client(keys_exchanged)
            await self._await_thread()
            await self._pass_version()
            while True:
                await self._pass_packets()
                await self._receive()
        except Exception as error:  # paramiko and its ciphers raise many kinds on bad input.
            self.failure = error
        finally:
            self.failure = self.failure or HostDown("the connection was closed")
            self._packetizer.inbox.put(EOFError())
            self._changed.set()

    async def wait_for(self, event: threading.Event) -> None:
        """Wait for paramiko to set an event. Raises `failure` if the connection ends."""
        self.flush()
        while self.failure is None and not (event.is_set() and self.transport.is_active()):
            await self._changed.wait()
        if self.failure is not None:
            raise self.failure

    async def next_login_message(self) -> bytes:
        """Send what is queued, and wait for the server's next word on the login."""
        if self._login_messages is None:
            self._login_messages = deque()
        self.flush()
        while not self._login_messages:
            if self.failure is not None:
                raise self.failure
            await self._changed.wait()
        return self._login_messages.popleft()

    def send(self, *message: Buffer) -> None:
        """Queue a message until the next `flush` outside a key exchange."""
        self._held.append(partial(self._packetizer.encode, message))

    def send_data(self, channel: int, parts: Sequence[Buffer], packet_bytes: int) -> None:
        """Likewise queue a channel's data, which may take several packets."""
        self._held.append(partial(self._packetizer.encode_data, channel, parts, packet_bytes))

    def flush(self) -> None:
        packetizer, held = self._packetizer, self._held
        if held and self.failure is None:
            with self.transport.clear_to_send_lock:
                if self.transport.clear_to_send.is_set():
                    while held:
                        held.popleft()()
        if packetizer.outbox:
            self._wire.write(packetizer.take_outbox())

    async def _receive(self) -> None:
        kept = len(self._unread)
        self._buffer[:kept] = self._unread
        count = await self._wire.read_into(self._buffer[kept:])
        if not count and not self.transport.remote_version:
            raise HostBusy(TURNED_AWAY)
        if not count:
            raise HostDown("the connection ended")
        self._unread = self._buffer[: kept + count]

    async def _pass_version(self) -> None:
        while not self.transport.remote_version:
            unread = self._unread
            line, newline, _ = bytes(unread[:_LONGEST_LINE_BYTES]).partition(b"\n")
            if newline:
                self._unread = unread[len(line) + 1 :]
                await self._hand_over(line.removesuffix(b"\r").decode(errors="replace"))
            elif len(line) == _LONGEST_LINE_BYTES:
                raise HostDown("what answers there is not an SSH server")
            else:
                await self._receive()

    async def _pass_packets(self) -> None:
        packetizer, transport = self._packetizer, self.transport
        while (payload := self._pass_channel_messages()) is not None:
            if payload[0] in _LOGIN_MESSAGES and self._login_messages is not None:
                if self._logged_in or len(self._login_messages) > _MAX_LOGIN_MESSAGES:
                    raise HostDown("the server answers logins that were not asked for")
                self._logged_in = payload[0] == LOGIN_SUCCESS
                self._login_messages.append(bytes(payload))
                self._announce_change()
            else:
                message = paramiko.Message(bytes(payload[1:]))
                cast(Any, message).seqno = packetizer.sequence_number
                await self._hand_over((payload[0], message))
        if packetizer.need_rekey() and not transport.in_kex:
            await self._hand_over(NeedRekeyException())
        self.flush()

    def _pass_channel_messages(self) -> memoryview | None:
        """Pass on whole packets. Return the first that is no channel's: it may change the keys."""
        unread, at = self._unread, 0
        decode, framing_bytes = self._packetizer.decoder(), 4 + self._packetizer.get_mac_size_in()
        other, size = None, len(unread)
        while other is None and at + 4 <= size:
            # The length is in the clear with the ciphers and MACs that we offer.
            end = at + framing_bytes + _LENGTH.unpack_from(unread, at)[0]
            if end - at > _LONGEST_PACKET_BYTES:
                raise HostDown("the server sent a packet that is too long")
            if end > size:
                break
            payload, at = decode(unread[at:end]), end
            if payload[0] in _CHANNEL_MESSAGES and self._logged_in:
                self._on_message(payload)
            else:
                other = payload
        self._unread = unread[at:]
        return other

    async def _hand_over(self, item: object) -> None:
        self._packetizer.inbox.put(item)
        await self._await_thread()

    async def _await_thread(self) -> None:
        await self._thread_idle.acquire()
        if not self.transport.is_active():
            raise self.transport.get_exception() or HostDown("the server ended the connection")
        self.flush()
        self._announce_change()

    def _announce_change(self) -> None:
        self._changed.set()
        self._changed = trio.Event()


def as_host_down(error: Exception) -> HostDown:
    """Turn whatever ended a connection into the contract's error."""
    if isinstance(error, HostDown):
        return error
    return HostDown(f"the connection failed: {excerpt(str(error)) or type(error).__name__}")
