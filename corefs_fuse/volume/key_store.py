"""The keys in a volume directory, and their replacement in steps that a crash cannot break."""

from contextlib import suppress
from pathlib import Path

from msgspec import msgpack

from corefs_fuse.durable import sync_path, write_atomically
from corefs_fuse.errors import CorefsError, Malformed
from corefs_fuse.small_files import read_small
from corefs_fuse.store.keys import Keys, generation_of
from corefs_fuse.volume.directory import VolumeDirectory

_MAX_BYTES = 4 * 2**20  # many thousands of generations


def _read(path: Path) -> str:
    try:
        return read_small(path, _MAX_BYTES).decode(errors="replace")
    except FileNotFoundError:
        raise
    except OSError as error:
        raise CorefsError(
            f"{path} cannot be read: {error.strerror}. Restore it, or make a new volume directory "
            "with `corefs attach`."
        ) from None


class KeyStore:
    """The key file has the present key, and the keyring the retired ones, if there are any."""

    def __init__(self, directory: VolumeDirectory) -> None:
        self._directory = directory
        self._keyring = directory.path / "keyring"
        self._next = directory.path / "key-next"  # while a change may or may not be committed
        self._unsaved = directory.path / "key-unsaved"

    def _keyrings(self) -> list[str]:
        """There are two while the key file is being replaced, so that either key finds its own."""
        try:
            return _read(self._keyring).split()
        except FileNotFoundError:
            return []

    @property
    def generation(self) -> int:
        """Of the present key, or of the one before it. It takes no key to tell."""
        return min((generation_of(len(each) // 2) for each in self._keyrings()), default=0)

    def load(self, master: bytes) -> Keys:
        """All the keys that go with the one from the key file."""
        keys = self._with_keyring(master)
        if proposed := self._proposed(keys):
            keys.successor = proposed[0]
        return keys

    def _with_keyring(self, master: bytes) -> Keys:
        if not (keyrings := self._keyrings()):
            return Keys(master)
        for keyring in keyrings:
            with suppress(ValueError, Malformed):
                return Keys.from_keyring(master, bytes.fromhex(keyring))
        raise self._directory.wrong_key()

    def _proposed(self, keys: Keys) -> tuple[Keys, str] | None:
        """A file that the present key does not open is left from a change that is complete."""
        try:
            packed = keys.unseal(b"next", bytes.fromhex(_read(self._next)), b"")
        except (FileNotFoundError, ValueError, Malformed):
            return None
        master, keyring, key_text = msgpack.decode(packed)
        return Keys.from_keyring(master, keyring), key_text

    def propose(self, keys: Keys, successor: Keys, key_text: str) -> None:
        packed = msgpack.encode((successor.master, successor.keyring(), key_text))
        write_atomically(self._next, keys.seal(b"next", packed, b"").hex())

    def confirm(self, keys: Keys) -> None:
        """Put the proposed key in the place of `keys`."""
        if not (proposed := self._proposed(keys)):
            raise CorefsError(f"{self._next} was lost in a change of key. Put it back.")
        write_atomically(self._unsaved, "")
        self.install(*proposed)

    def withdraw(self) -> None:
        self._next.unlink(missing_ok=True)
        sync_path(self._directory.path)

    def install(self, keys: Keys, key_text: str) -> None:
        """Make these the directory's keys. `key_text` is the present one, plain or wrapped."""
        keyring = keys.keyring().hex()
        if keys.retired:
            before = self._keyrings() or [Keys(keys.retired[0].master).keyring().hex()]
            write_atomically(self._keyring, "\n".join([*before, keyring, ""]))
        write_atomically(self._directory.key_file, key_text + "\n")
        if keys.retired:
            write_atomically(self._keyring, keyring + "\n")
        self.withdraw()

    @property
    def changing(self) -> bool:
        """Whether a key that may be the volume's waits here, and perhaps nowhere else."""
        return self._next.exists()

    @property
    def unsaved(self) -> bool:
        """Whether this client has made a key that `corefs key` has not printed yet."""
        return self._unsaved.exists()

    def note_saved(self) -> None:
        with suppress(OSError):
            self._unsaved.unlink()
