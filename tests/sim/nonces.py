"""Watching every encryption: no key and nonce may ever meet two plaintexts."""

from cryptography.hazmat.primitives.ciphers.aead import AESGCM


def watched_cipher(seen, on_reuse):
    """A stand-in for `AESGCM` that notes what it encrypts in the dict `seen`."""

    class Watched:
        def __init__(self, key):
            self._key, self._real = key, AESGCM(key)
            self.decrypt, self.decrypt_into = self._real.decrypt, self._real.decrypt_into

        def _watch(self, nonce, plaintext):
            if seen.setdefault((self._key, nonce), bytes(plaintext)) != plaintext:
                on_reuse()

        def encrypt_into(self, nonce, plaintext, context, room):
            self._watch(nonce, plaintext)
            return self._real.encrypt_into(nonce, plaintext, context, room)

        def encrypt(self, nonce, plaintext, context):
            self._watch(nonce, plaintext)
            return self._real.encrypt(nonce, plaintext, context)

    return Watched
