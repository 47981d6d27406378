"""Random system calls, each of which can be made on a mount and on the local disk alike.

There are few names, and those used lately come up most, so that machines get in each other's way.
"""

import os
import random
import stat
from collections.abc import Callable
from contextlib import chdir, suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from tools.rig.syscalls import (
    AT_CWD,
    copy_file_range,
    fallocate,
    link_descriptor,
    opened,
    rename_with,
)

_NAMES = "abc"
_XATTRS = ["user.one", "user.two"]
_SET_TIMES_NS = 10**18  # earlier times were set by a call, and are the same on both sides
_EXCHANGE, _NO_REPLACE = 2, 1
_MAX_HELD = 3
# Too large to go inline, so that deduplication finds them.
_REPEATED = [random.Random(0).randbytes(70_000), random.Random(1).randbytes(70_000), bytes(5000)]


@dataclass
class Seat:
    """What one machine's program holds, on one side: the mount or the local disk."""

    top: Path
    files: list[int] = field(default_factory=list)
    directories: list[int] = field(default_factory=list)  # opened, or only entered

    def close(self) -> None:
        while self.files or self.directories:
            os.close((self.files or self.directories).pop())


class Route(NamedTuple):
    """A path from the top, or from one of the directories that a seat holds."""

    path: str
    start: int | None = None

    def __repr__(self) -> str:
        return self.path if self.start is None else f"directory{self.start}/{self.path}"

    def at(self, seat: Seat) -> tuple[int, str]:
        """A descriptor and a path, for the calls that take both."""
        if self.start is None:
            return AT_CWD, f"{seat.top}/{self.path}"
        return seat.directories[self.start], self.path

    def in_full(self, seat: Seat) -> str:
        start, path = self.at(seat)
        return path if start == AT_CWD else f"/proc/self/fd/{start}/{path}"


class Held(NamedTuple):
    """One of the files that a seat holds open."""

    place: int


class Kind(Enum):
    CHANGE = auto()  # one change, which a crash keeps or loses whole
    CHANGES = auto()
    LOOK = auto()  # by a path
    HOLD = auto()  # a look that keeps what it has found
    PEEK = auto()  # through a descriptor, which asks no other machine


class Call(NamedTuple):
    kind: Kind
    function: Callable[..., object]
    args: tuple[Any, ...]

    @property
    def routes(self) -> list[Route]:
        return [each for each in self.args if isinstance(each, Route)]

    @property
    def goes_up(self) -> bool:
        return any(route.path.startswith("..") for route in self.routes)

    def __str__(self) -> str:
        args = (f"{len(each)} bytes" if isinstance(each, bytes) else each for each in self.args)
        return f"{self.function.__name__}({', '.join(map(str, args))})"

    def make(self, seat: Seat) -> object:
        """A call with one path is made from a working directory, and others from descriptors."""
        first, *rest = self.args
        if isinstance(first, Held):
            return self.function(seat.files[first.place], *rest)
        if rest and isinstance(rest[0], Route):
            return self.function(*first.at(seat), *rest[0].at(seat), *rest[1:])
        start, path = first.at(seat)
        with chdir("."):
            if start != AT_CWD:
                os.fchdir(start)
            result = self.function(path, *rest)
        if isinstance(result, _Opened):
            (seat.files if self.function is hold_file else seat.directories).append(result)
            return None
        return result


class _Opened(int):
    """A descriptor for the seat to keep."""


def hold_file(path: str, flags: int) -> _Opened:
    return _Opened(os.open(path, flags))


def hold_directory(path: str, flags: int) -> _Opened:
    return _Opened(os.open(path, flags | os.O_DIRECTORY))


def write(path: str, flags: int, data: bytes) -> None:
    with opened(path, flags) as file:
        os.write(file, data)


def symlink(path: str, target: str) -> None:
    os.symlink(target, path)


def link(at: int, path: str, new_at: int, new_path: str) -> None:
    os.link(path, new_path, src_dir_fd=at, dst_dir_fd=new_at, follow_symlinks=False)


def rename(at: int, path: str, new_at: int, new_path: str, flags: int) -> None:
    rename_with(flags, path, new_path, at, new_at)


def write_unnamed(at: int, directory: str, new_at: int, new_path: str, data: bytes) -> None:
    with opened(directory, os.O_TMPFILE | os.O_WRONLY, at) as file:
        os.write(file, data)
        link_descriptor(file, new_path, new_at)


def clone(at: int, path: str, new_at: int, new_path: str, start: int, to: int) -> int:
    with (
        opened(path, os.O_RDONLY, at) as source,
        opened(new_path, os.O_WRONLY | os.O_CREAT, new_at) as target,
    ):
        return copy_file_range(source, target, 2**24, start, to)


def set_mtime(path: str | int, time_ns: int) -> None:
    os.utime(path, ns=(0, time_ns))


def _attributes(status: os.stat_result) -> tuple[object, ...]:
    sizes = () if stat.S_ISDIR(status.st_mode) else (status.st_nlink, status.st_size)
    mtime_ns = status.st_mtime_ns if status.st_mtime_ns < _SET_TIMES_NS else "lately"
    return stat.filemode(status.st_mode), status.st_gid, mtime_ns, *sizes


def status_of(path: str, follow: bool) -> object:
    """Only an open is sure to show a directory's latest attributes."""
    status = os.stat(path, follow_symlinks=follow)
    return "a directory" if stat.S_ISDIR(status.st_mode) else _attributes(status)


def exists(path: str) -> None:
    if not os.access(path, os.F_OK):
        raise FileNotFoundError(2, "not accessible")


def peek(file: int) -> object:
    status = os.fstat(file)
    is_directory = stat.S_ISDIR(status.st_mode)
    content = sorted(os.listdir(file)) if is_directory else hash(os.pread(file, 2**24, 0))
    xattrs = {name: os.getxattr(file, name) for name in os.listxattr(file) if name in _XATTRS}
    return *_attributes(status), content, xattrs


def read(path: str) -> object:
    with opened(path, os.O_RDONLY) as file:
        return peek(file)


def describe(top: Path) -> dict[str, object]:
    """All that a tree holds, by path."""
    paths = [Path(at, name) for at, inner, files in os.walk(top) for name in inner + files]
    return {
        str(path.relative_to(top)): os.readlink(path) if path.is_symlink() else read(str(path))
        for path in paths
    }


class Calls:
    """Draws calls. It looks at the local disk only, so a seed gives the same ones every time."""

    def __init__(self, source: random.Random) -> None:
        self._random = source
        self._recent: list[str] = []

    def _route(self, seat: Seat, fits: Callable[[str], bool]) -> Route:
        """Mostly a path that `fits`, so that the call succeeds."""
        pick, chance = self._random.choice, self._random.random
        for _ in range(1 if chance() < 0.1 else 30):
            route = Route("/".join(self._random.choices(_NAMES, k=pick([1, 1, 2, 2, 3]))))
            if self._recent and chance() < 0.5:
                route = Route(pick(self._recent) + pick(["", "", f"/{pick(_NAMES)}"]))
            elif seat.directories and chance() < 0.5:
                place = self._random.randrange(len(seat.directories))
                goes_up = chance() < 0.3 and os.fstat(seat.directories[place]).st_nlink
                route = Route(f"../{route.path}" if goes_up else route.path, place)
            if fits(route.in_full(seat)):
                break
        return route

    def note(self, call: Call) -> None:
        """Call this for each that has succeeded."""
        paths = [each.path for each in call.routes if each.start is None]
        self._recent = [*self._recent, *paths][-4:]

    def draw(self, seat: Seat) -> Call:
        source, pick = self._random, self._random.choice
        name, found, file, directory, new = (
            self._route(seat, fits)
            for fits in (os.path.lexists, os.path.exists, os.path.isfile, os.path.isdir, _is_vacant)
        )
        other = self._route(seat, os.path.lexists)
        data = source.randbytes(pick([1, 5, 40, 40, 5000, 70_000]))
        data = pick(_REPEATED) if source.random() < 0.25 else data
        mode, time_ns = source.randrange(0o100) | 0o700, source.randrange(_SET_TIMES_NS)
        target = "/".join(source.choices(_NAMES, k=pick([1, 1, 2])))  # none leads out of the top
        writing = os.O_WRONLY | pick([0, os.O_TRUNC, os.O_TRUNC, os.O_APPEND])
        holding = os.O_RDWR | pick([0, os.O_APPEND])
        flags = pick([0, 0, 0, _NO_REPLACE, _EXCHANGE])
        size = self._new_size(seat, file)
        options: list[tuple[Any, ...]] = [
            *[(Kind.CHANGES, write, pick([file, file, new]), writing | os.O_CREAT, data)] * 4,
            (Kind.CHANGES, write, file, writing, data),
            (Kind.CHANGES, write, new, os.O_WRONLY | os.O_CREAT | os.O_EXCL, data),
            *[(Kind.CHANGE, rename, name, pick([other, new, new, file]), flags)] * 4,
            *[(Kind.CHANGE, os.mkdir, new)] * 2,
            *[(Kind.CHANGE, os.unlink, name)] * 2,
            (Kind.CHANGE, os.rmdir, directory),
            (Kind.CHANGE, os.mknod, new),
            (Kind.CHANGE, symlink, new, target),
            (Kind.CHANGE, link, name, new),
            (Kind.CHANGES, write_unnamed, directory, new, data),
            (Kind.CHANGES, clone, file, new, 0, 0),
            (Kind.CHANGES, clone, file, pick([other, new]), pick([0, 3]), pick([0, 3, 9000])),
            (Kind.CHANGE, os.truncate, file, size),
            *[(Kind.LOOK, status_of, name, pick([False, True]))] * 2,
            *[(Kind.LOOK, read, found)] * 2,
            (Kind.LOOK, pick([os.readlink, exists]), name),
        ]
        subjects: list[Route | Held] = [found]
        if seat.files:
            subjects.append(held := Held(source.randrange(len(seat.files))))
            options += [(Kind.CHANGE, os.write, held, data), (Kind.PEEK, peek, held)]
            options += [
                (Kind.CHANGE, fallocate, held, 0, os.fstat(seat.files[held.place]).st_size, 9)
            ]
        for subject in subjects:
            options += [
                (Kind.CHANGE, os.chmod, subject, mode),
                (Kind.CHANGE, *pick([(set_mtime, subject, time_ns), _chown(subject, source)])),
                (Kind.CHANGE, os.setxattr, subject, pick(_XATTRS), source.randbytes(8)),
                (Kind.CHANGE, os.removexattr, subject, pick(_XATTRS)),
            ]
        if len(seat.files) < _MAX_HELD:
            options += [(Kind.CHANGE, hold_file, pick([file, new]), holding | os.O_CREAT)]
            options += [(Kind.HOLD, hold_file, file, os.O_RDONLY)]
        if len(seat.directories) < _MAX_HELD:
            options += [(Kind.HOLD, hold_directory, directory, pick([os.O_PATH, os.O_RDONLY]))] * 2
        kind, function, *args = pick(options)
        return Call(kind, function, tuple(args))

    def _new_size(self, seat: Seat, route: Route) -> int:
        """Local disks differ on whether a truncation that changes nothing sets the mtime."""
        size = self._random.choice([0, 3, 9000])
        with suppress(OSError):
            size += size == os.path.getsize(route.in_full(seat))
        return size


def _chown(subject: Route | Held, source: random.Random) -> tuple[Any, ...]:
    groups = [0, 1, 2] if os.geteuid() == 0 else [os.getegid()]
    return os.chown, subject, -1, source.choice(groups)


def _is_vacant(path: str) -> bool:
    return os.path.isdir(os.path.dirname(path)) and not os.path.lexists(path)
