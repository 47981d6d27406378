"""The state of a volume, and what to do about it, as plain data."""

import math
import shlex
from collections.abc import Collection
from typing import Any

from corefs_fuse import runtime
from corefs_fuse.meta.catalog import Group
from corefs_fuse.store.link import LATE_S, Link
from corefs_fuse.units import format_duration
from corefs_fuse.upkeep.membership import zone_warnings
from corefs_fuse.upkeep.paths import paths_in
from corefs_fuse.upkeep.policy import Assessment, assess_all, choose_targets, segments_in
from corefs_fuse.upkeep.rebalance import stored_bytes
from corefs_fuse.upkeep.repair import REPAIR_TOTALS
from corefs_fuse.upkeep.scrub import LAST_SCRUB
from corefs_fuse.volume.volume import Volume

_FILES_NAMED = 20
_TOTALS = ("rebuilt_bytes", "downloaded_bytes", "conventional_bytes", "lower_bound_bytes")

Groups = list[tuple[Group, Assessment]]


def _answering(volume: Volume) -> list[Link]:
    """A host that is known to be slow is given time in proportion."""
    return [link for link in volume.hosts.up() if link.silence_s < LATE_S + 2 * link.latency_s]


def _margins(groups: Groups, links: Collection[Link]) -> list[int]:
    return [len(found.layout.holders(links)) - found.layout.code.k for _, found in groups]


def _can_lose(volume: Volume, margins: list[int], links: Collection[Link]) -> int:
    code = volume.hosts.membership.code
    logs = len(set(links) - set(volume.committer.lacking_log()))
    return min(min(code.n, len(links)) - code.k, logs - 1, *margins)


def _host(volume: Volume, link: Link, answers: bool, stored: int) -> dict[str, Any]:
    since_s, problem = link.since_s, link.problem or "no answer"
    if answers:
        state, problem = "slow" if link.slow else "up", ""
    elif link.up:
        state, since_s = "away", runtime.now_s() - link.silence_s
    else:
        state = "failed" if runtime.now_s() - since_s >= volume.settings.repair_grace_s else "away"
    return {
        "name": link.member.name,
        "url": link.url,
        "state": state,
        "since": since_s,
        "problem": problem or None,
        "wrong_directory": link.wrong_directory,
        "draining": link.member.draining,
        "zone": link.member.zone or None,
        "stored_bytes": stored,
        "free_bytes": link.space.free_bytes if link.space else None,
        "total_bytes": link.space.total_bytes if link.space else None,
        "round_trip_ms": round(1000 * link.latency_s, 2) if answers else None,
        "can_compute": link.can_compute if link.up else None,
    }


def repair_outlook(volume: Volume, groups: Groups) -> tuple[bool, str | None]:
    """Whether repair has work that it can do now, and why other work waits."""
    links = volume.hosts.links
    short = [found for _, found in groups if not found.whole and found.margin >= 0]
    ready = any(choose_targets(0, found, links) for found in short)
    spared = [f for _, f in assess_all(volume, at_once=True) if f.due and f.margin >= 0]
    if any(not choose_targets(0, found, links) for found in spared):
        return ready, "There is no spare host for the missing blocks."
    waits = [found for found in short if found.due_in_s < math.inf]
    if not waits:
        return ready, "Hosts are away, within the grace period." if short and not ready else None
    first = min(waits, key=lambda found: found.due_in_s)
    threshold = volume.settings.threshold_for(first.layout.code)
    reason = (
        f"Fewer than {threshold} blocks of a segment have failed"
        if first.failed
        else "Hosts are away, within the grace period"
    )
    return ready, f"{reason}. Repair starts in {format_duration(first.due_in_s)} at the latest."


def _advice(
    volume: Volume, report: dict[str, Any], ready: bool, running: bool
) -> list[dict[str, Any]]:
    where = shlex.quote(str(volume.directory.path))
    advice: list[tuple[str, str | None]] = []
    spare = sum(not member.draining for member in volume.hosts.membership.members)
    spare -= volume.hosts.membership.code.n
    if volume.committer.stopped:
        advice.append((str(volume.committer.stopped), None))
    for host, link in zip(report["hosts"], volume.hosts.links.values(), strict=True):
        name = shlex.quote(host["name"])
        if host["draining"] or host["state"] in ("up", "slow"):
            continue
        if host["wrong_directory"]:
            text = f"Mount the disk of {host['name']}. If its contents are gone, start it afresh."
            advice.append((text, f"corefs host replace {where} {name} {shlex.quote(host['url'])}"))
        elif link.refused:
            text = f"Mend the login to {host['name']}, then check it at a terminal."
            advice.append((text, f"corefs host check {where} {name}"))
        elif spare > 0 and host["state"] == "failed":
            spare -= 1
            text = f"Bring {host['name']} back, or remove it. Until then no garbage is collected."
            advice.append((text, f"corefs host drain {where} {name}"))
        else:
            text = f"Bring {host['name']} back. If it is gone for good, replace it."
            advice.append((text, f"corefs host replace {where} {name} NEW_HOST"))
    if not running and (ready or any(host["draining"] for host in report["hosts"])):
        advice.append(("Blocks are ready to be rebuilt or moved.", f"corefs repair {where}"))
    if report["state"] == "unavailable" and all(
        h["state"] in ("up", "slow") for h in report["hosts"]
    ):
        advice.append(("Find out which files are damaged.", f"corefs fsck {where}"))
    if report["pending_bytes"] and not volume.committer.started:
        advice.append(("Changes wait on this client.", f"corefs mount {where} MOUNTPOINT"))
    if volume.admission.hosts_full() and report["free_bytes"] is not None:
        advice.append(
            ("The hosts are full. Delete files, or add a host.", f"corefs host add {where} HOST")
        )
    advice += [(warning, None) for warning in zone_warnings(volume.hosts.membership)]
    return [{"text": text, "command": command} for text, command in advice]


def describe(volume: Volume, running: bool, without: Collection[int] = ()) -> dict[str, Any]:
    """`running` says whether repair starts by itself. `without` asks what if these members left."""
    hosts, meta, committer = volume.hosts, volume.meta, volume.committer
    membership, code = hosts.membership, hosts.membership.code
    answering = _answering(volume)
    groups = assess_all(volume)
    margins = _margins(groups, answering)
    can_lose = _can_lose(volume, margins, answering)
    stored = stored_bytes(groups)
    host_rows = [
        _host(volume, link, link in answering, stored[m]) for m, link in hosts.links.items()
    ]
    obstacle = committer.obstacle() if committer.started else None
    if not obstacle and len(answering) < membership.quorum:
        obstacle = hosts.shortage(membership.quorum, "Writing")
    troubled = (
        can_lose < code.n - code.k or obstacle or any(h["state"] == "away" for h in host_rows)
    )
    endangered = [group for (group, _), margin in zip(groups, margins, strict=True) if margin <= 0]
    at_risk = (segment for group in endangered for segment in segments_in(meta.catalog, group))
    files_at_risk = paths_in(meta, at_risk, _FILES_NAMED + 1)
    ready, waiting = repair_outlook(volume, groups)
    usage = volume.admission.usage()
    report: dict[str, Any] = {
        "state": "unavailable" if can_lose < 0 else "degraded" if troubled else "healthy",
        "can_lose": max(can_lose, 0),
        "pending_bytes": committer.pending_bytes,
        "hosts": host_rows,
        "volume": str(volume.directory.path),
        "code": {"name": code.name, "n": code.n, "k": code.k},
        "write_quorum": membership.quorum,
        "write_problem": str(obstacle) if obstacle else None,
        "used_bytes": usage.used_bytes,
        "free_bytes": usage.free_bytes,
        "degraded_bytes": sum(
            group.length
            for (group, found), margin in zip(groups, margins, strict=True)
            if margin < found.layout.code.n - found.layout.code.k
        ),
        "files_at_risk": files_at_risk[:_FILES_NAMED],
        "more_files_at_risk": len(files_at_risk) > _FILES_NAMED,
        "repair": dict.fromkeys(_TOTALS, 0) | meta.values.get(REPAIR_TOTALS) | {"waiting": waiting},
        "last_scrub": meta.values.get(LAST_SCRUB),
    }
    report["advice"] = _advice(volume, report, ready, running)
    if without:
        left = [link for link in answering if link.member.id not in without]
        margin = _can_lose(volume, _margins(groups, left), left)
        report["without"] = {
            "hosts": [hosts.links[member].member.name for member in without],
            "readable": margin >= 0,
            "writable": len(left) >= membership.quorum,
            "can_lose": max(margin, 0),
        }
    return report
