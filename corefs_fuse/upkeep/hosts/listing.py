"""Keeping the inventory current by listing the hosts, and knowing how current it is."""

import math

import trio

from backends.contract import HostDown, HostError
from corefs_fuse import runtime
from corefs_fuse.meta.values import LocalValue
from corefs_fuse.store.link import Link
from corefs_fuse.upkeep.clock import age_s
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.hosts.observations import FullListing

LIST_INTERVAL_S = 60.0
RESTING_LIST_INTERVAL_S = 300.0
# An entry takes about 130 bytes, so the listings of a resting host cost 4 bytes a second.
_RESTING_S_PER_BLOCK = 32.0
_LONGEST_REST_S = 7 * 86400.0

_Times = dict[int, dict[int, float]]  # by member and shard: when it was last listed
_LISTED = LocalValue[_Times]("listed", _Times, {})


class Lister(Part):
    """Lists the stalest directories first, so a pass that is cut short goes on in the next."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._times = dict(self._meta.values.get(_LISTED))
        self._spots: dict[int, int] = {}  # by member: the segment of its last spot check

    def rests(self, link: Link) -> bool:
        """Whether to spare a host's line. A repair daemon is there to watch, and does not."""
        return link.resting and not self._volume.workspace.follower

    def _disruptions(self, link: Link) -> int:
        """How often a host has logged in or lost log files. Either may have cost it blocks."""
        return link.connections + self._committer.logs.losses(link)

    def outdated(self, link: Link) -> bool:
        """Whether a host has been away, or has lost files, since it was last listed in full."""
        return self._observed[link].last_listing.disruptions != self._disruptions(link)

    def _age_s(self, link: Link, shard: int) -> float:
        listed_s = self._times.get(link.member.id, {}).get(shard)
        return math.inf if listed_s is None else age_s(listed_s)

    def listed_s(self, links: list[Link]) -> float | None:
        """Since when every directory of blocks on these hosts has been listed, if it has."""
        shards = self._inventory.shards()
        oldest_s = max((self._age_s(link, shard) for link in links for shard in shards), default=0)
        return runtime.now_s() - oldest_s if oldest_s < math.inf else None

    async def list_host(self, link: Link, deadline: float = math.inf) -> None:
        """List a host's blocks, but begin no directory after `deadline`. May raise `HostDown`."""
        observed = self._observed[link]
        started, disruptions = trio.current_time(), self._disruptions(link)
        shards = sorted(self._inventory.shards(), key=lambda shard: -self._age_s(link, shard))
        try:
            for shard in shards:
                listed_s = runtime.now_s()
                await self._inventory.list_shard(link, shard)
                self._times.setdefault(link.member.id, {})[shard] = listed_s
                if trio.current_time() > deadline:
                    break
            else:
                observed.last_listing = FullListing(
                    disruptions, started, trio.current_time() - started
                )
            observed.listing_fault = None
        except HostDown:
            raise
        except HostError as error:
            observed.listing_fault = f"its blocks cannot be listed: {error}"
        finally:
            self._save()

    def _save(self) -> None:
        members = self._hosts.links
        self._times = {member: times for member, times in self._times.items() if member in members}
        if not self._meta.damage:
            self._meta.values.set(_LISTED, self._times)

    async def list_all(self) -> None:
        await self._hosts.ask(self.list_host, len(self._hosts.links))

    async def _may_rest_on(self, link: Link, since_s: float) -> bool:
        """Whether a listing can wait. One block stands in for it, so a lost disk shows at once."""
        segments = sum(group.segments for group in self._meta.catalog.groups())
        interval_s = min(segments * _RESTING_S_PER_BLOCK, _LONGEST_REST_S)
        if since_s > max(interval_s, RESTING_LIST_INTERVAL_S):
            return False
        member = link.member.id
        self._spots[member], well = await self._inventory.spot_check(
            link, self._spots.get(member, 0)
        )
        return well

    async def list_those_due(self) -> None:
        """List a host that came back, and all now and then: rarely, if listing is slow."""

        async def list_if_due(link: Link) -> None:
            last = self._observed[link].last_listing
            since_s = trio.current_time() - last.started
            returned = self.outdated(link) and since_s > 10 * last.took_s
            due = since_s > max(LIST_INTERVAL_S, 200 * last.took_s)
            if returned or (
                due and not (self.rests(link) and await self._may_rest_on(link, since_s))
            ):
                await self.list_host(link)

        await self._hosts.ask(list_if_due, len(self._hosts.links))
