"""Hosts behind the gate: how far back they go by this client's clock, and a way into their past."""

import trio

from backends.contract import Host, HostDown, HostError, HostRefused
from backends.gate.times import SECOND_US
from corefs_fuse import runtime
from corefs_fuse.reports import Gate

_CLOCK_READINGS = 3  # the quickest tells most


async def read_gate(host: Host, readings: int = 1) -> Gate | None:
    """Ask a host's gate, if it has one, and compare its clock with ours.

    The clocks count as equal unless a round trip shows that they differ. Else the error is towards
    a later time on the host, at which it has all that it had acknowledged.
    """
    least_us, most_us = [], []
    for _ in range(readings):
        asked_us = runtime.now_ns() // 1000
        if not (state := await host.gate()):
            return None
        least_us.append(state.now_us - runtime.now_ns() // 1000)
        most_us.append(state.now_us - asked_us)
    assert state
    ahead_us = 0 if max(least_us) <= 0 <= min(most_us) else min(most_us)
    since_s = (state.since_us - ahead_us) / SECOND_US
    return Gate(
        keep_seconds=state.keep_us / SECOND_US,
        since=min(max(since_s, 0), runtime.now_s()),  # whatever the host says
        held_bytes=state.held_bytes,
        clock_ahead_seconds=ahead_us / SECOND_US,
    )


async def time_on(host: Host, time_us: int) -> int:
    """What a gated host's clock showed at a time of ours."""
    if not (gate := await read_gate(host, _CLOCK_READINGS)):
        raise HostRefused("it is not behind the gate, so it cannot show the past")
    if abs(gate.clock_ahead_seconds) > time_us / SECOND_US:
        raise HostRefused("its clock is decades off; set it right")
    return time_us + round(gate.clock_ahead_seconds * SECOND_US)


async def in_the_past(host: Host, time_us: int) -> Host:
    """Have a new connection show the directory as it was at a time of ours, or close it."""
    try:
        await host.go_back(await time_on(host, time_us))
    except BaseException as error:
        with trio.CancelScope(shield=True):
            await host.aclose()
        if isinstance(error, HostError) and not isinstance(error, HostDown):
            raise HostRefused(str(error)) from None
        raise
    return host
