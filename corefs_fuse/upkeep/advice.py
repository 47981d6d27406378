"""What the owner should do next. Each rule looks at the findings, and yields its advice."""

import shlex
from collections.abc import Iterator

from corefs_fuse.reports import Advice
from corefs_fuse.upkeep.findings import Findings
from corefs_fuse.upkeep.membership import zone_warnings


def _command(findings: Findings, verb: str, *arguments: str) -> str:
    return f"corefs {verb} {shlex.join([str(findings.directory), *arguments])}"


def _on_the_writer(findings: Findings) -> Iterator[Advice]:
    if findings.stopped:
        yield Advice(str(findings.stopped))


def _on_absent_hosts(findings: Findings) -> Iterator[Advice]:
    membership = findings.membership
    spare = sum(not member.draining for member in membership.members) - membership.code.n
    for link, state in findings.host_states.items():
        name = link.member.name
        if link.member.draining or link in findings.answering:
            continue
        if link.wrong_directory:
            text = f"Mount the disk of {name}. If its contents are gone, start it afresh."
            yield Advice(text, _command(findings, "host replace", name, link.url))
        elif link.refused:
            text = f"Mend the login to {name}, then check it at a terminal."
            yield Advice(text, _command(findings, "host check", name))
        elif spare > 0 and state == "failed":
            spare -= 1
            text = f"Bring {name} back, or remove it. Until then no garbage is collected."
            yield Advice(text, _command(findings, "host drain", name))
        else:
            text = f"Bring {name} back. If it is gone for good, replace it."
            yield Advice(text, _command(findings, "host replace", name, "NEW_HOST"))


def _on_blocks(findings: Findings) -> Iterator[Advice]:
    draining = any(member.draining for member in findings.membership.members)
    if not findings.repairs_by_itself and (findings.outlook.ready or draining):
        yield Advice("Blocks are ready to be rebuilt or moved.", _command(findings, "repair"))
    if findings.state == "unavailable" and len(findings.answering) == len(findings.host_states):
        yield Advice("Find out which files are damaged.", _command(findings, "fsck"))


def _on_pending_changes(findings: Findings) -> Iterator[Advice]:
    if findings.pending_bytes and not findings.writing:
        yield Advice("Changes wait on this client.", _command(findings, "mount", "MOUNTPOINT"))


def _on_space(findings: Findings) -> Iterator[Advice]:
    if findings.hosts_full and findings.usage.free_bytes is not None:
        text = "The hosts are full. Delete files, or add a host."
        yield Advice(text, _command(findings, "host add", "HOST"))


def _on_zones(findings: Findings) -> Iterator[Advice]:
    yield from map(Advice, zone_warnings(findings.membership))


_RULES = (_on_the_writer, _on_absent_hosts, _on_blocks, _on_pending_changes, _on_space, _on_zones)


def advise(findings: Findings) -> list[Advice]:
    return [advice for rule in _RULES for advice in rule(findings)]
