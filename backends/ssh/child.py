"""Local programs (ssh, a ProxyCommand) whose input and output are a socket."""

import contextlib
import os
import signal
import socket
import subprocess
from collections.abc import Mapping, Sequence

import trio

from backends.contract import HostDown, HostRefused
from backends.ssh.wire import Wire

_SOCKET_BUFFER_BYTES = 1 << 20
_KEPT_ERROR_BYTES = 4096
_LAST_WORDS_SECONDS = 0.5


class Child:
    """A process in a session of its own, so that it has no terminal to prompt on.

    trio's own process support is not used because it takes threads from the shared limiter.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        nursery: trio.Nursery,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        with contextlib.ExitStack() as on_failure, contextlib.ExitStack() as theirs:
            try:
                pairs = []
                for _ in ("data", "errors"):
                    near, far = socket.socketpair()
                    pairs.append((on_failure.enter_context(near), theirs.enter_context(far)))
                (data, far_data), (errors, far_errors) = pairs
                for end in (data, far_data):
                    end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER_BYTES)
                self._process = subprocess.Popen(
                    arguments,
                    stdin=far_data.fileno(),
                    stdout=far_data.fileno(),
                    stderr=far_errors.fileno(),
                    env=environment,
                    start_new_session=True,
                )
            except FileNotFoundError:
                raise HostRefused(
                    f"{arguments[0]} is not installed; SSH hosts need the openssh-client package"
                ) from None
            except OSError as error:
                raise HostDown(f"cannot run {arguments[0]}: {error.strerror}") from None
            on_failure.pop_all()
        self.wire = Wire(data, nursery)
        self._errors = Wire(errors, nursery)
        self._error_tail = b""
        self._errors_ended = trio.Event()
        nursery.start_soon(self._collect_errors)

    async def last_words(self) -> str:
        """Return the end of what it wrote to stderr. The text may come from a host."""
        with trio.move_on_after(_LAST_WORDS_SECONDS):
            await self._errors_ended.wait()
        return self._error_tail.decode(errors="replace")

    def close(self) -> None:
        """Kill it and whatever it started."""
        self.wire.close()
        self._errors.close()
        # It is reaped only here, so until now its id cannot have passed to another process.
        if self._process.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout=1)

    async def _collect_errors(self) -> None:
        buffer = memoryview(bytearray(_KEPT_ERROR_BYTES))
        while count := await self._errors.read_into(buffer):
            self._error_tail = (self._error_tail + buffer[:count])[-_KEPT_ERROR_BYTES:]
        self._errors_ended.set()


async def output_of(arguments: Sequence[str], nursery: trio.Nursery) -> tuple[str, str]:
    """Run a program to its end and return what it wrote to stdout and to stderr."""
    child = Child(arguments, nursery)
    try:
        output = bytearray()
        buffer = memoryview(bytearray(1 << 14))
        while count := await child.wire.read_into(buffer):
            output += buffer[:count]
        return os.fsdecode(bytes(output)), await child.last_words()
    finally:
        child.close()
