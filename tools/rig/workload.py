"""Random changes to directories on a mount, with a record of what each directory may hold."""

import os
import random
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

Files = dict[str, bytes]

_NAMES = [f"file{number}" for number in range(8)]
_DRAFT = "draft"
_HANG_S = 120


class BrokenPromise(Exception):
    """The filesystem did something that it promises never to do."""


class Step(NamedTuple):
    """One system call."""

    kind: str
    name: str
    offset: int = 0
    data: bytes = b""
    new_name: str = ""


def after(files: Files, step: Step) -> Files:
    files = dict(files)
    old = files.get(step.name, b"")
    if step.kind == "create":
        files[step.name] = b""
    elif step.kind == "write" and step.data:
        head = old[: step.offset].ljust(step.offset, b"\0")
        files[step.name] = head + step.data + old[step.offset + len(step.data) :]
    elif step.kind == "truncate":
        files[step.name] = old[: step.offset].ljust(step.offset, b"\0")
    elif step.kind == "rename":
        files[step.new_name] = files.pop(step.name)
    elif step.kind == "unlink":
        del files[step.name]
    return files


def _matching_length(one: bytes, other: bytes) -> int:
    length = min(len(one), len(other))
    difference = int.from_bytes(one[:length]) ^ int.from_bytes(other[:length])
    return length - (difference.bit_length() + 7) // 8


def once_existed(found: Files, synced: Files, steps: list[Step]) -> bool:
    """Whether the steps pass through `found`. The kernel may split a write into several."""
    files = synced
    for step in steps:
        if files == found:
            return True
        if step.kind == "write":
            length = _matching_length(found.get(step.name, b"")[step.offset :], step.data)
            if after(files, step._replace(data=step.data[:length])) == found:
                return True
        files = after(files, step)
    return files == found


def read_cold(path: Path) -> bytes:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def _perform(directory: Path, step: Step) -> None:
    path = directory / step.name
    if step.kind == "create":
        path.write_bytes(b"")
    elif step.kind == "truncate":
        os.truncate(path, step.offset)
    elif step.kind == "rename":
        path.rename(directory / step.new_name)
    elif step.kind == "unlink":
        path.unlink()
    else:
        descriptor = os.open(path, os.O_WRONLY if step.kind == "write" else os.O_RDONLY)
        try:
            if step.kind == "fsync":
                os.fsync(descriptor)
            elif os.pwrite(descriptor, step.data, step.offset) != len(step.data):
                raise OSError(f"a write to {path} was cut short")
        finally:
            os.close(descriptor)


class Worker:
    """The only user of one directory."""

    def __init__(self, directory: Path, seed: int, write_bytes: int, sync_share: float) -> None:
        self.directory = directory
        self.error: Exception | None = None
        self.steps = self.syncs = self.written_bytes = self.checked_bytes = 0
        self._random = random.Random(f"{seed} {directory.name}")
        self._write_bytes = write_bytes
        self._sync_share = sync_share
        self._files: Files = {}
        self._synced: Files = {}
        self._unsynced: list[Step] = []  # includes a step that failed, since it may have been made

    def _change(self) -> Iterator[Step]:
        draw = self._random
        name, other = draw.sample(_NAMES, 2)
        data = draw.randbytes(draw.randint(1, self._write_bytes))
        offset = draw.randrange(2 * self._write_bytes)
        kind = draw.choice(["replace"] * 3 + ["write"] * 4 + ["truncate", "rename", "unlink"])
        if kind == "replace" or name not in self._files:
            yield Step("create", _DRAFT)
            yield Step("write", _DRAFT, 0, data)
            if draw.random() < self._sync_share:
                yield Step("fsync", _DRAFT)
            yield Step("rename", _DRAFT, new_name=name)
        else:
            yield Step(kind, name, offset, data if kind == "write" else b"", other)
        if draw.random() < self._sync_share:
            yield Step("fsync", name if name in self._files else ".")

    def _take(self, step: Step) -> None:
        self._unsynced.append(step)
        _perform(self.directory, step)
        self._files = after(self._files, step)
        self.steps += 1
        self.written_bytes += len(step.data)
        if step.kind == "fsync":
            self._synced, self._unsynced = self._files, []
            self.syncs += 1

    def _read_one(self) -> None:
        name = self._random.choice(_NAMES)
        if name in self._files:
            if read_cold(self.directory / name) != self._files[name]:
                raise BrokenPromise(f"{self.directory / name} does not hold what was written")
            self.checked_bytes += len(self._files[name])

    def run(self, stop: threading.Event, pause_s: float) -> None:
        """Work until told to stop, or until the first error."""
        try:
            while not stop.wait(pause_s):
                for step in self._change():
                    self._take(step)
                self._read_one()
        except (OSError, BrokenPromise) as error:
            self.error = error

    def sync(self) -> None:
        self._take(Step("fsync", "."))

    def check(self) -> None:
        """Require a state no older than the last fsync, and carry on from it."""
        found = {path.name: read_cold(path) for path in self.directory.iterdir()}
        if not once_existed(found, self._synced, self._unsynced):
            names = found.keys() | self._synced.keys()
            changed = sorted(name for name in names if found.get(name) != self._synced.get(name))
            raise BrokenPromise(
                f"{self.directory} is in a state that it never had since its last fsync, "
                f"{len(self._unsynced)} steps ago. These differ from then: {changed}"
            )
        self.checked_bytes += sum(map(len, found.values()))
        self._files, self._synced, self._unsynced = found, found, []
        self.sync()


class Workload:
    """Workers whose writes ride in the log, share segments, and fill them. `with` runs them."""

    def __init__(self, mountpoint: Path, seed: int, pause_s: float) -> None:
        self.workers = [
            Worker(mountpoint / "small", seed, 3000, 0.3),
            Worker(mountpoint / "medium", seed, 200_000, 0.1),
            Worker(mountpoint / "large", seed, 2_000_000, 0.1),
        ]
        self._pause_s = pause_s
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        for worker in self.workers:
            worker.directory.mkdir()
            worker.sync()

    def __enter__(self) -> None:
        self._stop.clear()
        for worker in self.workers:
            worker.error = None
        self._threads = [
            threading.Thread(target=worker.run, args=(self._stop, self._pause_s), daemon=True)
            for worker in self.workers
        ]
        for thread in self._threads:
            thread.start()

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join(_HANG_S)
            if thread.is_alive():
                raise BrokenPromise("a system call hangs")

    def raise_errors(self, kind: type[Exception] = Exception) -> None:
        for worker in self.workers:
            if isinstance(worker.error, kind):
                raise BrokenPromise(f"{worker.directory}: {worker.error}")

    def wait_for_calls(self, count: int) -> None:
        goal, deadline = self._total("steps") + count, time.monotonic() + _HANG_S
        while self._total("steps") < goal:
            self.raise_errors()
            if time.monotonic() > deadline:
                raise BrokenPromise("the workload makes no headway")
            time.sleep(0.005)

    def check(self) -> None:
        for worker in self.workers:
            worker.check()

    def _total(self, counter: str) -> int:
        return sum(getattr(worker, counter) for worker in self.workers)

    def summary(self) -> str:
        return (
            f"{self._total('steps')} calls, {self._total('syncs')} fsyncs, "
            f"{self._total('written_bytes') >> 20} MiB written, "
            f"{self._total('checked_bytes') >> 20} MiB checked"
        )
