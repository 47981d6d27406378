"""A tree for a read-only mount that cannot fetch one from the hosts."""

import shutil
from contextlib import closing, suppress
from pathlib import Path

from corefs_fuse.errors import CorefsError
from corefs_fuse.log.rebase import UNCONFIRMED_SEQ
from corefs_fuse.meta.database import database_files
from corefs_fuse.meta.journal import last_seq_in
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.reports import RepairTotals
from corefs_fuse.upkeep.redundancy.repair import REPAIR_TOTALS
from corefs_fuse.volume.directory import Workspace


def start_from_main(main: Workspace, follower: Workspace) -> None:
    """Give a follower a copy of the main database, if that is idle, newer and all committed."""
    copy = follower.path / "copied.db"
    if not main.try_lock():
        return
    try:
        with suppress(OSError, CorefsError):
            if main.is_sealed() and last_seq_in(main.database) > last_seq_in(follower.database):
                shutil.copy(main.database, copy)
                if _make_fit_to_follow(copy):
                    _remove(follower.database)
                    copy.rename(follower.database)
                    follower.seal()
    finally:
        main.unlock()
        _remove(copy)


def _make_fit_to_follow(database: Path) -> bool:
    with closing(Metadata(database)) as meta:
        unconfirmed_seq = meta.values.get(UNCONFIRMED_SEQ)
        if unconfirmed_seq or meta.journal.txns():
            return False
        meta.values.set(REPAIR_TOTALS, RepairTotals())  # status adds up those of all processes
        return meta.save(durable=True)


def _remove(database: Path) -> None:
    for file in database_files(database):
        file.unlink(missing_ok=True)
