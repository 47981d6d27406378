"""The mount option `nosymfollow`. libfuse does not know it, so it is set once the mount is made."""

import ctypes
import os
import struct
from pathlib import Path

from corefs_fuse.daemon import mount_table
from corefs_fuse.errors import CorefsError

_AT_EMPTY_PATH = 0x1000
_MOUNT_ATTR_NOSYMFOLLOW = 0x200000


def forbid_following(mountpoint: Path) -> None:
    """This takes root. If it fails, the mount is taken away rather than left open to links."""
    attributes = struct.pack("4Q", _MOUNT_ATTR_NOSYMFOLLOW, 0, 0, 0)
    size = ctypes.c_size_t(len(attributes))
    # The descriptor holds on to one mount, though the path's owner may change where it leads.
    descriptor = os.open(mountpoint, os.O_PATH)
    try:
        place = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        if not mount_table.mounted_at(place):
            raise CorefsError(f"{mountpoint} no longer leads to the mount. Mount it again.")
        call = getattr(ctypes.CDLL(None, use_errno=True), "mount_setattr", None)
        if call and call(descriptor, b"", _AT_EMPTY_PATH, attributes, size) == 0:
            return
    finally:
        os.close(descriptor)
    cause = os.strerror(ctypes.get_errno()) if call else "the C library is too old"
    mount_table.detach(place, lazily=True)
    raise CorefsError(f"nosymfollow cannot be set: {cause}. It needs root, and Linux 5.14.")
