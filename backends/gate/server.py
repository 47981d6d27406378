"""SFTP and the helper's work, inside one directory, with every change noted in its history.

It has what corefs needs and no more. It makes no links, moves no directory, sets no attribute but
the size, and overwrites no bytes.
"""

import contextlib
import errno
import os
import re
import struct
import time
from collections.abc import Iterator
from io import BufferedIOBase

from backends.gate.history import ABSENT, DIRECTORY, STORE, HostHistory, opened, size_at, write_all
from backends.gate.times import now_us
from backends.helper import (
    ATTRS,
    COMBINE,
    DATA,
    DIGEST,
    MAX_PACKET_BYTES,
    Fields,
    Server,
    attributes,
    status,
    string,
)

GATE, AS_OF = b"gate@corefs", b"as-of@corefs"
GATE_REPLY = struct.Struct(">qqqq")  # the time now, `--keep`, the earliest time, bytes held

# By the first five, in this order, clients know a server that keeps the order of requests.
_OPENSSH = (b"posix-rename", b"statvfs", b"fstatvfs", b"hardlink", b"fsync", b"limits")
EXTENSIONS = [(name + b"@openssh.com", b"2" if b"vfs" in name else b"1") for name in _OPENSSH]
EXTENSIONS.append((GATE, b"1"))

_HANDLE, _NAME, _EXTENDED, _EXTENDED_REPLY = 102, 104, 200, 201
_WRITE, _APPEND, _CREATE, _TRUNCATE, _EXCLUSIVE = 0x02, 0x04, 0x08, 0x10, 0x20
_PLAIN = re.compile(rb"[a-z0-9./-]*")
_OK, _EOF = status(0), status(1, "End of file")
_MAX_DATA_BYTES = MAX_PACKET_BYTES - 1024
_MAX_HANDLES, _MAX_DEPTH, _MAX_NAME_BYTES = 256, 32, 1024
_NAMES_PER_REPLY, _LISTING_STEP_S = 200, 0.05


def _error(number: int, text: str = "") -> OSError:
    return OSError(number, text or os.strerror(number))


def _names_reply(entries: "list[tuple[bytes, bytes]]") -> "tuple[int, bytes]":
    names = [string(name) * 2 + found for name, found in entries]
    return _NAME, struct.pack(">I", len(names)) + b"".join(names)


def _wanted(fields: Fields) -> "tuple[int, int | None, int]":
    """Read attributes, and return their flags, the size and the permissions."""
    (flags,) = fields.numbers(">I")
    size = fields.numbers(">Q")[0] if flags & 1 else None
    fields.numbers(">II" if flags & 2 else "")
    return flags, size, fields.numbers(">I")[0] & 0o777 if flags & 4 else 0o777


class _Handle:
    def __init__(self, name: bytes, descriptor: int, flags: int, size: "int | None") -> None:
        self.name, self.descriptor, self.flags = name, descriptor, flags
        self.size = size  # of a file in the past
        self.listing: Iterator[bytes] | None = None
        self.listed: set[bytes] = set()


class Gatekeeper(Server):
    """One session. After the request `AS_OF`, it shows the past and changes nothing."""

    def __init__(
        self, history: HostHistory, keep_us: int, requests: BufferedIOBase, replies: BufferedIOBase
    ) -> None:
        super().__init__(requests, replies)
        self._history, self._keep_us = history, keep_us
        self._as_of_us: int | None = None
        self._handles: dict[bytes, _Handle] = {}
        self._opened = 0

    def answer(self, kind: int, fields: Fields) -> "tuple[int, bytes]":
        if kind in (DIGEST, COMBINE) and self._as_of_us is None:
            return self.compute(kind, self._existing(self._name(fields))[1], fields)
        request = _REQUESTS.get(fields.string() if kind == _EXTENDED else kind)
        if not request:
            raise _error(errno.ENOSYS, "the gate does not do that")
        return getattr(self, request)(fields) or _OK

    def _name(self, fields: Fields) -> bytes:
        """Read a path, and return its name in the directory. Clients cannot make or move links."""
        given, root = os.path.abspath(fields.string()[:4096]), self._history.root
        path = os.path.realpath(given)
        name = b"" if path == root else os.path.relpath(path, root)
        # Where case is ignored, a second spelling of a name would get past its notes.
        ambiguous = not _PLAIN.fullmatch(name) and os.path.exists(self._history.path(STORE.upper()))
        # At any depth, or a client could plant a history for a member below the directory.
        if ambiguous or {b"..", STORE} & set(name.lower().split(b"/")):
            raise _error(errno.EACCES, f"the gate serves only {os.fsdecode(root)}")
        if name and os.path.lexists(given) and size_at(given) == ABSENT:
            raise _error(errno.EACCES, "the gate serves only files and directories")
        if len(name) > _MAX_NAME_BYTES or name.count(b"/") >= _MAX_DEPTH:
            raise _error(errno.ENAMETOOLONG)
        return name

    def _handle(self, fields: Fields, closing: bool = False) -> _Handle:
        key = fields.string()
        if key not in self._handles:
            raise _error(errno.EBADF)
        return self._handles.pop(key) if closing else self._handles[key]

    def _viewing(self) -> "contextlib.AbstractContextManager[object]":
        return contextlib.ExitStack() if self._as_of_us is None else self._history.locked()

    def _changing(self) -> "contextlib.AbstractContextManager[None]":
        if self._as_of_us is not None:
            raise _error(errno.EACCES, "the past cannot be changed")
        return self._history.changing()

    def _existing(self, name: bytes) -> "tuple[int, bytes]":
        """Return a name's size or DIRECTORY, and a path that has its contents."""
        size, path = size_at(self._history.path(name)), self._history.path(name)
        if self._as_of_us is not None:
            self._history.require(self._as_of_us)
            size, path = self._history.find(name, self._as_of_us)
            path = self._history.root if size == DIRECTORY else path
        if size == ABSENT:
            raise _error(errno.ENOENT)
        return size, path

    def _attributes(self, name: bytes) -> bytes:
        with self._viewing():
            size, path = self._existing(name)
            return attributes(os.lstat(path), max(size, 0))

    def _require_vacant(self, name: bytes) -> None:
        if os.path.lexists(self._history.path(name)):
            raise _error(errno.EEXIST)
        if size_at(os.path.dirname(self._history.path(name))) != DIRECTORY:
            raise _error(errno.ENOENT)

    def _require_file(self, name: bytes) -> int:
        size = self._existing(name)[0]
        if size == DIRECTORY:
            raise _error(errno.EISDIR)
        return size

    def _current(self, handle: _Handle) -> int:
        """Return the size of a file that is open for writing. Notes go by name, so it needs one."""
        if not handle.flags & _WRITE:
            raise _error(errno.EBADF)
        found = os.fstat(handle.descriptor)
        if not os.path.samestat(found, os.lstat(self._history.path(handle.name))):
            raise _error(errno.ENOENT, "the file has been replaced")
        return found.st_size

    def _add_handle(self, name: bytes, flags: int, mode: int = 0) -> "tuple[int, bytes]":
        if len(self._handles) >= _MAX_HANDLES:
            raise _error(errno.EMFILE)
        if flags & (_WRITE | _CREATE | _TRUNCATE):
            path, size = self._history.path(name), None
            with self._changing():
                if flags & _CREATE and (flags & _EXCLUSIVE or size_at(path) == ABSENT):
                    self._require_vacant(name)
                    self._history.note(name)
                elif self._require_file(name) and flags & _TRUNCATE:
                    self._history.cut(name, 0)
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT, mode & 0o666 | 0o600)
        else:
            with self._viewing():
                found, path = self._existing(name)
                descriptor, size = os.open(path, os.O_RDONLY), self._as_of_us and max(found, 0)
        self._opened += 1
        self._handles[b"%d" % self._opened] = _Handle(name, descriptor, flags, size)
        return _HANDLE, string(b"%d" % self._opened)

    def open(self, fields: Fields) -> "tuple[int, bytes]":
        name, (flags,) = self._name(fields), fields.numbers(">I")
        return self._add_handle(name, flags, _wanted(fields)[2])

    def open_directory(self, fields: Fields) -> "tuple[int, bytes]":
        name = self._name(fields)
        if self._existing(name)[0] != DIRECTORY:
            raise _error(errno.ENOTDIR)
        return self._add_handle(name, 0)

    def close(self, fields: Fields) -> None:
        os.close(self._handle(fields, closing=True).descriptor)

    def read(self, fields: Fields) -> "tuple[int, bytes]":
        handle, (offset, length) = self._handle(fields), fields.numbers(">QI")
        if handle.size is not None:
            length = max(0, min(length, handle.size - offset))
        data = os.pread(handle.descriptor, min(length, _MAX_DATA_BYTES), offset)
        return (DATA, string(data)) if data else _EOF

    def write(self, fields: Fields) -> None:
        handle, (offset,), data = self._handle(fields), fields.numbers(">Q"), fields.string()
        with self._changing():
            size = self._current(handle)
            if offset != size and not handle.flags & _APPEND:
                raise _error(errno.EACCES, "behind the gate, a file is written only at its end")
            self._history.note(handle.name, grows=True)
            write_all(handle.descriptor, data, size)

    def sync(self, fields: Fields) -> None:
        os.fsync(self._handle(fields).descriptor)

    def stat(self, fields: Fields) -> "tuple[int, bytes]":
        return ATTRS, self._attributes(self._name(fields))

    def stat_handle(self, fields: Fields) -> "tuple[int, bytes]":
        handle = self._handle(fields)
        found = os.fstat(handle.descriptor)
        return ATTRS, attributes(found, found.st_size if handle.size is None else handle.size)

    def cut(self, fields: Fields) -> None:
        handle, (flags, size, _) = self._handle(fields), _wanted(fields)
        with self._changing():
            if flags != 1 or size is None or size > self._current(handle):
                raise _error(errno.EACCES, "the gate sets no attribute but a smaller size")
            self._history.cut(handle.name, size)
            with opened(self._history.path(handle.name), os.O_RDWR) as descriptor:
                os.dup2(descriptor, handle.descriptor)

    def read_directory(self, fields: Fields) -> "tuple[int, bytes]":
        handle, deadline = self._handle(fields), time.monotonic() + _LISTING_STEP_S
        past = self._as_of_us is not None
        handle.listing = handle.listing or self._history.names(handle.name, past)
        entries = []
        for name in handle.listing:
            with contextlib.suppress(FileNotFoundError):
                if name not in handle.listed:
                    entries.append((os.path.basename(name), self._attributes(name)))
                    handle.listed.update([name] * past)
            if len(entries) == _NAMES_PER_REPLY or time.monotonic() > deadline:
                # However many names came later, the client sees that the listing goes on.
                return _names_reply(entries or [(b".", bytes(4))])
        return _names_reply(entries) if entries else _EOF

    def remove(self, fields: Fields) -> None:
        name = self._name(fields)
        with self._changing():
            self._require_file(name)
            self._history.vacate(name)
            os.unlink(self._history.path(name))

    def rename(self, fields: Fields, replaces: bool = False) -> None:
        old, new = self._name(fields), self._name(fields)
        paths = self._history.path(old), self._history.path(new)
        with self._changing():
            self._require_file(old)
            if not replaces or size_at(paths[1]) < 0:
                self._require_vacant(new)
            time_us = now_us()
            self._history.vacate(new, time_us)
            self._history.note(old, time_us=time_us)
            os.rename(*paths)

    def replace(self, fields: Fields) -> None:
        self.rename(fields, replaces=True)

    def make_directory(self, fields: Fields) -> None:
        name, mode = self._name(fields), _wanted(fields)[2] | 0o700
        if not name and self._as_of_us is None:
            return os.makedirs(self._history.root, mode)
        with self._changing():
            self._require_vacant(name)
            self._history.note(name)
            os.mkdir(self._history.path(name), mode)

    def remove_directory(self, fields: Fields) -> None:
        name = self._name(fields)
        with self._changing():
            occupied = not name or any(self._history.names(name, with_past=False))
            if self._existing(name)[0] != DIRECTORY or occupied:
                raise _error(errno.ENOTEMPTY)
            self._history.note(name)
            os.rmdir(self._history.path(name))

    def absolute_path(self, fields: Fields) -> "tuple[int, bytes]":
        return _names_reply([(os.path.abspath(fields.string()[:4096]), bytes(4))])

    def space(self, fields: Fields) -> "tuple[int, bytes]":
        found = os.statvfs(self._existing(self._name(fields))[1])
        numbers = *found[:8], getattr(found, "f_fsid", 0) % 2**64, 0, found.f_namemax
        return _EXTENDED_REPLY, struct.pack(">11Q", *numbers)

    def limits(self, _: Fields) -> "tuple[int, bytes]":
        limits = MAX_PACKET_BYTES, _MAX_DATA_BYTES, _MAX_DATA_BYTES, _MAX_HANDLES
        return _EXTENDED_REPLY, struct.pack(">4Q", *limits)

    def describe(self, _: Fields) -> "tuple[int, bytes]":
        state = self._history.state()
        since_us = max(state.floor_us, state.unbroken_us)
        return _EXTENDED_REPLY, GATE_REPLY.pack(now_us(), self._keep_us, since_us, state.held_bytes)

    def go_back(self, fields: Fields) -> None:
        (time_us,) = fields.numbers(">q")
        self._history.require(time_us)
        self._as_of_us = time_us


# By the number that SFTP gives a request, or the name of an extended one.
_REQUESTS: "dict[int | bytes, str]" = {
    3: "open", 4: "close", 5: "read", 6: "write", 7: "stat", 8: "stat_handle", 10: "cut",
    11: "open_directory", 12: "read_directory", 13: "remove", 14: "make_directory",
    15: "remove_directory", 16: "absolute_path", 17: "stat", 18: "rename",
    b"posix-rename@openssh.com": "replace", b"fsync@openssh.com": "sync", GATE: "describe",
    b"statvfs@openssh.com": "space", b"limits@openssh.com": "limits", AS_OF: "go_back",
}  # fmt: skip
