"""Room for writes: on the hosts, in the spool and on the client's disk."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import trio

from corefs_fuse.coding.capacity import capacity_bytes
from corefs_fuse.errors import NoSpace, Unavailable
from corefs_fuse.log.backlog import CHANGE_BYTES
from corefs_fuse.log.committer import Committer
from corefs_fuse.log.records import MAX_FILE_BYTES, MAX_LOG_BYTES
from corefs_fuse.log.transactions import TransactionManager
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.settings import Settings
from corefs_fuse.store.cache import Cache
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.placement import takers
from corefs_fuse.store.rooms import best_rooms, likely_rooms, with_zones
from corefs_fuse.store.segment import target_bytes
from corefs_fuse.store.spool import Spool
from corefs_fuse.store.uploader import Uploader
from corefs_fuse.vfs.files import Files

_MAX_RECORD_BYTES = MAX_FILE_BYTES // 8
_CHECK_EVERY_BYTES = 512 * 1024
_MOST_CHECKS_SPARED = 8  # in a row, while every limit is far
_MAX_TXN_BYTES = 50_000 * CHANGE_BYTES
_MIN_BACKLOG_BYTES = 2**20
_REPEATING_S = 2.0  # after repeated data, the next is likely to need no upload either
# Above the paced backlog, writers together go on at this share of the line. So a small write does
# not wait for a whole segment of another program's to get through.
_TRICKLE_SHARE = 1 / 5


class Usage(NamedTuple):
    """In bytes of file data. `free_bytes` is None if no host tells how much room it has."""

    used_bytes: int
    free_bytes: int | None


class Admission:
    """Decides whether a write goes ahead, waits or fails. Ask before a change, not within it."""

    def __init__(
        self,
        meta: Metadata,
        hosts: Hosts,
        spool: Spool,
        uploader: Uploader,
        files: Files,
        transactions: TransactionManager,
        committer: Committer,
        cache: Cache,
        settings: Settings,
    ) -> None:
        self._meta = meta
        self._hosts = hosts
        self._spool = spool
        self._uploader = uploader
        self._files = files
        self._transactions = transactions
        self._committer = committer
        self._settings = settings
        self._cache = cache
        self._allowance_bytes = 0
        self._paced_writers = 0
        self._reckoned: tuple[object, float] = (None, 0.0)

    def _unsent_bytes(self) -> int:
        return self.unsealed_bytes() + self._uploader.unstored_bytes

    def unsealed_bytes(self) -> int:
        """What has been written, and is not yet in a sealed segment."""
        return self._files.buffered_bytes + (self._spool.open.length if self._spool.open else 0)

    def _capacity_bytes(self) -> float:
        """The most that the hosts may take. It is worked out anew only when a host has changed."""
        membership, links = self._hosts.membership, self._hosts.links.values()
        facts = membership, [(h.up, h.space, h.stored_bytes, len(h.same_disk)) for h in links]
        if facts != self._reckoned[0]:
            rooms = with_zones(best_rooms(takers(links)))
            self._reckoned = facts, capacity_bytes(membership.code, rooms)
        return self._reckoned[1]

    def _free_on_hosts(self) -> float:
        return self._capacity_bytes() - self._unsent_bytes()

    def usage(self) -> Usage:
        rooms = with_zones(likely_rooms(takers(self._hosts.links.values())))
        free = capacity_bytes(self._hosts.membership.code, rooms) - self._unsent_bytes()
        used_bytes = self._meta.catalog.total_length() + self._committer.pending_bytes
        return Usage(used_bytes, max(0, int(free)) if free < math.inf else None)

    def hosts_full(self, size_bytes: int = _CHECK_EVERY_BYTES) -> bool:
        return self._free_on_hosts() < size_bytes

    async def fits(self, size_bytes: int) -> bool:
        """Whether the hosts have room for so much more. They are asked before the answer is no."""
        if not size_bytes or not self.hosts_full(size_bytes):
            return True
        await self._measure_hosts()
        return not self.hosts_full(size_bytes)

    async def _measure_hosts(self) -> None:
        """Blocks on their way may be counted twice, so the figure is exact only once they land."""
        wait = self._committer.waiter()
        with suppress(Unavailable, NoSpace):
            while not self._uploader.idle:
                await wait()
        await self._hosts.probe(1.0)

    def _local_free_bytes(self) -> int:
        return self._spool.free_bytes() - self._files.buffered_bytes

    def client_disk_full(self) -> bool:
        """Whether transactions fail, or writes would even with the spool empty."""
        return (
            self._transactions.disk_full or self._spool.free_bytes() + self._spool.size_bytes <= 0
        )

    def _txn_due(self) -> bool:
        """Cutting just as the buffers would fill a segment leaves no short one behind."""
        limit_bytes = self._settings.spool_limit_bytes
        fills = self.unsealed_bytes() >= target_bytes(self._hosts.membership.code)
        return (
            self._transactions.open_bytes > limit_bytes // (4 if fills else 2)
            or self._transactions.change_bytes > _MAX_TXN_BYTES
        )

    def _outgrows_last_room(self, free_bytes: float) -> bool:
        """Whether to cut a segment short, as the last room may lie in small parts on many hosts."""
        membership, unsealed_bytes = self._hosts.membership, self.unsealed_bytes()
        spares = len(membership.members) - membership.code.n
        return unsealed_bytes >= _CHECK_EVERY_BYTES and 2 * spares * unsealed_bytes > free_bytes > 0

    def _paced_backlog_bytes(self) -> float:
        """What the line carries in `spool.max_wait`. While nothing is sent, nothing is paced."""
        max_wait_s = self._settings.spool_max_wait_s
        drop = self._transactions.last_drop
        repeating = drop and drop.age_s < _REPEATING_S and not self._uploader.backlog_bytes
        if not max_wait_s or repeating or not self._committer.sending:
            return math.inf
        return max(self._uploader.rate.bytes_per_s * max_wait_s, _MIN_BACKLOG_BYTES)

    def _is_ahead_of_line(self) -> bool:
        return self.unsealed_bytes() + self._uploader.backlog_bytes >= self._paced_backlog_bytes()

    @property
    def _paced_segments(self) -> int:
        """With two in the backlog, the line has one to carry while the next is written.

        Two that go to different hosts may end together, so deferring takes a third.
        """
        return 3 if self._settings.upload_defer else 2

    async def _pace(self, size_bytes: int) -> None:
        if self.unsealed_bytes() >= self._paced_backlog_bytes() / self._paced_segments:
            self._committer.end_transaction()
        if not size_bytes or not self._is_ahead_of_line():
            return
        self._paced_writers += 1
        bytes_per_s = self._uploader.rate.bytes_per_s * _TRICKLE_SHARE / self._paced_writers
        try:
            with (
                self._uploader.deferral.writer_waiting(),
                trio.move_on_after(size_bytes / bytes_per_s),
            ):
                while self._is_ahead_of_line():
                    await self._committer.progress.wait()
        finally:
            self._paced_writers -= 1

    def try_admit(self, size_bytes: int) -> bool:
        """Tell at no cost whether a write may go ahead. If not, `admit` decides."""
        self._allowance_bytes -= size_bytes + CHANGE_BYTES
        return self._allowance_bytes >= 0

    async def admit(self, size_bytes: int, use_reserve: bool = False) -> None:
        """Wait while the hosts lag. Raise if they are full, or the backlog cannot shrink."""
        committer, spool = self._committer, self._spool
        self._allowance_bytes = 0
        free_bytes = self._free_on_hosts()
        if not (use_reserve or free_bytes >= size_bytes or await self.fits(size_bytes)):
            raise NoSpace("The hosts are full. Delete files, or add a host.")
        if not use_reserve and self._meta.journal.size_bytes > MAX_LOG_BYTES:
            raise NoSpace(
                "The log is full, as no checkpoint fits on the hosts. Free space on them."
            )
        limit = self._settings.spool_limit_bytes
        if self._txn_due() or self._outgrows_last_room(free_bytes):
            committer.end_transaction()
        if not use_reserve:
            await self._pace(size_bytes)
        local_bytes = self._local_free_bytes()
        if self._cache.size_bytes and local_bytes < size_bytes:
            await self._cache.trim()

        def full() -> bool:
            cut_bytes = self._transactions.backlog.size_bytes
            return (
                spool.size_bytes + cut_bytes >= limit
                or cut_bytes >= _MAX_RECORD_BYTES
                or self._local_free_bytes() < size_bytes
            )

        if full():
            committer.retry_now()
            with self._uploader.deferral.writer_waiting():
                await self._wait_while(full)
        line_bytes = self._paced_backlog_bytes()
        unsealed_bytes = self.unsealed_bytes()
        ahead_bytes = unsealed_bytes + self._uploader.backlog_bytes - line_bytes
        if use_reserve or not (free_bytes < _CHECK_EVERY_BYTES or ahead_bytes >= 0):
            # How far the nearest limit is, or the next point at which a transaction may be due.
            far_bytes = min(
                min(free_bytes, local_bytes) / 64,
                limit - spool.size_bytes - self._transactions.backlog.size_bytes - unsealed_bytes,
                -ahead_bytes,
                min(line_bytes / self._paced_segments, target_bytes(self._hosts.membership.code))
                - unsealed_bytes,
            )
            spared_bytes = min(far_bytes - size_bytes, _MOST_CHECKS_SPARED * _CHECK_EVERY_BYTES)
            self._allowance_bytes = int(max(spared_bytes, _CHECK_EVERY_BYTES))

    async def _wait_while(self, full: Callable[[], bool]) -> None:
        committer, spool = self._committer, self._spool
        wait = committer.waiter()
        while True:
            committer.end_transaction()
            if not full():
                return
            if not committer.pending_bytes and not spool.size_bytes:
                raise NoSpace(f"The disk that holds {spool.directory} is full. Free some space.")
            await wait()
            if not full():
                return
