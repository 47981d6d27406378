"""`corefs demo`."""

from pathlib import Path

import click

from corefs_fuse.cli.output import say


def _heading(title: str) -> None:
    click.secho(f"\n== {title}", bold=True)


@click.command()
@click.option("--keep", is_flag=True, help="Leave the volume mounted, to play with.")
@click.option(
    "--source",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="The directory to copy in. By default, Python's standard library.",
)
@click.option(
    "--stop",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="Clean up after --keep.",
)
def demo(keep: bool, source: Path | None, stop: Path | None) -> None:
    """See corefs at work, with no hosts of your own.

    Starts six SSH hosts on this machine, and copies files in. Destroys and rebuilds one host,
    then two at once, then one with a Clay code. Verifies every file, and cleans up. It touches
    nothing in ~/.ssh.

    \b
    Example:
      corefs demo --keep
    """
    from corefs_fuse.demo import story

    if stop:
        story.clean_up(stop)
        say(f"Removed {stop}.")
    else:
        story.tell(source, keep, story.Narrator(say, _heading))
