"""A checkpoint of several parts at its real size: attach, and the released versions."""

import os
import random
import signal
import subprocess

import pytest

from tests.mounted.shared import assert_clean
from tools.rig.released import FIRST_SHARING_COMMIT, RELEASED_COMMIT, released


def tags(client):
    path = client.mountpoint / "tagged"
    return {name: os.getxattr(path, name) for name in os.listxattr(path)}


def tag(client, count, seed):
    """Write attributes of 60 KB each and a checkpoint, and return all attributes."""
    client.mount()
    (path := client.mountpoint / "tagged").touch()
    source = random.Random(seed)
    for number in range(count):
        os.setxattr(path, f"user.{number}", source.randbytes(60_000))
    found = tags(client)
    client.run("gc")
    client.unmount()
    return found


def test_attach_shows_progress_and_goes_on_after_a_kill(site):
    hosts = [site.directory / f"host{number}" for number in range(3)]
    expected, second = tag(site.init(addresses=hosts), 400, 1), site.client()
    arguments = (hosts[0], "--key-file", site.key_file)
    # It kills itself at its second line of progress, wherever the scheduler would have let it get.
    program = """if True:
        import os, sys
        from corefs_fuse.cli import terminal
        lines = []
        terminal.remark = lambda line: lines.append(line) or lines[1:] and os.kill(os.getpid(), 9)
        import corefs_fuse.__main__
    """
    killed = subprocess.run([second.program[0], "-c", program, "attach", second.volume, *arguments])
    assert killed.returncode == -signal.SIGKILL
    shown = second.run("attach", *arguments).stderr
    assert "Resuming: an earlier run has fetched 3." in shown
    assert shown.count("fetching metadata: ") > 3
    second.mount()
    assert tags(second) == expected


@pytest.mark.parametrize("commit", [RELEASED_COMMIT, FIRST_SHARING_COMMIT])
def test_a_release_reads_such_a_checkpoint_and_replaces_it(site, commit):
    hosts = [site.directory / f"host{number}" for number in range(3)]
    client = site.init(addresses=hosts)
    tag(client, 150, 1)
    expected = tag(client, 30, 2)  # this one has an archive
    old = site.attach(hosts[0], released(site.client(), commit))
    assert tag(old, 3, 2) == expected
    expected = tag(client, 40, 3)
    assert_clean(client)
    new = site.attach(hosts[1])
    new.mount()
    assert tags(new) == expected
