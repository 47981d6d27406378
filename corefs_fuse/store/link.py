"""The connection to one member: its health, its deadlines, and reconnection."""

import hashlib
import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager

import trio

from backends.contract import Host, HostDown, HostError, HostRefused, NotFound, Space
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import Gate
from corefs_fuse.runtime import Signal
from corefs_fuse.store.bandwidth import Limits
from corefs_fuse.store.gates import read_gate
from corefs_fuse.store.identity import IDENTITY_FILE, Identity, read_identity
from corefs_fuse.store.members import Member, Move
from corefs_fuse.store.upload_speed import UploadSpeed

log = logging.getLogger(__name__)

Connect = Callable[[str, trio.Nursery], Awaitable[Host]]

LATE_S = 1.0  # silence after which others are asked instead
DEAD_S = 15.0  # silence after which the connection is dropped
CONNECT_S = 60.0  # for a login, jump hosts and all
_PROBE_INTERVAL_S = 5.0  # an idle connection shows no silence, so it is asked something
# With no work for this long a link *rests*, and is probed less, as its line may be metered.
_REST_AFTER_S = 15.0
_RESTING_PROBE_INTERVAL_S = 90.0
_TRICKLE_S = 900.0  # a host that shows progress and never finishes is dropped too
_MAX_BACKOFF_S = 10.0  # between attempts to connect. The wait doubles from half a second
# Servers ban clients that keep failing to log in.
_REFUSED_BACKOFF_S = 300.0
_CLOCK_JUMP_S = 0.5  # the wall clock and the monotonic one drift apart by less
_RATE_MEMORY = 0.8  # the weight that earlier downloads keep at each new one


class WrongDirectory(HostDown):
    """The host answers, but its directory is not this member's."""


async def require_mark(host: Host, url: str, move: Move | None) -> None:
    """Raise `WrongDirectory` for a directory that a moved member has left: it lacks the mark."""
    if move and move.url != url:
        try:
            await host.size(move.mark)
        except NotFound:
            problem = f"its directory is a former one, as it has moved to {move.url}"
            raise WrongDirectory(problem) from None


async def _connect_in_time(
    connect: Connect, url: str, nursery: trio.Nursery, wait_s: float
) -> Host:
    with trio.move_on_after(wait_s):
        return await connect(url, nursery)
    raise HostDown(f"no answer within {wait_s:.0f} s")


async def _close(host: Host) -> None:
    with trio.move_on_after(2, shield=True):
        await host.aclose()


@asynccontextmanager
async def visit(
    connect: Connect,
    url: str,
    wait_s: float = CONNECT_S,
    on_silence: Callable[[HostDown], None] = lambda error: None,
) -> AsyncIterator[Host]:
    """One connection to a host that need not be a member, dropped if it falls silent."""

    async def watch(host: Host) -> None:
        while host.silence() < DEAD_S:
            await trio.sleep(LATE_S)
        on_silence(HostDown(f"silent for {DEAD_S:.0f} s"))
        await _close(host)

    try:
        async with trio.open_nursery() as nursery:
            host = await _connect_in_time(connect, url, nursery, wait_s)
            nursery.start_soon(watch, host)
            try:
                yield host
            finally:
                await _close(host)
                nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        raise runtime.sole_error(group) from None


class Downloads:
    """What one host has been asked for, and how fast it has delivered lately."""

    def __init__(self, on_start: Callable[[], None] = lambda: None) -> None:
        self.pending_bytes = 0
        self._on_start = on_start
        self._waiting_since = 0.0
        self._recent_bytes = 0.0
        self._recent_s = 0.0
        self._assumed_bytes_per_s, self._assumed_until = 0.0, -math.inf

    @property
    def bytes_per_s(self) -> float | None:
        if self._recent_s:
            return self._recent_bytes / self._recent_s
        return self._assumed_bytes_per_s if trio.current_time() < self._assumed_until else None

    @property
    def waited_s(self) -> float:
        """For how long none has finished."""
        return trio.current_time() - self._waiting_since if self.pending_bytes else 0.0

    def assume(self, bytes_per_s: float, for_s: float) -> None:
        """Forget a better rate than this. It stands in for a while, until a download finishes."""
        if (self.bytes_per_s or 0) > bytes_per_s:
            self._recent_bytes = self._recent_s = 0.0
        self._assumed_bytes_per_s, self._assumed_until = bytes_per_s, trio.current_time() + for_s

    @contextmanager
    def track(self, size_bytes: int) -> Iterator[None]:
        if not self.pending_bytes:
            self._waiting_since = trio.current_time()
            self._on_start()
        self.pending_bytes += size_bytes
        try:
            yield
            self._recent_bytes = _RATE_MEMORY * self._recent_bytes + size_bytes
            self._recent_s = _RATE_MEMORY * self._recent_s + self.waited_s
            self._waiting_since = trio.current_time()
        finally:
            self.pending_bytes -= size_bytes


class Link:
    """Keeps one member connected for as long as `run` runs."""

    def __init__(
        self,
        member: Member,
        urls: list[str],
        move: Move | None,
        identity: Identity,
        connect: Connect,
        changed: Signal,
        limits: Limits,
        on_probe: Callable[["Link"], None],
        all_links: Callable[[], Iterable["Link"]],
    ) -> None:
        self.member = member
        self.urls = urls  # the ways to it that are tried
        self.url = urls[0]  # the one in use, or the one that `problem` is about
        self.move = move
        self.limits = limits
        self.host: Host | None = None
        self.connections = 0  # how many logins have succeeded
        self.tried = False  # whether the first attempt has ended
        self.attempt_started: float | None = None
        self.login_s: float | None = None  # the quickest so far
        self.connected_at = -math.inf
        self.probed_at = -math.inf  # when the last probe began that was answered
        self.lost_at = -math.inf  # the last sign of life on the last connection that was lost
        self.problem = ""
        self.wrong_directory = False
        self.refused = False  # whether the last attempt failed on a key, a login or a setting
        self.found_identity: Identity | None = None  # in a directory that is not this member's
        self._since_s, self._since = runtime.now_s(), trio.current_time()
        self.latency_s = 0.0
        self.least_latency_s = math.inf  # on this connection
        self.slow = False  # whether it answers far later than the other hosts
        self.space: Space | None = None
        self.gate: Gate | None = None
        self.machine = ""  # see `Host.machine`
        self.same_disk = [self]  # with the others that are seen to fill the same disk
        self.stored_bytes = 0  # of this volume's blocks. It is kept true only under a limit
        self.upload_speed = UploadSpeed(
            lambda: (each.upload_speed for each in all_links() if each is not self)
        )
        self.passed_over = False  # whether others have taken its share, as it was slow
        # A *probe* reads the identity file and the free space. A *check* is one that a caller has
        # asked for, and relies on nothing cached. These count them.
        self.checks_asked = 0
        self.checks_done = 0
        self.uploading_bytes = 0
        self.downloads = Downloads(self.note_work)
        self.probe_backlog_bytes = 0  # the downloads that the last probe queued behind
        self._on_probe = on_probe
        self.scope = trio.CancelScope()
        self.identity = identity
        self._connect = connect
        self._changed = changed
        self._poked = trio.Event()
        self._session = trio.CancelScope()
        self._probe_started: float | None = None
        self._worked_at = trio.current_time()

    def leads_to(self, urls: list[str], move: Move | None) -> bool:
        """Whether what it has found still holds for a member with these addresses."""
        if move == self.move:
            return urls == self.urls or (self.up and self.url in urls)
        return self.up and move is not None and move.url == self.url

    @property
    def up(self) -> bool:
        return self.host is not None

    @property
    def since_s(self) -> float:
        """When it last came up or went down. This moves with the clock, if the clock is set."""
        since_s = runtime.now_s() - (trio.current_time() - self._since)
        if abs(since_s - self._since_s) > _CLOCK_JUMP_S:
            self._since_s = since_s
        return self._since_s

    @since_s.setter
    def since_s(self, since_s: float) -> None:
        now_s = runtime.now_s()
        self._since_s = min(since_s, now_s)
        self._since = trio.current_time() - (now_s - self._since_s)

    @property
    def answers(self) -> bool:
        """Whether it is up and not silent. A host that is known to be slow is given more time."""
        return self.up and self.silence_s < LATE_S + 2 * self.latency_s

    @property
    def silence_s(self) -> float:
        return self.host.silence() if self.host else 0.0

    @property
    def delay_s(self) -> float:
        """The last latency, unless the probe under way has already taken longer."""
        started = self._probe_started
        return max(self.latency_s, 0.0 if started is None else trio.current_time() - started)

    @property
    def lagging(self) -> bool:
        """Whether anything that can do without this host should."""
        return self.slow or self.silence_s >= LATE_S or self.upload_speed.is_slow()

    @property
    def resting(self) -> bool:
        """Whether it has carried no blocks or records lately, and no command has asked about it."""
        busy = self.uploading_bytes or self.downloads.pending_bytes
        return not busy and trio.current_time() >= self._worked_at + _REST_AFTER_S

    def note_work(self) -> None:
        """End a rest, with a probe, so that work never goes by old news of the host."""
        now = trio.current_time()
        if now >= self._worked_at + _REST_AFTER_S:
            self.poke()
        self._worked_at = now

    @property
    def can_compute(self) -> bool:
        return self.host is not None and self.host.can_compute

    @contextmanager
    def use(self) -> Iterator[Host]:
        """Lend the connection. Its loss is noted before the error reaches the borrower."""
        host = self.host
        if host is None:
            raise HostDown(self.problem or "not connected yet")
        try:
            yield host
        except HostDown as error:
            if self.host is host and not self.scope.cancel_called:
                self._lose(error)
            raise
        except NotFound:
            self.poke()
            raise

    def note_stored(self, size_bytes: int) -> None:
        """Count a new block, or a deleted one as negative, until the next probe."""
        self.stored_bytes += size_bytes
        for link in self.same_disk:
            if space := link.space:
                link.space = space._replace(free_bytes=max(0, space.free_bytes - size_bytes))

    def poke(self) -> None:
        """Probe now, or cut the wait before the next attempt to connect."""
        self._poked.set()

    def reconnect(self, cause: str) -> None:
        """Give up the connection, or the attempt at one. It is news only if the next fails."""
        if self.up:
            self._disconnect(cause)
            self.tried = False
        self.attempt_started = None
        self._session.cancel()
        self.poke()
        self._changed.fire()

    async def _pause(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            await self._poked.wait()
        self._poked = trio.Event()

    def _disconnect(self, problem: str) -> None:
        if self.up:
            self.since_s = runtime.now_s()
            self.lost_at = trio.current_time() - self.silence_s
        self.host = None
        self.problem = problem

    def _lose(self, error: Exception) -> None:
        wrong_directory = isinstance(error, WrongDirectory)
        if self.up or not self.tried or wrong_directory != self.wrong_directory:
            log.warning("host %s is unusable: %s", self.member.name, error)
        self._disconnect(str(error))
        self.wrong_directory = wrong_directory
        self.refused = isinstance(error, HostRefused)
        self.tried = True
        self.attempt_started = None
        self._session.cancel()
        self._changed.fire()

    async def run(self) -> None:
        backoff_s = 0.0
        with self.scope:
            try:
                while True:
                    started = trio.current_time()
                    await self._serve()
                    if trio.current_time() - started > _MAX_BACKOFF_S:
                        backoff_s = 0.0
                    backoff_s = min(max(2 * backoff_s, 0.5), _MAX_BACKOFF_S)
                    await trio.sleep(_REFUSED_BACKOFF_S if self.refused else 0.2)
                    await self._pause(backoff_s)
            finally:
                self.host = None

    async def _serve(self) -> None:
        """Connect at one of the addresses, and watch until the connection is lost."""
        self.attempt_started = trio.current_time()
        self._changed.fire()
        self.least_latency_s = math.inf
        self._session = trio.CancelScope()
        with self._session:
            for url in self.urls:
                last = url == self.urls[-1]
                try:
                    await self._watch(url, CONNECT_S if last or self.tried else DEAD_S / 2)
                except HostError as error:
                    if self.up or last:
                        self.url = url
                        return self._lose(error)

    async def _watch(self, url: str, wait_s: float) -> None:
        started = trio.current_time()
        async with visit(self._connect, url, wait_s, on_silence=self._lose) as host:
            await self._probe(host, url)
            self.url = url
            if self.tried:
                log.warning("host %s is back", self.member.name)
            for note in host.notes if not self.connections else ():
                log.info("host %s: %s", self.member.name, note)
            self.host, self.problem, self.since_s = host, "", runtime.now_s()
            self.tried, self.wrong_directory, self.attempt_started = True, False, None
            self.refused = False
            self.connections += 1
            self.connected_at = self._worked_at = trio.current_time()
            self.login_s = min(self.login_s or math.inf, self.connected_at - started)
            self._changed.fire()
            if self.space and self.space.filesystem_id:  # or the answer would be of no use
                self.machine = await host.machine()
            self._on_probe(self)
            while True:
                interval_s = _RESTING_PROBE_INTERVAL_S if self.resting else _PROBE_INTERVAL_S
                await self._pause(LATE_S if self.slow else interval_s)
                await self._probe(host, url)

    async def _probe(self, host: Host, url: str) -> None:
        expected = self.identity.encode()
        started = self._probe_started = trio.current_time()
        self.probe_backlog_bytes, check = self.downloads.pending_bytes, self.checks_asked
        with trio.move_on_after(_TRICKLE_S) as patience:
            try:
                size = await host.size(IDENTITY_FILE)
            except NotFound:
                size = 0
            latency_s = trio.current_time() - started
            if size != len(expected):
                ours = False
            elif check > self.checks_done:  # a read may come from a handle opened seconds ago
                ours = await host.digest(IDENTITY_FILE) == hashlib.sha256(expected).digest()
            else:
                ours = await host.read(IDENTITY_FILE, [(0, size)]) == expected
            if not ours:
                raise WrongDirectory(await self._describe(host))
            await require_mark(host, url, self.move)
            self.space, self.gate = await host.space(), await read_gate(host)
        if patience.cancelled_caught:
            raise HostDown("it answers too slowly to be of use")
        self.latency_s, self._probe_started = latency_s, None
        self.least_latency_s = min(self.least_latency_s, latency_s)
        self.checks_done, self.probed_at = check, started
        self._on_probe(self)

    async def _describe(self, host: Host) -> str:
        self.found_identity = None
        try:
            found = self.found_identity = await read_identity(host)
        except CorefsError as error:
            return str(error)
        if found is None:
            return "its directory is empty or missing (is the disk mounted?)"
        if found.volume_id != self.identity.volume_id:
            return "its directory holds another volume"
        return "its directory belongs to another member of this volume"
