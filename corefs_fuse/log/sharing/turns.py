"""Shared mounts that meet only on the hosts."""

import math
from contextlib import suppress

import trio

from corefs_fuse.errors import CorefsError
from corefs_fuse.log import timing
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.policy import Policy, Wait
from corefs_fuse.log.tenure import Demand, Tenure


class InTurns(Policy):
    """The lease stands for every lock. It moves to whoever writes, once all is committed."""

    term = timing.IN_TURNS

    def __init__(self, parts: LogParts) -> None:
        super().__init__(parts)
        self._refresher = Refresher(parts, self.tenure)

    def holds(self, lock: int) -> bool:
        if held := self.tenure.usable:
            self.tenure.used_at = trio.current_time()
        return held

    async def refresh(self, ino: int) -> None:
        if not self.tenure.proven:
            await self._refresher.refresh()

    async def finish_sync(self, wait: Wait) -> None:
        await self.tenure.wait_until_known()

    def demand(self, of_callers: Demand) -> Demand:
        return Demand.ASK if self.needs_lease else of_callers


class Refresher:
    """Reads from the hosts every record that an fsync has waited for."""

    def __init__(self, parts: LogParts, tenure: Tenure) -> None:
        self._parts = parts
        self._tenure = tenure
        self._lock = trio.Lock()
        self._begun = self._ended = 0
        self._lost_at = -math.inf

    async def refresh(self) -> None:
        """Callers share the round trips. If the hosts fail, reads go on with what is known."""
        if self._parts.claims.free_lately:
            return
        hosts, needed = self._parts.hosts, self._begun + 1
        async with self._lock:
            if self._ended < needed:
                self._begun += 1
                logins = hosts.logins
                await self._take_in()
                if await self._logs_in_again() or hosts.logins != logins:
                    await self._take_in()
                self._ended = self._begun

    async def _take_in(self) -> None:
        """A holder follows nobody. So if a successor has written, its turn must end first."""
        parts, tenure = self._parts, self._tenure
        with suppress(CorefsError):
            if writer := tenure.writer:
                head = (await parts.history.survey()).head
                if not head or head.ballot <= writer.lease.claim.ballot:
                    return
                while writer is tenure.writer and not tenure.stopped:
                    tenure.end_turn()
                    await parts.progress.wait()
            await (parts.claims.look() if parts.claims.free else parts.history.follow())

    async def _logs_in_again(self) -> bool:
        """Connections that have died are given one brief chance, as the hosts may be well."""
        hosts = self._parts.hosts
        needed = hosts.membership.read_quorum
        lost_at = max(link.lost_at for link in hosts.links.values())
        if len(hosts.up()) >= needed or lost_at <= self._lost_at:
            return False
        self._lost_at = lost_at
        return await hosts.retry(needed)
