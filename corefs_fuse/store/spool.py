"""The spool: segments on the client's disk, from when they are sealed until they are committed."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from backends.contract import Buffer
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.durable import sync_path
from corefs_fuse.errors import Malformed
from corefs_fuse.store.blocks import Block, encode_segment, padded
from corefs_fuse.store.chunks import Piece, Run, encrypt_chunks, join_chunks, split_run
from corefs_fuse.store.keys import Keys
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
    salt: bytes  # empty until it is sealed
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
    """Holds new segments in files until they are committed.

    Its files are synced only while they cannot be delivered: the hosts make data durable.
    """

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
        self._open_runs: dict[int, list[Buffer]] = {}  # the open segment's chunks, by position
        self._unwritten: dict[int, bytes] = {}  # sealed segments that the disk did not take

    def _path(self, segment: int) -> str:
        return f"{self.directory}/{segment:016x}"

    @property
    def first_live_id(self) -> int:
        """No segment with a lower id is here, or ever will be."""
        return min(self.segments, default=self._last_id + 1)

    def _begin(self, code: CodeSpec) -> Spooled:
        self._last_id = next_segment_id(max(self._last_id, self._last_stored_id()), self.session)
        return Spooled(self._last_id, b"", code)

    def _add(self, segment: Spooled) -> None:
        self.segments[segment.id] = segment
        self._unsynced.add(segment.id)

    def _grow(self, size_bytes: int) -> None:
        self.size_bytes += size_bytes
        self.appended_bytes += size_bytes

    def _write(self, segment: int, parts: Iterable[Buffer]) -> int:
        """Make a segment's file, and return its CRC. After an `OSError` there is no file."""
        crc = 0
        descriptor = os.open(self._path(segment), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        try:
            for part in parts:
                done = 0
                while done < len(part):
                    done += os.write(descriptor, memoryview(part)[done:])
                crc = crc32(part, crc)
        except OSError:
            os.unlink(self._path(segment))
            raise
        finally:
            os.close(descriptor)
        return crc

    def _encrypt(self, segment: Spooled, chunks: list[Buffer]) -> Iterator[memoryview]:
        """Encrypt all of a segment under a key that is drawn only now, so it meets no other bytes.

        It would, if a virtual machine were reverted to a moment at which it could still add some.
        """
        segment.salt = self._keys.new_segment_salt()
        return encrypt_chunks(self._keys.segment_cipher(segment.salt), chunks)

    def _write_unwritten(self) -> None:
        for segment, stored in list(self._unwritten.items()):
            self._write(segment, [stored])
            del self._unwritten[segment]

    def append(self, plaintext: Buffer, code: CodeSpec, compress: bool) -> Run:
        """Add one run to the open segment. The caller must not change `plaintext` afterwards.

        It raises `OSError`, and adds nothing, while the disk does not take an earlier segment.
        """
        self._write_unwritten()
        segment = self.open = self.open or self._begin(code)
        run, self._open_runs[segment.length] = split_run(
            segment.id, segment.length, plaintext, compress
        )
        self._add(segment)
        self._grow(run.stored_bytes)
        segment.length += run.stored_bytes
        if segment.length >= target_bytes(segment.code):
            self.seal()
        return run

    def append_segment(
        self, plaintexts: Sequence[Buffer], code: CodeSpec, compress: bool
    ) -> list[Run]:
        """Encrypt copies of stored runs into a new segment, and seal it. May raise `OSError`."""
        segment, runs, chunks = self._begin(code), [], []
        segment.is_copy = True
        for plaintext in plaintexts:
            run, more = split_run(segment.id, segment.length, plaintext, compress)
            segment.length += run.stored_bytes
            runs.append(run)
            chunks += more
        segment.crc = self._write(segment.id, self._encrypt(segment, chunks))
        self._add(segment)
        self._grow(segment.length)
        self.on_seal(segment)
        return runs

    def seal(self) -> None:
        """Encrypt the open segment into its file. If the disk fails, it is sent from memory."""
        if segment := self.open:
            chunks = [chunk for run in self._open_runs.values() for chunk in run]
            self.open, self._open_runs = None, {}
            try:
                segment.crc = self._write(segment.id, self._encrypt(segment, chunks))
            except OSError:
                stored = self._unwritten[segment.id] = b"".join(self._encrypt(segment, chunks))
                segment.crc = crc32(stored)
            self.on_seal(segment)

    def read_piece(self, segment: Spooled, piece: Piece) -> memoryview:
        """Return plaintext, or raise `OSError` or `Malformed`."""
        if segment is self.open:
            chunks = self._open_runs[piece.run.position][piece.first : piece.end]
            return join_chunks(piece.run, piece.first, chunks)
        self.read_into(segment.id, piece.start, stored := bytearray(piece.stop - piece.start))
        return piece.decrypt(self._keys.segment_cipher(segment.salt), stored)

    def read_into(self, segment: int, start: int, buffer: memoryview | bytearray) -> None:
        """Read the ciphertext of a sealed segment."""
        if stored := self._unwritten.get(segment):
            buffer[:] = memoryview(stored)[start : start + len(buffer)]
            return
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
        self._unwritten.pop(segment, None)
        with suppress(OSError):  # the next process clears it away
            os.unlink(self._path(segment))

    def read_whole(self, segment: Spooled, buffer: memoryview | bytearray) -> None:
        """Read a sealed segment and check its CRC. May raise `OSError` or `Malformed`."""
        self.read_into(segment.id, 0, buffer)
        if crc32(buffer) != segment.crc:
            raise Malformed(f"the spool file {self._path(segment.id)} is damaged")

    def encode(self, segment: Spooled) -> tuple[SegmentRef, list[Block]]:
        """Code a sealed segment into blocks. It raises as `read_whole` does."""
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
        self._add(segment)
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
            plaintext = self.read_piece(source, Piece.of(run, 0, run.chunk_count))
        except (OSError, Malformed):
            return None
        return self.append(plaintext, code, compress=bool(run.packed_sizes))

    def free_bytes(self) -> int:
        """The room on the client's disk, less a reserve. It may be negative."""
        status = os.statvfs(self.directory)
        unwritten_bytes = sum(map(len, self._unwritten.values())) + (
            self.open.length if self.open else 0
        )
        return status.f_bavail * status.f_frsize - unwritten_bytes - _LOCAL_RESERVE_BYTES

    def make_durable(self) -> None:
        """Sync the files of all sealed segments."""
        self._write_unwritten()
        sealed = sorted(each for each in self._unsynced if self.segments[each] is not self.open)
        for path in [*map(self._path, sealed), str(self.directory)] if sealed else ():
            sync_path(path)
        self._unsynced.difference_update(sealed)
