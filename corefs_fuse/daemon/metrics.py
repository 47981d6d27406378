"""The status as Prometheus metrics, over HTTP."""

import logging
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import suppress

import trio

from corefs_fuse import runtime
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import StatusReport
from corefs_fuse.setting_kinds import listen_address
from corefs_fuse.units import printable

log = logging.getLogger(__name__)


# Clients are served a few at a time, so that none can use up the mount's descriptors.
_CLIENTS_AT_ONCE = 8
_CLIENT_S = 5.0
_MAX_REQUEST_BYTES = 16384

_VOLUME_GAUGES = {
    "can_lose": "More hosts that can be lost with all data still readable.",
    "pending_bytes": "Changes that are only on this client.",
    "degraded_bytes": "Data that lacks full redundancy.",
    "used_bytes": "Space used, as df shows it.",
    "free_bytes": "Space left, as df shows it.",
    "space_low": "Whether less than a fifth of the volume's space is left.",
}
_REPAIR_COUNTERS = {
    "rebuilt_bytes": "Blocks rebuilt by repair.",
    "downloaded_bytes": "What repair downloaded.",
    "conventional_bytes": "What Reed-Solomon would have downloaded.",
    "lower_bound_bytes": "The lower bound on that download.",
}
_CACHE_METRICS = {
    "size_bytes": "What the cache takes of the client's disk.",
    "limit_bytes": "The setting cache.size.",
    "pinned_bytes": "What pinned files take of the cache.",
    "hit_bytes_total": "Data that was read from the cache.",
    "miss_bytes_total": "Data that had to be read from the hosts.",
    "hit_rate": "The share of hits since the mount began.",
}
_HOST_GAUGES = {
    "stored_bytes": "Blocks that the host holds.",
    "free_bytes": "Free space on the host, within its limit.",
    "limit_bytes": "The most that the volume may store on the host.",
}

# A name, its help, and its samples as (labels, value). A value of None is not known.
_Family = tuple[str, str, Iterable[tuple[dict[str, str], float | None]]]


def _families(report: StatusReport) -> Iterator[_Family]:
    states = ("healthy", "degraded", "unavailable")
    yield (
        "state",
        "1 for the volume's state.",
        [({"state": s}, s == report.state) for s in states],
    )
    yield "writable", "Whether changes can be stored.", [({}, not report.write_problem)]
    for key, meaning in _VOLUME_GAUGES.items():
        yield key, meaning, [({}, getattr(report, key))]
    for key, meaning in _REPAIR_COUNTERS.items():
        yield f"repair_{key}_total", meaning, [({}, getattr(report.repair, key))]
    yield "listed_timestamp_seconds", "Since when all blocks were listed.", [({}, report.listed)]
    age_s = report.last_snapshot and runtime.now_s() - report.last_snapshot
    yield "snapshot_age_seconds", "How long ago the last snapshot was taken.", [({}, age_s)]
    if churn := report.churn:
        yield "churn_ratio", "The share overwritten or deleted in a day.", [({}, churn.share)]
    for key, meaning in _CACHE_METRICS.items() if report.cache else ():
        yield f"cache_{key}", meaning, [({}, getattr(report.cache, key.removesuffix("_total")))]
    if scrub := report.last_scrub:
        yield "scrub_finished_timestamp_seconds", "The last scrub's end.", [({}, scrub.finished)]
        yield "scrub_damaged_blocks", "What the last scrub found.", [({}, scrub.damaged_blocks)]
    hosts = [({"host": printable(host.name)}, host) for host in report.hosts]
    yield (
        "host_state",
        "1 for the host's state.",
        [
            (labels | {"state": state}, state == host.state)
            for labels, host in hosts
            for state in ("up", "slow", "away", "failed")
        ],
    )
    for key, meaning in _HOST_GAUGES.items():
        yield f"host_{key}", meaning, [(labels, getattr(host, key)) for labels, host in hosts]
    trips_ms = [(labels, host.round_trip_ms) for labels, host in hosts]
    yield (
        "host_round_trip_seconds",
        "The time that the host takes to answer.",
        [(labels, trip_ms / 1000) for labels, trip_ms in trips_ms if trip_ms is not None],
    )


def exposition(report: StatusReport) -> bytes:
    from prometheus_client import Metric, generate_latest

    class Collector:
        def collect(self) -> Iterator[Metric]:
            volume = {"volume": printable(report.volume)}
            for name, meaning, samples in _families(report):
                kind = "counter" if name.endswith("_total") else "gauge"
                metric = Metric(f"corefs_{name.removesuffix('_total')}", meaning, kind)
                for labels, value in samples:
                    if value is not None:
                        metric.add_sample(f"corefs_{name}", volume | labels, float(value))
                yield metric

    return generate_latest(Collector())


async def _answer(stream: trio.SocketStream, report: Callable[[], Awaitable[StatusReport]]) -> None:
    request = b""
    while b"\r\n\r\n" not in request and b"\n\n" not in request:
        if not (more := await stream.receive_some()) or len(request) > _MAX_REQUEST_BYTES:
            return
        request += more
    method, _, rest = request.partition(b" ")
    if method == b"GET" and rest.partition(b" ")[0].partition(b"?")[0] in (b"/", b"/metrics"):
        status, body = "200 OK", exposition(await report())
    else:
        status, body = "404 Not Found", b"Ask for GET /metrics.\n"
    head = (
        f"HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
        f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    )
    await stream.send_all(head.encode() + body)


async def serve_metrics(listen: str, report: Callable[[], Awaitable[StatusReport]]) -> None:
    """Serve until cancelled."""
    address, port = listen_address(listen)
    try:
        listeners = await trio.open_tcp_listeners(port, host=address)
    except (OSError, UnicodeError) as error:
        raise CorefsError(
            f"cannot listen on {address} port {port}: {error}. Change metrics.listen."
        ) from None

    async def attend(listener: trio.SocketListener, accepting: trio.Lock) -> None:
        while True:
            async with accepting:
                stream = await listener.accept()
            async with stream:
                with trio.move_on_after(_CLIENT_S), suppress(trio.BrokenResourceError):
                    await _answer(stream, report)

    log.info("serving metrics on %s port %d", address, port)
    try:
        async with trio.open_nursery() as nursery:
            for listener in listeners:
                accepting = trio.Lock()
                for _ in range(_CLIENTS_AT_ONCE):
                    nursery.start_soon(attend, listener, accepting)
    finally:
        for listener in listeners:
            listener.socket.close()
