"""Random system calls. Each is drawn once, and can then be made in any working directory."""

import errno
import mmap
import os
import stat
import struct
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tests.mounted.shared import data_ranges
from tools.rig.syscalls import copy_file_range, fallocate, link_descriptor, rename_with
from tools.rig.workload import read_cold

# Links point only at siblings, so nothing leads out of the directory under test.
NAMES = ["a", "b", "d", "\udcff\n"]
EDGES = [0, 1, 4095, 4096, 65_535, 65_536, 131_073]
ACLS = ["system.posix_acl_access", "system.posix_acl_default"]
XATTRS = ["user.one", "user.two", "user.", "trusted.one", "security.one", "unknown.one"]
CAPABILITY = "security.capability"
IDS = [0, 1, 2]
NO_ID = 2**32 - 1
FALLOCATE_MODES = [0, 1, 3, 3, 16, 17, 2, 18]  # the last two are refused


class User(NamedTuple):
    uid: int
    gid: int
    groups: list[int]
    umask: int

    @contextmanager
    def acting(self):
        groups, umask = os.getgroups(), os.umask(self.umask)
        os.setgroups(self.groups)
        os.setegid(self.gid)
        os.seteuid(self.uid)
        try:
            yield
        finally:
            os.seteuid(0)
            os.setegid(0)
            os.setgroups(groups)
            os.umask(umask)


def open_file(path, flags, mode=0o666):
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise OSError(errno.ENXIO, "pipes and devices are not the filesystem's business")
    return os.open(path, flags, mode)


@contextmanager
def opened(path, flags):
    descriptor = open_file(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def xattrs_of(path):
    names = os.listxattr(path, follow_symlinks=False)
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in names}


def write(path, offset, data):
    with opened(path, os.O_WRONLY | os.O_CREAT) as file:
        return os.pwrite(file, data, offset)


def write_through_mmap(path, offset, data, then):
    """`then` gets the descriptor and the mapping while the kernel alone has the new bytes."""
    with opened(path, os.O_RDWR) as file:
        if size := os.fstat(file).st_size:
            with mmap.mmap(file, 0) as memory:
                memory.seek(offset % size)
                memory.write(data[: size - offset % size])
                return then(file, memory)
    return None


def sparse_copy(file):
    """Where holes begin and end is up to each filesystem, but they hide no data."""
    copy = bytearray(os.fstat(file).st_size)
    for start, end in data_ranges(file):
        copy[start:end] = os.pread(file, end - start, start)
    return hash(bytes(copy))


def read_sparsely(path):
    with opened(path, os.O_RDONLY) as file:
        return sparse_copy(file)


def copy_range(source, target, start, to, length):
    with opened(source, os.O_RDONLY) as given, opened(target, os.O_WRONLY) as made:
        return copy_file_range(given, made, length, start, to)


def write_unnamed(directory, flags, mode, data, name):
    file = os.open(directory, os.O_TMPFILE | os.O_RDWR | flags, mode)
    try:
        os.write(file, data)
        before = look_through(file)
        if name:
            link_descriptor(file, name)
        return before
    finally:
        os.close(file)


def truncate(path, size):
    """Local disks differ on whether a call by name that changes nothing counts as a change."""
    if size != os.stat(path).st_size:
        return os.truncate(path, size)
    with opened(path, os.O_WRONLY) as file:
        return os.ftruncate(file, size)


def allocate(path, mode, offset, length):
    """Local disks differ on the times if nothing changes, so it begins within the file."""
    with opened(path, os.O_WRONLY) as file:
        size = os.fstat(file).st_size
        if size or not mode & 1:
            fallocate(file, mode, offset % size if mode & 1 else offset, length)


def read(path, offset):
    with opened(path, os.O_RDONLY) as file:
        return hash(os.pread(file, 100_000, offset))


def change_xattr(path, name, value, flags=0):
    """Local disks differ on the change time if nothing changes, so that case is given one."""
    before = os.stat(path).st_mode, name in os.listxattr(path) and os.getxattr(path, name)
    if value is None:
        os.removexattr(path, name)
    else:
        os.setxattr(path, name, value, flags)
    if before == (os.stat(path).st_mode, name in os.listxattr(path) and os.getxattr(path, name)):
        os.chown(path, -1, -1)


def write_then_touch(file, other):
    write(file, 0, b"text")
    os.utime(other)
    return os.stat(file).st_mtime_ns <= os.stat(other).st_mtime_ns


def list_directory(path):
    with os.scandir(path) as entries:
        return sorted((each.name, each.is_dir(follow_symlinks=False)) for each in entries)


def rights(path):
    return [os.access(path, each, effective_ids=True) for each in (os.R_OK, os.W_OK, os.X_OK)]


def look_through(handle):
    status = os.fstat(handle)
    content = read_cold(Path(f"/proc/self/fd/{handle}"))
    return status.st_mode, status.st_nlink, status.st_size, hash(content)


class Calls:
    """`tree` maps the paths that exist to their modes. Most calls are aimed so as to succeed."""

    def __init__(self, random, handles):
        self.random = random
        self.handles = handles  # returns those of the present working directory
        self.tree = {}

    def user(self):
        pick = self.random.choice
        uid = pick([0, *IDS])
        return User(uid, pick(IDS), pick([[], [1], [2]]), pick([0, 0, 0o022, 0o027, 0o077]))

    def new_path(self):
        parent = self.path(stat.S_ISDIR)
        return os.path.normpath(f"{parent}/{self.random.choice(NAMES)}")

    def path(self, is_kind=bool):
        fitting = [path for path, mode in self.tree.items() if is_kind(mode)]
        if fitting and self.random.random() < 0.9:
            return self.random.choice(fitting)
        return "/".join(self.random.choices(NAMES, k=self.random.randint(1, 3)))

    def file(self):
        return self.path(stat.S_ISREG)

    def offset(self):
        return self.random.choice([*EDGES, *(self.random.randrange(1_200_000) for _ in range(3))])

    def data(self):
        return self.random.choice([self.random.randbytes] * 3 + [bytes])(self.offset())

    def mode(self):
        return self.random.randrange(0o10000) | self.random.choice([0, 0o700, 0o770, 0o777])

    def acl(self):
        def some_ids():
            return sorted(self.random.sample(IDS, self.random.choice([0, 0, 1, 2])))

        users, groups = some_ids(), some_ids()
        entries = [(1, NO_ID), *((2, uid) for uid in users)]
        entries += [(4, NO_ID), *((8, gid) for gid in groups)]
        entries += [(16, NO_ID)] * bool(users or groups or self.random.random() < 0.3)
        entries += [(32, NO_ID)]
        allowed = [7, 7, 7, *range(8)]
        packed = [struct.pack("<HHI", tag, self.random.choice(allowed), id) for tag, id in entries]
        return struct.pack("<I", 2) + b"".join(packed)

    def keep_open(self, path, flags, mode):
        self.handles().append(open_file(path, flags | os.O_RDWR | os.O_CREAT, mode))

    def on_handle(self, number, call, *args):
        if handles := self.handles():
            return call(handles[number % len(handles)], *args)
        return None

    def draw(self):
        random, pick = self.random, self.random.choice
        file, path, new_path, offset = self.file(), self.path(), self.new_path(), self.offset()
        either = pick([path, new_path])
        on_handle = partial(self.on_handle, random.randrange(100))
        open_flags = pick([0, os.O_APPEND, os.O_TRUNC, os.O_EXCL])
        special = pick([stat.S_IFREG, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR])
        value = pick([None, random.randbytes(random.randrange(50))])
        capability = struct.pack("<5I", 0x02000000, random.getrandbits(30), 0, 0, 0)
        time_ns = random.randrange(10**18)
        length, directory = self.offset(), self.path(stat.S_ISDIR)
        while_mapped = [
            lambda file, memory: None,
            lambda file, memory: memory.flush(),
            lambda file, memory: os.utime(file, ns=(0, time_ns)),
            lambda file, memory: sparse_copy(file),
            lambda file, memory: fallocate(file, 3, length % len(memory), 5000),
        ]
        makers = [
            lambda: (write, pick([file, new_path]), offset, self.data()),
            lambda: (write, file, offset, b"\0"),
            lambda: (write_through_mmap, file, offset, self.data(), pick(while_mapped)),
            lambda: (write_through_mmap, file, offset, self.data(), pick(while_mapped)),
            lambda: (read_sparsely, file),
            lambda: (copy_range, file, self.file(), self.offset() // 4, offset, length),
            lambda: (write_unnamed, directory, open_flags, self.mode(), self.data(), new_path),
            lambda: (write_unnamed, directory, 0, self.mode(), self.data(), None),
            lambda: (read, file, offset),
            lambda: (truncate, file, offset),
            lambda: (allocate, file, pick(FALLOCATE_MODES), offset, length),
            lambda: (allocate, file, pick(FALLOCATE_MODES), offset, length),
            lambda: (self.keep_open, pick([file, new_path]), open_flags, self.mode()),
            lambda: (on_handle, os.write, self.data()),
            lambda: (on_handle, look_through),
            lambda: (on_handle, os.fsync),
            lambda: (os.mkdir, new_path, self.mode()),
            lambda: (os.mknod, new_path, special | self.mode(), os.makedev(1, 3)),
            lambda: (os.symlink, pick(NAMES), new_path),
            lambda: (os.link, file, new_path),
            lambda: (pick([os.rmdir, os.unlink]), path),
            lambda: (os.unlink, path),
            lambda: (rename_with, 0, path, either),
            lambda: (rename_with, random.randrange(8), path, either),
            lambda: (list_directory, self.path(stat.S_ISDIR)),
            lambda: (os.chmod, path, self.mode()),
            lambda: (os.lchown, path, pick([-1, *IDS]), pick([-1, *IDS])),
            lambda: (os.utime, path),
            lambda: (write_then_touch, file, path),
            lambda: (partial(os.utime, ns=(0, time_ns), follow_symlinks=False), path),
            lambda: (change_xattr, path, pick(XATTRS), value, random.randrange(3)),
            lambda: (change_xattr, file, CAPABILITY, capability),
            lambda: (change_xattr, path, ACLS[0], self.acl()),
            lambda: (change_xattr, self.path(stat.S_ISDIR), ACLS[1], self.acl()),
            lambda: (change_xattr, path, pick(ACLS), pick([None, self.acl()]), random.randrange(3)),
            lambda: (xattrs_of, path),
            lambda: (rights, path),
        ]
        return partial(*pick(makers)())
