"""A stolen machine: what its disk shows, and shutting it out."""

import os
import shutil
import subprocess

import pytest

from corefs_fuse.log.records import keys_in
from corefs_fuse.store.keys import Keys
from corefs_fuse.volume.directory import VolumeDirectory
from corefs_fuse.volume.key_store import KeyStore
from corefs_fuse.volume.keyfile import parse_key
from tests.cli.support import at_terminal
from tests.mounted.shared import assert_clean
from tests.mounted.test_gate import now
from tests.sim import thief
from tools.rig.released import FIRST_SHARING_COMMIT, RELEASED_COMMIT, released
from tools.rig.site import MIB, corefs, digest_of, eventually, write_random

REPLACED = "was replaced with `corefs rekey`"


@pytest.fixture
def passphrases(site, monkeypatch):
    def use(present, new=None):
        for variable, text in (("PASSPHRASE", present), ("NEW_PASSPHRASE", new)):
            monkeypatch.delenv(f"COREFS_{variable}_FILE", raising=False)
            if text:
                (site.directory / variable).write_text(text)
                monkeypatch.setenv(f"COREFS_{variable}_FILE", str(site.directory / variable))

    return use


def files_on(hosts):
    paths = [(host, path) for host in hosts for path in host.rglob("*") if path.is_file()]
    return {(str(path.relative_to(host)), path.read_bytes()) for host, path in paths}


def write_secrets(directory):
    """A name, an attribute, a link's target and a small file's text, all with the same word."""
    directory.mkdir()
    (directory / "tangerine-name").write_text("tangerine text")
    os.setxattr(directory, "user.tangerine", b"tangerine value")
    (directory / "link").symlink_to("tangerine-target")
    subprocess.run(["sync", directory], check=False, capture_output=True)


def showing_secrets(client):
    paths = [path for path in client.volume.rglob("*") if path.is_file()]
    return sorted(
        str(path.relative_to(client.volume)) for path in paths if b"tangerine" in path.read_bytes()
    )


def test_a_stolen_laptop_is_shut_out(site, passphrases):
    site.expect(REPLACED, "taken over", "claim is gone")
    passphrases("known to the thief")
    rig = site.start_hosts(4)
    hosts = [host.directory for host in rig.hosts]
    laptop = site.init("--passphrase")
    old = Keys(parse_key(site.key_file.read_text()))
    laptop.mount()
    before = write_random(laptop.mountpoint / "before", MIB, 1)
    write_secrets(laptop.mountpoint / "private")
    laptop.run("snapshot create", "early")
    watcher = site.attach(rig.addresses[1])
    watcher.mount("-o", "ro")
    assert showing_secrets(laptop) == []

    desktop = site.client()
    desktop.run("attach", rig.addresses[0], "--passphrase", "--ssh-config", rig.ssh_config)
    [machine] = desktop.status()["machines"]
    assert machine["has_lease"] and machine["release"] and machine["last_contact"]
    assert "takeover" in desktop.run("rekey", expect=1).stderr
    desktop.mount("-o", "takeover")
    passphrases("known to the thief", "a new one")
    said = desktop.run("rekey").stdout
    assert "REPLACE THE SAVED KEY" in said and "cannot take back" in said
    assert "Save the new one" in desktop.run("status").stdout
    after = write_random(desktop.mountpoint / "written-after", MIB, 2)
    ever = files_on(hosts)

    eventually(lambda: REPLACED in watcher.log)
    assert not (watcher.mountpoint / "written-after").exists()
    with pytest.raises(OSError):
        write_random(laptop.mountpoint / "too late", 100)
    attach = ("attach", rig.addresses[2], "--ssh-config", rig.ssh_config)
    newcomer = site.client()
    assert REPLACED in newcomer.run(*attach, "--key-file", site.key_file, expect=1).stderr
    assert "passphrase is wrong" in newcomer.run(*attach, "--passphrase", expect=1).stderr

    passphrases("a new one")
    site.key_file.write_text(desktop.run("key").stdout)
    key = desktop.status()["key"]
    assert key["generation"] == 1 and MIB < key["earlier_bytes"] < 2 * MIB
    assert desktop.json("recode", "--reencrypt")["left_bytes"] == 0
    assert desktop.status()["key"]["earlier_bytes"] == 0
    ever |= files_on(hosts)
    desktop.run("gc", "--now")
    desktop.unmount()

    master = parse_key(site.key_file.read_text())
    new = next(filter(None, (keys_in(master, content) for _, content in ever)))
    assert b"written-after" in thief.readable_log(new, ever)
    assert b"written-after" not in thief.readable_log(old, ever)
    assert thief.opened_segments(old, new, ever) < thief.opened_segments(new, new, ever)
    assert thief.opened_segments(old, new, ever) == thief.opened_segments(old, old, ever) != set()
    left = files_on(hosts)
    assert thief.readable_log(old, left) == b""
    assert not {name for name, _ in left} & thief.opened_segments(old, new, ever)

    newcomer.run(*attach, "--passphrase")
    newcomer.mount()
    assert digest_of(newcomer.mountpoint / "written-after") == after
    assert digest_of(newcomer.mountpoint / ".snapshots/early/before") == before
    assert not (newcomer.mountpoint / "too late").exists()
    newcomer.unmount()
    assert_clean(desktop)  # its database is still under the old key, and is converted
    assert not list(desktop.volume.glob("set-aside-*"))


def test_another_client_goes_on_with_its_unsent_changes_cache_and_pins(site, passphrases):
    site.expect(REPLACED, "Another client has written", "Changes wait", "Too few hosts")
    site.expect_outage("h0", "h1", "h2")
    top, away = site.directory / "hosts", site.directory / "away"
    passphrases("first")
    laptop = site.init("--passphrase", addresses=[top / f"h{number}" for number in range(3)])
    laptop.use_defaults()
    desktop, old_key = site.attach(top / "h0"), shutil.copy(site.key_file, site.directory / "old")
    laptop.mount()
    digests = {"tangerine": write_random(laptop.mountpoint / "tangerine", MIB, 1)}
    corefs("cache", "pin", laptop.mountpoint / "tangerine")
    laptop.unmount()
    top.rename(away)
    laptop.mount("-o", "offline", warm=True)
    (laptop.mountpoint / "unsent").write_bytes(os.urandom(300_000))
    digests["unsent"] = digest_of(laptop.mountpoint / "unsent")
    laptop.unmount(expect=1)
    assert showing_secrets(laptop) == []
    away.rename(top)

    assert "They now have none" in desktop.run("rekey").stderr
    assert not list(top.glob("*/corefs-wrapped-key"))
    desktop.run("rekey")
    site.key_file.write_text(desktop.run("key").stdout)
    assert "--import" in laptop.mount(warm=True, expect=1).stderr
    assert REPLACED in laptop.run("key", "--import", old_key, expect=1).stderr
    wrapped = (laptop.volume / "key").read_text()
    shutil.copy(site.key_file, laptop.volume / "key")  # by hand, which leaves out the keyring
    assert "--import" in laptop.run("gc", expect=1).stderr
    (laptop.volume / "key").write_text(wrapped)
    laptop.run("key", "--import", site.key_file)
    assert (laptop.volume / "key").read_text().startswith("corefs-wrapped-key-")
    laptop.mount(warm=True)
    laptop.unmount()
    top.rename(away)
    laptop.mount("-o", "offline,ro", warm=True)
    assert digest_of(laptop.mountpoint / "tangerine") == digests["tangerine"]
    away.rename(top)
    desktop.mount()
    assert {name: digest_of(desktop.mountpoint / name) for name in digests} == digests
    assert showing_secrets(laptop) == []


def test_at_a_terminal_the_owner_has_the_new_key_before_it_holds(site):
    hosts = [site.directory / name for name in "abc"]
    client = site.init(addresses=hosts)
    before = files_on(hosts)
    code, screen = at_terminal("rekey", client.volume, answers={"saved it?": "n\n"})
    assert code == 1 and "stays as it is" in screen and files_on(hosts) == before

    code, screen = at_terminal("rekey", client.volume, answers={"saved it?": "y\n"})
    assert code == 0
    site.key_file.write_text(screen.partition("saved it?")[0])
    shutil.rmtree(client.volume)
    assert "only this machine will have it" in site.attach(hosts[0]).run("rekey").stderr


def test_key_says_that_a_change_which_no_host_got_is_dropped(site):
    client = site.init(addresses=[site.directory / name for name in "abc"])
    keys = Keys(parse_key(site.key_file.read_text()))
    KeyStore(VolumeDirectory(client.volume)).propose(keys, keys.followed_by(bytes(32), 1, 1), "")
    said = client.run("key")
    assert said.stdout == site.key_file.read_text() and "now dropped" in said.stderr


def test_a_passphrase_that_is_set_later_hides_what_the_directory_has(site, passphrases):
    client = site.init(addresses=[site.directory / name for name in "abc"])
    client.use_defaults()
    client.mount()
    write_secrets(client.mountpoint / "private")
    corefs("cache", "pin", client.mountpoint / "private/tangerine-name")
    readers = [site.directory / "running", site.directory / "idle"]
    for reader in readers:
        reader.mkdir()
        client.run("mount", reader, "-o", "ro")
    try:
        corefs("unmount", readers[1])
        shown = {name.partition("meta.db")[0] for name in showing_secrets(client)}
        assert shown == {"", "follower-1/", "follower-2/", "pins.json"}
        passphrases("first")
        client.run("passphrase")
        assert showing_secrets(client) == []
        write_secrets(client.mountpoint / "later")
        eventually((readers[0] / "later/link").is_symlink)
        assert showing_secrets(client) == []
    finally:
        corefs("unmount", readers[0])
    client.run("passphrase", "--remove")
    client.remount()
    assert (client.mountpoint / "later/tangerine-name").read_text() == "tangerine text"
    assert "pins.json" in showing_secrets(client)
    client.unmount()
    assert_clean(released(client, FIRST_SHARING_COMMIT))


@pytest.mark.parametrize("commit", [RELEASED_COMMIT, FIRST_SHARING_COMMIT])
def test_a_released_volume_is_encrypted_and_rekeyed_and_then_refused(site, passphrases, commit):
    site.expect("Changes wait", "Too few hosts", "which is newer")
    site.expect_outage("h0", "h1", "h2")
    top, away = site.directory / "hosts", site.directory / "away"
    hosts = [top / f"h{number}" for number in range(3)]
    passphrases("first")
    client = site.client()
    old = released(client, commit)
    old.run("init", *hosts, "--passphrase")
    site.key_file = site.directory / "key"
    site.key_file.write_text(old.run("key").stdout)
    if commit != RELEASED_COMMIT:
        old.run("config", "hosts.patience=0")
    old.mount()
    digest = write_random(client.mountpoint / "stored", MIB)
    stale = site.attach(hosts[0], released(site.client(), commit))
    top.rename(away)
    write_secrets(client.mountpoint / "unsent")
    old.unmount(expect=1)
    assert showing_secrets(client)

    client.run("cache list")
    assert showing_secrets(client) == []
    away.rename(top)
    assert "format 3, which is newer" in old.run("gc", expect=1).stderr
    said = client.run("rekey").stderr
    assert "now has format 3" in said and "passphrase is the same" in said
    client.run("recode", "--reencrypt")
    client.run("gc", "--now")

    before = files_on(hosts)
    for user, *command in [
        (stale, "gc", "--now"),
        (stale, "mount", stale.mountpoint, "-o", "takeover"),
        (released(site.client(), commit), "attach", hosts[1], "--key-file", site.key_file),
    ]:
        assert "format 3, which is newer" in user.run(*command, expect=1).stderr
    assert files_on(hosts) == before
    site.key_file.write_text(client.run("key").stdout)
    newcomer = site.attach(hosts[2])
    newcomer.mount()
    assert digest_of(newcomer.mountpoint / "stored") == digest
    assert (newcomer.mountpoint / "unsent/tangerine-name").read_text() == "tangerine text"


def test_the_newest_passphrase_opens_the_past_behind_gates(site, passphrases):
    rig = site.start_hosts(3, gated=True)
    passphrases("0")
    client, moments = site.init("--passphrase"), []
    client.mount()
    for number in range(2):
        write_random(client.mountpoint / "file", 1000, number)
        moments.append((now(), digest_of(client.mountpoint / "file")))
        passphrases(str(number), str(number + 1))
        client.run("rekey")
    passphrases("2")
    for moment, digest in moments:
        then, options = site.client(), ["--passphrase", "--ssh-config", rig.ssh_config]
        then.run("attach", *rig.addresses, *options, "--as-of", moment)
        assert (then.volume / "key").read_text().startswith("corefs-wrapped-key-")
        then.run("export", then.mountpoint / "out")
        assert digest_of(then.mountpoint / "out/file") == digest
