"""The volume's keys, and everything derived from them. See "Keys" in docs/format.md."""

import hmac
import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.errors import Malformed

KEY_BYTES = 32
SALT_BYTES = 16
TAG_BYTES = 16
SEAL_OVERHEAD_BYTES = SALT_BYTES + TAG_BYTES
GENERATION_BYTES = 4

# Each sealed message has a key of its own, so one nonce serves them all.
_NONCE = bytes(12)
_RETIRED = struct.Struct(f">{KEY_BYTES}s16sQ")


class Secret:
    """One secret, from which each use gets a key of its own."""

    def __init__(self, master: bytes) -> None:
        self.master = master

    def derive(self, purpose: bytes, salt: bytes = b"") -> bytes:
        return hmac.digest(self.master, purpose + b"\0" + salt, "sha256")

    def proof(self, purpose: bytes, message: bytes) -> str:
        """Text for a file's name that only a holder of the key can make."""
        return self.derive(purpose, message)[:8].hex()

    def seal(self, purpose: bytes, plaintext: bytes, context: bytes) -> bytes:
        """Encrypt one message, bound to `context`."""
        salt = runtime.random_bytes(SALT_BYTES)
        return salt + AESGCM(self.derive(purpose, salt)).encrypt(_NONCE, plaintext, context)

    def unseal(self, purpose: bytes, sealed: Buffer, context: bytes) -> bytes:
        cipher = AESGCM(self.derive(purpose, bytes(sealed[:SALT_BYTES])))
        try:
            return cipher.decrypt(_NONCE, sealed[SALT_BYTES:], context)
        except InvalidTag:
            raise Malformed(f"a {purpose.decode()} failed authentication") from None


class Retired(NamedTuple):
    """A key that was replaced, and the ballot and number of the last record made under it."""

    master: bytes
    last_ballot: int
    last_seq: int


def keyring_bytes(generation: int) -> int:
    return SEAL_OVERHEAD_BYTES + generation * _RETIRED.size


def generation_of(keyring_size_bytes: int) -> int:
    return (keyring_size_bytes - SEAL_OVERHEAD_BYTES) // _RETIRED.size


class Keys(Secret):
    """The volume's present key, with those that it has replaced.

    Their *generations* count from 0. The *keyring* is the retired keys, sealed under the present
    one. All parts of an open volume share one object, so `advance` reaches them all at once.
    """

    def __init__(self, master: bytes, retired: Sequence[Retired] = ()) -> None:
        super().__init__(master)
        self.retired = list(retired)
        # The keys after a change that is not known to be committed. They only seal records.
        self.successor: Keys | None = None
        self.volume_id = self.stable_key(b"volume")[:16]
        self.segment_cipher = lru_cache(maxsize=256)(self._segment_cipher)

    @classmethod
    def from_keyring(cls, master: bytes, keyring: Buffer) -> "Keys":
        """Raise `Malformed` unless the keyring is this key's."""
        rows = _RETIRED.iter_unpack(Secret(master).unseal(b"keyring", keyring, b""))
        return cls(master, [Retired(key, int.from_bytes(ballot), seq) for key, ballot, seq in rows])

    def keyring(self) -> bytes:
        rows = [_RETIRED.pack(key, ballot.to_bytes(16), seq) for key, ballot, seq in self.retired]
        return self.seal(b"keyring", b"".join(rows), b"")

    @property
    def generation(self) -> int:
        return len(self.retired)

    def of_generation(self, generation: int) -> Secret:
        """The key of this generation, or of an earlier one."""
        return self if generation == self.generation else Secret(self.retired[generation].master)

    def newest_first(self) -> list[Secret]:
        return [self.of_generation(each) for each in range(self.generation, -1, -1)]

    def stable_key(self, purpose: bytes) -> bytes:
        """A key that all generations share. It keeps nothing from the holder of a retired key."""
        return self.of_generation(0).derive(purpose)

    def followed_by(self, master: bytes, last_ballot: int, last_seq: int) -> "Keys":
        return Keys(master, [*self.retired, Retired(self.master, last_ballot, last_seq)])

    def advance(self) -> None:
        """Make the successor the present key."""
        assert self.successor
        self.master, self.retired = self.successor.master, self.successor.retired
        self.successor = None

    @property
    def salt_suffix(self) -> bytes:
        """What ends the salt of a segment under the present key, and so names that key."""
        return self.generation.to_bytes(GENERATION_BYTES) if self.generation else b""

    def new_segment_salt(self) -> bytes:
        return runtime.random_bytes(SALT_BYTES) + self.salt_suffix

    def is_retired(self, segment_salt: bytes) -> bool:
        return int.from_bytes(segment_salt[SALT_BYTES:]) < self.generation

    def _segment_cipher(self, salt: bytes) -> AESGCM:
        generation = int.from_bytes(salt[SALT_BYTES:])
        # A process that only reads the log never learns that a change of key is committed.
        keys = self.successor if self.successor and generation > self.generation else self
        if generation > keys.generation:
            raise Malformed("a segment is encrypted under a later key")
        return AESGCM(keys.of_generation(generation).derive(b"segment", salt))
