"""Mount options, and whether a mount point can take a mount."""

import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from backends.address import parse_address
from corefs_fuse.daemon.mount_table import detach, is_dead, volume_mounted_at
from corefs_fuse.errors import CorefsError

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
    own: frozenset[str] = frozenset()
    passed_over: tuple[str, ...] = ()

    @property
    def takeover(self) -> bool:
        return "takeover" in self.own

    @property
    def offline(self) -> bool:
        return "offline" in self.own

    @property
    def shared(self) -> bool:
        return "shared" in self.own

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
        passed_over: list[str] = []
        for word in (word.strip() for text in texts for word in text.split(",")):
            if word in _OWN_OPTIONS:
                own.add(word)
            elif word in _KERNEL_OPTIONS:
                opposite = _OPPOSITES.get(word, f"no{word}".removeprefix("nono"))
                kernel = kernel - {opposite} | {word}
            elif word in _IGNORED_OPTIONS or word.startswith(_IGNORED_PREFIXES):
                passed_over.append(word)
            elif word:
                known = ", ".join(sorted(_KERNEL_OPTIONS | _OWN_OPTIONS))
                raise CorefsError(f"{word!r} is not a mount option. The options are {known}.")
        return cls(frozenset(kernel), frozenset(own), tuple(passed_over))

    def warnings_for(self, uid: int) -> list[str]:
        """Of options that fusermount3 would drop for this user, where nobody sees it say so."""
        dropped = sorted(self.kernel & {"suid", "dev"}) if uid else []
        return [f"Only root can mount with {word}, so it has no effect." for word in dropped]

    def for_fuse(self, volume: Path) -> set[str]:
        # pyfuse3 takes only ASCII. libfuse reads octal escapes, which see to commas as well.
        source = "".join(f"\\{byte:03o}" for byte in os.fsencode(volume))
        flags = self.kernel - _NOT_FOR_LIBFUSE
        return {"default_permissions", "subtype=corefs", f"fsname={source}", *flags}


def require_fuse() -> None:
    try:
        import corefs_fuse.mount.shim  # noqa: F401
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


def hides(mountpoint: Path, path: str) -> bool:
    """Whether the way to a path leads through a mount point, if only to follow a link in it."""
    end = Path(path).absolute()
    for step in (*reversed(end.parents), end):
        place = Path(os.path.realpath(step.parent)) / step.name
        if place.is_relative_to(mountpoint) or Path(os.path.realpath(place)) == mountpoint:
            return True
        if os.path.islink(place) and os.path.exists(place):  # so it is no loop
            return hides(mountpoint, str(place.parent / place.readlink() / end.relative_to(step)))
    return False


def require_clear_of_hosts(mountpoint: Path, urls: Iterable[str], remedy: str) -> None:
    """Refuse a mount point that would hide a local host: the mount would wait for itself."""
    from corefs_fuse.store.identity import DIRECTORIES

    for address in map(parse_address, urls):
        if address.is_local and any(
            hides(mountpoint, f"{address.path}/{name}") for name in DIRECTORIES
        ):
            raise CorefsError(f"The host {address.url} would lie inside the mount. {remedy}")


def prepare(mountpoint: Path, volume: Path, options: MountOptions) -> None:
    """Clear a dead mount away, and refuse what cannot work."""
    require_fuse()
    while volume_mounted_at(mountpoint) and is_dead(mountpoint):
        detach(mountpoint, lazily=True)
    if mounted := volume_mounted_at(mountpoint):
        raise CorefsError(f"{mounted} is already mounted at {mountpoint}. Unmount it first.")
    if not mountpoint.is_dir():
        raise CorefsError(f"The mount point {mountpoint} is not a directory. Create it first.")
    if hides(mountpoint, str(volume)) or mountpoint.is_relative_to(volume.resolve()):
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
