"""Keeping names, attributes and contents off the client's disk while the key has a passphrase.

The spool, the cache and kept logs are ciphertext in any case. That leaves the databases and pins.
"""

from contextlib import suppress
from pathlib import Path

from corefs_fuse.errors import Malformed
from corefs_fuse.meta.files import DatabaseKey, encrypt_database, is_in_clear
from corefs_fuse.store.keys import Keys
from corefs_fuse.volume.directory import Condition, VolumeDirectory, Workspace

_SEALED = b"corefs-sealed-"


class AtRest:
    """Files are read in whatever form they have, and written as the key file now asks."""

    def __init__(self, directory: VolumeDirectory, keys: Keys) -> None:
        self._directory = directory
        self._keys = keys

    @property
    def database_key(self) -> DatabaseKey:
        """The one that databases should be under."""
        return self._keys.derive(b"database") if self._directory.wrapped_key() else None

    def database_keys(self) -> list[DatabaseKey]:
        """That one, and then all that a database may still be under."""
        return [self.database_key, *(key.derive(b"database") for key in self._keys.newest_first())]

    def seal(self, text: str) -> str:
        if not self._directory.wrapped_key():
            return text
        return _SEALED.decode() + self._keys.seal(b"local file", text.encode(), b"").hex() + "\n"

    def unseal(self, content: bytes) -> bytes:
        """Raise `ValueError` if it is damaged."""
        if not content.startswith(_SEALED):
            return content
        sealed = bytes.fromhex(content.removeprefix(_SEALED).decode())
        for key in self._keys.newest_first():
            with suppress(Malformed):
                return key.unseal(b"local file", sealed, b"")
        raise ValueError("it fails authentication")

    def is_outdated(self, content: bytes) -> bool:
        """Whether a file is in clear and should be sealed, or the reverse."""
        return content.startswith(_SEALED) != bool(self._directory.wrapped_key())

    async def encrypt_others(self, own: Workspace) -> list[Path]:
        """Encrypt the databases here that no process has open. Return those that stay in clear."""
        if not (key := self.database_key):
            return []
        directory, failed = self._directory, []
        for workspace in directory.workspaces():
            in_clear = workspace.path != own.path and is_in_clear(workspace.database)
            if in_clear and workspace.try_lock():
                try:
                    if not await _encrypt(workspace, key):
                        failed.append(workspace.database)
                finally:
                    workspace.unlock()
        return failed


async def _encrypt(workspace: Workspace, key: bytes) -> bool:
    """The new file is trusted as far as the old one was."""
    workspace.remove_scratch_files()
    condition = workspace.unseal()
    done = await encrypt_database(workspace.database, key)
    if condition is Condition.CLOSED:
        workspace.seal()
    elif condition is Condition.CRASHED:
        workspace.vouch()
    return done
