"""Scripts that were written for the released versions go on working."""

import json
import subprocess
import sys

import pytest

from tools.rig.released import FIRST_SHARING_COMMIT, RELEASED_COMMIT, released
from tools.rig.site import corefs, write_random

_LIST_WORDS = """
import click
from corefs_fuse.cli import fstab, main
from corefs_fuse.mount import mountpoints

def describe(path, command):
    needed = [each for each in command.params if each.required]
    print(path, "needs", len(needed))
    for each in (each for each in command.params if isinstance(each, click.Option)):
        for flag in each.opts:
            print(path, flag, "alone" if each.is_flag else "with a value")
            for choice in getattr(each.type, "choices", ()):
                print(path, flag, choice)
    for name, inner in getattr(command, "commands", {}).items():
        describe(f"{path} {name}", inner)

describe("corefs", main.corefs)
describe("mount.corefs", fstab.main)
for word in mountpoints._KERNEL_OPTIONS | mountpoints._IGNORED_OPTIONS:
    print("-o", word)
"""


def words_of(client):
    python = client.program[: client.program.index(sys.executable) + 1]
    output = subprocess.check_output([*python, "-P", "-c", _LIST_WORDS], text=True)
    return set(output.splitlines())


def shape(value, path=""):
    """Each key, and the kind of its value where that is known."""
    if isinstance(value, dict):
        inner = (shape(each, f"{path}.{key}") for key, each in value.items())
    elif isinstance(value, list):
        inner = (shape(each, f"{path}[]") for each in value)
    else:
        kind = "number" if type(value) in (int, float) else type(value).__name__
        inner = [] if value is None else [{f"{path}: {kind}"}]
    return {path}.union(*inner)


def compare(old, new):
    assert new.returncode == old.returncode, new.args
    if old.stdout:
        assert shape(json.loads(old.stdout)) <= shape(json.loads(new.stdout)), new.args


@pytest.fixture(params=[RELEASED_COMMIT, FIRST_SHARING_COMMIT])
def old(request, local):
    return released(local, request.param)


def test_every_command_flag_and_setting_is_still_taken(local, old):
    words = words_of(old)
    assert {"corefs host replace --force alone", "corefs init --code pm", "-o nofail"} <= words
    assert words <= words_of(local)
    settings = [line.split()[:3] for line in old.run("config").stdout.splitlines()]
    assert len(settings) > 10
    now = [line.split()[:3] for line in local.run("config").stdout.splitlines()]
    assert [each for each in settings if each not in now] == []


def test_the_json_has_every_key_and_the_exit_codes_are_the_same(local, old, tmp_path):
    old.mount()
    write_random(local.mountpoint / "file", 2**18)
    old.run("snapshot create")
    old.unmount()

    def both(command, *args):
        compare(*(each.run(command, *args, "--json", expect=None) for each in (old, local)))

    for command in ("scrub", "fsck", "gc", "host check", "snapshot list"):
        both(command)
    plan = ("plan", "--hosts", 6, "--json")
    compare(corefs(*plan, program=old.program), corefs(*plan))
    (tmp_path / "h1").rename(tmp_path / "away")
    both("status", "--without", "h2")
