"""The program that runs on a host: it combines symbols and hashes files, and only ever reads.

It is sent over the connection, so it is one file, for the standard library of Python 3.6.
Its packets are framed as SFTP's are and its replies are SFTP replies, so the client needs no
second parser.
"""

import errno
import os
import struct
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from io import BufferedIOBase

NAME = b"corefs-helper"
STAT, DIGEST, COMBINE = 17, 210, 211
WORKING = 212
COMBINE_HEADER = struct.Struct(">QIII")  # offset, strips, symbol bytes, symbols in a strip
STATUS, DATA, ATTRS = 101, 103, 105

_VERSION = 2
_FAILURE, _BAD_MESSAGE = 4, 5
_STATUS_BY_ERRNO = {errno.ENOENT: 2, errno.ENOTDIR: 2, errno.EACCES: 3, errno.ENOSYS: 8}
MAX_PACKET_BYTES = 1 << 18
_MAX_COMBINED_BYTES = 1 << 26
_STEP_BYTES = 1 << 18
_HEAP_KEPT_BYTES = 1 << 21
_WORKING_EVERY_SECONDS = 0.02
_NETTLE_NAMES = ("libnettle.so.8", "libnettle.so.7", "libnettle.so.6")
_PAST_THE_END = "the range runs past the end of the file"

_tables = {1: bytes(range(256))}


def _table(coefficient: int) -> bytes:
    """Return the product of every byte with a coefficient other than zero."""
    if coefficient not in _tables:
        doubled = (x << 1 ^ (x >> 7) * 0x11D for x in _table(coefficient >> 1))
        odd = coefficient & 1
        _tables[coefficient] = bytes(x ^ byte * odd for byte, x in enumerate(doubled))
    return _tables[coefficient]


def _sum_as_integers(terms: "Iterable[bytearray]", size_bytes: int) -> bytes:
    total = 0
    for term in terms:
        total ^= int.from_bytes(term, "little")
    return total.to_bytes(size_bytes, "little")


@lru_cache(maxsize=1)
def _summer() -> "Callable[[Iterable[bytearray], int], bytes]":
    """Making integers of the terms takes most of the time, so use Nettle's XOR if it is there.

    Nettle comes with GnuTLS, which few Linux systems are without.
    """
    for name in _NETTLE_NAMES:
        try:
            import ctypes

            memxor = ctypes.CDLL(name).nettle_memxor
            break
        except (ImportError, OSError, AttributeError):
            continue
    else:
        return _sum_as_integers
    memxor.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t]

    def sum_in_place(terms: "Iterable[bytearray]", size_bytes: int) -> bytes:
        symbol = ctypes.c_char * size_bytes
        total = symbol()
        for term in terms:
            memxor(total, symbol.from_buffer(term), size_bytes)
        return total.raw

    return sum_in_place


def combine(
    path: bytes,
    offset: int,
    strips: int,
    symbol_bytes: int,
    rows: "Sequence[bytes]",
    tick: "Callable[[], None]",
) -> bytes:
    """Do the work of `Host.combine`, calling `tick` after each step."""
    result = []
    with open(path, "rb") as file:
        if offset + strips * len(rows[0]) * symbol_bytes > os.fstat(file.fileno()).st_size:
            raise OSError(errno.ERANGE, _PAST_THE_END)
        file.seek(offset)
        # A bytearray translates twice as fast as bytes, and these few stay in the CPU's cache.
        symbols = [bytearray(symbol_bytes) for _ in rows[0]] if strips else []
        for _ in range(strips):
            for symbol in symbols:
                if file.readinto(symbol) < symbol_bytes:
                    raise OSError(errno.ERANGE, _PAST_THE_END)
            for row in rows:
                result.append(_weighted_sum(row, symbols))
                tick()
    return b"".join(result)


def _weighted_sum(row: bytes, symbols: "Sequence[bytearray]") -> bytes:
    if sum(row) == 1:
        return bytes(symbols[row.index(1)])
    terms = (
        symbols[index] if coefficient == 1 else symbols[index].translate(_table(coefficient))
        for index, coefficient in enumerate(row)
        if coefficient
    )
    return _summer()(terms, len(symbols[0]))


def digest(path: bytes, tick: "Callable[[], None]") -> bytes:
    """Do the work of `Host.digest`, calling `tick` after each step."""
    import hashlib  # It loads OpenSSL, for which no login should wait.

    state = hashlib.sha256()
    with open(path, "rb", buffering=0) as file:
        if hasattr(os, "posix_fadvise"):
            # A good copy in the page cache would hide a bad one on the disk.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for data in iter(lambda: file.read(_STEP_BYTES), b""):
            state.update(data)
            tick()
    return state.digest()


def string(data: bytes) -> bytes:
    """Encode an SSH string."""
    return struct.pack(">I", len(data)) + data


class Fields:
    """The body of a request. One that is cut short raises `struct.error`."""

    def __init__(self, body: bytes) -> None:
        self.rest = memoryview(body)

    def numbers(self, layout: str) -> "tuple[int, ...]":
        values = struct.unpack_from(layout, self.rest)
        self.rest = self.rest[struct.calcsize(layout) :]
        return values

    def string(self) -> bytes:
        (length,) = self.numbers(">I")
        if length > len(self.rest):
            raise struct.error("a string is cut short")
        value, self.rest = self.rest[:length], self.rest[length:]
        return bytes(value)


def attributes(found: "os.stat_result", size_bytes: int) -> bytes:
    """Encode a file's attributes as SFTP does."""
    times = [int(found.st_atime) & 0xFFFFFFFF, int(found.st_mtime) & 0xFFFFFFFF]
    return struct.pack(
        ">IQIIIII", 15, size_bytes, found.st_uid, found.st_gid, found.st_mode, *times
    )


def status(code: int, text: str = "") -> "tuple[int, bytes]":
    """Make a reply that has no result."""
    return STATUS, struct.pack(">I", code) + string(text.encode("utf-8", "replace")) + string(b"")


class Server:
    """Answers requests one at a time, until its input ends or stops being packets."""

    def __init__(self, requests: BufferedIOBase, replies: BufferedIOBase) -> None:
        self._requests, self._replies = requests, replies
        self._request_id = 0
        self._spoke_at = 0.0

    def serve(self, extensions: "Iterable[tuple[bytes, bytes]]" = ((NAME, b"1"),)) -> None:
        # After it has freed a block this large, glibc keeps freed memory for the next request. It
        # would otherwise hand it back each time, and page faults would take a third of the work.
        bytes(_HEAP_KEPT_BYTES)
        self._send(_VERSION, 3, b"".join(string(name) + string(text) for name, text in extensions))
        while True:
            packet = self.receive()
            if not packet:
                return
            self._spoke_at = time.monotonic()
            fields = Fields(packet)
            kind, self._request_id = fields.numbers(">BI")
            try:
                kind, body = self.answer(kind, fields)
            except OSError as error:
                code = _STATUS_BY_ERRNO.get(error.errno or 0, _FAILURE)
                kind, body = status(code, str(error.strerror))
            except (struct.error, ValueError, OverflowError):
                kind, body = status(_BAD_MESSAGE, "the request is malformed")
            self._send(kind, self._request_id, body)

    def receive(self) -> bytes:
        """Return the next packet, or nothing if it is cut short or has an impossible length."""
        length = int.from_bytes(self._requests.read(4), "big")
        packet = self._requests.read(length) if 5 <= length <= MAX_PACKET_BYTES else b""
        return packet if len(packet) == length else b""

    def answer(self, kind: int, fields: Fields) -> "tuple[int, bytes]":
        """Carry out a request, and return the type and the body of its reply."""
        return self.compute(kind, fields.string(), fields)

    def compute(self, kind: int, path: bytes, fields: Fields) -> "tuple[int, bytes]":
        if kind == STAT:
            found = os.stat(path)
            return ATTRS, attributes(found, found.st_size)
        if kind == DIGEST:
            return DATA, string(digest(path, self._tick))
        offset, strips, symbol_bytes, width = fields.numbers(COMBINE_HEADER.format)
        rows = [bytes(fields.rest[at : at + width]) for at in range(0, len(fields.rest), width)]
        if not (rows and len(rows[-1]) == width and symbol_bytes):
            raise ValueError
        # A small symbol takes more memory than its bytes.
        if strips * max(len(rows), width) * max(symbol_bytes, 64) > _MAX_COMBINED_BYTES:
            raise OSError(errno.E2BIG, "that is too much to combine at once")
        return DATA, string(combine(path, offset, strips, symbol_bytes, rows, self._tick))

    def _tick(self) -> None:
        # Sent by the working loop and not by a timer, so that a hung disk shows as silence.
        if time.monotonic() - self._spoke_at > _WORKING_EVERY_SECONDS:
            self._send(WORKING, self._request_id, b"")

    def _send(self, kind: int, number: int, body: bytes) -> None:
        self._replies.write(struct.pack(">IBI", len(body) + 5, kind, number) + body)
        self._replies.flush()
        self._spoke_at = time.monotonic()


if __name__ == "__main__":
    Server(sys.stdin.buffer, sys.stdout.buffer).serve()  # type: ignore[arg-type]
