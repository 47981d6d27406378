"""Changes to files and names over SFTP, each as durable as the server allows."""

import contextlib
import posixpath
from collections.abc import Callable, Sequence

import trio

from backends.common import excerpt, temporary_path
from backends.contract import Buffer, HostDown, HostError, HostFull, NotFound, Space
from backends.helper import string
from backends.sftp import packets
from backends.sftp.compute import look_up
from backends.sftp.handles import handle_of, request_open
from backends.sftp.session import SftpReply, SftpSession
from backends.sftp.transfer import UploadWindow, upload

# Other failed writes may have given their space back by the time we ask.
_NEARLY_FULL_BYTES = 32 << 20
_NO_FSYNC = (packets.UNSUPPORTED, packets.BAD_MESSAGE)  # ENOSYS and EINVAL
_FSYNC_REMEDY = "check the disk, or if its filesystem has no fsync, start sftp-server with -P fsync"


class _OutOfSequence(HostError):
    """rclone's own workers reorder writes, and it gives up if the next in line takes a second."""


class Writer:
    """Writes through one session. `on_change` is told each path whose file comes or goes."""

    def __init__(
        self,
        session: SftpSession,
        longest_write_bytes: int,
        on_change: Callable[[bytes], None],
        nursery: trio.Nursery,
    ) -> None:
        self.session = session
        self.syncs_files = self.syncs_names = packets.FSYNC in session.extensions
        self.replaces_atomically = packets.POSIX_RENAME in session.extensions
        self.writes_singly = False
        self._has_synced_a_name = False
        self.window = UploadWindow(longest_write_bytes)
        self._on_change = on_change
        self._nursery = nursery

    async def put(self, path: bytes, parts: Sequence[Buffer], mode: int) -> None:
        if not self.writes_singly:
            try:
                return await self._put(path, parts, mode)
            except _OutOfSequence:
                self.writes_singly = True
        await self._put(path, parts, mode)

    async def _put(self, path: bytes, parts: Sequence[Buffer], mode: int) -> None:
        session = self.session
        temporary = temporary_path(path)
        await trio.lowlevel.checkpoint_if_cancelled()
        flags = packets.FOR_WRITING | packets.CREATE_NEW
        opening = request_open(session, temporary, flags, packets.mode_attribute(mode))
        # rclone lets a file be renamed over a directory, and then hides all that was in it.
        in_the_way = None if session.in_order else session.request(packets.STAT, string(path))
        parent = self._open_parent(path)
        try:
            await self._fill(opening, parts, path)
            if in_the_way and (found := await look_up(in_the_way)) and found.is_directory:
                raise HostError(f"{excerpt(path)} is a directory, where a file should be")
            await self._rename(temporary, path, parent)
        except BaseException as error:
            # A cancelled put cannot wait, so the removal goes out whenever the file exists.
            removals: list[SftpReply] = []
            opening.then(lambda _: removals.append(session.send(packets.REMOVE, string(temporary))))
            if isinstance(error, HostError) and removals and not session.failure:
                await removals[0].wait()
            raise
        finally:
            if parent:
                session.close_handle(parent)

    async def mkdir(self, path: bytes, mode: int) -> None:
        await self._make_directory(path, mode)
        parent = self._open_parent(path)
        try:
            await self._sync_name(parent, path)
        finally:
            if parent:
                self.session.close_handle(parent)

    async def make_top(self, path: bytes) -> list[bytes]:
        """Make the host's own directory, and return the parents that had to be made, top first."""
        made = []
        try:
            await self._make_directory(path, 0o700)
        except NotFound:
            if _parent(path) == path:
                raise
            made = [*await self.make_top(_parent(path)), _parent(path)]
            await self._make_directory(path, 0o700)
        # The parent may be unreadable or on another filesystem, so it says nothing of this host.
        if parent := self._open_parent(path):
            try:
                await self._sync_directory(parent, path)
            finally:
                self.session.close_handle(parent)
        return made

    async def _make_directory(self, path: bytes, mode: int) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        session = self.session
        making = session.send(packets.MKDIR, string(path) + packets.mode_attribute(mode))
        if (await making.wait()).status == packets.OK:
            return
        found = await look_up(session.send(packets.STAT, string(path)))
        if found is None:
            # Servers differ in what they answer when it is the parent that is missing.
            await session.send(packets.STAT, string(_parent(path))).expect(packets.ATTRS, path)
            raise await self._explain(making, path, 0)
        if found.mode is not None and not found.is_directory:
            raise HostError(f"{excerpt(path)} is a file, where a directory should be")

    async def remove(self, path: bytes) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        self._on_change(path)
        removing = self.session.send(packets.REMOVE, string(path))
        removing.then(lambda _: self._on_change(path))
        with contextlib.suppress(NotFound):
            await removing.expect(packets.STATUS, path)

    async def statvfs(self, path: bytes) -> tuple[Space, bool] | None:
        """Return the space and whether inodes have run out, or None if the host cannot tell."""
        if packets.STATVFS not in self.session.extensions:
            return None
        reply = self.session.extended(packets.STATVFS, string(path))
        self.session.flush()
        if (await reply.wait()).status not in (None, packets.NO_SUCH_FILE):
            return None
        found = packets.parse_statvfs(await reply.expect(packets.EXTENDED_REPLY, path))
        return found if found[0].total_bytes else None

    async def _fill(self, opening: SftpReply, parts: Sequence[Buffer], path: bytes) -> None:
        """Write, sync and close a new file."""
        session = self.session
        size_bytes = sum(memoryview(part).nbytes for part in parts)
        closing = None
        try:
            if (await opening.wait()).kind != packets.HANDLE:
                raise await self._explain(opening, path, 0)
            handle = await handle_of(opening, path)
            writes = await upload(session, self.window, handle, 0, parts, self.writes_singly)
            syncing = await self.queue_sync(handle, writes)
            if not session.in_order:
                await self.check_written(writes, syncing, size_bytes, path)
            closing = session.send(packets.CLOSE, handle)
            await closing.wait()
            await self.check_written(writes, syncing, size_bytes, path)
            if closing.status != packets.OK:  # NFS reports a full disk here.
                raise await self._explain(closing, path, size_bytes)
        finally:
            if closing is None:
                session.close_handle(opening)

    async def queue_sync(self, handle: bytes, after: Sequence[SftpReply]) -> SftpReply | None:
        """Ask for an fsync that the server runs only once it has done the earlier requests."""
        if not self.syncs_files:
            return None
        if not self.session.in_order:
            self.session.flush()
            for reply in after:
                await reply.wait()
        return self.session.extended(packets.FSYNC, handle)

    async def check_written(
        self, writes: Sequence[SftpReply], syncing: SftpReply | None, size_bytes: int, path: bytes
    ) -> None:
        self.session.flush()
        for write in writes:
            if (await write.wait()).status != packets.OK:
                raise await self._explain(write, path, size_bytes, full_unless_known=True)
        if syncing and (status := (await syncing.wait()).status) != packets.OK:
            if status not in _NO_FSYNC:
                error = await self._explain(syncing, path, 0)
                if isinstance(error, HostFull | HostDown):
                    raise error
                raise HostError(f"{error}, from fsync; {_FSYNC_REMEDY}")
            self.syncs_files = self.syncs_names = False

    def _open_parent(self, path: bytes) -> SftpReply | None:
        parent = None
        if self.syncs_names:
            parent = request_open(self.session, _parent(path), packets.FOR_READING)
        self.session.flush()
        return parent

    async def _sync_name(
        self, parent: SftpReply | None, path: bytes, after: Sequence[SftpReply] = ()
    ) -> None:
        """Sync the directory that holds `path`, and learn whether the server is able to."""
        if parent is None:
            return
        refusal = await self._sync_directory(parent, path, after)
        if refusal is None:
            self._has_synced_a_name = True
        elif self._has_synced_a_name:  # A fault, then, and not a lack of the server.
            raise await self._explain(refusal, path, 0)
        else:
            self.syncs_names = False

    async def _sync_directory(
        self, opening: SftpReply, path: bytes, after: Sequence[SftpReply] = ()
    ) -> SftpReply | None:
        """Return the reply that refused it, if the server may just be unable to."""
        if (await opening.wait()).kind != packets.HANDLE:
            return opening
        handle = await handle_of(opening, path)
        syncing = await self.queue_sync(handle, after)
        self.session.flush()
        if syncing is None or (await syncing.wait()).status == packets.OK:
            return None
        # ENOTSUP and EIO are both "Failure". A disk's error is reported once, and a lack each time.
        again = self.session.extended(packets.FSYNC, handle)
        self.session.flush()
        if (await again.wait()).status == packets.OK:
            raise await self._explain(syncing, path, 0)
        return syncing

    async def _rename(self, source: bytes, path: bytes, parent: SftpReply | None) -> None:
        """Give a file its name, in the place of any other, and sync the name."""
        session = self.session
        if self.replaces_atomically:
            renaming = session.extended(packets.POSIX_RENAME, string(source) + string(path))
            renaming.then(lambda _: self._on_change(path))
            session.flush()
            await self._sync_name(parent, path, after=[renaming])
            if (await renaming.wait()).status == packets.OK:
                return
            # A server that forbids overwriting may still let the old file be moved aside.
            if renaming.status not in (packets.PERMISSION_DENIED, packets.UNSUPPORTED):
                raise await self._explain(renaming, path, 0)
        await self._rename_plainly(source, path)
        self.replaces_atomically = False
        await self._sync_name(parent, path)

    async def _rename_plainly(self, source: bytes, path: bytes) -> None:
        """Replace a file with the plain RENAME, which refuses a name that is in use."""
        renaming = self.session.send(packets.RENAME, string(source) + string(path))
        renaming.then(lambda _: self._on_change(path))
        if (await renaming.wait()).status == packets.OK:
            return
        found = await look_up(self.session.send(packets.STAT, string(path)))
        if found is None or found.is_directory:
            raise await self._explain(renaming, path, 0)
        # In a task of its own: a cancellation half way would leave the name with no file.
        error: HostError | None = HostDown("the connection was closed")
        ended = trio.Event()

        async def swap() -> None:
            nonlocal error
            try:
                await self._swap(source, path)
                error = None
            except HostError as failure:
                error = failure
            finally:
                self._on_change(path)
                ended.set()

        if not self.session.failure:
            self._nursery.start_soon(swap)
            await ended.wait()
        if error:
            raise error

    async def _swap(self, source: bytes, path: bytes) -> None:
        def rename(old: bytes, new: bytes) -> SftpReply:
            return self.session.send(packets.RENAME, string(old) + string(new))

        aside = temporary_path(path)
        await rename(path, aside).expect(packets.STATUS, path)
        try:
            await rename(source, path).expect(packets.STATUS, path)
        except HostError:
            await rename(aside, path).wait()
            raise
        await self.session.send(packets.REMOVE, string(aside)).wait()

    async def _explain(
        self, reply: SftpReply, path: bytes, size_bytes: int, full_unless_known: bool = False
    ) -> HostError:
        """Tell a full disk from the other things that a server reports as "Failure"."""
        error = reply.error(path)
        if reply.status != packets.FAILURE:
            return error
        # OpenSSH only ever says "Failure". Other servers name the cause.
        cause = packets.parse_status(reply.body)[1].lower()
        if "illegal seek" in cause:
            return _OutOfSequence(str(error))
        if "no space" in cause or "quota" in cause:
            return HostFull(f"{error}; free some space there")
        found = await self.statvfs(_parent(path))
        if found is None:
            if full_unless_known and cause in ("", "failure"):
                return HostFull(f"{error}; the disk or the quota is probably full")
            return error
        space, out_of_inodes = found
        if out_of_inodes or space.free_bytes < size_bytes + _NEARLY_FULL_BYTES:
            return HostFull(f"{excerpt(path)}: the disk is full; free some space there")
        if full_unless_known:
            return HostError(f"{error}; the disk has room, so check the quota and the disk itself")
        return error


def _parent(path: bytes) -> bytes:
    return posixpath.dirname(path) or b"."


async def size_of(reply: SftpReply, path: bytes) -> int:
    size = packets.parse_attributes(await reply.expect(packets.ATTRS, path)).size
    if size is None:
        raise HostError(f"{excerpt(path)}: the server does not tell its size")
    return size
