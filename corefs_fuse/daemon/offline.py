"""A tree for a read-only mount that cannot fetch one from the hosts."""

import shutil
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from corefs_fuse.errors import CorefsError
from corefs_fuse.log.rebase import UNCONFIRMED_SEQ
from corefs_fuse.meta.files import DatabaseKey, key_of, last_seq_in, remove_database
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.reports import RepairTotals
from corefs_fuse.upkeep.redundancy.repair import REPAIR_TOTALS
from corefs_fuse.volume.directory import Workspace


def start_from_main(main: Workspace, follower: Workspace, keys: Sequence[DatabaseKey]) -> None:
    """Give a follower a copy of the main database, if that is idle, newer and all committed."""
    copy = follower.path / "copied.db"
    if not main.try_lock():
        return
    try:
        with suppress(OSError, CorefsError):
            own_seq = last_seq_in(follower.database, keys)
            if main.is_sealed() and last_seq_in(main.database, keys) > own_seq:
                shutil.copy(main.database, copy)
                if _make_fit_to_follow(copy, key_of(copy, keys)):
                    remove_database(follower.database)
                    copy.rename(follower.database)
                    follower.seal()
    finally:
        main.unlock()
        remove_database(copy)


def _make_fit_to_follow(database: Path, key: DatabaseKey) -> bool:
    with closing(Metadata(database, key)) as meta:
        unconfirmed_seq = meta.values.get(UNCONFIRMED_SEQ)
        if unconfirmed_seq or meta.journal.txns():
            return False
        meta.values.set(REPAIR_TOTALS, RepairTotals())  # status adds up those of all processes
        return meta.save(durable=True)
