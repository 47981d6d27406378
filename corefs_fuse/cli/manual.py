"""`corefs man`: man pages, made from the help of the commands."""

import copy
import inspect
import os
from importlib.metadata import version
from pathlib import Path

import click

from corefs_fuse.cli.output import say


def _escaped(line: str) -> str:
    """A plain `-` or `'` would come out as a mark that a shell does not take."""
    for plain, roff in (
        ("\\", r"\e"),
        ("-", r"\-"),
        ("'", r"\(aq"),
        ("`", r"\(ga"),
        ("~", r"\(ti"),
    ):
        line = line.replace(plain, roff)
    return rf"\&{line}"


def _in_roff(text: str) -> str:
    """click-man passes text on as it is, and does not know click's mark for verbatim lines."""
    paragraphs = []
    for paragraph in inspect.cleandoc(text).split("\n\n"):
        lines = [_escaped(line) for line in paragraph.removeprefix("\b\n").splitlines()]
        paragraphs.append("\n".join([".nf", *lines, ".fi"] if "\b" in paragraph else lines))
    return "\n\n".join(paragraphs)


def _for_roff(command: click.Command) -> click.Command:
    twin = copy.copy(command)
    twin.short_help = _escaped(command.get_short_help_str(limit=200))
    twin.help = _in_roff(command.help or "")
    twin.params = [copy.copy(each) for each in command.params]
    for option in twin.params:
        if isinstance(option, click.Option) and option.help:
            option.help = _in_roff(option.help)
    if isinstance(twin, click.Group):
        twin.commands = {name: _for_roff(inner) for name, inner in twin.commands.items()}
    return twin


@click.command()
@click.argument("directory", type=click.Path(file_okay=False, path_type=Path))
@click.pass_context
def man(context: click.Context, directory: Path) -> None:
    """Write a man page for each command.

    They are made from the help of the corefs that is installed, so do it again after an upgrade.

    \b
    Example:
      sudo corefs man /usr/local/share/man/man1
    """
    from click_man.core import write_man_pages

    os.umask(0o022)  # unlike all else that corefs writes, these are for everyone
    directory.mkdir(parents=True, exist_ok=True)
    root = _for_roff(context.find_root().command)
    write_man_pages("corefs", root, version=f"corefs {version('corefs')}", target_dir=directory)
    say(f"Wrote the man pages to {directory}.")
