"""Mounting from fstab and from systemd."""

import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import trio
from click.testing import CliRunner

from corefs_fuse.cli import fstab
from corefs_fuse.cli.systemd import systemd
from corefs_fuse.daemon import mount_table, session
from corefs_fuse.mount.mountpoints import _KERNEL_OPTIONS, _OWN_OPTIONS, MountOptions
from tests.cli.support import refusal
from tools.rig.site import Site

HELPER = Path(sys.executable).with_name("mount.corefs")


def test_mount_runs_the_helper_for_a_line_in_fstab(local, tmp_path):
    """In a mount namespace of its own, where /sbin can have the link."""
    table = tmp_path / "fstab"
    options = "_netdev,nofail,noexec,x-a=b,lazytime,strictatime,noiversion,nosymfollow"
    table.write_text(f"{local.volume} {local.mountpoint} corefs {options} 0 0\n")
    script = """
        set -e; mkdir sbin; cp -s "$1" sbin/; mount --bind sbin /sbin
        env -i "$(command -v mount)" --fstab fstab "$2"
        trap '"$3" -m corefs_fuse unmount "$2"' EXIT
        mount --fstab fstab -a
        findmnt -no FSTYPE,OPTIONS "$2"; echo kept >"$2/file"
        ln -s file "$2/link"; test ! -e "$2/link"
    """
    unshare = ["unshare", "-rm" if os.geteuid() else "-m"]
    command = [*unshare, "sh", "-c", script, "sh", HELPER, local.mountpoint, sys.executable]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    [line] = done.stdout.splitlines()
    assert line.startswith("fuse.corefs ")
    assert {"noexec", "nosymfollow"} <= set(line.split()[1].split(","))
    local.mount()
    assert (local.mountpoint / "link").read_text() == "kept\n"


def test_nosymfollow_without_the_helper(local):
    script = """
        set -e; "$1" -m corefs_fuse mount "$2" "$3" -o nosymfollow
        trap '"$1" -m corefs_fuse unmount "$3"' EXIT
        ln -s / "$3/link"; readlink "$3/link"; test ! -e "$3/link"
    """
    unshare = ["unshare", "-rm" if os.geteuid() else "-m"]
    command = [*unshare, "sh", "-c", script, "sh", sys.executable, local.volume, local.mountpoint]
    assert subprocess.check_output(command, text=True) == "/\n"


def test_a_sloppy_mount_leaves_out_unknown_options(local):
    command = [HELPER, local.volume, local.mountpoint, "-o", "ro,bogus=1"]
    assert subprocess.run(command, capture_output=True).returncode == 32
    done = subprocess.run([*command, "-s"], capture_output=True, text=True)
    assert done.returncode == 0
    assert "Ignoring the mount option 'bogus=1'" in done.stderr
    assert os.statvfs(local.mountpoint).f_flag & os.ST_RDONLY


def test_the_helper_fails_as_mount_expects(tmp_path):
    for volume, message in ((tmp_path, "is not a corefs volume"), (tmp_path / "x", "No such file")):
        done = subprocess.run([HELPER, volume, tmp_path, "-n"], capture_output=True, text=True)
        assert done.returncode == 32
        assert message in done.stderr
    assert subprocess.run([HELPER, tmp_path, tmp_path, "-sfnv", "-o", "rw"]).returncode == 0


def test_the_helper_passes_the_passphrase_file_on(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(fstab.corefs, "main", calls.append)
    with pytest.raises(SystemExit):
        fstab.main([str(tmp_path), "/mnt", "-o", "ro,passphrase_file=/etc/p,nofail"])
    assert calls == [["mount", "-o", "ro,nofail", "--", str(tmp_path), "/mnt"]]
    assert os.environ["COREFS_PASSPHRASE_FILE"] == "/etc/p"


def test_units_verify_and_their_commands_report_readiness(tmp_path):
    with Site(tmp_path / "100% a$b") as site:
        client = site.init(addresses=[tmp_path / name for name in "abc"])
        takeover = client.run("systemd mount", client.mountpoint, "-o", "takeover", expect=2)
        assert "every start" in takeover.stderr
        assert "not a corefs volume" in refusal("systemd", "repair", tmp_path)
        units = {
            "mount": client.run("systemd mount", client.mountpoint, "-o", "noexec").stdout,
            "repair": client.run("systemd repair", "--user").stdout,
        }
        assert ["enable-linger" in units[name] for name in ("mount", "repair")] == [False, True]
        for name, unit in units.items():
            file = tmp_path / f"{name}.service"
            file.write_text(unit)
            verdict = subprocess.run(["systemd-analyze", "verify", file], capture_output=True)
            assert (verdict.returncode, verdict.stderr) == (0, b"")

            line = unit.partition("ExecStart=")[2].partition("\n")[0]
            command = shlex.split(line.replace("%%", "%").replace("$$", "$"))
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.bind(f"\0corefs-test-{os.getpid()}")
                manager.settimeout(60)
                environment = os.environ | {"NOTIFY_SOCKET": f"@corefs-test-{os.getpid()}"}
                with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE) as process:
                    try:
                        assert manager.recv(100) == b"READY=1"
                        mounted = mount_table.volume_mounted_at(client.mountpoint)
                        assert mounted == (client.volume if name == "mount" else None)
                    finally:
                        process.terminate()
                    assert b" INFO " in process.stderr.read()
                assert process.returncode == 0
            assert not mount_table.volume_mounted_at(client.mountpoint)


@pytest.mark.parametrize("word", sorted(_KERNEL_OPTIONS | _OWN_OPTIONS - {"takeover"}))
def test_each_option_reaches_the_mount_from_a_unit_and_from_fstab(word, tmp_path, monkeypatch):
    (tmp_path / "corefs.toml").touch()
    (tmp_path / "key").touch()
    printed = CliRunner().invoke(systemd, ["mount", str(tmp_path), "/mnt", "-o", f"{word},nofail"])
    assert f'"-o" "{word}"' in printed.stdout
    assert "'nofail' means nothing in a unit" in printed.stderr
    calls = []
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(fstab.corefs, "main", calls.append)
    monkeypatch.setattr(os, "geteuid", lambda: 1000)  # root would stay behind for nosymfollow
    with pytest.raises(SystemExit):
        fstab.main([str(tmp_path), "/mnt", "-o", word])
    assert calls[0][:3] == ["mount", "-o", word]


def test_options_that_only_root_gets_are_warned_of():
    options = MountOptions.parse(["suid,dev,nodev"])
    assert options.warnings_for(0) == []
    assert options.warnings_for(1000) == ["Only root can mount with suid, so it has no effect."]


async def test_only_a_long_start_asks_systemd_for_more_time(monkeypatch, autojump_clock):
    told, began_at = [], trio.current_time()
    monkeypatch.setattr(session, "notify_systemd", told.append)
    session._ask_for_time(began_at, 1, 10)
    assert told == []
    await trio.sleep(60)
    session._ask_for_time(began_at, 2, 10)
    assert told == ["EXTEND_TIMEOUT_USEC=300000000"]
