"""System calls that Python lacks, or that take several steps. They raise `OSError`."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

AT_CWD = -100

_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


@contextmanager
def opened(path: Path | str, flags: int, at: int = AT_CWD) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666, dir_fd=at)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def sync(path: Path | str) -> None:
    """Commit all that was changed through the mount that has this path."""
    with opened(path, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)


def rename_with(
    flags: int, old: Path | str, new: Path | str, at: int = AT_CWD, new_at: int = AT_CWD
) -> None:
    _checked(_libc.renameat2(at, os.fsencode(old), new_at, os.fsencode(new), flags))


def link_descriptor(descriptor: int, path: Path | str, at: int = AT_CWD) -> None:
    source, follow = b"/proc/self/fd/%d" % descriptor, 0x400
    _checked(_libc.linkat(AT_CWD, source, at, os.fsencode(path), follow))


def fallocate(descriptor: int, mode: int, offset: int, length: int) -> None:
    _checked(_libc.fallocate64(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def copy_file_range(source: int, target: int, length: int, start: int, to: int) -> int:
    begin, end = (ctypes.byref(ctypes.c_int64(offset)) for offset in (start, to))
    return _checked(_libc.copy_file_range(source, begin, target, end, ctypes.c_size_t(length), 0))
