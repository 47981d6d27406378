"""Open a connection to a host of any kind."""

from collections.abc import Callable
from dataclasses import dataclass

import trio

from backends.address import Address
from backends.contract import Host, HostRefused
from backends.local import LocalHost
from backends.remote import SshConnection


@dataclass(frozen=True)
class SshOptions:
    """How to reach SSH hosts.

    `config_file` replaces the user's ssh_config, and `transport` is "paramiko" or "openssh".
    `confirm_key` is given the question about an unknown host key, in a thread, one question at
    a time. Without it such a key is refused.
    """

    config_file: str | None = None
    transport: str = "paramiko"
    confirm_key: Callable[[str], bool] | None = None


async def open_host(address: Address, options: SshOptions, nursery: trio.Nursery) -> Host:
    """Connect, or raise `HostDown` or `HostRefused`. The directory need not exist.

    There is no deadline; cancellation is prompt and leaves nothing behind. The connection's
    tasks run in `nursery`, raise nothing into it, and end when it is cancelled or on `aclose`.
    """
    await trio.lowlevel.checkpoint()
    if address.is_local:
        return LocalHost(address.path)
    if options.transport not in ("paramiko", "openssh"):
        raise HostRefused(f"{options.transport!r} is not a transport; choose paramiko or openssh")
    connection = SshConnection(address, options.transport == "paramiko", options.confirm_key)
    return await connection.open(options.config_file, nursery)
