"""SSH servers other than OpenSSH. Each function returns the command that serves one connection."""

import grp
import os
import pwd
import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from corefs_fuse.demo.loopback import quoted
from corefs_fuse.demo.loopback_inetd import ask

_PROFTPD_MODULES = ("mod_xfer", "mod_ls", "mod_delay", "mod_sftp")


def dropbear(home: Path, client_key: Path, flags: Sequence[str] = ()) -> list[str]:
    """It takes keys only from ~/.ssh, so it is shown a passwd file in which ~ is `home`."""
    key = home / "dropbear_key"
    convert = ["dropbearconvert", "openssh", "dropbear", str(home / "host_key"), str(key)]
    subprocess.run(convert, check=True, capture_output=True)
    home.chmod(0o700)
    (home / ".ssh").mkdir(0o700)
    _write_private(home / ".ssh" / "authorized_keys", Path(f"{client_key}.pub").read_text())
    passwd = _write_passwd(home)
    unshare = ["unshare", "-m", *(["--map-current-user", "--keep-caps"] if os.geteuid() else [])]
    server = shlex.join(["/usr/sbin/dropbear", "-i", "-s", "-r", str(key), *flags])
    return [*unshare, "sh", "-c", f'mount --bind "$0" /etc/passwd && exec {server}', str(passwd)]


def proftpd(home: Path, client_key: Path, settings: Mapping[str, str] | None = None) -> list[str]:
    """`settings` are laid over ProFTPD's defaults, which forbid overwriting."""
    export = ["ssh-keygen", "-e", "-f", f"{client_key}.pub"]
    _write_private(home / "authorized_keys", subprocess.check_output(export, text=True))
    lines = {
        "ServerType": "inetd",
        "User": pwd.getpwuid(os.geteuid()).pw_name,
        "Group": grp.getgrgid(os.getegid()).gr_name,
        "DefaultAddress": "127.0.0.1",
        "DefaultServer": "on",
        "UseIPv6": "off",
        "UseReverseDNS": "off",
        "ScoreboardFile": "off",
        "PidFile": quoted(home / "pid"),
        "SystemLog": quoted(home / "proftpd.log"),
        "WtmpLog": "off",
        "DelayEngine": "off",
        "DelayTable": "none",
        "ControlsEngine": "off",
        "AuthOrder": "mod_auth_file.c",
        "AuthUserFile": quoted(_write_passwd(home)),
        "RootLogin": "on",
        "UseFtpUsers": "off",
        "RequireValidShell": "off",
        "SFTPEngine": "on",
        "SFTPLog": quoted(home / "sftp.log"),
        "SFTPHostKey": quoted(home / "host_key"),
        "SFTPAuthMethods": "publickey",
        "SFTPAuthorizedUserKeys": quoted(f"file:{home}/authorized_keys"),
        **(settings or {}),
    }
    config = home / "proftpd.conf"
    # Debian 12 has all but the last compiled in.
    modules = [name for name in _PROFTPD_MODULES if Path(f"/usr/lib/proftpd/{name}.so").exists()]
    directives = [*(("LoadModule", f"{name}.c") for name in modules), *lines.items()]
    config.write_text("".join(f"{key} {value}\n" for key, value in directives))
    return ["/usr/sbin/proftpd", "-c", str(config)]


def rclone(home: Path, client_key: Path, flags: Sequence[str] = ()) -> list[str]:
    """It serves `home` as its root. One process serves all connections, as they share its cache."""
    log = home / "rclone.log"
    command = [
        *["rclone", "serve", "sftp", str(home), "--addr", "127.0.0.1:0"],
        *["--key", str(home / "host_key"), "--authorized-keys", f"{client_key}.pub"],
        *["--config", "/dev/null", "--cache-dir", str(home / "cache"), "--log-file", str(log)],
        *flags,
    ]
    ask(home.parent, "run_daemon", command=command)
    return [sys.executable, "-IS", str(Path(__file__).with_name("bridge.py")), str(log)]


def _write_private(path: Path, text: str) -> None:
    path.touch(0o600)
    path.write_text(text)


def _write_passwd(home: Path) -> Path:
    user = pwd.getpwuid(os.geteuid())
    path = home / "passwd"
    _write_private(path, f"{user.pw_name}:x:{user.pw_uid}:{user.pw_gid}::{home}:/bin/sh\n")
    return path
