"""The writer's lease.

A writer puts a claim on each host and deletes the lower ones. After every write to the log it
checks that its own claim is still there. A successor reads a host's log only after it has deleted
the old claim, so it sees every write that passed that check.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import msgspec
import trio

from backends.contract import Host, HostError, HostFull, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import Fenced, Malformed, NewerFormat
from corefs_fuse.formats import FIRST_FORMAT, NEWEST_FORMAT
from corefs_fuse.log import timing
from corefs_fuse.log.holder import Holder
from corefs_fuse.meta.steps import decode
from corefs_fuse.store import claim_files
from corefs_fuse.store.identity import CLAIMS_DIRECTORY, RESERVE_FILE, make_directory
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link

_MAX_CLAIM_BYTES = 4096
_CLAIMS_READ = 8


class Claim(NamedTuple):
    ballot: int
    holder: Holder
    released: bool = False
    version: int = FIRST_FORMAT

    @property
    def path(self) -> str:
        return claim_files.claim_path(self.ballot)


class _Versioned(msgspec.Struct, array_like=True):
    """All that a claim of any format is sure to have."""

    version: int


def next_ballot(highest_seen: int) -> int:
    """A unique, higher ballot. The clock lifts it over stray claims on hosts that are away."""
    return max((highest_seen >> 64) + 1, runtime.now_ns() // 10**6) << 64 | runtime.random_int(64)


async def _list_ballots(host: Host) -> dict[int, int]:
    return claim_files.claims_in(await claim_files.listing(host))


def worth_reading(ballots: dict[int, int]) -> list[int]:
    """The highest first."""
    highest = sorted(ballots, reverse=True)[:_CLAIMS_READ]
    return [ballot for ballot in highest if 0 < ballots[ballot] <= _MAX_CLAIM_BYTES]


async def fetch_claim(keys: Keys, host: Host, ballot: int, size_bytes: int) -> Claim | None:
    """Only an authentic claim counts, or one bad host could fence the writer."""
    with suppress(Malformed, NotFound):
        sealed = await host.read(claim_files.claim_path(ballot), [(0, size_bytes)])
        packed = keys.unseal(b"claim", sealed, ballot.to_bytes(16))
        if (version := decode(packed, _Versioned).version) > NEWEST_FORMAT:
            raise NewerFormat("The writer's claim", version)
        _, holder, released = decode(packed, tuple[int, Holder, bool])
        return Claim(ballot, holder, released, version)
    return None


async def _highest(keys: Keys, host: Host, ballots: dict[int, int], above: int) -> Claim | None:
    for ballot in worth_reading(ballots):
        if ballot > above and (claim := await fetch_claim(keys, host, ballot, ballots[ballot])):
            return claim
    return None


def taken_over(by: str = "another writer") -> Fenced:
    return Fenced(f"The volume was taken over by {by}. Unmount it here; nothing more is stored.")


class ClaimGone(HostError):
    """The host was taken over, or has lost files."""

    def __init__(self) -> None:
        super().__init__("the writer's claim is gone")


class Lease:
    """One ballot's claim, and the connections on which it has been placed."""

    def __init__(self, keys: Keys, claim: Claim, superseded: Iterable[int]) -> None:
        """`superseded` are ballots to delete by name, in case a listing leaves them out."""
        self.claim = claim
        self._keys = keys
        self._superseded = set(superseded)
        self._placed: dict[Link, Host] = {}
        self._announced: dict[Host, dict[int, int]] = {}  # with the ballots that were there

    async def _put(self, host: Host, claim: Claim) -> None:
        plaintext = msgspec.msgpack.encode((claim.version, claim.holder, claim.released))
        sealed = self._keys.seal(b"claim", plaintext, claim.ballot.to_bytes(16))
        try:
            await host.put(claim.path, [sealed])
        except HostFull:
            await host.remove(RESERVE_FILE)
            await host.put(claim.path, [sealed])
        except NotFound:
            await make_directory(host, CLAIMS_DIRECTORY)
            await host.put(claim.path, [sealed])

    async def announce(self, link: Link, settled: Callable[[int], bool]) -> Claim | None:
        """Put the claim on one host, and fence nobody yet. Return a rival's, if there is one.

        Of two candidates that do this on a quorum, at least one sees the other. `settled` tells the
        ballots that are known to be no rivals.
        """
        with link.use() as host:
            await self._put(host, self.claim)
            ballots = self._announced[host] = await _list_ballots(host)
            # Only those that a look reads too, or a rival would be met again and again.
            others = worth_reading({b: ballots[b] for b in ballots if b != self.claim.ballot})
            unknown = {ballot: ballots[ballot] for ballot in others if not settled(ballot)}
            return await _highest(self._keys, host, unknown, 0)

    async def withdraw(self, link: Link) -> None:
        """Take back a claim under which nothing was written."""
        with link.use() as host:
            await host.remove(self.claim.path)

    async def place_claim(self, link: Link) -> None:
        """Fence every lower writer on one host, once for each connection. May raise `Fenced`."""
        with link.use() as host:
            if self._placed.get(link) is host:
                return
            claim = self.claim
            if (ballots := self._announced.pop(host, None)) is None:
                await self._put(host, claim)
                ballots = await _list_ballots(host)
            withdrawn_by = trio.current_time() + timing.WITHDRAWAL_S
            while higher := await _highest(self._keys, host, ballots, claim.ballot):
                if higher.released or trio.current_time() >= withdrawn_by:
                    raise taken_over(f"process {higher.holder.pid} on {higher.holder.hostname}")
                await trio.sleep(timing.WITHDRAWAL_S / 20)  # it may be only a late candidate's
                ballots = await _list_ballots(host)
            lower = [each for each in ballots.keys() | self._superseded if each < self.claim.ballot]
            await runtime.run_all(host.remove, map(claim_files.claim_path, sorted(lower)))
            if claim is self.claim:
                self._placed[link] = host

    def connections(self) -> dict[Link, Host]:
        return dict(self._placed)

    async def confirm(self, host: Host) -> None:
        """Raise `ClaimGone` unless the claim is on the host now."""
        try:
            await host.size(self.claim.path)
        except NotFound:
            raise ClaimGone from None

    def raise_version(self, version: int) -> None:
        """Keep up with the log, so that a corefs too old to read it does not fence its writer."""
        if version > self.claim.version:
            self.claim = self.claim._replace(version=version)
            self.renew()

    def renew(self) -> None:
        """Have the claim put anew on each host, before the host's next record."""
        self.claim = Claim(*self.claim)
        self._placed.clear()
        self._announced.clear()

    def doubt(self, link: Link) -> None:
        """Make the next `place_claim` on this host start afresh."""
        self._placed.pop(link, None)

    async def release(self, link: Link) -> None:
        """Let the next writer in without a takeover. Write nothing after this."""
        with link.use() as host:
            await self._put(host, self.claim._replace(released=True))
