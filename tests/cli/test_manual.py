"""The man pages, as groff sets them."""

import subprocess

import click

from tests.cli.test_commands import leaves
from tools.rig.site import corefs


def test_each_page_shows_its_commands_help_and_flags(tmp_path):
    corefs("man", pages := tmp_path / "man" / "man1")
    assert (pages / "corefs.1").stat().st_mode & 0o777 == 0o644
    for name, command in leaves():
        page = pages / f"{name.replace(' ', '-')}.1"
        groff = ["groff", "-man", "-ww", "-Tutf8", "-P-cbou", "-rLL=1000n", page]
        done = subprocess.run(groff, capture_output=True, text=True, check=True)
        assert done.stderr == ""
        shown = [" ".join(line.split()) for line in done.stdout.splitlines()]
        prose, _, examples = command.help.partition("\b")
        assert " ".join(prose.split()) in " ".join(filter(None, shown))
        assert {" ".join(line.split()) for line in examples.splitlines()} - {"\b"} <= {"", *shown}
        for option in (each for each in command.params if isinstance(each, click.Option)):
            assert all(flag in done.stdout for flag in option.opts)
