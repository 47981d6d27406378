"""`corefs export`."""

from pathlib import Path

import click

from corefs_fuse.cli.output import say, warn
from corefs_fuse.cli.params import named_path, volume_argument
from corefs_fuse.cli.terminal import attending, read_key
from corefs_fuse.errors import CorefsError
from corefs_fuse.units import count, format_size


@click.command()
@volume_argument
@click.argument("directory", type=click.Path(readable=False), callback=named_path)
@click.argument("path", default="/")
@click.option("--snapshot", metavar="NAME", help="Copy from this snapshot.")
@click.option(
    "--no-cache", is_flag=True, help="Read everything from the hosts, as a restore drill."
)
def export(volume: Path, directory: Path, path: str, snapshot: str | None, no_cache: bool) -> None:
    """Copy files out, with no FUSE and no write to any host.

    DIRECTORY gets the whole tree, or what is in the directory PATH, or the file PATH. Files of the
    same names are replaced, and others are left alone. Files that cannot be read are named, and
    the exit code is then 1. Run it again to resume.

    \b
    Examples:
      corefs export ~/vol /media/usb/rescued
      corefs export ~/vol ~/old-thesis thesis --snapshot monday
    """
    key = read_key(volume)

    from corefs_fuse.daemon.exporting import run_export

    with attending() as user:
        done = run_export(volume, key, directory, path, snapshot, user, no_cache)
    earlier = f", of which {done.skipped_files:,} were there already" if done.skipped_files else ""
    size = format_size(done.size_bytes)
    say(f"Exported {count(done.files, 'file')} ({size}) to {directory}{earlier}.")
    if no_cache and done.skipped_files:
        warn("Files that were there already were not read. For a drill, use an empty directory.")
    if done.failures:
        raise CorefsError(
            f"{count(done.failures, 'file')} could not be exported, as named above. "
            "Mend the cause, such as hosts that are away, and run the command again."
        )
