"""A file of the cache: some of one segment's ciphertext, each byte at its place in the segment.

An index follows the segment's end: a CRC-32, a count, and that many 32-bit offsets at which the
stretches that are present begin and end. The index is only a hint, as nothing here is synced and
several processes may write at once. The reader authenticates what it gets.
"""

import os
import struct
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Self

from zlib_ng.zlib_ng import crc32

from backends.contract import Buffer
from corefs_fuse import runtime, syscalls
from corefs_fuse.store.segment import SegmentRef

_INDEX_HEADER = struct.Struct("=II")
_MAX_INDEX_BYTES = 2**20
_BLIND_READ_BYTES = 256 * 1024  # read on the event loop, where a wait cannot be foreseen
_SEGMENTS_KEPT_OPEN = 32


class CacheFile:
    """One segment's file in the cache, open. Every call may raise `OSError`."""

    def __init__(self, path: str, segment_bytes: int, create: bool = False) -> None:
        flags = os.O_RDWR | os.O_NOFOLLOW | (os.O_CREAT if create else 0)
        self._descriptor = os.open(path, flags, 0o600)
        self._segment_bytes = segment_bytes
        try:
            self._bounds = self._read_index()
        except OSError:
            os.close(self._descriptor)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        os.close(self._descriptor)

    def _read_index(self) -> "array[int]":
        size_bytes = os.fstat(self._descriptor).st_size - self._segment_bytes
        if _INDEX_HEADER.size <= size_bytes <= _MAX_INDEX_BYTES:
            index = os.pread(self._descriptor, size_bytes, self._segment_bytes)
            crc, count = _INDEX_HEADER.unpack_from(index.ljust(_INDEX_HEADER.size))
            offsets = index[_INDEX_HEADER.size :][: 4 * count]
            if len(offsets) == 4 * count and count % 2 == 0 and crc32(offsets) == crc:
                return array("I", offsets)
        return array("I")

    @property
    def held_bytes(self) -> int:
        return sum(stop - start for start, stop in self.stretches())

    @property
    def disk_bytes(self) -> int:
        return os.fstat(self._descriptor).st_blocks * 512

    def stretches(self) -> Iterator[tuple[int, int]]:
        return zip(self._bounds[::2], self._bounds[1::2], strict=True)

    def holds(self, start: int, stop: int) -> bool:
        after = bisect_right(self._bounds, start)
        return after % 2 == 1 and stop <= self._bounds[after]

    def declare(self, stretches: Iterable[tuple[int, int]]) -> None:
        """Add stretches, given by start and stop, to the index."""
        for start, stop in stretches:
            low, high = bisect_left(self._bounds, start), bisect_right(self._bounds, stop)
            # At an odd place, a bound lies within a stretch that is present, and the two join.
            outer = [bound for bound, place in ((start, low), (stop, high)) if place % 2 == 0]
            self._bounds[low:high] = array("I", outer)
        offsets = self._bounds.tobytes()
        header = _INDEX_HEADER.pack(crc32(offsets), len(self._bounds))
        self._write(header + offsets, self._segment_bytes)

    def write(self, parts: Sequence[tuple[int, Buffer]]) -> None:
        for start, data in parts:
            self._write(data, start)
        self.declare((start, start + len(data)) for start, data in parts)

    def _write(self, data: Buffer, start: int) -> None:
        done = 0
        while done < len(data):
            done += os.pwrite(self._descriptor, memoryview(data)[done:], start + done)

    def read_now(self, start: int, stop: int) -> Buffer | None:
        """Read a stretch, unless that would mean a wait for the disk."""
        buffer = bytearray(stop - start)
        try:
            count = syscalls.read_cached(self._descriptor, buffer, start)
        except BlockingIOError:
            return None
        except OSError:  # some filesystems, such as tmpfs, cannot tell
            small = len(buffer) <= _BLIND_READ_BYTES
            count = os.preadv(self._descriptor, [buffer], start) if small else 0
        return buffer if count == len(buffer) else None

    async def read(self, start: int, stop: int) -> Buffer:
        """Read a stretch, which may come up short. Only a wait for the disk goes to a thread."""
        return self.read_now(start, stop) or await runtime.compute(
            lambda: os.pread(self._descriptor, stop - start, start)
        )

    def touch(self) -> None:
        """Note the time of this use as the file's mtime, which outlasts the process."""
        now_ns = runtime.now_ns()
        os.utime(self._descriptor, ns=(now_ns, now_ns))

    def sync(self) -> None:
        os.fsync(self._descriptor)


class OpenFiles:
    """The files of the segments that were read last. Use one only until the next `await`.

    Call `close` often: they miss what other processes add, and keep their room even if deleted.
    """

    def __init__(self, open_files: Callable[[SegmentRef], Iterable[CacheFile]]) -> None:
        self._open_files = open_files
        self._files: dict[SegmentRef, list[CacheFile]] = {}  # the latest last
        self._touched: CacheFile | None = None

    def file_with(self, ref: SegmentRef, start: int, stop: int) -> CacheFile | None:
        """A file whose index lists a stretch. Its mtime then puts it after all used before."""
        if (files := self._files.pop(ref, None)) is None:
            if len(self._files) >= _SEGMENTS_KEPT_OPEN:
                self.forget(next(iter(self._files)))
            files = list(self._open_files(ref))
        self._files[ref] = files
        for file in files:
            if file.holds(start, stop):
                if file is not self._touched:
                    self._touched = file
                    with suppress(OSError):
                        file.touch()
                return file
        return None

    def forget(self, ref: SegmentRef) -> None:
        for file in self._files.pop(ref, ()):
            file.close()

    def close(self) -> None:
        for ref in list(self._files):
            self.forget(ref)
