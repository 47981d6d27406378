"""Real SSH hosts on this machine, for trying things out.

    with LoopbackHosts(directory, 6) as loopback:
        addresses = [host.address for host in loopback.hosts]  # use with loopback.ssh_config

Each host is the system's sshd on a loopback port. All keys, settings and files are in the given
directory, only the key made there can log in, and nothing in ~/.ssh is read or written.
"""

import contextlib
import os
import pwd
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from corefs_fuse.demo.loopback_inetd import ask

_PRIVILEGE_SEPARATION_DIRECTORY = "/run/sshd"


class LoopbackError(Exception):
    """The hosts cannot be started. The message says why."""


def find_sshd() -> str | None:
    """Return the absolute path of sshd, which is often not on a user's PATH."""
    path = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin", "/sbin"])
    found = shutil.which("sshd", path=path)
    return found and os.path.abspath(found)


def make_key(path: Path) -> str:
    """Write a new key pair to `path` and `path`.pub, and return the public key's line."""
    key = Ed25519PrivateKey.generate()
    public = key.public_key().public_bytes(
        serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
    )
    path.touch(0o600)
    path.write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.OpenSSH,
            serialization.NoEncryption(),
        )
    )
    Path(f"{path}.pub").write_bytes(public + b"\n")
    return public.decode()


def quoted(path: Path | str) -> str:
    """Quote a path for ssh_config or sshd_config."""
    return '"' + str(path).replace("\\", "\\\\").replace('"', '\\"') + '"'


def stop_detached(directory: Path | str) -> bool:
    """Stop the hosts that run from `directory`, and tell whether there were any."""
    try:
        ask(Path(directory), "quit")
    except OSError:
        return False
    return True


class LoopbackHost:
    """One sshd. `home` holds its key, settings and log, and `directory` the files it stores."""

    def __init__(self, top: Path, name: str) -> None:
        self.name = name
        self.home = top / name
        self.directory = self.home / "data"
        self.address = f"{name}:{self.directory}"
        self.port = 0
        self._top = top

    @property
    def sent_bytes(self) -> int:
        """The TCP payload that the host has sent on all its connections, by the kernel's count."""
        return self.counter("sent")

    @property
    def received_bytes(self) -> int:
        """Likewise, what it has received."""
        return self.counter("received")

    def counter(self, which: str) -> int:
        """Return "sent" or "received" bytes, or the "connections" made or now "open"."""
        return int(ask(self._top, "counters", name=self.name)[which])

    def stop(self) -> None:
        """End the open connections and refuse new ones."""
        ask(self._top, "stop", name=self.name)

    def start(self) -> None:
        """Take connections again, on the same port."""
        ask(self._top, "start", name=self.name)

    def wipe(self) -> None:
        """Delete all that is stored, leaving an empty directory."""
        with contextlib.suppress(FileNotFoundError):
            # Moved first, so that a client still writing cannot get in the way.
            shutil.rmtree(self.directory.rename(self.home / "wiped"))
        self.directory.mkdir(exist_ok=True)


class LoopbackHosts:
    """Starts `count` hosts named host1, host2 and so on. They end with `close` or this process."""

    inetd_module = "corefs_fuse.demo.loopback_inetd"

    def __init__(self, directory: Path | str, count: int) -> None:
        self.directory = Path(directory).absolute()
        self.ssh_config = self.directory / "ssh_config"
        self.known_hosts = self.directory / "known_hosts"
        self.client_key = self.directory / "client_key"
        self.hosts: list[LoopbackHost] = []
        self._inetd: subprocess.Popen[bytes] | None = None
        sshd = find_sshd()
        if sshd is None:
            raise LoopbackError("sshd is not installed; it is in the openssh-server package")
        self.sshd = sshd
        try:
            self._prepare()
            for _ in range(count):
                self.add_host()
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise LoopbackError(f"cannot start hosts in {self.directory}: {error}") from None
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add_host(self) -> LoopbackHost:
        """Start one more host, and add it to `hosts` and to the ssh_config."""
        host = LoopbackHost(self.directory, f"host{len(self.hosts) + 1}")
        self.launch(host, {})
        return host

    def launch(
        self, host: LoopbackHost, settings: Mapping[str, str], ip: str = "127.0.0.1"
    ) -> None:
        """Start a host, with `settings` laid over the usual ones of its sshd_config."""
        host.directory.mkdir(parents=True, exist_ok=True)
        make_key(host.home / "host_key")
        usual = {
            "HostKey": quoted(host.home / "host_key"),
            "AuthorizedKeysFile": quoted(f"{self.client_key}.pub").replace("%", "%%"),
            "AuthenticationMethods": "publickey",
            "StrictModes": "no",  # Or a directory under /tmp would be refused.
            "UsePAM": "yes" if self._needs_pam else "no",
            "PermitUserRC": "no",
            "DisableForwarding": "yes",
            "SetEnv": quoted(f"HOME={host.home}"),  # Keeps the user's shell start-up files out.
            "Subsystem": "sftp internal-sftp",
        }
        config = host.home / "sshd_config"
        config.write_text("".join(f"{k} {v}\n" for k, v in {**usual, **settings}.items()))
        command = [self.sshd, "-f", str(config)]
        if not self.hosts or settings:
            check = subprocess.run([*command, "-t"], capture_output=True, text=True)
            if check.returncode:
                raise LoopbackError(f"sshd does not start: {check.stderr.strip()}")
        # Not -E: some versions expand % in its path, and others do not.
        command = ["/bin/sh", "-c", 'exec "$@" -ie 2>>"$0"', str(host.home / "sshd.log"), *command]
        self.listen(host, command, ip)

    def listen(self, host: LoopbackHost, command: list[str], ip: str) -> None:
        """Run `command` for each connection to a host that has its key, and make the host known."""
        public_key = (host.home / "host_key.pub").read_text().strip()
        host.port = ask(self.directory, "add", name=host.name, command=command, ip=ip)
        with self.known_hosts.open("a") as file:
            file.write(f"[{ip}]:{host.port} {public_key}\n")
        with self.ssh_config.open("a") as file:
            file.write(f"Host {host.name}\n    HostName {ip}\n    Port {host.port}\n")
        self.hosts.append(host)

    def detach(self) -> None:
        """Let the hosts outlive this object and this process, until `stop_detached`."""
        ask(self.directory, "detach")
        if self._inetd and self._inetd.stdin:
            self._inetd.stdin.close()
            self._inetd.returncode = 0  # Or Popen warns that it is still running.
        self._inetd = None

    def close(self) -> None:
        """Stop all hosts, unless they were detached. Their files stay."""
        if self._inetd:
            with self._inetd:
                stop_detached(self.directory)
            self._inetd = None

    def _password_is_locked(self) -> bool:
        """Without PAM, which slows logins, sshd refuses even the key of such an account."""
        server = [self.sshd, "-ie", "-f", "/dev/null", "-h", str(self.client_key)]
        settings = {
            "ProxyCommand": shlex.join(server).replace("%", "%%"),
            "KexAlgorithms": "curve25519-sha256",
            "PreferredAuthentications": "none",
            "StrictHostKeyChecking": "no",
            "UserKnownHostsFile": "/dev/null",
        }
        options = [f"-o{key}={value}" for key, value in settings.items()]
        attempt = subprocess.run(
            ["ssh", "-F", "/dev/null", *options, "probe"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**os.environ, "SHELL": "/bin/sh"},
        )
        return b"account is locked" in attempt.stderr

    def _prepare(self) -> None:
        self.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        with contextlib.suppress(ConnectionRefusedError, FileNotFoundError):
            ask(self.directory, "ping")
            raise LoopbackError(f"hosts are already running in {self.directory}; stop them first")
        (self.directory / "control").unlink(missing_ok=True)
        if os.geteuid() == 0:  # The ssh service makes it at boot, where that service is in use.
            os.makedirs(_PRIVILEGE_SEPARATION_DIRECTORY, mode=0o755, exist_ok=True)
        make_key(self.client_key)
        self._needs_pam = self._password_is_locked()
        self.known_hosts.write_text("")
        self.ssh_config.write_text(
            f"User {pwd.getpwuid(os.geteuid()).pw_name}\n"
            f"IdentityFile {quoted(self.client_key).replace('%', '%%')}\n"
            f"UserKnownHostsFile {quoted(self.known_hosts).replace('%', '%%')}\n"
            "GlobalKnownHostsFile /dev/null\nIdentitiesOnly yes\nIdentityAgent none\n"
        )
        with (self.directory / "inetd.log").open("w") as log:
            self._inetd = subprocess.Popen(
                [sys.executable, "-m", self.inetd_module, self.directory],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=Path(__file__).parents[2],
                start_new_session=True,
                umask=0o077,
            )
        assert self._inetd.stdout
        with self._inetd.stdout as output:
            if not output.readline():
                raise LoopbackError(f"the hosts did not start; see {self.directory}/inetd.log")
