"""Each tool sets up what it needs, and starts from any directory."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = {path.name for path in ROOT.glob("tools/*") if path.is_file() and not path.suffix}
# Even for its help, `test` runs every check.
HEAVY = {"test"}


@pytest.fixture
def clone(tmp_path):
    clone = tmp_path / "a clone"
    shutil.copytree(ROOT / "tools", clone / "tools")
    for package in ("backends", "corefs_fuse", "tests"):
        (clone / package).symlink_to(ROOT / package)
    return clone


def run_tool(clone, name, *args, setup):
    """`setup` stands in for tools/setup, which would take minutes and the network."""
    (clone / "tools/setup").write_text(f'#!/bin/sh\ncd "$(dirname "$0")/.."\n{setup}\n')
    return subprocess.run(
        [clone / "tools" / name, *args],
        cwd=clone.parent,
        env={"PATH": os.defpath},
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("command", sorted(SCRIPTS - HEAVY - {"setup", "python"}))
def test_a_tool_starts_without_a_venv(clone, command):
    lend_venv = f"ln -s {shlex.quote(sys.prefix)} .venv"
    done = run_tool(clone, *command.split(), "--help", setup=lend_venv)
    assert done.returncode == 0, done.stderr
    assert done.stdout.lower().startswith("usage: ")


@pytest.mark.parametrize("name", sorted(SCRIPTS - {"setup"}))
def test_a_tool_goes_no_further_than_a_failed_setup(clone, name):
    done = run_tool(clone, name, "--help", setup="exit 77")
    assert done.returncode == 77, done.stderr
