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

NAME = b"corefs-helper"
STAT, DIGEST, COMBINE = 17, 210, 211
WORKING = 212
COMBINE_HEADER = struct.Struct(">QIII")  # offset, strips, symbol bytes, symbols in a strip

_VERSION, _STATUS, _DATA, _ATTRS = 2, 101, 103, 105
_NO_SUCH_FILE, _FAILURE = 2, 4
_STEP_BYTES = 1 << 18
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


class _Server:
    def __init__(self) -> None:
        self._request_id = 0
        self._spoke_at = 0.0

    def run(self) -> None:
        self._send(_VERSION, 3, string(NAME) + string(b"1"))
        while True:
            header = sys.stdin.buffer.read(13)
            if len(header) < 13:
                return
            length, kind, self._request_id, path_bytes = struct.unpack(">IBII", header)
            body = sys.stdin.buffer.read(length - 9)
            self._spoke_at = time.monotonic()
            try:
                self._answer(kind, body[:path_bytes], body[path_bytes:])
            except OSError as error:
                missing = error.errno in (errno.ENOENT, errno.ENOTDIR)
                code = struct.pack(">I", _NO_SUCH_FILE if missing else _FAILURE)
                text = str(error.strerror).encode("utf-8", "replace")
                self._send(_STATUS, self._request_id, code + string(text) + string(b""))

    def _answer(self, kind: int, path: bytes, arguments: bytes) -> None:
        if kind == STAT:
            found = os.stat(path)
            times = [int(found.st_atime) & 0xFFFFFFFF, int(found.st_mtime) & 0xFFFFFFFF]
            fields = [15, found.st_size, found.st_uid, found.st_gid, found.st_mode, *times]
            self._send(_ATTRS, self._request_id, struct.pack(">IQIIIII", *fields))
            return
        if kind == DIGEST:
            result = digest(path, self._tick)
        else:
            offset, strips, symbol_bytes, width = COMBINE_HEADER.unpack_from(arguments)
            starts = range(COMBINE_HEADER.size, len(arguments), width)
            rows = [arguments[at : at + width] for at in starts]
            result = combine(path, offset, strips, symbol_bytes, rows, self._tick)
        self._send(_DATA, self._request_id, string(result))

    def _tick(self) -> None:
        # Sent by the working loop and not by a timer, so that a hung disk shows as silence.
        if time.monotonic() - self._spoke_at > _WORKING_EVERY_SECONDS:
            self._send(WORKING, self._request_id, b"")

    def _send(self, kind: int, number: int, body: bytes) -> None:
        sys.stdout.buffer.write(struct.pack(">IBI", len(body) + 5, kind, number) + body)
        sys.stdout.buffer.flush()
        self._spoke_at = time.monotonic()


if __name__ == "__main__":
    _Server().run()
