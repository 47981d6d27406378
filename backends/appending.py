"""Finding out whether a host can append, before a file that matters is opened for writing."""

import contextlib
import os
from collections.abc import Awaitable, Callable

import trio

from backends.common import excerpt, temporary_path
from backends.contract import Host, HostDown, HostError

_FIRST, _SECOND = b"what was put, ", b"and what was appended"
_CLEANING_SECONDS = 1.0


class WrongLength(HostError):
    """A file is not as long as an append needs it to be, or should have made it."""


class AppendProbe:
    """Tries `append` on a file of its own, once for each connection, unless it is `ruled_out`."""

    def __init__(
        self,
        host: Host,
        append: Callable[[str, int, bytes, str], Awaitable[bool]],
        ruled_out: bool = False,
    ) -> None:
        self._host = host
        self._append = append
        self._passed: bool | None = False if ruled_out else None
        self._lock = trio.Lock()

    @property
    def notes(self) -> list[str]:
        if self._passed is False:
            return ["It cannot append to a file, so each commit makes a new one and takes longer."]
        return []

    async def passes(self) -> bool:
        if self._passed is None:
            async with self._lock:
                if self._passed is None:
                    self._passed = await self._try()
        return self._passed

    async def require(self) -> None:
        if not await self.passes():
            raise HostError("the host cannot append to a file")

    async def _try(self) -> bool:
        host, name = self._host, os.fsdecode(temporary_path(b"append-test"))
        whole = _FIRST + _SECOND
        try:
            await host.put(name, [_FIRST])
            try:
                await self._append(name, len(_FIRST), _SECOND, name)
                return await host.read(name, [(0, len(whole))]) == whole
            except HostDown:
                raise
            except HostError:  # A passing fault lands here too, and costs only speed.
                return False
        finally:
            with trio.move_on_after(_CLEANING_SECONDS, shield=True), contextlib.suppress(HostError):
                await host.remove(name)


def check_length(path: bytes, found_bytes: int, expected_bytes: int) -> None:
    if found_bytes != expected_bytes:
        raise WrongLength(
            f"{excerpt(path)} is {found_bytes} bytes long and not {expected_bytes}; "
            "the host lost writes, or the file was changed there"
        )
