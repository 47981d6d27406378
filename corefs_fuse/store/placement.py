"""Which host gets which block, and how much more fits."""

import hashlib
import math
from collections.abc import Collection, Iterable, Sequence

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import Unavailable
from corefs_fuse.store.link import Link
from corefs_fuse.store.members import Member, Membership
from corefs_fuse.store.segment import serial_of

# Segments fall into this many groups that share hosts. Few distinct layouts keep status and
# repair planning cheap however large the volume.
_GROUPS = 240
_MAX_RESERVE_BYTES = 256 * 2**20


def room_bytes(link: Link) -> float:
    """Free space, less a reserve for the log, repair and compaction. Infinite if unknown."""
    if link.space is None:
        return math.inf
    reserve = min(_MAX_RESERVE_BYTES, link.space.total_bytes // 16)
    return max(0, link.space.free_bytes - reserve)


def capacity_bytes(code: CodeSpec, rooms: Iterable[float]) -> float:
    """How much data fits in `rooms` with each of a segment's n blocks on a host of its own."""
    ordered = sorted(rooms, reverse=True)
    if len(ordered) < code.n:
        return 0
    # However large the `skipped` largest are, the others must take the remaining blocks.
    return code.k * min(sum(ordered[skipped:]) / (code.n - skipped) for skipped in range(code.n))


def _draw(group: int, slot: int) -> float:
    """A number between 0 and 1 that looks random, and is the same on every client."""
    digest = hashlib.blake2b(f"{group} {slot}".encode(), digest_size=6).digest()
    return (int.from_bytes(digest) + 1) / (2**48 + 1)


def takers(links: Iterable[Link]) -> list[Link]:
    """Those of the hosts that new blocks may go to."""
    return [link for link in links if not link.member.draining]


def write_shortage(membership: Membership, links: Collection[Link]) -> Unavailable | None:
    """Why these hosts alone could not commit new data: it takes a log quorum and a data quorum."""
    if len(links) < membership.quorum:
        return Unavailable(f"Writing needs {membership.quorum} hosts, and {len(links)} take data.")
    if not membership.is_quorum({link.member.id for link in links}):
        return Unavailable("A change of members waits for more of the old ones. Bring them back.")
    if (count := len(takers(links))) < membership.code.write_quorum:
        return Unavailable(
            f"Writing needs {membership.code.write_quorum} hosts that are not draining, "
            f"and {count} take data."
        )
    return None


def preference(segment: int, links: Iterable[Link]) -> list[Link]:
    """Hosts that take blocks, in an order that favours free space and that all clients share.

    This is weighted rendezvous hashing. Weights are coarse, so that the order holds still.
    """
    rooms = {link: room_bytes(link) for link in takers(links)}
    known = [room for room in rooms.values() if room < math.inf]
    assumed = sum(known) / len(known) if known else 1
    group = serial_of(segment) % _GROUPS

    def score(link: Link) -> float:
        room = rooms[link] if rooms[link] < math.inf else assumed
        weight = math.pow(2, round(2 * math.log2(room + 1)) / 2)
        return -math.log(_draw(group, link.member.slot)) / weight

    return sorted(rooms, key=score)


def _fits_beside(code: CodeSpec, member: Member, holders: Iterable[Member]) -> bool:
    return not member.zone or sum(each.zone == member.zone for each in holders) < code.n - code.k


def zone_has_room(code: CodeSpec, link: Link, holders: Iterable[Link]) -> bool:
    """Whether the loss of this host's zone would stay within n-k if it joined the holders."""
    return _fits_beside(code, link.member, (holder.member for holder in holders))


def zone_warnings(code: CodeSpec, members: Iterable[Member]) -> list[str]:
    """Say so if `place` could not spread a segment over these members to survive any one zone."""
    staying = [member for member in members if not member.draining]
    holders: list[Member] = []
    for member in staying:
        if _fits_beside(code, member, holders):
            holders.append(member)
    if len(holders) >= min(code.n, len(staying)):
        return []
    return [
        f"With these zones, one zone must hold more than {code.n - code.k} blocks of a segment, "
        "so losing it would lose data. Add hosts in another zone."
    ]


def pick(code: CodeSpec, candidates: Sequence[Link], holders: Sequence[Link]) -> Link | None:
    """The first candidate that is no holder, in a zone with room if there is one."""
    free = [link for link in candidates if link not in holders]
    return next(
        (link for link in free if zone_has_room(code, link, holders)), next(iter(free), None)
    )


def place(segment: int, code: CodeSpec, links: Iterable[Link]) -> list[Link]:
    """A home for each block of a new segment. Hosts that are down fill in if too few are up."""
    ranked = preference(segment, links)
    chosen: list[Link] = []
    for candidates in ([link for link in ranked if link.up and not link.lagging], ranked):
        candidates.sort(key=lambda link: not link.up)
        while len(chosen) < code.n and (link := pick(code, candidates, chosen)):
            chosen.append(link)
    chosen.sort(key=lambda link: link.member.slot)
    rotation = serial_of(segment) % _GROUPS % len(chosen)
    return chosen[rotation:] + chosen[:rotation]
