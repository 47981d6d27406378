"""`corefs init` and `attach`."""

import math
import os
import shlex
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from backends.address import parse_address
from backends.gate.times import format_time, now_us, parse_time
from corefs_fuse.cli.output import say, warn, warn_all
from corefs_fuse.cli.params import code_options, typed, volume_argument
from corefs_fuse.cli.terminal import (
    ask_new_passphrase,
    ask_passphrase,
    read_key_file,
    showing_progress,
)
from corefs_fuse.coding.capacity import Room, capacity_bytes, roomier_codes
from corefs_fuse.coding.spec import CodeSpec, choose
from corefs_fuse.errors import CorefsError
from corefs_fuse.formats import DEDUP_NEEDS, FIRST_FORMAT, format_for
from corefs_fuse.setting_kinds import TRANSPORTS
from corefs_fuse.settings import KEYS, Settings
from corefs_fuse.units import count, format_size

if TYPE_CHECKING:
    from corefs_fuse.store.members import Membership


def _ssh_options(command: Callable[..., None]) -> Callable[..., None]:
    config_option = click.option(
        "--ssh-config",
        type=click.Path(exists=True, dir_okay=False),
        help="Use this file in place of ~/.ssh/config.",
    )
    transport_option = click.option(
        "--ssh",
        "transport",
        type=click.Choice(TRANSPORTS),
        default=Settings.ssh_transport,
        show_default=True,
        help="Connect with the built-in client, or with the ssh command.",
    )
    return config_option(transport_option(command))


def _settings(ssh_config: str | None, transport: str) -> Settings:
    try:
        path = KEYS["ssh.config"].read(os.path.abspath(ssh_config) if ssh_config else "")
    except ValueError as error:
        raise CorefsError(str(error)) from None
    return Settings(ssh_config=path, ssh_transport=transport)


def _roomier_hints(volume: Path, code: CodeSpec, rooms: list[Room]) -> list[str]:
    known = capacity_bytes(code, rooms) < math.inf
    if not known:
        rooms = [Room(2**40)] * len(rooms)
    present_bytes, lines = capacity_bytes(code, rooms), []
    for spec in roomier_codes(code, rooms) if present_bytes else ():
        size_bytes = capacity_bytes(spec, rooms)
        size = f" ({format_size(size_bytes)})" if known else ""
        lines += [
            f"{spec} would give {size_bytes / present_bytes - 1:.0%} more room{size}, and survive "
            f"the loss of any {count(spec.n - spec.k, 'host')}:",
            f"  {typed('recode', volume, '--code', spec.name, '-n', spec.n, '-k', spec.k)}",
        ]
    sizes = [format_size(room.size_bytes).replace(" ", "") for room in rooms]
    flags = f"--disk {','.join(sizes)}" if len(set(sizes)) > 1 else f"--hosts {len(rooms)}"
    return lines and [*lines, f"`corefs plan {flags}` compares the codes."]


def _past_time(_context: click.Context, _option: click.Parameter, text: str | None) -> int | None:
    try:
        time_us = None if text is None else parse_time(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    if time_us is not None and not 0 < time_us <= now_us():
        raise click.BadParameter(f"give a time since 1970 and before now, {format_time(now_us())}")
    return time_us


def _how_to_rewind(times_by_url: dict[str, int]) -> list[str]:
    lines = ["To go on from there, run this on each host. The times allow for their clocks."]
    for url, time_us in times_by_url.items():
        address = parse_address(url)
        command = ["python3", "corefs-gate", address.path, "--rewind", format_time(time_us)]
        lines.append(f"  {address.host}: {shlex.join(command)}")
    return lines if times_by_url else []


def _describe(membership: "Membership", rooms: list[Room]) -> list[str]:
    code, members = membership.code, membership.members
    width = max(len(member.name) for member in members)
    lines = [
        f"  {member.name:<{width}}  {member.url}"
        + ("  (a directory on this machine)" if parse_address(member.url).is_local else "")
        for member in members
    ]
    lines += [
        "",
        f"It survives the loss of any {count(code.n - code.k, 'host')}, and stores "
        f"{code.n / code.k:.3g} bytes for each byte of data.",
        f"Reading needs {code.k} of the hosts, and writing needs {membership.quorum}.",
    ]
    if (size_bytes := capacity_bytes(code, rooms)) < math.inf:
        lines.append(f"These hosts have room for {format_size(size_bytes)} of data.")
    if (share := code.repair_symbols(1) / (code.k * code.r)) < 1:
        lines.append(f"Repairing one host downloads {share:.0%} of what Reed-Solomon would.")
    if format_for(code) > FIRST_FORMAT:
        lines.append(f"It has format {format_for(code)}, which corefs 0.1 cannot open.")
    lines.append(DEDUP_NEEDS)
    if spares := len(members) - code.n:
        lines.append(
            f"With {count(spares, 'spare host')}, repair can start before you replace one."
        )
    return lines


@click.command()
@volume_argument
@click.argument("hosts", nargs=-1, required=True, metavar="HOST...")
@code_options
@_ssh_options
@click.option("--passphrase", is_flag=True, help="Lock the key with a passphrase.")
def init(
    volume: Path,
    hosts: tuple[str, ...],
    name: str | None,
    n: int | None,
    k: int | None,
    ssh_config: str | None,
    transport: str,
    passphrase: bool,
) -> None:
    """Make a new volume on three or more hosts.

    VOLUME is a new directory on this machine, for the settings, the key and the local database.
    HOST is [user@]host:path, ssh://[user@]host[:port]/path, sftp://... or a local directory.
    Without -n and -k a sound code is picked; `corefs plan` compares them.

    \b
    Examples:
      corefs init ~/vol a:corefs b:corefs c:corefs d:corefs e:corefs f:corefs
      corefs init ~/vol nas:corefs sftp://me@box/~/corefs /mnt/usb --code rs
    """
    addresses = [parse_address(text) for text in hosts]
    code = choose(len(addresses), name, n, k)
    settings = _settings(ssh_config, transport)
    settings.dedup = True
    secret = ask_new_passphrase(first=True) if passphrase else None

    import trio

    from corefs_fuse.cli.contact import Contact
    from corefs_fuse.upkeep.hosts.hostcheck import rooms_of
    from corefs_fuse.volume import config
    from corefs_fuse.volume.directory import VolumeDirectory
    from corefs_fuse.volume.setup import create_volume

    async def run() -> tuple["Membership", list[Room]]:
        directory, contact = VolumeDirectory(volume), Contact(settings)
        await contact.require(list(dict.fromkeys(address.url for address in addresses)))
        write_config = partial(config.create, directory.config, settings)
        _, membership = await create_volume(
            directory, addresses, code, settings, contact.connect, write_config, secret
        )
        urls = {member.name: member.url for member in membership.members}
        return membership, rooms_of(await contact.warn_of_lacks(urls))

    membership, rooms = trio.run(run)
    if membership.quorum == len(addresses):
        warn(f"With {code}, writing stops whenever one host is away. See `corefs plan` for others.")
    say(
        f"Made {volume} with {code} on {len(addresses)} hosts:",
        *_describe(membership, rooms),
        *([] if name else _roomier_hints(volume, code, rooms)),
        "",
        "KEEP THE KEY somewhere other than this machine. If this machine is lost, nobody",
        f"can read your data without the key{' or the passphrase' if secret else ''}.",
        f"  {typed('key', volume)}",
        "",
        "Then mount the volume:",
        f"  {typed('mount', volume, 'MOUNTPOINT')}",
    )


@click.command()
@volume_argument
@click.argument("hosts", nargs=-1, required=True, metavar="HOST...")
@click.option("--key-file", type=click.File("rb"), metavar="FILE", help="The key; - is stdin.")
@click.option("--passphrase", is_flag=True, help="Use the passphrase in place of the key.")
@click.option("--as-of", metavar="TIME", callback=_past_time, help="Only read, as it was then.")
@_ssh_options
def attach(
    volume: Path,
    hosts: tuple[str, ...],
    key_file: BinaryIO | None,
    passphrase: bool,
    as_of: int | None,
    ssh_config: str | None,
    transport: str,
) -> None:
    """Open an existing volume on a new client.

    VOLUME is a new directory on this machine. Each HOST is a member, or a copy of one, wherever it
    is now. The rest are looked for where they were, so one is enough if none has moved. Nothing
    is written to any host. If it is interrupted, run it again: it goes on where it was.

    --as-of needs enough hosts behind `corefs gate`. TIME is ISO 8601, and local unless it says.

    \b
    Examples:
      corefs attach ~/vol a:corefs --key-file corefs.key
      corefs attach ~/vol /media/usb1/corefs /media/usb2/corefs --key-file corefs.key
      corefs attach ~/then a:corefs --key-file corefs.key --as-of 2027-03-01T14:30
    """
    if passphrase == (key_file is not None):
        raise click.UsageError("Give either --key-file or --passphrase.")
    addresses = [parse_address(text) for text in hosts]
    settings = _settings(ssh_config, transport)
    settings.as_of_us = as_of

    import trio

    from corefs_fuse.cli.contact import Contact
    from corefs_fuse.daemon.session import connector
    from corefs_fuse.volume import config
    from corefs_fuse.volume.directory import VolumeDirectory
    from corefs_fuse.volume.setup import attach_volume

    secret = read_key_file(key_file)[0] if key_file else ask_passphrase()

    async def run() -> None:
        directory, contact = VolumeDirectory(volume), Contact(settings)

        async def meet(urls: list[str], former_urls: list[str]) -> None:
            await contact.greet(former_urls)  # to tell whether they still hold their members
            problems = await contact.greet([url for url in urls if url not in left_out])
            warn_all(problems.values())
            if problems and as_of is None:
                warn(f"Once those hosts can be reached, run {typed('host', 'check', volume)}")

        # After an attack, some hosts may have nothing to show.
        given = [address.url for address in addresses]
        left_out = await contact.require(given, all_of_them=as_of is None)
        write_config = partial(config.create, directory.config, settings)
        first, *more = (address for address in addresses if address.url not in left_out)
        connect = connector(settings)
        with showing_progress("fetching metadata") as on_progress:
            attached = await attach_volume(
                directory,
                first,
                secret,
                settings,
                connect,
                write_config,
                meet=meet,
                more=more,
                present=None if as_of is None else connector(replace(settings, as_of_us=None)),
                on_progress=on_progress,
            )
        warn_all(attached.warnings)
        membership = attached.membership
        say(f"Attached {volume}: {membership.code} on {len(membership.members)} hosts.")
        if settings.dedup and as_of is None:
            say(DEDUP_NEEDS)
        if as_of is not None:
            say(f"It shows the volume as of {format_time(as_of)}, and only reads.")
        elif attached.twinned:
            say(
                f"The members given as {', '.join(attached.twinned)} also answer at their own "
                "addresses. If these are copies of them, this client only reads."
            )
        elif attached.moved and not attached.outdated:
            say(
                f"The members given as {', '.join(attached.moved)} seem to have moved, and the "
                "first change settles that. If these are copies, mount with `-o ro`."
            )
        options = ["-o", "ro"] if attached.twinned or attached.outdated else []
        say(
            "Now mount the volume, or copy its files out:",
            f"  {typed('mount', volume, 'MOUNTPOINT', *options)}",
            f"  {typed('export', volume, 'DIRECTORY')}",
            *_how_to_rewind(attached.rewinds),
        )

    trio.run(run)
