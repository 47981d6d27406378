"""The permissions of what is made on a host: private to its account, unless the owner shares."""

import stat
from typing import NamedTuple

# What lies in subdirectories is ciphertext, and stays as open as this one of them is. Earlier
# releases left that to the umask, and another account may depend on reading it.
MODEL_DIRECTORY = "log"


class Modes(NamedTuple):
    """The modes of the host's directory and of `MODEL_DIRECTORY` in it, or 0 if not known."""

    top: int = 0
    model: int = 0

    def of_directory(self, name: str) -> int:
        """The mode to ask for. The host's umask or default ACL still applies to it."""
        shared = 0
        if self.top & stat.S_IWOTH:
            shared = 0o077
        elif self.top & (stat.S_IWGRP | stat.S_ISGID):
            shared = self.top & 0o070
        return 0o700 | shared | (self.model & 0o077 if "/" in name else 0)

    def of_file(self, name: str) -> int:
        return self.of_directory(name) & 0o666
