"""Recognising a member's directory whose identity file is gone."""

from contextlib import suppress

from backends.contract import TEMPORARY_SUFFIX, Host, NotFound
from corefs_fuse.log.records import parse_file_name
from corefs_fuse.store import claim_files
from corefs_fuse.store.blocks import volume_of
from corefs_fuse.store.identity import DIRECTORIES, LOG_DIRECTORY
from corefs_fuse.store.segment import (
    BLOCKS_DIRECTORY,
    FIXED_HEADER_BYTES,
    parse_block_name,
    parse_shard_name,
)

_BLOCKS_TRIED = 8


async def _list(host: Host, directory: str) -> dict[str, int]:
    with suppress(NotFound):
        return await host.list(directory)
    return {}


async def _volumes_of_blocks(host: Host, shards: list[str]) -> list[bytes]:
    volumes = []
    for shard in shards:
        directory = f"{BLOCKS_DIRECTORY}/{shard}"
        for name, size in sorted((await _list(host, directory)).items()):
            if parse_block_name(name) and size >= FIXED_HEADER_BYTES:
                header = await host.read(f"{directory}/{name}", [(0, FIXED_HEADER_BYTES)])
                if volume_id := volume_of(header):
                    volumes.append(volume_id)
                if len(volumes) >= _BLOCKS_TRIED:
                    return volumes
    return volumes


async def holds_remains(host: Host, volume_id: bytes) -> bool:
    """Whether corefs's directories are there, with nothing to show that they are another's.

    Blocks of another volume would be collected as garbage, so their headers decide.
    """
    if not (await _list(host, "")).keys() & set(DIRECTORIES):
        return False
    names = sorted(await _list(host, BLOCKS_DIRECTORY))
    shards = [name for name in names if parse_shard_name(name) is not None]
    if volumes := await _volumes_of_blocks(host, shards):
        return volume_id in volumes
    logs, claims = await _list(host, LOG_DIRECTORY), await claim_files.listing(host)
    return (
        names == shards
        and all(name.endswith(TEMPORARY_SUFFIX) or parse_file_name(name) for name in logs)
        and all(map(claim_files.is_known, claims))
    )
