"""Becoming the writer."""

from corefs_fuse.errors import Fenced, Unavailable
from corefs_fuse.log import holder as holders
from corefs_fuse.log.history import History
from corefs_fuse.log.holder import Holder
from corefs_fuse.log.lease import Claim, Lease, next_ballot, read_claim, taken_over
from corefs_fuse.log.reader import LogCopy, LogView
from corefs_fuse.runtime import Moment
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link

_VACANCY_GOOD_S = 5.0


def in_use(holder: Holder) -> Fenced:
    also = " or `-o shared`" if holder.shares else ""
    return Fenced(
        f"The volume is open for writing by process {holder.pid} on {holder.hostname}. "
        f"Unmount it there, or mount with `-o ro`{also}. If that client is gone for good, "
        "mount with `-o takeover`."
    )


class Election:
    """The steps are those of "The lease" in the format's page."""

    def __init__(self, hosts: Hosts, keys: Keys, history: History, candidate: Holder) -> None:
        self._hosts = hosts
        self._keys = keys
        self._history = history
        self.candidate = candidate

    def is_void(self, claim: Claim) -> bool:
        """Whether it is certain that no other process writes under this claim."""
        me = self.candidate
        return claim.released or claim.holder == me or holders.known_dead(claim.holder, me)

    async def check_vacancy(self, takeover: bool = False, needed: int = 0) -> list[Claim]:
        """Return each host's highest claim. Raise `Fenced` if another writer may be at work.

        Raise `Unavailable` if fewer hosts answer than are `needed`.
        """
        hosts = self._hosts
        found = await hosts.ask(lambda link: read_claim(self._keys, link), hosts.membership.quorum)
        claims = [claim for claim in found if claim]
        top = max(claims, key=lambda claim: (claim.ballot, claim.released), default=None)
        if top and not (takeover or self.is_void(top)):
            raise in_use(top.holder)
        if len(found) < needed:
            raise Unavailable("Too few hosts show who has the lease. See `corefs host check`.")
        return claims

    async def win(self, takeover: bool) -> Lease:
        """Try until the log that is adopted has the members that were asked."""
        while True:
            began, needed = Moment(), self._hosts.membership.read_quorum
            claims = await self.check_vacancy(takeover, needed)
            if began.age_s > _VACANCY_GOOD_S:  # a writer may have come meanwhile
                claims = await self.check_vacancy(takeover, needed)
            lease = self.new_lease([claim.ballot for claim in claims])
            try:
                if await self.take(lease):
                    return lease
            except Fenced:  # the rival may withdraw too, and would then wait for this claim
                await self._hosts.ask(lease.withdraw, self._hosts.membership.quorum)
                raise

    def new_lease(self, claimed_ballots: list[int]) -> Lease:
        history = self._history
        seen = claimed_ballots + ([history.head.ballot] if history.head else [])
        seen += history.copies.ballots()  # the claims may be lost
        lease = Lease(self._keys, Claim(next_ballot(max(seen, default=0)), self.candidate), seen)
        if history.head:
            lease.raise_version(history.head.version)
        return lease

    async def take(self, lease: Lease) -> bool:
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
        if len(hosts.up()) < membership.quorum:
            raise hosts.shortage(membership.quorum, "Writing")
        sound = {copy.link for copy in view.copies if copy.sound}
        names = ", ".join(link.member.name for link in hosts.up() if link not in sound)
        raise Unavailable(
            f"Too few hosts have a sound log and room for the writer's claim. "
            f"These fall short: {names}. See `corefs host check`."
        )
