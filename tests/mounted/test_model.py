"""Random system calls must turn out the same on a mount as on a local directory."""

import errno
import mmap
import os
import random
import shutil
import stat
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from tests.mounted.shared import assert_clean, rename_with, sync
from tools.rig.workload import read_cold

# Links point only at siblings, so nothing leads out of the directory under test.
NAMES = st.sampled_from(["a", "b", "d", "\udcff\n"])
FILES = st.sampled_from(["a", "b", "d/a"])
PATHS = FILES | st.lists(NAMES, min_size=1, max_size=3).map("/".join)
OFFSETS = st.sampled_from([0, 1, 4095, 4096, 65_535, 65_536, 131_073]) | st.integers(0, 1_200_000)
DATA = st.builds(lambda seed, size: random.Random(seed).randbytes(size), st.integers(0, 9), OFFSETS)
XATTRS = st.sampled_from(["user.one", "user.two"])
REMOUNT_EVERY = 12  # examples, since a remount takes longer than many of them


def describe(root):
    """The tree, with each inode known by the first of its names."""
    found, first_names = {}, {}
    for path in sorted([root, *root.rglob("*")]):
        name, status = path.relative_to(root), path.lstat()
        found[name] = [status.st_mode, status.st_uid, status.st_gid]
        found[name].append(first_names.setdefault(status.st_ino, name))
        if stat.S_ISLNK(status.st_mode):
            found[name].append(os.readlink(path))
        else:
            found[name].append({key: os.getxattr(path, key) for key in os.listxattr(path)})
        if stat.S_ISREG(status.st_mode):
            found[name] += [status.st_nlink, status.st_size, hash(read_cold(path))]
    return found


def outcome(call, *args):
    try:
        return call(*args)
    except OSError as error:
        return errno.errorcode[error.errno]


class Twins(RuleBasedStateMachine):
    def __init__(self, client, local, history):
        super().__init__()
        self.client, self.history = client, history
        self.roots = [Path(tempfile.mkdtemp(dir=top)) for top in (client.mountpoint, local)]
        self.handles = {root: [] for root in self.roots}
        self.may_remount = len(history) % REMOUNT_EVERY == REMOUNT_EVERY - 1
        for root in self.roots:
            (root / "d").mkdir()
            (root / "a").write_bytes(b"a" * 70_000)

    def both(self, call):
        ours, theirs = (outcome(call, root) for root in self.roots)
        assert ours == theirs

    def on_handle(self, number, call):
        if count := len(self.handles[self.roots[0]]):
            self.both(lambda root: call(self.handles[root][number % count]))

    def close_all(self):
        for handles in self.handles.values():
            while handles:
                os.close(handles.pop())

    @rule(path=FILES, offset=OFFSETS, data=DATA)
    def write(self, path, offset, data):
        def call(root):
            with open(os.open(root / path, os.O_WRONLY | os.O_CREAT), "wb") as file:
                return os.pwrite(file.fileno(), data, offset)

        self.both(call)

    @rule(path=FILES, offset=OFFSETS, data=DATA)
    def write_through_mmap(self, path, offset, data):
        def call(root):
            with open(root / path, "r+b") as file:
                if size := os.fstat(file.fileno()).st_size:
                    with mmap.mmap(file.fileno(), 0) as memory:
                        memory.seek(offset % size)
                        memory.write(data[: size - offset % size])

        self.both(call)

    @rule(path=PATHS, flags=st.sampled_from([0, os.O_APPEND, os.O_TRUNC, os.O_EXCL]))
    def open(self, path, flags):
        flags |= os.O_RDWR | os.O_CREAT
        self.both(lambda root: self.handles[root].append(os.open(root / path, flags)))

    @rule(number=st.integers(0, 3), data=DATA)
    def write_to_handle(self, number, data):
        self.on_handle(number, lambda handle: os.write(handle, data))

    @rule(number=st.integers(0, 3))
    def read_handle(self, number):
        self.on_handle(number, lambda handle: hash(read_cold(Path(f"/proc/self/fd/{handle}"))))

    @rule(path=FILES, size=OFFSETS)
    def truncate(self, path, size):
        self.both(lambda root: os.truncate(root / path, size))

    @rule(path=PATHS, call=st.sampled_from([os.mkdir, os.rmdir, os.unlink]))
    def make_or_remove(self, path, call):
        self.both(lambda root: call(root / path))

    @rule(old=PATHS, new=PATHS, flags=st.sampled_from([0, 1, 2]))
    def rename(self, old, new, flags):
        self.both(lambda root: rename_with(flags, root / old, root / new))

    @rule(old=FILES, new=PATHS)
    def link(self, old, new):
        self.both(lambda root: os.link(root / old, root / new))

    @rule(path=PATHS, sibling=NAMES)
    def symlink(self, path, sibling):
        self.both(lambda root: os.symlink(sibling, root / path))

    @rule(path=PATHS, mode=st.integers(0, 0o7777))
    def chmod(self, path, mode):
        self.both(lambda root: os.chmod(root / path, mode))

    @rule(path=PATHS, uid=st.integers(-1, 2), gid=st.integers(-1, 2))
    def chown(self, path, uid, gid):
        self.both(lambda root: os.lchown(root / path, uid, gid))

    @rule(path=PATHS, name=XATTRS, value=st.none() | st.binary(max_size=50))
    def change_xattr(self, path, name, value):
        if value is None:
            self.both(lambda root: os.removexattr(root / path, name))
        else:
            self.both(lambda root: os.setxattr(root / path, name, value))

    @rule()
    def fsync(self):
        sync(self.roots[0])

    @rule()
    def compare(self):
        assert describe(self.roots[0]) == describe(self.roots[1])

    @rule()
    def remount(self):
        if self.may_remount:
            self.may_remount = False
            self.close_all()
            self.client.remount()
            self.compare()

    def teardown(self):
        self.close_all()
        self.history.append(self.roots)
        self.compare()


def test_random_calls_match_a_local_directory(site):
    client, local, history = site.init(), site.directory / "local", []
    local.mkdir()
    client.mount()
    run_state_machine_as_test(
        lambda: Twins(client, local, history),
        settings=settings(
            max_examples=int(os.environ.get("COREFS_MODEL_EXAMPLES", 30)),
            stateful_step_count=40,
            derandomize=True,
            deadline=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        ),
    )
    client.run("gc", "--now")
    client.unmount()
    shutil.rmtree(client.volume)
    site.attach(site.rig.addresses[0], client).mount()
    for ours, theirs in history:
        assert describe(ours) == describe(theirs)
    assert_clean(client)
