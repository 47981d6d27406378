"""The transport that runs the system's ssh: one process per session, on a shared connection."""

import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import trio

from backends.common import excerpt
from backends.contract import Buffer, HostBusy, HostDown, HostRefused
from backends.ssh.child import Child
from backends.ssh.config import HostConfig
from backends.ssh.known_hosts import changed_key, revoked_key
from backends.ssh.transport import NO_SFTP, TURNED_AWAY, Receiver, SessionRefused, login_refused

_READ_BYTES = 1 << 19

# Whatever ssh_config says: no terminal, no forwarding, no side effects and no password.
_FIXED_SETTINGS = {
    "BatchMode": "no",  # Or ssh would not pass the question about a new key to the askpass.
    "ClearAllForwardings": "yes",
    "ControlPersist": "no",
    "FingerprintHash": "sha256",
    "ForkAfterAuthentication": "no",
    "ForwardAgent": "no",
    "ForwardX11": "no",
    "KbdInteractiveAuthentication": "no",
    "LogLevel": "INFO",
    "PasswordAuthentication": "no",
    "PermitLocalCommand": "no",
    "RemoteCommand": "none",
    "SessionType": "default",
    "StdinNull": "no",
    "Tunnel": "no",
    "UpdateHostKeys": "no",
    "VisualHostKey": "no",
}
_RECENT_SETTINGS = ("ForkAfterAuthentication", "SessionType", "StdinNull")
# ssh says either only before the login. Recent versions leave out the first.
_CLOSED_EARLY = re.compile(r"_exchange_identification|Connection closed by \S+ port \d")

# ssh, and any ssh that it starts to reach a jump host, runs this in place of a prompt. It
# answers with a fingerprint, which ssh compares with the key, if the user has confirmed that
# fingerprint. Otherwise it notes the question for us and declines.
_ASKPASS = """#!/bin/sh
case $1 in *"continue connecting"*) ;; *) exit 1 ;; esac
for fingerprint in $COREFS_CONFIRMED; do
    case $1 in *"$fingerprint"*) echo "$fingerprint"; exit ;; esac
done
printf %s "$1" > "${0%/*}/question"
echo no
"""


class UnknownKey(HostRefused):
    """ssh met a host key that it does not know. It accepts one that is in `confirmed`."""

    def __init__(self, host: str, fingerprint: str) -> None:
        super().__init__(
            f"the host key of {host} is unknown ({fingerprint}); confirm it at a terminal, "
            "where `corefs init`, `attach` and `host` ask, or log in once with ssh"
        )
        self.fingerprint = fingerprint
        self.question = f"The key of host {host} is unknown. Its fingerprint is {fingerprint}."
        self.question += " Trust it?"


def quiet_environment() -> dict[str, str]:
    """Return an environment in which an ssh that a ProxyCommand starts cannot prompt."""
    return {**os.environ, "SSH_ASKPASS_REQUIRE": "never"}


def has_user_master(config: HostConfig) -> bool:
    """Tell whether the user keeps a shared connection open, as one does to skip a second factor."""
    return bool(config.get("controlpath")) and os.path.exists(config.get("controlpath"))


class SystemTransport:
    """The first session makes the connection. Start the others once that one has answered."""

    def __init__(self, config: HostConfig, confirmed: Sequence[str], nursery: trio.Nursery) -> None:
        self._config = config
        self._nursery = nursery
        self._children: list[Child] = []
        self._borrowed = has_user_master(config)
        # A socket's path is limited to about 100 bytes, and ssh adds to the one it is given.
        usable = re.fullmatch(r"[\w./-]{1,50}", tempfile.gettempdir(), re.ASCII)
        self._directory = Path(tempfile.mkdtemp(prefix="corefs-", dir=None if usable else "/tmp"))
        askpass = self._directory / "askpass"
        try:
            askpass.write_text(_ASKPASS)
            askpass.chmod(0o700)
        except OSError:
            self.close()
            raise
        self._environment = {
            **os.environ,
            "SSH_ASKPASS": str(askpass),
            "SSH_ASKPASS_REQUIRE": "force",
            "COREFS_CONFIRMED": " ".join(confirmed),
        }

    def start(self, command: str | None, receiver: Receiver) -> "_Session":
        arguments = ["ssh", "-T", "-e", "none", *self._config.arguments]
        settings = self._settings()
        if command is None:
            settings.pop("SessionType", None)  # -s sets it.
        for key, value in settings.items():
            arguments += ["-o", f"{key}={value}"]
        if command is None:
            arguments += ["-s", "--", self._config.alias, "sftp"]
        else:
            arguments += ["--", self._config.alias, command]
        child = Child(arguments, self._nursery, self._environment)
        self._children.append(child)
        self._nursery.start_soon(self._pump, child, receiver)
        return _Session(child)

    def close(self) -> None:
        for child in self._children:
            child.close()
        shutil.rmtree(self._directory, ignore_errors=True)

    def _settings(self) -> dict[str, str]:
        config = self._config
        settings = {
            key: value
            for key, value in _FIXED_SETTINGS.items()
            if key not in _RECENT_SETTINGS or key.lower() in config.settings
        }
        strict = config.get("stricthostkeychecking") in ("yes", "true")
        settings["StrictHostKeyChecking"] = "yes" if strict else "ask"
        settings["Ciphers"] = ",".join(
            sorted(config.names("ciphers"), key=lambda c: "gcm" not in c)
        )
        if not config.has_own_first_choice("kexalgorithms"):
            # sntrup761 takes most of a login's time, to hide data that is encrypted already.
            exchanges = sorted(config.names("kexalgorithms"), key=lambda name: "sntrup" in name)
            settings["KexAlgorithms"] = ",".join(exchanges)
        if self._borrowed:
            settings["ControlMaster"] = "no"
            return settings
        settings["ControlPath"] = str(self._directory / "control")
        settings["ControlMaster"] = "no" if self._children else "yes"
        if self._children:
            # When the server refuses a session, ssh would quietly make a connection of its own.
            settings["ProxyCommand"] = "false"
        return settings

    async def _pump(self, child: Child, receiver: Receiver) -> None:
        buffer = memoryview(bytearray(_READ_BYTES))
        started = False
        while count := await child.wire.read_into(buffer):
            started = True
            receiver.feed(buffer[:count])
        words = await child.last_words()
        lines = words.strip().split("\n")[-2:]
        error = HostDown(f"the connection ended: {excerpt(' '.join(lines)) or 'no cause given'}")
        # Once a session runs, stderr carries what the host's programs print.
        receiver.lost(error if started else self._refusal(words) or error)

    def _refusal(self, words: str) -> HostDown | None:
        config = self._config
        question_file = self._directory / "question"
        question = question_file.read_text(errors="replace") if question_file.exists() else ""
        if "REVOKED HOST KEY" in words or "revoked by file" in words:
            return revoked_key(config)
        if "IDENTIFICATION HAS CHANGED" in words or "keys of different type" in question:
            return changed_key(config)
        if asked := re.search(r"host '([^' ]+).*?(SHA256:[A-Za-z0-9+/]{43})", question, re.DOTALL):
            return UnknownKey(excerpt(asked[1]), asked[2])
        if "Host key verification failed" in words:
            return HostRefused(
                f"the host key of {config.alias} is unknown or not valid; "
                f"make `ssh {config.alias}` work first"
            )
        if "Permission denied (" in words or "Too many authentication failures" in words:
            return login_refused(config.get("user"), config.alias)
        if "Unable to negotiate" in words:
            return HostRefused(f"{excerpt(words)}; allow one of those in ssh_config")
        if "subsystem request failed" in words:
            return HostRefused(NO_SFTP)
        if "Bad server host key: Invalid key length" in words:
            return HostRefused(f"the host key of {config.alias} is shorter than RequiredRSASize")
        if "Session open refused" in words:  # first, as ssh then fails to log in by itself
            return SessionRefused("the server allows no more sessions")
        if _CLOSED_EARLY.search(words) and not (
            config.get("proxycommand") or config.get("proxyjump")
        ):
            return HostBusy(TURNED_AWAY)
        return None


class _Session:
    def __init__(self, child: Child) -> None:
        self._child = child

    def write(self, parts: Sequence[Buffer]) -> None:
        self._child.wire.write(parts)

    def close(self) -> None:
        self._child.close()
