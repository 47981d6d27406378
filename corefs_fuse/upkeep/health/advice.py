"""What the owner should do next. Each rule looks at the findings, and yields its advice.

Every state but healthy gets at least one command, and running the commands leads to healthy.
tests/sim/operator.py does just that. NEW_HOST, HOST and MOUNTPOINT are for the owner to fill in.
"""

import shlex
from collections.abc import Iterator
from dataclasses import replace

from corefs_fuse.coding.spec import MIN_HOSTS, CodeSpec, choose_next
from corefs_fuse.errors import HeldUp, Rescue
from corefs_fuse.meta.tree import SNAPSHOTS_NAME
from corefs_fuse.reports import Advice
from corefs_fuse.store.link import Link
from corefs_fuse.store.placement import write_shortage, zone_warnings
from corefs_fuse.store.rooms import room_bytes
from corefs_fuse.units import format_size
from corefs_fuse.upkeep.health import choices
from corefs_fuse.upkeep.health.findings import Findings
from corefs_fuse.upkeep.health.protection import held_room

_SNAPSHOTS = f"/{SNAPSHOTS_NAME.decode()}/"


def _command(findings: Findings, verb: str, *arguments: str, flags: str = "") -> str:
    words = shlex.join([str(findings.directory), *arguments])
    # The name of a host or snapshot may look like an option.
    dashed = any(argument.startswith("-") for argument in arguments)
    parts = [flags, "--", words] if dashed else [words, flags]
    return " ".join(filter(None, ["corefs", verb, *parts]))


def _vouched_for(findings: Findings) -> bool:
    """Whether enough hosts show this client to be up to date, as a change of members demands."""
    witnesses = [link for link in findings.whole_logs if link in findings.writable]
    return len(witnesses) >= findings.membership.read_quorum and findings.is_witnessed(witnesses)


def _replace(findings: Findings, link: Link, text: str, address: str = "NEW_HOST") -> Advice:
    flags = "--force"
    if not link.up and link in findings.tally.indispensable:
        text += " That gives up data which cannot be rebuilt without it."
    elif not _vouched_for(findings):
        text += " That gives up any later changes on the hosts that do not answer."
    else:
        flags = ""
    return Advice(text, _command(findings, "host replace", link.member.name, address, flags=flags))


def _add_host(findings: Findings, text: str) -> Advice:
    if _vouched_for(findings):
        return Advice(text, _command(findings, "host add", "HOST"))
    # Only a replacement can be forced.
    sound = [link for link in findings.whole_logs if link in findings.writable]
    lacking = [link for link in findings.host_states if link not in sound] or sound
    return _replace(findings, min(lacking, key=lambda link: link.up), text)


def _troubled_hosts(findings: Findings) -> list[Link]:
    """The members that are to stay, and are of no use as they are."""
    return [
        link
        for link in findings.host_states
        if not link.member.draining and (link not in findings.answering or link in findings.faults)
    ]


def _on_the_client(findings: Findings) -> Iterator[Advice]:
    if findings.stopped:
        where = shlex.quote(findings.mountpoint or "MOUNTPOINT")
        yield Advice(str(findings.stopped), f"corefs unmount {where}")
    if isinstance(findings.write_problem, HeldUp):
        yield Advice(f"{findings.write_problem} Then look again.", _command(findings, "status"))
    if findings.logins_only_read:
        text = (
            "If this client's logins are meant to only read, mount with `-o ro` and replace no "
            "host. Otherwise mend their rights, and check them."
        )
        yield Advice(text, _command(findings, "host check"))
    if findings.client_disk_full:
        text = f"Free space on the disk that holds {findings.directory}, then look again."
        yield Advice(text, _command(findings, "status"), by_hand="free_client_disk")
    if findings.other_writer and findings.state != "healthy":
        text = (
            "Another client is the writer, and only the writer can change hosts or mend a log. "
            "Work there. If that client is gone for good, take over."
        )
        yield Advice(text, _command(findings, "mount", "MOUNTPOINT", flags="-o takeover"))


def _on_garbage(findings: Findings) -> Iterator[Advice]:
    short_of_room = findings.hosts_full or findings.outlook.stuck or findings.faults
    if short_of_room and findings.has_garbage and findings.can_commit:
        text = "Deleted data may still take up room on the hosts."
        yield Advice(text, _command(findings, "gc", flags="--now"))
    # Repair is also stuck when hosts are missing, which no gate has a part in.
    cramped = short_of_room and not all(map(room_bytes, findings.answering))
    if (cramped or findings.hosts_full or findings.space_low) and (held := held_room(findings)):
        yield Advice(held, None)


def _on_hosts(findings: Findings) -> Iterator[Advice]:
    membership, troubled = findings.membership, _troubled_hosts(findings)
    sound = [link for link in findings.takers if link not in troubled and room_bytes(link)]
    can_drain = (
        len(sound) >= membership.code.n
        and not zone_warnings(membership.code, [link.member for link in sound])
        and not write_shortage(membership, findings.writable)
        and findings.can_lose() >= 0
        and _vouched_for(findings)
    )
    for link in troubled:
        name, failed = link.member.name, findings.host_states[link] == "failed"
        if link.wrong_directory and link not in findings.not_reusable:
            text = f"Mount the disk of {name}. If its contents are gone, start it afresh."
            if link.move:
                text = f"Bring {name} back at {link.move.url}. If it is gone, use its old place."
            yield _replace(findings, link, text, link.url)
            continue
        if link.refused:
            text = f"Mend the login to {name}, then check it at a terminal."
            yield Advice(text, _command(findings, "host check", name))
            if not failed:
                continue
        if link in findings.forked:
            text = (
                f"{name} has changes that the other hosts lack, as after a restore. To save "
                "them, attach and export from such hosts alone. To give them up, delete its "
                "directories `log` and `claims` and repair, or"
            )
        elif link in findings.faults and findings.logins_only_read:
            if link is not next(each for each in troubled if each in findings.faults):
                continue
            text = f"Only if the hosts have turned read-only for good, begin with {name}, and"
        elif link in findings.faults:
            text = f"Mend {name} or free space on it, and repair. If that cannot be done,"
        else:
            text = f"Bring {name} back. If it is gone for good,"
        if can_drain and (failed or link in findings.faults):
            yield Advice(f"{text} remove it.", _command(findings, "host drain", name))
        else:
            yield _replace(findings, link, f"{text} replace it.")


def _repair_would(findings: Findings) -> str | None:
    """What `corefs repair` would get done."""
    if findings.unexamined_losses:
        return "Some data cannot be rebuilt. Repair saves what still reads, and names lost files."
    if findings.outlook.ready:
        return "Blocks are ready to be rebuilt."
    if findings.outlook.deferred:
        return "Deferred blocks are to be sent once the line is idle."
    if len(findings.writable) < findings.membership.quorum:
        return None
    if broken := [
        link.member.name for link in findings.writable if link not in findings.whole_logs
    ]:
        return f"The log is missing, broken or behind on {', '.join(broken)}."
    if findings.moves_ready and findings.can_commit:
        return "Blocks are ready to be moved, or a drained host to leave."
    return None


def _on_repair(findings: Findings) -> Iterator[Advice]:
    if not (text := _repair_would(findings)):
        return
    if not findings.repairs_by_itself:
        yield Advice(text, _command(findings, "repair"))
    elif findings.state != "healthy":
        yield Advice(f"{text} That starts by itself; to wait for it:", _command(findings, "repair"))


def _on_keys_and_reserves(findings: Findings) -> Iterator[Advice]:
    names = ", ".join(link.member.name for link in findings.bad_top_files)
    if (
        names
        and not _repair_would(findings)
        and len(findings.writable) >= findings.membership.quorum
    ):
        text = f"The wrapped key, reserve or move's mark is missing or out of date on {names}."
        yield Advice(text, _command(findings, "repair"))


def _on_lost_files(findings: Findings) -> Iterator[Advice]:
    in_snapshots = [path for path in findings.lost_files if path.startswith(_SNAPSHOTS)]
    if len(in_snapshots) < len(findings.lost_files):
        text = (
            "Part of each lost file is gone, unless a host that had it comes back. Copy out "
            "what reads, delete them or put copies from a backup in their place, and repair."
        )
        yield Advice(text, _command(findings, "repair"), by_hand="delete_lost_files")
    for name in sorted({path.split("/")[2] for path in in_snapshots}):
        text = f"The snapshot {name} holds lost files. Copy out what you need, and delete it."
        yield Advice(text, _command(findings, "snapshot delete", name))


def _on_pending_changes(findings: Findings) -> Iterator[Advice]:
    if findings.pending_bytes and not findings.writing:
        yield Advice("Changes wait on this client.", _command(findings, "mount", "MOUNTPOINT"))


def _why_add_a_host(findings: Findings) -> str | None:
    if findings.hosts_full:
        remedy = "Add a host." if held_room(findings) else "Delete files, or add a host."
        return f"The hosts are full. {remedy}" + choices.bottleneck(findings)
    for warning in zone_warnings(findings.membership.code, findings.membership.members):
        return warning
    if _troubled_hosts(findings):
        return None
    if findings.salvage_blocked:
        return "Too few hosts took what repair tried to save. Mend them, or add a host."
    if _repair_would(findings) or (findings.moves_ready and not findings.write_problem):
        return None
    if findings.outlook.stuck:
        return "No host has room for the missing blocks. Free space, or add a host."
    if findings.zones_at_risk and findings.can_lose() >= 0:
        return (
            f"Losing the zone {findings.zones_at_risk[0]} would lose data, and no host outside "
            "it has room for more. Free space there, or add a host elsewhere."
        )
    elsewhere = findings.stopped or isinstance(findings.write_problem, HeldUp)
    if findings.write_problem and not (elsewhere or findings.client_disk_full):
        return "If `corefs host check` shows nothing that can be mended, add a host."
    if findings.can_lose() >= 0 and any(link.member.draining for link in findings.host_states):
        return "No host has room for the blocks of a draining one. Free space, or add a host."
    return None


def _on_room(findings: Findings) -> Iterator[Advice]:
    if text := _why_add_a_host(findings):
        for link in findings.answering:
            if link.member.draining and link not in findings.faults:
                undo = _command(findings, "host add", link.url)
                text += f" To keep {link.member.name} after all: {undo}"
        yield _add_host(findings, text)


def _on_old_codes(findings: Findings) -> Iterator[Advice]:
    code = findings.membership.code
    sizes = findings.tally.bytes_by_code
    old_bytes = sizes.total() - sizes[code]
    stalled = findings.recoding and not findings.repairs_by_itself
    possible = len(findings.takers) >= code.n and not findings.write_problem
    draining = any(link.member.draining for link in findings.host_states)
    in_the_way = old_bytes and (findings.state == "degraded" or draining)
    if possible and (stalled or in_the_way):
        text = f"{format_size(old_bytes)} is still to be moved to {code}."
        if findings.recoding and not stalled:
            text += " That goes on by itself; to wait for it:"
        yield Advice(text, _command(findings, "recode"))


def _recode(findings: Findings, text: str, code: CodeSpec) -> Advice:
    flags = f"--code {code.name} -n {code.n} -k {code.k}"
    return Advice(text, _command(findings, "recode", flags=flags))


def _on_low_space(findings: Findings) -> Iterator[Advice]:
    if not findings.space_low or _troubled_hosts(findings):
        return
    if findings.state == "healthy":
        text = "Space is low. Delete files, or add a host."
        yield _add_host(findings, text + choices.bottleneck(findings))
    for code in choices.roomier(findings) if not findings.recoding else ():
        both = (choices.summary(findings, each) for each in (findings.membership.code, code))
        yield _recode(findings, " ".join(both), code)


def _on_limits(findings: Findings) -> Iterator[Advice]:
    for link in findings.takers if not findings.moves_ready else ():
        if 0 < link.member.limit_bytes < findings.tally.stored_bytes[link.member.id]:
            text = f"{link.member.name} holds more than its limit. Raise that, or add a host."
            yield _add_host(findings, text)


def _on_the_code(findings: Findings) -> Iterator[Advice]:
    membership, code, hosts = findings.membership, findings.membership.code, len(findings.takers)
    states = [state for link, state in findings.host_states.items() if not link.member.draining]
    members = [link.member for link in findings.takers]
    if findings.state == "healthy" and (safer := choices.safer(findings)):
        text = "These hosts allow a safer code that takes no more room."
        yield _recode(findings, f"{text} {choices.summary(findings, safer)}", safer)
    elif len(states) - states.count("failed") < code.n and hosts >= MIN_HOSTS:
        narrower = choose_next(code, hosts, None, None, None)
        shortage = write_shortage(replace(membership, code=narrower), findings.writable)
        if findings.can_lose() >= 0 and not shortage:
            text = (
                f"The hosts that are left cannot hold {code}. If you will not replace the others, "
                f"move to {narrower} and then drain them. {choices.summary(findings, narrower)}"
            )
            yield _recode(findings, " ".join([text, *zone_warnings(narrower, members)]), narrower)


_RULES = (
    _on_the_client,
    _on_garbage,
    _on_old_codes,
    _on_hosts,
    _on_repair,
    _on_keys_and_reserves,
    _on_lost_files,
    _on_pending_changes,
    _on_room,
    _on_low_space,
    _on_limits,
    _on_the_code,
)


def _last_resort(findings: Findings) -> Advice:
    if findings.state == "unavailable" and not findings.writing:
        text = "What is lost may be in deleted files that were still open. A mount drops those."
        return Advice(text, _command(findings, "mount", "MOUNTPOINT"))
    text = "Close any deleted files that are still open, and have everything checked and rebuilt."
    return Advice(text, _command(findings, "repair", flags="--now"))


def advise(findings: Findings) -> list[Advice]:
    """What the owner should do, the most urgent first."""
    if isinstance(findings.other_writer, Rescue):
        return [Advice(str(findings.other_writer), _command(findings, "export", "DIRECTORY"))]
    if findings.reads_as_meant:
        text = "This client can only read. Run status on one that can write, and follow its advice."
        return [] if findings.state == "healthy" else [Advice(text, _command(findings, "status"))]
    advice = [each for rule in _RULES for each in rule(findings)]
    if not advice and findings.state != "healthy":
        advice.append(_last_resort(findings))
    if findings.conflicts:
        text = (
            f"Changes that could not take their place are in {findings.conflicts} in the volume. "
            "Move out what you want, then delete that directory."
        )
        advice.append(Advice(text, None))
    return advice
