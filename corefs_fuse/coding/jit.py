"""Python functions as machine code. Only the first process to need one has numba compile it."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from numpy.typing import NDArray

from corefs_fuse import machine_code

# How a compiled function sees an array: by its first element, and with no shape or bounds.
BytePointer = Any
WordPointer = Any


def address(array: NDArray[Any]) -> int:
    return array.ctypes.data


def compiled(module: str, name: str, kinds: str, *, nogil: bool) -> Callable[..., int]:
    """A module's function, which may neither allocate nor raise, as it runs without numba.

    `kinds` has a letter for each argument: an `i`nteger, or the address of `b`ytes or `w`ords.
    """

    def emit() -> str:
        from numba import cfunc, types

        pointers = {"b": types.CPointer(types.uint8), "w": types.CPointer(types.int64)}
        signature = types.int64(*[pointers.get(kind, types.int64) for kind in kinds])
        made = cfunc(signature, error_model="numpy")(getattr(import_module(module), name))
        return str(made.inspect_llvm()).replace(made.native_name, name)

    entry = machine_code.load(name, [module, __name__], emit)
    return machine_code.function_at(entry, len(kinds), nogil=nogil)
