"""The formats of a volume. `Metadata.raise_format` takes the step; docs/format.md has the rules.

Log records, claims and the local database carry the volume's format as their version, and that is
what keeps out a corefs that is too old.
"""

from corefs_fuse.coding.spec import CodeSpec

FIRST_FORMAT = 1
NEWEST_FORMAT = 3
REKEYED_FORMAT = 3  # the first in which the key can change

# The releases that refuse each format.
TOO_OLD_FOR = {2: "corefs 0.1", 3: "corefs 0.1 and 0.2"}

DEDUP_NEEDS = f"Data written with `dedup` on needs format 3, which {TOO_OLD_FOR[3]} cannot open."


def format_raised(number: int) -> str:
    """The warning for the command that took the step."""
    return (
        f"The volume now has format {number}, which {TOO_OLD_FOR[number]} cannot open. "
        "Upgrade corefs on every machine that mounts or repairs it."
    )


def format_for(code: CodeSpec) -> int:
    """The first format that knows a code, which is also the version of that code's blocks."""
    return 2 if code.name == "clay" else FIRST_FORMAT
