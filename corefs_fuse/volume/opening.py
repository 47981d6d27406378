"""Opening a volume, and starting afresh from the hosts if its database is of no use."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from corefs_fuse import runtime
from corefs_fuse.errors import Malformed
from corefs_fuse.log.restore import OnProgress
from corefs_fuse.meta.database import DamagedDatabase
from corefs_fuse.meta.files import key_of, remove_database
from corefs_fuse.meta.metadata import Metadata
from corefs_fuse.settings import Settings
from corefs_fuse.store.link import DEAD_S, Connect
from corefs_fuse.volume.accounting import keep_accounts
from corefs_fuse.volume.at_rest import AtRest
from corefs_fuse.volume.directory import Condition, VolumeDirectory, Workspace
from corefs_fuse.volume.key_store import KeyStore
from corefs_fuse.volume.volume import Sharing, Volume

_CUT_SHORT = (
    "A `corefs rekey` was cut short, and the next change may complete it, with its new "
    "passphrase if it had one. Run `corefs key`, and save what that prints."
)


class _StartAfresh(Exception):
    """The workspace is of no use. The hosts have everything that was ever committed."""


def _open_metadata(workspace: Workspace, at_rest: AtRest) -> tuple[Metadata, bool]:
    """Return the database, and whether it can be trusted to be what its log makes it."""
    if workspace.condemned.exists():
        raise _StartAfresh("The local database was found damaged")
    condition = workspace.unseal()
    workspace.remove_scratch_files(resuming=True)
    key = key_of(workspace.database, at_rest.database_keys())
    meta = Metadata(workspace.database, key, check=condition != Condition.CLOSED)
    return meta, condition != Condition.DISTURBED


async def protect_files(volume: Volume) -> list[str]:
    """Encrypt or decrypt the volume directory, as its key file now asks. Return warnings."""
    at_rest, meta, warnings = volume.at_rest, volume.meta, []
    volume.pin_list.protect()
    async with volume.history.lock:
        key = at_rest.database_key
        if meta.key != key:
            remove_database(meta.path.with_name("rebuilt.db"))  # kept to be resumed
            changed = await meta.change_key(key, volume.transactions.end_transaction)
            if not (changed or meta.key):
                warnings.append(
                    f"{meta.path} is not encrypted yet, as its disk has no room for a copy. "
                    "Free some space, and open the volume again."
                )
    return warnings + [
        f"{path} cannot be encrypted, and shows names. Delete {path.parent} if you can do without."
        if path.parent != volume.directory.path
        else f"{path} cannot be encrypted now. A command that opens the volume will try again."
        for path in await at_rest.encrypt_others(volume.workspace)
    ]


@asynccontextmanager
async def open_volume(
    directory: VolumeDirectory,
    workspace: Workspace,
    key: bytes,
    settings: Settings,
    connect: Connect,
    patience_s: float = DEAD_S,
    new: bool = False,
    sharing: Sharing | None = None,
    on_rebuilding: OnProgress = lambda done, total: None,
) -> AsyncIterator[Volume]:
    """Open a volume for reading, in a workspace that the caller has locked.

    Leaving without `Volume.close` is the same as a crash. `patience_s` bounds the wait for hosts.
    """
    warnings: list[str] = []
    opened, keys = False, KeyStore(directory).load(key)
    directory.read_members(keys.volume_id)  # under a wrong key, the database would seem damaged
    while not opened:
        try:
            meta, trusted = _open_metadata(workspace, AtRest(directory, keys))
            try:
                async with trio.open_nursery() as nursery:
                    place = directory, workspace, keys, settings, connect
                    volume = Volume(*place, meta, nursery, trusted, sharing, on_rebuilding)
                    nursery.start_soon(keep_accounts, volume.hosts, meta, volume.uploader)
                    await volume.recover(patience_s, new)
                    if volume.certain:
                        workspace.remove_scratch_files()
                    for warning in await protect_files(volume):
                        volume.warn(warning)
                    nursery.start_soon(volume.snapshots.keep_sweeping)
                    if keys.successor:
                        volume.warn(_CUT_SHORT)
                    for warning in warnings:
                        volume.warn(warning)
                    opened = True
                    yield volume
                    nursery.cancel_scope.cancel()
            except BaseExceptionGroup as group:
                raise runtime.sole_error(group) from None
            finally:
                meta.close()
                if meta.damage:
                    workspace.condemned.touch()
                elif opened and volume.history.trusted:
                    workspace.seal()
        except (_StartAfresh, DamagedDatabase, Malformed) as error:
            if opened or warnings:
                raise
            cause = error if isinstance(error, _StartAfresh) else "The local database was damaged"
            old_place = workspace.set_aside()
            workspace.condemned.unlink(missing_ok=True)
            warnings.append(
                f"{cause}, so the volume's state was fetched from the hosts. "
                + (
                    ""
                    if workspace.follower
                    else f"The old files are in {old_place}; you may delete them."
                )
            )
