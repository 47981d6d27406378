"""A directory on an SSH account as a host."""

import hashlib
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import trio

from backends import helper
from backends.appending import AppendProbe
from backends.common import (
    MAX_NAMES,
    T,
    check_combine,
    check_range,
    excerpt,
    join_name,
    merge_ranges,
    silence_seconds,
)
from backends.contract import BOOT_ID_PATH, Buffer, GateState, HostDown, HostError, Space
from backends.gate.server import AS_OF, GATE, GATE_REPLY
from backends.helper import string
from backends.modes import MODEL_DIRECTORY, Modes
from backends.sftp import packets
from backends.sftp.append import Appender
from backends.sftp.compute import HelperClient, look_up
from backends.sftp.files import Writer, size_of
from backends.sftp.handles import HandleCache, handle_of, request_open
from backends.sftp.session import SftpSession
from backends.sftp.transfer import SAFE_PIECE_BYTES, Window, download

# A read of an open file takes one round trip. But a handle outlives its file's replacement.
READ_HANDLE_SECONDS = 3.0
KEEPALIVE_SECONDS = 7.5  # with the sweep's delay, still short of an idle timeout of 10 s
OTHER_TREE = "commands there see other files than SFTP does"

_BOOT_ID_BYTES = 36
_MAX_READ_HANDLES = 64
_SWEEP_SECONDS = 1.0
_DIGEST_STEP_BYTES = 4 << 20
_MAX_LISTING_BYTES = 128 << 20
_MAX_READDIRS_IN_FLIGHT = 32


class ServerLimits(NamedTuple):
    """What one server takes."""

    read_bytes: int = SAFE_PIECE_BYTES
    write_bytes: int = SAFE_PIECE_BYTES
    handles: int = 4 * _MAX_READ_HANDLES


class Sessions(NamedTuple):
    """A server does one request at a time per session, so puts get one to themselves if it can."""

    quick: SftpSession
    bulk: SftpSession
    helper: HelperClient | None
    why_no_helper: str


class SftpHost:
    """Implements the host contract. `close_connection` drops everything under the sessions."""

    def __init__(
        self,
        directory: str,
        route: str,
        sessions: Sessions,
        limits: ServerLimits,
        notes: Sequence[str],
        close_connection: Callable[[], None],
        nursery: trio.Nursery,
    ) -> None:
        self._directory = directory
        self._route = route  # the user, name, port and proxy by which the machine is reached
        self._session, bulk, self._helper, self._why_no_helper = sessions
        self._sessions = {self._session, bulk}
        for session in self._sessions:
            session.on_lost = self._fail
        if self._helper:
            self._sessions.add(self._helper.session)
            self._helper.session.on_lost = lambda error: self._drop_helper(str(error))
        self._helper_proven = False
        self._notes = notes
        self._close_connection = close_connection
        self._window = Window(limits.read_bytes)
        capacity = max(1, min(_MAX_READ_HANDLES, limits.handles // 4))
        self._handles = HandleCache(
            self._session, packets.FOR_READING, capacity, READ_HANDLE_SECONDS
        )
        self._quick = Writer(self._session, limits.write_bytes, self._forget, nursery)
        self._appender = Appender(self._quick)
        self._bulk = self._quick
        if bulk is not self._session:
            self._bulk = Writer(bulk, limits.write_bytes, self._forget, nursery)
        self._tells_space = packets.STATVFS in self._session.extensions
        self._made_parents: list[bytes] = []
        # Asked at once, so that no write waits for the answers.
        self._mode_replies = [
            self._session.send(packets.STAT, string(self._path(name)))
            for name in ("", MODEL_DIRECTORY)
        ]
        # Without fsync, only closing a file makes a gateway to other storage pass it on.
        self._probe = AppendProbe(self, self._append, ruled_out=not self._quick.syncs_files)
        nursery.start_soon(self._sweep)

    @property
    def can_sync(self) -> bool:
        return self._quick.syncs_names and self._bulk.syncs_names

    @property
    def can_compute(self) -> bool:
        return self._helper is not None

    @property
    def notes(self) -> Sequence[str]:
        notes = [*self._notes, *self._probe.notes]
        if not self.can_sync:
            what = "directories" if self._quick.syncs_files and self._bulk.syncs_files else "files"
            notes.append(f"It cannot sync {what}, so a power cut there may lose recent writes.")
        if not self.can_compute:
            notes.append(
                f"It cannot compute ({self._why_no_helper}), so repair and scrub download more."
            )
        if not self._bulk.replaces_atomically:
            notes.append("It has no atomic rename, so a file is missing while it is replaced.")
        if not self._tells_space:
            notes.append("It cannot tell its free space, so a failed write counts as a full disk.")
        if self._bulk.writes_singly:
            notes.append("It takes writes singly, which is slow; give rclone --vfs-write-wait 1m.")
        if self._quick is self._bulk:
            notes.append("It has one SFTP session, so reads and commits wait behind uploads.")
        return notes

    def silence(self) -> float:
        waiting = [since for s in self._sessions if (since := s.quiet_since()) is not None]
        return silence_seconds(waiting, max(session.heard_at for session in self._sessions))

    async def read(self, name: str, ranges: Sequence[tuple[int, int]]) -> Buffer:
        path, merged = self._path(name), merge_ranges(ranges)
        if not merged:
            await self.size(name)
            return b""
        with self._handles.borrow(path) as opening:
            handle = await handle_of(opening, path)
            return await download(self._session, self._window, handle, merged, path)

    async def size(self, name: str) -> int:
        path = self._path(name)
        return await size_of(self._session.send(packets.STAT, string(path)), path)

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        await self._bulk.put(self._path(name), parts, (await self._modes()).of_file(name))

    async def _modes(self) -> Modes:
        found = [await look_up(reply) for reply in self._mode_replies]
        return Modes(*((each and each.mode) or 0 for each in found))

    async def can_append(self) -> bool:
        return await self._probe.passes()

    async def append(self, name: str, offset: int, data: Buffer, guard_file: str) -> bool:
        check_range(offset, len(data))
        self._require_connection()
        await self._probe.require()
        # The caller may reuse its buffer after a cancellation.
        return await self._append(name, offset, bytes(data), guard_file)

    async def _append(self, name: str, offset: int, content: bytes, guard_file: str) -> bool:
        return await self._appender.append(
            self._path(name), offset, content, self._path(guard_file)
        )

    async def list(self, directory: str) -> dict[str, int]:
        session, path = self._session, self._path(directory)
        self._handles.forget_all_in(path)
        opening = session.send(packets.OPENDIR, string(path))
        try:
            handle = await handle_of(opening, path)
            sizes: dict[str, int] = {}
            budget_bytes = _MAX_LISTING_BYTES
            depth = 1
            while budget_bytes > 0 and len(sizes) <= MAX_NAMES:
                depth = min(2 * depth, _MAX_READDIRS_IN_FLIGHT) if session.in_order else 1
                replies = [session.request(packets.READDIR, handle) for _ in range(depth)]
                session.flush()
                for reply in replies:
                    if (await reply.wait()).status == packets.EOF:
                        return sizes
                    budget_bytes -= len(await reply.expect(packets.NAME, path))
                    for name, found in packets.parse_names(reply.body):
                        if (
                            name not in (b"", b".", b"..")
                            and b"/" not in name
                            and b"\0" not in name
                        ):
                            sizes[name.decode(errors="surrogateescape")] = found.size or 0
            raise HostError(f"{excerpt(path)}: the listing does not end")
        finally:
            session.close_handle(opening)

    async def mkdir(self, directory: str) -> None:
        if directory:
            mode = (await self._modes()).of_directory(directory)
            await self._quick.mkdir(self._path(directory), mode)
        else:
            self._made_parents += await self._quick.make_top(self._path(""))

    async def remove(self, name: str) -> None:
        await self._quick.remove(self._path(name))

    async def rmdir(self, directory: str) -> None:
        path = self._path(directory)
        await trio.lowlevel.checkpoint_if_cancelled()
        await self._session.send(packets.RMDIR, string(path)).expect(packets.STATUS, path)
        while self._made_parents and not directory:
            await self._session.send(packets.RMDIR, string(self._made_parents.pop())).wait()

    async def space(self) -> Space | None:
        self._require_connection()
        found = await self._quick.statvfs(self._path(""))
        self._tells_space = found is not None
        return found and found[0]

    async def machine(self) -> str:
        """Linux's boot id, where the login may read it. It is the same under any alias."""
        self._require_connection()
        session, path = self._session, BOOT_ID_PATH.encode()
        opening = request_open(session, path, packets.FOR_READING)
        session.flush()
        try:
            handle = await handle_of(opening, path)
            found = await download(session, self._window, handle, [(0, _BOOT_ID_BYTES)], path)
            return bytes(found).decode(errors="replace")
        except HostDown:
            raise
        except HostError:
            return self._route
        finally:
            session.close_handle(opening)

    async def gate(self) -> GateState | None:
        if GATE not in self._session.extensions:
            return None
        reply = self._session.extended(GATE, b"")
        self._session.flush()
        body = await reply.expect(packets.EXTENDED_REPLY, self._path(""))
        if len(body) < GATE_REPLY.size:
            raise packets.ProtocolError("the gate's reply is cut short")
        return GateState(*GATE_REPLY.unpack_from(body))

    async def go_back(self, time_us: int) -> None:
        self._drop_helper("it shows the past")
        for session in {self._session, self._bulk.session}:
            reply = session.extended(AS_OF, time_us.to_bytes(8, signed=True))
            session.flush()
            await reply.expect(packets.STATUS, self._path(""))

    async def digest(self, name: str) -> bytes:
        try:
            return await self._compute(name, lambda client, path: client.digest(path))
        except HostError:
            if self._helper:
                raise
        return await self._download_digest(self._path(name))

    async def combine(
        self, name: str, offset: int, strips: int, symbol_bytes: int, rows: Sequence[bytes]
    ) -> Buffer:
        check_combine(offset, strips, symbol_bytes, rows)
        return await self._compute(
            name, lambda client, path: client.combine(path, offset, strips, symbol_bytes, rows)
        )

    async def aclose(self) -> None:
        self._fail(HostDown("the connection was closed"))

    def _require_connection(self) -> None:
        if self._session.failure:
            raise HostDown(str(self._session.failure))

    def _path(self, name: str) -> bytes:
        return join_name(self._directory, name)

    def _forget(self, path: bytes) -> None:
        self._handles.forget(path)
        self._appender.handles.forget(path)

    def _fail(self, error: HostDown) -> None:
        for session in self._sessions:
            session.on_lost = lambda _: None
        for session in self._sessions:
            session.lost(error)
        self._close_connection()

    async def _sweep(self) -> None:
        try:
            while True:
                await trio.sleep(_SWEEP_SECONDS)
                self._handles.sweep()
                self._appender.handles.sweep()
                self._keep_sessions_alive()
        finally:
            await self.aclose()

    def _keep_sessions_alive(self) -> None:
        """Servers may close a session that is idle, however busy the others are."""
        for session in self._sessions:
            if session.idle_seconds() >= KEEPALIVE_SECONDS:
                is_helper = helper.NAME in session.extensions
                session.send(helper.STAT if is_helper else packets.REALPATH, string(b"/"))

    def _drop_helper(self, why: str) -> None:
        if client := self._helper:
            self._helper, self._why_no_helper = None, why
            client.session.lost(HostDown(why))

    async def _compute(self, name: str, work: Callable[[HelperClient, bytes], Awaitable[T]]) -> T:
        """Run `work` on the helper, whose loss is not the loss of the host."""
        if client := self._helper:
            path = join_name(client.directory, name)
            try:
                if not self._helper_proven:
                    await self._compare_views(client, name)
                return await work(client, path)
            except HostDown:
                pass
            except HostError:
                await self._compare_views(client, name)
                if self._helper:
                    raise
        await self._session.send(packets.STAT, string(self._path(""))).wait()
        raise HostError(f"the host cannot compute: {self._why_no_helper}")

    async def _compare_views(self, client: HelperClient, name: str) -> None:
        """Drop the helper if it does not see the file that SFTP sees."""
        for _ in range(3):  # The file may change between the two looks.
            by_sftp = self._session.send(packets.STAT, string(self._path(name)))
            by_helper = client.session.send(helper.STAT, string(join_name(client.directory, name)))
            seen = await look_up(by_sftp)
            try:
                if seen == await look_up(by_helper):
                    self._helper_proven |= seen is not None
                    return
            except HostDown:
                break
        self._drop_helper(OTHER_TREE)

    async def _download_digest(self, path: bytes) -> bytes:
        session = self._session
        opening = request_open(session, path, packets.FOR_READING)
        session.flush()
        try:
            handle = await handle_of(opening, path)
            size = await size_of(session.send(packets.FSTAT, handle), path)
            state = hashlib.sha256()
            for offset in range(0, size, _DIGEST_STEP_BYTES):
                step = (offset, min(_DIGEST_STEP_BYTES, size - offset))
                state.update(await download(session, self._window, handle, [step], path))
            return state.digest()
        finally:
            session.close_handle(opening)
