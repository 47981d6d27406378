"""Check random histories of three shared mounts against a model.

A seed picks a story and its calls. It replays the same calls, though not the same timing.
"""

import multiprocessing
import signal
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing

import click

from tools.rig.postgres import Postgres
from tools.rig.released import program_at
from tools.rig.sharers import Sharers, sharers
from tools.rig.site import PROGRAM
from tools.rig.trial import trial_site
from tools.rig.workload import BrokenPromise
from tools.sharing_check import stories
from tools.sharing_check.stories import History, Story

WAYS = ("turns", "database")
STORIES = {story.__name__.replace("_", "-"): story for story in stories.STORIES}

_LENGTH = 80  # calls
_HUNG_S = 900
_CALLS_SHOWN = 40


def check(machines: Sharers, seed: int, story: Story, length: int = _LENGTH) -> None:
    """Play one history. Raise `BrokenPromise`, with its last calls, if anything is amiss."""

    def end_the_wait() -> None:
        log.append(f"nothing has ended for {_HUNG_S} s, so the mounts are killed")
        for client in machines.clients:
            client.kill()

    log: list[str] = []
    (watchdog := threading.Timer(_HUNG_S, end_the_wait)).start()
    try:
        with closing(history := History(machines, seed, length, log)):
            story(history)
        history.remove()
    except Exception as error:  # whatever it is, the seed must be shown
        lines = [repr(error), "The last steps were:", *log[-_CALLS_SHOWN:]]
        (machines.site.directory / "steps").write_text("\n".join(log))
        raise BrokenPromise("\n  ".join(lines)) from error
    finally:
        watchdog.cancel()


def _story_of(seed: int, way: str) -> str:
    """Half are calm, as the others spend most of their time in waiting."""
    names = [name for name in STORIES if way == "database" or name != "lost-database"]
    return names[seed // 2 % len(names)] if seed % 2 else "calm"


def _run(
    way: str, seeds: Iterable[int], for_s: float, story: str | None, commit: str | None
) -> None:
    ends_at, played = time.monotonic() + for_s, 0
    program = program_at(commit) if commit else PROGRAM
    with trial_site("sharecheck") as site, ExitStack() as stack:
        database = stack.enter_context(Postgres(tcp=True)) if way == "database" else None
        machines = stack.enter_context(sharers(site, 3, database, program))
        for seed in seeds:
            name, began = story or _story_of(seed, way), time.monotonic()
            try:
                check(machines, seed, STORIES[name])
            except BrokenPromise as error:
                replay = f"tools/sharecheck --way {way} --story {name} --seed {seed} --minutes 0"
                raise BrokenPromise(f"{error}\nTo replay it: {replay}") from None
            played += 1
            click.echo(f"{way}, seed {seed}: {name} held ({time.monotonic() - began:.0f} s)")
            if time.monotonic() >= ends_at:
                break
    click.echo(f"{way}: all {played} histories held.")


@click.command(
    help=__doc__,
    epilog="\b\n" + "\n".join(f"{name:14} {story.__doc__}" for name, story in STORIES.items()),
)
@click.option("--minutes", default=10.0, help="Begin no history after this long; 0 plays one.")
@click.option("--seed", default=0, help="The first seed.")
@click.option("--way", type=click.Choice(WAYS), help="By default both, side by side.")
@click.option("--story", type=click.Choice(list(STORIES)), help="By default each in turn.")
@click.option("--commit", help="Mount with the corefs of this commit.")
def main(minutes: float, seed: int, way: str | None, story: str | None, commit: str | None) -> None:
    # The calls change the working directory, so each way takes a process.
    runs = [
        multiprocessing.get_context("spawn").Process(
            target=_run, args=(each, range(seed, sys.maxsize), minutes * 60, story, commit)
        )
        for each in ([way] if way else WAYS)
    ]

    def stop(*_: object) -> None:
        for run in runs:
            run.terminate()

    for run in runs:
        run.start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal sends it to them too
    signal.signal(signal.SIGTERM, stop)
    for run in runs:
        run.join()
    sys.exit(any(run.exitcode for run in runs))


if __name__ == "__main__":
    main(prog_name="tools/sharecheck")
