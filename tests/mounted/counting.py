"""`corefs`, noting each request that the kernel makes. Run it with a file for the notes."""

import inspect
import os
import runpy
import sys

from corefs_fuse.mount import shim  # noqa: F401  # it must be loaded before pyfuse3

# isort: split
from corefs_fuse.mount.adapter import Adapter


def _noting(path, name, handler):
    def noting(*args):
        with open(path, "a") as notes:
            print(name, file=notes)
        return handler(*args)

    return noting


if __name__ == "__main__":
    path = os.path.abspath(sys.argv.pop(1))
    for name, handler in list(vars(Adapter).items()):
        if inspect.iscoroutinefunction(handler) and not name.startswith("_"):
            setattr(Adapter, name, _noting(path, name, handler))
    runpy.run_module("corefs_fuse", run_name="__main__")
