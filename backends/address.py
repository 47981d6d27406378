"""Host addresses, as the user types them.

[user@]host:path                  a path without a leading / starts at the home directory
ssh://[user@]host[:port]/path     /~/path starts at the home directory; %20 is a space
sftp://[user@]host[:port]/path    the same, and no command is ever run there
/path, ./path, path               a local directory
"""

import ipaddress
import os
import re
from dataclasses import dataclass
from typing import Literal
from urllib.parse import quote, unquote

_FORMS = "write [user@]host:path, ssh://[user@]host[:port]/path, sftp://... or a local directory"
_MAX_CHARACTERS = 4096

# Both reach the shell through ProxyCommand, so neither may hold its special characters.
_HOST = re.compile(r"\w[\w.+-]*")
_USER = re.compile(r"\w[\w.@+-]*(\\\w[\w.@+-]*)?")
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://([^/]*)(.*)")
_AUTHORITY = re.compile(r"(?:(.*)@)?(\[[^\]]*\]|[^:\[\]]*)(?::(.*))?")
_SCP_STYLE = re.compile(r"(?:([^/:\[]*)@)?(\[[^\]/]*\]|[^/:\[\]]*):(.*)")
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


class AddressError(ValueError):
    """The text is not a host address. The message says what to write instead."""


@dataclass(frozen=True)
class Address:
    """A directory on some machine. Make one with `parse_address`."""

    scheme: Literal["local", "ssh", "sftp"]
    path: str
    host: str = ""
    user: str | None = None
    port: int | None = None

    @property
    def is_local(self) -> bool:
        return self.scheme == "local"

    @property
    def short_name(self) -> str:
        """The host name or alias, or the last part of a local path."""
        return self.host or os.path.basename(self.path) or "/"

    @property
    def url(self) -> str:
        """The canonical text, which parses back to an equal address."""
        if self.is_local:
            return self.path
        login = f"{self.user}@" if self.user else ""
        login += f"[{self.host}]" if ":" in self.host else self.host
        path = (
            f"./{self.path}"
            if self.path.startswith("~") or ":" in self.path.split("/")[0]
            else self.path
        )
        if self.scheme == "ssh" and self.port is None:
            return f"{login}:{path}"
        port = "" if self.port is None else f":{self.port}"
        path = quote(path).replace("~", "%7E")
        return f"{self.scheme}://{login}{port}{path if path.startswith('/') else '/~/' + path}"


def parse_address(text: str) -> Address:
    """Parse any of the forms above. A local path is made absolute."""
    try:
        address = _parse(text)
        _check_text(address.path)
        _check_text(address.url)
    except AddressError as error:
        raise AddressError(f"{text[:200]!r} is not a host address: {error}") from None
    return address


def _check_text(text: str) -> None:
    if len(text) > _MAX_CHARACTERS:
        raise AddressError("it is too long")
    if _UNPRINTABLE.search(text):
        raise AddressError("it holds a control character or bytes that are not UTF-8")


def _parse(text: str) -> Address:
    if not text.strip():
        raise AddressError(f"it is empty; {_FORMS}")
    _check_text(text)
    if url := _URL.fullmatch(text):
        return _parse_url(url[1].lower(), url[2], url[3])
    if scp := _SCP_STYLE.fullmatch(text):
        if scp[3].startswith(":") or _is_ipv6(text.rpartition("@")[2].rpartition(":")[0]):
            raise AddressError("put an IPv6 address in brackets, as in [2001:db8::1]:path")
        return Address("ssh", _remote_path(scp[3]), _host(scp[2]), _user(scp[1]))
    first_part = text.partition("/")[0]
    if text.startswith(("-", "[")) or ":" in first_part or "@" in first_part:
        raise AddressError(f"{_FORMS} (start a local name like this one with ./)")
    try:
        path = os.path.abspath(os.path.expanduser(text))
    except OSError:
        raise AddressError("the current directory is gone; give an absolute path") from None
    return Address("local", "/" + path.lstrip("/"))


def _parse_url(scheme: str, authority: str, path: str) -> Address:
    parts = _AUTHORITY.fullmatch(authority)
    if scheme not in ("ssh", "sftp") or parts is None:
        raise AddressError(_FORMS)
    if not path:
        raise AddressError("it names no directory; add /path, or /~/path for one under the home")
    if path == "/~" or path.startswith("/~/"):
        path = "." + path[2:]
    return Address(
        "ssh" if scheme == "ssh" else "sftp",
        _remote_path(unquote(path, errors="surrogateescape")),
        _host(parts[2]),
        _user(parts[1] and unquote(parts[1])),
        _port(parts[3]),
    )


def _remote_path(path: str) -> str:
    if path == "~" or path.startswith("~/"):
        path = "." + path[1:]
    elif path.startswith("~"):
        raise AddressError("SFTP does not know ~user; give the full path")
    # ".." stays: what it means depends on symbolic links that only the host can see.
    tidy = "/".join(part for part in path.split("/") if part not in ("", "."))
    return "/" + tidy if path.startswith("/") else tidy or "."


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return re.fullmatch(r"[0-9A-Fa-f:.]+(%[\w.-]+)?", text) is not None


def _host(text: str) -> str:
    if text.startswith("["):
        if not _is_ipv6(text[1:-1]):
            raise AddressError("only an IPv6 address goes in brackets")
        return text[1:-1]
    if not _HOST.fullmatch(text):
        raise AddressError("a host name starts with a letter or digit and holds those, . - and _")
    return text


def _user(text: str | None) -> str | None:
    if text is not None and not _USER.fullmatch(text):
        raise AddressError(
            "a user name holds letters, digits, . - and _, and no password; "
            "set an unusual one with User in ssh_config"
        )
    return text


def _port(text: str | None) -> int | None:
    if text is None:
        return None
    if not re.fullmatch("[0-9]{1,5}", text) or not 0 < int(text) < 65536:
        raise AddressError("a port is a number from 1 to 65535")
    return int(text)
