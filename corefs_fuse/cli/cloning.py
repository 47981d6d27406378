"""`corefs clone`."""

import click

from corefs_fuse.cli.output import say, warn
from corefs_fuse.errors import CorefsError
from corefs_fuse.units import count, format_size


@click.command()
@click.argument("source", type=click.Path(readable=False))
@click.argument("target", type=click.Path(readable=False))
def clone(source: str, target: str) -> None:
    """Copy a file or a tree within a mount, without copying its data.

    TARGET is the path of the clone, and must not exist. It gets the attributes, hard links and
    holes of SOURCE, as far as your own permissions allow. A change to one never shows in the
    other. Files that cannot be cloned are named, and the exit code is then 1.

    \b
    Examples:
      corefs clone ~/files/vm.img ~/files/trial.img
      corefs clone ~/files/.snapshots/monday/thesis ~/files/old-thesis
    """
    if not (source and target):
        raise click.UsageError("A path is empty. Name a file or a directory.")

    from corefs_fuse.daemon import cloning

    done = cloning.clone(source, target, warn)
    for kind, number in sorted(done.lacks.items()):
        warn(f"The {kind} of {count(number, 'file')} could not be kept.")
    say(f"Cloned {count(done.files, 'file')} ({format_size(done.size_bytes)}) to {target}.")
    if done.failures:
        raise CorefsError(
            f"{count(done.failures, 'file')} could not be cloned, as named above. "
            "Mend the cause, and clone those by themselves."
        )
