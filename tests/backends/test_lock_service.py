"""PostgreSQL as a lock service. The simulator's stands in for it, so the two must answer alike."""

import math
import random
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import product

import msgspec
import psycopg
import pytest
import trio

from backends import postgres
from backends.lock_service import (
    EVERYTHING,
    IDLE_TIMEOUT_S,
    NEWS_KEPT,
    LockServiceDown,
    News,
    Request,
    SessionState,
    State,
)
from backends.postgres import PostgresLockService
from tests.sim.lock_service import MemoryLockService, Server
from tools.rig.postgres import Postgres


@pytest.fixture(scope="module")
def database():
    with Postgres(tcp=True) as server:
        yield server


def hello(session, **more):
    return Request(SessionState(session, State.MEMBER, False), **more)


def in_order(reply):
    fields = msgspec.structs.asdict(reply)
    return {name: sorted(value, key=repr) for name, value in fields.items()}, reply.news


async def test_it_answers_as_the_simulated_one(database):
    draw, server = random.Random(1), Server(None)
    real = [await PostgresLockService.open(database.url, 1) for _ in range(3)]
    simulated = [MemoryLockService(server, n) for n in range(3)]
    other_volume = await PostgresLockService.open(database.url, 2)
    await other_volume.exchange(hello(9, hold=[EVERYTHING], submit=b"other"))
    rows, blocked = [set(), set(), set()], 0
    for step in range(3 * NEWS_KEPT):
        n = step if step < 3 else draw.randrange(3)
        some = partial(draw.sample, [EVERYTHING, 1, 2, 3, 2**40])
        drop, hold = some(draw.randrange(4)), some(draw.random() < 0.3)
        rows[n] = rows[n] - set(drop) | set(hold)
        want = sorted(set(some(draw.randrange(3))) - rows[n])
        rows[n] |= set(want)
        presence = SessionState(2**61 + n, draw.choice(list(State)), draw.random() < 0.2)
        request = Request(presence, f"{draw.randrange(step + 1):04x}", drop, hold, want)
        request.submit = draw.choice([None, draw.randbytes(9)])
        request.publish = [News(f"{step:04x}", draw.randbytes(9))] * (draw.random() < 0.6)
        simulated[n].heard_at = trio.current_time()
        expected = server.exchange(simulated[n], request)
        assert in_order(await real[n].exchange(request)) == in_order(expected)
        blocked += bool(expected.blocked)
    assert blocked > 10
    for lock_service in (*real, other_volume):
        lock_service.close()


async def test_what_a_connection_holds_goes_with_it_and_others_hear_of_changes(database):
    one, two = [await PostgresLockService.open(database.url, 3) for _ in range(2)]
    await one.exchange(hello(1, hold=[7]))
    assert (await two.exchange(hello(2, want=[7], notify=True))).blocked == [7]
    await one.wait_for_notice()
    one.close()
    with trio.fail_after(60):
        while (reply := await two.exchange(hello(2))).blocked:
            await trio.sleep(0.05)
    assert [each.session for each in reply.present] == [2]
    two.close()


@pytest.mark.parametrize("damage", ["TRUNCATE corefs_client CASCADE", "DROP TABLE corefs_lock"])
async def test_tables_that_are_lost_end_the_connection_and_are_made_again(database, damage):
    lock_service = await PostgresLockService.open(database.url, 4)
    await lock_service.exchange(hello(1, hold=[7]))
    with psycopg.connect(database.url) as connection:
        connection.execute(damage)
    with pytest.raises(LockServiceDown):
        await lock_service.exchange(hello(1))
    lock_service.close()
    lock_service = await PostgresLockService.open(database.url, 4)
    assert len((await lock_service.exchange(hello(1, hold=[7]))).present) == 1
    lock_service.close()


@pytest.mark.parametrize("fault", ["{}x", "{}%zz", "wrong{}"])
async def test_an_error_never_quotes_the_password(database, fault):
    url = database.url.replace(database.password, fault.format(database.password))
    with pytest.raises(LockServiceDown) as caught:
        await PostgresLockService.open(url, 5)
    assert database.password not in str(caught.value)


@asynccontextmanager
async def slow_link(database, bytes_per_s=math.inf):
    """Yield a URL, and how many more bytes pass up and down before the client seems to vanish."""
    budgets = {"up": math.inf, "down": math.inf}

    async def pump(way, source, sink):
        with suppress(trio.BrokenResourceError):
            async for data in source:
                passed = data[: min(len(data), budgets[way])]
                budgets[way] -= len(passed)
                await trio.sleep(len(passed) / bytes_per_s)
                await sink.send_all(passed)
                if not budgets[way]:
                    await trio.sleep_forever()

    async def serve(near):
        far = await trio.open_tcp_stream("127.0.0.1", database.port)
        async with far, trio.open_nursery() as pumps:
            pumps.start_soon(pump, "up", near, far)
            pumps.start_soon(pump, "down", far, near)

    async with trio.open_nursery() as nursery:
        [listener] = await nursery.start(partial(trio.serve_tcp, serve, 0, host="127.0.0.1"))
        port = listener.socket.getsockname()[1]
        yield database.url.replace(f":{database.port}/", f":{port}/"), budgets
        nursery.cancel_scope.cancel()


@pytest.fixture
def short_timeouts(monkeypatch):
    """Half the real ones."""
    settings = postgres._SETTINGS.replace(f"'{IDLE_TIMEOUT_S}s'", f"'{IDLE_TIMEOUT_S // 2}s'")
    assert settings != postgres._SETTINGS
    monkeypatch.setattr(postgres, "_SETTINGS", settings)


async def test_a_client_that_vanishes_at_any_byte_loses_its_locks(database, short_timeouts):
    async def vanish(lock_service):
        with suppress(LockServiceDown):
            await lock_service.exchange(hello(1, publish=[News("1", bytes(2**20))]))

    async def outwait(volume, way, after_bytes):
        async with slow_link(database) as (url, budgets), trio.open_nursery() as nursery:
            gone, stays = [
                await PostgresLockService.open(each, volume) for each in (url, database.url)
            ]
            await gone.exchange(hello(1, hold=[7]))
            assert (await stays.exchange(hello(2, want=[7]))).blocked == [7]
            budgets[way] = after_bytes
            nursery.start_soon(vanish, gone)
            with trio.fail_after(30):
                while (await stays.exchange(hello(2, after="1"))).blocked:
                    await trio.sleep(0.1)
            assert budgets[way] == 0
            nursery.cancel_scope.cancel()
        gone.close()
        stays.close()

    async with trio.open_nursery() as cases:
        for volume, case in enumerate(product(["up", "down"], [1400, 200_000]), 10):
            cases.start_soon(outwait, volume, *case)


async def test_an_exchange_may_take_longer_than_the_servers_timeouts(database, short_timeouts):
    sealed = random.Random(2).randbytes(1_500_000)

    async def submit(volume, senders_url, leaders_url):
        sender = await PostgresLockService.open(senders_url, volume)
        await sender.exchange(hello(1, submit=sealed))
        leader = await PostgresLockService.open(leaders_url, volume)
        reply = await leader.exchange(Request(SessionState(2, State.MEMBER, True)))
        assert [each.sealed for each in reply.submissions] == [sealed]
        assert not (await leader.exchange(hello(2))).submissions
        sender.close()
        leader.close()

    async with slow_link(database, bytes_per_s=300_000) as (url, _), trio.open_nursery() as ways:
        ways.start_soon(submit, 6, url, database.url)
        ways.start_soon(submit, 7, database.url, url)


async def test_requests_and_replies_may_end_with_a_piece(database, monkeypatch):
    procedure = postgres._EXCHANGE.replace(str(postgres._PIECE_BYTES), "1000")
    monkeypatch.setattr(postgres, "_EXCHANGE", procedure)
    monkeypatch.setattr(postgres, "_PIECE_BYTES", 1000)
    lock_service = await PostgresLockService.open(database.url, 8)
    for length in range(1000 - 260, 1000):
        rank = f"{length:08d}".ljust(8 + length % 4, "'")
        news = News(rank, bytes(length // 4 * 3))
        reply = await lock_service.exchange(hello(1, after=f"{length - 1:08d}z", publish=[news]))
        assert reply.news == [news]
    lock_service.close()
