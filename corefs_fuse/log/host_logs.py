"""How the hosts' copies of the log stand, for upkeep and status."""

import math
from contextlib import suppress

import trio

from corefs_fuse.errors import CorefsError, Fenced, NoSpace, Unavailable
from corefs_fuse.log import timing
from corefs_fuse.log.parts import LogParts
from corefs_fuse.log.tenure import Tenure
from corefs_fuse.log.writer import LogWriter
from corefs_fuse.store.link import Link

_STRAGGLER_PATIENCE_S = 5.0
_LAG_S = 0.5  # of one host behind another, while records flow


class HostLogs:
    """The holder of the lease knows what each host has acknowledged. Any other must look."""

    def __init__(self, parts: LogParts, tenure: Tenure, concurrent: bool) -> None:
        self._parts, self._hosts, self._history = parts, parts.hosts, parts.history
        self._tenure, self._concurrent = tenure, concurrent
        self._checked = (0, -math.inf)  # a record that the hosts were given time for, and when

    def whole(self) -> list[Link]:
        """Hosts that are up, and when last seen had all of the log that is committed."""
        if not self._tenure.writer:
            return self._history.whole_logs()
        # While records flow, hosts are held to what was committed when they were last checked.
        seq, at = self._checked
        if not (self._tenure.term.shares and seq and trio.current_time() < at + timing.HEARTBEAT_S):
            seq = self._tenure.writer.committed_seq
        lacking = self._tenure.writer.lacking(seq)
        return [link for link in self._hosts.up() if link not in lacking]

    def forked(self) -> list[Link]:
        """Hosts that have committed changes which the volume has lost."""
        return self._tenure.writer.forked() if self._tenure.writer else self._history.forked

    def losses(self, link: Link) -> int:
        """How often a host was found to have lost log files. Its blocks are then in doubt too."""
        return self._tenure.writer.losses(link) if self._tenure.writer else 0

    def _lacking(self) -> list[Link]:
        whole = self.whole()
        return [link for link in self._hosts.up() if link not in whole]

    async def check(self, deep: bool = False) -> list[Link]:
        """Look at each host's log, and return the hosts where it fell short. A writer mends them.

        With `deep` the files are downloaded and authenticated, and not only listed.
        """
        writer = self._tenure.writer
        if not writer:
            with suppress(Unavailable, NoSpace):
                await self._history.catch_up(deep)
                if self._tenure.term.shares and self._lacking() and (head := self._history.head):
                    await trio.sleep(_LAG_S)
                    await self._history.catch_up(deep, enough_seq=head.seq)
            return self._lacking()
        if self._tenure.stopped:
            return []
        damaged, seq = [], writer.committed_seq

        async def audit(link: Link) -> None:
            if not await writer.audit(link, deep):
                damaged.append(link)

        await self._wait_for_logs(writer)
        await self._hosts.ask(audit, sum(link.answers for link in self._hosts.up()))
        await self._wait_for_logs(writer)
        self._checked = seq, trio.current_time()
        return damaged

    async def _wait_for_logs(self, writer: LogWriter) -> None:
        """Give hosts that are prompt a moment to get what is committed."""
        seq = max(writer.committed_seq, 1)
        with trio.move_on_after(_STRAGGLER_PATIENCE_S):
            while not self._tenure.stopped and any(
                link in writer.behind() and not link.lagging for link in writer.lacking(seq)
            ):
                await self._parts.progress.wait(0.25)

    async def confirm_lease(self, link: Link) -> None:
        """Call this right before a deletion on a host that only the present writer may make.

        It raises `HostError` if the claim is not there. A process can be paused at any moment.
        """
        if self._tenure.stopped or not self._tenure.writer:
            raise self._tenure.stopped or Fenced("This process is not the writer.")
        await self._tenure.writer.rollback_check.admit(link)
        with link.use() as host:
            await self._tenure.writer.lease.confirm(host)

    async def require_no_rival(self, hosts_answer: bool) -> None:
        """Raise if the hosts show another writer, before a change that cannot wait for a commit."""
        needed = self._hosts.membership.read_quorum
        if self._tenure.takes_over:  # which may itself wait for the change, to have a quorum
            return
        if not self._tenure.term.shares:
            await self._parts.claims.require_no_holder()
        elif len(await self._hosts.ask(self.confirm_lease, needed)) < needed and hosts_answer:
            # A higher claim may be only announced, so the test is whether its own is still there.
            raise CorefsError("Another client has taken the turn to write. Try again.")

    async def wait_for_stragglers(self) -> None:
        """Wait until the hosts beyond the quorum have everything too, if they keep answering."""
        connections = {link: link.connections for link in self._hosts.links.values()}
        deadline = trio.current_time() + _STRAGGLER_PATIENCE_S
        # While it commits for others, some host is always behind.
        seq = self._history.head.seq if self._concurrent and self._history.head else None
        while self._tenure.can_lead and trio.current_time() < deadline:
            receiving = [link for link in self._hosts.up() if link.uploading_bytes]
            busy = (self._tenure.writer.behind(seq) if self._tenure.writer else []) + receiving
            if not busy and not self._parts.uploader.holding_back:
                return
            if any(not link.lagging and connections.get(link) == link.connections for link in busy):
                deadline = trio.current_time() + _STRAGGLER_PATIENCE_S
            await self._parts.progress.wait(0.25)
