"""A user's view of corefs: hosts, volume directories and mount points, driven by the command."""

import hashlib
import json
import os
import random
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import tomlkit

from corefs_fuse.daemon import control, mount_table
from corefs_fuse.settings import KEYS
from corefs_fuse.syscalls import pidfd_open
from corefs_fuse.volume import config
from tools.rig import Rig, logs

MIB = 2**20
PROGRAM: tuple[str, ...] = (sys.executable, "-m", "corefs_fuse")
_PATIENT = """
from corefs_fuse.store import reader
reader._MIN_HEDGE_S *= 20
import corefs_fuse.__main__
"""

_TRIAL_SETTINGS = {
    "dedup": "false",  # what a trial writes is stored, even if it has written it before
    "cache.size": "0",  # what a trial reads comes from the hosts, even if it has just written it
    "spool.max_wait": "unlimited",  # the size of segments does not depend on the machine's speed
    "hosts.patience": "0",  # stopping all hosts gives errors at once
}

T = TypeVar("T")
Outcome = subprocess.CompletedProcess[str]


def run_process(command: list[str], timeout: float) -> Outcome:
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
        stdin=subprocess.DEVNULL,
    )


def corefs(
    *args: object, expect: int | None = 0, timeout: float = 300, program: Sequence[str] = PROGRAM
) -> Outcome:
    """Run the command. `expect` is the exit code, or None for any."""
    done = run_process([*program, *map(str, args)], timeout)
    assert "Traceback" not in done.stderr, done.stderr
    assert expect is None or done.returncode == expect, f"{args}: {done.stdout}{done.stderr}"
    return done


def eventually(condition: Callable[[], T | None], within_s: float = 60) -> T:
    deadline = time.monotonic() + within_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {within_s} s"
        time.sleep(0.2)
    return result


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def write_random(path: Path, size_bytes: int, seed: float | str = 0) -> str:
    """Write incompressible bytes, sync them, and return their digest."""
    source, digest = random.Random(seed), hashlib.sha256()
    with open(path, "wb") as file:
        for start in range(0, size_bytes, MIB):
            piece = source.randbytes(min(MIB, size_bytes - start))
            digest.update(piece)
            file.write(piece)
        file.flush()
        os.fsync(file.fileno())
    return digest.hexdigest()


def digest_of(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Client:
    """One volume directory and its mount point."""

    def __init__(self, directory: Path) -> None:
        self.volume = directory / "volume"
        self.mountpoint = directory / "mnt"
        self.mountpoint.mkdir(parents=True)
        self.program = PROGRAM

    def run(self, command: str, *args: object, **options: Any) -> Outcome:
        """`client.run("host replace", old, new)` fills in the volume."""
        return corefs(*command.split(), self.volume, *args, program=self.program, **options)

    def json(self, command: str, *args: object, expect: int | None = 0) -> Any:
        return json.loads(self.run(command, *args, "--json", expect=expect).stdout)

    def status(self) -> Any:
        return self.json("status", expect=None)

    def configure(self, settings: Mapping[str, str]) -> None:
        """Change the file, without the cost of a command."""
        config.change(self.volume / "corefs.toml", settings)

    def use_defaults(self, dedup: bool = True) -> None:
        """Undo `_TRIAL_SETTINGS`. Without `dedup`, nothing is left that 0.1 does not know."""
        path = self.volume / "corefs.toml"
        document = tomlkit.parse(path.read_text())
        for key in KEYS.values():
            table, _, word = key.name.rpartition(".")
            if key.recent:
                (document.get(table, {}) if table else document).pop(word, None)
        if dedup:
            document["dedup"] = True
        path.write_text(tomlkit.dumps(document))

    def mount(self, *args: object, warm: bool = False, **options: Any) -> Outcome:
        """The disk cache is emptied first, unless the mount is to be `warm`."""
        if not warm:
            shutil.rmtree(self.volume / "cache", ignore_errors=True)
        return self.run("mount", self.mountpoint, *args, **options)

    def mount_patiently(self) -> None:
        """For counting the bytes of small reads: a stall of 50 ms would have them asked twice."""
        program, self.program = self.program, (sys.executable, "-c", _PATIENT)
        try:
            self.mount()
        finally:
            self.program = program

    def unmount(self, **options: Any) -> Outcome:
        return corefs("unmount", self.mountpoint, program=self.program, **options)

    def remount(self, warm: bool = False) -> None:
        """Nothing cached survives this, but for the disk cache if `warm`."""
        self.unmount()
        self.mount(warm=warm)

    def kill(self, number: int = signal.SIGKILL) -> None:
        """Signal the processes that have this volume directory open, and wait for their end."""
        for process in control.running_processes(self.volume):
            with suppress(ProcessLookupError), open(pidfd_open(process.pid), "rb") as handle:
                os.kill(process.pid, number)
                assert select.select([handle], [], [], 120)[0], "the process did not end"

    @property
    def log(self) -> str:
        path = self.volume / "corefs.log"
        return path.read_text(errors="replace") if path.exists() else ""

    def close(self) -> None:
        try:
            self.kill()
        finally:
            while mount_table.volume_mounted_at(self.mountpoint):
                mount_table.detach(self.mountpoint, lazily=True)


class Site:
    """Leaves no mount or process behind, and fails if a daemon logged an unexpected error."""

    in_use: ClassVar[list["Site"]] = []
    fails_on_warnings: ClassVar[bool] = False  # the tests turn it on; the long trials do not

    def __init__(self, directory: Path | str) -> None:
        self.directory = Path(directory)
        self.clients: list[Client] = []
        self._rig: Rig | None = None
        self._expected: list[str] = []
        self._reported: set[str] = set()

    @property
    def rig(self) -> Rig:
        assert self._rig, "no hosts were started"
        return self._rig

    def client(self) -> Client:
        self.clients.append(Client(self.directory / f"client{len(self.clients) + 1}"))
        return self.clients[-1]

    def start_hosts(self, count: int = 6, **kind: Any) -> Rig:
        self._rig = Rig(self.directory / "rig", count, **kind).__enter__()
        return self.rig

    def init(self, *args: object, addresses: Sequence[str | Path] | None = None) -> Client:
        """A new volume on `addresses`, or on the rig, which gets six hosts if there is none."""
        if addresses is None:
            addresses = (self._rig or self.start_hosts()).addresses
        client = self.client()
        client.run("init", *addresses, *self._ssh_config(), *args)
        client.configure(_TRIAL_SETTINGS)
        self.key_file = self.directory / "recovery-key"
        self.key_file.write_text(client.run("key").stdout)
        return client

    def attach(self, address: str | Path, client: Client | None = None) -> Client:
        client = client or self.client()
        client.run("attach", address, "--key-file", self.key_file, *self._ssh_config())
        if client.program == PROGRAM:
            client.configure(_TRIAL_SETTINGS)
        return client

    def expect(self, *patterns: str) -> None:
        """Allow the warnings that match, for as long as this site lasts. `logs` has some."""
        self._expected += patterns

    def expect_outage(self, *names: str) -> None:
        """For hosts broken by hand. Those that the rig stops, freezes or wipes need no telling."""
        self.expect(*logs.outage_of(names))

    def check_logs(self) -> None:
        """Each warning fails one check only, so that it does not fail later tests as well."""
        broken = [host.name for host in self._rig.hosts if host.was_broken] if self._rig else []
        patterns = [*self._expected, *logs.outage_of(broken)]
        found = [line for client in self.clients for line in logs.unexpected(client.log, patterns)]
        new = [line for line in found if line not in self._reported]
        self._reported.update(new)
        assert not new, "\n".join(["A mount logged what no `site.expect` allows:", *new])

    def _ssh_config(self) -> list[object]:
        return ["--ssh-config", self.rig.ssh_config] if self._rig else []

    def __enter__(self) -> Self:
        self.in_use.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        self.in_use.remove(self)
        with ExitStack() as stack:
            if self._rig:
                stack.callback(self.rig.__exit__, *error)
            for client in reversed(self.clients):
                stack.callback(client.close)
        for client in self.clients:
            assert "Traceback" not in client.log, client.log
        if self.fails_on_warnings and error[0] is None:
            self.check_logs()
