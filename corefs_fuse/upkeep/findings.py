"""What is known of a volume at one moment. `status` reports it, and `advice` acts on it."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.log.committer import Committer
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.reports import HostState, RepairTotals, ScrubSummary, VolumeState
from corefs_fuse.settings import Settings
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.link import LATE_S, Link
from corefs_fuse.store.members import Membership
from corefs_fuse.upkeep.paths import paths_in
from corefs_fuse.upkeep.policy import Groups, Outlook, Policy, segments_in
from corefs_fuse.upkeep.repair import REPAIR_TOTALS
from corefs_fuse.upkeep.scrub import LAST_SCRUB
from corefs_fuse.vfs.space import Admission, Usage

FILES_NAMED = 20


def _margins(groups: Groups, links: Collection[Link]) -> list[int]:
    """For each group, how many more blocks than k it has on these hosts."""
    return [len(found.layout.holders(links)) - found.layout.code.k for _, found in groups]


@dataclass(kw_only=True)
class Findings:
    """Use them without waiting in between, since the links go on changing."""

    directory: Path
    membership: Membership
    host_states: dict[Link, HostState]  # of every member
    answering: list[Link]
    lacking_log: list[Link]
    groups: Groups
    margins: list[int]  # of each group, on the hosts that answer
    files_at_risk: list[str]  # one more than are named, if there are more
    outlook: Outlook
    repairs_by_itself: bool
    writing: bool  # whether this process has set out to write
    stopped: CorefsError | None
    write_problem: CorefsError | None
    pending_bytes: int
    usage: Usage
    hosts_full: bool
    repair_totals: RepairTotals
    last_scrub: ScrubSummary | None

    def can_lose(self, without: Collection[Link] = ()) -> int:
        """How many more hosts can go, whichever they are. Below zero, some data is unreadable."""
        code = self.membership.code
        links = [link for link in self.answering if link not in without]
        margins = _margins(self.groups, links) if without else self.margins
        logs = sum(link not in self.lacking_log for link in links)
        return min(min(code.n, len(links)) - code.k, logs - 1, *margins)

    @property
    def state(self) -> VolumeState:
        code, can_lose = self.membership.code, self.can_lose()
        if can_lose < 0:
            return "unavailable"
        if can_lose < code.n - code.k or self.write_problem or "away" in self.host_states.values():
            return "degraded"
        return "healthy"


@dataclass
class Inspector:
    """Gathers what the other parts know already. It asks no host, and changes nothing."""

    _directory: Path
    _meta: Metadata
    _hosts: Hosts
    _committer: Committer
    _admission: Admission
    _policy: Policy
    _settings: Settings

    def _host_state(self, link: Link) -> HostState:
        if not link.up:
            down_s = runtime.now_s() - link.since_s
            return "failed" if down_s >= self._settings.repair_grace_s else "away"
        # A host that is known to be slow is given time in proportion.
        if link.silence_s >= LATE_S + 2 * link.latency_s:
            return "away"
        return "slow" if link.slow else "up"

    def _write_problem(self, answering: list[Link]) -> CorefsError | None:
        quorum = self._hosts.membership.quorum
        obstacle = self._committer.obstacle() if self._committer.started else None
        if not obstacle and len(answering) < quorum:
            return self._hosts.shortage(quorum, "Writing")
        return obstacle

    def inspect(self, repairs_by_itself: bool) -> Findings:
        meta, committer = self._meta, self._committer
        states = {link: self._host_state(link) for link in self._hosts.links.values()}
        answering = [link for link, state in states.items() if state in ("up", "slow")]
        groups = self._policy.assess_all()
        margins = _margins(groups, answering)
        at_risk = [group for (group, _), margin in zip(groups, margins, strict=True) if margin <= 0]
        segments = (segment for group in at_risk for segment in segments_in(meta.catalog, group))
        return Findings(
            directory=self._directory,
            membership=self._hosts.membership,
            host_states=states,
            answering=answering,
            lacking_log=committer.lacking_log(),
            groups=groups,
            margins=margins,
            files_at_risk=paths_in(meta, segments, FILES_NAMED + 1),
            outlook=self._policy.outlook(groups),
            repairs_by_itself=repairs_by_itself,
            writing=committer.started,
            stopped=committer.stopped,
            write_problem=self._write_problem(answering),
            pending_bytes=committer.pending_bytes,
            usage=self._admission.usage(),
            hosts_full=self._admission.hosts_full(),
            repair_totals=meta.values.get(REPAIR_TOTALS),
            last_scrub=meta.values.get(LAST_SCRUB),
        )
