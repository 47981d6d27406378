"""Reading the log from the hosts: where each copy ends, and the chain behind the best end."""

from collections.abc import Iterable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import trio

from backends.contract import Host, HostError, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import Unavailable
from corefs_fuse.log.records import MAX_FILE_BYTES, LogFile, Record, Scan, Scanner, parse_file_name
from corefs_fuse.store.identity import LOG_DIRECTORY
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import Link

_FILES_TRIED = 8
_LISTINGS_TRIED = 3
STRETCH_BYTES = 4 * 2**20  # of a file, read at once. What holds no record is read no further
_MAX_DOUBTFUL_BYTES = 16 * 2**20  # of a file, from its first damage on
_VIEW_BYTES = 32 * 2**20  # of the older files, kept in memory
_THREAD_WORTH_BYTES = 32 * 1024  # a hundred small records
# A host can claim that a record is this large without having the key, so such reads take turns.
_LARGE_RECORD_BYTES, _LARGE_READ_PATIENCE_S = 32 * 2**20, 30.0
_large_reads = trio.lowlevel.RunVar[trio.Lock]("large_reads")


@dataclass
class LogCopy:
    """One host's log, as far as its last file shows."""

    link: Link
    files: dict[LogFile, int]  # with their sizes
    last_file: LogFile | None = None
    tail: Scan = field(default_factory=lambda: Scan([], []))
    directory_gone: bool = False

    @property
    def head(self) -> Record | None:
        return self.tail.chain[-1] if self.tail.chain else None

    @property
    def sound(self) -> bool:
        """False if the copy may once have reached further than `head`."""
        ends_well = self.last_file == max(self.files, default=None) and not self.tail.strays
        return ends_well and not self.directory_gone


async def list_files(host: Host) -> dict[LogFile, int] | None:
    """The log's files and their sizes, or None if its directory is gone."""
    try:
        listing = await host.list(LOG_DIRECTORY)
    except NotFound:
        return None
    return {file: size for name, size in listing.items() if (file := parse_file_name(name))}


async def scan_file(keys: Keys, link: Link, file: LogFile, start: int, size: int) -> Scan:
    scanner, needed_bytes = Scanner(keys), 0

    async def take(length: int) -> tuple[int, int] | None:
        async with AsyncExitStack() as stack:
            if length > _LARGE_RECORD_BYTES:
                _large_reads.set(lock := _large_reads.get(trio.Lock()))
                with trio.move_on_after(_LARGE_READ_PATIENCE_S):
                    await stack.enter_async_context(lock)
            with link.use() as host:
                data = bytes(await host.read(file.path, [(start, length)]))
            work = partial(scanner.take, data, size - start - length)
            return work() if length < _THREAD_WORTH_BYTES else await runtime.compute(work)

    while start < size <= MAX_FILE_BYTES and scanner.doubtful_bytes < _MAX_DOUBTFUL_BYTES:
        if not (rest := await take(min(max(needed_bytes, STRETCH_BYTES), size - start))):
            break
        start, needed_bytes = start + rest[0], rest[1]
    return scanner.found


async def read_copy(keys: Keys, link: Link, earlier: LogCopy | None = None) -> LogCopy:
    """Read the end of a host's log. With `earlier`, download only what was added since."""
    for _ in range(_LISTINGS_TRIED - 1):
        with suppress(NotFound):  # the writer trimmed the log under us
            return await _read_copy(keys, link, earlier)
    return await _read_copy(keys, link, None)


async def _read_copy(keys: Keys, link: Link, earlier: LogCopy | None) -> LogCopy:
    with link.use() as host:
        files = await list_files(host)
    if files is None:
        link.poke()  # more may be gone
        return LogCopy(link, {}, directory_gone=True)
    for file in sorted(files, reverse=True)[:_FILES_TRIED]:
        known = earlier.tail.chain if earlier and earlier.last_file == file else []
        known_bytes = sum(len(record.frame) for record in known)
        if 0 < known_bytes <= files[file]:  # a restored file is shorter
            added = await scan_file(keys, link, file, known_bytes, files[file])
            if known_bytes == files[file] or (added.chain and added.chain[0].follows(known[-1])):
                return LogCopy(link, files, file, Scan(known + added.chain, added.strays))
        tail = await scan_file(keys, link, file, 0, files[file])
        if tail.chain:
            return LogCopy(link, files, file, tail)
    return LogCopy(link, files)


class LogView:
    """The best log among some hosts' copies. Any copy may supply any record of it."""

    def __init__(self, keys: Keys, copies: Iterable[LogCopy]) -> None:
        self.trimmed = False  # whether a file has gone since the listing
        self.outvoted: bytes | None = None  # the id of the client's last record, if `head` beat it
        self._keys = keys
        self.copies = sorted(copies, key=lambda c: c.head.rank if c.head else (0, 0), reverse=True)
        self._records = {r.id: r for c in self.copies for r in c.tail.chain + c.tail.strays}
        self._read = {(copy.link, copy.last_file) for copy in self.copies}
        self._loaded: dict[tuple[Link, LogFile], dict[bytes, Record]] = {}  # the oldest first
        self.head = self.copies[0].head if self.copies else None
        # Damage can cut every copy short at a different place.
        by_rank = sorted(self._records.values(), key=lambda r: r.rank)
        children = {(r.parent, r.seq - 1): r for r in by_rank}
        while self.head and (self.head.id, self.head.seq) in children:
            self.head = children[self.head.id, self.head.seq]

    @property
    def sound_copies(self) -> int:
        return sum(copy.sound for copy in self.copies)

    async def _load(self, copy: LogCopy, file: LogFile) -> None:
        try:
            found = await scan_file(self._keys, copy.link, file, 0, copy.files[file])
        except HostError as error:
            self.trimmed |= isinstance(error, NotFound)
        else:
            self._loaded[copy.link, file] = {r.id: r for r in found.chain + found.strays}
        sizes = {each.link: each.files for each in self.copies}
        while sum(sizes[link][name] for link, name in list(self._loaded)[:-1]) > _VIEW_BYTES:
            del self._loaded[oldest := next(iter(self._loaded))]
            self._read.discard(oldest)

    def _known(self, record_id: bytes) -> Record | None:
        places = chain([self._records], reversed(self._loaded.values()))
        return next((place[record_id] for place in places if record_id in place), None)

    async def parent_of(self, record: Record) -> Record:
        if parent := self._known(record.parent):
            return parent
        for copy in self.copies:
            for file in sorted(copy.files, reverse=True):
                if file.first_seq < record.seq and (copy.link, file) not in self._read:
                    self._read.add((copy.link, file))
                    await self._load(copy, file)
                    if parent := self._known(record.parent):
                        return parent
        raise Unavailable(
            f"Record {record.seq - 1} of the log is on none of the hosts that answer. "
            "Bring more hosts back and try again."
        )
