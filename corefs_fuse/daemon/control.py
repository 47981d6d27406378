"""The control socket, from the side of the command that uses it.

A request is one line of JSON. The answer is any number of replies with progress, then one with the
outcome. This module is light to import.
"""

import json
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from msgspec import UNSET, Struct, UnsetType, to_builtins
from msgspec.structs import replace

from corefs_fuse.daemon.commands import About, Command, R, checked
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import Activity, ProcessReport, to_json

SOCKET_NAME = "control.sock"

OnProgress = Callable[[list[Activity]], None]

# The other side writes a line at least twice a second, unless it is stuck.
_SILENCE_S = 120.0


class ControlRequest(Struct):
    """See `commands` for the names and their arguments."""

    command: str
    args: dict[str, Any]


class ControlReply(Struct):
    """Exactly one field is set."""

    progress: list[Activity] | UnsetType = UNSET
    result: Any = UNSET
    error: str | UnsetType = UNSET
    busy: str | UnsetType = UNSET  # names the process, which serves no such request


def encode(message: ControlRequest | ControlReply) -> bytes:
    return to_json(message).encode() + b"\n"


class NobodyThere(Exception):
    """No process serves this workspace."""


class Busy(Exception):
    """The process that has this workspace serves no such request. The message names it."""


def not_yours(volume: Path) -> CorefsError:
    """The error for a volume directory that this user may not use."""
    nearest = next(path for path in (volume, *volume.parents) if os.path.exists(path))
    if (owner := nearest.stat().st_uid) == os.geteuid():
        return CorefsError(f"{volume} cannot be entered. Check the permissions of {nearest}.")
    return CorefsError(
        f"{volume} belongs to another user. Run as that user: sudo -u '#{owner}' corefs ..."
    )


@contextmanager
def socket_address(workspace: Path) -> Iterator[str]:
    """A name for the socket that fits the 108 bytes allowed, however long the path is."""
    descriptor = os.open(workspace, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET_NAME}"
    finally:
        os.close(descriptor)


def workspaces(volume: Path) -> list[Path]:
    return [volume, *sorted(volume.glob("follower-*"))]


def request(
    workspace: Path,
    command: str,
    args: dict[str, Any] | None = None,
    on_progress: OnProgress | None = None,
) -> Any:
    """Return the result as plain JSON. `ask` checks it."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_SILENCE_S)
        try:
            with socket_address(workspace) as address:
                connection.connect(address)
            connection.sendall(encode(ControlRequest(command, args or {})))
        except (FileNotFoundError, ConnectionError):
            raise NobodyThere from None
        except PermissionError:
            raise not_yours(workspace) from None
        answered = False
        try:
            for line in connection.makefile("rb"):
                reply = checked(json.loads(line), ControlReply, f"answer to `{command}`")
                answered = True
                if reply.progress is UNSET:
                    break
                if on_progress:
                    on_progress(reply.progress)
            else:
                raise ConnectionResetError
        except ConnectionError:
            if not answered or command in ("status", "about"):
                raise NobodyThere from None
            raise CorefsError(
                f"The process that had {workspace} open has ended. Try again."
            ) from None
        except TimeoutError:
            raise CorefsError(f"The process that has {workspace} open does not answer.") from None
    if reply.busy is not UNSET:
        raise Busy(reply.busy)
    if reply.error is not UNSET:
        raise CorefsError(reply.error)
    return reply.result


def ask(workspace: Path, command: Command[R], on_progress: OnProgress | None = None) -> R:
    result = request(workspace, command.NAME, to_builtins(command), on_progress)
    return command.decode_result(result)


def running_processes(volume: Path) -> list[ProcessReport]:
    """What each process that has the volume open says about itself."""
    found = []
    for workspace in workspaces(volume):
        with suppress(NobodyThere):
            found.append(replace(ask(workspace, About()), workspace=str(workspace)))
    return found
