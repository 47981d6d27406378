"""A lock service in PostgreSQL 14 or later. It needs the extra `postgres`.

A connection shows that it lives by an advisory lock, which no backup can bring back. So the server
must end the connection of a client that has vanished, at whatever byte. Its timer for idle sessions
runs until a simple query has arrived whole, but stops at the first message of any other kind. All
queries are therefore simple, and long requests and replies travel in pieces that each beat it.
"""

import math
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import msgspec
import psycopg
import trio
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import Escaping, ExecStatus

from backends.lock_service import (
    EVERYTHING,
    IDLE_TIMEOUT_S,
    NEWS_KEPT,
    LockServiceDown,
    Reply,
    Request,
)

_SET_UP_LOCK = 0x636F72656673
_PIECE_BYTES = 128 * 1024  # a link of 20 kB/s carries one in time

# The tables are unlogged, so a crash empties them, and they cost the disk little.
_TABLES = f"""
SELECT pg_advisory_xact_lock({_SET_UP_LOCK});
DO $$ BEGIN
IF to_regclass('corefs_client') IS NULL THEN
    DROP TABLE IF EXISTS corefs_lock;
    CREATE UNLOGGED TABLE corefs_client (
        token bigint PRIMARY KEY, volume bigint, exchanges bigint,
        session bigint, state int, leader bool, submission text
    );
END IF;
IF to_regclass('corefs_lock') IS NULL THEN
    -- The ticket is 0 for a lock that is held, and else the place in the queue.
    CREATE UNLOGGED TABLE corefs_lock (
        token bigint REFERENCES corefs_client ON DELETE CASCADE, lock bigint, ticket bigint,
        PRIMARY KEY (token, lock)
    );
    CREATE INDEX ON corefs_lock (token) WHERE ticket > 0;
END IF;
IF to_regclass('corefs_news') IS NULL THEN
    CREATE UNLOGGED TABLE corefs_news (
        volume bigint, rank text COLLATE "C", frame text, PRIMARY KEY (volume, rank)
    );
END IF;
END $$
"""

# It commits before its reply is sent, so a client that is slow to read holds nobody up.
_EXCHANGE = f"""
CREATE TEMPORARY TABLE piece (number int PRIMARY KEY, content text);
CREATE PROCEDURE pg_temp.exchange(
    vol bigint, me bigint, done bigint, pieces int, request text, INOUT reply text
) LANGUAGE plpgsql AS $$
DECLARE
    r jsonb;
    p jsonb;
    others bigint[];
    next_ticket bigint;
BEGIN
    IF pieces > 0 THEN
        SELECT string_agg(content, '' ORDER BY number) || request INTO request FROM pg_temp.piece;
        TRUNCATE pg_temp.piece;
    END IF;
    r := request::jsonb;
    p := r->'presence';
    PERFORM pg_advisory_xact_lock(vol);
    IF done = 0 THEN
        DELETE FROM corefs_client WHERE volume = vol AND session = (p->'session')::bigint;
        INSERT INTO corefs_client VALUES (me, vol, 0);
    END IF;
    UPDATE corefs_client SET exchanges = done + 1, session = (p->'session')::bigint,
        state = (p->'state')::int, leader = (p->'leader')::bool,
        submission = coalesce(r->>'submit', submission)
    WHERE token = me AND exchanges = done;
    IF NOT FOUND THEN
        RAISE 'its tables were emptied or restored';
    END IF;
    DELETE FROM corefs_client
    WHERE CASE WHEN volume = vol AND token != me THEN pg_try_advisory_xact_lock(token) END;
    others := ARRAY(SELECT token FROM corefs_client WHERE volume = vol AND token != me);

    IF r->'drop' != '[]' THEN
        DELETE FROM corefs_lock
        WHERE token = me AND lock = ANY(ARRAY(SELECT jsonb_array_elements(r->'drop')::bigint));
    END IF;
    IF r->'hold' != '[]' THEN
        INSERT INTO corefs_lock SELECT me, jsonb_array_elements(r->'hold')::bigint, 0
        ON CONFLICT (token, lock) DO UPDATE SET ticket = 0;
    END IF;
    IF r->'want' != '[]' THEN
        SELECT coalesce(max(ticket), 0) + 1 INTO next_ticket FROM corefs_lock
        WHERE token = ANY(others || me) AND ticket > 0;
        INSERT INTO corefs_lock SELECT me, jsonb_array_elements(r->'want')::bigint, next_ticket;
    END IF;
    IF r->'publish' != '[]' THEN
        INSERT INTO corefs_news SELECT vol, n->>'rank', n->>'frame'
        FROM jsonb_array_elements(r->'publish') n ON CONFLICT DO NOTHING;
        DELETE FROM corefs_news WHERE volume = vol AND rank <= (
            SELECT rank FROM corefs_news WHERE volume = vol
            ORDER BY rank DESC OFFSET {NEWS_KEPT} LIMIT 1
        );
    END IF;

    reply := json_build_object(
        'present', ARRAY(
            SELECT json_build_object('session', session, 'state', state, 'leader', leader)
            FROM corefs_client WHERE volume = vol
        ),
        'blocked', ARRAY(
            SELECT lock FROM corefs_lock mine WHERE token = me AND ticket > 0 AND CASE
            WHEN lock = {EVERYTHING} THEN EXISTS (
                SELECT FROM corefs_lock WHERE token = ANY(others) AND ticket < mine.ticket
            ) ELSE EXISTS (
                SELECT FROM corefs_lock WHERE token = ANY(others) AND ticket < mine.ticket
                AND lock IN (mine.lock, {EVERYTHING})
            ) END
        ),
        'wanted', ARRAY(SELECT lock FROM corefs_lock WHERE token = ANY(others) AND ticket > 0),
        'news', ARRAY(
            SELECT json_build_object('rank', rank, 'frame', frame) FROM corefs_news
            WHERE volume = vol AND rank > r->>'after' ORDER BY rank
        ),
        'submissions', ARRAY(
            SELECT json_build_object('session', session, 'sealed', submission) FROM corefs_client
            WHERE (p->'leader')::bool AND volume = vol AND submission IS NOT NULL
        )
    );
    IF (p->'leader')::bool THEN
        UPDATE corefs_client SET submission = NULL WHERE volume = vol AND submission IS NOT NULL;
    END IF;
    IF (r->'notify')::bool THEN
        PERFORM pg_notify('corefs_' || vol, '');
    END IF;
    COMMIT;
    IF length(reply) >= {_PIECE_BYTES} THEN
        INSERT INTO pg_temp.piece
        SELECT n, convert_from(substr(bytes, n * {_PIECE_BYTES} + 1, {_PIECE_BYTES}), 'UTF8')
        FROM convert_to(reply, 'UTF8') bytes, generate_series(1, length(bytes) / {_PIECE_BYTES}) n;
        reply := left(reply, {_PIECE_BYTES});
    END IF;
END $$
"""

_SETTINGS = f"""
SET idle_session_timeout = '{IDLE_TIMEOUT_S}s';
SET statement_timeout = '{IDLE_TIMEOUT_S}s';
SET tcp_user_timeout = '{IDLE_TIMEOUT_S}s';
SET default_transaction_isolation = 'read committed';
SET synchronous_commit = off;
SET enable_seqscan = off;
SET jit = off;
"""


def _connect(url: str, volume: int, token: int) -> psycopg.Connection:
    defaults = {"connect_timeout": IDLE_TIMEOUT_S, "application_name": "corefs"}
    options = {name: value for name, value in defaults.items() if name not in conninfo_to_dict(url)}
    connection = psycopg.connect(url, autocommit=True, **options)  # type: ignore[arg-type]
    try:
        for script in (_SETTINGS, _TABLES, _EXCHANGE):
            connection.execute(script.encode())
        connection.execute(f"SELECT pg_advisory_lock({token:d}); LISTEN corefs_{volume:d}".encode())
    except BaseException:
        connection.close()
        raise
    return connection


def is_valid(url: str) -> bool:
    """libpq's own complaint about a URL quotes it, with the password."""
    try:
        conninfo_to_dict(url)
    except (psycopg.Error, ValueError):
        return False
    return True


class PostgresLockService:
    """After the login it uses libpq without blocking, so that no exchange crosses a thread."""

    def __init__(self, url: str, volume: int) -> None:
        self._url = url
        self._volume = volume
        self._token = secrets.randbits(62)
        self._exchanges = 0
        self._connection: psycopg.Connection

    @classmethod
    async def open(cls, url: str, volume: int) -> "PostgresLockService":
        if not is_valid(url):
            raise LockServiceDown("shared.database is not a URL that libpq understands")
        lock_service = cls(url, volume)
        connect = partial(_connect, url, volume, lock_service._token)
        with lock_service._failing(2 * IDLE_TIMEOUT_S):
            lock_service._connection = await trio.to_thread.run_sync(
                connect, abandon_on_cancel=True
            )
        return lock_service

    @contextmanager
    def _failing(self, limit_s: float = math.inf) -> Iterator[None]:
        try:
            with trio.fail_after(limit_s):
                yield
        except trio.TooSlowError:
            raise LockServiceDown("it does not answer") from None
        except (psycopg.Error, msgspec.DecodeError, OSError) as error:
            text = (str(error).strip().splitlines() or ["the connection was lost"])[0]
            if password := conninfo_to_dict(self._url).get("password"):
                text = text.replace(str(password), "***")
            raise LockServiceDown(" ".join(text.split())) from None

    async def exchange(self, request: Request) -> Reply:
        packed = msgspec.json.encode(request)
        *first, last = (
            packed[at : at + _PIECE_BYTES] for at in range(0, len(packed), _PIECE_BYTES)
        )
        with self._failing():
            self._take_notices()
        for number, piece in enumerate(first):
            await self._query(
                b"INSERT INTO pg_temp.piece VALUES (%d, %s) RETURNING 0", number, piece
            )
        numbers = self._volume, self._token, self._exchanges, len(first)
        pieces = [
            await self._query(b"CALL pg_temp.exchange(%d, %d, %d, %d, %s, NULL)", *numbers, last)
        ]
        self._exchanges += 1
        while len(pieces[-1]) == _PIECE_BYTES:
            fetch = b"DELETE FROM pg_temp.piece WHERE number = %d RETURNING content"
            pieces.append(await self._query(fetch, len(pieces)))
        with self._failing():
            return msgspec.json.decode(b"".join(pieces), type=Reply)

    async def _query(self, sql: bytes, *values: int | bytes) -> bytes:
        """Run a statement that returns one value."""
        pq = self._connection.pgconn
        with self._failing(IDLE_TIMEOUT_S):
            quote = Escaping(pq).escape_literal
            pq.send_query(sql % tuple(quote(v) if isinstance(v, bytes) else v for v in values))
            while pq.flush():
                await trio.lowlevel.wait_writable(pq.socket)
            result = await self._result()
            if not result or result.status != ExecStatus.TUPLES_OK or result.ntuples != 1:
                message = result.error_message if result else pq.error_message
                raise psycopg.OperationalError(message.decode(errors="replace"))
            await self._result()  # the end of the results
            return result.get_value(0, 0) or b""

    async def _result(self) -> psycopg.pq.abc.PGresult | None:
        pq = self._connection.pgconn
        while pq.is_busy():
            await trio.lowlevel.wait_readable(pq.socket)
            pq.consume_input()
        return pq.get_result()

    def _take_notices(self) -> bool:
        pq = self._connection.pgconn
        senders = {notice.be_pid for notice in iter(pq.notifies, None)}
        return bool(senders - {pq.backend_pid})

    async def wait_for_notice(self) -> None:
        pq = self._connection.pgconn
        with self._failing():
            while not self._take_notices():
                await trio.lowlevel.wait_readable(pq.socket)
                pq.consume_input()

    def close(self) -> None:
        self._connection.close()
