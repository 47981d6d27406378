"""Acceptance of shared mounts: git on two machines, in one repository."""

import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tools.acceptance_checks.figures import Figure, Figures
from tools.rig.postgres import Postgres
from tools.rig.sharers import Sharers, sharers
from tools.rig.site import Site
from tools.rig.syscalls import sync

_COMMITS = 1000
_LEAD = 5  # commits
_STARVED_S = 600


def git(place: Path, *args: str) -> subprocess.CompletedProcess[str]:
    """Run git in the directory `repo` of a place. Each machine is an author of its own."""
    settings = [f"user.name={place}", "user.email=test@example.org", "gc.auto=0", "core.abbrev=no"]
    options = [word for setting in settings for word in ("-c", setting)]
    return subprocess.run(
        ["git", "-C", place / "repo", *options, *args], capture_output=True, text=True
    )


def _commit(place: Path) -> str | None:
    """Return the new commit, unless git's own locks turned it away."""
    done = git(place, "commit", "--allow-empty", "-m", "more")
    return None if done.returncode else done.stdout.partition("]")[0].split()[-1]


def commit_on_two(machines: Sharers, count: int) -> Figures:
    """Both commit to one branch and pack its refs, as `git gc` does."""
    places = machines.places("commits")[:2]
    (places[0] / "repo").mkdir()
    assert not git(places[0], "init", "--template=").returncode and _commit(places[0])
    sync(places[0])
    commits: dict[Path, list[str]] = {place: [] for place in places}
    ended = threading.Event()

    def work(place: Path) -> None:
        """Git waits for no lock, so a machine that is ahead syncs and gives the other a chance."""
        own, last_at = commits[place], time.monotonic()
        while not ended.is_set() and (fewest := min(map(len, commits.values()))) < count // 2:
            is_ahead = len(own) >= min(fewest + _LEAD, count // 2)
            if not is_ahead and (commit := _commit(place)):
                own.append(commit)
                last_at = time.monotonic()
            else:
                sync(place)
                time.sleep(0.2)
            git(place, "pack-refs", "--all")
            assert time.monotonic() < last_at + _STARVED_S, f"no commit succeeds in {place}"
        sync(place)

    with ThreadPoolExecutor() as pool:
        try:
            list(pool.map(work, places))
        finally:
            ended.set()
    made = {commit for own in commits.values() for commit in own}
    yield Figure("commits that succeeded", len(made), low=count)
    for number, place in enumerate(places, 1):
        lost = made.difference(git(place, "rev-list", "HEAD").stdout.split())
        yield Figure(f"not on the branch of machine {number}", len(lost), high=0)
        yield Figure("exit code of git fsck", git(place, "fsck", "--full").returncode, high=0)


def git_in_turns(site: Site) -> Figures:
    """Two machines that take turns lose none of 1,000 commits to one repository."""
    with sharers(site, 2, None) as machines:
        yield from commit_on_two(machines, _COMMITS)


def git_at_once(site: Site) -> Figures:
    """Nor do two that write at once, through PostgreSQL."""
    with Postgres() as database, sharers(site, 2, database) as machines:
        yield from commit_on_two(machines, _COMMITS)
