"""Going into the background, and telling the user and systemd when the work is usable."""

import json
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from msgspec import Struct, convert

from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import to_json

log = logging.getLogger(__name__)


class _Start(Struct):
    """How a daemon's start went, as it tells the command that forked it."""

    warnings: list[str] = []
    error: str | None = None


def notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


def detach(work: Callable[[Callable[[list[str]], None]], object], log_file: Path) -> list[str]:
    """Run `work` in a daemon. Return the warnings with which it reports itself ready.

    Call this before any thread or event loop has started.
    """
    readable, writable = os.pipe()
    sys.stdout.flush()
    sys.stderr.flush()
    if child := os.fork():
        os.close(writable)
        with open(readable, "rb") as pipe:
            try:
                line = pipe.readline()
            except KeyboardInterrupt:
                os.kill(child, signal.SIGTERM)
                raise
        start = _Start(error=f"corefs ended early. See {log_file}.")
        if line:
            start = convert(json.loads(line), _Start)
        if start.error is not None:
            os.waitpid(child, 0)
            raise CorefsError(start.error)
        return start.warnings

    def tell(start: _Start) -> None:
        with suppress(OSError):
            os.write(writable, to_json(start).encode() + b"\n")

    code = 1
    try:
        os.close(readable)
        os.setsid()
        os.chdir("/")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        output = os.open(log_file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        os.dup2(output, 1)
        os.dup2(output, 2)
        code = 1 if work(lambda warnings: tell(_Start(warnings))) else 0
    except (CorefsError, OSError) as error:
        log.error("%s", error)
        tell(_Start(error=str(error)))
    except BaseException:
        log.exception("corefs failed unexpectedly")
    finally:
        os._exit(code)
