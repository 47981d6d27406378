"""What every host must do.

A `Host` is one connection to one directory. Names are relative to that directory, with `/`
between parts. Calls may overlap and may be cancelled at any time; a cancelled change may or may
not have happened. A host sets no deadlines and never reconnects: its owner watches `silence`,
closes it and opens another.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

TEMPORARY_SUFFIX = ".tmp"
BOOT_ID_PATH = "/proc/sys/kernel/random/boot_id"  # random, so it differs even between cloned hosts
FASTEST_LINK_BYTES_PER_S = 250e6  # that windows are sized for

Buffer = bytes | bytearray | memoryview


class HostError(Exception):
    """The request failed. The message names the cause and, where there is one, the remedy."""


class HostDown(HostError):
    """The connection is gone, or could not be made. Open another one later."""


class HostRefused(HostDown):
    """A login or host key problem that retrying will not mend. Tell the user."""


class HostBusy(HostDown):
    """The server turned the connection away before the login. It may take one in a moment."""


class NotFound(HostError):
    """There is no such file or directory."""


class HostFull(HostError):
    """There is no room for the write."""


class Space(NamedTuple):
    """The size of the filesystem that holds the directory."""

    total_bytes: int
    free_bytes: int
    filesystem_id: int = 0  # tells it from the others of its machine, unless it is 0


class GateState(NamedTuple):
    """What a host's gate says of itself. Times are by its clock, in microseconds."""

    now_us: int
    keep_us: int
    since_us: int  # it can show any time from then on
    held_bytes: int  # of files that only the past has


class Host(Protocol):
    """One open connection. Every call fails with a `HostError` and with nothing else."""

    @property
    def can_sync(self) -> bool:
        """Whether `put` and `append` reach stable storage before they return."""

    @property
    def can_compute(self) -> bool:
        """Whether `combine` works and `digest` runs on the host. It may turn false."""

    @property
    def notes(self) -> Sequence[str]:
        """Sentences for the user on what this connection lacks or does in an unusual way."""

    def silence(self) -> float:
        """Seconds for which requests have waited with no sign of progress; 0 when none waits.

        Cancelled requests count until the host has answered them.
        """

    async def read(self, name: str, ranges: Sequence[tuple[int, int]]) -> Buffer:
        """Return the (offset, length) ranges, joined. A range past the end is an error."""

    async def size(self, name: str) -> int:
        """Return the length of a file."""

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        """Store the joined parts under `name`, replacing any file there, and sync file and name.

        The name never shows a partial file. The directory must exist. A failure or cancellation
        may leave a file whose name is `name`, a dot, some characters and `TEMPORARY_SUFFIX`.
        """

    async def can_append(self) -> bool:
        """Tell whether `append` works. Some servers refuse to reopen a file, or empty it.

        The first call on a connection tries it on a temporary file at the top of the directory,
        in about eight round trips. So only a writer may ask, and it may fail as `put` does.
        """

    async def append(self, name: str, offset: int, data: Buffer, guard_file: str) -> bool:
        """Add to a file of `offset` bytes and sync; then tell whether `guard_file` exists.

        It fails unless the file had that length before, and has grown by `data` after. It never
        writes beyond the end. Empty `data` only syncs. A host that cannot append fails without
        opening the file. It must look for `guard_file` after the write has taken effect: fencing
        rests on it.
        """

    async def list(self, directory: str) -> dict[str, int]:
        """Return the names in a directory ("" is the top) and their sizes. It may omit some.

        Until its directory is listed, a file that another client has replaced may read as it was.
        """

    async def mkdir(self, directory: str) -> None:
        """Make a directory unless it exists, and sync its name. The parent must exist.

        "" makes the host's own directory, along with any missing parents.
        """

    async def remove(self, name: str) -> None:
        """Delete a file. A file that is already gone is no error."""

    async def rmdir(self, directory: str) -> None:
        """Delete an empty directory. "" takes along the parents that this connection made."""

    async def space(self) -> Space | None:
        """Return the size and the room left, or None if the host cannot tell."""

    async def machine(self) -> str:
        """Return a text that is the same for connections that are known to reach one machine."""

    async def gate(self) -> GateState | None:
        """Return None, at no cost, unless the host is behind the gate."""

    async def go_back(self, time_us: int) -> None:
        """From now on, show the directory as it was at that time of the host's, and refuse changes.

        Call it first on a connection. It fails unless the host's gate can show that time.
        """

    async def digest(self, name: str) -> bytes:
        """Return the SHA-256 of a file as it is on disk now, downloading it if need be."""

    async def combine(
        self, name: str, offset: int, strips: int, symbol_bytes: int, rows: Sequence[bytes]
    ) -> Buffer:
        """Compute sums of symbols in GF(2^8), polynomial 0x11d, on the host.

        From `offset` the file holds `strips` strips of `len(rows[0])` symbols each. The result has,
        strip after strip, one symbol per row: the sum of the strip's symbols times the row's
        coefficients.
        """

    async def aclose(self) -> None:
        """Drop the connection at once. Calls in flight fail with `HostDown`."""
