"""`corefs host ...`."""

import sys
from pathlib import Path

import click

from backends.address import parse_address
from corefs_fuse.cli.output import describe_gate, print_json, say, warn_all
from corefs_fuse.cli.params import json_option, member_text, typed, volume_argument
from corefs_fuse.cli.terminal import call, read_key
from corefs_fuse.cli.upkeep import print_repair
from corefs_fuse.daemon import commands, mount_table
from corefs_fuse.errors import CorefsError
from corefs_fuse.mount.mountpoints import require_clear_of_hosts
from corefs_fuse.reports import HostChange, HostCheck, has_left, on_one_disk
from corefs_fuse.settings import Settings
from corefs_fuse.units import format_size, parse_size

_MIN_LIMIT_BYTES = 2**20  # less is most likely a size without its unit


def _settings(volume: Path) -> Settings:
    from corefs_fuse.volume import config
    from corefs_fuse.volume.directory import VolumeDirectory

    directory = VolumeDirectory(volume)
    directory.require()
    return config.load(directory.config)


def _enlist(volume: Path, command: commands.Command[HostChange], url: str) -> HostChange:
    """Run a command that brings in the host at `url`, after meeting that host here."""
    import trio

    from corefs_fuse.cli.contact import Contact

    contact = Contact(_settings(volume))
    for mountpoint in mount_table.mountpoints_of(volume):
        require_clear_of_hosts(mountpoint, [url], "Choose a directory outside it.")
    trio.run(contact.require, [url])
    change = call(volume, command)
    warn_all(change.warnings)
    trio.run(contact.warn_of_lacks, {change.name: url})
    return change


def _draining_url(volume: Path, name: str) -> str | None:
    """The address of the draining member with this short name, if there is one."""
    if ":" in name or "/" in name:
        return None
    from corefs_fuse.volume.directory import VolumeDirectory

    membership, book = VolumeDirectory(volume).read_members(None)
    draining = {member.name: member for member in membership.members if member.draining}
    return book.url_of(membership, draining[name]) if name in draining else None


def _zone(_context: click.Context, _parameter: click.Parameter, text: str) -> str:
    if not text.isprintable() or len(text) > 64:
        raise click.BadParameter("a zone is up to 64 printable characters, such as office")
    return text.strip()


def _repair_hint(volume: Path) -> str:
    return f"A read-write mount does the rest. Without one, run: {typed('repair', volume)}"


@click.group()
def host() -> None:
    """Add, drain, replace and check hosts.

    A member is named by its short name, as `corefs status` shows it, or by its address.
    """


@host.command()
@volume_argument
@click.argument("address", metavar="HOST")
@click.option("--zone", default="", callback=_zone, help="The site that it would be lost with.")
def add(volume: Path, address: str, zone: str) -> None:
    """Add a host, to share the load and take over lost blocks.

    If HOST is a member that is draining, it stays after all.

    \b
    Example:
      corefs host add ~/vol g:corefs --zone office
    """
    url = _draining_url(volume, address) or parse_address(address).url
    change = _enlist(volume, commands.AddHost(url, zone), url)
    say(f"Added {change.name} ({change.url}).", _repair_hint(volume))


@host.command()
@volume_argument
@click.argument("member", metavar="HOST")
def drain(volume: Path, member: str) -> None:
    """Move a host's blocks to the others, and remove it.

    Returns once the host has left. If you stop it, repair carries on.

    \b
    Example:
      corefs host drain ~/vol c
    """
    change = call(volume, commands.DrainHost(member_text(member)))
    warn_all(change.warnings)
    print_repair(change.repair)
    if (note := has_left(change.name, change.url)) not in change.repair.notes:
        say(note)  # the mount's own repair was quicker


@host.command()
@volume_argument
@click.argument("old")
@click.argument("new")
@click.option("--force", is_flag=True, help="Go on even if data is lost with the old host.")
def replace(volume: Path, old: str, new: str, force: bool) -> None:
    """Put a new host in the place of a member.

    Returns at once; repair fills the new host. If NEW leads to the member's own directory, only
    its address changes. Give the old address again to start afresh on a wiped disk.

    \b
    Example:
      corefs host replace ~/vol c g:corefs
    """
    url = parse_address(new).url
    change = _enlist(volume, commands.ReplaceHost(member_text(old), url, force), url)
    say(f"{change.name} ({change.url}) takes the place of {old}.", _repair_hint(volume))


@host.command()
@volume_argument
@click.argument("member", metavar="HOST")
@click.argument("name", metavar="ZONE", callback=_zone)
def zone(volume: Path, member: str, name: str) -> None:
    """Say which hosts could be lost together.

    Blocks are placed so that the loss of any one zone loses no data. An empty ZONE is none.

    \b
    Example:
      corefs host zone ~/vol c office
    """
    change = call(volume, commands.SetZone(member_text(member), name))
    warn_all(change.warnings)
    say(f"{change.name} is in {f'zone {name}' if name else 'no zone'}.")


def _limit(_context: click.Context, _parameter: click.Parameter, text: str | None) -> int | None:
    if text is None or text.lower() in ("none", "unlimited"):
        return None if text is None else 0
    try:
        size_bytes = parse_size(text)
    except ValueError as error:
        raise click.BadParameter(f"{error}, or give none") from None
    if not _MIN_LIMIT_BYTES <= size_bytes < 2**63:
        raise click.BadParameter(
            f"a limit is from {format_size(_MIN_LIMIT_BYTES)} to 8 EiB, or none. To have a host "
            "store nothing, use `corefs host drain`"
        )
    return size_bytes


@host.command("set")
@volume_argument
@click.argument("member", metavar="HOST")
@click.option("--limit", metavar="SIZE", callback=_limit, help="The most to store there, or none.")
@click.option(
    "--read",
    type=click.Choice(["last", "normal"]),
    help="With last, read from it only when the other hosts are not enough.",
)
def set_terms(volume: Path, member: str, limit: int | None, read: str | None) -> None:
    """Limit what a host stores, or spare it downloads.

    A limit is for an account that is shared or has a quota. `--read last` is for a host that
    charges for downloads. Both hold on every client.

    \b
    Examples:
      corefs host set ~/vol nas --limit 500GB
      corefs host set ~/vol bucket --read last
    """
    if limit is None and read is None:
        raise click.UsageError("Give --limit, --read or both.")
    read_last = None if read is None else read == "last"
    change = call(volume, commands.SetHost(member_text(member), limit, read_last))
    warn_all(change.warnings)
    if limit is not None:
        say(f"{change.name} has {f'a limit of {format_size(limit)}' if limit else 'no limit'}.")
    if read is not None:
        say(f"{change.name} is read {'last' if read_last else 'like any other host'}.")


async def _check_hosts(
    volume: Path, settings: Settings, key: bytes, text: str | None
) -> tuple[list[HostCheck], bool]:
    """Also tell whether the hosts are members."""
    import trio

    from backends.contract import Host
    from corefs_fuse import runtime
    from corefs_fuse.cli.contact import Contact
    from corefs_fuse.upkeep.hosts.hostcheck import check_host
    from corefs_fuse.volume.directory import VolumeDirectory
    from corefs_fuse.volume.key_store import KeyStore

    volume_id = KeyStore(VolumeDirectory(volume)).load(key).volume_id
    membership, book = VolumeDirectory(volume).read_members(volume_id)
    members = membership.members
    targets: list[tuple[str, str, tuple[bytes, int] | None]] = []
    if text is not None:
        recorded = {book.url_of(membership, each): each.url for each in members}
        try:
            members = (membership.find(recorded.get(text, text)),)
        except CorefsError:
            if ":" not in text and "/" not in text:
                raise
            address, members = parse_address(text), ()
            targets.append((address.short_name, address.url, None))
    targets += [(m.name, book.url_of(membership, m), (volume_id, m.id)) for m in members]
    contact, speed = Contact(settings), trio.Lock()
    failures = await contact.greet([url for _, url, _ in targets])

    async def connect(url: str, nursery: trio.Nursery) -> Host:
        """A second attempt would ask again, and could get this client banned."""
        if url in failures:
            raise CorefsError(failures[url].removeprefix(f"{url}: "))
        return await contact.connect(url, nursery)

    results = await runtime.run_all(lambda target: check_host(connect, *target, speed), targets)
    return results, bool(members)


def _check_logs(volume: Path, members: list[HostCheck]) -> None:
    """Only with the volume open can a host's log be held to what it should be."""
    passed = {result.name: result for result in members if not result.problem}
    if not passed:
        return
    try:
        hosts = call(volume, commands.Status()).hosts
        broken = [each.name for each in hosts if each.whole_log is False]
        problem = f"its log is missing, broken or behind; run: {typed('repair', volume)}"
    except CorefsError as error:
        broken, problem = list(passed), f"its log cannot be checked: {error}"
    for name in passed.keys() & broken:
        passed[name].problem = problem


def _print_check(result: HostCheck) -> None:
    say(f"{result.name} ({result.url}): {'FAILED' if result.problem else 'ok'}")
    if result.problem:
        return say(f"  {result.problem}")
    figures = [f"round trip {result.round_trip_ms:.1f} ms"]
    for size, label in (
        (result.upload_bytes_per_second, "/s up"),
        (result.download_bytes_per_second, "/s down"),
        (result.free_bytes, " free"),
    ):
        if size is not None:
            figures.append(format_size(size) + label)
    abilities = [
        "can sync" if result.can_sync else "cannot sync",
        "can compute" if result.can_compute else "cannot compute",
    ]
    gate = describe_gate(result.gate) if result.gate else "not behind the gate"
    lines = (", ".join(figures), ", ".join(abilities), gate, *result.warnings)
    say(*(f"  {line}" for line in lines))


@host.command()
@volume_argument
@click.argument("member", metavar="[HOST]", required=False)
@json_option
def check(volume: Path, member: str | None, as_json: bool) -> None:
    """Try out every member, or one host.

    Tries all that corefs asks of a host, on files that it deletes again. Reports login, round
    trip, speed, free space and what each host lacks. At a terminal, unknown host keys can be
    confirmed here. Exits with 1 if a host fails, or a member's log is not whole.

    \b
    Examples:
      corefs host check ~/vol
      corefs host check ~/vol candidate:corefs
    """
    import trio

    from corefs_fuse.upkeep.hosts.hostcheck import sharing_disks

    text = None if member is None else member_text(member)
    if (settings := _settings(volume)).as_of_us is not None:
        raise CorefsError(
            f"{volume} shows the past and only reads, and a check writes to the hosts. "
            f"To see which of them answer, run {typed('status', volume)}"
        )
    results, members = trio.run(_check_hosts, volume, settings, read_key(volume), text)
    if members:
        _check_logs(volume, results)
    if as_json:
        print_json({"hosts": results})
    else:
        for result in results:
            _print_check(result)
        warn_all(map(on_one_disk, sharing_disks(results)))
    sys.exit(1 if any(result.problem for result in results) else 0)
