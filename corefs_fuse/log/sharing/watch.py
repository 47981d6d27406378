"""What a shared mount learns from the hosts: who has the lease, and who asks for it."""

import math
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

import trio

from backends.contract import HostError
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.log.history import History
from corefs_fuse.log.lease import Claim, ballots_in, fetch_claim, list_claims, worth_reading
from corefs_fuse.runtime import Moment
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.identity import CLAIMS_DIRECTORY
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link

# No fsync returns this soon after a claim. Whoever saw the lease free need not look again as long.
QUIET_S = 0.6
_FOLLOW_S = 1.9
_ASK = "ask"

_Asks = dict[str, tuple[int, list[Link]]]  # by name: the ballot, and the hosts that have it


class Watch:
    """An *ask* is an empty file among the claims. Its name says which ballot it is meant for."""

    def __init__(self, hosts: Hosts, keys: Keys, history: History) -> None:
        self.claims: list[Claim] = []  # at the last look, but for those that the log has outlived
        self.certain = False  # whether enough hosts answered then
        self._hosts = hosts
        self._keys = keys
        self._history = history
        self._id = f"{runtime.random_int(32):08x}"
        self._asks: _Asks = {}
        self._released: dict[int, Claim] = {}  # such a claim never changes again
        self._free_since: Moment | None = None
        self._signs: object = None
        self._signs_at = self._followed_at = self._lost_at = -math.inf
        self._refreshing = trio.Lock()
        self._refreshes = self._refreshed = 0  # begun, and the last one that ended

    @property
    def free(self) -> bool:
        return all(claim.released for claim in self.claims)

    @property
    def silence_s(self) -> float:
        """For how long neither the claims nor the log have changed."""
        return self._followed_at - self._signs_at if self.certain else 0.0

    @property
    def _head_ballot(self) -> int:
        return self._history.head.ballot if self._history.head else 0

    def settled_claims(self) -> Callable[[int], bool]:
        """A test of whether the last look took account of a ballot. Later looks do not count."""
        seen = {claim.ballot for claim in self.claims}
        return lambda ballot: ballot < self._head_ballot or ballot in seen

    async def look(self, hurried: bool = False) -> None:
        """Read the claims, and then the log, unless nobody can have added to it.

        One who is `hurried` waits for a holder, looks often, and reads the log only now and then.
        """
        began, needed = Moment(), self._hosts.membership.read_quorum
        was_free, self._free_since = self._free_since, None
        self.certain = False
        asks: _Asks = {}
        answers = await self._hosts.ask(lambda link: self._read(link, asks), needed)
        found: dict[int, Claim] = {}
        for claim in sorted((each for claims in answers for each in claims), key=_is_released):
            found[claim.ballot] = claim
        self._released = {ballot: claim for ballot, claim in found.items() if claim.released}
        enough = len(answers) >= needed
        unchanged = enough and self.claims and self._current(found) == self.claims
        lately = hurried and not self.free and trio.current_time() < self._followed_at + _FOLLOW_S
        if not (unchanged and (was_free or lately)):
            began_at = trio.current_time()
            await self._history.follow()
            self._followed_at = began_at
        self.claims, self._asks = self._current(found), asks
        self.certain = enough and self._history.certain
        if self.certain and self.free:
            self._free_since = began
        if self.certain and (signs := (self.claims, self._history.head)) != self._signs:
            self._signs, self._signs_at = signs, trio.current_time()

    def _current(self, claims: dict[int, Claim]) -> list[Claim]:
        return [claims[ballot] for ballot in sorted(claims) if ballot >= self._head_ballot]

    async def _read(self, link: Link, asks: _Asks) -> list[Claim]:
        with link.use() as host:
            listing = await list_claims(host)
            ballots, claims = ballots_in(listing), []
            for ballot in worth_reading(ballots):
                if ballot >= self._head_ballot:
                    claims.append(
                        self._released.get(ballot)
                        or await fetch_claim(self._keys, host, ballot, ballots[ballot])
                    )
        self._note_asks(link, listing, asks)
        return list(filter(None, claims))

    def forget(self) -> None:
        """Call this before claiming the lease."""
        self._free_since = None

    async def refresh(self, take_in: Callable[[], Awaitable[None]]) -> None:
        """Run `take_in`, unless nobody can have written. Callers share the round trips."""
        if self._free_since and self._free_since.age_s < QUIET_S:
            return
        needed = self._refreshes + 1
        async with self._refreshing:
            if self._refreshed < needed:
                self._refreshes += 1
                logins = self._hosts.logins
                with suppress(CorefsError):  # reads go on with what is known
                    await take_in()
                if await self._logs_in_again() or self._hosts.logins != logins:
                    with suppress(CorefsError):
                        await take_in()
                self._refreshed = self._refreshes

    async def _logs_in_again(self) -> bool:
        """Connections that have died are given one brief chance, as the hosts may be well."""
        hosts, needed = self._hosts, self._hosts.membership.read_quorum
        lost_at = max(link.lost_at for link in hosts.links.values())
        if len(hosts.up()) >= needed or lost_at <= self._lost_at:
            return False
        self._lost_at = lost_at
        return await hosts.retry(needed)

    def _ask_name(self, ballot: int, asker: str) -> str:
        """Only a client can make it. It also puts the askers in an order that differs each time."""
        proof = self._keys.proof(b"ask", f"{ballot:x} {asker}".encode())
        return f"{_ASK}-{ballot:x}-{proof}-{asker}"

    def _note_asks(self, link: Link, names: Iterable[str], asks: _Asks) -> None:
        for name in names:
            with suppress(ValueError):
                kind, ballot, _proof, asker = name.split("-")
                if kind == _ASK and name == self._ask_name(int(ballot, 16), asker):
                    asks.setdefault(name, (int(ballot, 16), []))[1].append(link)

    async def ask(self, claim: Claim) -> None:
        """Ask the holder of a claim to let go, on the hosts that did not show this ask yet."""
        name = self._ask_name(claim.ballot, self._id)
        _, done = self._asks.get(name, (0, []))

        async def put(link: Link) -> None:
            if link not in done:
                with link.use() as host:
                    await host.put(f"{CLAIMS_DIRECTORY}/{name}", [])

        await self._hosts.ask(put, self._hosts.membership.quorum)

    def place_in_queue(self) -> int:
        """How many asked the last holder before this client. One that did not ask comes last."""
        ballot = self.claims[-1].ballot if self.claims else 0
        queue = sorted(name for name, (asked, _) in self._asks.items() if asked == ballot)
        mine = self._ask_name(ballot, self._id)
        return queue.index(mine) if mine in queue else len(queue)

    async def is_asked(self, ballot: int) -> bool:
        """For the holder. It also clears away what was asked of earlier ones."""
        asks: _Asks = {}

        async def look(link: Link) -> None:
            with link.use() as host:
                self._note_asks(link, await list_claims(host), asks)
            for name in [
                name for name, (asked, on) in asks.items() if asked < ballot and link in on
            ]:
                with suppress(HostError), link.use() as host:
                    await host.remove(f"{CLAIMS_DIRECTORY}/{name}")

        await self._hosts.ask(look, self._hosts.membership.read_quorum)
        return any(asked == ballot for asked, _ in asks.values())


def _is_released(claim: Claim) -> bool:
    return claim.released
