"""Help, errors, and what the commands on a volume print and exit with."""

import json
import os
import re
import select
import shutil
import subprocess
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from corefs_fuse.cli import main, snapshots
from corefs_fuse.daemon.control import running_processes
from corefs_fuse.errors import CorefsError
from corefs_fuse.settings import KEYS
from corefs_fuse.syscalls import pidfd_open
from tests.cli.support import COMMAND, HOSTILE_SPELT, at_terminal, refusal
from tools.rig.site import corefs, write_random

REFERENCE = Path(__file__).parents[2] / "docs" / "reference.md"


def leaves(command=main.corefs, words=("corefs",)):
    if isinstance(command, click.Group):
        for name, inner in command.commands.items():
            yield from leaves(inner, (*words, name))
    else:
        yield " ".join(words), command


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [COMMAND[0], "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.M))
    assert "click" in imported
    assert not imported & {"trio", "numpy", "numba", "paramiko", "rich", "pyfuse3", "tomlkit"}


def test_version_and_completion(monkeypatch):
    assert re.fullmatch(r"corefs \d+\.\d+\.\d+\n", corefs("--version").stdout)
    monkeypatch.setenv("_COREFS_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", "corefs config vol repair.g")
    monkeypatch.setenv("COMP_CWORD", "3")
    assert corefs().stdout.strip() == "plain,repair.grace"


def test_the_reference_has_every_command_flag_and_setting():
    lines = REFERENCE.read_text().splitlines()
    for name, command in leaves():
        [row] = [line for line in lines if re.match(rf"\| `{name}[ `]", line)]
        for option in (each for each in command.params if isinstance(each, click.Option)):
            assert any(flag in row for flag in option.opts), (name, option.opts)
    for name in KEYS:
        assert any(line.startswith(f"| `{name}` |") for line in lines), name


@pytest.mark.parametrize(
    ("error", "code", "text"),
    [
        (CorefsError("No.\nFake line"), 1, "corefs: No.\\nFake line\n"),
        (PermissionError(13, "Permission denied", "/x"), 1, "corefs: /x: Permission denied.\n"),
        (
            ExceptionGroup("", [ExceptionGroup("", [CorefsError("One.")]), CorefsError("Two.")]),
            1,
            "corefs: One.\n",
        ),
        (BaseExceptionGroup("", [OSError(), KeyboardInterrupt()]), 130, "corefs: Interrupted.\n"),
    ],
)
def test_each_error_is_one_line(monkeypatch, error, code, text):
    def fail(*_):
        raise error

    monkeypatch.setattr(snapshots, "call", fail)
    monkeypatch.setattr(main, "log_to_stderr", lambda _: None)
    result = CliRunner().invoke(main.corefs, ["snapshot", "list", "vol"])
    assert (result.exit_code, result.output) == (code, text)


def test_mistakes_in_mounting(local, tmp_path):
    assert "is not a corefs volume" in refusal("mount", tmp_path, local.mountpoint)
    assert "Create it first" in refusal("mount", local.volume, tmp_path / "missing")
    assert "'bogus' is not a mount option" in local.mount("-o", "ro,bogus", expect=2).stderr
    assert "No corefs volume is mounted" in refusal("unmount", local.mountpoint)
    assert "takes no --now" in local.run("repair", "--daemon", "--now", expect=2).stderr


def test_a_day_in_the_life(local, tmp_path, monkeypatch):
    local.mount()
    write_random(local.mountpoint / "file", 2**21)
    name = "a\x1b[2Jb\nc\udcffd"
    spelt = HOSTILE_SPELT[5:22]
    assert local.run("snapshot create", name).stdout == f"Created .snapshots/{spelt}\n"
    assert local.run("snapshot list").stdout.endswith(f"  {spelt}\n")
    assert [each["name"] for each in local.json("snapshot list")["snapshots"]] == [name]
    assert os.listdir(local.mountpoint / ".snapshots") == [name]
    local.run("snapshot delete", name)
    assert "no snapshot named" in refusal("snapshot", "delete", local.volume, name)

    monkeypatch.chdir(tmp_path)  # the mount's process is elsewhere
    assert f"Added h5 ({tmp_path}/h5)" in local.run("host add", "h5", "--zone", "attic").stdout
    assert "h2 is in zone cellar" in local.run("host zone", "./h2", "cellar").stdout
    assert local.run("host drain", "./h1").stdout.count("h1 has left") == 1
    hosts = {host["name"]: host["zone"] for host in local.status()["hosts"]}
    assert hosts == {"h2": "cellar", "h3": None, "h4": None, "h5": "attic"}
    [check] = local.json("host check", "h5")["hosts"]
    assert (check["name"], check["login"], check["problem"]) == ("h5", True, None)
    assert "is not a member" in refusal("host", "check", local.volume, "h1")

    assert "none damaged" in local.run("scrub").stdout
    assert local.run("repair").stdout == "Nothing needs repair.\n"
    assert local.run("fsck").stdout == "The volume is clean.\n"
    local.run("config", "scrub.bandwidth=2MB/s")
    code, screen = at_terminal("scrub", local.volume)
    assert code == 0
    assert re.search(r"scrub .* of 4\.\d MiB, .*/s", screen)

    (local.mountpoint / "file").unlink()
    assert local.json("gc", "--now")["freed_bytes"] >= 2**22
    assert local.run("gc").stdout.startswith("Freed 0 B")


def test_lost_data_is_named_and_fails_the_command(local, tmp_path):
    local.mount()
    write_random(local.mountpoint / "precious", 2**21)
    local.unmount()
    for name in ("h1", "h2", "h3"):
        for shard in (tmp_path / name / "blocks").iterdir():
            shutil.rmtree(shard)
    assert "  /precious\n" in local.run("repair", expect=1).stdout
    assert json.loads(local.run("scrub", "--json", expect=1).stdout)["repair"]["unrecoverable"]
    assert "damaged: /precious\n" in local.run("fsck", "--quick", expect=1).stdout


def test_an_unmount_that_leaves_changes_waiting_fails(site, local, tmp_path):
    site.expect_outage("h1", "h2")
    local.mount()
    for name in ("h1", "h2"):
        (tmp_path / name).rename(tmp_path / f"{name}.away")
    local.run("status", expect=1)
    (local.mountpoint / "late").write_text("not stored yet")
    [process] = running_processes(local.volume)
    with open(pidfd_open(process.pid), "rb") as handle:
        assert "for the next mount" in refusal("unmount", local.mountpoint)
        assert select.select([handle], [], [], 0)[0], "the mount's process is still there"
