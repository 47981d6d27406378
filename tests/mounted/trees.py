"""A tree with one of everything, and all that a faithful copy of a tree must keep."""

import hashlib
import os
import stat
from pathlib import Path
from typing import NamedTuple

from tests.mounted.shared import NOBODY
from tools.rig.site import MIB, write_random


def make_tree(top):
    (top / "deep/er").mkdir(parents=True)
    (top / "empty-directory").mkdir()
    (top / "empty").touch()
    (top / "small").write_text("small")
    (top / "deep/er/ \n\udcff*").write_text("odd name")
    with open(top / "sparse", "wb") as file:
        for offset in (5000, 8 * MIB):
            os.pwrite(file.fileno(), b"island", offset)
        file.truncate(16 * MIB)
    (top / "symlink").symlink_to("deep/er")
    (top / "dangling").symlink_to("/nowhere")
    os.mkfifo(top / "fifo")
    write_random(top / "large", 2 * MIB + 1, seed="large")
    os.link(top / "large", top / "deep/er/link")
    os.link(top / "dangling", top / "deep/linked-symlink", follow_symlinks=False)
    for name in ("large", "deep"):
        os.setxattr(top / name, "user.note", b"\0" + name.encode())
    if os.geteuid() == 0 and " 4294967295" in Path("/proc/self/uid_map").read_text():
        os.mknod(top / "device", stat.S_IFCHR | 0o640, os.makedev(1, 3))
        for name in ("large", "deep", "symlink"):
            os.lchown(top / name, NOBODY, 123)
    (top / "large").chmod(0o6755)
    (top / "deep").chmod(0o2555)
    for number, path in enumerate(sorted(top.rglob("*"))):
        os.utime(path, ns=(number, 10**18 + number), follow_symlinks=False)


class Looks(NamedTuple):
    mode: int
    owner: tuple
    mtime_ns: int
    xattrs: dict
    content: object
    first_name: str  # among the names of the same file


def describe(top):
    """By path, for all that is below `top`."""
    found, first_names = {}, {}
    for path in sorted(top.rglob("*")):
        status, name = path.lstat(), str(path.relative_to(top))
        if stat.S_ISREG(status.st_mode):
            content = hashlib.sha256(path.read_bytes()).hexdigest()
        else:
            content = os.readlink(path) if path.is_symlink() else status.st_rdev
        xattrs = {
            key: os.getxattr(path, key, follow_symlinks=False)
            for key in os.listxattr(path, follow_symlinks=False)
        }
        owner, first = (status.st_uid, status.st_gid), first_names.setdefault(status.st_ino, name)
        found[name] = Looks(status.st_mode, owner, status.st_mtime_ns, xattrs, content, first)
    return found
