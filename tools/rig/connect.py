"""One host, opened as corefs opens it, with no volume."""

import contextlib
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import trio

from backends.address import parse_address
from backends.connect import SshOptions, open_host
from backends.contract import Host


@contextlib.asynccontextmanager
async def connected(
    address: str | Path,
    config: Path | None = None,
    transport: str = "paramiko",
    confirm_key: Callable[[str], bool] | None = None,
) -> AsyncIterator[Host]:
    """Open a host. Leaving waits for all of its tasks, so one that outlives `aclose` hangs."""
    options = SshOptions(str(config) if config else None, transport, confirm_key)
    try:
        async with trio.open_nursery() as nursery:
            host = await open_host(parse_address(str(address)), options, nursery)
            try:
                yield host
            finally:
                await host.aclose()
    except ExceptionGroup as group:
        if len(group.exceptions) == 1:
            raise group.exceptions[0] from None
        raise
