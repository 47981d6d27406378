"""The disk cache: ciphertext that was read or written, within `cache.size`."""

import errno
import logging
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import trio

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.runtime import Signal
from corefs_fuse.settings import Settings
from corefs_fuse.store.cache_file import CacheFile
from corefs_fuse.store.eviction import Entry, Eviction
from corefs_fuse.store.segment import SegmentRef

log = logging.getLogger(__name__)

_FILE_NAME = re.compile(r"[0-9a-f]{16}-[0-9a-f]{32}")
_WATCH_INTERVAL_S = 2.0
_SLACK_SHARE = 1 / 16  # the directory is gone through once for this much growth
_FREE_SHARE, _MAX_FREE_BYTES = 1 / 10, 2 * 2**30  # what the cache leaves of its disk


def name_of(ref: SegmentRef) -> str:
    """The digests tell apart two segments to which a restored client gave one id and one salt."""
    digest = 0
    for each in ref.digests:
        digest ^= int.from_bytes(each)
    return f"{ref.id:016x}-{digest:032x}"


def _list(directory: str) -> list[Entry]:
    entries = []
    with suppress(OSError), os.scandir(directory) as listing:
        for file in listing:
            with suppress(OSError):
                if _FILE_NAME.fullmatch(file.name):
                    status = file.stat(follow_symlinks=False)
                    entries.append(Entry(status.st_mtime_ns, file.name, status.st_blocks * 512))
    return entries


class Cache:
    """One file for each segment. All that it knows is in them, so processes can share it.

    Any file may be damaged or gone at any time, and no failure of the disk reaches a reader.
    """

    def __init__(self, volume_directory: Path, volume_id: bytes, settings: Settings) -> None:
        home = Path(settings.cache_directory or volume_directory / "cache")
        self.directory = home / volume_id.hex()
        self.size_bytes = 0  # on disk, as far as this process has seen
        self._files = str(self.directory)
        self._settings = settings
        self._eviction = Eviction()
        self._grown_bytes = 0  # since the directory was last gone through
        self._trim_due = Signal()
        self._trimming = trio.Lock()
        self._failing = False

    @property
    def limit_bytes(self) -> int:
        return self._settings.cache_size_bytes

    def _spare_bytes(self) -> int:
        """The room on the disk beyond what the cache leaves free. It may be negative."""
        for directory in (self.directory, *self.directory.parents):
            with suppress(OSError):
                status = os.statvfs(directory)
                left_bytes = min(status.f_blocks * status.f_frsize * _FREE_SHARE, _MAX_FREE_BYTES)
                return int(status.f_bavail * status.f_frsize - left_bytes)
        return 0

    def files_of(self, ref: SegmentRef) -> Iterator[CacheFile]:
        """The files that have some of a segment. Use each in a `with`."""
        if self.limit_bytes:
            with suppress(OSError):
                yield CacheFile(f"{self._files}/{name_of(ref)}", ref.length)

    def note_hit(self, ref: SegmentRef, file: CacheFile, size_bytes: int) -> None:
        self._eviction.note_use(name_of(ref), size_bytes, False, self.limit_bytes)
        file.touch()

    @contextmanager
    def _tolerating_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self._failing:
                log.warning("the cache in %s cannot be written: %s", self.directory, error)
            self._failing = True

    def _make_directory(self) -> None:
        if not os.path.isdir(self._files):
            self.directory.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.directory.mkdir(mode=0o700, exist_ok=True)

    def _note_growth(self, ref: SegmentRef, size_bytes: int) -> None:
        self._eviction.note_use(name_of(ref), size_bytes, True, self.limit_bytes)
        self.size_bytes += size_bytes
        self._grown_bytes += size_bytes
        if self._needs_trim():
            self._trim_due.fire()

    def put(self, ref: SegmentRef, parts: Sequence[tuple[int, Buffer]]) -> None:
        """Keep stretches of a segment, each given with its start, if there is room."""
        if not self.limit_bytes:
            return
        if self._spare_bytes() < 0:
            self._trim_due.fire()
            return
        with self._tolerating_failure():
            self._make_directory()
            with CacheFile(f"{self._files}/{name_of(ref)}", ref.length, create=True) as file:
                before_bytes = file.disk_bytes
                file.write(parts)
                file.touch()
                self._note_growth(ref, file.disk_bytes - before_bytes)

    def adopt(self, ref: SegmentRef, source: str) -> None:
        """Take over a file that holds a whole segment. On the same disk, nothing is copied."""
        if self.limit_bytes < ref.length or self._spare_bytes() < 0:
            return
        path = f"{self._files}/{name_of(ref)}"
        with self._tolerating_failure():
            self._make_directory()
            try:
                os.rename(source, path)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                shutil.copy(source, path)
            with CacheFile(path, ref.length) as file:
                file.declare([(0, ref.length)])
                file.touch()
                self._note_growth(ref, file.disk_bytes)

    def discard(self, ref: SegmentRef) -> None:
        """Free the room of a segment that is dead."""
        path = f"{self._files}/{name_of(ref)}"
        with suppress(OSError):
            size_bytes = os.stat(path).st_blocks * 512
            os.unlink(path)
            self.size_bytes = max(0, self.size_bytes - size_bytes)

    def _needs_trim(self) -> bool:
        """Other processes may be filling the directory too, so growth alone calls for a look."""
        limit_bytes = self.limit_bytes
        return self.size_bytes > limit_bytes or self._grown_bytes > limit_bytes * _SLACK_SHARE

    async def trim(self) -> None:
        """Measure the cache, and evict until it fits its limit and its disk."""
        async with self._trimming:
            self._grown_bytes = 0
            entries = await runtime.compute(lambda: _list(self._files))
            size_bytes = sum(entry.size_bytes for entry in entries)
            capacity_bytes = max(0, min(self.limit_bytes, size_bytes + self._spare_bytes()))
            evicted = []
            if size_bytes > capacity_bytes:
                for entry in self._eviction.order(entries, capacity_bytes):
                    if size_bytes <= capacity_bytes * (1 - _SLACK_SHARE):
                        break
                    evicted.append(entry.name)
                    size_bytes -= entry.size_bytes
                await self._remove(evicted)
            self.size_bytes = size_bytes + self._grown_bytes

    async def _remove(self, names: list[str]) -> None:
        def remove() -> None:
            for name in names:
                with suppress(OSError):
                    os.unlink(f"{self._files}/{name}")

        for name in names:
            self._eviction.forget(name)
        await runtime.compute(remove)

    async def run(self) -> None:
        """Keep within bounds, also when the setting changes or other programs fill the disk."""
        await self.trim()
        while True:
            if not self._needs_trim():
                await self._trim_due.wait(_WATCH_INTERVAL_S)
            if self._needs_trim() or (self.size_bytes and self._spare_bytes() < 0):
                await self.trim()

    async def close(self) -> None:
        if self._needs_trim():
            await self.trim()
