"""The names in a host's directory of claims, where clients leave word for each other.

A *claim* states a writer's ballot. An *ask* begs its holder for the lease, a *note* says that a
shared mount is there, and a *mark* that a repairer has a segment in hand. See docs/format.md.
"""

import re
from collections.abc import Iterable, Iterator

from backends.contract import TEMPORARY_SUFFIX, Host, NotFound
from corefs_fuse.store.identity import CLAIMS_DIRECTORY

_CLAIM = re.compile("[0-9a-f]{32}")
_ASK = re.compile("ask-([0-9a-f]{1,32})-([0-9a-f]{16})-([0-9a-f]{8})")
_NOTE = re.compile("client-[0-9a-f]{16}")
# It also matches what an interrupted put leaves, which is then cleared away like a mark.
_MARK = re.compile("repair-([0-9a-f]{1,16})-([0-9a-f]{16})-[!-.0-~]{1,80}")

# For a test of writing. The top directory would also be there with the host's disk unmounted.
WRITE_TEST_NAME = f"trial{TEMPORARY_SUFFIX}"


def path(name: str) -> str:
    return f"{CLAIMS_DIRECTORY}/{name}"


async def listing(host: Host) -> dict[str, int]:
    """All names, with their sizes."""
    try:
        return await host.list(CLAIMS_DIRECTORY)
    except NotFound:
        return {}


def is_known(name: str) -> bool:
    """Whether corefs could have made a file of this name."""
    return name.endswith(TEMPORARY_SUFFIX) or any(k.fullmatch(name) for k in (_CLAIM, _ASK, _NOTE))


def claim_path(ballot: int) -> str:
    return path(f"{ballot:032x}")


def claims_in(sizes: dict[str, int]) -> dict[int, int]:
    """The sizes of the claims, by their ballots."""
    return {int(name, 16): size for name, size in sizes.items() if _CLAIM.fullmatch(name)}


def ask_name(ballot: int, proof: str, asker: str) -> str:
    return f"ask-{ballot:x}-{proof}-{asker}"


def asks_in(names: Iterable[str]) -> Iterator[tuple[str, int, str]]:
    """The name, ballot and asker of each ask for the lease."""
    return ((m[0], int(m[1], 16), m[3]) for m in map(_ASK.fullmatch, names) if m)


def note_name(proof: str) -> str:
    return f"client-{proof}"


def notes_in(names: Iterable[str]) -> list[str]:
    return sorted(filter(_NOTE.fullmatch, names))


def mark_name(segment: int, repairer: str, count: int) -> str:
    return f"repair-{segment:x}-{repairer}-{count:x}{TEMPORARY_SUFFIX}"


def marks_in(names: Iterable[str]) -> Iterator[tuple[str, int, str]]:
    """The name, segment and repairer of each mark of repair."""
    return ((m[0], int(m[1], 16), m[2]) for m in map(_MARK.fullmatch, names) if m)
