"""Making sure that a writer is the only one with its ballot.

A machine that is reverted to a snapshot of its memory wakes as a writer whose other life has
written on, with the same ballot and the same segment ids. Claims cannot tell the two apart. But
the connections have died meanwhile, so each new one is checked before anything is sent on it.
"""

import trio

from backends.contract import HostDown, HostError
from corefs_fuse.errors import Fenced
from corefs_fuse.log.copies import Copies
from corefs_fuse.log.lease import Lease, taken_over
from corefs_fuse.log.reader import LogCopy
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.identity import CLAIMS_DIRECTORY, LOG_DIRECTORY
from corefs_fuse.store.link import Link


class Forked(HostError):
    """The host's log is that of another history, and is left as it is."""

    def __init__(self) -> None:
        super().__init__(
            "it has committed changes that the other hosts have lost or never had, as after a "
            f"restore; to give those up, delete its directories {LOG_DIRECTORY} and "
            f"{CLAIMS_DIRECTORY}"
        )


class RollbackCheck:
    def __init__(self, hosts: Hosts, copies: Copies, lease: Lease) -> None:
        self.committed_seq = 0
        # All connections were lost. Another life may have left one record, uncommitted, on hosts
        # that were not asked, so this one must get further than that before it reports a commit.
        self.was_cut_off = False
        self._hosts = hosts
        self._copies = copies
        self._ballot = lease.claim.ballot
        self._admitted = lease.connections()
        self._asking = trio.Lock()
        self._foreign: set[int] = set()  # the members with a later writer of another history

    async def inspect(self, copy: LogCopy) -> None:
        """Raise `Fenced` if a host has a record that this writer should have known of.

        A successor has all that this writer committed. Any other later writer has only written
        to a copy of the hosts, so it is `Forked` that is raised, while enough members are left.
        """
        self._foreign.discard(copy.link.member.id)
        later = copy.head and copy.head.ballot > self._ballot
        if later and copy.head:
            self._copies.require_key(copy.head)
        if later and await self._copies.lacks(copy, self.committed_seq):
            self._foreign.add(copy.link.member.id)
            if len(self._foreign) < self._hosts.membership.read_quorum:
                raise Forked
        for record in copy.tail.chain + copy.tail.strays:
            if record.ballot > self._ballot:
                raise taken_over()
            unsettled = record.ballot == self._ballot and record.seq > self.committed_seq
            if unsettled and not self._copies.on_chain(record):
                raise Fenced(
                    "This client has gone back in time, as a reverted virtual machine does: the "
                    "hosts have later changes of its own. Unmount, and mount again."
                )

    async def admit(self, link: Link) -> None:
        """Return once the present connection may be written to. Invariant 8."""
        hosts = self._hosts
        while link.up and self._admitted.get(link) is not link.host:
            if len(hosts.up()) < hosts.membership.read_quorum:
                await hosts.changed.wait()
                continue
            async with self._asking:
                if link.up and self._admitted.get(link) is not link.host:
                    await self._ask_around()
        if not link.up:
            raise HostDown(link.problem)

    async def _ask_around(self) -> None:
        """Enough hosts to have seen any commit must answer after the connections were made."""
        hosts = self._hosts
        connections = {link: link.host for link in hosts.up() if link.host}

        async def ask(link: Link) -> bool:
            old_connection = link.host is self._admitted.get(link)
            await self.inspect(await self._copies.read(link))
            return old_connection

        answers = await hosts.ask(ask, hosts.membership.read_quorum)
        if len(answers) >= hosts.membership.read_quorum:
            self.was_cut_off |= not any(answers)
            self._admitted = connections
        elif len(hosts.up()) >= hosts.membership.read_quorum:
            raise HostError("too few hosts show their log to rule out another writer")
