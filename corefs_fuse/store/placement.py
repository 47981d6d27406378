"""Which host gets which block."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from corefs_fuse.coding.capacity import can_keep_zones, capacity_bytes
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import Unavailable
from corefs_fuse.store.link import Link
from corefs_fuse.store.members import Member, Membership
from corefs_fuse.store.rooms import free_bytes, likely_rooms, room_bytes, with_zones
from corefs_fuse.store.segment import serial_of

# Segments fall into this many groups that share hosts. Few distinct layouts keep status and
# repair planning cheap however large the volume.
_GROUPS = 240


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


def zone_has_room(code: CodeSpec, link: Link, holders: Iterable[Link]) -> bool:
    """Whether the loss of this host's zone would stay within n-k if it joined the holders."""
    zone = link.member.zone
    return not zone or sum(holder.member.zone == zone for holder in holders) < code.n - code.k


def zone_warnings(code: CodeSpec, members: Iterable[Member]) -> list[str]:
    """Say so if `place` could not spread a segment over these members to survive any one zone."""
    if can_keep_zones(code, (member.zone for member in members if not member.draining)):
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


def _by_need(code: CodeSpec, ranked: list[Link], block_bytes: int) -> list[Link]:
    """Reorder hosts so that a segment costs the volume no more of its capacity than its size.

    The best placement of all further data gives some hosts a block of every segment, and some
    zones n - k. What they miss now they cannot make up for, so they come first.
    """
    rooms = {
        link: max(0, room - link.uploading_bytes) for link, room in likely_rooms(ranked).items()
    }
    depth = capacity_bytes(code, with_zones(rooms)) / code.k
    in_zone: defaultdict[str, float] = defaultdict(float)
    for link, room in rooms.items():
        in_zone[link.member.zone] += min(room, depth)

    def need(link: Link) -> tuple[int, float]:
        room, zone = rooms[link], link.member.zone
        if room_bytes(link) - link.uploading_bytes < block_bytes:
            return 3, -room
        if room > depth - block_bytes:
            return 0, -min(room, depth)
        return 1 if zone and in_zone[zone] > (code.n - code.k) * depth - block_bytes else 2, 0

    return sorted(ranked, key=need)


def place(segment: int, code: CodeSpec, links: Iterable[Link], block_bytes: int) -> list[Link]:
    """A home for each block of a new segment.

    Hosts that lag, are full or are down fill in if there are too few others.
    """
    ranked = preference(segment, links)
    if len(ranked) > code.n:
        ranked = _by_need(code, ranked, block_bytes)
    usable = [link for link in ranked if link.up and free_bytes(link) >= block_bytes]
    prompt = [link for link in usable if not link.lagging]
    chosen: list[Link] = []
    for candidates in (prompt, usable, sorted(ranked, key=lambda link: not link.up)):
        while len(chosen) < code.n and (link := pick(code, candidates, chosen)):
            chosen.append(link)
    for link in usable[: code.n]:
        link.passed_over |= link not in chosen and link.upload_speed.is_slow()
    chosen.sort(key=lambda link: link.member.slot)
    rotation = serial_of(segment) % _GROUPS % len(chosen)
    # Parity is read only when a host is away, so it goes where reading costs the most.
    return sorted(chosen[rotation:] + chosen[:rotation], key=lambda link: link.member.read_last)
