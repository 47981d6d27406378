"""Debian's PostgreSQL, as a private server that can be broken in many ways.

with Postgres() as database:
    client.configure({"shared.database": database.url})
    database.kill()
    database.start()
"""

import atexit
import functools
import os
import secrets
import select
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from corefs_fuse.syscalls import pidfd_open
from tools.rig.site import eventually, free_port

_ROLE = "corefs"
_PASSWORD = f"secret-{secrets.token_hex(8)}"


class Postgres:
    """Entering starts it. It ends with the thread that started it, even if that is killed.

    It listens on a Unix socket. With `tcp` it also listens on loopback, and `url` leads there.
    """

    password = _PASSWORD

    def __init__(self, tcp: bool = False) -> None:
        self.directory = _scratch_directory()
        self.port = free_port() if tcp else 5432
        self._address = "127.0.0.1" if tcp else ""
        self._data = self.directory / "data"
        self._server: subprocess.Popen[bytes] | None = None
        host = self._address or quote(str(self.directory), safe="")
        self.url = f"postgresql://{_ROLE}:{self.password}@{host}:{self.port}/postgres"

    @property
    def log(self) -> str:
        return (self.directory / "log").read_text(errors="replace")

    def start(self) -> None:
        """Return once it takes connections."""
        assert not self._server, "it is running"
        settings = {
            "listen_addresses": self._address,
            "port": self.port,
            "unix_socket_directories": self.directory,
            "fsync": "off",  # only processes are killed here, so the page cache is safe enough
            "shared_buffers": "16MB",
            "dynamic_shared_memory_type": "mmap",  # so that a kill leaves nothing in /dev/shm
        }
        command = ["setpriv", "--pdeathsig=KILL", _program("postgres"), "-D", str(self._data)]
        command += [f"--{name}={value}" for name, value in settings.items()]
        with open(self.directory / "log", "ab") as log:
            self._server = subprocess.Popen(command, stdout=log, stderr=log, **_unprivileged())
        eventually(self._ready)

    def stop(self) -> None:
        """An orderly end, of which clients are told."""
        if self._server:
            self.thaw()
            self._server.send_signal(signal.SIGINT)
            self._server.wait(60)
            self._server = None

    def kill(self) -> None:
        """SIGKILL for all its processes. The next start recovers what was committed."""
        if not self._server:
            return
        with ExitStack() as stack:
            for pid in reversed(self.freeze()):
                handle = stack.enter_context(open(pidfd_open(pid), "rb"))
                stack.callback(select.select, [handle], [], [], 60)
                os.kill(pid, signal.SIGKILL)
        self._server.wait()
        self._server = None
        self._remove_shared_memory()

    def freeze(self) -> list[int]:
        """Nothing is answered and nothing closed, until `thaw`. Return the ids of its processes."""
        assert self._server, "it is not running"
        if self._server.poll() is not None:
            return []
        # Once the postmaster has stopped, it neither makes children nor gives up their ids.
        os.kill(self._server.pid, signal.SIGSTOP)
        os.waitid(os.P_PID, self._server.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        return self._signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)

    def wipe(self) -> None:
        """Kill it, and start an empty server at the same URL."""
        self.restore(_empty_cluster())

    def backup(self) -> Path:
        """A copy for `restore`. A running server keeps its connections."""
        copy = Path(tempfile.mkdtemp(prefix="backup-", dir=self.directory)) / "data"
        if self._server:
            self.freeze()
        _copy(self._data, copy)
        self.thaw()
        (copy / "postmaster.pid").unlink(missing_ok=True)
        return copy

    def restore(self, backup: Path) -> None:
        """Kill it, and start it as it was at the time of the backup."""
        self.kill()
        shutil.rmtree(self._data, ignore_errors=True)
        _copy(backup, self._data)
        self.start()

    def _signal(self, number: int) -> list[int]:
        if not self._server or self._server.poll() is not None:
            return []
        found = subprocess.run(["pgrep", "-P", str(self._server.pid)], capture_output=True)
        pids = [*map(int, found.stdout.split()), self._server.pid]
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, number)
        return pids[::-1]

    def _lock_file(self) -> list[str]:
        """Line 1 is the process, line 7 its shared memory, and line 8 its state."""
        try:
            return (self._data / "postmaster.pid").read_text().splitlines()
        except FileNotFoundError:
            return []

    def _ready(self) -> bool:
        assert self._server and self._server.poll() is None, self.log
        lines = [line.strip() for line in self._lock_file()]
        return lines[:1] == [str(self._server.pid)] and lines[7:] == ["ready"]

    def _remove_shared_memory(self) -> None:
        for line in self._lock_file()[6:7]:
            subprocess.run(["ipcrm", "-m", line.split()[1]], capture_output=True)
        (self._data / "postmaster.pid").unlink(missing_ok=True)

    def __enter__(self) -> Self:
        try:
            self.wipe()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self.kill()
        shutil.rmtree(self.directory)


def _program(name: str) -> str:
    found = list(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    assert found, "PostgreSQL is not installed: run tools/setup --dev"
    return str(max(found, key=lambda path: float(path.parts[-3])))


def _unprivileged() -> dict[str, Any]:
    """Keywords for `subprocess`, as PostgreSQL refuses to run as root."""
    account = {"user": "postgres", "group": "postgres", "extra_groups": []}
    return {"cwd": "/", "stdin": subprocess.DEVNULL, **(account if os.geteuid() == 0 else {})}


def _scratch_directory() -> Path:
    """Not a test's own, which another account cannot enter and is too long for a socket's path."""
    directory = Path(tempfile.mkdtemp(prefix="corefs-postgres-", dir="/tmp"))
    if os.geteuid() == 0:
        shutil.chown(directory, "postgres", "postgres")
    return directory


@functools.cache
def _empty_cluster() -> Path:
    directory = _scratch_directory()
    atexit.register(shutil.rmtree, directory)
    password = directory / "password"
    password.write_text(_PASSWORD)
    password.chmod(0o644)
    command = [
        *[_program("initdb"), "--no-sync", "--no-locale", "--encoding=UTF8", "--wal-segsize=1"],
        *["--auth=scram-sha-256", f"--username={_ROLE}", f"--pwfile={password}"],
        str(directory / "data"),
    ]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **_unprivileged())
    return directory / "data"


def _copy(source: Path, target: Path) -> None:
    subprocess.run(["cp", "-a", source, target], check=True)
