"""Runs pyfuse3's loop with all that the shim adds to it."""

import pyfuse3
import trio

from corefs_fuse.mount.shim import hooks, interrupts, requests
from corefs_fuse.mount.shim.intake import Intake, interrupting_reads

_MAX_REQUESTS = 512


async def serve(handlers: requests.Handlers, intake: Intake, allow_root: bool) -> None:
    """Answer the kernel until the mount ends, or `pyfuse3.terminate` is called."""

    def take(request: bytes) -> None:
        answering.start_soon(requests.answer, handlers, intake.device, allow_root, request)

    async with trio.open_nursery() as watching:
        watching.start_soon(interrupts.watch)
        async with trio.open_nursery() as answering:
            with interrupting_reads(), hooks.diverting(requests.BY_OPCODE, take):
                await pyfuse3.main(max_tasks=_MAX_REQUESTS)
        watching.cancel_scope.cancel()
