"""The control socket, from the side of the command that uses it.

A request is one line of JSON, {"command": ..., "args": {...}}. The answer is any number of
{"progress": [...]} lines, then one {"result": ...}, {"error": ...} or {"busy": ...}.
This module is light to import.
"""

import json
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from corefs_fuse.errors import CorefsError

SOCKET_NAME = "control.sock"

OnProgress = Callable[[list[dict[str, Any]]], None]

# The other side writes a line at least twice a second, unless it is stuck.
_SILENCE_S = 120.0


class NobodyThere(Exception):
    """No process serves this workspace."""


class Busy(Exception):
    """The process that has this workspace serves no such request. The message names it."""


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
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_SILENCE_S)
        try:
            with socket_address(workspace) as address:
                connection.connect(address)
            connection.sendall(
                json.dumps({"command": command, "args": args or {}}).encode() + b"\n"
            )
        except (FileNotFoundError, ConnectionError):
            raise NobodyThere from None
        answered = False
        try:
            for line in connection.makefile("rb"):
                message = json.loads(line)
                answered = True
                if "progress" not in message:
                    break
                if on_progress:
                    on_progress(message["progress"])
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
    if "busy" in message:
        raise Busy(message["busy"])
    if "error" in message:
        raise CorefsError(message["error"])
    return message["result"]


def running_processes(volume: Path) -> list[dict[str, Any]]:
    """What each process that has the volume open says about itself."""
    found = []
    for workspace in workspaces(volume):
        with suppress(NobodyThere):
            found.append(request(workspace, "about") | {"workspace": str(workspace)})
    return found
