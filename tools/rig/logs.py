"""Which entries of a mount's log are cause for alarm, and which of them a fault explains.

All patterns are regular expressions, searched for in a line. They allow a warning and never require
it, because whether and when a mount notices a fault depends on timing.
"""

import re
from collections.abc import Iterable

DAMAGE = r" is damaged: |has too few sound blocks|cannot repair "
NO_SPACE = r"(?i)\bfull\b|no space left|spool cannot be written|room for the writer"

_ROUTINE = re.compile(r"(\S+ \S+ )?(DEBUG|INFO) ")
# On a busy machine, a mount can be ready before its hosts have finished their first login.
_SLOW_START = r"Changes wait on this client .* answer \((\S+: no answer(; )?)+\)"
_NEW_FORMAT = r"The volume now has format"  # at its first snapshot
# What an outage leads to in words that name no host.
_SHORTAGE = (
    r"Too few hosts answer to be sure|needs \d+ blocks, and \d+ can be reached"
    r"|on none of the hosts that answer|Not every host took|has too few sound blocks"
)


def outage_of(names: Iterable[str]) -> list[str]:
    """What is logged when these hosts are out of reach. Damage is not among it."""
    return [
        pattern
        for name in names
        for pattern in (rf"^(?!.* is damaged: ).*\b{re.escape(name)}\b", _SHORTAGE)
    ]


def unexpected(log: str, patterns: Iterable[str]) -> list[str]:
    """Stray output counts as a warning too: Python's own warnings and libfuse's have no level."""
    allowed = [re.compile(pattern) for pattern in (_SLOW_START, _NEW_FORMAT, *patterns)]
    return [
        line
        for line in log.splitlines()
        if not _ROUTINE.match(line) and not any(pattern.search(line) for pattern in allowed)
    ]
