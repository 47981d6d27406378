"""Asks the kernel to leave the umask to us, which pyfuse3 has no way to say.

A default ACL overrules the umask, but a mode that the kernel has masked cannot be restored. So
libfuse gets the kernel's first request through a socket, and its answer gains one flag on the way
back. Only the layout of that answer matters here, and the kernel keeps that stable.
"""

import os
import socket
import struct
from collections.abc import Awaitable, Callable

_MESSAGE_BYTES = 65536
_FLAGS = struct.Struct("=I")
_FLAGS_AT = 28  # after the header, two version numbers and max_readahead
_DONT_MASK = 1 << 6


class _Detour:
    """While it lasts, the device's descriptor is a socket that holds the request."""

    def __init__(self, descriptor: int) -> None:
        request = os.read(descriptor, _MESSAGE_BYTES)
        self._descriptor = descriptor
        self._device = os.dup(descriptor)
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            os.dup2(theirs.fileno(), descriptor, inheritable=False)
        self._socket.send(request)

    def end(self) -> None:
        os.dup2(self._device, self._descriptor, inheritable=False)
        os.close(self._device)
        with self._socket:
            answer = bytearray(self._socket.recv(_MESSAGE_BYTES))
        if len(answer) > _FLAGS_AT:  # a refusal is only a header
            (flags,) = _FLAGS.unpack_from(answer, _FLAGS_AT)
            _FLAGS.pack_into(answer, _FLAGS_AT, flags | _DONT_MASK)
        os.write(self._descriptor, answer)


class Handshake:
    """Wraps pyfuse3's wait. libfuse answers the first request before anyone waits again."""

    def __init__(self, wait_readable: Callable[[int], Awaitable[None]]) -> None:
        self._wait_readable = wait_readable
        self._begun = False
        self._detour: _Detour | None = None

    async def wait_readable(self, descriptor: int) -> None:
        if detour := self._detour:
            self._detour = None
            detour.end()
        await self._wait_readable(descriptor)
        if not self._begun:
            self._begun = True
            self._detour = _Detour(descriptor)
