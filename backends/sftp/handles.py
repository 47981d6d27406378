"""Open files kept for the next request, which then takes one round trip instead of two."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass

from backends.helper import string
from backends.sftp import packets
from backends.sftp.session import SftpReply, SftpSession


def request_open(
    session: SftpSession, path: bytes, flags: int, attributes: bytes = packets.NO_ATTRIBUTES
) -> SftpReply:
    return session.request(packets.OPEN, string(path) + flags.to_bytes(4) + attributes)


async def handle_of(opening: SftpReply, path: bytes) -> bytes:
    return packets.parse_handle(await opening.expect(packets.HANDLE, path))


@dataclass
class _OpenFile:
    opening: SftpReply
    trusted_since: float
    users: int = 0


class HandleCache:
    """A handle stays with its file when the name is replaced, so it is trusted only briefly."""

    def __init__(self, session: SftpSession, flags: int, capacity: int, lifetime_seconds: float):
        self._session = session
        self._flags = flags
        self._capacity = capacity
        self._lifetime_seconds = lifetime_seconds
        self._entries: dict[bytes, _OpenFile] = {}

    def __contains__(self, path: bytes) -> bool:
        entry = self._entries.get(path)
        return entry is not None and time.monotonic() - entry.trusted_since < self._lifetime_seconds

    @contextlib.contextmanager
    def borrow(self, path: bytes) -> Iterator[SftpReply]:
        """Give the OPEN of a file, which may still be under way. A failure drops the handle.

        The handle is closed only when its last user has left: servers hand out the same one again.
        """
        if path not in self:
            self.forget(path)
            if len(self._entries) >= self._capacity:
                self.forget(next(iter(self._entries)))
            self._entries[path] = _OpenFile(self._open(path), time.monotonic())
        entry = self._entries[path]
        entry.users += 1
        try:
            yield entry.opening
        except Exception:
            if self._entries.get(path) is entry:
                self.forget(path)
            raise
        finally:
            entry.users -= 1
            if not entry.users and self._entries.get(path) is not entry:
                self._session.close_handle(entry.opening)

    def renew(self, path: bytes) -> None:
        """Note that the name was just seen to lead to the open file."""
        if entry := self._entries.get(path):
            entry.trusted_since = time.monotonic()

    def forget(self, path: bytes) -> None:
        entry = self._entries.pop(path, None)
        if entry and not entry.users:
            self._session.close_handle(entry.opening)

    def forget_all_in(self, directory: bytes) -> None:
        for path in [path for path in self._entries if path.rpartition(b"/")[0] == directory]:
            self.forget(path)

    def sweep(self) -> None:
        """Close the expired handles, which may be all that keeps a deleted file's space in use."""
        for path in [path for path in self._entries if path not in self]:
            self.forget(path)

    def _open(self, path: bytes) -> SftpReply:
        def drop_if_failed(opening: SftpReply) -> None:
            entry = self._entries.get(path)
            if opening.kind != packets.HANDLE and entry and entry.opening is opening:
                self.forget(path)

        opening = request_open(self._session, path, self._flags)
        opening.then(drop_if_failed)
        self._session.flush()
        return opening
