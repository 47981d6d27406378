"""Filling a volume, harming its hosts, and judging it by what lies on them and crosses the wire."""

import os
import random
import subprocess
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec import to_builtins

from corefs_fuse.daemon import control
from corefs_fuse.store.chunks import CHUNK_BYTES
from corefs_fuse.store.keys import TAG_BYTES
from tools.rig import Rig, RigHost
from tools.rig.site import MIB, Client, Site, digest_of, eventually, write_random

Digests = dict[str, str]  # by file name


def contents(top: Path) -> Digests:
    """The digest of each file below `top`, and the target of each link."""
    found = {}
    for path in top.rglob("*"):
        if path.is_symlink():
            found[str(path.relative_to(top))] = os.readlink(path)
        elif path.is_file():
            found[str(path.relative_to(top))] = digest_of(path)
    return found


def filled(
    site: Site,
    size_mib: int,
    *init_args: object,
    addresses: Sequence[str | Path] | None = None,
    settings: Sequence[str] = (),
) -> tuple[Client, Digests]:
    """A mounted volume with one file, "big". Return the client and the expected contents."""
    client = site.init(*init_args, addresses=addresses)
    if settings:
        client.run("config", *settings)
    client.mount()
    return client, {"big": write_random(client.mountpoint / "big", size_mib * MIB)}


def blocks_on(host: RigHost) -> dict[str, Path]:
    return {path.name: path for path in sorted(host.directory.glob("blocks/*/*-[0-9][0-9]"))}


def block_digests(hosts: Iterable[RigHost]) -> list[tuple[str, str]]:
    """Rebuilt blocks must be the lost ones bit for bit, so this is the same after any repair."""
    return sorted((name, digest_of(path)) for h in hosts for name, path in blocks_on(h).items())


def segments_on(hosts: Iterable[RigHost]) -> dict[str, list[tuple[int, RigHost, Path]]]:
    """For each segment, oldest first, its (index, host, path) triples in order of index."""
    found = defaultdict(list)
    for host in hosts:
        for name, path in blocks_on(host).items():
            segment, index = name.split("-")
            found[segment].append((int(index), host, path))
    return {name: sorted(found[name], key=lambda block: block[0]) for name in sorted(found)}


def whole(hosts: Iterable[RigHost], n: int = 6) -> bool:
    """Whether every segment has each of its blocks once, on a host of its own."""
    segments = segments_on(hosts).values()
    return bool(segments) and all(
        [index for index, _, _ in blocks] == list(range(n))
        and len({host for _, host, _ in blocks}) == n
        for blocks in segments
    )


def stored_files(hosts: Iterable[RigHost]) -> list[Path]:
    return [path for host in hosts for path in host.directory.rglob("*") if path.is_file()]


def stored_bytes(hosts: Iterable[RigHost]) -> int:
    return sum(path.stat().st_size for path in stored_files(hosts))


def found_on_hosts(hosts: Iterable[RigHost], secrets: Sequence[bytes]) -> set[bytes]:
    """Those of the byte strings that show in a file's name or contents."""
    found: set[bytes] = set()
    for host in hosts:
        for path in stored_files([host]):
            text = bytes(path.relative_to(host.directory)) + path.read_bytes()
            found.update(secret for secret in secrets if secret in text)
    return found


def flip_bit(path: Path, offset: int | None = None) -> None:
    offset = path.stat().st_size // 2 if offset is None else offset
    with open(path, "r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)
        os.pwrite(file.fileno(), bytes([byte[0] ^ 0x10]), offset)


def garble(path: Path) -> None:
    """Keep the size and the header, so that only the contents give it away."""
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), random.Random(1).randbytes(path.stat().st_size - 1024), 1024)


def wipe_and_replace(client: Client, hosts: Sequence[RigHost]) -> None:
    for host in hosts:
        host.wipe()
    for host in hosts:
        client.run("host replace", host.name, host.address)


def status_of(client: Client) -> Any:
    """Ask a running process directly, as starting the command for each poll is slow."""
    try:
        return control.request(client.volume, "status")
    except control.NobodyThere:
        return client.status()


def host_states(client: Client) -> dict[str, str]:
    return {host["name"]: host["state"] for host in status_of(client)["hosts"]}


def await_health(client: Client, within_s: float = 60) -> None:
    eventually(lambda: status_of(client)["state"] == "healthy", within_s)


def await_progress(client: Client, done_bytes: int) -> Any:
    """Return what a running command shows of its work, once it has done that much."""

    def far_enough() -> Any:
        for process in control.running_processes(client.volume):
            for activity in process.activities:
                if activity.done_bytes >= done_bytes:
                    return to_builtins(activity)
        return None

    return eventually(far_enough)


@dataclass(init=False)
class Cost:
    """Bytes are as the client sees them. Nothing is set until the measured block has ended."""

    seconds: float
    down_bytes: int
    up_bytes: int


@contextmanager
def measured(rig: Rig) -> Iterator[Cost]:
    cost = Cost()
    sent, received, started = rig.sent_bytes, rig.received_bytes, time.monotonic()
    yield cost
    cost.seconds = time.monotonic() - started
    cost.down_bytes, cost.up_bytes = rig.sent_bytes - sent, rig.received_bytes - received


def dropouts_bytes(rig: Rig, client: Client, host: RigHost, times: int, away_s: float = 0) -> int:
    """What brief outages of a host cost. Our polls are left out: a busy machine needs more."""
    polls: list[Cost] = []

    def poll(ask: Callable[[Client], Any]) -> Any:
        with measured(rig) as cost:
            polls.append(cost)
            return ask(client)

    with measured(rig) as total:
        for _ in range(times):
            with stopped([host]):
                assert poll(host_states)[host.name] == "away"
                time.sleep(away_s)
            eventually(lambda: poll(status_of)["state"] == "healthy")
    polls_bytes = [each.down_bytes + each.up_bytes for each in polls]
    assert max(polls_bytes) < MIB / 8, "blocks moved during a poll"
    return total.down_bytes + total.up_bytes - sum(polls_bytes)


def await_quiet(rig: Rig) -> None:
    """Wait until read-ahead has ended, so that it is counted."""
    before = -MIB
    while (sent := rig.sent_bytes) - before > 4096:
        before = sent
        time.sleep(0.15)


@contextmanager
def stopped(hosts: Sequence[RigHost]) -> Iterator[None]:
    for host in hosts:
        host.stop()
    yield
    for host in hosts:
        host.start()


@contextmanager
def started(client: Client, command: str, *args: str | Path) -> Iterator[subprocess.Popen[str]]:
    """A command in the background, killed at the end if it still runs."""
    line: list[str | Path] = [*client.program, *command.split(), client.volume, *args]
    pipes: dict[str, Any] = {
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
    }
    with subprocess.Popen(line, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()
        assert process.stderr
        assert "Traceback" not in (errors := process.stderr.read()), errors


@contextmanager
def repair_daemon(client: Client) -> Iterator[subprocess.Popen[str]]:
    """As `started`, once it is at work. Its log is what remains to be read of its `stderr`."""
    with started(client, "repair", "--daemon") as process:
        assert process.stderr
        assert any("is running" in line for line in process.stderr), "the daemon ended"
        yield process


@contextmanager
def repeating(step: Callable[[], object], pause_s: float) -> Iterator[None]:
    """Call `step` in a thread until the block ends. Its first error ends it and fails the block."""
    ending = threading.Event()

    def repeat() -> None:
        while not ending.wait(pause_s):
            step()

    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(repeat)
        try:
            yield
        finally:
            ending.set()
    outcome.result()


@contextmanager
def workload(directory: Path, pause_s: float = 0.3) -> Iterator[Digests]:
    """Keep writing and syncing files. Yields their digests by name."""
    written: Digests = {}

    def write() -> None:
        name = f"work{len(written)}"
        written[name] = write_random(directory / name, 200_000, seed=name)

    with repeating(write, pause_s):
        yield written
    assert written


def read_range(path: Path, start: int, end: int) -> bytes:
    """Unbuffered: Python's buffer would ask for 1 MiB, and some kernels read twice that ahead."""
    with open(path, "rb", buffering=0) as file:
        file.seek(start)
        return b"".join(
            file.read(min(128 * 1024, end - at)) for at in range(start, end, 128 * 1024)
        )


def range_in_block(
    hosts: Iterable[RigHost], segment_number: int, index: int, k: int = 3
) -> tuple[int, int]:
    """Which bytes lie in one data block, if the volume has one file, written from start to end."""
    sizes = [blocks[0][2].stat().st_size for blocks in segments_on(hosts).values()]
    start = k * sum(sizes[:segment_number]) + index * sizes[segment_number]
    plain_share = CHUNK_BYTES / (CHUNK_BYTES + TAG_BYTES)
    # Headers and padding are not known here, so the range keeps clear of both ends.
    low, high = start + 2 * CHUNK_BYTES, start + sizes[segment_number] - 2 * CHUNK_BYTES
    return int(low * plain_share), int(high * plain_share)


def write_small_files(directory: Path, count: int, size_bytes: int = MIB) -> Digests:
    """Each is synced, so it has a segment of its own. A mount soon merges those under 1 MiB."""
    return {
        f"small{number}": write_random(directory / f"small{number}", size_bytes, seed=number + 1)
        for number in range(count)
    }


def with_segments(site: Site, count: int) -> tuple[Client, Digests]:
    """An unmounted volume of that many segments. Return the client and the expected contents."""
    client = site.init()
    client.mount()
    expected = write_small_files(client.mountpoint, count)
    client.unmount()
    return client, expected
