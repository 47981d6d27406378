"""What a shared mount owes the others while it has the lease: signs of life, and letting go."""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

import trio

from corefs_fuse.errors import CorefsError
from corefs_fuse.log import timing
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.policy import Policy
from corefs_fuse.log.writer import LogWriter

_LISTEN_S = 0.3  # between the looks for asks
_IDLE_S = 10.0
_PAUSE_S = 0.2  # programs that have made no change for this long are taken to be done
BUSY_TURN_S = 1.0  # the least that programs get of a turn, if they keep writing


@dataclass
class Handover:
    """Both of its tasks run for one turn."""

    _parts: LogParts
    _policy: Policy
    _writer: LogWriter
    _commit_while: Callable[[Callable[[], bool]], Awaitable[None]]
    _obstacle: Callable[[], CorefsError | None]

    async def beat(self) -> None:
        """Commit now and then. A holder that is asked and stuck falls silent, to be taken over."""
        delivery = self._parts.delivery
        while True:
            await trio.sleep(timing.HEARTBEAT_S / 4)
            due = (began := delivery.last_commit_began) and began.age_s >= timing.HEARTBEAT_S
            if due and not (
                delivery.committing or (self._policy.tenure.asked and self._obstacle())
            ):
                delivery.ask_for_record()

    async def listen(self) -> None:
        """End the turn when another client asks for it, or when it is not used."""
        parts, tenure, ballot = self._parts, self._policy.tenure, self._writer.lease.claim.ballot
        while not parts.delivery.last_commit_began:
            await parts.progress.wait()
        began_at = trio.current_time()
        while True:
            await trio.sleep(_PAUSE_S / 2 if tenure.asked else _LISTEN_S)
            tenure.asked = tenure.asked or await parts.claims.is_asked(ballot)
            if self._is_time_to_go(trio.current_time() - began_at):
                tenure.leaving = True
                with suppress(CorefsError):
                    await tenure.end_jobs()
                    await self._wind_up()
                    return tenure.end_turn()
                tenure.leaving = False
                parts.progress.fire()
                await trio.sleep(timing.HEARTBEAT_S / 4)

    def _is_time_to_go(self, turn_s: float) -> bool:
        tenure = self._policy.tenure
        idle_s = trio.current_time() - tenure.used_at
        if any(tenure.jobs.values()) or self._policy.leads_others(turn_s):
            return False
        if tenure.jobs:
            return tenure.asked and turn_s >= timing.LONGEST_TURN_S
        if tenure.asked:
            return idle_s >= _PAUSE_S or turn_s >= BUSY_TURN_S
        return idle_s >= _IDLE_S and not (tenure.demands or self._parts.pending_bytes)

    async def _wind_up(self) -> None:
        await self._commit_the_rest()
        # Hosts beyond the quorum get a moment too, as the next holder may not come soon.
        with trio.move_on_after(_PAUSE_S if self._policy.tenure.asked else math.inf):
            while any(not link.lagging for link in self._writer.behind()):
                await self._parts.progress.wait(_PAUSE_S)
        await self._commit_the_rest()

    async def _commit_the_rest(self) -> None:
        """Changes that the next holder can commit are left to it, as this one takes no more."""
        while self._policy.needs_lease or self._parts.delivery.committing:
            if self._policy.needs_lease:
                await self._commit_while(lambda: self._policy.needs_lease)
            else:
                await self._parts.progress.wait()
