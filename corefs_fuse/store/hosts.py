"""The links to all members, and questions put to all of them."""

import math
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from statistics import median_high, median_low
from typing import TypeVar

import trio

from backends.contract import HostError
from backends.gate.times import format_time
from corefs_fuse import runtime
from corefs_fuse.errors import Rescue, Unavailable
from corefs_fuse.runtime import Signal
from corefs_fuse.settings import Settings
from corefs_fuse.store.addresses import AddressBook, Addresses
from corefs_fuse.store.bandwidth import Limits
from corefs_fuse.store.identity import MOVE_MARK, Identity
from corefs_fuse.store.link import DEAD_S, LATE_S, Connect, Link
from corefs_fuse.store.members import Membership, Move
from corefs_fuse.store.rooms import disk_of

R = TypeVar("R")

_STRAGGLER_S = 2.0
_FIRST_LOGIN_S = 5.0
_FAR_S = 0.015  # with a round trip this long, the hosts count as far away
# A login that began while the network was away may wait long for its next retransmission.
_STUCK_LOGIN_S = 8.0


def _ids(links: Collection[Link]) -> set[int]:
    return {link.member.id for link in links}


class Hosts:
    """Has a `Link` for each member, and waits for enough of them."""

    def __init__(
        self,
        membership: Membership,
        volume_id: bytes,
        connect: Connect,
        nursery: trio.Nursery,
        settings: Settings,
        book: AddressBook,
        save_book: Callable[[], None] = lambda: None,
    ) -> None:
        self.changed = Signal()
        self.probed = Signal(self.changed)
        self.links: dict[int, Link] = {}
        self.addresses = Addresses(book, volume_id, connect, lambda: self.membership, save_book)
        self.connect = self.addresses.connect
        self.limits = Limits(settings)
        self.offline = False  # whether the user wants no call to wait for a login
        self.forced = False  # whether the user vouches for moves that the other members cannot
        self._settings = settings
        self._woke_at = -math.inf
        self._volume_id = volume_id
        self.nursery = nursery
        self.set_membership(membership)

    async def require_members(self) -> None:
        """Raise `Rescue` if this client sees copies of the members, or their past."""
        if (time_us := self._settings.as_of_us) is not None:
            raise Rescue(
                f"This client shows the volume as of {format_time(time_us)}, and so only reads. "
                "To go on from there, use the gate's --rewind on the hosts, and attach anew."
            )
        await self.addresses.require_members()

    def set_membership(self, membership: Membership) -> None:
        self.membership = membership
        old, self.links = self.links, {}
        for member in membership.members:
            urls, move = self.addresses.of(member), membership.move_of(member)
            if member.id in old and old[member.id].leads_to(urls, move):
                link = old.pop(member.id)
                link.member, link.urls, link.move = member, urls, move
            else:
                identity = Identity(self._volume_id, member.id)
                link = Link(
                    member,
                    urls,
                    move,
                    identity,
                    self.connect,
                    self.changed,
                    self.limits,
                    self._note_probe,
                    lambda: self.links.values(),
                )
                self.nursery.start_soon(link.run)
            self.links[member.id] = link
        for link in old.values():
            link.scope.cancel()
        self._group_by_disk()
        self.changed.fire()

    def _group_by_disk(self) -> None:
        disks: dict[object, list[Link]] = {}
        for link in self.links.values():
            disk = not link.member.draining and disk_of(link.machine, link.space)
            link.same_disk = disks.setdefault(disk or link, [])
            link.same_disk.append(link)

    def after_moves(self, membership: Membership, moves: list[Move]) -> Membership:
        changed = membership.changed_to(membership.with_moves(moves))
        return changed.settled if self.forced else changed

    def is_quorum(self, links: Collection[Link]) -> bool:
        """Whether these members are enough to elect a writer, or to commit a record."""
        return len(links) >= self.membership.quorum and self.is_witnessed(links)

    def is_witnessed(self, links: Collection[Link]) -> bool:
        """Whether they include enough old members, while members are being changed or moved."""
        membership = self.membership
        if unproven := self.addresses.unproven:
            membership = self.after_moves(membership, [Move(each.id, "", "") for each in unproven])
        return not membership.witnesses or membership.is_witnessed(_ids(links))

    def lack_of_witnesses(self) -> Unavailable:
        return Unavailable(
            "Members have been changed or have moved, and too few of the others take the log to "
            "rule out a writer among the old ones. Bring more back. If they are gone for good, "
            "use `corefs host replace` with --force."
        )

    async def mark_moved(self) -> list[Move]:
        """Put a new mark in each member that answers at an unproven address."""
        unproven = self.addresses.unproven
        links = [link for link in self.up() if link.member in unproven]
        moves: list[Move] = []

        async def mark(link: Link) -> None:
            name = f"{MOVE_MARK}{runtime.random_bytes(8).hex()}"
            with suppress(HostError), link.use() as host:
                await host.put(name, [])
                moves.append(Move(link.member.id, link.url, name))

        await runtime.run_all(mark, links)
        return sorted(moves)

    @property
    def patience_s(self) -> float:
        return self._settings.hosts_patience_s

    def up(self) -> list[Link]:
        return [link for link in self.links.values() if link.up]

    @property
    def typical_latency_s(self) -> float:
        return median_low([link.latency_s for link in self.up()] or [0.0])

    @property
    def round_trip_s(self) -> float:
        """The typical host's shortest round trip, which leaves out passing delays."""
        return median_low([link.least_latency_s for link in self.up()] or [0.0])

    @property
    def are_far(self) -> bool:
        return self.round_trip_s >= _FAR_S

    def typical_transfer_s(self, size_bytes: int) -> float:
        """What a download takes. When the client's own link is slow, no one host is to blame."""
        rates = [rate for link in self.up() if (rate := link.downloads.bytes_per_s)]
        return size_bytes / median_high(rates) if rates else 0.0

    def _note_probe(self, link: Link) -> None:
        self._group_by_disk()
        usual_s = median_low([other.delay_s for other in self.up()] or [0.0])
        queued_s = self.typical_transfer_s(link.probe_backlog_bytes)
        link.slow = link.latency_s > max(LATE_S / 2, 4 * (usual_s + queued_s))
        self.probed.fire()

    def shortage(self, needed: int, purpose: str) -> Unavailable:
        down = [link for link in self.links.values() if not link.up]
        causes = "; ".join(f"{link.member.name}: {link.problem or 'no answer'}" for link in down)
        return Unavailable(
            f"{purpose} needs {needed} hosts, and {len(self.up())} of {len(self.links)} answer"
            + (f" ({causes})" if causes else "")
            + ". Bring hosts back, or see `corefs status`."
        )

    async def wait_for_logins(self, enough: int, limit_s: float = DEAD_S) -> None:
        """Wait for first attempts to connect, but not for long once `enough` hosts are up."""
        started = trio.current_time()
        with trio.move_on_after(limit_s) as scope:
            while not all(link.tried for link in self.links.values()):
                if len(self.up()) >= enough:
                    now = trio.current_time()
                    scope.deadline = min(scope.deadline, now + max(LATE_S, now - started))
                await self.changed.wait()

    async def retry(self, enough: int) -> bool:
        """Give hosts that are down a brief chance to be back. Tell whether `enough` are up."""
        if len(self.up()) >= enough:
            return True
        for link in self.links.values():
            if not link.up:
                link.poke()
        if self.offline:
            return False
        await trio.sleep(0.25)
        while len(self.up()) < enough:
            # With k hosts the volume can be read, and a mount should not wait long for more.
            first_s = DEAD_S if len(self.up()) < self.membership.code.k else _FIRST_LOGIN_S
            deadlines = [
                link.attempt_started
                + max(_STRAGGLER_S if link.tried else first_s, self._login_allowance_s(link))
                for link in self.links.values()
                if link.attempt_started is not None
            ]
            wait_s = max(deadlines, default=0.0) - trio.current_time()
            if not deadlines or wait_s <= 0:
                return False
            await self.changed.wait(wait_s)
        return True

    def _login_allowance_s(self, link: Link) -> float:
        """Twice what a login to this host has been seen to need, or else one to the others."""
        others = [other.login_s for other in self.links.values() if other.login_s]
        return min(2 * (link.login_s or median_low(others or [0.0])), DEAD_S)

    @property
    def logins(self) -> int:
        return sum(link.connections for link in self.links.values())

    def note_waking(self) -> None:
        """Start over after a suspend, which ends connections and the attempts at them."""
        self._woke_at = trio.current_time()
        for link in self.links.values():
            if link.attempt_started is not None:
                link.reconnect(link.problem)
            link.poke()

    def _patient_until(self) -> float:
        """Until when calls wait for hosts that vanished together, with no survivor."""
        vanished_at = max(self._woke_at, *(link.lost_at for link in self.links.values()))
        survivor = any(link.connected_at < vanished_at <= link.probed_at for link in self.up())
        if survivor or self.offline:
            return -math.inf
        return vanished_at + self.patience_s

    async def wait_out_outage(self, ready: Callable[[], bool]) -> None:
        """If the hosts have vanished together, wait for `ready`, within `hosts.patience`."""
        poke_at = now = trio.current_time()
        limit = now + self.patience_s
        while not ready() and now < (deadline := min(limit, self._patient_until())):
            if now >= poke_at:
                poke_at = now + LATE_S
                for link in self.links.values():
                    stuck_s = max(_STUCK_LOGIN_S, 2 * self._login_allowance_s(link))
                    if link.attempt_started is not None and now - link.attempt_started > stuck_s:
                        link.reconnect(link.problem)
                    link.poke()
            await self.probed.wait(min(deadline, poke_at) - now)
            now = trio.current_time()

    async def wait_for(self, enough: int) -> bool:
        """Tell whether `enough` are up, after waiting out an outage. For a call that would fail."""
        await self.wait_out_outage(lambda: len(self.up()) >= enough)
        return await self.retry(enough)

    async def probe(self, limit_s: float) -> None:
        """Bring the health and free space of every host up to date, within `limit_s`."""
        for link in self.up():
            link.checks_asked += 1
            link.note_work()
        asked = {link: link.checks_asked for link in self.up()}
        for link in self.links.values():
            link.poke()
        with trio.move_on_after(limit_s):
            while any(
                link.up and link.checks_done < check and link.silence_s < LATE_S
                for link, check in asked.items()
            ):
                await self.probed.wait(0.1)

    async def ask(self, question: Callable[[Link], Awaitable[R]], enough: int) -> list[R]:
        """Ask every host that is up, and return the answers of those that do not fail.

        Once `enough` have answered, hosts that lag are no longer waited for.
        """
        answers: dict[int, R] = {}
        errors: list[Exception] = []
        waiting = self.up()
        answered = Signal()

        async def ask_one(link: Link) -> None:
            try:
                with suppress(HostError):
                    answers[link.member.id] = await question(link)
            except Exception as error:
                errors.append(error)
            waiting.remove(link)
            answered.fire()

        async with trio.open_nursery() as nursery:
            for link in waiting:
                nursery.start_soon(ask_one, link)
            while waiting and not errors:
                if len(answers) >= enough and all(link.lagging for link in waiting):
                    break
                await answered.wait(LATE_S / 2)
            nursery.cancel_scope.cancel()
        if errors:
            raise errors[0]
        return [answers[member] for member in self.links if member in answers]
