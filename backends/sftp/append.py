"""Appending over SFTP, in one round trip where the server keeps the order of requests."""

import contextlib

import trio

from backends.appending import WrongLength, check_length
from backends.contract import HostDown, NotFound
from backends.helper import string
from backends.sftp import packets
from backends.sftp.compute import look_up
from backends.sftp.files import Writer, size_of
from backends.sftp.handles import HandleCache, handle_of
from backends.sftp.transfer import upload

_HANDLES = 8
_HANDLE_SECONDS = 30


class Appender:
    """Keeps a file open for as long as each append follows on from the one before."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._session = session = writer.session
        # With AT_END a write cannot leave a hole, so it need not wait for a look at the length.
        # But its pieces land in the order in which the server takes them.
        self._writes_at_end = session.in_order
        flags = packets.FOR_WRITING | (packets.AT_END if self._writes_at_end else 0)
        self.handles = HandleCache(session, flags, _HANDLES, _HANDLE_SECONDS)
        self._last_append_end: tuple[bytes, int] | None = None

    async def append(self, path: bytes, offset: int, data: bytes, guard_file: bytes) -> bool:
        await trio.lowlevel.checkpoint_if_cancelled()
        follows_on = self._last_append_end == (path, offset) and path in self.handles
        self._last_append_end = None
        if follows_on and data:
            # The name may have passed to another file, which may be just as good.
            with contextlib.suppress(WrongLength):
                return await self._append(path, offset, data, guard_file, self._writes_at_end)
        self.handles.forget(path)
        return await self._append(path, offset, data, guard_file, at_once=False)

    async def _append(
        self, path: bytes, offset: int, data: bytes, guard_file: bytes, at_once: bool
    ) -> bool:
        """`at_once` sends the data behind the look at the length, in the same round trip."""
        writer, session = self._writer, self._session
        with self.handles.borrow(path) as opening:
            if not session.in_order:
                await opening.wait()  # Opening may be what empties the file.
            before = session.request(packets.STAT, string(path))
            if not at_once:
                session.flush()
                await handle_of(opening, path)
                check_length(path, await size_of(before, path), offset)
            handle = await handle_of(opening, path)
            writes = await upload(session, writer.window, handle, offset, [data])
            syncing = await writer.queue_sync(handle, writes)
            if not session.in_order:
                await writer.check_written(writes, syncing, len(data), path)
            # By name, because a handle outlives its name, and a deleted file stores nothing.
            looking = session.request(packets.STAT, string(guard_file))
            after = session.request(packets.STAT, string(path))
            await writer.check_written(writes, syncing, len(data), path)
            if (found_bytes := await size_of(before, path)) != offset:
                await self._take_back(handle, found_bytes, len(data))
            check_length(path, found_bytes, offset)
            check_length(path, await size_of(after, path), offset + len(data))
            if self._writes_at_end and not session.in_order:
                raise HostDown("the server passes for OpenSSH, but reorders requests")
        self.handles.renew(path)
        self._last_append_end = (path, offset + len(data))
        try:
            await looking.expect(packets.ATTRS, guard_file)
        except NotFound:
            return False
        return True

    async def _take_back(self, handle: bytes, size_bytes: int, added_bytes: int) -> None:
        """Cut off what was added to a file that turned out to have been changed on the host."""
        found = await look_up(self._session.send(packets.FSTAT, handle))
        if found and found.size == size_bytes + added_bytes:
            cutting = handle + packets.size_attribute(size_bytes)
            await self._session.send(packets.FSETSTAT, cutting).wait()
