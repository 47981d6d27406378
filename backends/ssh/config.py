"""A host's settings as `ssh -G` resolves them. paramiko's own parser gets too much wrong."""

import os
import pwd
import re
from collections.abc import Mapping
from dataclasses import dataclass

import trio

from backends.address import Address
from backends.common import printable
from backends.contract import HostRefused
from backends.ssh.child import output_of
from backends.ssh.link import NeedsSystemSsh


@dataclass(frozen=True)
class HostConfig:
    """`arguments` select the same settings when they are given to ssh before `alias`."""

    alias: str
    arguments: list[str]
    settings: Mapping[str, list[str]]

    def get(self, key: str) -> str:
        """Return a setting by its lower-case name, or "" if it is unset or "none"."""
        value = self.settings.get(key, [""])[0]
        return "" if value == "none" else value

    def enabled(self, key: str) -> bool:
        return self.get(key) not in ("", "no", "false")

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
    output, errors = await output_of(["ssh", "-G", "-T", *arguments, "--", address.host], nursery)
    settings: dict[str, list[str]] = {}
    for line in output.split("\n"):
        key, _, value = line.partition(" ")
        settings.setdefault(key.lower(), []).append(value)
    if not {"hostname", "port", "user"} <= settings.keys():
        raise HostRefused(f"ssh cannot use its configuration: {printable(errors)}")
    return HostConfig(address.host, arguments, settings)
