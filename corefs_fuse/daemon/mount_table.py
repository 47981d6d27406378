"""The kernel's table of mounts: finding those of corefs in it, and taking one out."""

import errno
import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

from corefs_fuse.errors import CorefsError

FILESYSTEM_TYPE = "fuse.corefs"


def resolve(mountpoint: Path) -> Path:
    """The canonical path, found without asking a mount there, which may be dead or busy."""
    path = mountpoint.absolute()
    if path.name in ("", ".."):
        return Path(os.path.realpath(path))
    path = Path(os.path.realpath(path.parent)) / path.name
    return path if volume_mounted_at(path) else Path(os.path.realpath(path))


class Mounted(NamedTuple):
    volume: Path
    device: str  # tells one mount's process from another's, whatever the paths
    root: Path  # the directory of the volume that it shows, which a bind mount may choose


def _topmost_mounts() -> dict[Path, Mounted | None]:
    """By mount point. None stands for another kind of filesystem."""

    def unescape(field: bytes) -> Path:
        return Path(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field)))

    found = {}
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]:
        place, _, filesystem = line.partition(b" - ")
        _, _, device, root, target = place.split(b" ")[:5]
        kind, source = filesystem.split(b" ")[:2]
        mounted = Mounted(unescape(source), device.decode(), unescape(root))
        found[unescape(target)] = mounted if kind == FILESYSTEM_TYPE.encode() else None
    return found


def mounted_at(mountpoint: Path) -> Mounted | None:
    """The topmost mount there, if it is one of corefs."""
    return _topmost_mounts().get(mountpoint)


def mountpoints_of(volume: Path) -> list[Path]:
    real = os.path.realpath(volume)
    mounts = _topmost_mounts().items()
    return [place for place, each in mounts if each and os.path.realpath(each.volume) == real]


def volume_mounted_at(mountpoint: Path) -> Path | None:
    return mounted.volume if (mounted := mounted_at(mountpoint)) else None


def mount_holding(path: str) -> tuple[Mounted, Path]:
    """The mount in which a path lies, and the path from its volume's root. It need not exist."""
    real = Path(os.path.realpath(path))
    for place in (real, *real.parents) if path else ():
        if mounted := mounted_at(place):
            return mounted, mounted.root / real.relative_to(place)
        if os.path.ismount(place):
            break
    raise CorefsError(f"{path!r} is not in a corefs mount. See `findmnt -t fuse.corefs`.")


def is_dead(mountpoint: Path) -> bool:
    """Whether the process behind a mount is gone. `statvfs` is never answered from a cache."""
    try:
        os.statvfs(mountpoint)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def detach(mountpoint: Path, lazily: bool = False) -> None:
    command = ["fusermount3", "-uz" if lazily else "-u", "--", str(mountpoint)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode and volume_mounted_at(mountpoint):
        cause = done.stderr.strip().rpartition(": ")[2]
        raise CorefsError(
            f"{mountpoint} cannot be unmounted: {cause}. "
            "Close the files in it and leave its directories, then try again."
        )
