"""Loads hooks.c, and then pyfuse3. Where that library is missing, all here does nothing."""

import ctypes
import importlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_Divert = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t)

_library: ctypes.CDLL | None = None
_trouble = "pyfuse3 does not call it"
try:
    _library = ctypes.CDLL(str(Path(__file__).with_name("_hooks.abi3.so")), os.RTLD_GLOBAL)
except OSError as error:
    _trouble = str(error)
_pyfuse3 = ctypes.CDLL(importlib.import_module("pyfuse3").__file__)


def _pointer(name: str) -> ctypes.c_void_p:
    return ctypes.c_void_p.in_dll(_library, name) if _library else ctypes.c_void_p()


_pointer("corefs_pyfuse3").value = _pyfuse3._handle
# The address of the `c_uint32` that is to get the thread that waits for the next request.
caller = _pointer("corefs_caller")


class Write(ctypes.Structure):
    """Who makes a write, and whether with O_APPEND or O_DSYNC, which the open may not have had."""

    _fields_ = (
        *[(name, ctypes.c_uint32) for name in ("uid", "gid", "pid")],
        *[(name, ctypes.c_uint32, 1) for name in ("appends", "syncs")],
    )


_hooked = ctypes.c_int.in_dll(_library, "corefs_hooked") if _library else ctypes.c_int()
_last_write = None
if _library and hasattr(_library, "corefs_last_write"):
    _last_write = Write.in_dll(_library, "corefs_last_write")


def last_write() -> Write | None:
    """Tell of the write that has just arrived. Ask before the handler first waits."""
    return None if _last_write is None else Write.from_buffer_copy(_last_write)


def warning() -> str | None:
    """Say what is off if the hooks are not in effect. Ask after `pyfuse3.init`."""
    if _hooked.value:
        return None
    return (
        f"The compiled part of corefs is not in use ({_trouble}). So fallocate, finding holes, "
        "O_TMPFILE, birth times and interrupts are off, and the umask applies in spite of a "
        "default ACL. Install corefs again, with a C compiler and libfuse3-dev."
    )


@contextmanager
def diverting(opcodes: Iterable[int], take: Callable[[bytes], None]) -> Iterator[None]:
    """Have requests of these kinds go to `take` in place of libfuse, as the kernel sent them."""
    callback = _Divert(lambda address, size: take(ctypes.string_at(address, size)))
    name = "corefs_diverted_opcodes"
    bits = ctypes.c_uint64.in_dll(_library, name) if _library else ctypes.c_uint64()
    _pointer("corefs_divert").value = ctypes.cast(callback, ctypes.c_void_p).value
    bits.value = sum(1 << opcode for opcode in opcodes)
    try:
        yield
    finally:
        bits.value = 0
