"""Run many seeds, or replay one with its trace."""

import argparse
import gc
import multiprocessing
import os
import sys
import time
from contextlib import nullcontext
from functools import partial

from corefs_fuse.coding.codes import warm_up
from tests.sim.copies import EPISODES
from tests.sim.mutations import MUTATIONS
from tests.sim.setbacks import SETBACKS
from tests.sim.sharers import SHARED_STORIES
from tests.sim.simulation import simulate

STORIES = [
    "long_logs",
    "faults",
    *SETBACKS,
    "shared",
    *SHARED_STORIES,
    "deferring",
    "unequal",
    "repeats",
    "offline",
    "passphrases",
    "rekeys",
    "ransomware",
    "copies",
    *EPISODES,
]


def outcome(seed, mutation=None, story=None):
    try:
        with MUTATIONS[mutation]() if mutation else nullcontext():
            simulate(seed, story=story)
    except Exception as error:
        return seed, repr(error)[:300]
    return seed, None


def main():
    parser = argparse.ArgumentParser(prog="tools/simulate", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many processes")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print one seed's trace")
    parser.add_argument("--mutation", choices=MUTATIONS, help="put this fault into the engine")
    parser.add_argument("--story", choices=STORIES, help="play only this one")
    args = parser.parse_args()
    if args.replay is not None:
        simulate(args.replay, verbose=True, story=args.story)
        return 0
    warm_up()
    gc.freeze()
    gc.set_threshold(100_000)
    started, failed = time.monotonic(), 0
    with multiprocessing.Pool(args.jobs) as pool:
        seeds = range(args.first, args.first + args.seeds)
        for done, (seed, error) in enumerate(
            pool.imap(partial(outcome, mutation=args.mutation, story=args.story), seeds, 4), 1
        ):
            if error:
                failed += 1
                print(f"seed {seed}: {error}", flush=True)
            if done % 500 == 0:
                print(f"{done} seeds in {time.monotonic() - started:.0f} s", flush=True)
    print(f"{args.seeds - failed} passed, {failed} failed")
    return 1 if failed else 0


sys.exit(main())
