"""Long work on the event loop, in slices between which the mount answers calls."""

from collections.abc import Iterable
from typing import Generic, Self, TypeVar

import trio

T = TypeVar("T")

_SLICE_S = 0.002
# A call takes many turns of the loop. A bare checkpoint would put a slice into each of them.
_REST_S = 0.0005


class Sliced(Generic[T]):
    """`async for` over plain items, with a rest whenever the loop has been held for a slice.

    The rest comes before an item is drawn, so each is fresh when the body gets it.
    """

    def __init__(self, items: Iterable[T]) -> None:
        self._items = iter(items)
        self._rest_at = trio.current_time() + _SLICE_S

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        if trio.current_time() >= self._rest_at:
            await trio.sleep(_REST_S)
            self._rest_at = trio.current_time() + _SLICE_S
        try:
            return next(self._items)
        except StopIteration:
            raise StopAsyncIteration from None
