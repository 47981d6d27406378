"""Whether the hosts behind the gate could bring the volume back without the others."""

import math

from corefs_fuse.reports import Protection
from corefs_fuse.units import format_duration, format_size
from corefs_fuse.upkeep.health.findings import Findings


def protection(findings: Findings) -> Protection:
    """A segment may lie on any n members, so all but n - k members must have a gate."""
    code, links = findings.membership.code, list(findings.host_states)
    needed = len(links) - (code.n - code.k)
    starts = {link: link.gate.since for link in links if link.gate}
    for since in sorted(starts.values())[needed - 1 :]:
        too_short = [link for link in findings.answering if starts.get(link, math.inf) > since]
        if len(too_short) <= findings.can_lose():
            return Protection(True, since, len(starts), needed)
    return Protection(False, None, len(starts), needed)


def held_room(findings: Findings) -> str | None:
    """Why deleting makes no room yet, if hosts are behind the gate."""
    gates = {link.member.name: link.gate for link in findings.answering if link.gate}
    if not gates:
        return None
    held_bytes = sum(gate.held_bytes for gate in gates.values())
    longest_s = max(gate.keep_seconds for gate in gates.values())
    return (
        f"On {', '.join(gates)} the gate frees what is deleted only after up to "
        f"{format_duration(longest_s)}, and now holds {format_size(held_bytes)}. If that is "
        "more than you deleted, suspect an attack. If not, a shorter --keep there frees it sooner."
    )
