"""`corefs mount` and `unmount`."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import click
from click.shell_completion import CompletionItem

from corefs_fuse.cli.output import warn_all
from corefs_fuse.cli.params import named_path, volume_argument
from corefs_fuse.cli.terminal import attending, read_key
from corefs_fuse.daemon import background, client, mount_table
from corefs_fuse.daemon.logs import log_to_stderr
from corefs_fuse.errors import CorefsError
from corefs_fuse.mount import mountpoints


def _complete_directory(*_: object) -> list[CompletionItem]:
    return [CompletionItem("", type="dir")]


def _parse_options(
    _context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]
) -> mountpoints.MountOptions:
    try:
        return mountpoints.MountOptions.parse(texts)
    except CorefsError as error:
        raise click.BadParameter(str(error)) from None


# Not a click.Path, which would look at the mount, and that may be dead or waiting for hosts.
mountpoint_argument = click.argument(
    "mountpoint", callback=named_path, shell_complete=_complete_directory
)
options_option = click.option(
    "-o",
    "options",
    multiple=True,
    metavar="OPTIONS",
    callback=_parse_options,
    help="Mount options, with commas between: ro, allow_other, shared, takeover, offline and more.",
)


def announce_ready(_warnings: list[str]) -> None:
    """For work in the foreground, whose log has shown the warnings already."""
    background.notify_systemd("READY=1")


@click.command()
@volume_argument
@mountpoint_argument
@click.option("-f", "--foreground", is_flag=True, help="Stay in the foreground; log to stderr.")
@options_option
def mount(
    volume: Path, mountpoint: Path, foreground: bool, options: mountpoints.MountOptions
) -> None:
    """Mount a volume. Returns once it is usable.

    A volume has one writer, or several that all use `-o shared`, and any number of read-only
    mounts. If the writer was another machine that did not unmount, `-o takeover` shuts that one
    out for good. With no host in reach, `-o offline` mounts what is cached.

    \b
    Examples:
      corefs mount ~/vol ~/files
      corefs mount ~/vol /srv/files -o ro,allow_other
    """
    from corefs_fuse import runtime
    from corefs_fuse.volume import config
    from corefs_fuse.volume.directory import VolumeDirectory

    directory = VolumeDirectory(volume)
    directory.require()
    settings = config.load(directory.config)
    if settings.as_of_us is not None:
        options = replace(options, kernel=options.kernel - {"rw"} | {"ro"})
    mountpoint = mount_table.resolve(mountpoint)
    mountpoints.prepare(mountpoint, volume, options)
    if settings.cache_directory and mountpoints.hides(mountpoint, settings.cache_directory):
        raise CorefsError("The cache would lie inside the mount. Choose another cache.directory.")
    for needed in filter(None, [settings.ssh_config, __file__]):
        if mountpoints.hides(mountpoint, needed):
            raise CorefsError(f"{needed} would lie inside the mount. Choose another mount point.")
    warn_all(options.warnings_for(os.geteuid()))
    key = read_key(volume)

    def serve(on_ready: Callable[[list[str]], None]) -> str | None:
        from corefs_fuse.mount import symlinks
        from corefs_fuse.mount.run import run_mount

        def mounted(warnings: list[str]) -> None:
            if not options.follows_symlinks:
                symlinks.forbid_following(mountpoint)
            on_ready(warnings)

        log_to_stderr(logging.INFO, None if foreground else directory.log_file)
        try:
            return run_mount(volume, mountpoint, options, key, mounted)
        except BaseExceptionGroup as group:
            raise runtime.sole_error(group) from None

    if not foreground:
        warn_all(background.detach(serve, directory.log_file))
    elif undelivered := serve(announce_ready):
        raise CorefsError(undelivered)


@click.command()
@mountpoint_argument
def unmount(mountpoint: Path) -> None:
    """Unmount. Returns once everything is stored.

    If too few hosts answer, the changes wait in the volume directory for the next mount, and the
    exit code is 1.

    \b
    Example:
      corefs unmount ~/files
    """
    with attending() as user:
        client.unmount(mountpoint, user)
