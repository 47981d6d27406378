"""Reading known_hosts for the paramiko transport.

Only a key that is listed for the host is accepted here. Certificates and keys that are not yet
known are left to the system's ssh, which is also the only one to write these files.
"""

import base64
import hashlib
import hmac
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from backends.contract import HostRefused
from backends.ssh.config import HostConfig


@dataclass
class KnownKeys:
    """What the files say about one host. Keys are in their wire encoding."""

    types: dict[bytes, str] = field(default_factory=dict)
    revoked: set[bytes] = field(default_factory=set)
    has_authority: bool = False


def known_name(config: HostConfig) -> str:
    """Return the name under which ssh files the host's key."""
    host, port = config.get("hostname"), config.get("port")
    return (config.get("hostkeyalias") or (host if port == "22" else f"[{host}]:{port}")).lower()


def load_known_keys(name: str, paths: Iterable[str]) -> KnownKeys:
    """Collect the lines for `name`, skipping those that cannot be parsed, as ssh does."""
    known = KnownKeys()
    for path in paths:
        try:
            with open(path, errors="replace") as file:
                lines = file.readlines()
        except OSError:
            continue
        for line in lines:
            fields = line.split()
            marker = fields.pop(0) if fields and fields[0].startswith(("@", "#")) else ""
            try:
                patterns, key_type, encoded = fields[:3]
                if not _matches(name, patterns):
                    continue
                key = base64.b64decode(encoded, validate=True)
            except ValueError:
                continue
            if marker == "@revoked":
                known.revoked.add(key)
            elif marker == "@cert-authority":
                known.has_authority = True
            elif not marker:
                known.types[key] = key_type
    return known


def _matches(name: str, patterns: str) -> bool:
    if patterns.startswith("|1|"):
        salt, hashed = (base64.b64decode(part) for part in patterns[3:].split("|"))
        return hmac.digest(salt, name.encode(), hashlib.sha1) == hashed
    found = False
    for pattern in patterns.lower().split(","):
        wildcards = re.escape(pattern.removeprefix("!")).replace(r"\*", ".*").replace(r"\?", ".")
        if re.fullmatch(wildcards, name):
            if pattern.startswith("!"):
                return False
            found = True
    return found


def changed_key(config: HostConfig) -> HostRefused:
    return HostRefused(
        f"the host key of {config.alias} has changed, so this may be another machine; if you know "
        f"why, remove the old key with: ssh-keygen -R '{known_name(config)}'"
    )


def revoked_key(config: HostConfig) -> HostRefused:
    return HostRefused(f"the host key of {config.alias} is revoked; the host needs a new one")
