"""The volume's key as text: plain, for the user to keep, or wrapped in a passphrase."""

import base64
import codecs
import hashlib
import re
import textwrap
import unicodedata

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError, Malformed
from corefs_fuse.store.keys import KEY_BYTES, Secret

_PLAIN = "corefs-key-"
_WRAPPED = "corefs-wrapped-key-"


def _check_digits(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()[:3]


def decode_text(content: bytes) -> str:
    """Text as editors save it: with or without a byte-order mark, in UTF-8 or UTF-16."""
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")


def format_key(key: bytes) -> str:
    letters = base64.b32encode(key + _check_digits(key)).decode().lower()
    return _PLAIN + "-".join(textwrap.wrap(letters, 8))


def parse_key(text: str) -> bytes:
    """Find a key in text, forgiving case and line breaks."""
    match = re.search(r"corefskey([a-z0-9]{56})", re.sub(r"[\s-]", "", text.lower()))
    if not match:
        raise CorefsError(
            f"No recovery key was found. One starts with {_PLAIN!r}; see `corefs key`."
        )
    try:
        decoded = base64.b32decode(match[1], casefold=True, map01="L")
    except ValueError:
        decoded = b""
    if decoded[KEY_BYTES:] != _check_digits(decoded[:KEY_BYTES]):
        raise CorefsError("The recovery key has a typing mistake. Compare it with the original.")
    return decoded[:KEY_BYTES]


def is_wrapped(text: str) -> bool:
    return text.startswith(_WRAPPED)


def _wrapping(passphrase: str, salt: bytes) -> Secret:
    secret = unicodedata.normalize("NFKC", passphrase).encode(errors="surrogateescape")
    return Secret(
        hashlib.scrypt(secret, salt=salt, n=2**17, r=8, p=1, maxmem=2**28, dklen=KEY_BYTES)
    )


def wrap_key(key: bytes, passphrase: str) -> str:
    salt = runtime.random_bytes(16)
    return _WRAPPED + (salt + _wrapping(passphrase, salt).seal(b"key", key, b"")).hex()


def unwrap_key(text: str, passphrase: str) -> bytes:
    try:
        raw = bytes.fromhex(text.strip().removeprefix(_WRAPPED))
        return _wrapping(passphrase, raw[:16]).unseal(b"key", raw[16:], b"")
    except (ValueError, Malformed):
        raise CorefsError("The passphrase is wrong. Try again, or use the recovery key.") from None
