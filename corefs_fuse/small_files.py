"""Reading the small files of the volume directory, whatever has become of them."""

import errno
import json
import os
from pathlib import Path
from typing import Any

from corefs_fuse.units import format_size


def read_small(path: Path, max_bytes: int) -> bytes:
    """Read a whole file. One that is over the limit raises `OSError`, as an unreadable one does."""
    # A named pipe in its place must not keep the caller waiting.
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
        size_bytes = os.fstat(file.fileno()).st_size  # a device has none
        content = file.read((size_bytes or max_bytes) + 1) if size_bytes <= max_bytes else b""
    if max(size_bytes, len(content or b"")) > max_bytes:
        raise OSError(errno.EFBIG, f"larger than its limit of {format_size(max_bytes)}")
    return content or b""


def read_json(path: Path, max_bytes: int) -> Any:
    """As `read_small`, and raise `ValueError` unless it is JSON."""
    try:
        return json.loads(read_small(path, max_bytes))
    except RecursionError:
        raise ValueError("nested too deeply") from None
