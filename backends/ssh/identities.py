"""The keys to log in with, in the order in which ssh offers them."""

import base64
import contextlib
import functools
import os
import socket
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import paramiko
from paramiko.agent import AgentSSH

from backends.ssh.config import HostConfig

_CERTIFICATE = "-cert-v01@openssh.com"


class LoginKey(NamedTuple):
    """`blob` is what the server is shown: the public half of `key`, or a certificate for it."""

    blob: bytes
    key: paramiko.PKey

    @property
    def in_agent(self) -> bool:
        return isinstance(self.key, paramiko.AgentKey)

    def sign(self, data: bytes, algorithm: str) -> bytes:
        """This may block for as long as an agent's user takes to answer."""
        signature = self.key.sign_ssh_data(data, algorithm)
        return signature if isinstance(signature, bytes) else signature.asbytes()


class Identities:
    """Iterating blocks on files and on the agent. `close`, from any thread, frees it."""

    def __init__(self, config: HostConfig) -> None:
        self.skipped_some = False
        self._only_named = config.enabled("identitiesonly")
        self._files = config.paths("identityfile")
        self._certificate_files = config.paths("certificatefile") or [
            f"{path}-cert.pub" for path in self._files
        ]
        agent = config.settings.get("identityagent", ["SSH_AUTH_SOCK"])[0]
        if agent == "SSH_AUTH_SOCK" or (agent.startswith("$") and not agent.startswith("${")):
            self._agent_path = os.environ.get(agent.removeprefix("$"), "")
        else:
            self._agent_path = "" if agent == "none" else config.expand_path(agent)
        self._agent_socket = socket.socket(socket.AF_UNIX)

    def __iter__(self) -> Iterator[LoginKey]:
        offered = set()
        certificates = [blob for path in self._certificate_files if (blob := _public_blob(path))]
        for key in self._keys():
            blob = key.asbytes()
            if blob in offered:
                continue
            offered.add(blob)
            for certificate in certificates:
                if _certifies(certificate, blob):
                    yield LoginKey(certificate, key)
            yield LoginKey(blob, key)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._agent_socket.shutdown(socket.SHUT_RDWR)
        self._agent_socket.close()

    def _keys(self) -> Iterator[paramiko.PKey]:
        named = [
            blob
            for path in self._files
            if (blob := _public_blob(f"{path}.pub") or _public_blob(path))
        ]
        held = self._agent_keys()
        for key in held:
            if any(key.blob == blob or _certifies(key.blob, blob) for blob in named):
                yield key
        if not self._only_named:
            yield from held
        for path in self._files:
            try:
                yield _load_key(path, os.stat(path).st_mtime_ns)
            except (FileNotFoundError, TypeError):  # TypeError: it needs a passphrase.
                continue
            except Exception:  # paramiko and cryptography raise many kinds on a strange key.
                self.skipped_some = True
        # With IdentitiesOnly, ssh can match an encrypted key that has no .pub to the agent's.
        self.skipped_some |= self._only_named and bool(held) and not named

    def _agent_keys(self) -> tuple[paramiko.AgentKey, ...]:
        if not self._agent_path:
            return ()
        agent = AgentSSH()
        try:
            self._agent_socket.connect(self._agent_path)
            cast(Any, agent)._connect(self._agent_socket)
        except OSError:
            return ()
        except Exception:  # It holds a key that paramiko cannot parse.
            self.skipped_some = True
            return ()
        for key in agent.get_keys():
            # Otherwise paramiko offers the bare key where the agent holds a certificate.
            cast(Any, key).inner_key = None
        return agent.get_keys()


@functools.lru_cache(maxsize=16)
def _load_key(path: str, modified_ns: int) -> paramiko.PKey:
    """Cached, because checking an RSA key takes longer than the rest of a login."""
    return paramiko.PKey.from_path(path)


def _public_blob(path: str) -> bytes | None:
    try:
        with open(path) as file:
            _, encoded = file.readline().split()[:2]
        return base64.b64decode(encoded, validate=True)
    except (OSError, ValueError):
        return None


def _certifies(certificate: bytes, key: bytes) -> bool:
    """A certificate is its type, a nonce, and then the fields that follow a key's type."""
    signed, bare = paramiko.Message(certificate), paramiko.Message(key)
    if signed.get_binary() != bare.get_binary() + _CERTIFICATE.encode():
        return False
    signed.get_binary()
    return signed.get_remainder().startswith(bare.get_remainder())
