"""Becoming the writer."""

import math
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress

import trio

from corefs_fuse.errors import Fenced, Unavailable
from corefs_fuse.log import timing
from corefs_fuse.log.claims import Claims
from corefs_fuse.log.history import History
from corefs_fuse.log.lease import Claim, Lease, next_ballot, taken_over
from corefs_fuse.log.reader import LogCopy, LogView
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link


class Election:
    """The steps are those of "The lease" in the format's page. They are the same for every writer.

    A candidate announces its claim before it fences anybody, and withdraws if it meets a rival.
    """

    def __init__(self, hosts: Hosts, keys: Keys, history: History, claims: Claims) -> None:
        self.claimed_at = -math.inf  # when a quorum last had a claim of this process
        self._clear: Callable[[Link], Awaitable[None]] | None = None
        self._hosts, self._keys, self._history, self._claims = hosts, keys, history, claims

    async def stand(self) -> Lease | None:
        """Try once to succeed the claims of the last look. Return None if another came between."""
        hosts, quorum = self._hosts, self._hosts.membership.quorum
        lease = self.new_lease([claim.ballot for claim in self._claims.seen])
        settled = self._claims.settle()
        self._clear = lease.withdraw

        async def announce(link: Link) -> tuple[Link, Claim | None]:
            return link, await lease.announce(link, settled)

        try:
            rivals = dict(await hosts.ask(announce, quorum))
            if len(rivals) < quorum:
                raise self._too_few(rivals)
            if not any(rivals.values()):
                self.claimed_at, self._clear = trio.current_time(), lease.release
                with suppress(Fenced):
                    if await self._take(lease):
                        self._clear = None
                        return lease
        finally:
            await self.stand_down()
        return None

    async def stand_down(self) -> None:
        """Clear away the claim of a candidacy that has failed, as others would wait for it."""
        if clear := self._clear:
            with trio.move_on_after(timing.WITHDRAWAL_S):
                await self._hosts.ask(clear, self._hosts.membership.quorum)
            self._clear = None

    def new_lease(self, claimed_ballots: list[int]) -> Lease:
        history = self._history
        seen = claimed_ballots + ([history.head.ballot] if history.head else [])
        seen += history.copies.ballots()  # the claims may be lost
        lease = Lease(self._keys, Claim(next_ballot(max(seen, default=0)), self._claims.me), seen)
        if history.head:
            lease.raise_version(history.head.version)
        return lease

    async def _take(self, lease: Lease) -> bool:
        """Fence earlier writers on a quorum, then adopt the best log that the quorum holds.

        Return False if that log has other members.
        """
        hosts, history = self._hosts, self._history
        membership, ballot = hosts.membership, lease.claim.ballot

        async def promise(link: Link) -> LogCopy:
            await lease.place_claim(link)
            return await history.copies.read(link)

        # While members change, one that lags may be needed as a witness.
        enough = membership.quorum if hosts.is_witnessed([]) else len(membership.members)
        view = await history.view_of(await hosts.ask(promise, enough))
        if any(copy.head and copy.head.ballot > ballot for copy in view.copies):
            raise taken_over()
        self._require_quorum(view)
        await history.adopt(view)
        if not history.is_current(history.head):
            raise Unavailable(
                "The hosts that answer have no log under this client's key. Bring the others "
                "back. If all were restored to before `corefs rekey`, attach with the earlier key."
            )
        await history.verify()
        await self._keep_restored_logs(view)
        async with history.lock:
            if history.head and history.head.ballot > ballot:
                raise taken_over()
            if hosts.membership == membership:
                history.leading = True
                return True
        await hosts.wait_for_logins(hosts.membership.quorum)
        return False

    async def _keep_restored_logs(self, view: LogView) -> None:
        """With more hosts behind or away than data survives, their past may be needed."""
        head, code = self._history.head, self._hosts.membership.code
        behind = [c for c in view.copies if head and (not c.head or c.head.id != head.id)]
        if len(self._hosts.links) - len(view.copies) + len(behind) > code.n - code.k:
            await self._history.copies.keep_earlier(behind)

    def _require_quorum(self, view: LogView) -> None:
        hosts, membership = self._hosts, self._hosts.membership
        # Once every member has shown what it has, there is no better log to wait for.
        complete = len(view.copies) == len(membership.members)
        if len(view.copies) >= membership.quorum and (
            complete or view.sound_copies >= membership.read_quorum
        ):
            if not hosts.is_witnessed([copy.link for copy in view.copies]):
                raise hosts.lack_of_witnesses()
            return
        raise self._too_few({copy.link for copy in view.copies if copy.sound})

    def _too_few(self, sound: Collection[Link]) -> Unavailable:
        hosts = self._hosts
        if len(hosts.up()) < hosts.membership.quorum:
            return hosts.shortage(hosts.membership.quorum, "Writing")
        names = ", ".join(link.member.name for link in hosts.up() if link not in sound)
        return Unavailable(
            f"Too few hosts have a sound log and room for the writer's claim. "
            f"These fall short: {names}. See `corefs host check`."
        )
