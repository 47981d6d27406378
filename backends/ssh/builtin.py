"""The default transport: an SSH connection made in this process, by paramiko."""

import contextlib
import os
import socket
import struct
import threading
from collections.abc import Iterable, Sequence

import trio
from paramiko.ssh_exception import IncompatiblePeer

from backends.common import excerpt, in_thread
from backends.contract import HostDown
from backends.ssh.channels import SessionChannel
from backends.ssh.child import Child
from backends.ssh.config import HostConfig
from backends.ssh.engine import Engine, as_host_down
from backends.ssh.identities import Identities
from backends.ssh.known_hosts import KnownKeys, changed_key, revoked_key
from backends.ssh.login import Login
from backends.ssh.system import quiet_environment
from backends.ssh.transport import NeedsSystemSsh, Receiver, login_refused
from backends.ssh.wire import Wire

# GCM is the fastest by far. With these, a packet's length can be read without decrypting it.
_CIPHERS = (
    "aes128-gcm@openssh.com",
    "aes256-gcm@openssh.com",
    "aes128-ctr",
    "aes192-ctr",
    "aes256-ctr",
)
_MACS = ("hmac-sha2-256-etm@openssh.com", "hmac-sha2-512-etm@openssh.com")
_FAMILIES = {"inet": socket.AF_INET, "inet6": socket.AF_INET6}
_SECONDS_PER_ADDRESS = 2
_TCP_INFO_RTT = struct.Struct("=68xI")
_NEAR_US = 10_000  # a round trip this short is soon dwarfed by a queue, which stalls BBR


class BuiltinTransport:
    """Call `connect` once, and `close` whatever comes of it."""

    _engine: Engine

    def __init__(self, config: HostConfig, nursery: trio.Nursery) -> None:
        self._config = config
        self._nursery = nursery
        self._channels: list[SessionChannel] = []
        self._resources = contextlib.ExitStack()
        self._proxy: Child | None = None

    async def connect(self, known: KnownKeys) -> None:
        """Check the host's key and log in. Raises `HostDown` or `NeedsSystemSsh`."""
        self._engine = Engine(await self._open_wire(), self._on_message)
        self._choose_algorithms(known)
        keys_exchanged = threading.Event()
        scope = trio.CancelScope()
        self._resources.callback(scope.cancel)
        self._nursery.start_soon(self._serve, scope, keys_exchanged)
        try:
            await self._engine.wait_for(keys_exchanged)
            self._check_host_key(known)
            await self._log_in()
        except NeedsSystemSsh:
            raise
        except IncompatiblePeer:
            raise NeedsSystemSsh("paramiko and the server have no algorithm in common") from None
        except Exception as error:
            if self._proxy and self._engine.failure:
                words = excerpt(await self._proxy.last_words())
                if "Host key verification failed" in words:
                    raise NeedsSystemSsh("its ProxyCommand met an unknown host key") from None
                raise HostDown(f"{as_host_down(error)} (ProxyCommand: {words})") from None
            raise as_host_down(error) from None

    def start(self, command: str | None, receiver: Receiver) -> SessionChannel:
        if self._engine.failure:
            raise as_host_down(self._engine.failure)
        self._channels.append(SessionChannel(self._engine, len(self._channels), command, receiver))
        return self._channels[-1]

    def close(self) -> None:
        self._resources.close()

    async def _serve(self, scope: trio.CancelScope, keys_exchanged: threading.Event) -> None:
        with scope:
            await self._engine.run(keys_exchanged)
        if self._engine.failure:
            for channel in self._channels:
                channel.end(as_host_down(self._engine.failure))

    def _on_message(self, message: memoryview) -> None:
        self._channels[int.from_bytes(message[1:5])].handle(message[0], message[5:])

    async def _open_wire(self) -> Wire:
        if command := self._config.get("proxycommand"):
            arguments = ["/bin/sh", "-c", f"exec {self._config.expand(command)}"]
            if os.access(shell := os.environ.get("SHELL", ""), os.X_OK):
                arguments[0] = shell
            self._proxy = Child(arguments, self._nursery, quiet_environment())
            self._resources.callback(self._proxy.close)
            return self._proxy.wire
        wire = Wire(await _dial(self._config), self._nursery)
        self._resources.callback(wire.close)
        return wire

    def _choose_algorithms(self, known: KnownKeys) -> None:
        def allowed(ours: Iterable[str], setting: str) -> Sequence[str]:
            names = [name for name in ours if name in self._config.names(setting)]
            if not names:
                raise NeedsSystemSsh(f"paramiko has none of the {setting} that it needs")
            return names

        types = set(known.types.values())
        if "ssh-rsa" in types:
            types |= {"rsa-sha2-512", "rsa-sha2-256"}
        transport = self._engine.transport
        offer = transport.get_security_options()
        offer.ciphers = allowed(_CIPHERS, "ciphers")
        offer.digests = allowed(_MACS, "macs")
        offer.kex = allowed(offer.kex, "kexalgorithms")
        if self._config.has_own_first_choice("kexalgorithms"):
            offer.kex = self._in_the_users_order(offer.kex)
        offer.key_types = allowed(filter(types.__contains__, offer.key_types), "hostkeyalgorithms")

    def _in_the_users_order(self, ours: Sequence[str]) -> list[str]:
        """The first choice may be there to withstand quantum computers, so it must be on offer."""
        wanted = self._config.names("kexalgorithms")
        if not {wanted[0], f"{wanted[0]}@libssh.org"} & set(ours):
            raise NeedsSystemSsh(f"ssh_config prefers the key exchange {wanted[0]}")
        return sorted(ours, key=wanted.index)

    def _check_host_key(self, known: KnownKeys) -> None:
        key = self._engine.transport.get_remote_server_key().asbytes()
        if key in known.revoked:
            raise revoked_key(self._config)
        if key not in known.types:
            if known.has_authority:
                raise NeedsSystemSsh("its host key may be signed by an authority")
            raise changed_key(self._config)
        if not self._config.is_long_enough(key):
            raise NeedsSystemSsh("its host key is shorter than RequiredRSASize")

    async def _log_in(self) -> None:
        config = self._config
        identities = Identities(config)
        self._resources.callback(identities.close)
        login = Login(self._engine, config, identities)
        try:
            if await login.run():
                identities.close()
                return
        except Exception as error:  # Most likely a server that has seen too many keys.
            raise NeedsSystemSsh("paramiko could not finish the login") from error
        # A second failed login counts towards a ban, so ssh only tries if it has more to offer.
        ticket = "KRB5CCNAME" in os.environ or os.path.exists(f"/tmp/krb5cc_{os.getuid()}")
        if login.untried or (ticket and config.enabled("gssapiauthentication")):
            raise NeedsSystemSsh("its login needs a key or a method that paramiko lacks")
        raise login_refused(config.get("user"), config.alias)


def _suit_congestion_control(sock: socket.socket) -> None:
    """Have Reno and not BBR send to a near host. Any user may choose Reno.

    BBR keeps in flight what two of the shortest round trips carry. While downloads fill a queue
    many times that long, acknowledgements wait in it, and uploads all but stop.
    """
    with contextlib.suppress(OSError, struct.error):
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO_RTT.size)
        (round_trip_us,) = _TCP_INFO_RTT.unpack(info)
        name = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16)
        if name.startswith(b"bbr") and round_trip_us < _NEAR_US:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")


async def _dial(config: HostConfig) -> socket.socket:
    host, port = config.get("hostname"), int(config.get("port"))
    family = _FAMILIES.get(config.get("addressfamily"), socket.AF_UNSPEC)
    try:
        found = await in_thread(lambda: socket.getaddrinfo(host, port, family, socket.SOCK_STREAM))
    except (OSError, UnicodeError) as error:
        raise HostDown(f"cannot find the address of {host}: {error}") from None
    cause = "no answer"
    for entry in found:
        with contextlib.ExitStack() as on_failure:
            try:
                sock = on_failure.enter_context(socket.socket(*entry[:3]))
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if config.enabled("tcpkeepalive"):
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                sock.setblocking(False)
                with contextlib.suppress(BlockingIOError):
                    sock.connect(entry[4])
                # An address that drops packets must not use up the time of those after it.
                with trio.move_on_after(
                    float("inf") if entry is found[-1] else _SECONDS_PER_ADDRESS
                ):
                    await trio.lowlevel.wait_writable(sock)
                    if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                        raise OSError(code, os.strerror(code))
                    _suit_congestion_control(sock)
                    on_failure.pop_all()
                    return sock
            except OSError as error:
                cause = str(error.strerror)
    raise HostDown(f"cannot connect to {host} port {port}: {cause}")
