"""The logs of hosts that have gone back in time, kept on the client before they are overwritten.

Data that was moved after a backup is lost with the restore, and back at its old place. Only the
log of that time says where that is.
"""

import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

from corefs_fuse import runtime
from corefs_fuse.durable import sync_path
from corefs_fuse.errors import Unavailable
from corefs_fuse.log.records import MAX_FILE_BYTES, Record, scan
from corefs_fuse.log.suffix import Suffix, read_suffix
from corefs_fuse.small_files import read_small
from corefs_fuse.store.keys import Keys

log = logging.getLogger(__name__)

_LOGS_KEPT = 8  # hosts may be restored from backups of different days


class _Records:
    def __init__(self, records: list[Record]) -> None:
        self._by_id = {record.id: record for record in records}

    async def parent_of(self, record: Record) -> Record:
        if record.parent not in self._by_id:
            raise Unavailable("An earlier log that was kept is damaged.")
        return self._by_id[record.parent]


class EarlierLogs:
    """A file for each, with the records since its checkpoint as the hosts had them."""

    def __init__(self, directory: Path, keys: Keys) -> None:
        self._directory = directory
        self._keys = keys

    def _path(self, head: Record) -> Path:
        return self._directory / f"{head.seq:016x}-{head.id.hex()}.log"

    def has(self, head: Record) -> bool:
        return self._path(head).exists()

    def paths(self) -> list[Path]:
        """The latest first."""
        return sorted(self._directory.glob("*.log"), reverse=True)

    async def keep(self, suffix: Suffix) -> None:
        path, first_seq = self._path(suffix.records[-1]), 0
        # Hosts that were restored together have the same log, and are found at the same time.
        temporary = path.with_suffix(f".{id(suffix)}.tmp")
        try:
            self._directory.mkdir(mode=0o700, exist_ok=True)
            with open(temporary, "wb") as file:
                while records := await suffix.read_from(first_seq):
                    await runtime.compute(partial(file.writelines, [r.frame for r in records]))
                    first_seq = records[-1].seq + 1
            await runtime.compute(partial(sync_path, temporary))
            temporary.replace(path)
            for each in self.paths()[_LOGS_KEPT:]:
                each.unlink(missing_ok=True)
        except OSError as error:
            log.warning("the log of a restored host cannot be kept: %s", error)
        finally:
            with suppress(OSError):
                temporary.unlink()

    async def load(self, path: Path) -> Suffix:
        def read() -> list[Record]:
            return scan(self._keys, read_small(path, MAX_FILE_BYTES)).chain

        if not (records := await runtime.compute(read)):
            raise Unavailable("An earlier log that was kept is damaged.")
        return await read_suffix(self._keys, _Records(records), records[-1], None)

    def clear(self) -> None:
        for path in self.paths():
            path.unlink(missing_ok=True)
