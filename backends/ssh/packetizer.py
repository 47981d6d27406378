"""paramiko's packet layer, on buffers in place of a socket."""

import queue
import struct
import threading
from collections.abc import Callable, Sequence
from typing import Any, cast

import paramiko
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from paramiko.packet import Packetizer

from backends.contract import Buffer

_NONCE = struct.Struct(">4sQ")
_BLOCK_BYTES = 16
_MIN_PADDING_BYTES = 4
_CHANNEL_DATA = 94
_DATA_HEADER = struct.Struct(">BBII")  # length of the padding, type, channel, length of the data
_HEADER_ROOM, _PADDING_ROOM = bytes(_DATA_HEADER.size), bytes(_MIN_PADDING_BYTES + _BLOCK_BYTES)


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

    def seal_data(self, channel: int, parts: Sequence[Buffer], packet_bytes: int) -> list[bytes]:
        """Cut a channel's data into packets, with one copy for all.

        Each header overwrites the end of the packet before, which is sealed by then, and the start
        of the next serves as padding.
        """
        plain = memoryview(bytearray().join([_HEADER_ROOM, *parts, _PADDING_ROOM]))
        total_bytes = len(plain) - len(_HEADER_ROOM) - len(_PADDING_ROOM)
        encrypt = self._cipher.encrypt
        sealed: list[bytes] = []
        for at in range(0, total_bytes, packet_bytes):
            count = min(packet_bytes, total_bytes - at)
            unpadded = _DATA_HEADER.size + count
            size = unpadded + _MIN_PADDING_BYTES + -(unpadded + _MIN_PADDING_BYTES) % _BLOCK_BYTES
            _DATA_HEADER.pack_into(plain, at, size - unpadded, _CHANNEL_DATA, channel, count)
            length = size.to_bytes(4)
            sealed += length, encrypt(self._next_nonce(size), plain[at : at + size], length)
        return sealed

    def unseal(self, packet: memoryview) -> memoryview:
        plain = self._cipher.decrypt(self._next_nonce(len(packet)), packet[4:], packet[:4])
        return memoryview(plain)[1 : -plain[0] or None]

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
        self.outbox: list[bytes] = []
        self.on_idle: Callable[[], None] = lambda: None
        self.sequence_number = 0
        self._packet = memoryview(b"")
        self._gcm_in: _Gcm | None = None
        self._gcm_out: _Gcm | None = None
        self._sending = threading.Lock()

    def decoder(self) -> Callable[[memoryview], memoryview]:
        """Until the keys change, it gives a whole packet's payload, or raises if that is forged."""
        # GCM has no use for the number, and paramiko checks it only before there are keys.
        return self._gcm_in.unseal if self._gcm_in else self._decode_plainly

    def _decode_plainly(self, packet: memoryview) -> memoryview:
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

    def encode_data(self, channel: int, parts: Sequence[Buffer], packet_bytes: int) -> None:
        """Add the packets that carry this data of a channel, each up to `packet_bytes` of it."""
        with self._sending:
            if self._gcm_out:
                self.outbox += self._gcm_out.seal_data(channel, parts, packet_bytes)
                return
        data = memoryview(b"".join(parts))
        for at in range(0, len(data), packet_bytes):
            piece = data[at : at + packet_bytes]
            self.encode([_DATA_HEADER.pack(0, _CHANNEL_DATA, channel, len(piece))[1:], piece])

    def take_outbox(self) -> list[bytes]:
        with self._sending:
            packets, self.outbox = self.outbox, []
        return packets

    def send_message(self, data: paramiko.Message) -> None:
        self.encode([data.asbytes()])

    def set_inbound_cipher(self, *arguments: Any, **named: Any) -> None:
        super().set_inbound_cipher(*arguments, **named)
        self._gcm_in = _Gcm(named["block_engine"], named["iv_in"]) if named["aead"] else None

    def set_outbound_cipher(self, *arguments: Any, **named: Any) -> None:
        super().set_outbound_cipher(*arguments, **named)
        self._gcm_out = _Gcm(named["block_engine"], named["iv_out"]) if named["aead"] else None

    def need_rekey(self) -> bool:
        for gcm in self._gcm_in, self._gcm_out:
            if gcm and gcm.used_bytes >= self.REKEY_BYTES:
                return True
        return super().need_rekey()

    def read_all(self, n: int, check_rekey: bool = False) -> bytes:
        if not 0 <= n <= len(self._packet):
            raise paramiko.SSHException("a packet has an impossible length")
        data, self._packet = self._packet[:n], self._packet[n:]
        return bytes(data)

    def write_all(self, out: Any) -> None:
        self.outbox.append(out)  # the version line, or a packet while `_sending` is held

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
