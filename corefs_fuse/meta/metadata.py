"""The one door to a volume's metadata."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path

from corefs_fuse.errors import CorefsError
from corefs_fuse.formats import FIRST_FORMAT, format_raised
from corefs_fuse.meta.catalog import Catalog
from corefs_fuse.meta.churn import Churn
from corefs_fuse.meta.database import DamagedDatabase, Database
from corefs_fuse.meta.extents import Extents
from corefs_fuse.meta.files import DatabaseKey, remove_database
from corefs_fuse.meta.fingerprints import Fingerprints
from corefs_fuse.meta.frozen import Frozen
from corefs_fuse.meta.journal import Journal
from corefs_fuse.meta.past import Past
from corefs_fuse.meta.references import References
from corefs_fuse.meta.savings import Savings
from corefs_fuse.meta.schema import FORMAT, SNAPSHOTS_INO
from corefs_fuse.meta.slack import Slack
from corefs_fuse.meta.steps import Delete, Put, Step, rows_of
from corefs_fuse.meta.tree import Successors, Tree
from corefs_fuse.meta.unchanged import Unchanged
from corefs_fuse.meta.values import SharedValue, Values

log = logging.getLogger(__name__)

VOLUME_FORMAT = SharedValue(FORMAT, int, FIRST_FORMAT)


class Metadata:
    """The tables of one client, and the transaction that is always open on them.

    The parts read and change rows at once, and never wait. Code that only needs rows is handed
    the part that holds them. This class is for whoever decides what becomes of the changes: they
    must be taken with `take_steps`, and put in the journal, before `save` writes them to disk.
    Any call may raise `DamagedDatabase`, and from then on nothing is saved.
    """

    def __init__(self, path: Path, key: DatabaseKey = None, check: bool = False) -> None:
        """With `check`, read the whole file to see that its structure is sound."""
        self.path = path
        self.on_write: Callable[[], None] = lambda: None  # the files may have changed
        self.successors: Successors = {}  # of a merge into these tables
        self._is_scratch = False
        self.merge_listeners: list[Callable[[Successors], None]] = []
        self._db = Database(path, key)
        try:
            if check:
                self._db.check()
            self.values = Values(self._db)
            self.past = Past(self._db)
            self.tree = Tree(self._db, self.values, self.past)
            self.journal = Journal(self._db)
        except BaseException:
            self._db.close()
            raise
        self.extents = Extents(self._db, self.past, lambda: self.format, self.raise_format)
        self.catalog = Catalog(self._db)
        self.slack = Slack(self._db)
        self.unchanged = Unchanged(self._db)
        self.fingerprints = Fingerprints(self._db)
        self.references = References(self._db)
        self.savings = Savings(self._db)
        self.churn = Churn(self.values, self._db)

    @property
    def key(self) -> DatabaseKey:
        return self._db.key

    @property
    def damage(self) -> DamagedDatabase | None:
        return self._db.damage

    def require_sound(self) -> None:
        """Raise `DamagedDatabase` unless what was read from the tables can be acted on."""
        self._db.require_sound()

    def condemn(self, cause: str) -> DamagedDatabase:
        """Declare the database damaged, and return the error to raise."""
        return self._db.damaged(ValueError(cause))

    @property
    def format(self) -> int:
        return self.values.get(VOLUME_FORMAT)

    def raise_format(self, number: int, announced: bool = False) -> bool:
        """Call this before a change that earlier formats cannot say. It does not wait.

        Tell whether this call took the step. A command then shows `format_raised`.
        """
        if self.format >= number:
            return False
        self._db.do(VOLUME_FORMAT.put(number))
        log.log(logging.INFO if announced else logging.WARNING, "%s", format_raised(number))
        return True

    @property
    def change_count(self) -> int:
        """How many rows have changed since `take_steps`."""
        return len(self.tree.changed) + self._db.change_count

    @property
    def value_bytes(self) -> int:
        """The size of the long values in those rows."""
        return self._db.value_bytes

    def take_steps(self) -> list[Step]:
        """The steps that repeat every change since the last call."""
        self.tree.flush()
        steps = self._db.take_steps()
        self._observe(steps, applied=True)
        return steps

    def _observe(self, steps: list[Step], applied: bool) -> None:
        self.unchanged.note(steps, self.tree.row_at_last_cut)
        self.churn.note(steps, self.tree.row_at_last_cut, applied)

    def untaken_steps(self) -> list[Step]:
        """What `take_steps` would return."""
        self.tree.flush()
        return self._db.untaken_steps()

    def absorb(self, steps: list[Step]) -> list[int]:
        """Replay steps beneath the changes made here, which touch other rows. Return the inodes."""
        self._observe(steps, applied=False)
        inodes: list[int] = []
        snapshots_changed = False
        for step in steps:
            if not isinstance(step, Put | Delete) or step.table == "snapshot":
                snapshots_changed = True
            elif step.table == "inode":
                inodes += [row[0] for row in rows_of(step)]
            elif step.table in ("extent", "past_extent"):
                self.extents.note_replaced(step.table, rows_of(step))
            elif step.table == "segment" and isinstance(step, Put):  # it loses its dead mark
                self.extents.shrunk_segments.update(row[0] for row in step.rows)
            elif step.table == "entry" and isinstance(step, Delete):
                self._log_deleted(name for parent, name in step.keys if parent == SNAPSHOTS_INO)
            self._db.replay(step)
        self.tree.forget(inodes, snapshots_changed)
        return inodes

    def _log_deleted(self, snapshots: Iterable[bytes]) -> None:
        """Scratch tables replay old records, which are no news."""
        for name in () if self._is_scratch else snapshots:
            log.info("another client has deleted the snapshot %s", os.fsdecode(name))

    def _snapshot_names(self) -> set[bytes]:
        return {name for name, _ in self.tree.children(SNAPSHOTS_INO)}

    def replay(self, step: Step) -> None:
        """Make a change that the log already holds. Call `Tree.reload` after the last."""
        self._db.replay(step)

    def note_shrunk(self) -> None:
        self.slack.note_shrunk(self.extents.shrunk_segments)
        self.extents.shrunk_segments.clear()

    def save(self, durable: bool = False) -> bool:
        """Write to disk. Return False if it is full; the changes then stay for the next call."""
        if not self.damage:
            self.note_shrunk()
        saved = self._db.commit(durable)
        self.on_write()
        return saved

    def frozen(self) -> AbstractContextManager[Frozen]:
        """The state as last saved, for long reads in another thread."""
        return self._db.frozen()

    def replace_with(self, other: "Metadata") -> None:
        """Close `other`, and take over its file in place of all that is held so far."""
        snapshots, churn = set(), []
        with suppress(DamagedDatabase):
            snapshots, churn = self._snapshot_names(), self.churn.recent()
        other.close()
        self._db.replace_with(other.path, other.key)
        self.tree.reload()
        self.journal.reload()
        self._log_deleted(sorted(snapshots - self._snapshot_names()))
        if churn:
            self.churn.include(churn)
        self.on_write()
        for listener in self.merge_listeners if other.successors else ():
            listener(other.successors)

    async def change_key(self, key: DatabaseKey, end_transaction: Callable[[], bool]) -> bool:
        """Encrypt or decrypt the file, while changes go on. Return False if the disk is full.

        `replace_with` must not be called meanwhile.
        """
        changed = await self._db.change_key(key, end_transaction)
        self.on_write()
        return changed

    @contextmanager
    def scratch(
        self, name: str, resumes: Callable[["Metadata"], bool] | None = None
    ) -> Iterator["Metadata"]:
        """Empty tables, in files beside these and under their key, which are gone afterwards.

        But tables for which `resumes` holds stay after an error or a crash, for the next call.
        """
        path, meta = self.path.with_name(f"{name}.db"), None
        with ExitStack() as stack, suppress(CorefsError):
            if resumes and path.exists():
                left = stack.enter_context(closing(Metadata(path, self.key)))
                if resumes(left):
                    meta = left
                    stack.pop_all()
        if not meta:
            remove_database(path)
            meta = Metadata(path, self.key)
        meta._is_scratch = True
        try:
            yield meta
        finally:
            stays = False
            with suppress(DamagedDatabase):  # they are closed, if they have replaced these
                stays = bool(resumes and not meta.damage and resumes(meta))
            meta.close()
            if not stays:
                remove_database(path)

    def close(self) -> None:
        """Drop what is not saved."""
        self._db.close()
