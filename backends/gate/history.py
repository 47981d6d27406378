"""A directory that can be shown as it was, and put back so.

Files only ever grow: to cut one short is to replace it. Before a name changes, a *note* with the
time and what the name stood for is synced, and a file that is about to lose the name gets a hard
link. So at any past time, a name stood for what its next note says. The bytes are the start of the
file kept with that note or a later one, or else of the live file. A note is true whether or not
its change followed, so a crash leaves nothing to repair.

    .corefs-gate/notes/HASH/NAME   16-byte notes on one name. HASH stands for its directory
    .corefs-gate/kept/TIME-HASH    the file that goes with a note. HASH stands for the name
    .corefs-gate/state             how far back the history goes, and the bytes that it holds
    .corefs-gate/reserve/          room and inodes for a rewind on a full disk
"""

import contextlib
import errno
import fcntl
import hashlib
import itertools
import os
import re
import shutil
import stat
import struct
from collections.abc import Iterator
from typing import NamedTuple

from backends.gate.times import SECOND_US, format_time, now_us

STORE = b".corefs-gate"
ABSENT, DIRECTORY = -1, -2  # in place of a file's size

_NOTE = struct.Struct(">qq")  # time, size
_STATE = struct.Struct(">qqq")
# corefs fills a file under such a name and then renames it, so these need no history.
_UNFINISHED = re.compile(rb"\.[0-9a-f]{12}\.tmp(/|\Z)")
_NOTES_PER_LINK = 256  # bounds the search for the bytes of a file that keeps growing
_RESERVE_FILES, _RESERVE_FILE_BYTES = 128, 8192
_LONGEST_CHANGE_S = 60
_MOST_LINKS = 500  # Filesystems have a limit, and a rewind needs some more.


class HistoryState(NamedTuple):
    floor_us: int  # no earlier time can be shown
    unbroken_us: int  # since then, nothing is known to have bypassed the gate
    held_bytes: int  # of files that only the history has


class _Notes:
    """The notes on one name, oldest first, as (time, size)."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.count = os.fstat(descriptor).st_size // _NOTE.size
        while self.count and not self[self.count - 1][0]:  # A power cut can leave zeros.
            self.count -= 1

    def __getitem__(self, index: int) -> "tuple[int, ...]":
        return _NOTE.unpack(os.pread(self.descriptor, _NOTE.size, index * _NOTE.size))

    def first_after(self, time_us: int) -> int:
        low, high = 0, self.count
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if self[middle][0] > time_us else (middle + 1, high)
        return low


@contextlib.contextmanager
def opened(path: bytes, flags: int = os.O_RDONLY) -> "Iterator[int]":
    descriptor = os.open(path, flags, 0o600)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync(*paths: bytes) -> None:
    for path in paths:
        with opened(path) as descriptor:
            os.fsync(descriptor)


def _discard(path: bytes) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)


def write_all(descriptor: int, data: bytes, offset: int) -> None:
    while data:
        count = os.pwrite(descriptor, data, offset)
        data, offset = data[count:], offset + count


def _hash(name: bytes) -> bytes:
    return hashlib.sha256(name).hexdigest()[:32].encode()


def _names_in(path: bytes) -> "Iterator[bytes]":
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), os.scandir(path) as entries:
        for entry in entries:
            yield entry.name


def size_at(path: bytes) -> int:
    """Return a file's size, DIRECTORY or ABSENT. Links and devices count as absent."""
    try:
        found = os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return ABSENT
    if stat.S_ISREG(found.st_mode):
        return found.st_size
    return DIRECTORY if stat.S_ISDIR(found.st_mode) else ABSENT


class HostHistory:
    """Names are relative to `root`. Hold `changing` for a change, and `locked` for the past."""

    def __init__(self, root: bytes) -> None:
        self.root, self._rewinding = root, False
        self.closed: set[bytes] = set()  # directories that a rewind could not look into
        parts = (b"", b"notes", b"kept", b"reserve", b"state", b"scratch")
        paths = [os.path.join(root, STORE, part) for part in parts]
        self._store, self._notes, self._kept, self._reserve, self._state, self._scratch = paths

    def path(self, name: bytes) -> bytes:
        return os.path.join(self.root, name)

    @contextlib.contextmanager
    def locked(self) -> "Iterator[None]":
        with opened(self._state, os.O_RDWR) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield

    @contextlib.contextmanager
    def changing(self) -> "Iterator[None]":
        if size_at(self._state) < _STATE.size:
            self.begin()
        with self.locked():
            os.utime(self._state)
            try:
                yield
            finally:  # Or `begin` would take a slow change for one that bypassed the gate.
                os.utime(self._state)

    def begin(self) -> None:
        """Begin a history, or see whether the one that is there has been broken."""
        for path in (self._store, self._notes, self._kept, self._reserve):
            with contextlib.suppress(FileExistsError):
                os.mkdir(path, 0o700)
        with opened(self._state, os.O_RDWR | os.O_CREAT) as descriptor, self.locked():
            found, state, now = os.fstat(descriptor), self.state(), now_us()
            tops = itertools.islice(self.names(b"", with_past=False), 100)
            changed_s = max([os.lstat(self.path(name)).st_mtime for name in tops], default=0)
            if found.st_size < _STATE.size or state.floor_us > now:  # The clock was set back.
                _sync(self._store, self.root)
                self._set(floor_us=now, unbroken_us=now)
                os.fsync(descriptor)
            elif found.st_mtime + _LONGEST_CHANGE_S < changed_s <= now / SECOND_US:
                self._set(unbroken_us=now)

    def state(self) -> HistoryState:
        with contextlib.suppress(FileNotFoundError, struct.error), open(self._state, "rb") as file:
            state = HistoryState(*_STATE.unpack(file.read()))
            if state.floor_us:
                return state
        return HistoryState(now_us(), 0, 0)

    def _set(self, **changes: int) -> None:
        with opened(self._state, os.O_WRONLY) as descriptor:
            write_all(descriptor, _STATE.pack(*self.state()._replace(**changes)), 0)

    def _notes_path(self, name: bytes) -> bytes:
        directory, last = os.path.split(name)
        return os.path.join(self._notes, _hash(directory), last)

    def _kept_path(self, name: bytes, time_us: int) -> bytes:
        return os.path.join(self._kept, b"%d-%s" % (time_us, _hash(name)))

    def _copy(self, source: bytes, size_bytes: int, target: bytes, offset: int = 0) -> None:
        """Put a synced copy of part of a file in the place of `target`."""
        _discard(self._scratch)
        with opened(source) as old, opened(self._scratch, os.O_WRONLY | os.O_CREAT) as new:
            os.fchmod(new, os.fstat(old).st_mode & 0o777)
            for at in range(0, size_bytes, 1 << 20):
                write_all(new, os.pread(old, min(1 << 20, size_bytes - at), offset + at), at)
            os.fsync(new)
        os.rename(self._scratch, target)

    def note(self, name: bytes, grows: bool = False, time_us: int = 0) -> None:
        """Record durably what a name stands for, as it is about to change or its file to grow."""
        if _UNFINISHED.search(name):
            return
        path, notes_path = self.path(name), self._notes_path(name)
        size = size_at(path)
        os.makedirs(os.path.dirname(notes_path), 0o700, exist_ok=True)
        with opened(notes_path, os.O_RDWR | os.O_CREAT) as descriptor:
            notes = _Notes(descriptor)
            if not notes.count:
                _sync(self._notes, os.path.dirname(notes_path))
            last_us, last_size = notes[notes.count - 1] if notes.count else (0, ABSENT)
            time_us = max(time_us or now_us(), last_us + 1)
            if grows and last_size < 0:
                # Or a client could add a byte to each file, and a rewind need room to copy them.
                self._copy(path, size, self._kept_path(name, time_us))
                self._set(held_bytes=self.state().held_bytes + size)
                _sync(self._kept)
            elif size >= 0 and not (grows and notes.count % _NOTES_PER_LINK):
                if os.lstat(path).st_nlink > _MOST_LINKS and not self._rewinding:
                    raise OSError(errno.EMLINK, "the file has been changed too often")
                os.link(path, self._kept_path(name, time_us))
                _sync(self._kept)
            write_all(descriptor, _NOTE.pack(time_us, size), notes.count * _NOTE.size)
            os.fsync(descriptor)

    def vacate(self, name: bytes, time_us: int = 0) -> None:
        """Make the note for a name that is about to be removed, or given to something else."""
        self.note(name, time_us=time_us)
        size = size_at(self.path(name))
        if size > 0 and os.lstat(self.path(name)).st_nlink > 1:
            self._set(held_bytes=self.state().held_bytes + size)

    def cut(self, name: bytes, size_bytes: int) -> None:
        """Put the start of a file in its place."""
        self.vacate(name)
        self._copy(self.path(name), size_bytes, self.path(name))
        _sync(os.path.dirname(self.path(name)))

    def require(self, time_us: int) -> None:
        floor_us = self.state().floor_us
        if time_us < floor_us:
            raise OSError(errno.ERANGE, f"its history goes back only to {format_time(floor_us)}")

    def find(self, name: bytes, time_us: int) -> "tuple[int, bytes]":
        """Return the size that a name had, and the path of a file that starts with its bytes."""
        size, source = None, self.path(name)
        if _UNFINISHED.search(name):
            return ABSENT, source
        if size_at(self._notes_path(name)) > 0:
            with opened(self._notes_path(name)) as descriptor:
                notes = _Notes(descriptor)
                for index in range(notes.first_after(time_us), notes.count):
                    noted_us, noted_size = notes[index]
                    size = noted_size if size is None else size
                    if noted_size < 0:
                        return noted_size, source
                    if os.path.exists(self._kept_path(name, noted_us)):
                        source = self._kept_path(name, noted_us)
                        break
        present = size_at(source)  # A power cut may have taken bytes that were never synced.
        return present if size is None else min(size, present), source

    def names(self, directory: bytes, with_past: bool = True) -> "Iterator[bytes]":
        """Yield the names in a directory, and then those with notes. Some come twice."""
        places = [self.path(directory), os.path.join(self._notes, _hash(directory))]
        for place in places[os.path.islink(places[0]) : 1 + with_past]:
            for last in _names_in(place):
                if directory or last != STORE:
                    yield os.path.join(directory, last)

    def _names_to_rewind(self, directory: bytes) -> "Iterator[bytes]":
        for name in set(self.names(directory)):
            path = self.path(name)
            if size_at(path) == DIRECTORY and not os.access(path, os.R_OK | os.X_OK):
                self.closed.add(name)  # such as lost+found
            else:
                yield name

    def rewind(self, time_us: int, directory: bytes = b"") -> None:
        """Make a directory what it was. That is noted like any change, so it can be undone."""
        self._rewinding = True
        shutil.rmtree(self._reserve, ignore_errors=True)
        for name in self._names_to_rewind(directory):
            path, (size, source) = self.path(name), self.find(name, time_us)
            present = size_at(path)
            if present == DIRECTORY:
                self.rewind(time_us, name)
            if present == size and (size < 0 or os.path.samefile(source, path)):
                continue
            self.note(name)
            if present == DIRECTORY:
                os.rmdir(path)
            elif size < 0:
                _discard(path)
            if size == DIRECTORY:
                os.mkdir(path, os.stat(self.root).st_mode & 0o777)
                self.rewind(time_us, name)
            elif 0 <= size < size_at(source):
                self._copy(source, size, path)
            elif size >= 0:
                _discard(self._scratch)
                os.link(source, self._scratch)
                os.rename(self._scratch, path)
        _sync(self.path(directory))

    def drop_all_but(self, time_us: int) -> None:
        """Delete all bytes, past and present, that the directory did not have at one time."""
        needed, directories = set(), [b""]
        while directories:
            for name in self._names_to_rewind(directories.pop()):
                size, source = self.find(name, time_us)
                present = size_at(self.path(name))
                directories += [name] * (DIRECTORY in (size, present))
                if size >= 0:
                    needed.add(source)
                if 0 <= size < size_at(source):
                    os.truncate(source, size)
                if present >= 0 and self.path(name) not in needed:
                    os.unlink(self.path(name))
        for path in {os.path.join(self._kept, name) for name in _names_in(self._kept)} - needed:
            os.unlink(path)

    def _recount(self) -> None:
        """Count the bytes of the kept files that have no link elsewhere."""
        before_bytes = self.state().held_bytes
        links: dict[int, int] = {}
        held_bytes = 0
        for name in _names_in(self._kept):
            with contextlib.suppress(FileNotFoundError):
                found = os.lstat(os.path.join(self._kept, name))
                links[found.st_ino] = links.get(found.st_ino, 0) + 1
                if links[found.st_ino] == found.st_nlink:
                    held_bytes += found.st_size
                    del links[found.st_ino]
        with self.locked():
            self._set(held_bytes=max(0, held_bytes + self.state().held_bytes - before_bytes))

    def keep_reserve(self) -> None:
        """Make up the reserve, as far as there is room."""
        with contextlib.suppress(OSError), self.locked():
            os.makedirs(self._reserve, 0o700, exist_ok=True)
            for number in range(len(os.listdir(self._reserve)), _RESERVE_FILES):
                with open(os.path.join(self._reserve, b"%d" % number), "wb") as file:
                    file.write(os.urandom(_RESERVE_FILE_BYTES))

    def expire(self, floor_us: int, slack_us: int = 0) -> None:
        """Free what only times before `floor_us` need, unless that is less than `slack_us` more."""
        with self.locked():
            if floor_us < self.state().floor_us + slack_us:
                return
            with contextlib.suppress(OSError):  # A full disk may refuse even this.
                self._set(floor_us=floor_us)
                _sync(self._state)
        for name in _names_in(self._kept):
            if re.match(rb"\d+-", name) and int(name.split(b"-")[0]) <= floor_us:
                _discard(os.path.join(self._kept, name))
        for directory in [os.path.join(self._notes, name) for name in _names_in(self._notes)]:
            for name in _names_in(directory):
                with contextlib.suppress(OSError), self.locked():
                    self._trim(os.path.join(directory, name), floor_us)
            with contextlib.suppress(OSError), self.locked():
                os.rmdir(directory)
        self._recount()

    def _trim(self, path: bytes, floor_us: int) -> None:
        with opened(path) as descriptor:
            notes = _Notes(descriptor)
            expired = notes.first_after(floor_us)
        if expired == notes.count:
            os.unlink(path)
        elif expired > max(_NOTES_PER_LINK, notes.count // 2):
            self._copy(path, (notes.count - expired) * _NOTE.size, path, expired * _NOTE.size)
            _sync(os.path.dirname(path))
