"""The upkeep of one open volume: on request, and in the background."""

import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import trio

from corefs_fuse.errors import CorefsError, Fenced, NoSpace, Unavailable
from corefs_fuse.runtime import Signal
from corefs_fuse.store.link import CONNECT_S, Link
from corefs_fuse.upkeep.collect import Collector
from corefs_fuse.upkeep.fsck import fsck
from corefs_fuse.upkeep.pacing import Activities
from corefs_fuse.upkeep.policy import assess_all, choose_targets
from corefs_fuse.upkeep.rebalance import Rebalancer
from corefs_fuse.upkeep.repair import Repairer, Report
from corefs_fuse.upkeep.scrub import Scrubber
from corefs_fuse.upkeep.status import describe, repair_outlook
from corefs_fuse.volume.volume import Volume

log = logging.getLogger(__name__)

_TIDY_INTERVAL_S = 3.0
_COLLECT_INTERVAL_S = 30.0
_LOOK_INTERVAL_S = 60.0
_LISTING_PATIENCE_S = 10.0
_DEBOUNCE_S = 1.0


class Keeper:
    def __init__(self, volume: Volume) -> None:
        self.volume = volume
        self.activities = Activities()
        self.running = False
        self.reconfigured = Signal()
        self._wake = Signal(volume.hosts.changed, volume.inventory.changed, self.reconfigured)
        self._list_wake = Signal(volume.hosts.changed)
        self._listing = trio.Event()
        self._repairer = Repairer(volume, self.activities)
        self._rebalancer = Rebalancer(volume, self._repairer, self.activities)
        self._scrubber = Scrubber(volume, self.activities)
        self._collector = Collector(volume, self.activities)
        self.changing_hosts = trio.Lock()
        self._awaited: list[Link] = []
        self._repairing = trio.Lock()
        self._scrubbing = trio.Lock()
        self._trimming = trio.Lock()
        self._collecting = trio.Lock()
        self._listed: dict[Link, tuple[int, float, float]] = {}  # connections, when, how long

    async def status(self, without: list[int] | None = None, look: bool = True) -> dict[str, Any]:
        """With `look`, ask the hosts first, for less than two seconds."""
        if look:
            await self.volume.hosts.probe(1.5)
            if not self.running:
                with trio.move_on_after(1.0):
                    await self.volume.inventory.refresh_all()
        report = describe(self.volume, self.running, without or ())
        return report | {"activities": self.activities.to_plain()}

    async def _call_the_roll(self) -> None:
        """A command must not take a host for lost because its login is slow."""
        hosts = self.volume.hosts
        await hosts.wait_for_logins(len(hosts.links))
        await hosts.probe(2.0)
        await hosts.retry(len(hosts.links))

    async def _try_for_lease(self) -> str | None:
        """Return why this process cannot write, if it cannot."""
        try:
            await self.volume.committer.start()
            await self.volume.committer.sync()
        except (Fenced, Unavailable, NoSpace) as error:
            return str(error)
        return None

    async def repair(self, at_once: bool = False) -> dict[str, Any]:
        volume = self.volume
        await self._call_the_roll()
        # A background pass that is under way drops the waiting too.
        self._repairer.at_once |= at_once
        try:
            async with self._repairing:
                self._repairer.at_once = at_once
                self._repairer.forget_failures()
                await volume.inventory.refresh_all()
                obstacle = None
                if self._rebalancer.has_work() or volume.committer.lacking_log():
                    obstacle = await self._try_for_lease()
                report, moved_bytes = await self._mend()
                if self._rebalancer.has_work() and not volume.committer.started:
                    obstacle = await self._try_for_lease()
                    moved_bytes += await self._rebalance(report)
        finally:
            self._repairer.at_once = False
        if obstacle:
            report.problems.append(f"Only a writer can move blocks or mend a log. {obstacle}")
        self._repairer.add_unreachable(report)
        waiting = repair_outlook(volume, assess_all(volume))[1]
        return asdict(report) | {"moved_bytes": moved_bytes, "waiting": waiting}

    async def _mend(self) -> tuple[Report, int]:
        """Missing blocks first. Then the tidying, which may free hosts to take more of them."""
        report = await self._repairer.run(Report())
        moved_bytes = await self._rebalance(report)
        if moved_bytes:
            await self._repairer.run(report)
            moved_bytes += await self._rebalance(report)
        return report, moved_bytes

    async def _rebalance(self, report: Report) -> int:
        if (
            self.volume.committer.writable
            and self.volume.committer.writer
            and self._rebalancer.has_work()
        ):
            try:
                return await self._rebalancer.run()
            except (Fenced, Unavailable, NoSpace) as error:
                report.problems.append(f"Blocks cannot be moved now. {error}")
        return 0

    async def scrub(self) -> dict[str, Any]:
        """Check everything, then mend what was found."""
        await self._call_the_roll()
        if not self.volume.workspace.follower:
            await self._try_for_lease()
        async with self._scrubbing:
            result = await self._scrubber.run()
        return result | {"repair": await self.repair()}

    async def gc(self, at_once: bool = False) -> dict[str, Any]:
        await self._call_the_roll()
        await self.volume.committer.start()
        await self.volume.committer.sync()
        async with self._trimming:
            with suppress(NoSpace):  # deleting comes first, then
                await self.volume.trimmer.trim_when_due(thorough=True)
        async with self._collecting:
            return asdict(await self._collector.run(sweep=True, at_once=at_once, thorough=True))

    async def fsck(self, quick: bool = False) -> dict[str, Any]:
        await self._call_the_roll()
        async with self._collecting:
            return await fsck(self.volume, None if quick else self._scrubber)

    async def run(self) -> None:
        """Do in the background all that this process may do."""
        self.running = True
        await self.volume.hosts.wait_for_logins(len(self.volume.hosts.links), CONNECT_S)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._repeat, "listing", self._list_hosts)
            nursery.start_soon(self._repeat, "repair", self._repair_when_due)
            nursery.start_soon(self._repeat, "scrub", self._scrub_when_due)
            if self.volume.committer.started:
                nursery.start_soon(self._repeat, "checkpoint", self._checkpoint_when_due)
                nursery.start_soon(self._repeat, "gc", self._collect_when_due)

    async def _repeat(self, name: str, step: Callable[[], Awaitable[None]]) -> None:
        """A fault in upkeep must not take the mount with it."""
        complaint = ""
        while True:
            try:
                await step()
                continue
            except (CorefsError, OSError) as error:
                if str(error) != complaint:
                    log.warning("%s: %s", name, error)
                complaint = str(error)
            except Exception:
                log.exception("%s failed unexpectedly", name)
            await trio.sleep(_COLLECT_INTERVAL_S)

    async def _list_when_due(self, link: Link) -> None:
        """List a host that came back, and all now and then: rarely, if listing is slow."""
        connections, when, took_s = self._listed.get(link, (0, -math.inf, 0.0))
        age_s = trio.current_time() - when
        returned = connections != link.connections and age_s > 10 * took_s
        if returned or age_s > max(_LOOK_INTERVAL_S, 200 * took_s):
            started, connections = trio.current_time(), link.connections
            await self.volume.inventory.refresh(link)
            self._listed[link] = (connections, started, trio.current_time() - started)

    async def _list_hosts(self) -> None:
        hosts, fired = self.volume.hosts, self._list_wake.count
        self._listed = {
            link: self._listed[link] for link in hosts.links.values() if link in self._listed
        }
        if self._listing.is_set():
            self._listing = trio.Event()
        try:
            await hosts.ask(self._list_when_due, len(hosts.links))
        finally:
            self._listing.set()
        if self._list_wake.count == fired:
            await self._list_wake.wait(_LOOK_INTERVAL_S)
        await trio.sleep(_DEBOUNCE_S / 2)

    async def _repair_when_due(self) -> None:
        volume, hosts = self.volume, self.volume.hosts
        # Fresh listings can save work, but on a large volume they take too long to wait for.
        with trio.move_on_after(_LISTING_PATIENCE_S):
            await self._listing.wait()
        fired = self._wake.count
        started = trio.current_time()
        groups = assess_all(volume)
        cost_s = trio.current_time() - started
        due = any(choose_targets(0, found, hosts.links) for _, found in groups)
        if due or (volume.committer.writable and self._rebalancer.has_work()):
            if self._awaited != (up := hosts.up()):  # after an outage, hosts come back one by one
                self._awaited = up
                await hosts.retry(len(hosts.links))
            async with self._repairing:
                self._repairer.forget_failures(only_if_old=True)
                await self._mend()
        if self._wake.count == fired:
            await self._wake.wait(min([_LOOK_INTERVAL_S] + [found.due_in_s for _, found in groups]))
        await trio.sleep(max(_DEBOUNCE_S, 20 * cost_s))

    async def _scrub_when_due(self) -> None:
        interval_s = self.volume.settings.scrub_interval_s or math.inf
        await self.reconfigured.wait(min(_LOOK_INTERVAL_S, interval_s))
        async with self._scrubbing:
            if self._scrubber.due():
                await self._scrubber.run()

    async def _checkpoint_when_due(self) -> None:
        volume = self.volume
        head = volume.history.head
        while (
            volume.history.head is head
            or not volume.committer.writable
            or not volume.committer.writer
        ):
            await trio.sleep(_TIDY_INTERVAL_S)
        async with self._trimming:
            await volume.trimmer.trim_when_due()

    async def _collect_when_due(self) -> None:
        volume = self.volume
        due_at = trio.current_time() + _COLLECT_INTERVAL_S
        while trio.current_time() < due_at:
            await trio.sleep(_TIDY_INTERVAL_S)
            if volume.meta.extents.shrunk_segments and volume.admission.hosts_full():
                break
        if volume.committer.writable and len(volume.hosts.up()) == len(volume.hosts.links):
            async with self._collecting:
                await self._collector.run(sweep=self._collector.sweep_due())
