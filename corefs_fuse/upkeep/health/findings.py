"""What is known of a volume at one moment. `status` reports it, and `advice` acts on it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, NoSpace, Unavailable
from corefs_fuse.log.suffix import disk_full
from corefs_fuse.meta.conflicts import conflicts_path
from corefs_fuse.reports import HostState, RepairTotals, ScrubSummary, VolumeState
from corefs_fuse.store.link import Link
from corefs_fuse.store.members import Membership
from corefs_fuse.store.placement import takers, write_shortage
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.health.paths import named_files_in, paths_in, telling_segments
from corefs_fuse.upkeep.health.survey import Surveyor
from corefs_fuse.upkeep.health.tally import Tally
from corefs_fuse.upkeep.hosts.passphrase import Passphrase
from corefs_fuse.upkeep.hosts.rebalance import Rebalancer
from corefs_fuse.upkeep.redundancy.policy import Outlook, segments_in
from corefs_fuse.upkeep.redundancy.recode import RECODE_DUE
from corefs_fuse.upkeep.redundancy.repair import REPAIR_TOTALS
from corefs_fuse.upkeep.redundancy.salvage import Losses, Salvager
from corefs_fuse.upkeep.redundancy.scrub import LAST_SCRUB
from corefs_fuse.upkeep.space.collect import Collector
from corefs_fuse.vfs.space import Usage

_LOW_SHARE = 1 / 5  # of the volume: early enough to order a disk, or to recode
FILES_NAMED = 20
LOST_FILES_NAMED = 1000
_SEGMENTS_SEARCHED = 10_000  # for the names of files at risk


@dataclass(kw_only=True)
class Findings:
    """The facts behind one status report. Use them at once, as the links go on changing."""

    directory: Path
    mountpoint: str | None
    membership: Membership

    host_states: dict[Link, HostState]  # of every member
    answering: list[Link]
    readable: list[Link]  # those that answer, but for any whose blocks cannot be listed
    writable: list[Link]  # those that answer, but for any known to take nothing
    is_witnessed: Callable[[Collection[Link]], bool]  # see `Hosts`
    logins_only_read: bool  # whether every host that answers forbids writing
    only_reading: bool = False  # whether this client is used for nothing else
    whole_logs: list[Link]  # of those that answer
    faults: dict[Link, str]  # what is wrong with a host that answers
    forked: list[Link]  # those with committed changes that the volume has lost
    not_reusable: list[Link]  # members that cannot start afresh at their own address
    old_keys: list[Link]  # those that answer, and keep the key under an earlier passphrase
    bad_top_files: list[Link]  # writable ones whose key, reserve file or move mark needs mending
    listed_s: float | None

    without: list[Link]  # the hosts of which the user asks what their loss would mean
    tally: Tally
    files_at_risk: list[str]  # as with the lost ones, one more than are named if there are more
    unnamed_risks: bool  # whether more data is at risk than was searched for names
    lost_files: list[str]
    unexamined_losses: bool  # see `Losses`
    salvage_blocked: bool  # likewise
    conflicts: str | None  # the directory of overtaken changes, while it exists
    outlook: Outlook
    moves_ready: bool  # whether rebalancing could move a block, or remove a drained host
    recoding: bool  # whether data with another code is to follow the volume's
    repairs_by_itself: bool  # whether the background jobs run

    writing: bool  # whether this process has set out to write
    stopped: CorefsError | None  # why this process will commit nothing any more
    other_writer: CorefsError | None
    write_problem: CorefsError | None
    can_commit: bool  # which it may even on full hosts
    client_disk_full: bool
    pending_bytes: int
    usage: Usage
    hosts_full: bool
    has_garbage: bool
    repair_totals: RepairTotals
    last_scrub: ScrubSummary | None

    def can_lose(self) -> int:
        """How many more hosts can go, whichever they are. Below zero, some data is unreadable.

        A new client needs k hosts, one whole copy of the log, and k blocks of every segment. The
        checkpoint's segments are among those.
        """
        return self._can_lose((), self.tally.margin)

    def can_lose_without(self) -> int:
        return self._can_lose(self.without, self.tally.margin_without)

    def _can_lose(self, gone: Collection[Link], margin: float) -> int:
        code, hosts = self.membership.code, sum(link not in gone for link in self.readable)
        logs = sum(link not in gone for link in self.whole_logs)
        return int(min(min(code.n, hosts) - code.k, logs - 1, margin))

    @cached_property
    def zones_at_risk(self) -> list[str]:
        """The zones whose loss would lose data, going by where the blocks and logs are now."""
        zones = sorted({link.member.zone for link in self.answering} - {""})
        return [
            zone
            for zone in zones
            if zone in self.tally.fatal_zones
            or self._can_lose(
                [h for h in self.answering if h.member.zone == zone], self.tally.margin
            )
            < 0
        ]

    @property
    def takers(self) -> list[Link]:
        """The hosts that new blocks can go to."""
        return takers(self.writable)

    @property
    def reads_as_meant(self) -> bool:
        """Whether this client cannot write, and has no need to."""
        return self.logins_only_read and self.only_reading and not self.pending_bytes

    @property
    def space_low(self) -> bool:
        used_bytes, free_bytes = self.usage
        low = free_bytes is not None and free_bytes < _LOW_SHARE * (used_bytes + free_bytes)
        return low or self.hosts_full

    @cached_property
    def state(self) -> VolumeState:
        code, can_lose = self.membership.code, self.can_lose()
        if can_lose < 0:
            return "unavailable"
        exposed = can_lose < code.n - code.k or self.zones_at_risk or self.old_keys
        hindered = self.write_problem or len(self.takers) < code.n
        if exposed or (hindered and not self.reads_as_meant) or "away" in self.host_states.values():
            return "degraded"
        return "healthy"


class Inspector(Part):
    """Gathers what the other parts know already. It asks no host, and changes nothing."""

    def __init__(
        self,
        context: Context,
        surveyor: Surveyor,
        rebalancer: Rebalancer,
        salvager: Salvager,
        collector: Collector,
        passphrase: Passphrase,
    ) -> None:
        super().__init__(context)
        self._surveyor = surveyor
        self._rebalancer = rebalancer
        self._salvager = salvager
        self._collector = collector
        self._passphrase = passphrase

    def _host_state(self, link: Link, unseen: Collection[Link]) -> HostState:
        if not link.up:
            down_s = runtime.now_s() - link.since_s
            return "failed" if down_s >= self._settings.repair_grace_s else "away"
        if not link.answers or link in unseen:
            return "away"
        return "slow" if link.slow or link.upload_speed.is_slow() else "up"

    def _write_fault(self, link: Link) -> str | None:
        if link in self._committer.logs.forked():
            return "it has committed changes that the other hosts have lost"
        refused_log = link not in self._committer.logs.whole() and self._observed.refused_log.cause(
            link
        )
        return self._observed[link].write_fault or refused_log or None

    def _logins_only_read(self, answering: list[Link]) -> bool:
        seen = [self._observed[link] for link in answering]
        enough = len(seen) > self._hosts.membership.code.k
        return enough and all(each.write_fault and each.write_forbidden for each in seen)

    def _fault(self, link: Link, outlook: Outlook) -> str | None:
        refused_block = outlook.stuck and self._observed.refused_blocks.cause(link)
        return (
            self._observed[link].listing_fault or self._write_fault(link) or refused_block or None
        )

    def _reusable(self, link: Link) -> bool:
        """Whether `host replace` would take a member's own address, should that hold no member."""
        found = link.found_identity
        taken = found and (
            found.volume_id != link.identity.volume_id or found.member_id in self._hosts.links
        )
        return not taken and not self._observed.refused_set_up.cause(link)

    def _answering(self, unseen: Collection[Link]) -> list[Link]:
        links = self._hosts.links.values()
        return [link for link in links if self._host_state(link, unseen) in ("up", "slow")]

    def write_problem(self, unseen: Collection[Link] = ()) -> CorefsError | None:
        answering = self._answering(unseen)
        writable = [link for link in answering if not self._write_fault(link)]
        quorum = self._hosts.membership.quorum
        if obstacle := self._committer.standing().obstacle:
            return obstacle
        if len(answering) < quorum:
            return self._hosts.shortage(quorum, "Writing")
        if self._logins_only_read(answering):
            return Unavailable("No host lets this client write.")
        if shortage := write_shortage(self._hosts.membership, writable):
            return shortage
        if not self._hosts.is_witnessed(writable):
            return self._hosts.lack_of_witnesses()
        if self._volume.admission.client_disk_full():
            return disk_full(self._meta)
        if self._volume.admission.hosts_full():
            return NoSpace("Too few hosts have room for new data.")
        return None

    def _can_commit(self, writable: list[Link]) -> bool:
        """Whether a record could be committed. Changes that wait for a mount may not fit."""
        standing = self._committer.standing()
        held_up = standing.obstacle if standing.writing else self._committer.pending_bytes
        return not held_up and len(writable) >= self._hosts.membership.quorum

    async def _losses(self, readable: list[Link]) -> Losses:
        """What is lost for good: nothing, while a member that is to stay might have blocks."""
        if all(link in readable or link.member.draining for link in self._hosts.links.values()):
            return await self._salvager.losses()
        return Losses([], unexamined=False)

    async def inspect(
        self,
        repairs_by_itself: bool,
        mountpoint: str | None,
        unseen: Collection[Link],
        without: Collection[int] = (),
    ) -> Findings:
        """Gather the findings. The `unseen` hosts were silent at the survey, and count as away.

        `without` asks what would be if these members were taken down.
        """
        await self._policy.census.update()
        meta, committer, links = self._meta, self._committer, list(self._hosts.links.values())
        states = {link: self._host_state(link, unseen) for link in links}
        answering, gone = self._answering(unseen), [self._hosts.links[each] for each in without]
        readable = [link for link in answering if not self._observed[link].listing_fault]
        writable = [link for link in answering if not self._write_fault(link)]
        tally = await Tally.take(self._policy, links, readable, gone)
        at_risk = (each for _, group in tally.at_risk for each in segments_in(meta.catalog, group))
        named = await telling_segments(meta, islice(at_risk, _SEGMENTS_SEARCHED), FILES_NAMED + 1)
        outlook, losses = await self._policy.outlook(), await self._losses(readable)
        lost = await telling_segments(meta, losses.segments, 2 * LOST_FILES_NAMED)
        moves_ready = await self._rebalancer.can_act()
        standing = committer.standing()
        return Findings(
            directory=self._volume.directory.path,
            mountpoint=mountpoint,
            membership=self._hosts.membership,
            host_states=states,
            answering=answering,
            readable=readable,
            writable=writable,
            is_witnessed=self._hosts.is_witnessed,
            logins_only_read=self._logins_only_read(answering),
            whole_logs=[link for link in self._committer.logs.whole() if link in answering],
            faults={link: fault for link in answering if (fault := self._fault(link, outlook))},
            forked=[link for link in committer.logs.forked() if link in answering],
            not_reusable=[link for link in links if not self._reusable(link)],
            old_keys=list(filter(self._passphrase.has_old_key, answering)),
            bad_top_files=list(filter(self._passphrase.needs_mending, writable)),
            listed_s=self._surveyor.lister.listed_s(readable),
            without=gone,
            tally=tally,
            files_at_risk=paths_in(meta, named, FILES_NAMED + 1),
            unnamed_risks=sum(group.segments for _, group in tally.at_risk) > _SEGMENTS_SEARCHED,
            lost_files=named_files_in(meta, lost, LOST_FILES_NAMED + 1),
            unexamined_losses=losses.unexamined,
            conflicts=conflicts_path(meta.tree),
            salvage_blocked=losses.blocked,
            outlook=outlook,
            moves_ready=moves_ready,
            recoding=meta.values.get(RECODE_DUE),
            repairs_by_itself=repairs_by_itself,
            writing=standing.writing,
            stopped=standing.stopped,
            other_writer=self._surveyor.other_writer,
            write_problem=self.write_problem(unseen),
            can_commit=self._can_commit(writable),
            client_disk_full=self._volume.admission.client_disk_full(),
            pending_bytes=committer.pending_bytes,
            usage=self._volume.admission.usage(),
            hosts_full=self._volume.admission.hosts_full(),
            has_garbage=self._collector.has_garbage(),
            repair_totals=meta.values.get(REPAIR_TOTALS),
            last_scrub=meta.values.get(LAST_SCRUB),
        )
