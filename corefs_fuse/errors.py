"""Errors, named for what the caller can do about them."""


class CorefsError(Exception):
    """Show the message to the user: it names the cause and the remedy."""


class Unavailable(CorefsError):
    """Too few hosts answer, or too few hold sound data. It may work later."""


class HeldUp(Unavailable):
    """The hosts are well, but another client or the lock service keeps this one from writing."""


class NoSpace(CorefsError):
    """The hosts or the spool are full. It works again once space is freed."""


class Fenced(CorefsError):
    """This process may not write to the volume, and never will."""


class Rescue(Fenced):
    """This client was given copies of hosts that still exist, so it writes nowhere."""


class KeyReplaced(Fenced):
    """The log goes on under a key that this process does not have."""

    def __init__(self) -> None:
        super().__init__(
            "The volume's key was replaced with `corefs rekey`, and this client has an earlier "
            "one. Give it the new key with `corefs key VOLUME --import FILE`, then mount or start "
            "it again. Its unsent changes are kept."
        )


class Malformed(CorefsError):
    """Stored bytes are not what they should be. Try another copy."""


class NewerFormat(CorefsError):
    """A later corefs wrote this. Touch nothing."""

    def __init__(self, what: str, version: int) -> None:
        super().__init__(
            f"{what} has format {version}, which is newer than this corefs knows. Upgrade corefs."
        )
