"""Bringing up an SSH host: the transport, the SFTP sessions and the helper."""

import contextlib
import importlib
import threading
from collections.abc import Callable

import trio

from backends import helper
from backends.address import Address
from backends.common import in_thread
from backends.contract import HostDown, HostRefused
from backends.gate.server import GATE
from backends.helper import string
from backends.sftp import packets
from backends.sftp.compute import HelperClient, find_directory, send_source, start_helper
from backends.sftp.host import OTHER_TREE, ServerLimits, Sessions, SftpHost
from backends.sftp.session import SftpSession
from backends.ssh.config import HostConfig, resolve_config
from backends.ssh.known_hosts import KnownKeys, known_name, load_known_keys
from backends.ssh.policy import require_supported
from backends.ssh.system import SystemTransport, UnknownKey, has_user_master
from backends.ssh.transport import NeedsSystemSsh, SessionRefused, Transport

# For the sessions that a host can do without, on top of the time that the first one took.
EXTRA_SESSION_SECONDS = 4.0

_MAX_NEW_KEYS = 8  # One for the host and one for each jump host.

_one_question = threading.Lock()


class SshConnection:
    """Owns everything that one host needs, from the first step of opening it."""

    _config: HostConfig
    _nursery: trio.Nursery

    def __init__(
        self, address: Address, use_paramiko: bool, confirm_key: Callable[[str], bool] | None
    ) -> None:
        self._address = address
        self._use_paramiko = use_paramiko
        self._confirm_key = confirm_key
        self._confirmed: list[str] = []
        self._transports: list[Transport] = []
        self._notes: list[str] = []
        self._scope = trio.CancelScope()
        self._opening = trio.CancelScope()
        self._opening_ended = trio.Event()

    async def open(self, config_file: str | None, nursery: trio.Nursery) -> SftpHost:
        running = trio.Event()
        try:
            nursery.start_soon(self._own_tasks, running)
            await running.wait()
            with self._opening:
                if not self._opening.cancel_called:
                    self._config = await resolve_config(self._address, config_file, self._nursery)
                    return await self._open_host()
            raise HostDown("the connection was closed")
        except OSError as error:
            self._close()
            raise HostDown(f"cannot start a connection: {error}") from None
        except BaseException:
            self._close()
            raise
        finally:
            self._opening_ended.set()

    async def _own_tasks(self, running: trio.Event) -> None:
        with self._scope:
            async with trio.open_nursery() as self._nursery:
                running.set()
                try:
                    await trio.sleep_forever()
                finally:
                    self._close()
                    # `open` runs in another task, and may start one more of ours as it stops.
                    with trio.CancelScope(shield=True):
                        await self._opening_ended.wait()

    def _close(self) -> None:
        while self._transports:
            self._transports.pop().close()
        self._opening.cancel()
        self._scope.cancel()

    async def _open_host(self) -> SftpHost:
        run_helper = self._address.scheme == "ssh"
        began = trio.current_time()
        transport, quick = await self._connect(for_helper=False)
        is_openssh = quick.in_order
        patience_seconds = EXTRA_SESSION_SECONDS + min(4, 2 * (trio.current_time() - began))
        try:
            return await self._add_sessions(transport, quick, run_helper, patience_seconds)
        except HostDown:
            if is_openssh or not run_helper:
                raise
        # Some servers answer a request to run a command by hanging up.
        while self._transports:
            self._transports.pop().close()
        transport, quick = await self._connect(for_helper=False)
        return await self._add_sessions(transport, quick, False, patience_seconds)

    async def _add_sessions(
        self, transport: Transport, quick: SftpSession, run_helper: bool, patience_seconds: float
    ) -> SftpHost:
        is_openssh = quick.in_order
        limits_reply = None
        if packets.LIMITS in quick.extensions:
            limits_reply = quick.extended(packets.LIMITS, b"")
        home_reply = quick.send(packets.REALPATH, string(b"."))
        remote = start_helper(transport, with_source=is_openssh) if run_helper else None
        # ProFTPD mixes up the packets of two sessions, and each `rclone --stdio` has its own cache.
        bulk = _start_sftp(transport) if is_openssh else quick

        limits, home = ServerLimits(), ""
        if limits_reply and (await limits_reply.wait()).kind == packets.EXTENDED_REPLY:
            told = packets.parse_limits(limits_reply.body)
            limits = ServerLimits(
                *(value or usual for value, usual in zip(told, limits, strict=True))
            )
        if (await home_reply.wait()).kind == packets.NAME:
            home = packets.parse_names(home_reply.body)[0][0].decode(errors="ignore")

        deadline = trio.current_time() + patience_seconds
        client, why_not = None, "an sftp:// address runs no commands"
        if remote:
            if not is_openssh:
                await send_source(remote, patience_seconds / 3)
            client, why_not = await self._await_helper(
                remote, quick, home.replace("\0", ""), deadline
            )
            if not client and not is_openssh:  # Is it still there?
                await quick.send(packets.REALPATH, string(b".")).wait()
        elif self._address.scheme == "ssh":
            why_not = "it hangs up when asked to run a command"
        with trio.move_on_at(deadline), contextlib.suppress(HostDown):
            await bulk.greeting.wait()
        if bulk is not quick and (bulk.failure or not bulk.greeting.done):
            bulk.lost(HostDown("it did not start"))
            bulk = quick
        if quick.failure:
            raise quick.failure
        sessions = Sessions(quick, bulk, client, why_not)
        # With the user, as a gateway may lead each to another machine.
        keys = "user", "hostname", "port", "proxyjump", "proxycommand"
        route = " ".join(map(self._config.get, keys))
        return SftpHost(
            self._address.path, route, sessions, limits, self._notes, self._close, self._nursery
        )

    async def _await_helper(
        self, session: SftpSession, sftp: SftpSession, home: str, deadline: float
    ) -> tuple[HelperClient | None, str]:
        """Return a helper that sees the right directory, or why there is none."""
        why_not = "python3 did not start in time"
        with trio.move_on_at(deadline):
            try:
                with contextlib.suppress(HostDown):
                    await session.greeting.wait()
                if isinstance(session.failure, SessionRefused):
                    self._confirm_key = None
                    _, session = await self._connect(for_helper=True)
                if session.failure or helper.NAME not in session.extensions:
                    why_not = "it runs no commands, or has no python3 of version 3.6 or later"
                elif directory := await self._directory_for(session, sftp, home):
                    if self._transports[1:]:
                        self._notes.append("It allows one session, so computing logs in again.")
                    return HelperClient(session, directory), ""
                else:
                    why_not = OTHER_TREE
            except HostDown:
                why_not = "python3 could not be started there"
        session.lost(HostDown(why_not))
        while self._transports[1:]:
            self._transports.pop().close()
        return None, why_not

    async def _directory_for(self, remote: SftpSession, sftp: SftpSession, home: str) -> str | None:
        if GATE in sftp.extensions:  # It is the helper too.
            return self._address.path
        return await find_directory(sftp, remote, self._address.path, home)

    async def _connect(self, for_helper: bool) -> tuple[Transport, SftpSession]:
        """Log in and start a first session, by the transport that is able to."""
        start = start_helper if for_helper else _start_sftp
        for _ in range(_MAX_NEW_KEYS):
            takeover = None
            if self._use_paramiko:
                try:
                    return await self._connect_paramiko(start)
                except NeedsSystemSsh as need:
                    takeover = need
            try:
                transport = SystemTransport(self._config, self._confirmed, self._nursery)
                self._transports.append(transport)
                session = await self._first_session(transport, start)
            except UnknownKey as unknown:
                await self._confirm(unknown)
                continue
            if isinstance(takeover, _NotListed) and self._confirmed and await self._is_listed():
                self._transports.pop().close()  # ssh has filed the key, so paramiko can go on.
                continue
            if takeover:
                self._use_paramiko = False
                self._notes.append(f"The system's ssh is used, because {takeover}.")
            return transport, session
        raise HostRefused("the host shows a new key on every connection")

    async def _connect_paramiko(
        self, start: Callable[[Transport], SftpSession]
    ) -> tuple[Transport, SftpSession]:
        config = self._config
        require_supported(config)
        if has_user_master(config):
            raise NeedsSystemSsh("a shared connection to the host is open")
        known = await self._known_keys()
        if not known.types:
            raise _NotListed("its host key is signed by an authority or is not in known_hosts")
        # The import takes a while, and must not stall the other tasks.
        await in_thread(lambda: importlib.import_module("backends.ssh.builtin"))
        from backends.ssh.builtin import BuiltinTransport

        transport = BuiltinTransport(config, self._nursery)
        self._transports.append(transport)
        try:
            await transport.connect(known)
        except (HostDown, NeedsSystemSsh):
            self._discard(transport)
            raise
        return transport, await self._first_session(transport, start)

    async def _first_session(
        self, transport: Transport, start: Callable[[Transport], SftpSession]
    ) -> SftpSession:
        session = start(transport)
        with contextlib.suppress(HostDown):
            await session.greeting.wait()
        if session.failure:
            self._discard(transport)
            raise session.failure
        return session

    def _discard(self, transport: Transport) -> None:
        transport.close()
        self._transports = [other for other in self._transports if other is not transport]

    async def _known_keys(self) -> KnownKeys:
        config = self._config
        paths = config.paths("userknownhostsfile") + config.paths("globalknownhostsfile")
        return await in_thread(lambda: load_known_keys(known_name(config), paths))

    async def _is_listed(self) -> bool:
        return bool((await self._known_keys()).types)

    async def _confirm(self, unknown: UnknownKey) -> None:
        confirm_key = self._confirm_key
        if confirm_key is None or unknown.fingerprint in self._confirmed:
            raise unknown
        given_up = False

        def ask() -> bool:
            with _one_question:
                return not given_up and confirm_key(unknown.question)

        try:
            trusted = await in_thread(ask)
        finally:
            given_up = True
        if not trusted:
            raise HostRefused(f"the host key {unknown.fingerprint} was not confirmed")
        self._confirmed.append(unknown.fingerprint)


class _NotListed(NeedsSystemSsh):
    """known_hosts has no plain key for the host."""


def _start_sftp(transport: Transport) -> SftpSession:
    session = SftpSession()
    session.attach(transport.start(None, session), packets.HEADER.pack(5, packets.INIT, 3))
    return session
