"""Giving a volume directory the key that another client has made."""

from collections.abc import Callable

from corefs_fuse.errors import CorefsError, KeyReplaced
from corefs_fuse.store.keys import Keys
from corefs_fuse.store.link import CONNECT_S, Connect
from corefs_fuse.volume.directory import VolumeDirectory
from corefs_fuse.volume.key_store import KeyStore
from corefs_fuse.volume.locating import find_keys

REPLACED = (
    "This key was replaced with `corefs rekey`, and opens the volume no more. "
    "Use the one that `corefs key` prints where that was run, or the passphrase that was set then."
)


async def import_key(
    directory: VolumeDirectory,
    master: bytes,
    key_text: Callable[[], str],
    connect: Connect,
    wait_s: float = CONNECT_S,
) -> None:
    """Check a key against the hosts, and put it in place. Nothing else changes.

    `key_text` gives it as it is to be kept, plain or wrapped.
    """
    membership, book = directory.read_members(None)
    urls = [book.url_of(membership, member) for member in membership.members]
    store = KeyStore(directory)
    try:
        keys = await find_keys(connect, master, urls, wait_s) or Keys(master)
    except KeyReplaced:
        raise CorefsError(REPLACED) from None
    if keys.volume_id.hex() != directory.volume_id():
        raise CorefsError(
            "No host that answers has a log under this key. Check that it is this volume's "
            "newest, and that the hosts can be reached: `corefs host check`."
        )
    # The local database may be encrypted under the present key, which an earlier one cannot give.
    if keys.generation < store.generation:
        raise CorefsError(REPLACED)
    if store.changing and keys.generation == store.generation:
        raise CorefsError(
            "A `corefs rekey` was cut short here, and may have replaced this key. "
            "Run `corefs key` without --import first."
        )
    store.install(keys, key_text())
