"""The recovery key, passphrases, and who may read the volume directory."""

import os
import stat
import subprocess

import pytest

from corefs_fuse.cli import upkeep
from corefs_fuse.errors import CorefsError
from tests.cli.support import COMMAND, at_terminal, refusal
from tools.rig.site import Site, corefs, eventually


@pytest.mark.slow
def test_attach_with_the_key_as_people_keep_it(local, tmp_path):
    with (tmp_path / "kept").open("w") as kept:
        os.fchmod(kept.fileno(), 0o644)
        subprocess.run([*COMMAND, "key", local.volume], stdout=kept, check=True)
    assert stat.S_IMODE((tmp_path / "kept").stat().st_mode) == 0o600
    key = (tmp_path / "kept").read_text()
    assert key.startswith("corefs-key-")
    assert len(key.split()) == 1
    attach = ["attach", tmp_path / "second", tmp_path / "h2", "--key-file"]

    mistyped = key[:12] + ("a" if key[12] != "a" else "b") + key[13:]
    (tmp_path / "mistyped").write_text(mistyped)
    assert "typing mistake" in refusal(*attach, tmp_path / "mistyped")
    assert "No recovery key" in refusal(*attach, "/dev/zero")
    assert "either --key-file or --passphrase" in corefs(*attach[:3], expect=2).stderr
    assert not (tmp_path / "second").exists()

    note = f"My key:\r\n{key[:40].upper()}\r\n{key[40:]}".encode("utf-16")
    subprocess.run([*COMMAND, *attach, "-"], input=note, check=True)
    assert corefs("key", tmp_path / "second").stdout == key


@pytest.mark.slow
def test_a_passphrase(tmp_path, monkeypatch):
    hosts = [tmp_path / name for name in "abcd"]
    with Site(tmp_path) as site:
        first, second = site.client(), site.client()
        init = ["init", first.volume, *hosts, "--passphrase"]
        assert "COREFS_PASSPHRASE_FILE" in refusal(*init)
        typed = "correct hörse\n"
        code, screen = at_terminal(*init, answers={"Passphrase:": typed, "confirmation:": typed})
        assert code == 0
        assert "correct" not in screen
        assert "no terminal" in refusal("mount", first.volume, first.mountpoint)

        file = tmp_path / "passphrase"
        monkeypatch.setenv("COREFS_PASSPHRASE_FILE", str(file))
        assert "cannot be read" in refusal("key", first.volume)
        file.write_bytes(typed.encode("latin-1"))
        assert "in UTF-8" in refusal("key", first.volume)
        file.write_text("wrong\n")
        assert "passphrase is wrong" in refusal("key", first.volume)
        file.write_bytes("correct hörse\r\n".encode("utf-8-sig"))
        key = first.run("key").stdout.strip()
        second.run("attach", hosts[2], "--passphrase")
        assert f'"COREFS_PASSPHRASE_FILE={file}"' in second.run("systemd repair").stdout

        monkeypatch.delenv("COREFS_PASSPHRASE_FILE")
        mount = ["mount", second.volume, second.mountpoint]
        assert at_terminal(*mount, answers={"Passphrase:": typed})[0] == 0
        second.run("status")  # the mount has the key, so nobody is asked
        second.unmount()
    for path in tmp_path.rglob("*"):
        assert not path.is_file() or key.encode() not in path.read_bytes()


@pytest.mark.slow
def test_setting_changing_and_removing_the_passphrase(local, site, tmp_path, monkeypatch):
    def use(present, new=None):
        for variable, text in (("PASSPHRASE", present), ("NEW_PASSPHRASE", new)):
            monkeypatch.delenv(f"COREFS_{variable}_FILE", raising=False)
            if text:
                (tmp_path / variable).write_text(text)
                monkeypatch.setenv(f"COREFS_{variable}_FILE", str(tmp_path / variable))

    def on_hosts():
        return [path.read_text() for path in sorted(tmp_path.glob("h?/corefs-wrapped-key*"))]

    def at_home():
        return (local.volume / "key").read_text().strip()

    key, host, away = at_home(), tmp_path / "h4", tmp_path / "away"
    site.expect_outage("h4")
    use("first")
    assert "does not change the key itself" in local.run("passphrase").stdout
    first = at_home()
    assert on_hosts() == [first] * 4
    assert "COREFS_NEW_PASSPHRASE_FILE" in refusal("passphrase", local.volume)
    other = site.client()
    other.run("attach", host, "--passphrase")

    (host / "corefs-wrapped-key.abc.tmp").write_text(first)
    host.rename(away)
    use("first", "second")
    assert "old wrapped key: h4." in local.run("passphrase").stderr
    second = at_home()
    assert "passphrase is wrong" in refusal("key", local.volume)
    other.mount()  # its own copy of the key is still under the first, and must not spread
    away.rename(host)
    eventually(lambda: on_hosts() == [second] * 4)
    other.run("host add", tmp_path / "h5")
    assert on_hosts() == [second] * 5
    other.unmount()

    use("second")
    host.rename(away)
    local.run("passphrase", "--remove")
    away.rename(host)
    assert (on_hosts(), at_home()) == ([second], key)
    use(None)
    local.run("repair")
    assert on_hosts() == []


def test_the_volume_directory_is_private_whatever_the_umask(tmp_path):
    old_umask = os.umask(0)
    try:
        with Site(tmp_path) as site:
            client = site.init(addresses=[tmp_path / name for name in "abc"])
            client.mount()
            (client.mountpoint / "shared").touch()
            client.run("config", "compression=on")
            paths = [client.volume, *client.volume.rglob("*")]
            assert {"key", "control.sock", "corefs.toml", "corefs.log"} <= {p.name for p in paths}
            assert [path for path in paths if path.lstat().st_mode & 0o077] == []
            assert stat.S_IMODE((client.mountpoint / "shared").stat().st_mode) == 0o666
    finally:
        os.umask(old_umask)


def test_root_keeps_out_of_a_users_volume(tmp_path, monkeypatch):
    (tmp_path / "corefs.toml").touch()
    if os.geteuid() == 0:
        os.chown(tmp_path, 54321, -1)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    with pytest.raises(CorefsError, match=f"sudo -u '#{tmp_path.stat().st_uid}'"):
        upkeep.repair([str(tmp_path)], standalone_mode=False)
    assert [path.name for path in tmp_path.iterdir()] == ["corefs.toml"]
