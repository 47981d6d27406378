"""Cutting a series of items into batches."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def batches(
    items: Iterable[T],
    limit: float,
    size: Callable[[T], int] = lambda item: 1,
    most: float = math.inf,
) -> Iterator[list[T]]:
    """Group items in their order, so that the sizes in a batch add up to `limit` or less.

    An item above the limit is a batch by itself. No batch has more than `most` items.
    """
    # more-itertools has this too, but importing it would add 10 ms to every command.
    batch: list[T] = []
    total = 0
    for item in items:
        item_size = size(item)
        if batch and (total + item_size > limit or len(batch) >= most):
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += item_size
    if batch:
        yield batch
