"""What other accounts on a host may do with a volume's files."""

import os
import tempfile
from pathlib import Path

import pytest

from tests.mounted.shared import NOBODY, assert_clean, run
from tools.rig.hosts import SFTP_SERVER
from tools.rig.released import FIRST_SHARING_COMMIT, released
from tools.rig.site import MIB, digest_of, eventually, write_random

DAEMON, GROUP = 1, 54321


@pytest.fixture
def homes():
    """Other users cannot reach pytest's directory."""
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o755)
        homes = [Path(directory, name) for name in "abc"]
        for home in homes:
            home.mkdir()
            home.chmod(0o755)
            os.chown(home, NOBODY, NOBODY)
        yield homes


def accounts(site, umask):
    """Start a host. Return a function that says as which account its next logins are served."""
    server = site.directory / "server"

    def log_in_as(uid):
        account = f"setpriv --reuid={uid} --regid={uid} --groups={GROUP}"
        server.write_text(f"#!/bin/sh\ncd /; exec {account} {SFTP_SERVER} -u {umask}\n")
        server.chmod(0o755)

    log_in_as(NOBODY)
    site.start_hosts(1, sshd={"Subsystem": f"sftp {server}", "ForceCommand": str(server)})
    return log_in_as


def open_to_others(paths):
    return [path for top in paths for path in top.rglob("*") if path.stat().st_mode & 0o077]


def test_a_new_volume_is_private_whatever_the_hosts_umask(site, homes, monkeypatch):
    accounts(site, "000")
    (site.directory / "passphrase").write_text("secret")
    monkeypatch.setenv("COREFS_PASSPHRASE_FILE", str(site.directory / "passphrase"))
    places = [homes[0], homes[1] / "made", homes[2] / "made/too"]
    client = site.init("--passphrase", addresses=[f"host1:{place}" for place in places])
    client.mount()
    write_random(client.mountpoint / "file", MIB)
    client.unmount()
    assert (homes[0] / "corefs-wrapped-key").stat().st_uid == NOBODY
    assert open_to_others(homes) == []


@pytest.mark.parametrize("by", ["group", "acl"])
def test_two_accounts_take_turns_on_a_directory_that_they_share(site, homes, by):
    log_in_as = accounts(site, "002" if by == "group" else "022")
    for home in homes:
        if by == "group":
            os.chown(home, NOBODY, GROUP)
            home.chmod(0o2775)
        else:
            run("setfacl", "-m", f"g:{GROUP}:rwx,d:g:{GROUP}:rwx", home)
    client, digests = site.init(addresses=[f"host1:{home}" for home in homes]), {}
    for number, uid in enumerate([DAEMON, NOBODY, DAEMON]):
        log_in_as(uid)
        client.mount()
        assert {name: digest_of(client.mountpoint / name) for name in digests} == digests
        digests[f"f{number}"] = write_random(client.mountpoint / f"f{number}", MIB, number)
        client.unmount()
    assert_clean(client)
    made = [path.stat() for path in homes[0].rglob("*")]
    assert {each.st_uid for each in made} == {DAEMON, NOBODY}
    assert not any(each.st_mode & 0o007 for each in made)


def test_an_old_volume_keeps_its_readers_but_hides_its_wrapped_key(site, homes, monkeypatch):
    log_in_as = accounts(site, "022")
    (site.directory / "passphrase").write_text("secret")
    monkeypatch.setenv("COREFS_PASSPHRASE_FILE", str(site.directory / "passphrase"))
    client, addresses = site.client(), [f"host1:{home}" for home in homes]
    init = ("init", *addresses, "--passphrase", "--ssh-config", site.rig.ssh_config)
    released(client, FIRST_SHARING_COMMIT).run(*init)
    keys = [home / "corefs-wrapped-key" for home in homes]
    before = [key.read_bytes() for key in keys]
    assert set(keys) < set(open_to_others(homes))
    client.mount()
    digest = write_random(client.mountpoint / "file", MIB)
    eventually(lambda: not any(key.stat().st_mode & 0o077 for key in keys))
    client.unmount()
    assert [key.read_bytes() for key in keys] == before
    log_in_as(DAEMON)
    client.run("export", site.directory / "out")
    assert digest_of(site.directory / "out/file") == digest
