"""Making a volume directory: for a new volume, or for one that the hosts already hold."""

import os
import shutil
import stat
from collections.abc import (
    Awaitable,
    Callable,
    Collection,
    Iterator,
    Sequence,
)
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import trio

from backends.address import Address
from backends.contract import Host, NotFound
from corefs_fuse import runtime
from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.durable import write_atomically
from corefs_fuse.errors import CorefsError, KeyReplaced
from corefs_fuse.log.restore import OnProgress
from corefs_fuse.log.suffix import WRAPPED_KEY
from corefs_fuse.meta.files import database_files
from corefs_fuse.meta.fingerprints import DEDUPLICATED
from corefs_fuse.meta.schema import ROOT_INO, SNAPSHOTS_INO
from corefs_fuse.settings import Settings
from corefs_fuse.small_files import read_small
from corefs_fuse.store import identity
from corefs_fuse.store.addresses import AddressBook
from corefs_fuse.store.gates import time_on
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.identity import Identity, read_identity
from corefs_fuse.store.keys import KEY_BYTES, Keys
from corefs_fuse.store.link import CONNECT_S, Connect, Link
from corefs_fuse.store.members import Member, Membership
from corefs_fuse.vfs import schedule
from corefs_fuse.vfs.inodes import new_inode
from corefs_fuse.volume import keyfile
from corefs_fuse.volume.directory import VolumeDirectory
from corefs_fuse.volume.importing import REPLACED
from corefs_fuse.volume.key_store import KeyStore
from corefs_fuse.volume.locating import (
    latest_at,
    members_ahead,
    moved_members,
    twinned_urls,
    without_marks,
)
from corefs_fuse.volume.opening import open_volume
from corefs_fuse.volume.unlocking import unlock, visit_host
from corefs_fuse.volume.volume import UNCERTAIN

_MAX_MARKER_BYTES = 2**20


async def require_unused(host: Host, url: str) -> None:
    with suppress(NotFound):
        if taken := set(identity.DIRECTORIES) & (await host.list("")).keys():
            raise CorefsError(
                f"{url} already has a {min(taken)!r} in it, and corefs needs that name. "
                "Choose an empty directory."
            )


def require_apart(directory: VolumeDirectory, address: Address) -> None:
    if address.is_local and Path(address.path).resolve().is_relative_to(directory.path.resolve()):
        raise CorefsError(f"{address.url} lies in the volume directory. Keep them apart.")


def other_volume(url: str) -> CorefsError:
    return CorefsError(
        f"{url} holds another corefs volume. Choose an empty directory, "
        "or open that volume with `corefs attach`."
    )


@contextmanager
def _building(directory: VolumeDirectory, kept: Collection[Path] = ()) -> Iterator[None]:
    """Lend a volume directory that is empty, but for the files `kept` from an earlier attempt.

    On failure, leave only what the next attempt needs.
    """
    path, marker = directory.path, directory.unfinished
    existed = path.exists()

    def require_vacant() -> None:
        if directory.config.exists():
            raise CorefsError(f"{path} is a corefs volume already. Choose a new directory.")

    require_vacant()
    if existed and not marker.exists() and (not path.is_dir() or any(path.iterdir())):
        raise CorefsError(f"{path} is not empty. Choose a new directory.")
    path.mkdir(parents=True, exist_ok=True)
    path.chmod(0o700)
    marker.touch()
    if not directory.main.try_lock():
        raise CorefsError(f"Another corefs command is setting up {path}. Wait for it.")

    def empty() -> None:
        for child in path.iterdir():
            if child.name not in (marker.name, "lock") and child not in kept:
                shutil.rmtree(child) if child.is_dir() else child.unlink()

    try:
        require_vacant()
        try:
            empty()
            yield
        except BaseException:
            empty()
            if not (marker.stat().st_size or any(map(Path.exists, kept))):
                marker.unlink()
                (path / "lock").unlink()
                if not existed:
                    path.rmdir()
            raise
    finally:
        directory.main.unlock()
    marker.unlink()


async def create_volume(
    directory: VolumeDirectory,
    addresses: Sequence[Address],
    code: CodeSpec,
    settings: Settings,
    connect: Connect,
    write_config: Callable[[], None],
    passphrase: str | None = None,
    wait_s: float = CONNECT_S,
) -> tuple[bytes, Membership]:
    """Return the new volume's key and members. `write_config` marks it finished."""
    membership = Membership(code, ())
    for address in addresses:
        if any(member.url == address.url for member in membership.members):
            raise CorefsError(f"{address.url} is given twice. Name each host once.")
        require_apart(directory, address)
        membership = membership.including(membership.recruit(address))
    key = runtime.random_bytes(KEY_BYTES)
    volume_id = Keys(key).volume_id
    wrapped = keyfile.wrap_key(key, passphrase) if passphrase else None
    marker = directory.unfinished

    async def inspect(member: Member) -> None:
        async with visit_host(connect, member.url, wait_s) as host:
            found = await read_identity(host)
            if found and found.volume_id.hex() not in unborn:
                raise other_volume(member.url)
            await (identity.clear(host) if found else require_unused(host, member.url))

    async def set_up(member: Member) -> None:
        async with visit_host(connect, member.url, wait_s) as host:
            await identity.set_up(host, Identity(volume_id, member.id), wrapped)

    async def undo(member: Member) -> bool:
        with suppress(CorefsError):
            async with visit_host(connect, member.url, wait_s) as host:
                found = await read_identity(host)
                if found and found.volume_id == volume_id:
                    await identity.clear(host)
                return True
        return False

    with _building(directory):
        unborn = read_small(marker, _MAX_MARKER_BYTES).decode(errors="replace").split()
        await runtime.run_all(inspect, membership.members)
        write_atomically(marker, " ".join([*unborn, volume_id.hex()]))
        try:
            write_atomically(directory.key_file, (wrapped or keyfile.format_key(key)) + "\n")
            directory.write_members(volume_id, membership, AddressBook())
            await runtime.run_all(set_up, membership.members)
            await _write_first_record(directory, key, settings, connect, membership)
            write_config()
        except BaseException:
            with trio.move_on_after(20, shield=True):
                if all(await runtime.run_all(undo, membership.members)):
                    write_atomically(marker, "")
            raise
    return key, membership


async def _write_first_record(
    directory: VolumeDirectory,
    key: bytes,
    settings: Settings,
    connect: Connect,
    members: Membership,
) -> None:
    async with open_volume(directory, directory.main, key, settings, connect, new=True) as volume:
        await volume.hosts.wait_for_logins(len(members.members), CONNECT_S)
        for link in volume.hosts.links.values():
            if link.wrong_directory:
                raise CorefsError(
                    f"{link.url} is the same directory as another host given. Name each host once."
                )
        for ino, permissions in ((ROOT_INO, 0o755), (SNAPSHOTS_INO, 0o555)):
            inode = new_inode(ino, stat.S_IFDIR | permissions, os.getuid(), os.getgid())
            inode.parent = ROOT_INO
            volume.meta.tree.save(inode)
        if wrapped_key := directory.wrapped_key():
            volume.meta.values.set(WRAPPED_KEY, wrapped_key)
        if settings.dedup:
            volume.meta.values.set(DEDUPLICATED, True)
        volume.change_membership(members)
        await volume.committer.start()
        await volume.committer.sync()
        await volume.close()


@contextmanager
def _refusing_retired_keys() -> Iterator[None]:
    try:
        yield
    except KeyReplaced:
        raise CorefsError(REPLACED) from None


async def _rewinds(hosts: Hosts, time_us: int | None) -> dict[str, int]:
    if time_us is None:
        return {}

    async def ask(link: Link) -> tuple[str, int]:
        with link.use() as host:
            return link.url, await time_on(host, time_us)

    await hosts.wait_for_logins(len(hosts.links))
    if len(times := await hosts.ask(ask, len(hosts.links))) < hosts.membership.code.k:
        raise hosts.shortage(hosts.membership.code.k, "Showing the past")
    return dict(times)


class Attached(NamedTuple):
    membership: Membership
    warnings: list[str]
    twinned: list[str]  # addresses given that lead to a copy of a member, or to it by another way
    moved: list[str]  # those whose member was not found where the log has it
    outdated: bool  # whether the directories given are copies from an earlier time
    rewinds: dict[str, int]  # for a past time: that time by the clock of each host that showed it


async def attach_volume(
    directory: VolumeDirectory,
    address: Address,
    secret: bytes | str,
    settings: Settings,
    connect: Connect,
    write_config: Callable[[], None],
    wait_s: float = CONNECT_S,
    meet: Callable[[list[str], list[str]], Awaitable[object]] | None = None,
    more: Sequence[Address] = (),
    present: Connect | None = None,
    on_progress: OnProgress = lambda done, total: None,
) -> Attached:
    """Make a volume directory from what the hosts hold. Nothing is written to any host.

    `address` and `more` are members, wherever they are now. `secret` is the key or the passphrase.
    Before addresses from the log are used, `meet` may confirm their host keys. It is given those
    of the other members, and those of the members that were given at another. If `connect`
    shows the past, `present` shows the hosts as they are.

    If this is cut short, the next call goes on with the metadata that it has fetched.
    """
    for each in (address, *more):
        require_apart(directory, each)
    urls = list(dict.fromkeys(each.url for each in (address, *more)))
    with _building(directory, database_files(directory.main.rebuilt)), _refusing_retired_keys():
        keys, key_text, given = await unlock(connect, secret, urls, wait_s, present)
        key = keys.master
        if not (latest := await latest_at(connect, keys, given, CONNECT_S)):
            raise CorefsError(
                f"There is no whole copy of the volume's log on {', '.join(urls)}. "
                "Attach from another member."
            )
        _, membership = latest
        ids = {member.id for member in membership.members}
        warnings = [
            f"{url} is not a member any more, and is not used."
            for member_id, url in given.items()
            if member_id not in ids
        ]
        local_urls = moved_members(membership, given)
        if meet:
            others = [each for each in membership.members if each.id not in given]
            await meet([membership.urls_of(each)[0] for each in others], list(local_urls))
        twinned = await twinned_urls(connect, keys, membership, given)
        if ahead := await members_ahead(connect, keys, membership, given):
            nowhere = directory.path / "left-out"  # never made, so they count as missing
            local_urls |= {each.url: str(nowhere / str(each.slot)) for each in ahead}
            warnings.append(
                "The directories given hold an earlier state than the other members, which are "
                f"therefore left out: {', '.join(each.name for each in ahead)}. "
                "For the latest state, attach from one of those."
            )
        KeyStore(directory).install(keys, key_text)
        book = AddressBook(local_urls=local_urls, twinned_urls=twinned, only_read=bool(local_urls))
        directory.write_members(keys.volume_id, without_marks(membership), book)
        async with open_volume(
            directory, directory.main, key, settings, connect, on_rebuilding=on_progress
        ) as volume:
            if not volume.certain:
                volume.warn(UNCERTAIN)
            settings.dedup |= volume.meta.values.get(DEDUPLICATED)
            rewinds = await _rewinds(volume.hosts, settings.as_of_us)
            schedule.inherit(volume.meta.values.get(schedule.SCHEDULES), settings)
            await volume.close()
        write_config()
    hosts = volume.hosts
    elsewhere = [book.local_urls[member.url] for member in hosts.addresses.unproven]
    moved = [url for url in elsewhere if url in urls and url not in twinned]
    warnings += volume.warnings
    return Attached(hosts.membership, warnings, twinned, moved, bool(ahead), rewinds)
