"""Turns whatever a handler raises into an error number for the kernel."""

import errno
import functools
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

from pyfuse3 import FUSEError

from corefs_fuse.errors import CorefsError, NoSpace
from corefs_fuse.mount.shim import interrupts
from corefs_fuse.vfs.calls import Refusal

log = logging.getLogger(__name__)

P = ParamSpec("P")
R = TypeVar("R")


@functools.lru_cache(maxsize=32)
def log_once(message: str) -> None:
    log.error("%s", message)


def guarded(handler: Callable[P, Awaitable[R]]) -> Callable[P, Coroutine[Any, Any, R]]:
    """Have a handler raise only `FUSEError`, as pyfuse3 ends the filesystem on any other."""

    @functools.wraps(handler)
    async def guarding(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return await handler(*args, **kwargs)
        except Refusal as refusal:
            raise FUSEError(refusal.errno) from None
        except (CorefsError, OSError) as error:
            log_once(str(error))
            full = isinstance(error, NoSpace) or getattr(error, "errno", 0) in (
                errno.ENOSPC,
                errno.EDQUOT,
            )
            raise FUSEError(errno.ENOSPC if full else errno.EIO) from None
        except Exception:
            log.exception("%s failed unexpectedly", handler.__name__)
            raise FUSEError(errno.EIO) from None
        except BaseException:  # a cancellation, maybe in a group
            if interrupts.is_interrupted():
                raise FUSEError(errno.EINTR) from None
            raise

    return guarding
