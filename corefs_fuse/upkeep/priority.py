"""Keeping background work behind the user's reads and writes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from corefs_fuse.volume.volume import Volume

_QUIET_S = 0.25  # without a read, after which the user counts as idle
_MAX_REST_S = 5.0


class LowPriority:
    """While the user reads or writes, lets work go one piece at a time, and rest half the time."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._active = 0
        self._rest_until = 0.0

    def _user_busy(self) -> bool:
        return self._volume.reading.idle_s < _QUIET_S or self._volume.uploader.sending

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Wait until one piece of work may begin, and time it while it runs in this context."""
        while self._user_busy() and (self._active or trio.current_time() < self._rest_until):
            await trio.sleep(_QUIET_S)
        self._active += 1
        started = trio.current_time()
        try:
            yield
        finally:
            self._active -= 1
            now = trio.current_time()
            self._rest_until = now + min(now - started, _MAX_REST_S)
