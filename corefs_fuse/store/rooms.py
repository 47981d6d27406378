"""How much more the hosts take: by their disks, which some may share, and by their limits."""

import math
from collections.abc import Collection, Iterable, Mapping

from backends.contract import Space
from corefs_fuse.coding.capacity import Room
from corefs_fuse.store.link import Link

_MAX_RESERVE_BYTES = 256 * 2**20


def less_reserve(free_bytes: int, total_bytes: int) -> int:
    """Leave some of a disk, or of a limit, for the log, repair and compaction."""
    return max(0, free_bytes - min(_MAX_RESERVE_BYTES, total_bytes // 16))


def disk_of(machine: str, space: Space | None) -> str | None:
    """A text that is the same for hosts that are seen to be on one disk.

    A filesystem's id does not show that alone, as machines made from one image have the same.
    Nor does its size: buckets, network shares and quotas of one size are common.
    """
    return f"{machine} {space.filesystem_id}" if machine and space and space.filesystem_id else None


def _used_bytes(link: Link) -> int:
    """What counts against a host's limit."""
    return link.stored_bytes + (link.gate.held_bytes if link.gate else 0)


def free_bytes(link: Link) -> float:
    """What upkeep may still put on a host, reserve and all. Infinite if unknown."""
    free = link.space.free_bytes // len(link.same_disk) if link.space else math.inf
    limit_bytes = link.member.limit_bytes
    return min(free, max(0, limit_bytes - _used_bytes(link))) if limit_bytes else free


def room_bytes(link: Link) -> float:
    """What new data may take of a host. Infinite if unknown. Hosts share a disk in equal parts."""
    room = math.inf
    if space := link.space:
        room = less_reserve(space.free_bytes, space.total_bytes) // len(link.same_disk)
    if limit_bytes := link.member.limit_bytes:
        return min(room, less_reserve(limit_bytes - _used_bytes(link), limit_bytes))
    return room


def _known_bytes(link: Link) -> float:
    return room_bytes(link) if link.up or link.member.limit_bytes else math.inf


def best_rooms(links: Iterable[Link]) -> dict[Link, float]:
    """The most that each host may have room for: one that is away may come back empty."""
    return {link: _known_bytes(link) for link in links}


def averaged(sizes: Collection[float]) -> list[float]:
    """Put the average of the known sizes, if there are any, in the place of infinite ones."""
    known = [size for size in sizes if size < math.inf]
    average = sum(known) // len(known) if known else math.inf
    return [size if size < math.inf else average for size in sizes]


def likely_rooms(links: Iterable[Link]) -> dict[Link, float]:
    """Hosts that are away, or cannot tell, are taken to have the others' average room."""
    rooms = best_rooms(links)
    return dict(zip(rooms, averaged(rooms.values()), strict=True))


def sharing_disks(links: Iterable[Link]) -> list[list[Link]]:
    """The hosts on each disk that has several, unless a zone says that they go together."""
    disks = (link.same_disk for link in links if link is link.same_disk[0] and link.same_disk[1:])
    return [
        disk
        for disk in disks
        if not disk[0].member.zone or any(h.member.zone != disk[0].member.zone for h in disk)
    ]


def with_zones(rooms: Mapping[Link, float]) -> list[Room]:
    """The form that `capacity_bytes` takes."""
    return [Room(size_bytes, link.member.zone) for link, size_bytes in rooms.items()]
