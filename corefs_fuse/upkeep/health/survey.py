"""Looking at the hosts, so that status claims only what was checked."""

import math
from contextlib import suppress

import trio

from backends.contract import HostDown, HostError, HostFull, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import Fenced
from corefs_fuse.store import claim_files
from corefs_fuse.store.link import Link
from corefs_fuse.upkeep.context import Context, Part
from corefs_fuse.upkeep.hosts.listing import LIST_INTERVAL_S, RESTING_LIST_INTERVAL_S, Lister
from corefs_fuse.upkeep.hosts.observations import Stamp
from corefs_fuse.upkeep.hosts.passphrase import Passphrase
from corefs_fuse.upkeep.jobs import Job
from corefs_fuse.upkeep.redundancy.damage import DamageReports

_LOOK_PATIENCE_S = 60.0
# A mount lists by itself. Status asks it for a fresh listing only while that is cheap.
_MAX_SEGMENTS_RELISTED = 1024
_FRESH_S = 1.0  # for this long after a survey, status may go by it
_ROUNDS = 3
_REPAIR_PATIENCE_S = 10.0
_DEBOUNCE_S = 0.5
_TEST_FILE = claim_files.path(claim_files.WRITE_TEST_NAME)
_TEST_BYTES = 512
_TEST_INTERVAL_S = 60.0


class Surveyor(Part):
    """Has blocks listed, logs checked and writing tried: on request, and in the background."""

    def __init__(self, context: Context, passphrase: Passphrase) -> None:
        super().__init__(context)
        self._passphrase = passphrase
        self.lister = Lister(context)
        self.damage = DamageReports(context)
        self.other_writer: Fenced | None = None  # why this process could not take the lease
        self._looked_at = self._logs_checked_at = -math.inf
        self._round_done = trio.Event()

    @property
    def just_looked(self) -> bool:
        return trio.current_time() < self._looked_at + _FRESH_S

    async def look(self, in_background_too: bool) -> list[Link]:
        """Look at every host that answers, after a probe. Return those that were silent."""
        deadline = trio.current_time() + _LOOK_PATIENCE_S
        relist = not in_background_too or self._meta.catalog.live_count() <= _MAX_SEGMENTS_RELISTED
        quick = self.lister.is_quick(sum(map(self.lister.outdated, self._hosts.up())))
        seen: dict[Link, int] = {}

        async def look_at(link: Link) -> None:
            connections = link.connections
            with suppress(HostDown):
                # A host that has just answered may be silent for a while over a long listing.
                if await self._answers_probe(link):
                    if relist or (quick and self.lister.outdated(link)):
                        await self.lister.list_host(link, deadline)
                    await self._try_writing(link)
                    await self._passphrase.look_at(link)
                    seen[link] = connections

        def unseen() -> list[Link]:
            return [link for link in self._hosts.up() if seen.get(link) != link.connections]

        for _ in range(_ROUNDS):  # hosts may come back meanwhile
            # The check of the logs would wait for a host that has only just fallen silent.
            await runtime.run_all(self._answers_probe, unseen())
            if not (links := [link for link in unseen() if link.answers]):
                break
            await self.check_logs()  # first, as it may bring news of more segments
            await runtime.run_all(look_at, links)
            await self.damage.verify(deadline)
            await self._look_for_writer()
        self._looked_at = trio.current_time()
        return unseen()

    async def _answers_probe(self, link: Link) -> bool:
        asked = link.checks_asked
        while link.answers and link.checks_done < asked:
            await self._hosts.probed.wait(0.1)
        return link.answers

    async def _try_writing(self, link: Link) -> None:
        """Write a small file, since a host that has turned read-only looks well until then."""
        committer, observed = self._committer, self._observed[link]
        in_use = committer.leads and committer.pending_bytes and not committer.obstacle()
        lately = observed.write_test_passed.is_recent(link, _TEST_INTERVAL_S)
        if (in_use or lately or link.slow) and link in self._committer.logs.whole():
            observed.write_fault = None
            return
        try:
            # A missing directory is for the check of the logs to find.
            with suppress(NotFound), link.use() as host:
                await host.put(_TEST_FILE, [bytes(_TEST_BYTES)])
                await host.remove(_TEST_FILE)
        except HostDown:
            raise
        except HostError as error:
            observed.write_test_passed = Stamp()
            observed.write_fault = f"it cannot be written to: {error}"
            observed.write_forbidden = not isinstance(error, HostFull)
        else:
            observed.write_fault = None
            observed.write_test_passed = Stamp.now(link)

    async def _look_for_writer(self) -> None:
        self.other_writer = None
        try:
            await self._committer.check_vacancy()
        except Fenced as error:
            self.other_writer = error

    def broken_logs(self) -> list[Link]:
        """The hosts that answer, and whose copy of the log was not seen whole and current."""
        whole = self._committer.logs.whole()
        return [link for link in self._hosts.up() if link.answers and link not in whole]

    async def check_logs(self, deep: bool = False) -> list[Link]:
        """Check each host's log, and return those that fell short. A writer also mends them."""
        short = await self._committer.logs.check(deep)
        for link in self._committer.logs.whole():
            self._observed.refused_log.discard(link)
            self._observed.refused_set_up.discard(link)
        return short

    async def look_at_all(self, deep: bool = False) -> list[Link]:
        """List all blocks and check all logs, however long it takes. Return as `check_logs`."""
        short = await self.check_logs(deep)
        await self.lister.list_all()
        await self.damage.verify()
        return short

    def job(self) -> Job:
        wake = self._hosts.changed
        return Job("listing", self._look_where_due, LIST_INTERVAL_S, wake=wake, rest_s=_DEBOUNCE_S)

    async def _look_where_due(self) -> None:
        if self._round_done.is_set():
            self._round_done = trio.Event()
        try:
            await self.lister.list_those_due()
        finally:
            self._round_done.set()
        # Each attempt to reach a lost host starts a round, and a log is read at each login anyway.
        resting = all(map(self.lister.rests, self._hosts.up()))
        interval_s = RESTING_LIST_INTERVAL_S if resting else LIST_INTERVAL_S
        if trio.current_time() >= self._logs_checked_at + interval_s:
            self._logs_checked_at = trio.current_time()
            await self.check_logs()
        await self.damage.verify()
        for link in self._hosts.up():
            if self._observed[link].write_fault or link in self.broken_logs():
                with suppress(HostDown):
                    await self._try_writing(link)

    async def wait_briefly(self) -> None:
        """Wait a little for the listing under way, since a fresh one can save repair work."""
        with trio.move_on_after(_REPAIR_PATIENCE_S):
            await self._round_done.wait()
