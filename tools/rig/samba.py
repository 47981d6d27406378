"""Debian's Samba on loopback, with none of the machine's settings or state."""

import os
import signal
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from tools.rig.site import eventually, free_port

_PASSWORD = "only-for-tests"
_DIRECTORIES = ("private dir", "lock directory", "state directory", "cache directory")


class Samba:
    """Serves `shares`, a part of smb.conf, to one user. `directory` needs a short path."""

    def __init__(self, directory: Path, shares: str, user: str) -> None:
        self._directory = directory
        self._config = directory / "smb.conf"
        self._port = free_port()
        self._user = user
        settings: dict[str, object] = {
            "server role": "standalone server",
            "interfaces": "127.0.0.1",
            "bind interfaces only": "yes",
            "smb ports": self._port,
            "disable netbios": "yes",
            "load printers": "no",
            "disable spoolss": "yes",
            "rpc start on demand helpers": "no",
            "log file": directory / "log",
        }
        for name in (*_DIRECTORIES, "pid directory", "ncalrpc dir", "binddns dir"):
            settings[name] = path = directory / name.split()[0]
            path.mkdir(0o755, parents=True)
        lines = [f"{name} = {value}" for name, value in settings.items()]
        self._config.write_text("\n".join(["[global]", *lines, shares]))

    def __enter__(self) -> Self:
        add_user = ["pdbedit", "-s", str(self._config), "-a", "-t", "-u", self._user]
        subprocess.run(
            add_user, input=f"{_PASSWORD}\n".encode() * 2, check=True, capture_output=True
        )
        command = ["setpriv", "--pdeathsig=TERM", "/usr/sbin/smbd", "-F", "--no-process-group"]
        self._server = subprocess.Popen(
            [*command, "-s", str(self._config), "-l", str(self._directory)],
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            eventually(self._listens)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._server.pid, signal.SIGKILL)
        self._server.wait()

    def _listens(self) -> bool:
        assert self._server.poll() is None, f"smbd ended: see the logs in {self._directory}"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0

    def _smbclient(self, share: str) -> list[str]:
        login = ["-U", f"{self._user}%{_PASSWORD}", "-s", str(self._config)]
        return ["smbclient", f"//127.0.0.1/{share}", "-p", str(self._port), *login]

    def run(self, share: str, *commands: str) -> str:
        """All that smbclient prints. Each failure shows there as an NT_STATUS."""
        command = [*self._smbclient(share), "-c", "; ".join(commands)]
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120
        )
        return done.stdout + done.stderr

    @contextmanager
    def holding_open(self, share: str, name: str) -> Iterator[None]:
        """A client has the file open, and lets others read and write it, but not delete it."""
        command = ["stdbuf", "-oL", *self._smbclient(share)]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1) as client:
            assert client.stdin and client.stdout
            print(f"open {name}", file=client.stdin)
            answer = next(line for line in client.stdout if "fnum" in line or "NT_STATUS" in line)
            assert "fnum" in answer, answer
            yield
            client.communicate("close 1\n")
