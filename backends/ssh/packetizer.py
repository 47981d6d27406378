"""paramiko's packet layer, on buffers in place of a socket."""

import queue
import struct
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, cast

import paramiko
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from paramiko.packet import Packetizer

from backends.contract import Buffer

_NONCE = struct.Struct(">4sQ")
_BLOCK_BYTES = 16
_MIN_PADDING_BYTES = 4


class _Gcm:
    """One direction of AES-GCM as RFC 5647 frames it. paramiko copies each packet six times."""

    def __init__(self, cipher: AESGCM, first_nonce: bytes) -> None:
        self.used_bytes = 0
        self._cipher = cipher
        self._fixed, self._counter = _NONCE.unpack(first_nonce)

    def seal(self, parts: Sequence[Buffer], size_bytes: int) -> tuple[bytes, bytes]:
        padding = _MIN_PADDING_BYTES + -(1 + size_bytes + _MIN_PADDING_BYTES) % _BLOCK_BYTES
        # GCM needs no random padding.
        plain = b"".join([padding.to_bytes(), *parts, bytes(padding)])
        length = len(plain).to_bytes(4)
        return length, self._cipher.encrypt(self._next_nonce(len(plain)), plain, length)

    def unseal(self, packet: memoryview) -> memoryview:
        plain = self._cipher.decrypt(self._next_nonce(len(packet)), packet[4:], packet[:4])
        return memoryview(plain)[1 : max(0, len(plain) - plain[0])]

    def _next_nonce(self, size_bytes: int) -> bytes:
        nonce = _NONCE.pack(self._fixed, self._counter)
        self._counter = (self._counter + 1) % 2**64
        self.used_bytes += size_bytes
        return nonce


class FedPacketizer(Packetizer):
    """paramiko's thread takes its input from `inbox`, calling `on_idle` each time it asks."""

    def __init__(self, socket: Any) -> None:
        super().__init__(socket)
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.outbox: deque[bytes] = deque()
        self.on_idle: Callable[[], None] = lambda: None
        self.sequence_number = 0
        self._packet = memoryview(b"")
        self._gcm_in: _Gcm | None = None
        self._gcm_out: _Gcm | None = None
        self._sending = threading.Lock()

    def decode(self, packet: memoryview) -> memoryview:
        """Return the payload of one whole packet, or raise if it was tampered with."""
        if self._gcm_in:
            # GCM has no use for the number, and paramiko checks it only before there are keys.
            return self._gcm_in.unseal(packet)
        self._packet = packet
        kind, message = super().read_message()
        self.sequence_number = cast(Any, message).seqno
        return memoryview(kind.to_bytes() + message.asbytes())

    def encode(self, parts: Sequence[Buffer]) -> None:
        """Add the packet with this payload to `outbox`."""
        with self._sending:  # Packets must leave in the order of their nonces.
            if self._gcm_out:
                self.outbox += self._gcm_out.seal(parts, sum(map(len, parts)))
            else:
                super().send_message(paramiko.Message(b"".join(parts)))

    def send_message(self, data: paramiko.Message) -> None:
        self.encode([data.asbytes()])

    def set_inbound_cipher(self, *arguments: Any, **named: Any) -> None:
        super().set_inbound_cipher(*arguments, **named)
        self._gcm_in = _Gcm(named["block_engine"], named["iv_in"]) if named["aead"] else None

    def set_outbound_cipher(self, *arguments: Any, **named: Any) -> None:
        super().set_outbound_cipher(*arguments, **named)
        self._gcm_out = _Gcm(named["block_engine"], named["iv_out"]) if named["aead"] else None

    def need_rekey(self) -> bool:
        used_bytes = max(gcm.used_bytes if gcm else 0 for gcm in (self._gcm_in, self._gcm_out))
        return used_bytes >= self.REKEY_BYTES or super().need_rekey()

    def read_all(self, n: int, check_rekey: bool = False) -> bytes:
        if not 0 <= n <= len(self._packet):
            raise paramiko.SSHException("a packet has an impossible length")
        data, self._packet = self._packet[:n], self._packet[n:]
        return bytes(data)

    def write_all(self, out: Any) -> None:
        self.outbox.append(out)

    def start_handshake(self, timeout: float) -> None:
        """Start no timer thread: deadlines belong to the caller."""

    def readline(self, timeout: float) -> str:
        return cast(str, self._take())

    def read_message(self) -> tuple[int, paramiko.Message]:
        return cast(tuple[int, paramiko.Message], self._take())

    def _take(self) -> object:
        self.on_idle()
        item = self.inbox.get()
        if isinstance(item, Exception):
            raise item
        return item
