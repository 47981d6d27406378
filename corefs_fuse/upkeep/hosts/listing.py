"""Keeping the inventory current by listing the hosts, and knowing how current it is."""

import math
from collections.abc import Iterator

import msgspec
import trio

from backends.contract import HostDown, HostError
from corefs_fuse import runtime
from corefs_fuse.meta.values import LocalValue, Values
from corefs_fuse.store.link import Link
from corefs_fuse.store.segment import parse_block_name
from corefs_fuse.upkeep.clock import age_s
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.hosts.observations import FullListing, Round

LIST_INTERVAL_S = 60.0
RESTING_LIST_INTERVAL_S = 300.0
# An entry takes about 130 bytes, so the listings of a resting host cost 4 bytes a second.
_RESTING_S_PER_BLOCK = 32.0
_LONGEST_REST_S = 6 * 3600.0
# In the background, on all hosts together. So a round takes a day at 100 TB, and costs an idle hour
# no more than at 10.
_BLOCKS_PER_INTERVAL = 36_000

# The directories in which blocks that no row names were seen, or are expected.
UNTIDY_SHARDS = LocalValue[list[int]]("untidy_shards", list[int], [])


def note_untidy(values: Values, shards: set[int]) -> None:
    if not shards.issubset(known := values.get(UNTIDY_SHARDS)):
        values.set(UNTIDY_SHARDS, sorted(shards.union(known)))


class _Place(msgspec.Struct, array_like=True):
    """Where the listing of one host stands. It goes through the shards in a circle."""

    next_shard: int = 0
    lap_began_s: float | None = None  # when it last set out from the first shard
    listed_s: float | None = None  # every shard has been listed since


_PLACES = LocalValue[dict[int, _Place]]("listing_places", dict[int, _Place], {})  # by member


class Lister(Part):
    """Goes on from where it last stopped, so even short passes come to every directory."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._places = dict(self._meta.values.get(_PLACES))
        self._spots: dict[int, int] = {}  # by member: the segment of its last spot check

    def rests(self, link: Link) -> bool:
        """Whether to spare a host's line. Only a sole writer can have no news to hear."""
        return link.resting and self._committer.is_sole

    def _disruptions(self, link: Link) -> int:
        """How often a host has logged in or lost log files. Either may have cost it blocks."""
        return link.connections + self._committer.logs.losses(link)

    def outdated(self, link: Link) -> bool:
        """Whether a host has been away, or has lost files, since it was last listed in full."""
        return self._observed[link].last_listing.disruptions != self._disruptions(link)

    def is_quick(self, hosts: int) -> bool:
        """Whether a command may as well wait for so many hosts to be listed in full."""
        blocks = self._meta.catalog.live_count() * self._hosts.membership.code.n
        return blocks * hosts <= _BLOCKS_PER_INTERVAL * len(self._hosts.links)

    def _place(self, link: Link) -> _Place:
        return self._places.setdefault(link.member.id, _Place())

    def listed_s(self, links: list[Link]) -> float | None:
        """Since when every directory of blocks on these hosts has been listed, if it has."""
        times = [self._place(link).listed_s for link in links]
        ages = [math.inf if time_s is None else age_s(time_s) for time_s in times]
        oldest_s = max(ages, default=0) if self._inventory.next_shard(0) is not None else 0
        return runtime.now_s() - oldest_s if oldest_s < math.inf else None

    def _shards_from(self, first: int) -> Iterator[int]:
        for shard, end in ((first, math.inf), (0, first)):
            while (found := self._inventory.next_shard(shard)) is not None and found < end:
                yield found
                shard = found + 1

    def _begin_round(self, link: Link) -> Round:
        shards = self._shards_from(self._place(link).next_shard)
        new = Round(self._disruptions(link), trio.current_time(), runtime.now_s(), shards)
        self._observed[link].round = new
        return new

    async def list_host(self, link: Link, deadline: float = math.inf) -> None:
        """List a host's blocks, but begin no directory after `deadline`. May raise `HostDown`."""
        await self._go_on(link, self._begin_round(link), deadline, math.inf)

    async def _go_on(self, link: Link, round: Round, deadline: float, most_blocks: float) -> None:
        observed, started, failed = self._observed[link], trio.current_time(), True
        round.running = True
        try:
            for shard in round.shards:
                most_blocks -= await self._list_shard(link, shard, round)
                if most_blocks <= 0 or trio.current_time() > deadline:
                    break
            else:
                took_s = round.took_s + trio.current_time() - started
                observed.last_listing = FullListing(round.disruptions, round.started, took_s)
                if self._inventory.next_shard(0) is not None:
                    self._place(link).listed_s = round.began_s
                round.over = True
            observed.listing_fault, failed = None, False
        except HostDown:
            raise
        except HostError as error:
            observed.listing_fault = f"its blocks cannot be listed: {error}"
        finally:
            round.took_s += trio.current_time() - started
            round.running, round.over = False, round.over or failed
            self._save()

    async def _list_shard(self, link: Link, shard: int, round: Round) -> int:
        """Return how many files it has."""
        began_s = runtime.now_s()
        count, strays = await self._inventory.list_shard(link, shard)
        blocks = filter(None, (parse_block_name(name.partition(".")[0]) for name in strays))
        if next(blocks, None):
            note_untidy(self._meta.values, {shard})
        if round is self._observed[link].round:  # or a later one has taken its place
            place, following = self._place(link), self._inventory.next_shard(shard + 1)
            if shard == self._inventory.next_shard(0):
                place.lap_began_s = began_s
            if following is None and place.lap_began_s is not None:
                place.listed_s, place.lap_began_s = place.lap_began_s, None
            place.next_shard = following or 0
        return count

    def _save(self) -> None:
        members = self._hosts.links
        self._places = {member: each for member, each in self._places.items() if member in members}
        if not self._meta.damage:
            self._meta.values.set(_PLACES, self._places)

    async def list_all(self) -> None:
        await self._hosts.ask(self.list_host, len(self._hosts.links))

    async def _may_rest_on(self, link: Link, since_s: float) -> bool:
        """Whether a listing can wait. One block stands in for it, so a lost disk shows at once."""
        interval_s = min(self._meta.catalog.live_count() * _RESTING_S_PER_BLOCK, _LONGEST_REST_S)
        if since_s > max(interval_s, RESTING_LIST_INTERVAL_S):
            return False
        member = link.member.id
        self._spots[member], well = await self._inventory.spot_check(
            link, self._spots.get(member, 0)
        )
        return well

    async def _round_due(self, link: Link) -> Round | None:
        """The round to go on with, or a new one: when a host came back, and now and then."""
        last, round = self._observed[link].last_listing, self._observed[link].round
        if round and not round.over and round.disruptions == self._disruptions(link):
            return round
        since_s = trio.current_time() - last.started
        if self.outdated(link) and since_s > 10 * last.took_s:
            return self._begin_round(link)
        due = since_s > max(LIST_INTERVAL_S, min(200 * last.took_s, _LONGEST_REST_S))
        if due and not (self.rests(link) and await self._may_rest_on(link, since_s)):
            return self._begin_round(link)
        return None

    async def list_those_due(self) -> None:
        """Each host lists its share of the blocks. Those that came back have an allowance too."""
        links = self._hosts.links.values()
        back = [link for link in links if self.outdated(link) and self._disruptions(link) > 1]

        async def list_if_due(link: Link) -> None:
            observed, now = self._observed[link], trio.current_time()
            if now < observed.list_again_at or (observed.round and observed.round.running):
                return
            if round := await self._round_due(link):
                share = _BLOCKS_PER_INTERVAL / len(back if link in back else links)
                await self._go_on(link, round, math.inf, share)
                if not round.over:
                    observed.list_again_at = now + LIST_INTERVAL_S

        await self._hosts.ask(list_if_due, len(self._hosts.links))
