"""Becoming the writer."""

from corefs_fuse.errors import Fenced, Unavailable
from corefs_fuse.log import lease as leases
from corefs_fuse.log.history import Diverged, History
from corefs_fuse.log.lease import Claim, Lease, next_ballot, read_claim
from corefs_fuse.log.reader import LogCopy, LogView, read_copy
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link


async def check_vacancy(hosts: Hosts, keys: Keys, takeover: bool) -> list[Claim]:
    """Return each host's highest claim. Raise `Fenced` if another writer may be at work."""
    found = await hosts.ask(lambda link: read_claim(keys, link), hosts.membership.quorum)
    claims = [claim for claim in found if claim]
    top = max(claims, key=lambda claim: (claim.ballot, claim.released), default=None)
    if top and not (takeover or top.released):
        holder = top.holder
        if holder != leases.this_process() and not leases.known_dead(holder):
            raise Fenced(
                f"The volume is open for writing by process {holder.pid} on {holder.hostname}. "
                "Unmount it there, or mount with `-o ro`. If that client is gone for good, "
                "mount with `-o takeover`."
            )
    return claims


async def acquire_lease(hosts: Hosts, keys: Keys, history: History, takeover: bool) -> Lease:
    """Fence earlier writers on a quorum, then adopt the best log that the quorum holds."""
    while True:
        membership = hosts.membership
        seen = [claim.ballot for claim in await check_vacancy(hosts, keys, takeover)]
        seen += [history.head.ballot] if history.head else []
        claim = Claim(next_ballot(max(seen, default=0)), leases.this_process())
        lease = Lease(keys, claim, seen)
        if history.head:
            lease.raise_version(history.head.version)

        async def promise(link: Link, lease: Lease = lease) -> LogCopy:
            await lease.place_claim(link)
            return await read_copy(keys, link)

        view = LogView(keys, await hosts.ask(promise, membership.quorum))
        if view.head and view.head.ballot > claim.ballot:
            raise leases.taken_over()
        if len(view.copies) < membership.quorum or view.sound_copies < membership.read_quorum:
            if len(hosts.up()) < membership.quorum:
                raise hosts.shortage(membership.quorum, "Writing")
            sound = {copy.link for copy in view.copies if copy.sound}
            names = ", ".join(link.member.name for link in hosts.up() if link not in sound)
            raise Unavailable(
                f"Too few hosts have a sound log and room for the writer's claim. "
                f"These fall short: {names}. See `corefs host check`."
            )
        try:
            await history.adopt(view)
        except Diverged:
            # What a whole quorum lacks was never committed, and may be dropped.
            level = [copy for copy in view.copies if copy.sound and not history.behind(copy.head)]
            if len(level) < membership.quorum:
                raise
        if hosts.membership == membership:
            return lease
        await hosts.wait_for_logins(hosts.membership.quorum)
