"""PostgreSQL as a board. The simulator's stands in for it, so the two must answer alike."""

import random
from functools import partial

import msgspec
import psycopg
import pytest
import trio

from backends.board import EVERYTHING, NEWS_KEPT, BoardDown, News, Presence, Request, State
from backends.postgres import PostgresBoard
from tests.sim.board import MemoryBoard, Server
from tools.rig.postgres import Postgres


@pytest.fixture(scope="module")
def database():
    with Postgres() as server:
        yield server


def hello(session, **more):
    return Request(Presence(session, State.MEMBER, False), **more)


def in_order(reply):
    fields = msgspec.structs.asdict(reply)
    return {name: sorted(value, key=repr) for name, value in fields.items()}, reply.news


async def test_it_answers_as_the_simulated_one(database):
    draw, server = random.Random(1), Server(None)
    real = [await PostgresBoard.open(database.url, 1) for _ in range(3)]
    simulated = [MemoryBoard(server, n) for n in range(3)]
    other_volume = await PostgresBoard.open(database.url, 2)
    await other_volume.exchange(hello(9, hold=[EVERYTHING], submit=b"other"))
    rows, blocked = [set(), set(), set()], 0
    for step in range(3 * NEWS_KEPT):
        n = step if step < 3 else draw.randrange(3)
        some = partial(draw.sample, [EVERYTHING, 1, 2, 3, 2**40])
        drop, hold = some(draw.randrange(4)), some(draw.random() < 0.3)
        rows[n] = rows[n] - set(drop) | set(hold)
        want = sorted(set(some(draw.randrange(3))) - rows[n])
        rows[n] |= set(want)
        presence = Presence(2**61 + n, draw.choice(list(State)), draw.random() < 0.2)
        request = Request(presence, f"{draw.randrange(step + 1):04x}", drop, hold, want)
        request.submit = draw.choice([None, draw.randbytes(9)])
        request.publish = [News(f"{step:04x}", draw.randbytes(9))] * (draw.random() < 0.6)
        simulated[n].heard_at = trio.current_time()
        expected = server.exchange(simulated[n], request)
        assert in_order(await real[n].exchange(request)) == in_order(expected)
        blocked += bool(expected.blocked)
    assert blocked > 10
    for board in (*real, other_volume):
        board.close()


async def test_what_a_connection_holds_goes_with_it_and_others_hear_of_changes(database):
    one, two = [await PostgresBoard.open(database.url, 3) for _ in range(2)]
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
    board = await PostgresBoard.open(database.url, 4)
    await board.exchange(hello(1, hold=[7]))
    with psycopg.connect(database.url) as connection:
        connection.execute(damage)
    with pytest.raises(BoardDown):
        await board.exchange(hello(1))
    board.close()
    board = await PostgresBoard.open(database.url, 4)
    assert len((await board.exchange(hello(1, hold=[7]))).present) == 1
    board.close()


@pytest.mark.parametrize("fault", ["{}x", "{}%zz", "wrong{}"])
async def test_an_error_never_quotes_the_password(database, fault):
    url = database.url.replace(database.password, fault.format(database.password))
    with pytest.raises(BoardDown) as caught:
        await PostgresBoard.open(url, 5)
    assert database.password not in str(caught.value)
