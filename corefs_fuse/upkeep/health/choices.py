"""What other codes would come to on the volume's real hosts, for the advice on them."""

import math

from corefs_fuse.coding.capacity import Room, capacity_bytes, roomier_codes
from corefs_fuse.coding.spec import CodeSpec, much_safer
from corefs_fuse.store.placement import zone_warnings
from corefs_fuse.store.rooms import likely_rooms, with_zones
from corefs_fuse.units import count, format_size
from corefs_fuse.upkeep.health.findings import Findings

_WORTH_LESS_SAFETY = 1.5  # times the room
_NO_LESS_ROOM = 0.97  # equal disks differ a little in what else they hold
_LIMITING_SHARE = 0.05  # of its size: a host with less left once the volume is full limits it


def _rooms(findings: Findings) -> list[Room]:
    """What the hosts have for the volume in all, with the room that it takes there now."""
    stored, free = findings.tally.stored_bytes, likely_rooms(findings.takers)
    return with_zones({link: room + stored[link.member.id] for link, room in free.items()})


def summary(findings: Findings, code: CodeSpec) -> str:
    """What a code holds and survives."""
    size_bytes = capacity_bytes(code, _rooms(findings))
    holds = f"holds {format_size(size_bytes)} here, and " if size_bytes < math.inf else ""
    return f"{code} {holds}survives losing {count(code.n - code.k, 'host')}."


def roomier(findings: Findings) -> list[CodeSpec]:
    """Codes that hold more. One that survives less must hold far more."""
    code, rooms = findings.membership.code, _rooms(findings)
    return [
        other
        for other in roomier_codes(code, rooms)
        if other.n - other.k >= code.n - code.k
        or capacity_bytes(other, rooms) >= _WORTH_LESS_SAFETY * capacity_bytes(code, rooms)
    ]


def safer(findings: Findings) -> CodeSpec | None:
    """A much safer code that keeps the zones, and holds no less."""
    code, rooms = findings.membership.code, _rooms(findings)
    other = much_safer(code, len(rooms))
    if not other or zone_warnings(other, [link.member for link in findings.takers]):
        return None
    fits = capacity_bytes(other, rooms) >= _NO_LESS_ROOM * capacity_bytes(code, rooms)
    return other if fits else None


def bottleneck(findings: Findings) -> str:
    """A sentence that names the hosts that run out, if others have room that cannot be used."""
    code, stored = findings.membership.code, findings.tally.stored_bytes
    free = likely_rooms(findings.takers)
    depth = capacity_bytes(code, with_zones(free)) / code.k
    names = [
        link.member.name
        for link, room in free.items()
        if room - depth <= _LIMITING_SHARE * (room + stored[link.member.id])
    ]
    return f" The room ends on {', '.join(names)}." if 0 < len(names) < len(free) else ""
