"""The requests that pyfuse3 does not pass on: decodes each, calls its handler and answers.

The layouts are those of <linux/fuse.h>, which the kernel keeps stable. libfuse has no part in it,
so its version does not matter.
"""

import errno
import os
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from pyfuse3 import EntryAttributes, FileInfo, FUSEError

from corefs_fuse.mount.shim.interrupts import Worker

_IN_HEADER = struct.Struct("=IIQQIII4x")
_OUT_HEADER = struct.Struct("=IiQ")
_FOPEN_DIRECT_IO, _FOPEN_KEEP_CACHE = 1, 2
_STATX_BASIC_STATS, _STATX_BTIME = 0x7FF, 0x800


class KernelRequest(NamedTuple):
    """Its header, which also serves as the `RequestContext` that only pyfuse3 can make."""

    size: int
    opcode: int
    unique: int
    inode: int
    uid: int
    gid: int
    pid: int
    umask: int = 0


class Handlers(Protocol):
    """Like those of pyfuse3, they raise nothing but `FUSEError`."""

    async def fallocate(self, fh: int, mode: int, off: int, length: int) -> None: ...

    async def lseek(self, fh: int, off: int, whence: int) -> int: ...

    async def copy_file_range(
        self, fh_in: int, off_in: int, fh_out: int, off_out: int, length: int
    ) -> int: ...

    async def tmpfile(
        self, parent_inode: int, mode: int, flags: int, ctx: Any
    ) -> tuple[FileInfo, EntryAttributes]: ...

    async def statx(self, inode: int, ctx: Any) -> tuple[EntryAttributes, int]:
        """Return the attributes, and the time of birth in nanoseconds."""


def _split(time_ns: float) -> tuple[int, int]:
    return divmod(int(time_ns), 10**9)


async def _fallocate(handlers: Handlers, _: KernelRequest, body: bytes) -> bytes:
    fh, off, length, mode = struct.unpack_from("=QQQI", body)
    await handlers.fallocate(fh, mode, off, length)
    return b""


async def _lseek(handlers: Handlers, _: KernelRequest, body: bytes) -> bytes:
    return struct.pack("=Q", await handlers.lseek(*struct.unpack_from("=QqI", body)))


async def _copy_file_range(handlers: Handlers, _: KernelRequest, body: bytes) -> bytes:
    copied_bytes = await handlers.copy_file_range(*struct.unpack_from("=QQ8xQQQ", body))
    return struct.pack("=I4x", copied_bytes)


async def _tmpfile(handlers: Handlers, request: KernelRequest, body: bytes) -> bytes:
    flags, mode, umask = struct.unpack_from("=III", body)
    file, new = await handlers.tmpfile(request.inode, mode, flags, request._replace(umask=umask))
    valid_s, valid_ns = _split(new.attr_timeout * 1e9)
    times = map(_split, (new.st_atime_ns, new.st_mtime_ns, new.st_ctime_ns))
    seconds, nanoseconds = zip(*times, strict=True)
    open_flags = file.direct_io * _FOPEN_DIRECT_IO | file.keep_cache * _FOPEN_KEEP_CACHE
    return (
        struct.pack("=QQ8xQ4xI", new.st_ino, new.generation, valid_s, valid_ns)  # fuse_entry_out
        + struct.pack("=3Q3q3I", new.st_ino, new.st_size, new.st_blocks, *seconds, *nanoseconds)
        + struct.pack("=4I4xI4x", new.st_mode, new.st_nlink, new.st_uid, new.st_gid, new.st_blksize)
        + struct.pack("=QI4x", file.fh, open_flags)  # fuse_open_out
    )


async def _statx(handlers: Handlers, request: KernelRequest, _: bytes) -> bytes:
    found, born_ns = await handlers.statx(request.inode, request)
    times = found.st_atime_ns, born_ns, found.st_ctime_ns, found.st_mtime_ns
    return (
        struct.pack("=QI20x", *_split(found.attr_timeout * 1e9))  # fuse_statx_out
        + struct.pack("=II8x", _STATX_BASIC_STATS | _STATX_BTIME, found.st_blksize)
        + struct.pack("=3IH2x", found.st_nlink, found.st_uid, found.st_gid, found.st_mode)
        + struct.pack("=3Q8x", found.st_ino, found.st_size, found.st_blocks)
        + b"".join(struct.pack("=qI4x", *_split(time_ns)) for time_ns in times)
        + struct.pack("=II120x", os.major(found.st_rdev), os.minor(found.st_rdev))
    )


BY_OPCODE: dict[int, Callable[[Handlers, KernelRequest, bytes], Awaitable[bytes]]] = {
    43: _fallocate,
    46: _lseek,
    47: _copy_file_range,
    51: _tmpfile,
    52: _statx,
}


async def answer(handlers: Handlers, device: int, allow_root: bool, message: bytes) -> None:
    """With `allow_root` the kernel lets all users in, and leaves it to us to turn them away."""
    request, reply, error = KernelRequest(*_IN_HEADER.unpack_from(message)), b"", 0
    with Worker(request.pid):
        try:
            if allow_root and request.uid not in (0, os.getuid()):
                raise FUSEError(errno.EACCES)
            reply = await BY_OPCODE[request.opcode](handlers, request, message[_IN_HEADER.size :])
        except FUSEError as refusal:
            error = refusal.errno
    header = _OUT_HEADER.pack(_OUT_HEADER.size + len(reply), -error, request.unique)
    with suppress(OSError):  # the connection was aborted
        os.write(device, header + reply)
