"""What the hosts show of the lease: who has it, and who asks for it."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import filterfalse

import trio

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.errors import Fenced
from corefs_fuse.log import holder as holders
from corefs_fuse.log import timing
from corefs_fuse.log.history import History
from corefs_fuse.log.holder import Holder
from corefs_fuse.log.lease import Claim, fetch_claim, worth_reading
from corefs_fuse.runtime import Moment
from corefs_fuse.store import claim_files
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link

_Asks = dict[str, tuple[int, list[Link]]]  # by name: the ballot, and the hosts that have it


def in_use(holder: Holder) -> Fenced:
    also = " or `-o shared`" if holder.shares else ""
    return Fenced(
        f"The volume is open for writing by process {holder.pid} on {holder.hostname}. "
        f"Unmount it there, or mount with `-o ro`{also}. If that client is gone for good, "
        "mount with `-o takeover`."
    )


class Claims:
    """An *ask* is an empty file among the claims. Its name says which ballot it is meant for."""

    def __init__(self, hosts: Hosts, keys: Keys, history: History, me: Holder) -> None:
        self.me = me
        self.seen: list[Claim] = []  # at the last look, but for those that the log has outlived
        self.certain = False  # whether enough hosts answered then
        self.last_holder: Holder | None = None  # another that had the lease when last looked for
        self.met_sharers = False  # whether any look has found the note of a shared mount
        self._hosts = hosts
        self._keys = keys
        self._history = history
        self._id = f"{runtime.random_int(32):08x}"
        self._asks: _Asks = {}
        self._released: dict[int, Claim] = {}  # such a claim never changes again
        self._free_since: Moment | None = None
        self._signs: object = None  # of life
        self._signs_at = self._changed_at = self._followed_at = -math.inf

    def _is_void(self, claim: Claim) -> bool:
        """Whether it is certain that no other process writes under this claim."""
        return (
            claim.released or claim.holder == self.me or holders.known_dead(claim.holder, self.me)
        )

    def holder(self, among: list[Claim] | None = None) -> Claim | None:
        """The claim of another process that may be writing, as of the last look.

        One that does not share comes first, as a higher one may be that of a candidate that died.
        """
        live = filterfalse(self._is_void, self.seen if among is None else among)
        return max(live, key=lambda claim: (not claim.holder.shares, claim.ballot), default=None)

    async def require_no_holder(self) -> None:
        """Raise `Fenced` if another process may be writing now, unless both share."""
        found, _enough = await self._read_all({})
        claim = self.holder(self._current(found))
        self.last_holder = claim.holder if claim else None
        if claim and not (self.me.shares and claim.holder.shares):
            raise in_use(claim.holder)

    @property
    def abandoned(self) -> bool:
        return any(not claim.released and self._is_void(claim) for claim in self.seen)

    @property
    def free(self) -> bool:
        return all(claim.released for claim in self.seen)

    @property
    def free_lately(self) -> bool:
        """Whether the lease was free so recently that no fsync can have returned since."""
        return self._free_since is not None and self._free_since.age_s < timing.QUIET_S

    @property
    def unchanged_s(self) -> float:
        return trio.current_time() - self._changed_at

    @property
    def silence_s(self) -> float:
        """For how long neither the claims nor the log have changed."""
        return self._followed_at - self._signs_at if self.certain else 0.0

    @property
    def _head_ballot(self) -> int:
        return self._history.head.ballot if self._history.head else 0

    def settle(self) -> Callable[[int], bool]:
        """For a candidate: a test of whether the last look took account of a ballot."""
        seen, self._free_since = {claim.ballot for claim in self.seen}, None
        return lambda ballot: ballot < self._head_ballot or ballot in seen

    async def look(self, log_good_s: float = 0.0, as_candidate: bool = False) -> None:
        """Read the claims, and then the log, unless nobody can have added to it.

        While the same holder stays, the log is read again only after `log_good_s`. A candidate
        waits for as many hosts as its election will, since a slow one may have a claim of its own.
        """
        began, was_free, self._free_since = Moment(), self._free_since, None
        self.certain = False
        asks: _Asks = {}
        found, enough = await self._read_all(asks, as_candidate)
        unchanged = enough and self.seen and self._current(found) == self.seen
        lately = not self.free and trio.current_time() - self._followed_at < log_good_s
        if not (unchanged and (was_free or lately)):
            began_at = trio.current_time()
            await self._history.follow()
            self._followed_at = began_at
        if self._current(found) != self.seen:
            self.seen, self._changed_at = self._current(found), trio.current_time()
        self.last_holder = claim.holder if (claim := self.holder()) else None
        self._asks, self.certain = asks, enough and self._history.certain
        if self.certain and self.free:
            self._free_since = began
        if self.certain and (signs := (self.seen, self._history.head)) != self._signs:
            self._signs, self._signs_at = signs, trio.current_time()

    def _current(self, claims: dict[int, Claim]) -> list[Claim]:
        return [claims[ballot] for ballot in sorted(claims) if ballot >= self._head_ballot]

    async def _read_all(self, asks: _Asks, quorum: bool = False) -> tuple[dict[int, Claim], bool]:
        """Return the claims by their ballots, and whether enough hosts answered."""
        needed = self._hosts.membership.read_quorum
        awaited = max(needed, self._hosts.membership.quorum) if quorum else needed
        answers = await self._hosts.ask(lambda link: self._read(link, asks), awaited)
        claims = sorted((each for found in answers for each in found), key=lambda c: c.released)
        self._released = {claim.ballot: claim for claim in claims if claim.released}
        return {claim.ballot: claim for claim in claims}, len(answers) >= needed

    async def _read(self, link: Link, asks: _Asks) -> list[Claim]:
        with link.use() as host:
            listing = await claim_files.listing(host)
            ballots, claims = claim_files.claims_in(listing), []
            for ballot in worth_reading(ballots):
                if ballot >= self._head_ballot:
                    claims.append(
                        self._released.get(ballot)
                        or await fetch_claim(self._keys, host, ballot, ballots[ballot])
                    )
        self._note_asks(link, listing, asks)
        self.met_sharers |= bool(claim_files.notes_in(listing))
        return list(filter(None, claims))

    def _ask_name(self, ballot: int, asker: str) -> str:
        """Only a client can make it. It also puts the askers in an order that differs each time."""
        proof = self._keys.proof(b"ask", f"{ballot:x} {asker}".encode())
        return claim_files.ask_name(ballot, proof, asker)

    def _note_asks(self, link: Link, names: Iterable[str], asks: _Asks) -> None:
        for name, ballot, asker in claim_files.asks_in(names):
            if name == self._ask_name(ballot, asker):
                asks.setdefault(name, (ballot, []))[1].append(link)

    async def ask(self) -> None:
        """Ask every claimant to let go, as the highest may be a candidate that died."""

        async def put(link: Link) -> None:
            for claim in filterfalse(self._is_void, self.seen):
                name = self._ask_name(claim.ballot, self._id)
                if link not in self._asks.get(name, (0, []))[1]:
                    with link.use() as host:
                        await host.put(claim_files.path(name), [])

        await self._hosts.ask(put, self._hosts.membership.quorum)

    def place_in_queue(self) -> int:
        """How many asked the last holder before this client. One that did not ask comes last."""
        ballot = self.seen[-1].ballot if self.seen else 0
        queue = sorted(name for name, (asked, _) in self._asks.items() if asked == ballot)
        mine = self._ask_name(ballot, self._id)
        return queue.index(mine) if mine in queue else len(queue)

    async def is_asked(self, ballot: int) -> bool:
        """For the holder. It also clears away what was asked of earlier ones."""
        asks: _Asks = {}

        async def look(link: Link) -> None:
            with link.use() as host:
                self._note_asks(link, await claim_files.listing(host), asks)
            for name in [
                name for name, (asked, on) in asks.items() if asked < ballot and link in on
            ]:
                with suppress(HostError), link.use() as host:
                    await host.remove(claim_files.path(name))

        await self._hosts.ask(look, self._hosts.membership.read_quorum)
        return any(asked == ballot for asked, _ in asks.values())
