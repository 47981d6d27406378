"""A host's directory: what it holds, whose it is, and how it is set up and cleared."""

import re
import zlib
from contextlib import suppress
from typing import NamedTuple

from backends.contract import Host, HostFull, NotFound
from corefs_fuse import runtime
from corefs_fuse.errors import Malformed, NewerFormat
from corefs_fuse.store.segment import BLOCKS_DIRECTORY, parse_shard_name
from corefs_fuse.store.trial import try_out

DIRECTORY_VERSION = 1
IDENTITY_FILE = "corefs-identity"
WRAPPED_KEY_FILE = "corefs-wrapped-key"
MOVE_MARK = "corefs-moved-"  # with random digits: see `Move`
LOG_DIRECTORY = "log"
CLAIMS_DIRECTORY = "claims"
DIRECTORIES = (BLOCKS_DIRECTORY, LOG_DIRECTORY, CLAIMS_DIRECTORY)

# Deleted when a host is full to the last byte, to make room for the record that frees more.
RESERVE_FILE = "corefs-reserve"
_RESERVE_BYTES = 128 * 1024


class Identity(NamedTuple):
    """Whose directory this is, as its identity file says."""

    volume_id: bytes
    member_id: int

    def encode(self) -> bytes:
        volume, member = self.volume_id.hex(), f"{self.member_id:08x}"
        text = f"corefs format {DIRECTORY_VERSION}\nvolume {volume}\nmember {member}\n".encode()
        return text + _check_line(text)


def _check_line(text: bytes) -> bytes:
    return b"check %08x\n" % zlib.crc32(text)


def parse_identity(content: bytes) -> Identity:
    text = content[: -len(_check_line(b""))]
    version = re.match(rb"corefs format (\d{1,6})\n", text)
    if version and int(version[1]) > DIRECTORY_VERSION:
        raise NewerFormat("the directory", int(version[1]))
    match = re.fullmatch(rb"corefs format 1\nvolume ([0-9a-f]{32})\nmember ([0-9a-f]{8})\n", text)
    if not match or content != text + _check_line(text):
        raise Malformed(f"its file {IDENTITY_FILE} is damaged")
    return Identity(bytes.fromhex(match[1].decode()), int(match[2], 16))


async def read_small_file(host: Host, name: str) -> bytes:
    size = min(await host.size(name), 1024)
    return bytes(await host.read(name, [(0, size)])) if size else b""


async def read_identity(host: Host) -> Identity | None:
    """Read whose directory this is. Return None if it is missing or was never set up."""
    try:
        return parse_identity(await read_small_file(host, IDENTITY_FILE))
    except NotFound:
        return None


async def set_up(host: Host, identity: Identity, wrapped_key: str | None) -> None:
    """Make a directory a member's, if its host passes the trial."""
    await try_out(host)
    await host.put(IDENTITY_FILE, [identity.encode()])
    await runtime.run_all(host.mkdir, DIRECTORIES)
    if wrapped_key:
        await host.put(WRAPPED_KEY_FILE, [wrapped_key.encode()])
    await keep_reserve(host)


async def make_directory(host: Host, path: str) -> None:
    """Make one of `DIRECTORIES` again, or a directory in one.

    Raise `NotFound` if the identity is gone too, so a disk that is not mounted is never written to.
    """
    try:
        if "/" in path:
            return await host.mkdir(path)
    except NotFound:
        await make_directory(host, path.partition("/")[0])
    await host.size(IDENTITY_FILE)
    await host.mkdir(path)


async def list_shards(host: Host) -> list[int]:
    try:
        names = await host.list(BLOCKS_DIRECTORY)
    except NotFound:  # A bucket forgets an empty directory.
        top = await host.list("")
        if BLOCKS_DIRECTORY in top or IDENTITY_FILE not in top:
            raise
        return []
    return [shard for name in names if (shard := parse_shard_name(name)) is not None]


async def keep_reserve(host: Host) -> None:
    try:
        await host.size(RESERVE_FILE)
    except NotFound:
        await host.size(IDENTITY_FILE)  # or its disk is not mounted
        with suppress(HostFull):
            await host.put(RESERVE_FILE, [runtime.random_bytes(_RESERVE_BYTES)])


async def clear(host: Host) -> None:
    """Delete what corefs keeps in a directory, the identity last."""

    async def remove_directory(directory: str) -> None:
        with suppress(NotFound):
            names = await host.list(directory)
            await runtime.run_all(host.remove, [f"{directory}/{name}" for name in names])
            await host.rmdir(directory)

    with suppress(NotFound):
        for name in await host.list(BLOCKS_DIRECTORY):
            if parse_shard_name(name) is not None:
                await remove_directory(f"{BLOCKS_DIRECTORY}/{name}")
    await runtime.run_all(remove_directory, DIRECTORIES)
    marks = []
    with suppress(NotFound):
        marks = [name for name in await host.list("") if name.startswith(MOVE_MARK)]
    await runtime.run_all(host.remove, [RESERVE_FILE, WRAPPED_KEY_FILE, *marks])
    await host.remove(IDENTITY_FILE)
