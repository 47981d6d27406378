"""Trying a host out: login, round trip, speed, room, and what it lacks."""

import hashlib
import math
from collections.abc import Awaitable, Collection
from contextlib import suppress

import trio

from backends.contract import TEMPORARY_SUFFIX, Host, HostError, HostFull, NotFound
from corefs_fuse import runtime
from corefs_fuse.coding.capacity import Room
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import HostCheck
from corefs_fuse.store.gates import read_gate
from corefs_fuse.store.identity import IDENTITY_FILE, read_identity
from corefs_fuse.store.link import DEAD_S, Connect, visit
from corefs_fuse.store.rooms import averaged, disk_of, less_reserve
from corefs_fuse.store.trial import try_out

_SAMPLE_BYTES = (256 * 1024, 4 * 2**20, 32 * 2**20)
_SAMPLE_S = 0.25
_CLEANING_S = 5.0


async def _seconds(work: Awaitable[object]) -> float:
    started = trio.current_time()
    await work
    return max(trio.current_time() - started, 1e-6)


async def _measure_speeds(host: Host, result: HostCheck) -> None:
    name = f"speed-test.{runtime.random_int(48):012x}{TEMPORARY_SUFFIX}"
    free_bytes = float("inf") if result.free_bytes is None else result.free_bytes
    try:
        for size in (size for size in _SAMPLE_BYTES if 4 * size < free_bytes):
            up_s = await _seconds(host.put(name, [runtime.random_bytes(size)]))
            down_s = await _seconds(host.read(name, [(0, size)]))
            result.upload_bytes_per_second = round(size / up_s)
            result.download_bytes_per_second = round(size / down_s)
            if up_s > _SAMPLE_S:
                break
    finally:
        with trio.move_on_after(_CLEANING_S, shield=True):
            await host.remove(name)


async def _time_round_trip(host: Host, result: HostCheck) -> None:
    async def look() -> None:
        with suppress(NotFound):
            await host.size(IDENTITY_FILE)

    result.round_trip_ms = round(1000 * min([await _seconds(look()) for _ in range(3)]), 2)


async def _try(host: Host, result: HostCheck) -> None:
    """Put a host through its trial. Leave the directory as it was found, or missing."""
    was_missing = False
    try:
        await host.size("")
    except NotFound:
        was_missing = True
    try:
        try:
            result.warnings = await try_out(host)
        except HostFull:
            if was_missing or await host.space() is None:  # Without it, "full" is only a guess.
                raise
            result.warnings = ["It is too full to be tried out. Free some space there."]
        space = await host.space()
    finally:
        if was_missing:
            with trio.move_on_after(_CLEANING_S, shield=True), suppress(HostError):
                await host.rmdir("")
    if space:
        result.total_bytes, result.free_bytes = space.total_bytes, space.free_bytes
    machine = await host.machine() if space and space.filesystem_id else ""
    disk = disk_of(machine, space) or result.url
    result.disk = hashlib.sha256(disk.encode(errors="replace")).hexdigest()[:12]
    result.can_sync, result.can_compute = host.can_sync, host.can_compute
    result.gate = await read_gate(host)
    result.warnings += host.notes


async def check_host(
    connect: Connect, name: str, url: str, own: tuple[bytes, int] | None, speed: trio.Lock | None
) -> HostCheck:
    """Check one host against the identity `own`. With a lock for `speed`, measure that too."""
    result = HostCheck(name, url)
    try:
        async with visit(connect, url, 2 * DEAD_S) as host:
            result.login = True
            result.can_sync, result.can_compute = host.can_sync, host.can_compute
            found = await read_identity(host)
            if own and found != own:
                raise CorefsError("its directory is empty, or is not this member's")
            await _time_round_trip(host, result)
            await _try(host, result)
            if speed and own:
                async with speed:
                    await _measure_speeds(host, result)
    except (HostError, CorefsError) as error:
        result.problem = str(error)
    return result


def sharing_disks(results: Collection[HostCheck]) -> list[list[str]]:
    """The names of the hosts on each disk that has several."""
    names: dict[str, list[str]] = {}
    for result in results:
        names.setdefault(result.disk or result.url, []).append(result.name)
    return [each for each in names.values() if len(each) > 1]


def rooms_of(results: Collection[HostCheck]) -> list[Room]:
    """What these hosts would have for a new volume."""
    sharers = {name: len(names) for names in sharing_disks(results) for name in names}
    sizes = [
        math.inf
        if each.free_bytes is None or each.total_bytes is None
        else less_reserve(each.free_bytes, each.total_bytes) // sharers.get(each.name, 1)
        for each in results
    ]
    return [Room(size_bytes) for size_bytes in averaged(sizes)]
