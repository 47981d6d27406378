"""The test's side of the rig."""

import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from backends.gate.printing import gate_source
from corefs_fuse.demo.loopback import LoopbackHost, LoopbackHosts, make_key, quoted
from corefs_fuse.demo.loopback_inetd import ask
from tools.rig import servers

SFTP_SERVER = "/usr/lib/openssh/sftp-server"
_WITH_CLOCK = (
    "import runpy, sys, time; now = time.time; time.time = lambda: now() + {}; "
    "sys.argv.pop(0); runpy.run_path(sys.argv[0], run_name='__main__')"
)


class RigHost(LoopbackHost):
    was_broken = False  # if so, a mount may warn of it

    @property
    def sftp_address(self) -> str:
        path = quote(self.address.partition(":")[2])
        return f"sftp://{self.name}{path if path.startswith('/') else '/~/' + path}"

    def gate_command(self, *arguments: str, ahead_s: float = 0) -> list[str]:
        """The printed gate on this host's directory, with a clock that is so far ahead."""
        gate = self._top / "corefs-gate"
        if not gate.exists():
            gate.write_text(gate_source())
        clock = ["-c", _WITH_CLOCK.format(ahead_s)] if ahead_s else []
        return [sys.executable, "-S", *clock, str(gate), str(self.directory), *arguments]

    def set_gate(self, keep: str | None, ahead_s: float = 0) -> None:
        """Put the gate before later logins, or take it away. The host must be `gated`."""
        line = (self._top / "client_key.pub").read_text()
        if keep:
            command = shlex.join(self.gate_command("--keep", keep, ahead_s=ahead_s))
            line = 'restrict,command="{}" {}'.format(command.replace('"', '\\"'), line)
        (self.home / "authorized_keys").write_text(line)

    def stop(self) -> None:
        self.was_broken = True
        super().stop()

    def wipe(self) -> None:
        self.was_broken = True
        super().wipe()

    def freeze(self) -> None:
        self.was_broken = True
        self._shape(frozen=True)

    def thaw(self) -> None:
        self._shape(frozen=False)

    def set_delay(self, seconds: float) -> None:
        self._shape(delay_seconds=seconds)

    def limit_rate(self, bits_per_second: float | None) -> None:
        self._shape(bits_per_second=bits_per_second)

    def _shape(self, **changes: float | None) -> None:
        ask(self._top, "shape", name=self.name, **changes)


class Rig(LoopbackHosts):
    hosts: list[RigHost]  # type: ignore[assignment]  # add_host makes no other kind

    def __init__(
        self, directory: Path | str, count: int = 0, relay: bool = True, **kind: Any
    ) -> None:
        if relay:
            self.inetd_module = "tools.rig.relay"
        self._first_kind = kind
        super().__init__(directory, count)
        self._first_kind = {}

    @property
    def addresses(self) -> list[str]:
        return [host.address for host in self.hosts]

    @property
    def sent_bytes(self) -> int:
        return sum(host.sent_bytes for host in self.hosts)

    @property
    def received_bytes(self) -> int:
        return sum(host.received_bytes for host in self.hosts)

    def limit_rate(self, bits_per_second: float | None, up: float | None = None) -> None:
        ask(self.directory, "limit_shared", up=up or bits_per_second, down=bits_per_second)

    def add_host(self, **kind: Any) -> RigHost:
        kind = {**self._first_kind, **kind}
        host = RigHost(self.directory, f"host{len(self.hosts) + 1}")
        host.directory.mkdir(parents=True, exist_ok=True)
        ip = "::1" if kind.pop("ipv6", False) else "127.0.0.1"
        server = kind.pop("server", "openssh")
        if server == "openssh":
            self.launch(host, _settings(host, **kind), ip)
            return host
        make_key(host.home / "host_key")
        self.listen(host, getattr(servers, server)(host.home, self.client_key, **kind), ip)
        if server == "rclone":
            host.address = f"{host.name}:data"
        return host


def _script(path: Path, text: str) -> Path:
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def _in_mount_namespace(path: Path, text: str) -> str:
    """Return a command that runs `text` where its mounts are private and end with it."""
    unshare = "unshare -m" if os.geteuid() == 0 else "unshare -rm"
    return f"{unshare} {shlex.quote(str(_script(path, 'set -e; ' + text)))}"


def _settings(
    host: RigHost,
    sftp_only: bool = False,
    chrooted: bool = False,
    no_python: bool = False,
    python: str | None = None,
    banner: bool = False,
    max_sessions: int | None = None,
    without: Sequence[str] = (),
    relative: bool = False,
    disk_bytes: int | None = None,
    gated: bool = False,
    sshd: Mapping[str, str] | None = None,
) -> dict[str, str]:
    home = shlex.quote(str(host.home))
    settings = {}
    flags = f" -P {','.join(without)}" if without else ""
    if relative:
        flags += f" -d {'/' if chrooted else home}"
        host.address = f"{host.name}:data"
    server = SFTP_SERVER + flags
    if chrooted:
        # ChrootDirectory would need a path that only root can write to, which /tmp is not.
        server = _in_mount_namespace(
            host.home / "jail",
            f"cd {home}; for d in usr lib lib64 etc dev; do if [ -e /$d ]; then "
            f"mkdir -p $d; mount --rbind /$d $d; fi; done; exec /usr/sbin/chroot . {server}",
        )
        if not relative:
            host.address = f"{host.name}:/data"
    if disk_bytes:
        mount = f"mount -t tmpfs -o size={disk_bytes} none {home}/data"
        server = _in_mount_namespace(host.home / "disk", f"{mount}; exec {server}")
        max_sessions = 1  # Each session would get a disk of its own.
    before_sessions = []
    if banner:
        (host.home / "banner").write_text("Authorised use only.\n")
        settings["Banner"] = quoted(host.home / "banner")
        before_sessions.append(r"printf 'Hello!\n\033[1mYou have mail.\n'; echo 'stty: no tty' >&2")
    if python:
        _script(host.home / "bin" / "python3", f"PATH=/usr/bin:/bin\n{python}")
    if no_python or python:
        before_sessions.append(f"PATH={home}/bin")  # Not by SetEnv: shells reset it as they start.
    sftp = f"internal-sftp{flags}"
    if chrooted or disk_bytes or before_sessions:
        sftp = str(_script(host.home / "sftp", f"PATH=/usr/bin:/bin; exec {server}"))
    if sftp != "internal-sftp":
        settings["Subsystem"] = f"sftp {sftp}"
    if before_sessions:
        run = f'eval "exec {sftp if sftp_only else "$SSH_ORIGINAL_COMMAND"}"'
        script = _script(host.home / "run", "\n".join([*before_sessions, run]))
        settings["ForceCommand"] = str(script)
    elif sftp_only:
        settings["ForceCommand"] = sftp
    if gated:
        host.set_gate("14d")
        settings["AuthorizedKeysFile"] = quoted(host.home / "authorized_keys").replace("%", "%%")
    if max_sessions:
        settings["MaxSessions"] = str(max_sessions)
    return {**settings, **(sshd or {})}
