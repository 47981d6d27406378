"""System calls that `os` lacks if Python was built against an old C library, as conda-forge's is.

They are looked up in the C library of the machine that runs it.
"""

import ctypes
import errno
import os

_libc = ctypes.CDLL(None, use_errno=True)
_libc.copy_file_range.restype = ctypes.c_ssize_t
_MFD_CLOEXEC = 1
_SYS_PIDFD_OPEN = 434  # glibc has a function for it only from 2.36 on


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def memfd_create(name: bytes) -> int:
    """Open a new file in memory."""
    return _checked(_libc.memfd_create(name, _MFD_CLOEXEC))


def pidfd_open(pid: int) -> int:
    """Open a descriptor that becomes readable when a process ends."""
    return _checked(_libc.syscall(*map(ctypes.c_long, (_SYS_PIDFD_OPEN, pid, 0))))


def copy_file_range(source: int, target: int, length: int) -> int:
    """Copy from one descriptor's position to the other's, and return how much that was."""
    return _checked(_libc.copy_file_range(source, None, target, None, ctypes.c_size_t(length), 0))


def read_cached(descriptor: int, buffer: bytearray, offset: int) -> int:
    """Read what the page cache has, and return how much that was.

    Raise `BlockingIOError` if it has none, and another `OSError` if there is no telling.
    """
    if not hasattr(os, "RWF_NOWAIT"):
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
    return os.preadv(descriptor, [buffer], offset, os.RWF_NOWAIT)
