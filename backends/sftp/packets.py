"""SFTP version 3 on the wire. Every parser gives a value or a `ProtocolError`."""

import re
import stat
import struct
from typing import NamedTuple

from backends.common import excerpt
from backends.contract import HostDown, Space

INIT, VERSION, OPEN, CLOSE, READ, WRITE = range(1, 7)
FSTAT, FSETSTAT = 8, 10
OPENDIR, READDIR, REMOVE, MKDIR, RMDIR, REALPATH, STAT, RENAME = range(11, 19)
STATUS, HANDLE, DATA, NAME, ATTRS = range(101, 106)
EXTENDED, EXTENDED_REPLY = 200, 201

OK, EOF, NO_SUCH_FILE, PERMISSION_DENIED, FAILURE, BAD_MESSAGE = range(6)
UNSUPPORTED = 8

FOR_READING, FOR_WRITING, AT_END, CREATE_NEW = 0x01, 0x02, 0x04, 0x08 | 0x20

FSYNC = b"fsync@openssh.com"
LIMITS = b"limits@openssh.com"
POSIX_RENAME = b"posix-rename@openssh.com"
STATVFS = b"statvfs@openssh.com"

HEADER = struct.Struct(">IBI")  # length of the rest, type, request id
NO_ATTRIBUTES = bytes(4)
MAX_REPLY_BYTES = 1 << 20
MAX_GREETING_BYTES = 1 << 17

_MAX_HANDLE_BYTES = 256
_VERSION_PACKET = re.compile(rb"\x00\x00..\x02\x00\x00\x00\x03", re.DOTALL)


class ProtocolError(HostDown):
    """The host sent something that is not SFTP, so nothing more from it can be trusted."""

    def __init__(self, what: str) -> None:
        super().__init__(f"the host broke the SFTP protocol: {what}")


class FileStatus(NamedTuple):
    """What a host tells of a file. It may leave out any field."""

    size: int | None
    owner: tuple[int, int] | None
    mode: int | None
    modified: int | None

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode or 0)


class _Fields:
    def __init__(self, body: bytes) -> None:
        self._body = body
        self._at = 0

    def __bool__(self) -> bool:
        return self._at < len(self._body)

    def take(self, count: int) -> bytes:
        start, self._at = self._at, self._at + count
        if self._at > len(self._body):
            raise ProtocolError("a reply is cut short")
        return self._body[start : self._at]

    def number(self, width: int = 4) -> int:
        return int.from_bytes(self.take(width))

    def string(self) -> bytes:
        return self.take(self.number())

    def attributes(self) -> FileStatus:
        flags = self.number()
        size = self.number(8) if flags & 1 else None
        owner = (self.number(), self.number()) if flags & 2 else None
        mode = self.number() if flags & 4 else None
        modified = self.number(8) & 0xFFFFFFFF if flags & 8 else None  # The access time is first.
        for _ in range(2 * self.number() if flags & 0x80000000 else 0):
            self.string()
        return FileStatus(size, owner, mode, modified)


def parse_greeting(data: bytes) -> tuple[dict[bytes, bytes], int] | None:
    """Find the VERSION packet behind whatever a shell printed; return its extensions and its end.

    None means that more bytes are needed.
    """
    found = _VERSION_PACKET.search(data, 0, MAX_GREETING_BYTES)
    if found is None:
        if len(data) >= MAX_GREETING_BYTES:
            raise ProtocolError(f"it prints text without end: {excerpt(data, 60)}")
        return None
    end = found.start() + 4 + int.from_bytes(found[0][:4])
    if end < found.end():
        raise ProtocolError("its greeting is cut short")
    if end > len(data):
        return None
    fields = _Fields(data[found.end() : end])
    extensions = {}
    while fields:
        name = fields.string()
        extensions[name] = fields.string()
    return extensions, end


def parse_status(body: bytes) -> tuple[int, str]:
    fields = _Fields(body)
    return fields.number(), excerpt(fields.string()) if fields else ""


def parse_handle(body: bytes) -> bytes:
    """Return the handle with its length before it, as requests need it."""
    handle = _Fields(body).string()
    if len(handle) > _MAX_HANDLE_BYTES:
        raise ProtocolError("a handle is too long")
    return body[: 4 + len(handle)]


def size_attribute(size_bytes: int) -> bytes:
    return (1).to_bytes(4) + size_bytes.to_bytes(8)


def mode_attribute(mode: int) -> bytes:
    return (4).to_bytes(4) + mode.to_bytes(4)


def parse_attributes(body: bytes) -> FileStatus:
    return _Fields(body).attributes()


def parse_names(body: bytes) -> list[tuple[bytes, FileStatus]]:
    fields = _Fields(body)
    names = []
    for _ in range(fields.number()):
        name = fields.string()
        fields.string()
        names.append((name, fields.attributes()))
    if not names:
        raise ProtocolError("a list of names is empty")
    return names


def parse_limits(body: bytes) -> tuple[int, int, int]:
    """Return the longest read, the longest write and the most open handles; 0 is not known."""
    fields = _Fields(body)
    fields.number(8)
    return fields.number(8), fields.number(8), fields.number(8)


def parse_statvfs(body: bytes) -> tuple[Space, bool]:
    """Return the space, and whether the filesystem has run out of inodes."""
    fields = _Fields(body)
    _, unit_bytes, blocks, _, available, inodes, _, free_inodes, filesystem_id = (
        fields.number(8) for _ in range(9)
    )
    space = Space(blocks * unit_bytes, min(available, blocks) * unit_bytes, filesystem_id)
    return space, inodes > 0 and free_inodes == 0
