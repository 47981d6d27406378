"""Sealed segments, on their way from the spool to the hosts."""

import logging
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from backends.contract import HostError, HostFull, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, Malformed, NoSpace, Unavailable
from corefs_fuse.runtime import Signal
from corefs_fuse.settings import Settings
from corefs_fuse.store import placement
from corefs_fuse.store.bandwidth import UploadRate
from corefs_fuse.store.blocks import Block
from corefs_fuse.store.deferral import Deferral
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.identity import make_directory
from corefs_fuse.store.inventory import Inventory, Layout
from corefs_fuse.store.link import LATE_S, Link
from corefs_fuse.store.segment import SegmentRef, block_path, shard_directory, shard_of
from corefs_fuse.store.spool import Spool, Spooled

log = logging.getLogger(__name__)

_CODED_AT_ONCE = 3  # segments, each with all its blocks in memory
_LAGGARD_BACKLOG_BYTES = 8 * 2**20  # with this much on its way, a host that lags gets no more
_RETRY_S = 2.0
_SLOW_SEGMENT_S = 0.5  # where one takes less, the order of its blocks is not worth the care
_DEFERRAL_PATIENCE = 4  # times what a segment should take, after which its other blocks go too
_MAX_HELD_BACK = 4  # stored segments that stay in memory for the sake of their last blocks


async def put_block(link: Link, segment: int, index: int, block: Block) -> None:
    """Store one block on a host, within the limit for uploads."""
    size_bytes = sum(map(len, block))
    link.note_work()
    if 0 < link.member.limit_bytes < link.stored_bytes + link.uploading_bytes + size_bytes:
        raise HostFull("it has reached its limit; raise that with `corefs host set`")
    link.uploading_bytes += size_bytes
    try:
        await link.limits.upload.spend(size_bytes)
        with link.use() as host, link.upload_speed.track(size_bytes):
            try:
                await host.put(block_path(segment, index), block)
            except NotFound:
                await make_directory(host, shard_directory(shard_of(segment)))
                await host.put(block_path(segment, index), block)
    finally:
        link.uploading_bytes -= size_bytes
    link.note_stored(size_bytes)


@dataclass
class Upload:
    """The state of one segment on its way to the hosts."""

    spooled: Spooled
    layout: Layout | None = None
    stored: bool = False  # on a write quorum
    error: CorefsError | None = None  # why the last attempt fell short, with enough hosts up
    attempts: int = 0
    sending: dict[int, Link] = field(default_factory=dict)
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    held: bool = False  # until deduplication has looked at it
    held_back: bool = False  # whether blocks beyond its quorum wait for more urgent ones

    @property
    def ref(self) -> SegmentRef | None:
        return self.spooled.ref


class Uploader:
    """Codes sealed segments and puts their blocks on hosts, until stored or given up.

    It is *stored* once a data quorum has synced its blocks, and *in flight* until the hosts beyond
    the quorum have finished too. On a slow line those blocks go last while an fsync waits.
    With `upload.defer` they are left to repair if another segment waits.
    """

    def __init__(
        self,
        spool: Spool,
        hosts: Hosts,
        inventory: Inventory,
        progress: Signal,
        deferral: Deferral,
        settings: Settings,
    ) -> None:
        self.uploads: dict[int, Upload] = {}  # until the log names them, or they are given up
        self.in_flight: set[int] = set()  # until the last block has landed
        self.stored_count = 0
        self.rate = UploadRate(hosts.limits)
        self.deferral = deferral
        # What the line has yet to carry: segments, until only hosts that lag are still receiving.
        self._backlog: dict[int, Upload] = {}
        self._hurrying = 0  # how many callers wait for a commit
        self._moved = Signal()
        self._spool = spool
        self._hosts = hosts
        self._inventory = inventory
        self._progress = progress
        self._admit: Callable[[Link], Awaitable[None]]
        self._permits = trio.Semaphore(_CODED_AT_ONCE)
        self._again = Signal(hosts.changed)
        self._queue, self._sealed = trio.open_memory_channel[Upload](float("inf"))
        self._hold, self.held = trio.open_memory_channel[Upload](float("inf"))
        self._settings = settings
        spool.on_seal = self._add

    def _add(self, spooled: Spooled) -> None:
        upload = self.uploads[spooled.id] = Upload(spooled)
        upload.held = self._settings.dedup and not spooled.is_copy
        (self._hold.send_nowait if upload.held else self.release)(upload)

    def release(self, upload: Upload) -> None:
        """Let an upload set out. Whoever takes one from `held` calls this, or gives it up."""
        upload.held = False
        self._backlog[upload.spooled.id] = upload
        self._queue.send_nowait(upload)

    @property
    def is_hurried(self) -> bool:
        return bool(self._hurrying)

    @property
    def sending(self) -> bool:
        """Whether blocks are on their way that a commit may wait for."""
        return any(upload.sending for upload in self.uploads.values())

    @property
    def idle(self) -> bool:
        return not self.in_flight and all(upload.stored for upload in self.uploads.values())

    @property
    def unstored_bytes(self) -> int:
        return sum(upload.spooled.length for upload in self.uploads.values() if not upload.stored)

    @property
    def backlog_bytes(self) -> int:
        """The segments that the line has yet to carry, in whole or in part."""
        return sum(upload.spooled.length for upload in self._backlog.values())

    @property
    def holding_back(self) -> bool:
        """Whether stored segments have blocks that are yet to set out."""
        return any(upload.stored and upload.held_back for upload in self._backlog.values())

    @contextmanager
    def hurrying(self) -> Iterator[None]:
        """While this lasts, blocks that a commit waits for go ahead of all others."""
        self._hurrying += 1
        self._moved.fire()
        try:
            yield
        finally:
            self._hurrying -= 1
            self._moved.fire()

    def layouts(self) -> list[Layout]:
        """Where the blocks are of segments that the log does not name yet."""
        return [upload.layout for upload in self.uploads.values() if upload.layout]

    def error_in(self, segments: Iterable[int]) -> CorefsError | None:
        """Why one of these segments could not be stored, if one could not."""
        for upload in [self.uploads[each] for each in segments if each in self.uploads]:
            code = upload.spooled.code  # which may need more hosts than the volume's present one
            if upload.error or (not upload.stored and len(self._hosts.up()) < code.write_quorum):
                return upload.error or self._hosts.shortage(code.write_quorum, f"Data with {code}")
        return None

    def give_up(self, segment: int) -> None:
        self.uploads.pop(segment).scope.cancel()
        self._backlog.pop(segment, None)

    def retry_now(self) -> None:
        for upload in self.uploads.values():
            upload.error = None
        self._again.fire()

    async def run(self, admit: Callable[[Link], Awaitable[None]]) -> None:
        """Upload in the order of sealing.

        `admit` is awaited before each block, and may refuse the host with a `HostError`.
        """
        self._admit = admit
        async with trio.open_nursery() as nursery:
            async for upload in self._sealed:
                await self._permits.acquire()
                nursery.start_soon(self._store, upload)

    async def _store(self, upload: Upload) -> None:
        """Try until an upload is stored. It comes with a permit, as few may be coded at once."""
        holds_permit = True

        def release() -> None:
            nonlocal holds_permit
            if holds_permit:
                holds_permit = False
                self._permits.release()

        self.in_flight.add(upload.spooled.id)
        try:
            with upload.scope:
                while True:
                    async with trio.open_nursery() as senders:
                        with self.rate.measuring(upload.spooled.length, lambda: upload.stored):
                            await self._attempt(upload, senders, release)
                        release()
                        if upload.stored:
                            self._backlog.pop(upload.spooled.id, None)
                            self._progress.fire()
                    if upload.stored:
                        return
                    upload.attempts += 1
                    await self._again.wait(min(_RETRY_S * upload.attempts, 30))
                    upload.error = None
                    await self._permits.acquire()
                    holds_permit = True
        finally:
            release()
            self.in_flight.discard(upload.spooled.id)
            self._backlog.pop(upload.spooled.id, None)
            self._progress.fire()

    def _fail(self, upload: Upload, error: CorefsError) -> None:
        if not any(other.attempts or other.error for other in self.uploads.values()):
            log.warning("data waits in the spool: %s", error)
        upload.error = error
        self._progress.fire()

    async def _attempt(
        self, upload: Upload, senders: trio.Nursery, release_permit: Callable[[], None]
    ) -> None:
        """Code a segment and send its blocks, until only hosts that lag are still receiving."""
        spooled, code = upload.spooled, upload.spooled.code
        if len(self._hosts.up()) < code.write_quorum:
            return None
        try:
            spooled.ref, blocks = await runtime.compute(
                lambda: self._spool.encode(spooled), spooled.length
            )
        except (OSError, Malformed) as error:
            return self._fail(upload, _unreadable(error))
        if upload.layout is None:
            links = self._hosts.links.values()
            homes = placement.place(spooled.id, code, links, sum(map(len, blocks[0])))
            slots = [link.member.slot for link in homes] + [-1] * (code.n - len(homes))
            upload.layout = Layout(code, tuple(slots), frozenset())
        failures: dict[Link, HostError] = {}
        started = trio.current_time()
        quorum_at, deferred = None, False
        while True:
            holders = upload.layout.holders(self._hosts.links.values())
            targets = {} if deferred else self._targets(upload, holders, failures)
            defers = self.deferral.allows(spooled, self._hosts.up())
            if others_wait := self._others_wait(upload):
                self.deferral.note_busy()
            if defers and others_wait and targets and len(holders) >= code.write_quorum:
                self.deferral.note_deferred(spooled)
                self._inventory.changed.fire()  # for repair to hear of it
                targets, deferred = {}, True
            sparing = defers and (others_wait or self._is_slow(upload))
            expected_s = _DEFERRAL_PATIENCE * spooled.length / self.rate.bytes_per_s
            patient = sparing and others_wait and trio.current_time() < started + expected_s
            due = self._due(upload, holders, targets, sparing, patient)
            upload.held_back = len(due) < len(targets)
            for index, link in due.items():
                upload.sending[index] = link
                senders.start_soon(self._send, upload, index, blocks[index], failures)
            prompt = upload.held_back or any(not link.lagging for link in upload.sending.values())
            if len(holders) >= code.write_quorum:
                # A moment's wait lets the log name all n hosts in the usual case.
                now = trio.current_time()
                quorum_at = quorum_at or now
                urgent = sparing or (self._hurrying and self._is_slow(upload))
                waited = now - quorum_at > (now - started) / 2
                if not upload.stored and (not prompt or urgent or waited):
                    upload.stored = True
                    self.stored_count += 1
                    self._progress.fire()
                    self._moved.fire()
                if not prompt:
                    return
                if urgent and sum(each.stored for each in self._backlog.values()) <= _MAX_HELD_BACK:
                    release_permit()
            elif not upload.sending:
                refusals = {link: error for link, error in failures.items() if link.up}
                if len(self._hosts.up()) >= code.write_quorum:
                    self._fail(upload, _explain(refusals))
                return
            await self._moved.wait(LATE_S / 4)

    def _others_wait(self, upload: Upload) -> bool:
        """Whether the line has more of the user's data to carry after this segment."""
        if self.deferral.expects_more(upload.spooled):
            return True
        others = (each for each in self._backlog.values() if each is not upload)
        return any(not (each.stored or each.spooled.is_copy) for each in others)

    def _is_slow(self, upload: Upload) -> bool:
        rate = self.rate
        return rate.measured and upload.spooled.length >= rate.bytes_per_s * _SLOW_SEGMENT_S

    def _due(
        self,
        upload: Upload,
        holders: dict[int, Link],
        targets: dict[int, Link],
        sparing: bool,
        patient: bool,
    ) -> dict[int, Link]:
        """Those of the targets to start on now. A block that has set out cannot be overtaken.

        So blocks beyond the quorum wait until earlier segments are stored, and during an fsync
        or if `sparing` until all are. They do not wait for a few hosts that may be slower than the
        line, unless `patient`.
        """
        if not targets or not (sparing or self._is_slow(upload)):
            return targets
        code = upload.spooled.code
        unstored = [each for each in self._backlog.values() if not each.stored]
        first = upload.stored or next(iter(unstored), None) is upload
        if first and not (self._hurrying or sparing):
            return targets
        sending = [link for each in unstored for link in each.sending.values()]
        busy = {link for link in sending if not link.lagging}
        if upload.stored:
            return {} if busy else targets
        on_course = len(holders) + sum(not link.lagging for link in upload.sending.values())
        prompt = [(index, link) for index, link in targets.items() if not link.lagging]
        prompt.sort(key=lambda target: sending.count(target[1]))  # so that all finish together
        needed = dict(prompt[: max(0, code.write_quorum - on_course)])
        line_is_full = patient or len(busy.union(needed.values())) > code.n - code.write_quorum
        return needed if line_is_full and on_course + len(needed) >= code.write_quorum else targets

    def _targets(
        self, upload: Upload, holders: dict[int, Link], failures: dict[Link, HostError]
    ) -> dict[int, Link]:
        """Hosts for the blocks that are neither stored nor on their way."""
        assert upload.layout
        code, homes = upload.layout.code, upload.layout.homes
        placed = holders | upload.sending
        if len(placed) == code.n:
            return {}
        usable = [
            link
            for link in placement.preference(upload.spooled.id, self._hosts.up())
            if link not in failures and link not in placed.values()
        ]
        willing = [
            link
            for link in usable
            if not link.lagging or link.uploading_bytes < _LAGGARD_BACKLOG_BYTES
        ]
        if len(placed) + len(willing) < code.write_quorum:
            willing = usable
        targets = {}
        for index in sorted(set(range(code.n)) - placed.keys()):
            at_home = [link for link in willing if link.member.slot == homes[index]]
            # A host whose own block lies elsewhere is as free as one that is no home.
            awaited = {homes[other] for other in range(code.n) if other not in placed}
            spares = [link for link in willing if link.member.slot not in awaited]
            if link := placement.pick(code, at_home or spares, list(placed.values())):
                targets[index] = placed[index] = link
        return targets

    async def _send(
        self, upload: Upload, index: int, block: Block, failures: dict[Link, HostError]
    ) -> None:
        link = upload.sending[index]
        try:
            await self._admit(link)
            await put_block(link, upload.spooled.id, index, block)
        except HostError as error:
            failures[link] = error
        else:
            assert upload.layout
            upload.layout = upload.layout.sound((index, link.member.id))
            self._inventory.mark_sound(upload.spooled.id, (index, link.member.id))
        del upload.sending[index]
        self._moved.fire()


def _unreadable(error: Exception) -> CorefsError:
    return Unavailable(
        f"Data that waits on this client cannot be read: {error}. Check its disk, then unmount "
        "and mount again, which delivers the rest."
    )


def _explain(refusals: dict[Link, HostError]) -> CorefsError:
    full = [link.member.name for link, error in refusals.items() if isinstance(error, HostFull)]
    if full:
        return NoSpace(
            f"Hosts are full: {', '.join(full)}. Free space on them, add a host, "
            "or delete the files that did not fit."
        )
    causes = "".join(f" {link.member.name}: {error}." for link, error in refusals.items())
    return Unavailable(f"Too few hosts took a segment.{causes} See `corefs host check`.")
