"""Copying the log to every host, and knowing when a record is committed."""

import trio

from backends.contract import HostFull
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.copies import Copies
from corefs_fuse.log.lease import Lease
from corefs_fuse.log.replica import Feed, Replica
from corefs_fuse.log.rollback import RollbackCheck
from corefs_fuse.runtime import Signal
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.link import Link


class LogWriter:
    """It lasts for one turn, and has a `Replica` for each member."""

    def __init__(self, hosts: Hosts, copies: Copies, lease: Lease, progress: Signal) -> None:
        self._committed = Signal()
        self.lease = lease
        self.rollback_check = RollbackCheck(hosts, copies, lease)
        self._hosts = hosts
        self._progress = progress
        self._replicas: dict[Link, Replica] = {}
        work, retry = Signal(hosts.changed), Signal(hosts.changed)
        self._feed = Feed(
            lease, self.rollback_check, copies, work, retry, self._count, hosts.changed.fire
        )

    @property
    def committed_seq(self) -> int:
        return self.rollback_check.committed_seq

    async def commit(self, seq: int) -> None:
        """The chain now ends at `seq`, a record with this writer's ballot. Wait for a quorum."""
        self._feed.head_seq = seq
        self._feed.work.fire()
        while self.committed_seq < seq:
            await self._committed.wait()

    def note_trim(self) -> None:
        """The chain has lost its first records, which the hosts are to lose too."""
        for replica in self._replicas.values():
            replica.start_over()

    def retry_now(self) -> None:
        for replica in self._replicas.values():
            replica.error = None
        self._feed.retry.fire()

    def losses(self, link: Link) -> int:
        return self._replicas[link].losses if link in self._replicas else 0

    def forked(self) -> list[Link]:
        """Hosts whose log is left alone, as it has commits that this one lacks."""
        return [link for link, each in self._replicas.items() if each.forked]

    def behind(self, seq: int | None = None) -> list[Link]:
        """Hosts that are up and willing, and still lack records, or those up to `seq`."""
        seq = min(seq or self._feed.head_seq, self._feed.head_seq)
        return [
            link
            for link in self._hosts.up()
            if (replica := self._replicas.get(link)) is None
            or (not replica.error and (replica.rewriting or not replica.holds(seq)))
        ]

    def lacking(self, seq: int) -> list[Link]:
        """Members that have not confirmed record `seq` since they last came up."""
        return [
            link
            for link in self._hosts.links.values()
            if link not in self._replicas or not self._replicas[link].holds(seq)
        ]

    def obstacle(self) -> CorefsError | None:
        """Why a record cannot be committed now, though enough hosts are up."""
        up = self._hosts.up()
        errors = {link: r.error for link, r in self._replicas.items() if r.error and link in up}
        willing = [link for link in up if link not in errors]
        if len(willing) >= self._hosts.membership.quorum:
            return None if self._hosts.is_witnessed(willing) else self._hosts.lack_of_witnesses()
        if not errors:
            return None
        causes = "; ".join(f"{link.member.name}: {error}" for link, error in errors.items())
        kind = NoSpace if any(isinstance(e, HostFull) for e in errors.values()) else Unavailable
        return kind(f"Too few hosts take the log ({causes}). See `corefs host check`.")

    async def audit(self, link: Link, deep: bool) -> bool:
        """Tell whether a host still has what it acknowledged. If not, it is sent again."""
        return link not in self._replicas or await self._replicas[link].audit(deep)

    async def run(self) -> None:
        """Feed every member. It ends only by raising why this writer must stop."""
        try:
            await self._feed_members()
        finally:
            self._feed.work.detach()
            self._feed.retry.detach()

    async def _feed_members(self) -> None:
        scopes: dict[Link, trio.CancelScope] = {}

        async def feed(replica: Replica, scope: trio.CancelScope) -> None:
            with scope:
                await replica.run()

        async with trio.open_nursery() as nursery:
            while True:
                members = list(self._hosts.links.values())
                for link in [link for link in self._replicas if link not in members]:
                    del self._replicas[link]
                    scopes.pop(link).cancel()
                    self.lease.doubt(link)  # or it would keep the dead connection's buffers
                for link in members:
                    if link not in self._replicas:
                        self._replicas[link] = Replica(link, self._feed)
                        scopes[link] = trio.CancelScope()
                        nursery.start_soon(feed, self._replicas[link], scopes[link])
                self._count()  # the quorum may have changed
                await self._hosts.changed.wait()

    def _count(self) -> None:
        """The commit point: a log quorum has acknowledged the record."""
        links, replicas = self._hosts.links.values(), self._replicas
        acks = {link: replicas[link].acked_seq for link in links if link in replicas}
        held = (
            seq
            for seq in sorted(set(acks.values()), reverse=True)
            if self._hosts.is_quorum([link for link in acks if acks[link] >= seq])
        )
        seq = next(held, 0)
        if seq > self.committed_seq:
            self.rollback_check.committed_seq = seq
            self._committed.fire()
        elif self.committed_seq == self._feed.head_seq or any(r.error for r in replicas.values()):
            self._progress.fire()  # for those who wait for failures, or for stragglers
