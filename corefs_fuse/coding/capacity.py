"""How much a code stores on hosts of unequal size, and which codes would store more.

Each host takes at most one of a segment's n blocks, and each zone at most n - k. So a host that is
much larger than the rest cannot be filled.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from corefs_fuse.coding.spec import MIN_HOSTS, CodeSpec, choose, codes_of_width

_WORTHWHILE_GAIN = 1.3  # less is not worth a word, let alone moving all the data


class Room(NamedTuple):
    """What one host has for blocks. The size is infinite if the host cannot tell."""

    size_bytes: float
    zone: str = ""


def can_keep_zones(code: CodeSpec, zones: Iterable[str]) -> bool:
    """Whether hosts in these zones can hold a segment so that it survives the loss of any zone."""
    hosts = Counter(zones)
    usable = sum(min(count, code.n - code.k) if zone else count for zone, count in hosts.items())
    return usable >= min(code.n, hosts.total())


def capacity_bytes(code: CodeSpec, rooms: Collection[Room]) -> float:
    """How much data fits with the best placement. Zones count if they can be kept at all."""
    if len(rooms) < code.n:
        return 0
    zoned = can_keep_zones(code, (room.zone for room in rooms))
    sizes: dict[str, list[float]] = {}
    for room in rooms:
        sizes.setdefault(room.zone if zoned else "", []).append(room.size_bytes)
    # With k * depth bytes of data, a host holds at most `depth` and a zone n - k times that. The
    # hosts must take n * depth together. Their sum is concave and piecewise linear in the depth, so
    # Newton's method from above reaches the greatest such depth in a few steps.
    depth = sum(room.size_bytes for room in rooms if room.size_bytes < math.inf) + 1
    capacity = math.inf
    while True:
        slope = 0
        rest_bytes: float = 0
        for zone, members in sizes.items():
            filled = [size for size in members if size < depth]
            unfilled = len(members) - len(filled)
            if zone and sum(filled) >= (code.n - code.k - unfilled) * depth:
                slope += code.n - code.k
            else:
                slope, rest_bytes = slope + unfilled, rest_bytes + sum(filled)
        if slope >= code.n or rest_bytes / (code.n - slope) >= depth:
            return capacity
        depth = rest_bytes / (code.n - slope)
        capacity = code.k * rest_bytes // (code.n - slope)


def roomier_codes(code: CodeSpec, rooms: Collection[Room]) -> list[CodeSpec]:
    """Codes that hold clearly more than `code`: one as safe as it, and one as the usual Clay.

    Neither is wider than those two, so spare hosts stay spare. Neither gives up the zones.
    """
    hosts, present_bytes = len(rooms), capacity_bytes(code, rooms)
    if hosts <= MIN_HOSTS or present_bytes == math.inf:
        return []
    clay = choose(hosts, "clay", None, None)
    zones = [room.zone for room in rooms]
    found: list[CodeSpec] = []
    for parity in sorted({code.n - code.k, min(code.n - code.k, clay.n - clay.k)}, reverse=True):
        widths = range(parity + 2, min(hosts, max(code.n, clay.n)) + 1)
        fitting = [
            spec
            for spec in (_usual_code(hosts, n, n - parity) for n in widths)
            if can_keep_zones(spec, zones) or not can_keep_zones(code, zones)
        ]
        # The narrowest wins a tie, as it leaves the most hosts spare.
        if best := max(fitting, key=lambda spec: capacity_bytes(spec, rooms), default=None):
            best_bytes = capacity_bytes(best, rooms)
            if best_bytes > _WORTHWHILE_GAIN * present_bytes:
                found.append(best)
                present_bytes = best_bytes / _WORTHWHILE_GAIN * 1.1  # a weaker one must add to it
    return found


def _usual_code(hosts: int, n: int, k: int) -> CodeSpec:
    """The code that -n and -k pick, or Clay where that would be Reed-Solomon."""
    spec = choose(hosts, None, n, k)
    clay = [each for each in codes_of_width(n) if (each.name, each.k) == ("clay", k)]
    return clay[0] if clay and spec.name == "rs" else spec
