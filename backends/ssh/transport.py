"""What a transport offers: sessions on one logged-in connection."""

from collections.abc import Sequence
from typing import Protocol

from backends.contract import Buffer, HostDown, HostRefused

NO_SFTP = "the server offers no SFTP; its sshd_config needs the line: Subsystem sftp internal-sftp"
TURNED_AWAY = (
    "the server closed the connection before the login; it may limit logins at once "
    "(MaxStartups), or have banned this client for a while (PerSourcePenalties)"
)


def login_refused(user: str, host: str) -> HostRefused:
    return HostRefused(
        f"{host} refused the login of {user}; passwords and passphrases are never asked for, so "
        "install a key with ssh-copy-id, and give it to the agent with ssh-add if it is encrypted"
    )


class SessionRefused(HostDown):
    """The server allows no more sessions on this connection."""


class NeedsSystemSsh(Exception):
    """paramiko cannot make this connection. The message is a clause that says why."""


class Receiver(Protocol):
    """Takes a session's output. It is called on the trio thread and never raises."""

    def feed(self, data: memoryview) -> None:
        """Take some bytes, which are only valid during the call."""

    def lost(self, error: HostDown) -> None:
        """The session has ended."""


class Channel(Protocol):
    """A session's input."""

    def write(self, parts: Sequence[Buffer]) -> None:
        """Queue bytes without waiting. The caller bounds how much is under way."""

    def close(self) -> None:
        """End the session."""


class Transport(Protocol):
    """One SSH connection."""

    def start(self, command: str | None, receiver: Receiver) -> Channel:
        """Run a command, or SFTP for None. A failure is reported to the receiver."""

    def close(self) -> None:
        """Drop the connection at once, with its sockets, tasks, threads and processes."""
