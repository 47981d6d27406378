"""The spool: segments on the client's disk, from their first chunk until they are committed."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import Malformed
from corefs_fuse.store.blocks import Block, encode_segment, padded
from corefs_fuse.store.chunks import Run, decrypt_chunks, encrypt_run
from corefs_fuse.store.keys import SALT_BYTES, Keys
from corefs_fuse.store.segment import SegmentRef, Shape, next_segment_id, target_bytes

# Left on the client's disk for the database, so that deleting files still works.
_LOCAL_RESERVE_BYTES = 8 * 2**20


class SpoolEntry(NamedTuple):
    """A `Spooled` as the local database holds it."""

    id: int
    salt: bytes
    code: tuple[str, int, int]
    length: int
    crc: int


@dataclass
class Spooled:
    """One segment's ciphertext, in a file of its own."""

    id: int
    salt: bytes
    code: CodeSpec
    length: int = 0
    crc: int = 0
    ref: SegmentRef | None = None  # once it has been coded
    is_copy: bool = False  # of data that is stored already

    def entry(self) -> SpoolEntry:
        code = (self.code.name, self.code.n, self.code.k)
        return SpoolEntry(self.id, self.salt, code, self.length, self.crc)

    @classmethod
    def from_entry(cls, entry: SpoolEntry) -> "Spooled":
        return cls(entry.id, entry.salt, CodeSpec(*entry.code), entry.length, entry.crc)


class Spool:
    """Its files are synced only while they cannot be delivered: the hosts make data durable."""

    def __init__(self, directory: Path, keys: Keys, last_stored_id: Callable[[], int]) -> None:
        directory.mkdir(mode=0o700, exist_ok=True)
        self.directory = directory
        self.segments: dict[int, Spooled] = {}
        self.size_bytes = 0
        self.appended_bytes = 0
        self.open: Spooled | None = None
        self.session: int | None = None  # whose tag new segments get
        self.on_seal: Callable[[Spooled], None] = lambda segment: None
        # It is given the path of a file that is about to be deleted, and may move it away.
        self.on_discard: Callable[[Spooled, str], None] = lambda segment, path: None
        self._keys = keys
        self._last_stored_id = last_stored_id
        self._last_id = 0
        self._unsynced: set[int] = set()

    def _path(self, segment: int) -> str:
        return f"{self.directory}/{segment:016x}"

    @property
    def first_live_id(self) -> int:
        """No segment with a lower id is here, or ever will be."""
        return min(self.segments, default=self._last_id + 1)

    def _begin(self, code: CodeSpec) -> Spooled:
        self._last_id = next_segment_id(max(self._last_id, self._last_stored_id()), self.session)
        return Spooled(self._last_id, runtime.random_bytes(SALT_BYTES), code)

    def _extend(self, segment: Spooled, plaintexts: Sequence[Buffer], compress: bool) -> list[Run]:
        """After an `OSError` nothing has changed."""
        cipher = self._keys.segment_cipher(segment.salt)
        runs, length, crc = [], segment.length, segment.crc
        descriptor = os.open(self._path(segment.id), os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            for plaintext in plaintexts:
                run, parts = encrypt_run(cipher, segment.id, length, plaintext, compress)
                for stored in parts:
                    done = 0
                    while done < len(stored):
                        done += os.pwrite(descriptor, memoryview(stored)[done:], length + done)
                    length, crc = length + done, crc32(stored, crc)
                runs.append(run)
        except OSError:
            if segment.length:
                os.ftruncate(descriptor, segment.length)
            else:
                os.unlink(self._path(segment.id))
            raise
        finally:
            os.close(descriptor)
        self.segments[segment.id] = segment
        self._unsynced.add(segment.id)
        self.size_bytes += length - segment.length
        self.appended_bytes += length - segment.length
        segment.length, segment.crc = length, crc
        return runs

    def append(self, plaintext: Buffer, code: CodeSpec, compress: bool) -> Run:
        """Encrypt one run into the open segment."""
        segment = self.open or self._begin(code)
        (run,) = self._extend(segment, [plaintext], compress)
        self.open = segment
        if segment.length >= target_bytes(segment.code):
            self.seal()
        return run

    def append_segment(
        self, plaintexts: Sequence[Buffer], code: CodeSpec, compress: bool
    ) -> list[Run]:
        """Encrypt copies of stored runs into a new segment, and seal it."""
        segment = self._begin(code)
        segment.is_copy = True
        runs = self._extend(segment, plaintexts, compress)
        self.on_seal(segment)
        return runs

    def seal(self) -> None:
        if segment := self.open:
            self.open = None
            self.on_seal(segment)

    def read_into(self, segment: int, start: int, buffer: memoryview | bytearray) -> None:
        descriptor = os.open(self._path(segment), os.O_RDONLY)
        try:
            if os.preadv(descriptor, [buffer], start) != len(buffer):
                raise Malformed(f"the spool file {self._path(segment)} is too short")
        finally:
            os.close(descriptor)

    def discard(self, segment: int) -> None:
        self.on_discard(self.segments[segment], self._path(segment))
        self.size_bytes -= self.segments.pop(segment).length
        self._unsynced.discard(segment)
        with suppress(OSError):  # the next process clears it away
            os.unlink(self._path(segment))

    def read_whole(self, segment: Spooled, buffer: memoryview | bytearray) -> None:
        """Raise `OSError` or `Malformed` unless the file holds what was written to it."""
        self.read_into(segment.id, 0, buffer)
        if crc32(buffer) != segment.crc:
            raise Malformed(f"the spool file {self._path(segment.id)} is damaged")

    def encode(self, segment: Spooled) -> tuple[SegmentRef, list[Block]]:
        """It raises as `read_whole` does."""
        shape = Shape.fitting(segment.code, segment.length)
        data = padded(shape, segment.length)
        self.read_whole(segment, data.data[: segment.length])
        return encode_segment(
            self._keys.volume_id, segment.id, segment.salt, segment.length, shape, data
        )

    def resume(self, segment: Spooled) -> bool:
        """Take up a file of an earlier process. Tell whether it is whole."""
        try:
            self.read_whole(segment, bytearray(segment.length))
        except (OSError, Malformed):
            return False
        self.segments[segment.id] = segment
        self._unsynced.add(segment.id)
        self.size_bytes += segment.length
        self._last_id = max(self._last_id, segment.id)
        return True

    def delete_all_but(self, segments: Iterable[int]) -> None:
        keep = set(map(self._path, segments))
        for path in self.directory.iterdir():
            if str(path) not in keep:
                path.unlink()

    def copy_run(self, source: Spooled, run: Run, code: CodeSpec) -> Run | None:
        """Append a run of an older file anew, under another id and key. None if it is damaged."""
        try:
            self.read_into(source.id, run.position, stored := bytearray(run.stored_bytes))
            cipher = self._keys.segment_cipher(source.salt)
            plaintext = decrypt_chunks(cipher, run, 0, run.chunk_count, stored)
        except (OSError, Malformed):
            return None
        return self.append(plaintext, code, compress=bool(run.packed_sizes))

    def free_bytes(self) -> int:
        """The room on the client's disk, less a reserve. It may be negative."""
        status = os.statvfs(self.directory)
        return status.f_bavail * status.f_frsize - _LOCAL_RESERVE_BYTES

    def make_durable(self) -> None:
        if not self._unsynced:
            return
        for path in [*map(self._path, sorted(self._unsynced)), str(self.directory)]:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        self._unsynced.clear()
