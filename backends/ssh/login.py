"""Logging in with a public key (RFC 4252).

paramiko's own login has every key sign before the server has said that it wants it. An agent may
ask its user about each signature.
"""

import functools

import paramiko

from backends.common import in_thread
from backends.contract import HostDown
from backends.helper import string
from backends.ssh.config import HostConfig
from backends.ssh.engine import LOGIN_BANNER, LOGIN_SUCCESS, Engine
from backends.ssh.identities import Identities, LoginKey

_SERVICE_REQUEST, _SERVICE_ACCEPT = 5, 6
_REQUEST, _FAILURE, _KEY_OK = 50, 51, 60


class Login:
    """`untried` tells, after a failure, whether ssh could offer the server something more."""

    def __init__(self, engine: Engine, config: HostConfig, identities: Identities) -> None:
        self.untried = True
        self._engine = engine
        self._config = config
        self._identities = identities
        self._needs_more = False

    async def run(self) -> bool:
        kind, _ = await self._ask(bytes([_SERVICE_REQUEST]) + string(b"ssh-userauth"))
        if kind != _SERVICE_ACCEPT:
            raise HostDown("the server takes no logins")
        offered = False
        identities = iter(self._identities)
        while identity := await in_thread(functools.partial(next, identities, None)):
            if algorithm := self._choose_algorithm(identity):
                offered = True
                if await self._offer(identity, algorithm):
                    return True
        self.untried = not offered or self._needs_more or self._identities.skipped_some
        return False

    def _choose_algorithm(self, identity: LoginKey) -> str | None:
        """Return how the key is to sign, unless ssh_config forbids the key."""
        if not self._config.is_long_enough(identity.blob):
            return None
        accepted = self._config.names("pubkeyacceptedalgorithms")
        key_type = paramiko.Message(identity.blob).get_text()
        if not key_type.startswith("ssh-rsa"):
            return key_type if key_type in accepted else None
        known_to_server = self._engine.signature_algorithms
        for algorithm in ("rsa-sha2-512", "rsa-sha2-256"):
            name = key_type.replace("ssh-rsa", algorithm)
            if name in accepted and (algorithm in known_to_server or not known_to_server):
                return name
        self._needs_more = True  # ssh can also sign with SHA-1.
        return None

    async def _offer(self, identity: LoginKey, algorithm: str) -> bool:
        user = self._config.get("user").encode()
        head = bytes([_REQUEST]) + b"".join(map(string, [user, b"ssh-connection", b"publickey"]))
        key = string(algorithm.encode()) + string(identity.blob)
        if identity.in_agent and (await self._ask(head + b"\0" + key))[0] != _KEY_OK:
            return False
        request = head + b"\1" + key
        signed = string(self._engine.session_id) + request
        try:
            signature = await in_thread(lambda: identity.sign(signed, algorithm))
        except (paramiko.SSHException, OSError):  # An agent may keep a key for ssh alone.
            self._needs_more = True
            return False
        kind, body = await self._ask(request + string(signature))
        if kind == _FAILURE and body.endswith(b"\1"):  # The key was good, but is not enough.
            self._needs_more = True
        return kind == LOGIN_SUCCESS

    async def _ask(self, message: bytes) -> tuple[int, bytes]:
        self._engine.send(message)
        while (answer := await self._engine.next_login_message())[0] == LOGIN_BANNER:
            pass
        return answer[0], answer[1:]
