"""The lasting connection to the lock service."""

import logging
import math
from typing import Protocol

import trio

from backends.lock_service import LockService, LockServiceDown, OpenLockService, Reply, Request
from corefs_fuse.errors import HeldUp
from corefs_fuse.log import timing
from corefs_fuse.runtime import Moment, Signal

log = logging.getLogger(__name__)

_RECONNECT_S = 1.0
_ROUND_PATIENCE_S = 3.0


class Client(Protocol):
    @property
    def next_look_s(self) -> float:
        """How soon it may have something to say, though nothing else has happened."""

    def begin(self) -> None:
        """There is a new connection."""

    def request(self, due: bool) -> Request | None:
        """Unless an exchange is `due`, there need be none."""

    def take(self, reply: Reply) -> None: ...

    def end(self) -> None:
        """The connection is lost."""


class Connection:
    """It makes an exchange when there is something to say or to hear, and now and then."""

    def __init__(
        self, open_lock_service: OpenLockService, volume_id: bytes, progress: Signal
    ) -> None:
        self.failure: HeldUp | None = None  # until an exchange succeeds
        self.tried = False
        self._failed_at = math.inf
        self._open_lock_service = open_lock_service
        self._volume = int.from_bytes(volume_id[:7])
        self._progress = progress
        self._contact: Moment | None = None  # when the last exchange began that succeeded
        self._begun = self._answered = 0
        self._due = False
        self._scope = trio.CancelScope()
        self._pause = trio.CancelScope()
        self._again = Signal()

    @property
    def good(self) -> bool:
        """Whether the session is sure to last, so that its locks may be used."""
        return self._contact is not None and self._contact.age_s < timing.LOCKS_GOOD_S

    @property
    def away_s(self) -> float:
        return trio.current_time() - self._failed_at

    def wake(self, due: bool = False) -> None:
        self._due |= due
        self._pause.cancel()

    def hang_up(self) -> None:
        """Begin anew at once. The lock service drops all that this client had there."""
        self._contact = None
        self._scope.cancel()

    async def retry(self) -> None:
        """Give a lock service that has failed a brief chance to be back."""
        failure = self.failure
        self._again.fire()
        with trio.move_on_after(_RECONNECT_S):
            while failure and self.failure is failure:
                await self._progress.wait()

    async def round(self) -> bool:
        """Wait for an exchange that begins after this call. Tell whether there was one."""
        needed = self._begun + 1
        self.wake(due=True)
        with trio.move_on_after(_ROUND_PATIENCE_S):
            while self._answered < needed and not self.failure:
                await self._progress.wait()
        return self._answered >= needed

    async def run(self, client: Client) -> None:
        while True:
            try:
                with trio.CancelScope() as self._scope:
                    await self._converse(await self._open_lock_service(self._volume), client)
            except LockServiceDown as error:
                self._fail(error)
                await self._again.wait(_RECONNECT_S)

    def _fail(self, error: LockServiceDown) -> None:
        first = not self.failure
        self.failure = HeldUp(
            f"The database cannot be used ({error}). Check `shared.database`. If the server is "
            "gone for good, start an empty one."
        )
        if first:
            self._failed_at = trio.current_time()
            log.warning("%s", self.failure)
        self.tried = True
        self._progress.fire()

    async def _converse(self, lock_service: LockService, client: Client) -> None:
        try:
            client.begin()
            due_at = -math.inf
            while True:
                self._pause = trio.CancelScope()
                due, self._due = self._due or trio.current_time() >= due_at, False
                if request := client.request(due):
                    due_at = trio.current_time() + timing.EXCHANGE_S
                    await self._exchange(lock_service, request, client)
                    continue
                self._pause.deadline = min(due_at, trio.current_time() + client.next_look_s)
                with self._pause:
                    await lock_service.wait_for_notice()
                    self._due = True
        finally:
            self._contact = None
            lock_service.close()
            client.end()

    async def _exchange(self, lock_service: LockService, request: Request, client: Client) -> None:
        self._begun += 1
        began = Moment()
        reply = await lock_service.exchange(request)
        await trio.lowlevel.checkpoint_if_cancelled()  # it would answer for a session that is over
        if self.failure:
            log.info("the database is back")
        self._contact, self._answered = began, self._begun
        self.failure, self._failed_at, self.tried = None, math.inf, True
        client.take(reply)
        self._progress.fire()
