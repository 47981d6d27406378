"""The disk cache: ciphertext that was read or written, within `cache.size`."""

import errno
import hashlib
import logging
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

import trio

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.errors import NoSpace
from corefs_fuse.runtime import Signal
from corefs_fuse.settings import Settings
from corefs_fuse.store.cache_file import CacheFile, OpenFiles
from corefs_fuse.store.cache_queue import Batch, CacheQueue
from corefs_fuse.store.chunks import Piece
from corefs_fuse.store.eviction import Entry, Eviction
from corefs_fuse.store.segment import SegmentRef

log = logging.getLogger(__name__)

_FILE_NAME = re.compile(r"[0-9a-f]{16}-[0-9a-f]{32}")
_WATCH_INTERVAL_S = 2.0
_SLACK_SHARE = 1 / 16  # the directory is gone through once for this much growth
_WANTED_SHARE = 3 / 4  # of a pinned file, or it is written anew
_TAG = b"Signature: 8a477f597d28d172789f06886806bc55\n# The cache of a corefs volume.\n"
_FREE_SHARE, _MAX_FREE_BYTES = 1 / 10, 2 * 2**30  # what the cache leaves of its disk
_OWNER = "owner"  # in a directory of pinned files, a link to its volume directory's list of pins


@lru_cache(maxsize=64)
def name_of(ref: SegmentRef) -> str:
    """The name of a segment's file. Its digests tell it from another with the same id and salt."""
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
    """Keeps parts of segments on the client's disk, and evicts them.

    One file for each segment. All that it knows is in them, so processes can share it.

    Any file may be damaged or gone at any time, and no failure of the disk reaches a reader. Pinned
    chunks have files of their own, in a directory from which nothing is evicted. Where volume
    directories may share the cache, each has such a directory to itself.
    """

    def __init__(self, pin_list: Path, volume_id: bytes, settings: Settings) -> None:
        """`pin_list` is the file in the volume directory that names what is pinned."""
        home = Path(settings.cache_directory or pin_list.parent / "cache")
        self.directory = home / volume_id.hex()
        self.bypassed = False  # whether reads are to find nothing here
        self.size_bytes = 0  # on disk, as far as this process has seen
        self.pinned_bytes = 0  # a part of that
        self.queue = CacheQueue(self._put)
        self._files = str(self.directory)
        # A directory that the user has chosen may hold other things.
        self._tag = (self.directory if settings.cache_directory else home) / "CACHEDIR.TAG"
        self._pinned = f"{self.directory}/pinned"
        self._owner = os.path.realpath(pin_list) if settings.cache_directory else None
        if self._owner:
            self._pinned += "-" + hashlib.sha256(os.fsencode(self._owner)).hexdigest()[:16]
        self._unsettled: dict[SegmentRef, None] = {}  # pinned, and not yet synced
        self._settings = settings
        self._eviction = Eviction()
        self._open = OpenFiles(self.files_of)
        self._grown_bytes = 0  # since the directory was last gone through
        self._trim_due = Signal()
        self._trimming = trio.Lock()
        self._failing = self._unmeasured = False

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
        for directory in (
            (self._files, self._pinned) if self.limit_bytes and not self.bypassed else ()
        ):
            try:
                file = CacheFile(f"{directory}/{name_of(ref)}", ref.length)
            except OSError:
                continue
            yield file

    def file_with(self, ref: SegmentRef, piece: Piece) -> CacheFile | None:
        """A file whose index lists a piece. It stays open, for use until the next `await`."""
        return self._open.file_with(ref, piece.start, piece.stop) if self.limit_bytes else None

    def note_hit(self, ref: SegmentRef, size_bytes: int) -> None:
        self._eviction.note_use(name_of(ref), size_bytes, False, self.limit_bytes)

    @contextmanager
    def _tolerating_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                self._unmeasured = True  # some part of a file may have been left
            elif not self._failing:
                log.warning("the cache in %s cannot be written: %s", self.directory, error)
                self._failing = True

    def _make_directory(self) -> None:
        if not os.path.isdir(self._files):
            self.directory.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.directory.mkdir(mode=0o700, exist_ok=True)
            self._put_tag()

    def _put_tag(self) -> None:
        """Have backup programs pass over the cache, if there is one."""
        with suppress(OSError):
            if not self._tag.is_file() or self._tag.stat().st_size != len(_TAG):
                self._tag.write_bytes(_TAG)

    def _note_growth(self, ref: SegmentRef, size_bytes: int) -> None:
        self._open.forget(ref)
        self._eviction.note_use(name_of(ref), size_bytes, True, self.limit_bytes)
        self.size_bytes += size_bytes
        self._grown_bytes += size_bytes
        if self._needs_trim():
            self._trim_due.fire()

    async def _put(self, batch: Batch) -> None:
        """Keep stretches of segments, if there is room."""
        if not self.limit_bytes:
            return
        if self._spare_bytes() < 0:
            self._trim_due.fire()
            return
        grown_bytes = {}

        def write() -> None:
            for ref, parts in batch.items():
                with self._tolerating_failure():
                    self._make_directory()
                    path = f"{self._files}/{name_of(ref)}"
                    with CacheFile(path, ref.length, create=True) as file:
                        before_bytes = file.disk_bytes
                        file.write(parts)
                        file.touch()
                        grown_bytes[ref] = file.disk_bytes - before_bytes

        await runtime.compute(write)
        for ref, size_bytes in grown_bytes.items():
            self._note_growth(ref, size_bytes)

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
        self._unlink(self._files, ref)
        self.pinned_bytes = max(0, self.pinned_bytes - self._unlink(self._pinned, ref))

    def _unlink(self, directory: str, ref: SegmentRef) -> int:
        """Delete a segment's file, and return the room that this frees."""
        path = f"{directory}/{name_of(ref)}"
        self._open.forget(ref)
        try:
            size_bytes = os.stat(path).st_blocks * 512
            os.unlink(path)
        except OSError:
            return 0
        self.size_bytes = max(0, self.size_bytes - size_bytes)
        return size_bytes

    def pinned_file(self, ref: SegmentRef, create: bool = False) -> CacheFile:
        return CacheFile(f"{self._pinned}/{name_of(ref)}", ref.length, create)

    def not_pinned(self, ref: SegmentRef, pieces: list[Piece]) -> list[Piece]:
        """Those pieces that the pinned file lacks, going by its index alone."""
        with suppress(OSError), self.pinned_file(ref) as file:
            return [piece for piece in pieces if not file.holds(piece.start, piece.stop)]
        return pieces

    def _make_pinned_directory(self) -> None:
        self._make_directory()
        os.makedirs(self._pinned, 0o700, exist_ok=True)
        if self._owner:
            with suppress(OSError):  # it is there already, or the disk has no links
                os.symlink(self._owner, f"{self._pinned}/{_OWNER}")

    def pin(
        self, ref: SegmentRef, parts: Sequence[tuple[int, Buffer]], replaces_pinned: bool = False
    ) -> None:
        """Keep stretches, each given with its start, for good. Raise `NoSpace` if it fails.

        What `replaces_pinned` data may go over the limit, since the old copy is soon discarded.
        """
        size_bytes = sum(len(data) for _, data in parts)
        try:
            self._make_pinned_directory()
            with self.pinned_file(ref, create=True) as file:
                if not all(file.holds(start, start + len(data)) for start, data in parts):
                    self._require_room(size_bytes, replaces_pinned)
                before_bytes = file.disk_bytes
                file.write(parts)
                grown_bytes = file.disk_bytes - before_bytes
        except OSError as error:
            raise NoSpace(f"The cache cannot be written: {error}. Check its disk.") from error
        self.pinned_bytes += grown_bytes
        self._unsettled[ref] = None
        self._note_growth(ref, grown_bytes)

    def _require_room(self, size_bytes: int, beyond_limit: bool) -> None:
        if self.pinned_bytes + size_bytes > self.limit_bytes and not beyond_limit:
            raise NoSpace("The pinned files have outgrown cache.size. Raise it, or unpin some.")
        if self._spare_bytes() + self.size_bytes - self.pinned_bytes < size_bytes:
            raise NoSpace(f"The disk that holds {self.directory} is nearly full. Free some space.")

    async def settle_pinned(self, ref: SegmentRef) -> None:
        """Sync what was pinned of a segment, and drop its other file unless that holds more."""
        self._unsettled.pop(ref, None)
        with suppress(OSError), self.pinned_file(ref) as pinned:
            await runtime.compute(pinned.sync)
            with CacheFile(f"{self._files}/{name_of(ref)}", ref.length) as other:
                if all(pinned.holds(*stretch) for stretch in other.stretches()):
                    self._unlink(self._files, ref)

    async def _settle_all(self) -> None:
        for ref in list(self._unsettled):
            await self.settle_pinned(ref)

    async def unpin_all_but(
        self, wanted: Mapping[SegmentRef, list[Piece]], too_new: Callable[[int], bool]
    ) -> None:
        """Leave all else to eviction, except in segments that are `too_new` for `wanted`."""
        refs = {name_of(ref): ref for ref in wanted}
        changed = False
        for entry in await runtime.compute(lambda: _list(self._pinned)):
            if too_new(int(entry.name[:16], 16)):
                continue
            with suppress(OSError):
                if ref := refs.get(entry.name):
                    changed |= await self._thin_out(ref, wanted[ref])
                else:
                    changed = True
                    self._unpin(self._pinned, entry)
        if changed:
            await self.trim()

    def _unpin(self, directory: str, entry: Entry) -> None:
        pinned, other = f"{directory}/{entry.name}", f"{self._files}/{entry.name}"
        if os.path.exists(other) and os.stat(other).st_blocks * 512 > entry.size_bytes:
            os.unlink(pinned)
        else:
            os.replace(pinned, other)

    def _unpin_abandoned(self) -> None:
        """Free the pins of volume directories that are gone. One that was moved pins anew."""
        for directory in sorted(self.directory.glob("pinned-*")):
            with suppress(OSError):
                if (directory / _OWNER).is_symlink() and not (directory / _OWNER).exists():
                    for entry in _list(str(directory)):
                        self._unpin(str(directory), entry)
                    shutil.rmtree(directory)

    async def _thin_out(self, ref: SegmentRef, pieces: list[Piece]) -> bool:
        """Write a pinned file anew if much of it is no longer wanted. Tell whether it was."""
        with self.pinned_file(ref) as file:
            held = [piece for piece in pieces if file.holds(piece.start, piece.stop)]
            if sum(piece.stop - piece.start for piece in pieces) >= file.held_bytes * _WANTED_SHARE:
                return False
            parts = [(piece.start, await file.read(piece.start, piece.stop)) for piece in held]
        temporary = Path(self._pinned, "next")
        temporary.unlink(missing_ok=True)
        with CacheFile(str(temporary), ref.length, create=True) as file:
            file.write(parts)
            file.sync()
        temporary.replace(f"{self._pinned}/{name_of(ref)}")
        return True

    def _needs_trim(self) -> bool:
        """Whether to measure and evict. Growth alone calls for it, as others may add files too."""
        limit_bytes = self.limit_bytes
        over = self.size_bytes > max(limit_bytes, self.pinned_bytes if limit_bytes else 0)
        return over or self._unmeasured or self._grown_bytes > limit_bytes * _SLACK_SHARE

    async def trim(self) -> None:
        """Measure the cache, and evict until it fits its limit and its disk."""
        await self.queue.flush()
        async with self._trimming:
            self._grown_bytes, self._unmeasured = 0, False
            self._open.close()
            if not self.limit_bytes:
                await self._empty(self._pinned)
            entries, pinned = await runtime.compute(
                lambda: (_list(self._files), _list(self._pinned))
            )
            self.pinned_bytes = sum(entry.size_bytes for entry in pinned)
            size_bytes = sum(entry.size_bytes for entry in entries)
            room_bytes = min(self.limit_bytes - self.pinned_bytes, size_bytes + self._spare_bytes())
            if size_bytes > max(room_bytes, 0):
                evicted = []
                for entry in self._eviction.order(entries, room_bytes):
                    if size_bytes <= room_bytes * (1 - _SLACK_SHARE):
                        break
                    evicted.append(entry)
                    size_bytes -= entry.size_bytes
                await self._remove(self._files, evicted)
            self.size_bytes = size_bytes + self.pinned_bytes + self._grown_bytes

    async def clear(self) -> None:
        """Delete all that is not pinned."""
        await self.queue.flush()
        await self._empty(self._files)
        await self.trim()

    async def _empty(self, directory: str) -> None:
        await self._remove(directory, await runtime.compute(lambda: _list(directory)))

    async def _remove(self, directory: str, entries: list[Entry]) -> None:
        def remove() -> None:
            for entry in entries:
                with suppress(OSError):
                    os.unlink(f"{directory}/{entry.name}")

        for entry in entries:
            self._eviction.forget(entry.name)
        if entries:
            await runtime.compute(remove)
        self._open.close()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.queue.run)
            nursery.start_soon(self._keep_in_bounds)

    async def _keep_in_bounds(self) -> None:
        """Keep within bounds, also when the setting changes or other programs fill the disk."""
        self._put_tag()
        with suppress(OSError):
            await runtime.compute(self._unpin_abandoned)
        await self.trim()
        while True:
            if not self._needs_trim():
                await self._trim_due.wait(_WATCH_INTERVAL_S)
            self._open.close()
            await self._settle_all()
            if self._needs_trim() or (
                self.size_bytes > self.pinned_bytes and self._spare_bytes() < 0
            ):
                await self.trim()

    async def close(self) -> None:
        self._open.close()
        await self.queue.flush()
        await self._settle_all()
        if self._needs_trim():
            await self.trim()
