"""Opening and copying database files, which SQLite keeps in clear and SQLCipher under a key."""

import hashlib
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path

import sqlcipher3

from corefs_fuse import runtime
from corefs_fuse.durable import sync_path

Connection = sqlite3.Connection
DatabaseKey = bytes | None  # None for a file in clear

# The two drivers have the same interface, but each its own exceptions.
ERRORS: tuple[type[Exception], ...] = (sqlite3.Error, sqlcipher3.Error)
OPERATIONAL_ERRORS: tuple[type[Exception], ...] = (
    sqlite3.OperationalError,
    sqlcipher3.OperationalError,
)

FAILURES: tuple[type[Exception], ...] = (*ERRORS, OSError)

# The start of an encrypted file stays in clear, up to its `user_version`. That makes corefs 0.1 and
# 0.2 refuse the file, where they would else take it for damaged and drop its unsent changes.
ENCRYPTED_VERSION = 3
_CLEAR_BYTES = 64
_RESERVED_SIZE_AT = 20  # in the header: the room in each page for SQLCipher's IV and MAC
_ROWS_AT_ONCE = 2000


def database_files(path: Path) -> list[Path]:
    return [Path(f"{path}{suffix}") for suffix in ("-wal", "-shm", "")]


def remove_database(path: Path) -> None:
    for file in database_files(path):
        file.unlink(missing_ok=True)


def move_database(source: Path, target: Path) -> None:
    """Put a closed database in the place of another."""
    for file in database_files(target)[:-1]:
        file.unlink(missing_ok=True)
    source.replace(target)
    sync_path(target.parent)  # or a power cut could leave the old file beside the new one's log


def connect(path: Path, key: DatabaseKey, options: str = "") -> Connection:
    """A process must not have one file open in both drivers: neither sees the other's locks."""
    driver, uri = sqlcipher3 if key else sqlite3, f"{path.absolute().as_uri()}?{options}"
    connection: Connection = driver.connect(
        uri, uri=True, isolation_level=None, check_same_thread=False
    )
    if key:
        # The key is random, so it is used as it is. The salt has no room in the file's header.
        salt = hashlib.sha256(key).digest()[:16]
        connection.executescript(
            "PRAGMA cipher_log_level = NONE;"
            f"""PRAGMA key = "x'{key.hex()}{salt.hex()}'";"""
            f"PRAGMA cipher_plaintext_header_size = {_CLEAR_BYTES};"
            # An fsync changes a few bytes in each of some twenty pages, which are encrypted whole.
            # These two nearly halve what that costs.
            "PRAGMA cipher_page_size = 2048; PRAGMA cipher_hmac_algorithm = HMAC_SHA256;"
        )
    return connection


def is_in_clear(path: Path) -> bool:
    """For a file that this process does not have open."""
    try:
        with open(path, "rb") as file:
            return file.read(_CLEAR_BYTES)[_RESERVED_SIZE_AT : _RESERVED_SIZE_AT + 1] == b"\0"
    except OSError:
        return False


def key_of(path: Path, keys: Sequence[DatabaseKey]) -> DatabaseKey:
    """The key that a file is under. The first is for a new or damaged one."""
    if is_in_clear(path):
        return None
    for key in filter(None, keys):
        with suppress(*ERRORS), closing(connect(path, key, "mode=ro&immutable=1")) as connection:
            if connection.execute("PRAGMA page_count").fetchone()[0]:
                return key
    return keys[0]


def last_seq_in(path: Path, keys: Sequence[DatabaseKey]) -> int:
    """How far a database that nobody has open has followed the log, or 0. It stays as it is."""
    # Even a reader would leave a WAL file behind, which would pass for the trace of a crash.
    options = "mode=ro" if database_files(path)[0].exists() else "mode=ro&immutable=1"
    try:
        with closing(connect(path, key_of(path, keys), options)) as connection:
            return connection.execute("SELECT max(seq) FROM record").fetchone()[0] or 0
    except ERRORS:
        return 0


def _copy_steps(source: Connection, target: Connection) -> Iterator[bool]:
    schema = source.execute("SELECT type, name, sql FROM sqlite_master WHERE sql NOT NULL")
    objects = [row for row in schema.fetchall() if not row[1].startswith("sqlite_")]

    def create(wanted: str) -> list[str]:
        found = [(name, sql) for kind, name, sql in objects if kind == wanted]
        for _name, sql in found:
            target.execute(sql)
        return [name for name, _sql in found]

    target.executescript("PRAGMA journal_mode = OFF; PRAGMA cache_size = -32768; BEGIN")
    tables = create("table")
    create("index")
    for name in tables:
        cursor = source.execute(f'SELECT * FROM main."{name}"')
        while rows := cursor.fetchmany(_ROWS_AT_ONCE):
            places = ", ".join("?" * len(rows[0]))
            target.executemany(f'INSERT INTO "{name}" VALUES ({places})', rows)
            yield True
    create("view")
    create("trigger")  # last, or they would count the rows again
    target.execute(f"PRAGMA user_version = {ENCRYPTED_VERSION}")
    target.execute("COMMIT")


async def copy_database(source: Connection, path: Path, key: DatabaseKey) -> None:
    """Make a synced copy of what a connection shows, in a thread. May raise `ERRORS`."""
    remove_database(path)
    path.touch(0o600)
    with closing(connect(path, key)) as target:
        steps = _copy_steps(source, target)
        while await runtime.compute(lambda: next(steps, False)):
            pass
    await runtime.compute(lambda: sync_path(path))


async def encrypt_database(path: Path, key: bytes) -> bool:
    """For a file in clear that nobody has open. Return False if it is damaged or has no room."""
    copy = path.with_name("converted.db")
    try:
        with closing(connect(path, None)) as source:
            await copy_database(source, copy, key)
        move_database(copy, path)
    except FAILURES:
        return False
    finally:
        remove_database(copy)
    return True
