"""Cloning a tree through the mount, with ordinary system calls.

So the kernel holds it to the caller's own permissions, and the mount serves others between any two
calls. Each call takes one name in a directory that is open, so a tree may have any depth, and no
link is followed.
"""

import errno
import os
import resource
import stat
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from corefs_fuse.daemon.mount_table import mount_holding
from corefs_fuse.errors import CorefsError
from corefs_fuse.meta.tree import Inode
from corefs_fuse.syscalls import copy_file_range
from corefs_fuse.vfs.export_target import give_attributes

_WAY = os.O_PATH | os.O_DIRECTORY  # needs no right to list the directory
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_CALL_BYTES = 2**32


@dataclass
class Cloned:
    files: int = 0
    size_bytes: int = 0
    failures: int = 0
    lacks: Counter[str] = field(default_factory=Counter)  # how many lack each kind of attribute


class _Name(NamedTuple):
    directory: int  # a descriptor
    name: bytes

    @property
    def path(self) -> bytes:
        """For the calls that take no descriptor of a directory."""
        return b"/proc/self/fd/%d/%s" % self


class _Trail(NamedTuple):
    """A path below the top, which shares its beginning with its neighbours."""

    above: "_Trail | None"
    name: bytes

    def names(self) -> list[bytes]:
        names, place = [self.name], self.above
        while place:
            names.append(place.name)
            place = place.above
        return names[::-1]


# The work on one name. It yields the work on each name below it.
_Work = Iterator[tuple[_Trail, "_Work"]]


@contextmanager
def _opened(name: _Name, flags: int) -> Iterator[int]:
    descriptor = os.open(name.name, flags, 0o600, dir_fd=name.directory)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _copy_data(original: int, copy: int, size_bytes: int) -> None:
    """A call takes 4 GiB at most, holes included, so the holes between calls are skipped."""
    at = 0
    while at < size_bytes and (count := copy_file_range(original, copy, _CALL_BYTES)):
        if (at := at + count) < size_bytes:
            try:
                at = os.lseek(copy, os.lseek(original, at, os.SEEK_DATA), os.SEEK_SET)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                return os.ftruncate(copy, size_bytes)
    return None


class _Cloner:
    """What it makes is private until it is whole, and only then gets the original's attributes."""

    def __init__(self, target: _Name) -> None:
        self.done = Cloned()
        self._target = target
        self._linked: dict[int, _Trail] = {}  # the clones of inodes that have several names

    def clone(self, source: _Name, target: _Name, place: _Trail) -> _Work:
        found = os.lstat(source.name, dir_fd=source.directory)
        if stat.S_ISDIR(found.st_mode):
            yield from self._clone_directory(source, target, place)
            return
        if first := self._linked.get(found.st_ino):
            self._link(first, target)
        elif stat.S_ISREG(found.st_mode):
            self._clone_file(source, target)
        else:
            if stat.S_ISLNK(found.st_mode):
                os.symlink(os.readlink(source.path), target.name, dir_fd=target.directory)
            else:
                os.mknod(target.path, stat.S_IFMT(found.st_mode) | 0o600, found.st_rdev)
            self._copy_attributes(source.path, target.path, found)
        if found.st_nlink > 1:
            self._linked.setdefault(found.st_ino, place)
        self.done.files += 1

    def _clone_directory(self, source: _Name, target: _Name, place: _Trail) -> _Work:
        with _opened(source, _READ | os.O_DIRECTORY) as original:
            found, names = os.fstat(original), list(map(os.fsencode, os.listdir(original)))
            os.mkdir(target.name, 0o700, dir_fd=target.directory)
            with _opened(target, _READ | os.O_DIRECTORY) as copy:
                for name in names:
                    below = _Trail(place, name)
                    yield below, self.clone(_Name(original, name), _Name(copy, name), below)
                self._copy_attributes(original, copy, found)

    def _clone_file(self, source: _Name, target: _Name) -> None:
        with (
            _opened(source, _READ) as original,
            _opened(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as copy,
        ):
            found = os.fstat(original)
            try:
                _copy_data(original, copy, found.st_size)
            except BaseException:
                with suppress(OSError):  # a part must not pass for the file
                    os.unlink(target.name, dir_fd=target.directory)
                raise
            self._copy_attributes(original, copy, found)
            self.done.size_bytes += found.st_size

    def _link(self, first: _Trail, target: _Name) -> None:
        with ExitStack() as stack:
            at = self._target
            for name in first.names()[1:]:
                at = _Name(stack.enter_context(_opened(at, _WAY | os.O_NOFOLLOW)), name)
            ends = {"src_dir_fd": at.directory, "dst_dir_fd": target.directory}
            os.link(at.name, target.name, follow_symlinks=False, **ends)

    def _copy_attributes(
        self, source: bytes | int, target: bytes | int, of: os.stat_result
    ) -> None:
        follow = isinstance(source, int)
        names = map(os.fsencode, os.listxattr(source, follow_symlinks=follow))
        xattrs = {name: os.getxattr(source, name, follow_symlinks=follow) for name in names}
        times = of.st_atime_ns, of.st_mtime_ns, of.st_ctime_ns, 0
        inode = Inode(of.st_ino, of.st_mode, of.st_uid, of.st_gid, of.st_nlink, 0, 0, *times)
        self.done.lacks.update(give_attributes(target, inode, xattrs))


def _split(path: str) -> tuple[str, str]:
    """A real directory and a name in it. A link is followed only if the path ends with a slash."""
    directory, name = os.path.split(path)
    if name in ("", ".", ".."):
        return os.path.split(os.path.realpath(path))
    return os.path.realpath(directory or "."), name


def _require_fit(source: str, target: str) -> None:
    found = os.lstat(source)
    if os.path.lexists(target):
        raise CorefsError(f"{target} exists. Give the whole path of the clone, which must be new.")
    is_directory = stat.S_ISDIR(found.st_mode)
    mount, _ = mount_holding(source if is_directory else os.path.dirname(source))
    if mount.device != mount_holding(os.path.dirname(target))[0].device:
        raise CorefsError(f"{source} and {target} are not in one mount. Copy with `cp -a` instead.")
    if is_directory and target.startswith(source + "/"):
        raise CorefsError(f"{target} lies within {source}. Choose a place outside it.")


def _sync(*paths: str) -> None:
    """Any fsync commits all changes. The caller may not be able to open each of the paths."""
    for path in paths:
        with suppress(PermissionError), _opened(_Name(-1, os.fsencode(path)), _READ) as descriptor:
            return os.fsync(descriptor)
    return None


def clone(source: str, target: str, on_failure: Callable[[str], None]) -> Cloned:
    """Return once the clone is stored. What fails below the top is named, and left out."""
    ends = _split(source), _split(target)
    source, target = (os.path.join(*each) for each in ends)
    _require_fit(source, target)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)  # each level keeps two open
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with ExitStack() as stack:
        old, new = (
            _Name(stack.enter_context(_opened(_Name(-1, os.fsencode(at)), _WAY)), os.fsencode(name))
            for at, name in ends
        )
        cloner, top = _Cloner(new), _Trail(None, os.fsencode(source))
        todo = [(top, cloner.clone(old, new, top))]
        while todo:
            place, work = todo.pop()
            try:
                if below := next(work, None):
                    todo += [(place, work), below]
            except OSError as error:
                path = os.fsdecode(b"/".join(place.names()))
                if place is top:
                    raise CorefsError(
                        f"{path} cannot be cloned to {target}: {error.strerror}."
                    ) from None
                on_failure(f"{path}: {error.strerror}.")
                cloner.done.failures += 1
    try:
        _sync(ends[1][0], target)
    except OSError as error:
        raise CorefsError(
            f"{target} is made, but not stored yet: {error.strerror}. See `corefs status`."
        ) from None
    return cloner.done
