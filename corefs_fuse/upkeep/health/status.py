"""The status report: the findings, with the advice that follows from them."""

from msgspec.structs import asdict

from corefs_fuse import runtime
from corefs_fuse.reports import CodeReport, CodeUse, HostStatus, RepairStatus, StatusReport, Without
from corefs_fuse.store.link import Link
from corefs_fuse.store.placement import write_shortage
from corefs_fuse.store.rooms import sharing_disks
from corefs_fuse.upkeep.health.advice import advise
from corefs_fuse.upkeep.health.findings import FILES_NAMED, LOST_FILES_NAMED, Findings
from corefs_fuse.upkeep.health.protection import protection


def _host(findings: Findings, link: Link, stored: int) -> HostStatus:
    answers = link in findings.answering
    silent = link.up and not answers
    old_key = "it has the key under an earlier passphrase" if link in findings.old_keys else None
    limit_bytes = link.member.limit_bytes
    free = [link.space.free_bytes] if link.space else []
    free += [max(0, limit_bytes - link.stored_bytes)] if limit_bytes else []
    fault = None if findings.reads_as_meant else findings.faults.get(link)
    return HostStatus(
        name=link.member.name,
        url=link.url,
        state=findings.host_states[link],
        since=runtime.now_s() - link.silence_s if silent else link.since_s,
        problem=(fault or old_key) if answers else link.problem or "no answer",
        wrong_directory=link.wrong_directory,
        draining=link.member.draining,
        zone=link.member.zone or None,
        stored_bytes=stored,
        free_bytes=min(free, default=None),
        total_bytes=link.space.total_bytes if link.space else None,
        round_trip_ms=round(1000 * link.latency_s, 2) if answers else None,
        can_compute=link.can_compute if link.up else None,
        limit_bytes=limit_bytes or None,
        read_last=link.member.read_last,
        gate=link.gate,
        whole_log=link in findings.whole_logs if answers else None,
    )


def _codes(findings: Findings) -> list[CodeUse]:
    """How much data has each code. The volume's own comes first, even with none."""
    sizes = findings.tally.bytes_by_code
    codes = dict.fromkeys([findings.membership.code, *sorted(sizes, key=str)])
    return [CodeUse(code.name, code.n, code.k, sizes[code]) for code in codes]


def _without(findings: Findings) -> Without:
    gone = findings.without
    left = [link for link in findings.writable if link not in gone]
    can_lose = findings.can_lose_without()
    return Without(
        hosts=[link.member.name for link in gone],
        readable=can_lose >= 0,
        writable=not (findings.write_problem or write_shortage(findings.membership, left)),
        can_lose=max(can_lose, 0),
    )


def describe(findings: Findings) -> StatusReport:
    code, stored = findings.membership.code, findings.tally.stored_bytes
    report = StatusReport(
        state=findings.state,
        can_lose=max(findings.can_lose(), 0),
        pending_bytes=findings.pending_bytes,
        hosts=[_host(findings, link, stored[link.member.id]) for link in findings.host_states],
        volume=str(findings.directory),
        code=CodeReport.of(code),
        codes=_codes(findings),
        recoding=findings.recoding,
        write_quorum=findings.membership.quorum,
        write_problem=str(findings.write_problem) if findings.write_problem else None,
        used_bytes=findings.usage.used_bytes,
        free_bytes=findings.usage.free_bytes,
        space_low=findings.space_low,
        same_disk=[[h.member.name for h in disk] for disk in sharing_disks(findings.host_states)],
        degraded_bytes=findings.tally.degraded_bytes,
        files_at_risk=findings.files_at_risk[:FILES_NAMED],
        more_files_at_risk=len(findings.files_at_risk) > FILES_NAMED or findings.unnamed_risks,
        lost_files=findings.lost_files[:LOST_FILES_NAMED],
        more_lost_files=len(findings.lost_files) > LOST_FILES_NAMED or findings.unexamined_losses,
        zones_at_risk=findings.zones_at_risk,
        conflicts=findings.conflicts,
        listed=findings.listed_s,
        mountpoint=findings.mountpoint,
        repair=RepairStatus(**asdict(findings.repair_totals), waiting=findings.outlook.waiting),
        last_scrub=findings.last_scrub,
        protection=protection(findings),
        advice=advise(findings),
    )
    if findings.without:
        report.without = _without(findings)
    return report
