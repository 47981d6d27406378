"""The control socket, from the side of the process that has the volume open."""

import json
import logging
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import trio

from corefs_fuse import runtime
from corefs_fuse.daemon import commands
from corefs_fuse.daemon.commands import R
from corefs_fuse.daemon.control import (
    SOCKET_NAME,
    ControlReply,
    ControlRequest,
    encode,
    socket_address,
)
from corefs_fuse.daemon.service import Service
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import Activity

log = logging.getLogger(__name__)

_MAX_REQUEST_BYTES = 65536
_PROGRESS_INTERVAL_S = 0.25
_ALWAYS_SERVED = ("about", "status", "reload", "protect files", "snapshot list")


async def with_progress(
    service: Service,
    work: Callable[[], Awaitable[R]],
    report: Callable[[list[Activity]], Awaitable[None]],
) -> R:
    async def keep_reporting() -> None:
        while True:
            await trio.sleep(_PROGRESS_INTERVAL_S)
            await report(service.upkeep.activities.report())

    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep_reporting)
            result = await work()
            nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        raise runtime.sole_error(group) from None
    return result


async def _answer(service: Service, stream: trio.SocketStream) -> None:
    """A client that goes away cancels its command."""

    async def send(reply: ControlReply) -> None:
        await stream.send_all(encode(reply))

    line = b""
    while not line.endswith(b"\n"):
        if not (more := await stream.receive_some()) or len(line) > _MAX_REQUEST_BYTES:
            return
        line += more
    try:
        request = commands.checked(json.loads(line), ControlRequest, "request")
        name = request.command
        if name not in service.handlers or not (service.serves_all or name in _ALWAYS_SERVED):
            return await send(ControlReply(busy=f"`corefs {service.role}` (process {os.getpid()})"))
        command = commands.decode(name, request.args)
        await send(ControlReply(progress=[]))
        result = await with_progress(
            service,
            partial(service.carry_out, command),
            lambda activities: send(ControlReply(progress=activities)),
        )
    except trio.BrokenResourceError:
        raise
    except (CorefsError, OSError) as error:
        await send(ControlReply(error=str(error)))
    except Exception as error:
        log.exception("a command failed unexpectedly")
        log_file = service.volume.directory.log_file
        await send(ControlReply(error=f"An unexpected error: {error!r}. See {log_file}."))
    else:
        await send(ControlReply(result=result))


async def serve(
    service: Service, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    async def handle(stream: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError):
            await _answer(service, stream)

    workspace = service.volume.workspace.path
    (workspace / SOCKET_NAME).unlink(missing_ok=True)
    with trio.socket.socket(trio.socket.AF_UNIX) as listener:
        with socket_address(workspace) as address:
            await listener.bind(address)
        (workspace / SOCKET_NAME).chmod(0o600)
        listener.listen()
        task_status.started()
        try:
            await trio.serve_listeners(handle, [trio.SocketListener(listener)])
        finally:
            (workspace / SOCKET_NAME).unlink(missing_ok=True)
