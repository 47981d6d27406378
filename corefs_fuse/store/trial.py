"""Seeing a host do everything that a volume will ask of it, before it is trusted with data."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio

from backends.contract import TEMPORARY_SUFFIX, Host, HostDown, HostError, HostFull, NotFound
from corefs_fuse import runtime

_FILE = "file"
_FILE_BYTES = 70_000  # more than two requests, so that their order matters
_LISTINGS_TRIED = 10  # any one may leave a name out
_CLEANING_S = 5.0


def _allow(request: str, command: str) -> str:
    return (
        f"Check the directory's permissions, and that the server allows it: no -R or `-P {request}`"
        f" for OpenSSH's sftp-server, no <Limit {command}> for ProFTPD, no --read-only for rclone"
    )


_MAY_READ = (
    "Let the account read what it writes: no `-P read` for OpenSSH's sftp-server, no <Limit RETR> "
    "for ProFTPD, and nothing that converts or moves uploads"
)
_MAY_LIST = (
    "Let the account list its files: no `-P readdir` for OpenSSH's sftp-server, no HideFiles or "
    "<Limit DIRS> for ProFTPD, no filter for rclone"
)
_MAY_REPLACE = "Let the account overwrite, or rename and delete: for ProFTPD, AllowOverwrite on"


@contextmanager
def _step(task: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except HostFull as error:
        raise HostFull(f"it cannot {task}: {error}") from None
    except HostDown as error:
        raise HostDown(f"the connection was lost when it was asked to {task}: {error}") from None
    except HostError as error:
        raise HostError(f"it cannot {task} ({error}). {remedy}.") from None


async def try_out(host: Host) -> list[str]:
    """Raise a `HostError` that names what failed and what mends it, or return warnings.

    It makes the host's directory, and leaves nothing in it. Afterwards the host's abilities and
    notes rest on what it did, and not on what it claims.
    """
    directory = f"trial.{runtime.random_int(48):012x}{TEMPORARY_SUFFIX}"
    with _step("make a directory", _allow("mkdir", "MKD")):
        await host.mkdir("")
        await host.mkdir(directory)
    warnings = [f"It does not let directories be deleted, so {directory} is left there."]
    try:
        await _try_files(host, directory)
    finally:
        with trio.move_on_after(_CLEANING_S, shield=True), suppress(HostError):
            await host.remove(f"{directory}/{_FILE}")
            with suppress(NotFound):  # In a bucket, a directory may go with its last file.
                await host.rmdir(directory)
            warnings = []
    return warnings


async def _try_files(host: Host, directory: str) -> None:
    name = f"{directory}/{_FILE}"
    first, second = runtime.random_bytes(_FILE_BYTES), b"line ends\r\nstay\nas they are\0"
    with _step("write and rename a file", _allow("write,rename", "WRITE")):
        await host.put(name, [first])
    with _step("read a file back", _MAY_READ):
        await _require_content(host, name, first)
    with _step("list a directory", _MAY_LIST):
        await _require_listed(host, directory, len(first))
    with _step("delete a file", _allow("remove", "DELE")):
        await host.remove(name)
        with suppress(NotFound):
            await host.size(name)
            raise HostError("the file is still there")
    with _step("replace a file", _MAY_REPLACE):
        await host.put(name, [b"to be replaced"])
        await host.put(name, [second])
        await _require_content(host, name, second)
    with _step("write and rename a file", _allow("write,rename", "WRITE")):
        await host.can_append()


async def _require_content(host: Host, name: str, content: bytes) -> None:
    half = len(content) // 2
    backwards = [(half, len(content) - half), (0, half)]
    if await host.size(name) != len(content):
        raise HostError("the file has another size than was written")
    if await host.read(name, backwards) != content[half:] + content[:half]:
        raise HostError("the file holds other bytes than were written")
    if host.can_compute and await host.digest(name) != hashlib.sha256(content).digest():
        raise HostError("its disk holds other bytes than were written")


async def _require_listed(host: Host, directory: str, size_bytes: int) -> None:
    for _ in range(_LISTINGS_TRIED):
        if (await host.list(directory)).get(_FILE) == size_bytes:
            return
    raise HostError("a new file is missing from it, or has the wrong size")
