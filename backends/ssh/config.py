"""A host's settings as `ssh -G` resolves them. paramiko's own parser gets too much wrong."""

import os
import pwd
import re
from collections.abc import Mapping
from dataclasses import dataclass

import trio

from backends.address import Address
from backends.common import excerpt
from backends.contract import HostRefused
from backends.ssh.child import output_of
from backends.ssh.transport import NeedsSystemSsh

Settings = Mapping[str, list[str]]

_defaults: dict[str, list[str]] = {}
_asking_defaults = trio.lowlevel.RunVar[trio.Lock]("asking for the defaults of ssh")


@dataclass(frozen=True)
class HostConfig:
    """`arguments` select the same settings when they are given to ssh before `alias`."""

    alias: str
    arguments: list[str]
    settings: Settings
    defaults: Settings

    def get(self, key: str) -> str:
        """Return a setting by its lower-case name, or "" if it is unset or "none"."""
        value = self.settings.get(key, [""])[0]
        return "" if value == "none" else value

    def enabled(self, key: str) -> bool:
        return self.get(key) not in ("", "no", "false")

    def is_default(self, key: str) -> bool:
        return self.settings.get(key) == self.defaults.get(key)

    def has_own_first_choice(self, key: str) -> bool:
        """Tell a list that states a preference from one that only adds or removes algorithms."""
        return self.names(key)[0] != self.defaults.get(key, [""])[0].partition(",")[0]

    def is_long_enough(self, key: bytes) -> bool:
        """Judge a public key or a certificate, in its wire encoding, by RequiredRSASize."""
        key_type, *fields = _strings(key, 4)
        if not key_type.startswith(b"ssh-rsa"):
            return True
        modulus = fields[1] if key_type == b"ssh-rsa" else fields[2]  # behind a nonce
        return int.from_bytes(modulus).bit_length() >= int(self.get("requiredrsasize") or 0)

    def names(self, key: str) -> list[str]:
        """Return a comma-separated setting, such as the ciphers."""
        return self.get(key).split(",")

    def paths(self, key: str) -> list[str]:
        """Return the files that a setting names, with ~, tokens and variables expanded."""
        values = self.settings.get(key, [])
        if key.endswith("knownhostsfile"):
            # These come expanded, on one line and unquoted, though a path may hold spaces.
            paths = [path for value in values for path in re.split(" (?=[/~])", value)]
            return [os.path.expanduser(path) for path in paths if path != "none"]
        return [self.expand_path(value) for value in values if value != "none"]

    def expand_path(self, text: str) -> str:
        text = re.sub(r"\$\{(\w+)\}", lambda name: os.environ.get(name[1], ""), self.expand(text))
        return _home() + text[1:] if text.startswith("~/") else os.path.expanduser(text)

    def expand(self, text: str) -> str:
        """Replace the % tokens of ssh_config."""
        tokens = {
            "%": "%",
            "d": _home(),
            "h": self.get("hostname"),
            "i": str(os.getuid()),
            "k": self.get("hostkeyalias") or self.alias,
            "n": self.alias,
            "p": self.get("port"),
            "r": self.get("user"),
            "u": pwd.getpwuid(os.getuid()).pw_name,
        }
        for token in re.findall("%(.)", text):
            if token not in tokens:
                raise NeedsSystemSsh(f"its settings use the token %{token}")
        return re.sub("%(.)", lambda token: tokens[token[1]], text)


def _strings(data: bytes, count: int) -> list[bytes]:
    strings = []
    for _ in range(count):
        end = 4 + int.from_bytes(data[:4])
        strings.append(data[4:end])
        data = data[end:]
    return strings


def _home() -> str:
    # ssh goes by the password database and not by $HOME.
    return pwd.getpwuid(os.getuid()).pw_dir


async def resolve_config(
    address: Address, config_file: str | None, nursery: trio.Nursery
) -> HostConfig:
    arguments = []
    if config_file is not None:
        arguments += ["-F", config_file]
    if address.user is not None:
        arguments += ["-l", address.user]
    if address.port is not None:
        arguments += ["-p", str(address.port)]
    settings = await _ask_ssh([*arguments, "--", address.host], nursery)
    _asking_defaults.set(lock := _asking_defaults.get(trio.Lock()))
    async with lock:  # All hosts come here at once, and each ssh takes a while to start.
        if not _defaults:
            _defaults.update(await _ask_ssh(["-F", "/dev/null", "host"], nursery))
    return HostConfig(address.host, arguments, settings, _defaults)


async def _ask_ssh(arguments: list[str], nursery: trio.Nursery) -> Settings:
    output, errors = await output_of(["ssh", "-G", "-T", *arguments], nursery)
    settings: dict[str, list[str]] = {}
    for line in filter(None, output.split("\n")):
        key, _, value = line.partition(" ")
        settings.setdefault(key.lower(), []).append(value)
    if not {"hostname", "port", "user"} <= settings.keys():
        raise HostRefused(f"ssh cannot use its configuration: {excerpt(errors)}")
    return settings
