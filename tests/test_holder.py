"""A writer is taken for dead only when it certainly is."""

import ast
import subprocess
import sys

import pytest

from corefs_fuse.log.holder import Holder, known_dead, this_process

SCRIPT = """
import pathlib, sys
from corefs_fuse.log.holder import this_process
print(tuple(this_process(pathlib.Path(sys.argv[1]))), flush=True)
sys.stdin.read()
"""
NAMESPACE = ["unshare", "--map-root-user", "--pid", "--fork", "--mount-proc"]


@pytest.fixture
def locks(tmp_path):
    for name in ("ours", "theirs"):
        (tmp_path / name).touch()
    return tmp_path / "ours", tmp_path / "theirs"


@pytest.mark.parametrize("wrapper", [[], NAMESPACE], ids=["same namespace", "another"])
def test_a_process_is_known_dead_only_where_its_end_can_be_seen(locks, wrapper):
    ours, theirs = locks
    command = [*wrapper, sys.executable, "-c", SCRIPT, theirs]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        holder = Holder(*ast.literal_eval(process.stdout.readline().decode()))
        assert not known_dead(holder, this_process(ours))
    assert known_dead(holder, this_process(ours)) == (not wrapper)
    assert known_dead(holder, this_process(theirs))  # as when a container is started again


def test_a_restart_ends_the_writers_of_this_machine_and_of_no_namesake(locks):
    me = Holder("box", "|ns|1:2", 7, "second-boot 5")
    assert known_dead(Holder("box", "|ns|1:2", 7, "first-boot 5"), me)
    assert not known_dead(Holder("box", "|ns|3:4", 7, "first-boot 5"), me)
    me = me._replace(machine="id|ns|1:2")
    assert known_dead(Holder("box", "id|ns|3:4", 7, "first-boot 5"), me)
    assert known_dead(Holder("box", "id", 7, "first-boot 5"), me)
    assert not known_dead(Holder("box", "other|ns|1:2", 7, "first-boot 5"), me)
