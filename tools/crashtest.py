"""Kill a mount under load, again and again, and check what is left each time."""

import argparse
import random
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from corefs_fuse.daemon import control
from corefs_fuse.errors import CorefsError
from tools.rig.site import Site
from tools.rig.trial import trial_site
from tools.rig.workload import BrokenPromise, Workload

# Counted in calls, so that a slow machine is not killed before the load has begun.
_LONGEST_LOAD_CALLS = 150


def _collect_garbage(volume: Path) -> None:
    """Lets kills fall into checkpoints, compaction and deletion too."""
    with suppress(CorefsError, control.NobodyThere):
        control.request(volume, "gc", {"at_once": True})


def crash_repeatedly(site: Site, rounds: int, seed: int, report: Callable[[str], None]) -> None:
    """Every second round loses the volume directory as well."""
    draw = random.Random(seed)
    client = site.init()
    client.mount()
    workload = Workload(client.mountpoint, seed, pause_s=0.002)
    for number in range(1, rounds + 1):
        collector = threading.Thread(target=_collect_garbage, args=(client.volume,))
        with workload:
            if draw.random() < 0.4:
                collector.start()
            workload.wait_for_calls(draw.randint(1, _LONGEST_LOAD_CALLS))
            time.sleep(draw.uniform(0, 0.1))
            client.kill()
        if collector.is_alive():
            collector.join()
        workload.raise_errors(BrokenPromise)
        if "Traceback" in client.log:
            raise BrokenPromise(f"the mount logged an unexpected error:\n{client.log}")
        if lost := number % 2 == 0:
            shutil.rmtree(client.volume)
            site.attach(draw.choice(site.rig.addresses), client)
        client.mount()
        workload.check()
        check = control.request(client.volume, "fsck")
        if not check["clean"]:
            raise BrokenPromise(f"fsck is not clean: {check}")
        report(f"{number}: sound after {'attach' if lost else 'mount'}; {workload.summary()}")
    client.unmount()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with trial_site("crashtest") as site:
        crash_repeatedly(site, options.rounds, options.seed, lambda line: print(line, flush=True))
    print(f"Passed {options.rounds} kills.")


if __name__ == "__main__":
    main()
