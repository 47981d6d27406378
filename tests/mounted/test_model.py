"""Random system calls, by several users, must turn out the same on a mount as on the local disk.

COREFS_MODEL_SEEDS sets how many runs there are.
"""

import errno
import os
import random
import shutil
import stat
import time
from bisect import bisect_right
from collections import Counter
from contextlib import chdir
from pathlib import Path

import pytest

from tests.mounted.random_calls import Calls, xattrs_of
from tests.mounted.shared import assert_clean
from tools.rig.workload import read_cold

SEEDS = int(os.environ.get("COREFS_MODEL_SEEDS", 12))
CALLS = 300
REMOUNT_EVERY = 6  # seeds, since a remount takes longer than many calls


def paths_in(root):
    found = ["."]
    for parent, directories, files in os.walk(root):
        found += [os.path.relpath(f"{parent}/{name}", root) for name in directories + files]
    return sorted(found)


class Moments:
    """Tells during which call a time was taken, by the clock of the local disk."""

    def __init__(self, path):
        path.touch()
        self._path = path
        self._starts_ns = []

    def _now_ns(self):
        os.utime(self._path)
        return self._path.stat().st_mtime_ns

    def begin(self):
        ended_ns = self._now_ns()
        while (now_ns := self._now_ns()) == ended_ns:
            time.sleep(0.001)
        self._starts_ns.append(now_ns)

    def of(self, time_ns):
        """A time from before the test was set by a call, and stands for itself."""
        number = bisect_right(self._starts_ns, time_ns)
        return f"call {number}" if number else time_ns


class Twins:
    """A directory in the mount and one on the local disk."""

    def __init__(self, roots, moments):
        self.roots = roots
        self.moments = moments
        self.handles = {root: [] for root in roots}
        moments.begin()
        for root in roots:
            (root / "d").mkdir(parents=True)
            (root / "a").write_bytes(b"a" * 70_000)
            for path in (root, root / "d", root / "a"):
                path.chmod(0o777)

    def attributes(self, root, paths):
        """As the kernel has them. An inode is known by the first of its names."""
        found, first_names = {}, {}
        for path in paths:
            status = os.lstat(f"{root}/{path}")
            found[path] = {
                "mode": oct(status.st_mode),
                "owner": (status.st_uid, status.st_gid),
                "inode": first_names.setdefault(status.st_ino, path),
                "device": status.st_rdev,
                "modified": self.moments.of(status.st_mtime_ns),
                "changed": self.moments.of(status.st_ctime_ns),
            }
            if not stat.S_ISDIR(status.st_mode):  # local disks differ there
                found[path] |= {"links": status.st_nlink, "size": status.st_size}
        return found

    def describe(self, root):
        found = self.attributes(root, paths_in(root))
        for name, facts in found.items():
            path = root / name
            facts["xattrs"] = xattrs_of(path)
            if path.is_symlink():
                facts["target"] = os.readlink(path)
            elif path.is_file():
                facts["content"] = hash(read_cold(path))
        return found

    def compare(self):
        ours, theirs = map(self.describe, self.roots)
        assert ours == theirs, self.roots[0].name

    def outcome(self, root, user, call):
        with chdir(root), user.acting():
            try:
                return "done", call()
            except OSError as error:
                return errno.errorcode[error.errno], None

    def play(self, seed, outcomes):
        calls = Calls(random.Random(seed), lambda: self.handles[Path.cwd()])
        local = self.roots[1]
        paths = paths_in(local)
        try:
            for number in range(CALLS):
                calls.tree = {path: os.lstat(f"{local}/{path}").st_mode for path in paths}
                user, call = calls.user(), calls.draw()
                self.moments.begin()
                ours, theirs = (self.outcome(root, user, call) for root in self.roots)
                assert ours == theirs, f"seed {seed}, call {number}: {user} {call!s:.300}"
                outcomes[ours[0]] += 1
                paths = paths_in(local)
                ours, theirs = (self.attributes(root, paths) for root in self.roots)
                assert ours == theirs, f"seed {seed}, call {number}: {user} {call!s:.300}"
                if number % 50 == 49:
                    self.compare()
        finally:
            for handles in self.handles.values():
                while handles:
                    os.close(handles.pop())


@pytest.mark.parametrize(
    ("options", "seeds"),
    [
        ("allow_other", range(SEEDS)),
        ("allow_other,shared", range(max(4, SEEDS // 3))),
    ],
    ids=["alone", "shared"],
)
def test_random_calls_match_a_local_directory(site, options, seeds):
    client, moments = site.init(), Moments(site.directory / "clock")
    client.mount("-o", options)
    played, outcomes = [], Counter()
    for seed in seeds:
        tops = client.mountpoint, site.directory / "local"
        twins = Twins([top.resolve() / f"seed{seed}" for top in tops], moments)
        twins.play(seed, outcomes)
        played.append(twins)
        if seed % REMOUNT_EVERY == REMOUNT_EVERY // 2:
            client.unmount()
            client.mount("-o", options)
        twins.compare()
    assert outcomes["done"] > outcomes.total() // 2, outcomes
    assert outcomes.keys() >= {"EACCES", "EPERM", "EEXIST", "ENOTEMPTY", "ENODATA"}, outcomes

    client.run("gc", "--now")
    client.unmount()
    shutil.rmtree(client.volume)
    site.attach(site.rig.addresses[0], client).mount("-o", options)
    for twins in played:
        twins.compare()
    assert_clean(client)
