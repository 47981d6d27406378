"""Stretches of runs, which any number of extents may share."""

from collections.abc import Iterable
from typing import NamedTuple

from corefs_fuse.meta.extents import Extent
from corefs_fuse.store.chunks import Run
from corefs_fuse.vfs.files import run_of


class Span(NamedTuple):
    """A stretch of a run's plaintext."""

    run: Run
    start: int
    stop: int

    @classmethod
    def of(cls, extent: Extent) -> "Span":
        return cls(run_of(extent), extent.skip, extent.skip + extent.length)

    @property
    def length(self) -> int:
        return self.stop - self.start


def live_spans(extents: Iterable[Extent]) -> list[Span]:
    """What these extents use, in the order of storage. Spans that touch or overlap are joined."""
    spans: list[Span] = []
    for span in sorted(map(Span.of, extents)):
        if spans and span.run == spans[-1].run and span.start <= spans[-1].stop:
            spans[-1] = spans[-1]._replace(stop=max(spans[-1].stop, span.stop))
        else:
            spans.append(span)
    return spans
