"""How much of this client's log each host holds."""

import logging
from contextlib import suppress
from typing import NamedTuple

from cachetools import LRUCache

from backends.contract import Host, NotFound
from corefs_fuse.errors import Malformed, Unavailable
from corefs_fuse.log.earlier import EarlierLogs
from corefs_fuse.log.forks import Ancestry, Descents
from corefs_fuse.log.reader import STRETCH_BYTES, LogCopy, LogView, read_copy, scan_file
from corefs_fuse.log.records import LogFile, Record, body_of, parse_record
from corefs_fuse.meta.journal import Journal
from corefs_fuse.slices import Sliced
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link

log = logging.getLogger(__name__)


class Coverage(NamedTuple):
    """A copy holds the chain unbroken from its start up to `last_seq`, in these files."""

    last_seq: int
    files: dict[LogFile, int]  # with their sizes


class Copies:
    """Remembers what it has read of each host's log, for as long as the connection lasts."""

    def __init__(self, keys: Keys, chain: Journal, earlier: EarlierLogs) -> None:
        self.chain = chain
        self.earlier = earlier
        self._descents: Descents = LRUCache(256)
        self._keys = keys
        self._read: dict[Link, tuple[Host | None, LogCopy]] = {}
        # The ids of the records in each file that was downloaded, by the file and its size then.
        self._contents: dict[Link, dict[tuple[LogFile, int], list[bytes]]] = {}

    async def read(self, link: Link, afresh: bool = False) -> LogCopy:
        host = link.host
        read_on, earlier = self._read.get(link, (None, None))
        copy = await read_copy(
            self._keys, link, earlier if read_on is host and not afresh else None
        )
        self._read[link] = (host, copy)
        last = max(copy.files, default=None)
        foreign = last and last != copy.last_file and copy.files[last] > STRETCH_BYTES
        if last and foreign and not (earlier and last in earlier.files):
            log.warning(
                "%s on host %s is damaged or not this volume's, and is passed over",
                last.path,
                link.member.name,
            )
        for former in [each for each in self._read if each.scope.cancel_called]:
            self.forget(former)
            self._contents.pop(former, None)
        return copy

    def ballots(self) -> list[int]:
        """Those of the last records that were read."""
        return [copy.head.ballot for _, copy in self._read.values() if copy.head]

    def forget(self, link: Link) -> None:
        self._read.pop(link, None)

    def on_chain(self, record: Record) -> bool:
        return self.chain.record_id(record.seq) == record.id

    def ancestry(self, view: LogView) -> Ancestry:
        return Ancestry(self._keys, self.chain, view, self._descents)

    def record(self, seq: int) -> Record | None:
        return next((parse_record(self._keys, each) for each in self.chain.frames(seq, seq)), None)

    async def is_fork(self, copy: LogCopy, head: Record | None) -> bool:
        """Whether a copy has committed changes that the chain, which ends in `head`, lacks."""
        if not (head and copy.head) or self.on_chain(copy.head):
            return False
        if copy.head.generation < self._keys.generation:
            return False  # a retired key commits nothing
        return await self.ancestry(LogView(self._keys, [copy])).has_changes_beyond(copy.head, head)

    def require_key(self, record: Record) -> None:
        """Raise `KeyReplaced` if the record is under a later key than this process has."""
        if record.generation > self._keys.generation:
            body_of(self._keys, record)

    async def lacks(self, copy: LogCopy, seq: int) -> bool:
        """Whether it is certain that a record of the chain is no part of a copy's history."""
        ancestry, record = self.ancestry(LogView(self._keys, [copy])), self.record(seq)
        return bool(copy.head and record and await ancestry.lacks(copy.head, record))

    async def keep_earlier(self, copies: list[LogCopy]) -> None:
        """Keep the logs of hosts that may have been restored, before they are sent the chain."""
        ancestry = self.ancestry(LogView(self._keys, copies))
        for copy in copies:
            if copy.head and not self.earlier.has(copy.head):
                with suppress(Unavailable, Malformed):
                    await self.earlier.keep(await ancestry.suffix(copy.head))

    async def coverage(self, copy: LogCopy, deep: bool = False) -> Coverage:
        """Invariant 2. Without `deep`, a file of the expected size is taken to be sound."""
        last = next(filter(self.on_chain, reversed(copy.tail.chain)), None)
        if not (copy.sound and last and copy.last_file):
            return Coverage(0, {})
        known = self._contents.get(copy.link, {})
        self._contents[copy.link] = {key: known[key] for key in known.keys() & copy.files.items()}
        files, held_from = {copy.last_file: copy.files[copy.last_file]}, copy.tail.chain[0].seq
        async for file in Sliced(sorted(copy.files, reverse=True)):
            wanted = self.chain.first_seq() < held_from and file.first_seq < held_from
            if wanted and await self._holds(copy, file, held_from - 1, deep):
                files[file], held_from = copy.files[file], file.first_seq
        return Coverage(last.seq, files) if held_from <= self.chain.first_seq() else Coverage(0, {})

    async def _holds(self, copy: LogCopy, file: LogFile, seq: int, deep: bool) -> bool:
        """Whether a file has the chain from its own first record up to `seq`."""
        size_bytes, contents = copy.files[file], self._contents.get(copy.link, {})
        if deep or (file, size_bytes) not in contents:
            if not deep and self._fits(file, size_bytes, seq):
                return True
            records = []
            with suppress(NotFound):
                records = (await scan_file(self._keys, copy.link, file, 0, size_bytes)).chain
            contents[file, size_bytes] = [record.id for record in records]
        place = seq - file.first_seq
        return contents[file, size_bytes][place : place + 1] == [self.chain.record_id(seq)]

    def _fits(self, file: LogFile, size_bytes: int, seq: int) -> bool:
        chain = self.chain
        if (
            file.first_seq < chain.first_seq()
            or chain.bytes_between(file.first_seq, seq) != size_bytes
        ):
            return False
        # A later writer's record can have the size of the one that it took the place of.
        return parse_record(self._keys, chain.frames(seq, seq)[0]).ballot <= file.ballot
