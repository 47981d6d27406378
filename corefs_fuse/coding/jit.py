"""Compiling with numba, whatever the state of its cache on disk.

numba takes half a second and 100 MB to import, so that waits until something is coded.
"""

import logging
from collections.abc import Callable
from typing import Any

log = logging.getLogger(__name__)


def compiled(function: Callable[..., Any], signature: str, *, nogil: bool) -> Callable[..., Any]:
    """Machine code for `function`: from the cache, else into it, else without it."""
    import numba

    dispatcher: Callable[..., Any]
    try:
        dispatcher = numba.njit(signature, nogil=nogil, cache=True)(function)
    except Exception as error:  # Unpickling a damaged file can raise nearly anything.
        log.info("compiling %s, as its cache is unusable: %r", function.__name__, error)
        _empty_cache(function)
        dispatcher = numba.njit(signature, nogil=nogil)(function)
    return dispatcher


def _empty_cache(function: Callable[..., Any]) -> None:
    """Let the next process write a sound cache, rather than trip over this one again."""
    import numba

    try:
        numba.njit(cache=True)(function).recompile()
    except (RuntimeError, OSError) as error:
        log.info("no writable cache for %s: %r", function.__name__, error)
