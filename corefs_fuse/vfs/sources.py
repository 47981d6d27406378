"""Whether a segment is fit for a new reference: as safe as the same bytes would be if written."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import trio

from corefs_fuse import runtime
from corefs_fuse.log.committer import Committer
from corefs_fuse.meta.extents import Extents
from corefs_fuse.settings import Settings
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.inventory import Inventory
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link
from corefs_fuse.store.placement import takers
from corefs_fuse.store.rescue import verify_block
from corefs_fuse.store.segment import SegmentRef, shard_of
from corefs_fuse.store.spool import Spool
from corefs_fuse.store.uploader import Uploader

# To verify a segment, hosts read all of it. They may read this much for each segment of new data,
# and so many times the bytes that it saves. A host that cannot compute must send its block.
_FREE_CHECK_BYTES = 64 * 2**20
_CHECKED_PER_SAVED = 256
_DOWNLOAD_WEIGHT = 8
_CHECKS_AT_ONCE = 4  # on one host
# A clone must be quick. So within any stretch of this time, hosts hash only so many bytes of
# segments for clones, and no segment or shard is looked at twice.
_CLONE_CHECK_S = 5.0
_CLONE_DIGEST_BYTES = 64 * 2**20
_MIN_DIGEST_BYTES = 4 * 2**20  # a smaller segment counts as this, for its round trip


@dataclass
class _Looked:
    """What the hosts were asked about for clones, in one stretch of time."""

    since: float
    segments: set[int] = field(default_factory=set)
    shards: set[int] = field(default_factory=set)
    digested_bytes: int = 0


@dataclass
class Sources:
    """Judges segments by what is known now, and has the hosts verify them on request."""

    _extents: Extents
    _hosts: Hosts
    _inventory: Inventory
    _keys: Keys
    _spool: Spool
    _uploader: Uploader
    _committer: Committer
    _settings: Settings
    _looked: _Looked | None = None

    async def look_before_cloning(self, segments: Iterable[int]) -> None:
        """Have the inventory learn of loss and damage that nobody has noticed, with no download.

        Hosts that can compute hash the first segments. Of the rest they show that they have them.
        """
        looked, now = self._looked, trio.current_time()
        if not looked or now - looked.since > _CLONE_CHECK_S:
            looked = self._looked = _Looked(now)
        refs, shards = list[SegmentRef](), set[int]()
        for ref, _ in filter(None, map(self._inventory.get, set(segments) - looked.segments)):
            if looked.digested_bytes < _CLONE_DIGEST_BYTES:
                looked.digested_bytes += max(ref.length, _MIN_DIGEST_BYTES)
                refs.append(ref)
            elif shard_of(ref.id) not in looked.shards:
                shards.add(shard_of(ref.id))

        async def look_at_host(link: Link) -> None:
            async def look(ref: SegmentRef) -> None:
                if link.can_compute:
                    await self._sound_blocks(ref.id, link)
                else:
                    await self._inventory.look_on(link, ref)

            await runtime.run_all(look, refs, _CHECKS_AT_ONCE)
            for shard in sorted(shards):
                await self._inventory.list_shard(link, shard)

        if (refs or shards) and self._committer.in_touch:
            await self._hosts.ask(look_at_host, self._hosts.membership.quorum)
            looked.segments.update(ref.id for ref in refs)
            looked.shards |= shards

    async def _sound_blocks(self, segment: int, link: Link) -> list[int]:
        """Hold the blocks that a host should have of a segment to their digests."""
        if not (stored := self._inventory.get(segment)):
            return []
        ref, layout = stored
        held = [index for index, member in sorted(layout.held) if member == link.member.id]
        return [index for index in held if await verify_block(self._inventory, ref, index, link)]

    def may_clone(self, segment: int) -> bool:
        """Whether a segment that a file uses may be shared with a copy of that file.

        Out of touch, a client cannot know what another has deleted, or keep it from doing so.
        """
        if not (stored := self._inventory.get(segment)):
            return segment in self._spool.segments
        on_quorum = len(stored[1].holders(self._hosts.up())) >= stored[1].code.write_quorum
        return on_quorum and self._committer.in_touch

    def blocks_of(self, segment: int) -> int:
        """How many blocks a segment has on hosts that stay, or 0 if new data must not refer to it.

        One that is on its way to the hosts counts as whole.
        """
        code = self._hosts.membership.code
        if stored := self._inventory.get(segment):
            ref, layout = stored
            count = len(layout.holders(takers(self._hosts.up())))
            current = layout.code == code and not self._keys.is_retired(ref.salt)
            return count if current and count >= code.write_quorum else 0
        upload = self._uploader.uploads.get(segment)
        if not upload or upload.held or upload.error or not self._extents.uses(segment):
            return 0  # once unused, it is given up
        current = upload.spooled.code == code and not self._keys.is_retired(upload.spooled.salt)
        return code.n if current else 0

    def is_whole(self, segment: int) -> bool:
        """Whether it has as many blocks as a new segment would get."""
        code = self._hosts.membership.code
        last_blocks_lag = segment in self._uploader.in_flight or self._settings.upload_defer
        expected = 0 if last_blocks_lag else min(code.n, len(takers(self._hosts.up())))
        return self.blocks_of(segment) >= max(expected, code.write_quorum)

    def _worth_checking(self, saved_bytes: Mapping[int, int]) -> list[int]:
        budget_bytes, chosen = _FREE_CHECK_BYTES, []
        for segment in sorted(saved_bytes, key=saved_bytes.__getitem__, reverse=True):
            if stored := self._inventory.get(segment):
                holders = stored[1].holders(self._hosts.up()).values()
                weight = sum(1 if link.can_compute else _DOWNLOAD_WEIGHT for link in holders)
                budget_bytes += _CHECKED_PER_SAVED * saved_bytes[segment]
                if (cost_bytes := weight * stored[0].shape.block_bytes) <= budget_bytes:
                    budget_bytes -= cost_bytes
                    chosen.append(segment)
        return chosen

    async def verify(self, saved_bytes: Mapping[int, int]) -> set[int]:
        """Hold the blocks of segments to their digests, if the bytes that each saves are worth it.

        Return the segments with a quorum of sound blocks, and those that are yet to be stored. The
        inventory learns of any damage, so ask `is_whole` afterwards.
        """
        unsent = {each for each in saved_bytes if not self._inventory.get(each)}
        segments = self._worth_checking(saved_bytes)
        sound: dict[int, set[int]] = defaultdict(set)  # the indexes of each one's blocks

        async def check_host(link: Link) -> None:
            async def check(segment: int) -> None:
                if not self.is_whole(segment) and (stored := self._inventory.get(segment)):
                    await self._inventory.look_on(link, stored[0])  # its record may be outdated
                sound[segment].update(await self._sound_blocks(segment, link))

            await runtime.run_all(check, segments, _CHECKS_AT_ONCE)

        if segments:
            await self._hosts.ask(check_host, self._hosts.membership.quorum)
        quorum = self._hosts.membership.code.write_quorum
        return unsent | {segment for segment in segments if len(sound[segment]) >= quorum}
