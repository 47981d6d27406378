"""The machines' rules for scheduled snapshots. The volume holds them, so that each heeds all."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from corefs_fuse import runtime
from corefs_fuse.meta.values import SharedValue
from corefs_fuse.retention import Retention
from corefs_fuse.settings import Settings

# A machine that is gone for good must not keep every snapshot for ever. Only months in which
# another machine states its rule count, so neither a long pause nor a wrong clock ends one.
_MONTHS_OF_SILENCE = 12


class Rule(NamedTuple):
    machine: str  # as its notes are named
    every_s: float
    keep: Retention
    month: str  # in which the machine last stated it
    silent_months: list[str]  # in which others have stated theirs since


SCHEDULES = SharedValue[list[Rule]](
    "snapshot_rules", list[Rule], []
)  # the latest change comes last


def restated(rules: list[Rule], machine: str, settings: Settings) -> list[Rule]:
    """The rules with this machine's as it is now. They stay as they are for the rest of a month."""
    every_s, keep = settings.snapshot_every_s, settings.snapshot_keep
    if not (every_s or any(keep)):
        return [rule for rule in rules if rule.machine != machine]
    month = f"{datetime.fromtimestamp(runtime.now_s(), UTC):%Y-%m}"
    own = Rule(machine, every_s, keep, month, [])
    if any(rule[:4] == own[:4] for rule in rules):
        return rules
    aged = [
        own if rule[:3] == own[:3] else _aged(rule, month)
        for rule in rules
        if rule.machine != machine or rule[:3] == own[:3]
    ]
    live = [rule for rule in aged if len(rule.silent_months) <= _MONTHS_OF_SILENCE]
    return live if own in live else [*live, own]


def _aged(rule: Rule, month: str) -> Rule:
    if month in (rule.month, *rule.silent_months):
        return rule
    return rule._replace(silent_months=[*rule.silent_months, month])


def kept_by_any(retentions: Sequence[Retention], times_s: Sequence[float]) -> set[int]:
    return set().union(*(each.keeps(times_s) for each in retentions))


def inherit(rules: list[Rule], settings: Settings) -> None:
    """Give a new machine the schedule that was set last."""
    if rules:
        rule = next((each for each in reversed(rules) if each.every_s), rules[-1])
        settings.snapshot_every_s, settings.snapshot_keep = rule.every_s, rule.keep
