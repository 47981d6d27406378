"""Cutting written data into pieces, to find the zeros and to fingerprint the rest."""

from collections import OrderedDict
from dataclasses import dataclass

from blake3 import blake3

from corefs_fuse.meta.fingerprints import DEDUP_FORMAT, DEDUPLICATED, Fingerprint
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.settings import Settings
from corefs_fuse.store.chunks import Run
from corefs_fuse.store.keys import Keys

PIECE_BYTES = 2**20  # a file is cut at the multiples of this
MIN_PIECE_BYTES = 1024  # a smaller file is not worth a row of the index, nor fewer zeros a hole
_DIGEST_BYTES = 16
_MAX_PARTS = 8  # of a piece. One that grows in more steps, as in a log file, is given up
_MAX_UNFINISHED = 256  # files at once
_ZEROS = bytes(PIECE_BYTES)


def piece_start(offset: int) -> int:
    return offset - offset % PIECE_BYTES


def _parts(start: int, data: memoryview) -> list[tuple[int, memoryview]]:
    """Data that goes to `start`, cut where pieces end. Each part comes with its place in `data`."""
    if start % PIECE_BYTES + len(data) <= PIECE_BYTES:
        return [(0, data)]
    edges = [0, *range(PIECE_BYTES - start % PIECE_BYTES, len(data), PIECE_BYTES), len(data)]
    return [(at, data[at : edges[number]]) for number, at in enumerate(edges[:-1], 1)]


def _is_zero(part: memoryview) -> bool:
    return _ZEROS.startswith(part)


@dataclass(slots=True)
class _Unfinished:
    """A piece of which only the beginning has left the file's buffer. It may be the file's last."""

    hasher: blake3
    end: int  # in the file
    digest: bytes = b""  # so far
    parts: int = 0
    first_segment: int = 0  # that a part went to
    last_segment: int = 0


class Pieces:
    """Fingerprints what `Files` stores. With `dedup` off it does nothing."""

    def __init__(self, meta: Metadata, keys: Keys, settings: Settings) -> None:
        self._meta = meta
        self._index = meta.fingerprints
        self._key = keys.stable_key(b"dedup")
        self._settings = settings
        self._unfinished = OrderedDict[int, _Unfinished]()
        self._enabled_in = -1  # the segment for which the format was last made sure of

    def _digest(self, data: memoryview | bytes) -> bytes:
        return blake3(data, key=self._key).digest(_DIGEST_BYTES)

    def first_stretch(self, start: int, data: memoryview) -> tuple[int, bool]:
        """How far the data is all zeros, or else free of pieces that are, and which of the two."""
        if not self._settings.dedup or len(data) < MIN_PIECE_BYTES:
            return len(data), False
        parts = _parts(start, data)
        zeros = _is_zero(parts[0][1])
        return next((at for at, part in parts[1:] if _is_zero(part) != zeros), len(data)), zeros

    def needs_no_upload(self, start: int, data: memoryview) -> bool:
        """Whether a small write is zeros, or a piece that the index has."""
        if not self._settings.dedup or len(data) < MIN_PIECE_BYTES:
            return False
        known = not start % PIECE_BYTES and self._index.with_digest(self._digest(data))
        return bool(known) or _is_zero(data)

    def note_stored(self, ino: int, start: int, data: memoryview, run: Run | None) -> None:
        """Take in data that has left a file's buffer: for a run, or else inline or as a hole."""
        if not self._settings.dedup:
            return
        for skip, part in _parts(start, data):
            offset, piece = (start + skip) % PIECE_BYTES, self._unfinished.pop(ino, None)
            if not offset and (run or len(part) < PIECE_BYTES):
                piece = _Unfinished(blake3(key=self._key), start + skip)
            if not piece or piece.end != start + skip or piece.parts == _MAX_PARTS:
                continue
            self._extend(piece, part)
            if run and piece.end >= MIN_PIECE_BYTES:
                self._add(Fingerprint(*run[:2], skip, len(part), piece.digest, offset))
                piece.first_segment = piece.first_segment or run.segment
                piece.last_segment = run.segment
            if piece.end % PIECE_BYTES:
                self._unfinished[ino] = piece
                if len(self._unfinished) > _MAX_UNFINISHED:
                    self._unfinished.popitem(last=False)

    def _extend(self, piece: _Unfinished, part: memoryview) -> None:
        """Give the earlier parts the new digest. They are found by the old, as they may have moved.

        Whatever has the old digest has those very bytes, so it does not matter what the file has.
        """
        earlier = piece.first_segment and self._index.with_digest(piece.digest, piece.first_segment)
        piece.digest = piece.hasher.update(part).digest(_DIGEST_BYTES)
        piece.end += len(part)
        piece.parts += 1
        for row in earlier or ():
            self._index.add(row._replace(digest=piece.digest))

    def _add(self, row: Fingerprint) -> None:
        if row.segment != self._enabled_in:
            if not (announced := self._meta.values.get(DEDUPLICATED)):
                self._meta.values.set(DEDUPLICATED, True)
            self._meta.raise_format(DEDUP_FORMAT, announced)
            self._enabled_in = row.segment
        self._index.add(row)

    def note_moved_inline(self, start: int, data: bytes, run: Run, skip: int) -> None:
        """Index a small file, or the last piece of a large one, that has moved to a segment."""
        fits = not start % PIECE_BYTES and MIN_PIECE_BYTES <= len(data) <= PIECE_BYTES
        if self._settings.dedup and fits:
            self._add(Fingerprint(*run[:2], skip, len(data), self._digest(data)))

    def unfinished_in(self, segment: int) -> dict[int, int]:
        """The files whose latest part lies in a segment, each with the end of that piece."""
        return {
            ino: piece_start(piece.end) + PIECE_BYTES
            for ino, piece in self._unfinished.items()
            if piece.last_segment == segment
        }
