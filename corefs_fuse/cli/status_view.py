"""A status report, laid out for a person."""

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from corefs_fuse.cli.output import describe_cache, describe_gate, local_time
from corefs_fuse.cli.terminal import describe_activity
from corefs_fuse.reports import HostStatus, RepairTotals, StatusReport, on_one_disk
from corefs_fuse.units import count, format_duration, format_size, printable

_STYLES = {
    **dict.fromkeys(("healthy", "up"), "green"),
    **dict.fromkeys(("degraded", "slow", "away"), "yellow"),
    **dict.fromkeys(("unavailable", "failed"), "red"),
}
_LABEL_WIDTH = 8
_RECENT_S = 10.0
_FILES_SHOWN = 20
_MACHINES_SHOWN = 10


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """rich would exit with 1, which here means degraded."""
        raise BrokenPipeError


def make_console() -> Console:
    console = _Console(highlight=False, markup=False, emoji=False)
    if reconfigure := getattr(console.file, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    return console


def _text(text: str, style: str = "") -> Text:
    return Text.assemble((printable(text), style))


def _state(report: StatusReport) -> list[Text]:
    state, can_lose = report.state, report.can_lose
    if state == "unavailable":
        meaning = "Some data cannot be read now."
    elif can_lose:
        more = "host" if state == "healthy" else "more host"
        meaning = f"All data is readable, and survives losing {count(can_lose, more)}."
    else:
        meaning = "All data is readable, but losing one more host may lose some."
    lines = [_text(state.upper(), f"bold {_STYLES[state]}") + _text(f"  {meaning}")]
    if report.zones_at_risk and state != "unavailable":
        zones = " or ".join(report.zones_at_risk)
        lines.append(_text(f"Losing the zone {zones} would lose data.", "yellow"))
    lines += [_text(on_one_disk(names), "yellow") for names in report.same_disk]
    if report.write_problem:
        lines.append(_text(report.write_problem, "red"))
    if report.churn and report.churn.unusual:
        advice = "If you did not expect that, see `corefs snapshot diff`."
        lines.append(_text(f"{report.churn}. {advice}", "yellow"))
    return lines


def _ago(then_s: float, now_s: float) -> str:
    if then_s > now_s + _RECENT_S:
        return "at a time that this clock has not reached"
    return f"{format_duration(max(now_s - then_s, 0))} ago"


def _listed(report: StatusReport, now_s: float) -> list[Text]:
    """Said only when the state rests on knowledge that is not fresh."""
    if report.listed is None:
        text = "not all blocks have been looked for yet"
    elif abs(now_s - report.listed) > _RECENT_S:
        text = f"some blocks were last looked for {_ago(report.listed, now_s)}"
    else:
        return []
    who = "the mount" if report.mountpoint else "the next status"
    return [_text(f"{text}; {who} goes on with it")]


def _files(paths: list[str], more: bool) -> list[Text]:
    more = more or len(paths) > _FILES_SHOWN
    return [
        _text(line, "red") for line in paths[:_FILES_SHOWN] + ["and more"] * bool(paths and more)
    ]


def _volume(report: StatusReport) -> list[Text]:
    uses = [f"mounted at {report.mountpoint}"] if report.mountpoint else []
    uses += [f"read-only at {path}" for path in report.read_only_mounts]
    lines = [_text(f"{report.volume}, {', '.join(uses) or 'not mounted'}")]
    if report.clients:
        names = (each.hostname + " (here)" * each.here for each in report.clients)
        lines.append(_text(f"shared by {', '.join(names)}"))
    return lines


def _writers(report: StatusReport, now_s: float) -> list[Text]:
    lines = []
    for machine in report.machines[:_MACHINES_SHOWN]:
        facts = [
            machine.hostname + " (here)" * machine.here,
            machine.release and f"corefs {machine.release}",
            machine.last_contact and f"last contact {_ago(machine.last_contact, now_s)}",
            machine.has_lease and "has the lease",
        ]
        lines.append(_text(", ".join(str(each) for each in facts if each)))
    more = "--json has more; " if report.machines[_MACHINES_SHOWN:] else ""
    return lines and [*lines, _text(f"{more}machines that only read leave no trace", "dim")]


def _key(report: StatusReport) -> list[Text]:
    if not (key := report.key) or not key.generation:
        return []
    replaced = f"replaced {count(key.generation, 'time')}; earlier keys can read"
    if not key.earlier_bytes:
        return [_text(f"{replaced} nothing that is in use")]
    remedy = "being rewritten" if key.reencrypting else "see `corefs recode --reencrypt`"
    return [_text(f"{replaced} {format_size(key.earlier_bytes)}; {remedy}", "yellow")]


def _code(report: StatusReport) -> list[Text]:
    code = report.code
    lines = [_text(f"{code}: reading needs {code.k} hosts, writing {report.write_quorum}")]
    if len(report.codes) > 1:
        shares = ", ".join(f"{format_size(each.bytes)} in {each}" for each in report.codes)
        lines.append(_text(shares + ("; recoding" if report.recoding else "")))
    return lines


def _space(report: StatusReport) -> list[Text]:
    saved = f"; {format_size(report.saved_bytes)} saved by sharing" if report.saved_bytes else ""
    free = "" if report.free_bytes is None else f", {format_size(report.free_bytes)} free"
    text = f"{format_size(report.used_bytes)} used{free}{saved}"
    return [_text(f"{text}; space is low", "yellow") if report.space_low else _text(text)]


def _pending(report: StatusReport) -> list[Text]:
    if not report.pending_bytes:
        return [_text("nothing; every change is on the hosts")]
    return [_text(f"{format_size(report.pending_bytes)} is only on this client", "yellow")]


def _cache(report: StatusReport) -> list[Text]:
    lines = [_text(describe_cache(report.cache))] if report.cache else []
    return lines + [
        _text(f"pinning: {describe_activity(activity)}", "cyan")
        for activity in report.activities
        if activity.task == "pinning"
    ]


def describe_saving(totals: RepairTotals) -> str:
    downloaded, conventional = totals.downloaded_bytes, totals.conventional_bytes
    text = f"downloaded {format_size(downloaded)}, where Reed-Solomon needs "
    saved = 1 - downloaded / conventional if conventional else 0
    return text + format_size(conventional) + (f" ({saved:.0%} saved)" if saved >= 0.005 else "")


def _repair(report: StatusReport) -> list[Text]:
    totals, lines = report.repair, []
    if report.degraded_bytes:
        size = format_size(report.degraded_bytes)
        lines.append(_text(f"{size} of data lacks full redundancy", "yellow"))
    lines += [
        _text(f"{activity.task} is running: {describe_activity(activity)}", "cyan")
        for activity in report.activities
        if activity.task not in ("scrub", "pinning")
    ]
    if totals.waiting:
        lines.append(_text(totals.waiting))
    lines = lines or [_text("nothing to do")]
    if totals.rebuilt_bytes:
        lines.append(_text(f"so far {describe_saving(totals)}"))
    if report.repair_daemon:
        lines.append(_text("a repair daemon runs on this client"))
    return lines


def _scrub(report: StatusReport, now_s: float) -> list[Text]:
    lines = [
        _text(f"running: {describe_activity(activity)}", "cyan")
        for activity in report.activities
        if activity.task == "scrub"
    ]
    if not (last := report.last_scrub):
        return lines or [_text("none yet")]
    damaged = last.damaged_blocks + last.damaged_logs
    text = (
        f"{_ago(last.finished, now_s)}: "
        f"{format_size(last.checked_bytes)} checked, {damaged or 'nothing'} damaged"
    )
    if last.skipped_hosts:
        text += f", skipped {', '.join(last.skipped_hosts)}"
    return [*lines, _text(text, "yellow" if damaged else "")]


def _gate(report: StatusReport) -> list[Text]:
    if not (found := report.protection):
        return []
    if found.since is not None:
        return [
            _text(f"protected; what clients did can be undone back to {local_time(found.since)}")
        ]
    if not found.gated_hosts:
        return [_text("not protected from its own clients; see `corefs gate --help`")]
    gated = count(found.gated_hosts, "host")
    cause = f"{gated} behind it, of the {found.needed_hosts} that it takes"
    if found.gated_hosts >= found.needed_hosts:
        cause = "the hosts behind it are away, or lack some data"
    return [_text(f"not protected: {cause}", "yellow")]


def _without(report: StatusReport) -> list[Text]:
    if not (without := report.without):
        return []
    margin = f"with {count(without.can_lose, 'more host')} to spare"
    if not without.readable:
        verdict, style, meaning = "NOT SAFE", "red", "Some data could not be read."
    elif not without.writable:
        verdict, style, meaning = "READ-ONLY", "yellow", f"Writes would stop. Reads go on {margin}."
    else:
        verdict, style, meaning = "SAFE", "green", f"Writes go on, and reads {margin}."
    names = ", ".join(without.hosts)
    return [_text(f"{names}: ") + _text(verdict, f"bold {style}") + _text(f"  {meaning}")]


def _actions(report: StatusReport) -> list[Text]:
    lines = []
    for advice in report.advice:
        lines.append(_text(advice.text))
        if advice.command:
            lines.append(_text(f"  {advice.command}", "bold"))
    return lines


def _host_cells(host: HostStatus, now_s: float) -> list[Text]:
    state = host.state + (", draining" if host.draining else "")
    terms = [f"zone {host.zone}"] if host.zone else []
    terms += [f"limit {format_size(host.limit_bytes)}"] if host.limit_bytes else []
    terms += ["read last"] if host.read_last else []
    return [
        _text(host.name),
        _text(state, _STYLES[host.state]),
        _text(format_duration(max(now_s - host.since, 0))),
        _text(format_size(host.stored_bytes)),
        _text("-" if host.free_bytes is None else format_size(host.free_bytes)),
        _text("-" if host.round_trip_ms is None else f"{host.round_trip_ms:.1f} ms"),
        _text(host.url + (f" ({', '.join(terms)})" if terms else "")),
    ]


def _hosts(report: StatusReport, now_s: float) -> list[Text]:
    """Padded by hand, since a table would cut or fold an address that someone wants to copy."""
    headings = ("HOST", "STATE", "FOR", "STORED", "FREE", "PING", "ADDRESS")
    rows = [[_text(heading, "bold") for heading in headings]]
    rows += [_host_cells(host, now_s) for host in report.hosts]
    for column in range(len(headings) - 1):
        width = max(cell_len(row[column].plain) for row in rows)
        for row in rows:
            row[column].align("left" if column < 2 else "right", width)
    lines = []
    for row, host in zip(rows, [None, *report.hosts], strict=True):
        lines.append(Text("  ") + Text("  ").join(row))
        if host and host.problem:
            lines.append(_text(f"    {host.problem}", "dim"))
        elif host and host.whole_log is False:
            lines.append(_text("    its log is missing, broken or behind", "dim"))
        if host and host.gate:
            lines.append(_text(f"    {describe_gate(host.gate)}", "dim"))
    return lines


def _labelled(sections: dict[str, list[Text]]) -> list[Text]:
    return [
        _text(("" if number else f"{label}:").rjust(_LABEL_WIDTH) + " ", "bold") + line
        for label, lines in sections.items()
        for number, line in enumerate(lines)
    ]


def render(report: StatusReport, now_s: float) -> Text:
    summary = {
        "volume": _volume(report),
        "state": _state(report),
        "listed": _listed(report, now_s),
        "code": _code(report),
        "space": _space(report),
        "pending": _pending(report),
        "cache": _cache(report),
        "repair": _repair(report),
        "scrub": _scrub(report, now_s),
        "writers": _writers(report, now_s),
        "key": _key(report),
        "gate": _gate(report),
    }
    closing = {
        "at risk": _files(report.files_at_risk, report.more_files_at_risk),
        "lost": _files(report.lost_files, report.more_lost_files),
        "action": _actions(report),
        "without": _without(report),
    }
    parts = [_labelled(summary), _hosts(report, now_s), _labelled(closing)]
    return Text("\n\n").join(Text("\n").join(part) for part in parts if part)
