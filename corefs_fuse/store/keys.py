"""The volume's key, and everything derived from it."""

import hmac
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from backends.contract import Buffer
from corefs_fuse import runtime
from corefs_fuse.errors import Malformed

KEY_BYTES = 32
SALT_BYTES = 16
TAG_BYTES = 16
SEAL_OVERHEAD_BYTES = SALT_BYTES + TAG_BYTES

# Each sealed message has a key of its own, so one nonce serves them all.
_NONCE = bytes(12)


class Keys:
    """Derives the volume's id and all ciphers from its one key."""

    def __init__(self, master: bytes) -> None:
        self.master = master
        self.volume_id = self._derive(b"volume", b"")[:16]
        self.segment_cipher = lru_cache(maxsize=256)(self._segment_cipher)

    def _derive(self, purpose: bytes, salt: bytes) -> bytes:
        return hmac.digest(self.master, purpose + b"\0" + salt, "sha256")

    def _segment_cipher(self, salt: bytes) -> AESGCM:
        return AESGCM(self._derive(b"segment", salt))

    def proof(self, purpose: bytes, message: bytes) -> str:
        """Text for a file's name that only a holder of the key can make."""
        return self._derive(purpose, message)[:8].hex()

    def seal(self, purpose: bytes, plaintext: bytes, context: bytes) -> bytes:
        """Encrypt one message, bound to `context`."""
        salt = runtime.random_bytes(SALT_BYTES)
        return salt + AESGCM(self._derive(purpose, salt)).encrypt(_NONCE, plaintext, context)

    def unseal(self, purpose: bytes, sealed: Buffer, context: bytes) -> bytes:
        cipher = AESGCM(self._derive(purpose, bytes(sealed[:SALT_BYTES])))
        try:
            return cipher.decrypt(_NONCE, sealed[SALT_BYTES:], context)
        except InvalidTag:
            raise Malformed(f"a {purpose.decode()} failed authentication") from None
