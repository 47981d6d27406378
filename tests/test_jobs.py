"""The job runner: when it takes a step, and what it does when one fails."""

import trio

from corefs_fuse.errors import Unavailable
from corefs_fuse.runtime import Signal
from corefs_fuse.upkeep.jobs import Job


async def times_of_steps(outcomes, **options):
    """Each step returns, raises or calls the next outcome."""
    times, started = [], trio.current_time()

    async def step():
        times.append(trio.current_time() - started)
        outcome = outcomes[len(times) - 1]
        if len(times) == len(outcomes):
            scope.cancel()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome() if callable(outcome) else outcome

    with trio.move_on_after(1000) as scope:
        await Job("toy", step, **options).run()
    return times


async def test_a_step_may_ask_to_come_sooner_but_not_later(autojump_clock):
    assert await times_of_steps([None, 3, 50, 0, None], every_s=10) == [0, 10, 13, 23, 23]


async def test_a_signal_during_a_step_is_not_missed(autojump_clock):
    wake = Signal()
    assert await times_of_steps([wake.fire, None, None], wake=wake, rest_s=2) == [0, 2]


async def test_steps_are_left_out_until_the_condition_holds(autojump_clock):
    due_at = trio.current_time() + 25
    options = {"every_s": 10, "when": lambda: trio.current_time() > due_at}
    assert await times_of_steps([None, None], **options) == [30, 40]


async def test_an_error_is_retried_and_logged_once_while_it_lasts(autojump_clock, caplog):
    away, bug = Unavailable("hosts are away"), ExceptionGroup("", [KeyError("key")])
    times = await times_of_steps([away, away, None, away, bug, None], every_s=1, retry_s=30)
    assert times == [0, 30, 60, 61, 91, 121]
    assert [(each.levelname, each.message, bool(each.exc_info)) for each in caplog.records] == [
        ("WARNING", "toy: hosts are away", False),
        ("WARNING", "toy: hosts are away", False),
        ("ERROR", "toy: 'key'", True),
    ]
