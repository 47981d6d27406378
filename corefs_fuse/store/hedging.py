"""Hedged reads: choosing the hosts to ask, so that one that is late holds no read up.

When the client's own line is full, asking twice only slows every host further. So each sign of
delay is compared with what the other hosts show at the same time.
"""

import math
from collections.abc import Mapping
from contextlib import suppress

import trio

from backends.contract import HostError
from corefs_fuse.store.hosts import Hosts
from corefs_fuse.store.link import LATE_S, Link
from corefs_fuse.store.segment import SegmentRef, block_path

_PACKET_BYTES = 256 * 1024  # this much may have to arrive before a host is heard
_SILENCE_FACTOR, _CRAWL_FACTOR = 4, 8  # hosts that share the client's line differ by less
_MAX_CROWDING_S = 4.0  # the most silence that a full line excuses
_LINK_SAMPLE_BYTES = 64 * 1024  # asked of other hosts, before one is blamed for sending slowly
_SAMPLE_SHARE = 1 / 20  # of the time: a brief one is soon repeated, in case it met a stall
_RATES_TRUSTED_S = 20.0  # the longest that a sample counts
# What a sample may take on the fastest line: to open the file, for TCP to start, and for a disk.
_SAMPLE_ROUND_TRIPS, _SAMPLE_SLACK_S = 5, 0.05

Sources = Mapping[int, Link]  # by the index of their block


def _fitness(link: Link) -> tuple[int, float, float]:
    """Highest for the host that is least likely to be slow by itself."""
    return -link.downloads.pending_bytes, link.downloads.bytes_per_s or 0, -link.latency_s


class Hedging:
    """Tells a host that is late from a line that is slow for all, and marks its link as slow."""

    def __init__(self, hosts: Hosts) -> None:
        self._hosts = hosts
        self._crowded_until = -math.inf
        self._sampling = False
        self._sampled_at, self._sample_kept_s = -math.inf, 0.0
        self._sampled_bytes_per_s = math.inf

    def choose(self, ref: SegmentRef, sources: Sources, patience_s: float) -> dict[int, Link]:
        """The hosts that are prompt, and as few of the others as make up k."""
        chosen = {}
        for index, link in sources.items():
            if link.slow:
                continue
            crawls = self._crawls(link, ref, sources)
            if crawls or self._is_silent(link, ref, sources, patience_s):
                # It stays slow until a probe comes back in good time.
                link.slow = crawls or self._is_silent(link, ref, sources, LATE_S)
                link.poke()
            else:
                chosen[index] = link
        if len(chosen) < min(ref.shape.code.k, len(sources)):
            others = sorted(sources.keys() - chosen.keys(), key=lambda i: sources[i].silence_s)
            chosen |= {index: sources[index] for index in others[: ref.shape.code.k - len(chosen)]}
        return chosen

    def _is_silent(self, link: Link, ref: SegmentRef, sources: Sources, patience_s: float) -> bool:
        if (silence_s := link.silence_s) < patience_s:
            return False
        packet_s = self._hosts.typical_transfer_s(min(link.downloads.pending_bytes, _PACKET_BYTES))
        return silence_s >= patience_s + max(2 * packet_s, self._crowding_s(ref, sources))

    def _crowding_s(self, ref: SegmentRef, sources: Sources) -> float:
        """The silence that is excused because no k hosts do much better.

        It wears off slowly: on a full line, the packets of several hosts tend to arrive together.
        """
        now, k = trio.current_time(), ref.shape.code.k
        if len(sources) > k:
            usual_s = sorted(link.silence_s for link in sources.values())[k - 1]
            excused_s = min(_SILENCE_FACTOR * usual_s, _MAX_CROWDING_S)
            self._crowded_until = max(self._crowded_until, now + excused_s)
        return max(0.0, self._crowded_until - now)

    def _crawls(self, link: Link, ref: SegmentRef, sources: Sources) -> bool:
        """Whether a host sends far more slowly than the line allows.

        The typical rate may be unknown, or that of an earlier line, so a sample checks it.
        """
        if (waited_s := link.downloads.waited_s) < LATE_S:
            return False
        pending_bytes = link.downloads.pending_bytes
        allowed_s = LATE_S + _CRAWL_FACTOR * self._hosts.typical_transfer_s(pending_bytes)
        if ref.shape.body_bytes < _LINK_SAMPLE_BYTES:
            return waited_s >= allowed_s
        if waited_s < min(allowed_s, _RATES_TRUSTED_S):
            return False
        if trio.current_time() - self._sampled_at < min(waited_s, self._sample_kept_s):
            return waited_s >= LATE_S + _CRAWL_FACTOR * pending_bytes / self._sampled_bytes_per_s
        others = [(i, each) for i, each in sources.items() if each is not link and not each.lagging]
        if others and not self._sampling:
            self._sampling = True
            others.sort(key=lambda other: _fitness(other[1]), reverse=True)
            count = max(1, len(others) - ref.shape.code.k + 1)  # if any k are well, one of these is
            # Apart from the read, which may end first and leave the question to the next.
            self._hosts.nursery.start_soon(self._sample, ref, dict(others[:count]))
        return False

    async def _sample(self, ref: SegmentRef, sources: Sources) -> None:
        """Measure what the line carries now, by the first of these hosts to deliver a little."""
        started = trio.current_time()
        rates: list[float] = []

        async def time_host(index: int, link: Link) -> None:
            await link.limits.download.spend(_LINK_SAMPLE_BYTES)
            due = trio.current_time() + _SAMPLE_ROUND_TRIPS * link.least_latency_s + _SAMPLE_SLACK_S
            with suppress(HostError), link.use() as host:
                await host.read(block_path(ref.id, index), [(0, _LINK_SAMPLE_BYTES)])
                nursery.cancel_scope.cancel()
                if (overdue_s := trio.current_time() - due) > 0:
                    rates.append(_LINK_SAMPLE_BYTES / overdue_s)

        async with trio.open_nursery() as nursery:
            for source in sources.items():
                nursery.start_soon(time_host, *source)
        self._sampling, self._sampled_at = False, trio.current_time()
        kept_s = (self._sampled_at - started) / _SAMPLE_SHARE
        self._sample_kept_s = min(max(kept_s, LATE_S), _RATES_TRUSTED_S)
        self._sampled_bytes_per_s = max(rates, default=math.inf)
        for link in self._hosts.up() if rates else ():
            link.downloads.assume(self._sampled_bytes_per_s, self._sample_kept_s)
