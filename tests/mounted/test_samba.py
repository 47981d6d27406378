"""The share of docs/samba.md, served by smbd and used with smbclient."""

import fcntl
import getpass
import os
import re
import shutil
import tempfile
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.mounted.shared import assert_clean
from tools.rig.samba import Samba
from tools.rig.site import MIB, Site, digest_of, eventually, write_random

MANUAL = Path(__file__).parents[2] / "docs" / "samba.md"
IS_ROOT = os.geteuid() == 0
# Only root's smbd can act for another user than the one who mounted.
USER = "nobody" if IS_ROOT else getpass.getuser()


def documented_share(name, mountpoint, below=""):
    [share] = re.findall(r"```ini\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    share = share.replace("[files]", f"[{name}]").replace("alice", USER)
    share = share.replace("path = /srv/files", f"path = /srv/files{below}")
    return share.replace("/srv/files", str(mountpoint))


class Office:
    def __init__(self, client, samba):
        self.client, self.samba, self.top = client, samba, client.mountpoint

    def do(self, *commands, share="files"):
        output = self.samba.run(share, *commands)
        assert "NT_STATUS" not in output, output
        return output

    def put(self, name, content):
        source = self.top.parent / "upload"
        source.write_bytes(content)
        self.do(f'put {source} "{name}"')

    def get(self, name, share="files"):
        target = self.top.parent / "download"
        target.unlink(missing_ok=True)
        self.do(f'get "{name}" {target}', share=share)
        return target.read_bytes()


@contextmanager
def open_directory():
    """Other users cannot enter those of pytest."""
    directory = Path(tempfile.mkdtemp(prefix="corefs-samba-"))
    directory.chmod(0o755)
    yield directory
    shutil.rmtree(directory)


@pytest.fixture(scope="module")
def office():
    with open_directory() as directory, Site(directory) as site:
        client = site.init(addresses=[directory / f"host{number}" for number in range(6)])
        client.use_defaults()
        client.mount(*(["-o", "allow_other"] if IS_ROOT else []))
        shutil.chown(client.mountpoint, USER)
        (directory / "bare").mkdir()
        shares = [
            documented_share("files", client.mountpoint),
            documented_share("letters", client.mountpoint, "/letters"),
            documented_share("unmounted", directory / "bare"),
        ]
        with Samba(directory / "samba", "".join(shares), USER) as samba:
            yield Office(client, samba)
        assert_clean(client)


def test_files_are_written_read_renamed_listed_and_deleted(office, tmp_path):
    digest = write_random(tmp_path / "large", 5 * MIB)
    office.do(
        "mkdir work",
        f"put {tmp_path}/large work/draft",
        'rename WORK/Draft "work/Café menu"',
        'scopy "work/Café menu" work/copy',
        "utimes work/copy -1 -1 2020:02:03-04:05:06 -1",
        "setmode work/copy +h",
    )
    assert {path.name: digest_of(path) for path in (office.top / "work").iterdir()} == {
        "Café menu": digest,
        "copy": digest,
    }
    assert office.get("work/Café menu") == (tmp_path / "large").read_bytes()
    listing = office.do("ls work/*")
    assert re.search(rf"Café menu +A +{5 * MIB} ", listing), listing
    assert re.search(rf"copy +AH +{5 * MIB} .* 2020\n", listing), listing
    office.do("deltree work")
    assert not (office.top / "work").exists()


def test_streams_and_resource_forks_of_macos_follow_their_file(office):
    finder_info = b"AFP\0\0\0\1\0" + bytes(7) + b"\0TEXTttxt" + bytes(36)
    streams = {"tag": b"red", "AFP_Resource": os.urandom(200_000), "AFP_AfpInfo": finder_info}
    office.put("picture", b"pixels")
    for name, content in streams.items():
        office.put(f"picture:{name}", content)
    office.do("rename picture photo")
    assert {name: office.get(f"photo:{name}") for name in streams} == streams
    assert office.get("photo") == b"pixels"


def test_snapshots_that_are_named_by_their_time_are_previous_versions(office):
    client, snapshots = office.client, office.top / ".snapshots"
    office.do("mkdir letters")
    office.put("letters/offer", b"first")
    client.run("config", "snapshot.every=1d")
    [scheduled] = eventually(lambda: os.listdir(snapshots))
    client.run("config", "snapshot.every=off")
    office.put("letters/offer", b"second")
    client.run("snapshot create", "monday")
    eventually(lambda: f"{datetime.now(UTC):%Y-%m-%dT%H%M%SZ}" > scheduled)
    client.run("snapshot create")
    office.put("letters/offer", b"third")

    versions = re.findall(r"@GMT-[\d.-]+", office.do("allinfo letters/offer"))
    assert versions[1:] == [f"{datetime.fromisoformat(scheduled):@GMT-%Y.%m.%d-%H.%M.%S}"]
    assert [office.get(f"{each}/letters/offer") for each in versions] == [b"second", b"first"]
    assert office.get(f"{versions[1]}/offer", share="letters") == b"first"
    assert office.get(".snapshots/monday/letters/offer") == b"second"

    office.do("del letters/offer")
    assert "offer" in office.do(f"ls {versions[1]}/letters/*")
    assert office.get(f"{versions[1]}/letters/offer") == b"first"
    assert "NT_STATUS" in office.samba.run("files", f"del {versions[1]}/letters/offer")
    assert (snapshots / scheduled / "letters/offer").read_bytes() == b"first"


def test_the_share_mode_of_one_client_binds_another(office):
    office.put("budget", b"figures")
    with office.samba.holding_open("files", "budget"):
        for command in ("del budget", "rename budget other"):
            assert "NT_STATUS_SHARING_VIOLATION" in office.samba.run("files", command)
        assert office.get("budget") == b"figures"
    office.do("del budget")
    assert not (office.top / "budget").exists()


def test_the_lock_of_a_local_program_binds_a_client(office):
    office.put("ledger", b"figures")
    with open(office.top / "ledger", "r+b") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        assert "NT_STATUS_FILE_LOCK_CONFLICT" in office.samba.run("files", "get ledger /dev/null")
    assert office.get("ledger") == b"figures"


def test_clients_are_refused_while_nothing_is_mounted(office):
    assert "tree connect failed: NT_STATUS_ACCESS_DENIED" in office.samba.run("unmounted", "ls")
