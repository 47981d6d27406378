"""The one door to a volume's metadata."""

import logging
from pathlib import Path

import msgpack

from corefs_fuse.formats import FIRST_FORMAT, FORMAT_RAISED, NEWEST_FORMAT
from corefs_fuse.meta.catalog import Catalog
from corefs_fuse.meta.database import Database, Step
from corefs_fuse.meta.extents import Extents
from corefs_fuse.meta.journal import Journal
from corefs_fuse.meta.schema import FORMAT
from corefs_fuse.meta.tree import Tree
from corefs_fuse.meta.values import Values

log = logging.getLogger(__name__)


class Metadata:
    def __init__(self, path: Path, check: bool = False) -> None:
        self.db = Database(path)
        try:
            if check:
                self.db.check()
            self.values = Values(self.db)
            self.tree = Tree(self.db, self.values)
            self.journal = Journal(self.db)
        except BaseException:
            self.db.close()
            raise
        self.extents = Extents(self.db)
        self.catalog = Catalog(self.db)

    def replace_with(self, path: Path) -> None:
        """Become the closed database at `path`."""
        self.db.replace_with(path)
        self.tree.reload()
        self.journal.reload()

    @property
    def format(self) -> int:
        return int(self.values.setting(FORMAT, FIRST_FORMAT))

    def raise_format(self) -> bool:
        """Call this before a change that format 1 cannot say. It does not wait.

        Tell whether this call took the step. A command then shows `FORMAT_RAISED`.
        """
        if self.format >= NEWEST_FORMAT:
            return False
        self.db.do(("put", "setting", [(FORMAT, msgpack.packb(NEWEST_FORMAT))]))
        log.warning("%s", FORMAT_RAISED)
        return True

    @property
    def change_count(self) -> int:
        """How many rows have changed since `take_steps`."""
        return len(self.tree.changed) + self.db.change_count

    def take_steps(self) -> list[Step]:
        self.tree.flush()
        return self.db.take_steps()
