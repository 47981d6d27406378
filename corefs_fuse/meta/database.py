"""One SQLite connection that is always in a transaction, and remembers what changed in it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from corefs_fuse.durable import sync_path
from corefs_fuse.errors import CorefsError, NewerFormat
from corefs_fuse.formats import FIRST_FORMAT, NEWEST_FORMAT
from corefs_fuse.meta import files
from corefs_fuse.meta.files import (
    ERRORS,
    OPERATIONAL_ERRORS,
    Connection,
    DatabaseKey,
    database_files,
)
from corefs_fuse.meta.frozen import Frozen
from corefs_fuse.meta.schema import (
    ADDITIONS,
    FORMAT,
    IN_USE,
    SCHEMA,
    SHARED,
    TREE_SPAN,
    TREE_TABLES,
    WATCHES,
)
from corefs_fuse.meta.statements import DELETE, PUT, copy_tree_sql, tables_in
from corefs_fuse.meta.steps import CopyTree, Delete, DropTree, Put, Row, Step

_ANSWERS_KEPT = 1024  # for each table


class DamagedDatabase(CorefsError):
    def __init__(self, cause: object) -> None:
        super().__init__(
            f"The local database is damaged ({cause}). "
            "It is rebuilt from the hosts when the volume is next opened."
        )


def _mtime_ns(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return 0


class Database:
    """Only `meta` may touch it. `put`, `delete` and `do` are for changes that the log repeats."""

    def __init__(self, path: Path, key: DatabaseKey = None) -> None:
        self.path = path
        self.key = key
        self._files = database_files(path)
        self.damage: DamagedDatabase | None = None
        self.file_number = 0  # counts the calls of `replace_with`
        self._changes: dict[tuple[str, tuple[Any, ...]], Row | None] = {}
        self._steps: list[Step] = []
        self.value_bytes = 0  # of attributes, inline data and the like, put since `take_steps`
        self._answers: dict[str, dict[tuple[str, Row], list[Any]]] = {name: {} for name in SHARED}
        self._redo: list[tuple[str, Sequence[Row]]] = []
        self._recorded: list[tuple[str, Sequence[Row]]] | None = None  # for `change_key`
        self._connection = self._connect()
        self._left_ns = self._modified_ns()

    def _connect(self) -> Connection:
        if not self.path.exists():
            self.path.touch(0o600)
        connection = files.connect(self.path, self.key)
        try:
            version = connection.execute("PRAGMA user_version").fetchone()[0]
            if version > NEWEST_FORMAT:
                raise NewerFormat("The local database", version)
            # A power cut may take the last commits, which the hosts have or which were not synced.
            # Changes stay in memory until the commit, so a full disk shows there and nowhere else.
            connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                "PRAGMA cache_size = -32768; PRAGMA cache_spill = 32768;"
                "PRAGMA recursive_triggers = ON;"  # so that REPLACE counts as a deletion
                "PRAGMA temp_store = MEMORY; PRAGMA journal_size_limit = 16777216;"
            )
            if not version:
                connection.executescript(SCHEMA)
            if self.key and version < files.ENCRYPTED_VERSION:
                connection.execute(f"PRAGMA user_version = {files.ENCRYPTED_VERSION}")
            connection.executescript(ADDITIONS + WATCHES)
            connection.execute("BEGIN")
        except BaseException as error:
            connection.close()
            if isinstance(error, OPERATIONAL_ERRORS):
                raise CorefsError(
                    f"{self.path} cannot be opened: {error}. Check its disk for space and access."
                ) from error
            if isinstance(error, ERRORS):
                raise DamagedDatabase(error) from error
            raise
        return connection

    def damaged(self, error: Exception) -> DamagedDatabase:
        """Half an operation may have taken effect, so nothing is committed from now on."""
        self.damage = self.damage or DamagedDatabase(error)
        return self.damage

    def _modified_ns(self) -> tuple[int, int]:
        """Of the main file and of SQLite's log. Not the ctime, which a `chown` changes too."""
        wal, _shm, main = self._files
        return _mtime_ns(main), _mtime_ns(wal)

    def require_sound(self) -> None:
        """Raise `DamagedDatabase` if damage was found, or a backup was copied over the open files.

        SQLite need not notice the latter, and the old rows would get into the next checkpoint.
        """
        (main_ns, wal_ns), (left_main_ns, left_wal_ns) = self._modified_ns(), self._left_ns
        # A large transaction reaches SQLite's log before its commit, so that time may advance.
        if main_ns != left_main_ns or wal_ns < left_wal_ns:
            self.damaged(ValueError("its files were changed while it was open"))
        if self.damage:
            raise self.damage

    def query(self, sql: str, *values: Any) -> list[Any]:
        try:
            return self._connection.execute(sql, values).fetchall()
        except ERRORS as error:
            raise self.damaged(error) from error

    def recall(self, table: str, sql: str, *values: Any) -> list[Any]:
        """As `query`, but from memory until `table`, the only one that it reads, is next written.

        It must read no column that a trigger sets. The caller must not change the list.
        """
        answers = self._answers[table]
        if (rows := answers.get((sql, values))) is None:
            if len(answers) >= _ANSWERS_KEPT:
                answers.clear()
            rows = answers[sql, values] = self.query(sql, *values)
        return rows

    def value(self, sql: str, *values: Any) -> Any:
        rows = self.query(sql, *values)
        return rows[0][0] if rows else None

    def write(self, sql: str, *values: Any) -> None:
        """Make a change that the log need not repeat."""
        self.write_rows(sql, (values,))

    def write_rows(self, sql: str, rows: Sequence[Row]) -> None:
        for table in tables_in(sql):
            self._answers[table].clear()
        try:
            self._connection.executemany(sql, rows)
        except ERRORS as error:
            raise self.damaged(error) from error
        self._redo.append((sql, rows))

    def put(self, table: str, row: Row) -> None:
        self.write_rows(PUT[table], (row,))
        self._changes[table, tuple(row[: SHARED[table].key_length])] = row
        if isinstance(value := row[-1], bytes):  # a table's long column is its last
            self.value_bytes += len(value)

    def delete(self, table: str, *key: Any) -> None:
        self.write_rows(DELETE[table], (key,))
        self._changes[table, key] = None

    def do(self, step: Step) -> None:
        """Make a change that the log repeats as a whole."""
        self._gather()
        self.replay(step)
        self._steps.append(step)

    def replay(self, step: Step) -> None:
        match step:
            case Put(table, rows):
                self.write_rows(PUT[table], rows)
                if table == "setting" and any(row[0] == FORMAT for row in rows):
                    self._note_version()
            case Delete(table, keys):
                self.write_rows(DELETE[table], keys)
            case CopyTree(number):
                for name in TREE_TABLES:
                    self.write(copy_tree_sql(name), number * TREE_SPAN)
            case DropTree(number) if self._may_have_past_rows(number):
                self._mark_dropped(number)
            case DropTree(number):
                for name in TREE_TABLES:
                    sql = f"DELETE FROM {name} WHERE {SHARED[name].columns[0]} BETWEEN ? AND ?"
                    self.write(sql, number * TREE_SPAN, (number + 1) * TREE_SPAN - 1)

    def _may_have_past_rows(self, snapshot: int) -> bool:
        """A checkpoint's base may lack a snapshot that the records after it put past rows for."""
        listed = self.query("SELECT 1 FROM snapshot WHERE number = ?", snapshot)
        pasts = (self.query(f"SELECT 1 FROM past_{name} LIMIT 1") for name in TREE_TABLES)
        return bool(listed) or any(pasts)

    def drop_tree(self, number: int) -> None:
        """Have the log repeat `DropTree`, and leave the snapshot's rows here to be swept."""
        self._gather()
        self._steps.append(DropTree(number))
        self._mark_dropped(number)

    def _mark_dropped(self, number: int) -> None:
        self.write("DELETE FROM snapshot WHERE number = ?", number)
        self.write("INSERT OR IGNORE INTO dropped VALUES (?)", number)
        self._note_version()

    def note_swept(self, numbers: list[int]) -> None:
        self.write_rows("DELETE FROM dropped WHERE number = ?", [(each,) for each in numbers])
        self._note_version()

    def _note_version(self) -> None:
        """In the same transaction, so that no older corefs takes up transactions that wait."""
        packed = self.value("SELECT value FROM setting WHERE key = ?", FORMAT)
        version = max(
            msgspec.msgpack.decode(packed) if packed else FIRST_FORMAT,
            # corefs 0.1 would take the rows that wait to be swept for those of a snapshot.
            2 if self.query("SELECT 1 FROM dropped LIMIT 1") else FIRST_FORMAT,
            files.ENCRYPTED_VERSION if self.key else FIRST_FORMAT,
        )
        if version != self.value("PRAGMA user_version"):
            self.write(f"PRAGMA user_version = {version:d}")

    @property
    def change_count(self) -> int:
        return len(self._changes) + len(self._steps)

    def untaken_steps(self) -> list[Step]:
        """What `take_steps` would return."""
        return self._steps + self._changes_as_steps()

    def _changes_as_steps(self) -> list[Step]:
        groups: dict[tuple[type[Put | Delete], str], list[Row]] = {}
        for (table, key), row in self._changes.items():
            groups.setdefault((Put if row else Delete, table), []).append(row or key)
        return [kind(table, rows) for (kind, table), rows in groups.items()]

    def _gather(self) -> None:
        self._steps += self._changes_as_steps()
        self._changes = {}

    def take_steps(self) -> list[Step]:
        """The steps that repeat every change since the last call."""
        self._gather()
        steps, self._steps, self.value_bytes = self._steps, [], 0
        return steps

    def commit(self, durable: bool = False) -> bool:
        """Return False if the disk is full. The changes then stay for the next commit."""
        self.require_sound()
        assert not self.change_count, "the file must only ever hold a state that the log can reach"
        if not self._redo and not durable:
            return True
        try:
            try:
                self._connection.execute("COMMIT")
            except OPERATIONAL_ERRORS:
                self._connection.rollback()
                self._connection.execute("BEGIN")
                for sql, rows in self._redo:
                    self._connection.executemany(sql, rows)
                return False
            if self._recorded is not None:
                self._recorded += self._redo
            self._redo = []
            try:
                if durable:
                    self._sync()
            except files.FAILURES:
                return False
            finally:
                self._connection.execute("BEGIN")
        except ERRORS as error:
            raise self.damaged(error) from error
        finally:
            self._left_ns = self._modified_ns()
        return True

    def _sync(self) -> None:
        """Make what is committed outlast a power cut, and wait for no reader.

        A checkpoint that a reader holds back raises nothing, and may have synced nothing.
        """
        busy, frames, moved = self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        if busy or moved < frames:
            wal, _shm, main = self._files
            for path in (wal, main.parent):  # SQLite has no lock on these that closing would drop
                sync_path(path)

    def check(self) -> None:
        """Raise `DamagedDatabase` unless the file's structure is sound."""
        if (verdict := self.value("PRAGMA quick_check(1)")) != "ok":
            raise self.damaged(ValueError(str(verdict).splitlines()[-1]))

    @contextmanager
    def frozen(self) -> Iterator[Frozen]:
        """The state as last committed, for long reads in another thread."""
        opened = files.connect(self.path, self.key)
        with closing(opened) as connection:
            try:
                for name, condition in IN_USE.items():
                    rows = f"SELECT * FROM main.{name} WHERE {condition}"
                    connection.execute(f"CREATE TEMP VIEW {name} AS {rows}")
                connection.execute("BEGIN")
                connection.execute("SELECT count(*) FROM setting").fetchall()  # pins the state
                yield Frozen(connection)
            except ERRORS as error:
                raise self.damaged(error) from error

    async def change_key(self, key: DatabaseKey, save: Callable[[], bool]) -> bool:
        """Become a copy under another key, while changes go on. Return False if there is no room.

        `save` must commit all changes so far, and tell whether it could.
        """
        path = self.path.with_name("converted.db")
        try:
            if not save():
                return False
            self._recorded = []
            with closing(files.connect(self.path, self.key)) as source:
                source.execute("BEGIN")
                source.execute("SELECT count(*) FROM setting").fetchall()  # pins the state
                await files.copy_database(source, path, key)
            # From here on nothing waits.
            if not (save() and self.commit(durable=True)):
                return False
            with closing(Database(path, key)) as copy:
                for sql, rows in self._recorded:
                    copy.write_rows(sql, rows)
                copy._note_version()
                if not copy.commit(durable=True):
                    return False
        except files.FAILURES:
            return False
        else:
            self.replace_with(path, key)
            return True
        finally:
            self._recorded = None
            files.remove_database(path)

    def replace_with(self, path: Path, key: DatabaseKey) -> None:
        """Become the closed database at `path`, dropping everything held so far."""
        self.close()
        files.move_database(path, self.path)
        self.key = key
        self._changes, self._steps, self._redo, self.damage = {}, [], [], None
        self._answers = {name: {} for name in SHARED}
        self.value_bytes = 0
        self.file_number += 1
        self._connection = self._connect()
        self._left_ns = self._modified_ns()

    def close(self) -> None:
        """Drop what is not committed."""
        self._connection.close()
