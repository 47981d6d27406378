"""pyfuse3 reads its device with a blocking call, so a waiter let go for nothing stops the mount."""

import os
import socket
from types import SimpleNamespace
from unittest import mock

import pytest
import trio
import trio.testing

from corefs_fuse.mount.shim.intake import Intake


@pytest.fixture
def device():
    ours, kernel = socket.socketpair()
    with ours, kernel:
        ours.setblocking(False)  # a read that would block fails the test
        yield ours.fileno(), kernel


async def serve(intake, descriptor, taken):
    with pytest.raises(trio.ClosedResourceError):
        while True:
            await intake.wait_readable(descriptor)
            taken.append(os.read(descriptor, 1))
            if taken[-1] == b"s":  # a handler that waits
                await trio.lowlevel.checkpoint()


async def test_each_request_goes_to_one_worker_and_closing_ends_them_all(device):
    (descriptor, kernel), intake, taken = device, Intake(), []
    bursts = [b"q", b"s", b"qq", b"sq", b"qs", b"sssqs", b"q" * 1000] * 20
    async with trio.open_nursery() as nursery:
        for _ in range(4):
            nursery.start_soon(serve, intake, descriptor, taken)
        for number, burst in enumerate(bursts):
            kernel.sendall(burst)
            for _ in range(number % 4):
                await trio.lowlevel.checkpoint()
        await trio.testing.wait_all_tasks_blocked(0.01)
        intake.notify_closing(descriptor)
    assert b"".join(taken) == b"".join(bursts)


async def test_other_tasks_run_although_requests_never_cease(device):
    (descriptor, kernel), intake, turns = device, Intake(), []
    kernel.sendall(b"q")  # and it is never read

    async def count_turns():
        while True:
            turns.append(None)
            await trio.lowlevel.checkpoint()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(count_turns)
        for _ in range(1_000_000):
            await intake.wait_readable(descriptor)
            if len(turns) > 20:
                break
        nursery.cancel_scope.cancel()
    assert len(turns) > 20


async def test_it_tells_whether_a_request_is_on_offer(device):
    (descriptor, kernel), intake = device, Intake()
    kernel.sendall(b"qq")
    await intake.wait_readable(descriptor)
    os.read(descriptor, 1)
    assert intake.has_request()
    os.read(descriptor, 1)
    assert not intake.has_request()


def test_spinning_in_vain_becomes_rare():
    intake, attempts, spins = Intake(), [], []
    intake._poll = SimpleNamespace(poll=lambda _: spins.append(len(attempts)))
    for attempt in range(200):
        with mock.patch("time.monotonic", side_effect=[0, 1]):
            assert not intake._linger(1)
        attempts.append(attempt)
    assert spins[:3] == [0, 1, 3] and len(spins) < 15
