"""The index by which deduplication finds bytes that the volume already has."""

from collections.abc import Iterable
from typing import NamedTuple

from corefs_fuse.meta.database import Database
from corefs_fuse.meta.schema import DIGEST_PREFIX
from corefs_fuse.meta.values import SharedValue

DEDUP_FORMAT = 3
# Whether the volume was made with `dedup` or has used it, so that `attach` turns the setting on.
DEDUPLICATED = SharedValue("dedup", bool, False)

RunRow = tuple[int, int, int, bytes]  # its segment, position, plaintext bytes and chunk sizes

# Rows with one digest are copies that could not be shared, or parts. More would add nothing.
_MAX_ALIKE = 16
_ALIKE = (
    f"SELECT * FROM fingerprint WHERE {DIGEST_PREFIX.format('digest')} = "
    f"{DIGEST_PREFIX.format('?1')} AND digest = ?1 AND segment >= ?2 "
    f"ORDER BY segment, position, skip LIMIT {_MAX_ALIKE}"
)
_REPEATED = (
    "SELECT * FROM fingerprint AS own WHERE segment = ? AND EXISTS (SELECT 1 FROM fingerprint "
    f"WHERE {DIGEST_PREFIX.format('digest')} = {DIGEST_PREFIX.format('own.digest')} "
    "AND (segment, position, skip) != (own.segment, own.position, own.skip))"
)
_IN_SPAN = "SELECT * FROM fingerprint WHERE segment = ? AND position = ? AND skip >= ? AND skip < ?"
_RUN = " UNION ALL ".join(
    f"SELECT segment, position, run_bytes, packed_sizes FROM {table} "
    "WHERE segment = ?1 AND position = ?2"
    for table in ("extent", "past_extent", "freed_run")
)


class Fingerprint(NamedTuple):
    """Says that `length` bytes, `skip` bytes into a run, are a piece's bytes from `offset` on.

    A run never changes, so that stays true whatever becomes of the file that they were written to.
    """

    segment: int
    position: int
    skip: int
    length: int
    digest: bytes  # of the whole piece
    offset: int = 0


class Relocation(NamedTuple):
    """The bytes of one run from `start` to `stop`, and the place where another has them too."""

    segment: int
    position: int
    start: int
    stop: int
    run: RunRow
    skip: int

    @classmethod
    def of_run(cls, old: RunRow, new: RunRow) -> "Relocation":
        return cls(old[0], old[1], 0, old[2], new, 0)

    @property
    def length(self) -> int:
        return self.stop - self.start

    def covers(self, skip: int, length: int) -> bool:
        return self.start <= skip and skip + length <= self.stop


class Fingerprints:
    """A row lives as long as its segment, so it also finds data that was deleted a moment ago."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def add(self, row: Fingerprint) -> None:
        self._db.put("fingerprint", row)

    def _rows(self, sql: str, *values: object) -> list[Fingerprint]:
        return [Fingerprint(*row) for row in self._db.query(sql, *values)]

    def with_digest(self, digest: bytes, first_segment: int = 0) -> list[Fingerprint]:
        """The oldest few."""
        return self._rows(_ALIKE, digest, first_segment)

    def repeated_in(self, segment: int) -> list[Fingerprint]:
        """The rows of a segment whose digest another row seems to have."""
        return self._rows(_REPEATED, segment)

    def run_of(self, row: Fingerprint) -> RunRow | None:
        """None if the run lost its last extent before this client knew the volume."""
        rows = self._db.query(f"{_RUN} LIMIT 1", row.segment, row.position)
        return rows[0] if rows else None

    def follow(self, moves: Iterable[Relocation], into: "Fingerprints | None" = None) -> None:
        """Move the rows of bytes that were copied, or copy the rows `into` other tables."""
        for move in moves:
            for row in self._rows(_IN_SPAN, *move[:4]):
                if move.covers(row.skip, row.length):
                    skip = move.skip + row.skip - move.start
                    (into or self).add(
                        row._replace(segment=move.run[0], position=move.run[1], skip=skip)
                    )
                    if not into:
                        self._db.delete("fingerprint", *row[:3])

    def drop_segment(self, segment: int) -> None:
        sql = "SELECT segment, position, skip FROM fingerprint WHERE segment = ?"
        for key in self._db.query(sql, segment):
            self._db.delete("fingerprint", *key)
