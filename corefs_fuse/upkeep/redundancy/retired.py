"""What retired keys can still read: their segments, and their records of the log."""

from collections.abc import Container

import trio

from corefs_fuse.meta.values import SharedValue
from corefs_fuse.upkeep.context import Part

REENCRYPT_DUE = SharedValue("reencrypt_due", bool, False)
_PAGE = 1024  # rows between two turns of the other tasks


class RetiredData(Part):
    def segment_bytes(self) -> int:
        keys, catalog = self._volume.keys, self._meta.catalog
        return (
            catalog.total_length() - catalog.length_under(keys.salt_suffix) if keys.retired else 0
        )

    def log_bytes(self) -> int:
        retired = self._volume.keys.retired
        return self._meta.journal.bytes_between(0, retired[-1].last_seq) if retired else 0

    def size_bytes(self) -> int:
        return self.segment_bytes() + self.log_bytes()

    async def segments(self, limit: int, skipped: Container[int]) -> list[int]:
        """The first few that are live."""
        suffix, after, found = self._volume.keys.salt_suffix, 0, list[int]()
        while len(found) < limit and (page := self._meta.catalog.key_generations(after, _PAGE)):
            retired = (segment for segment, key in page if key not in (None, suffix))
            found += [segment for segment in retired if segment not in skipped]
            after = page[-1][0]
            await trio.lowlevel.checkpoint()
        return found
