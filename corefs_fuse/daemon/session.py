"""Opening a volume in this process, with its control socket."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import trio

from backends.address import parse_address
from backends.connect import SshOptions, open_host
from backends.contract import Host
from corefs_fuse.daemon import logs
from corefs_fuse.daemon.background import notify_systemd
from corefs_fuse.daemon.commands import ClearCache, Command, ListCache, R, Status
from corefs_fuse.daemon.control import OnProgress
from corefs_fuse.daemon.server import serve, with_progress
from corefs_fuse.daemon.service import Service
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import Activity
from corefs_fuse.settings import Settings
from corefs_fuse.store.gates import in_the_past
from corefs_fuse.store.link import DEAD_S, Connect
from corefs_fuse.vfs import snapshots
from corefs_fuse.volume import config
from corefs_fuse.volume.directory import VolumeDirectory, Workspace
from corefs_fuse.volume.opening import open_volume
from corefs_fuse.volume.volume import Sharing

# How long a command waits for logins, where that is not `DEAD_S`.
_PATIENCE_S: dict[type, float] = {Status: 8.0, ListCache: 0.0, ClearCache: 0.0}
_STEP_PATIENCE_S = 300
_LONG_START_S = 45  # half of what systemd allows by default


def connector(settings: Settings, confirm_key: Callable[[str], bool] | None = None) -> Connect:
    """Without `confirm_key`, unknown host keys are refused and nothing ever prompts."""
    as_of_us = settings.as_of_us

    async def connect(url: str, nursery: trio.Nursery) -> Host:
        options = SshOptions(settings.ssh_config or None, settings.ssh_transport, confirm_key)
        host = await open_host(parse_address(url), options, nursery)
        return host if as_of_us is None else await in_the_past(host, as_of_us)

    return connect


def _sharing(settings: Settings) -> Sharing:
    if not settings.shared_database:
        return Sharing()
    try:
        from backends.postgres import PostgresLockService
    except ImportError:
        raise CorefsError(
            "shared.database needs the driver for PostgreSQL. Install corefs with its extra "
            "`postgres`, or take turns without a database: `corefs config VOLUME shared.database=`."
        ) from None
    url = settings.shared_database
    # The address may change. Only a new mount can do without one.
    return Sharing(lambda volume: PostgresLockService.open(settings.shared_database or url, volume))


def _ask_for_time(began_at: float, _done_bytes: int, _total_bytes: int) -> None:
    """systemd is to wait for a start that takes long, for as long as it gets further."""
    if trio.current_time() - began_at >= _LONG_START_S:
        notify_systemd(f"EXTEND_TIMEOUT_USEC={_STEP_PATIENCE_S * 10**6}")


@asynccontextmanager
async def open_service(
    directory: VolumeDirectory,
    workspace: Workspace,
    key: bytes,
    role: str,
    patience_s: float = DEAD_S,
    shared: bool = False,
) -> AsyncIterator[Service]:
    settings = config.load(directory.config)
    sharing = _sharing(settings) if shared else None
    async with open_volume(
        directory,
        workspace,
        key,
        settings,
        connector(settings),
        patience_s,
        sharing=sharing,
        on_rebuilding=partial(_ask_for_time, trio.current_time()),
    ) as volume:
        service = Service(volume, role)
        await volume.nursery.start(serve, service)
        yield service


def run_here(
    volume: Path,
    key: bytes,
    command: Command[R],
    on_progress: OnProgress,
    on_warning: Callable[[str], None],
) -> R:
    """Run one command in the main workspace, which the caller has locked."""

    async def report(activities: list[Activity]) -> None:
        on_progress(activities)

    async def run() -> R:
        directory, role = VolumeDirectory(volume), command.NAME
        patience_s = _PATIENCE_S.get(type(command), DEAD_S)
        async with open_service(directory, directory.main, key, role, patience_s) as service:
            for warning in service.volume.warnings:
                on_warning(warning)
            try:
                return await with_progress(service, partial(service.carry_out, command), report)
            finally:
                if left := await with_progress(service, partial(service.close, on_warning), report):
                    on_warning(left)

    with logs.keeping(snapshots.log, VolumeDirectory(volume).log_file):
        return trio.run(run)
