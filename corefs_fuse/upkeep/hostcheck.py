"""Trying a host out: login, round trip, speed, room, and what it lacks."""

from collections.abc import Awaitable

import trio

from backends.contract import TEMPORARY_SUFFIX, Host, HostError
from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import HostCheck
from corefs_fuse.store.identity import IDENTITY_FILE, read_identity
from corefs_fuse.store.link import DEAD_S, Connect, visit

_SAMPLE_BYTES = (256 * 1024, 4 * 2**20, 32 * 2**20)
_SAMPLE_S = 0.25


def shortcomings(host: Host, tells_space: bool) -> list[str]:
    """What a host lacks, and what that costs."""
    costs = list(host.notes)
    if not host.can_sync:
        costs.append("It cannot sync, so a power cut there may lose its copy of recent writes.")
    if not host.can_compute:
        costs.append(
            "It cannot compute, so repair downloads more and scrub downloads all it holds."
        )
    if not tells_space:
        costs.append(
            "It does not tell its free space, so a full disk shows only when a write fails."
        )
    return costs


async def _seconds(work: Awaitable[object]) -> float:
    started = trio.current_time()
    await work
    return max(trio.current_time() - started, 1e-6)


async def _measure_speeds(host: Host, result: HostCheck) -> None:
    name = f"speed-test.{runtime.random_int(32):x}{TEMPORARY_SUFFIX}"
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
        with trio.move_on_after(5, shield=True):
            await host.remove(name)


async def check_host(
    connect: Connect, name: str, url: str, own: tuple[bytes, int] | None, speed: trio.Lock | None
) -> HostCheck:
    """`own` is the identity it should have. Speed is measured under the lock, if one is given.

    Only a member's own directory is written to.
    """
    result = HostCheck(name, url)
    try:
        async with visit(connect, url, 2 * DEAD_S) as host:
            result.login = True
            result.can_sync, result.can_compute = host.can_sync, host.can_compute
            found = await read_identity(host)
            if found is None and own is None:
                trips = [await _seconds(read_identity(host)) for _ in range(3)]
                result.warnings = shortcomings(host, tells_space=True)
            else:
                if own and found != own:
                    raise CorefsError("its directory is empty, or is not this member's")
                trips = [await _seconds(host.size(IDENTITY_FILE)) for _ in range(3)]
                space = await host.space()
                result.free_bytes = space.free_bytes if space else None
                result.warnings = shortcomings(host, space is not None)
            result.round_trip_ms = round(1000 * min(trips), 2)
            if speed and own:
                async with speed:
                    await _measure_speeds(host, result)
    except (HostError, CorefsError) as error:
        result.problem = str(error)
    return result
