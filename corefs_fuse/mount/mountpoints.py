"""Mount points and mount options, as the kernel sees them."""

import errno
import os
import re
import shutil
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from corefs_fuse.errors import CorefsError

FILESYSTEM_TYPE = "fuse.corefs"
FUSE_DEVICE = "/dev/fuse"

# Not dirsync: the kernel accepts it for FUSE and then syncs nothing.
_KERNEL_OPTIONS = frozenset(
    {"ro", "rw", "allow_other", "allow_root", "noatime", "sync", "async"}
    | {"suid", "nosuid", "dev", "nodev", "exec", "noexec", "symfollow", "nosymfollow"}
)
_OWN_OPTIONS = frozenset({"takeover", "offline", "shared"})
_OPPOSITES = {"ro": "rw", "rw": "ro", "sync": "async", "async": "sync"}
_NOT_FOR_LIBFUSE = frozenset({"symfollow", "nosymfollow"})
# These are for mount(8) and systemd, or tune what a FUSE mount does not have.
_IGNORED_OPTIONS = frozenset(
    {"defaults", "auto", "noauto", "nofail", "_netdev", "default_permissions", "silent", "loud"}
    | {no + word for no in ("", "no") for word in ("user", "users", "owner", "group")}
    | {no + word for no in ("", "no") for word in ("relatime", "strictatime", "diratime")}
    | {no + word for no in ("", "no") for word in ("lazytime", "iversion", "mand")}
    | {"atime"}
)
_IGNORED_PREFIXES = ("x-", "X-", "user=", "comment=", "helper=", "uhelper=")


@dataclass(frozen=True)
class MountOptions:
    kernel: frozenset[str] = frozenset()
    takeover: bool = False
    offline: bool = False
    shared: bool = False

    @property
    def read_only(self) -> bool:
        return "ro" in self.kernel

    @property
    def follows_symlinks(self) -> bool:
        return "nosymfollow" not in self.kernel

    @classmethod
    def parse(cls, texts: Iterable[str]) -> "MountOptions":
        kernel: set[str] = set()
        own: set[str] = set()
        for word in (word.strip() for text in texts for word in text.split(",")):
            if word in _OWN_OPTIONS:
                own.add(word)
            elif word in _KERNEL_OPTIONS:
                opposite = _OPPOSITES.get(word, f"no{word}".removeprefix("nono"))
                kernel = kernel - {opposite} | {word}
            elif word and word not in _IGNORED_OPTIONS and not word.startswith(_IGNORED_PREFIXES):
                known = ", ".join(sorted(_KERNEL_OPTIONS | _OWN_OPTIONS))
                raise CorefsError(f"{word!r} is not a mount option. The options are {known}.")
        return cls(frozenset(kernel), "takeover" in own, "offline" in own, "shared" in own)

    def for_fuse(self, volume: Path) -> set[str]:
        source = re.sub(r"([\\,])", r"\\\1", str(volume)).encode(errors="replace").decode()
        flags = self.kernel - _NOT_FOR_LIBFUSE
        return {"default_permissions", "subtype=corefs", f"fsname={source}", *flags}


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


def mounted_at(mountpoint: Path) -> Mounted | None:
    """The topmost mount there, if it is one of corefs."""

    def unescape(field: bytes) -> Path:
        return Path(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field)))

    found = None
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]:
        place, _, filesystem = line.partition(b" - ")
        _, _, device, root, target = place.split(b" ")[:5]
        if unescape(target) == mountpoint:
            kind, source = filesystem.split(b" ")[:2]
            ours = kind == FILESYSTEM_TYPE.encode()
            found = Mounted(unescape(source), device.decode(), unescape(root)) if ours else None
    return found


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


def require_fuse() -> None:
    try:
        import pyfuse3  # noqa: F401
    except ImportError as error:
        raise CorefsError(
            f"Mounting needs pyfuse3, which cannot be loaded ({error}). Install it, or copy the "
            "files out with `corefs export`."
        ) from None
    if not os.path.exists(FUSE_DEVICE):
        raise CorefsError(
            f"{FUSE_DEVICE} is missing. Load the kernel module with `modprobe fuse`, "
            f"or give the container `--device {FUSE_DEVICE}`."
        )
    if not os.access(FUSE_DEVICE, os.R_OK | os.W_OK):
        raise CorefsError(
            f"You may not open {FUSE_DEVICE}. Have root run `chmod 666 {FUSE_DEVICE}`."
        )
    if not shutil.which("fusermount3"):
        raise CorefsError("fusermount3 is missing. Install the package fuse3.")


def prepare(mountpoint: Path, volume: Path, options: MountOptions) -> None:
    """Clear a dead mount away, and refuse what cannot work."""
    require_fuse()
    while volume_mounted_at(mountpoint) and is_dead(mountpoint):
        detach(mountpoint, lazily=True)
    if mounted := volume_mounted_at(mountpoint):
        raise CorefsError(f"{mounted} is already mounted at {mountpoint}. Unmount it first.")
    if not mountpoint.is_dir():
        raise CorefsError(f"The mount point {mountpoint} is not a directory. Create it first.")
    if volume.resolve().is_relative_to(mountpoint) or mountpoint.is_relative_to(volume.resolve()):
        raise CorefsError("The mount point and the volume directory overlap. Keep them apart.")
    if os.geteuid() and not os.access(mountpoint, os.W_OK):
        raise CorefsError(f"You may not write to {mountpoint}. Choose a mount point that you own.")
    if os.geteuid() and not options.follows_symlinks:
        raise CorefsError("Only root can set nosymfollow. Have root mount the volume from fstab.")
    if os.geteuid() and options.kernel & {"allow_other", "allow_root"}:
        config = Path("/etc/fuse.conf")
        if not config.exists() or not re.search(r"(?m)^\s*user_allow_other", config.read_text()):
            raise CorefsError(
                f"allow_other needs the line user_allow_other in {config}. Have root add it."
            )
