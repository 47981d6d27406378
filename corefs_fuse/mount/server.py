"""The control socket, from the side of the process that has the volume open."""

import json
import logging
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import trio

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.mount.control import SOCKET_NAME, socket_address
from corefs_fuse.mount.service import Service

log = logging.getLogger(__name__)

_MAX_REQUEST_BYTES = 65536
_PROGRESS_INTERVAL_S = 0.25
_ALWAYS_SERVED = ("about", "status", "reload", "members", "snapshot list")


async def with_progress(
    service: Service,
    work: Callable[[], Awaitable[Any]],
    report: Callable[[list[dict[str, Any]]], Awaitable[None]],
) -> Any:
    async def keep_reporting() -> None:
        while True:
            await trio.sleep(_PROGRESS_INTERVAL_S)
            await report(service.keeper.activities.to_plain())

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

    async def send(message: dict[str, Any]) -> None:
        await stream.send_all(json.dumps(message).encode() + b"\n")

    line = b""
    while not line.endswith(b"\n"):
        if not (more := await stream.receive_some()) or len(line) > _MAX_REQUEST_BYTES:
            return
        line += more
    try:
        request = json.loads(line)
        command = request["command"]
        if command not in service.commands or not (service.serves_all or command in _ALWAYS_SERVED):
            return await send({"busy": f"`corefs {service.role}` (process {os.getpid()})"})
        await send({"progress": []})
        result = await with_progress(
            service,
            lambda: service.commands[command](**request["args"]),
            lambda activities: send({"progress": activities}),
        )
    except trio.BrokenResourceError:
        raise
    except (CorefsError, OSError) as error:
        await send({"error": str(error)})
    except Exception as error:
        log.exception("a command failed unexpectedly")
        await send(
            {"error": f"An unexpected error: {error!r}. See {service.volume.directory.log_file}."}
        )
    else:
        await send({"result": result})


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
