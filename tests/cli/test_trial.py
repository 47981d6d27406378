"""A host is tried out before it is trusted, and refused with the setting that mends it."""

import json
import socket
import threading
from contextlib import suppress

import pytest

from backends.contract import HostBusy, HostError
from corefs_fuse.cli.contact import Contact
from corefs_fuse.settings import Settings
from corefs_fuse.store.trial import try_out
from tests.backends.meddler import meddled_host
from tools.rig import Rig
from tools.rig.connect import connected
from tools.rig.site import corefs


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("rig")) as rig:
        yield rig


def proftpd_denying(command):
    return {"server": "proftpd", "settings": {"<Limit": f"{command}>\nDenyAll\n</Limit>"}}


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ({"without": ["mkdir"]}, "make a directory.*-P mkdir"),
        ({"without": ["write"]}, "write and rename.*-P write"),
        ({"without": ["rename", "posix-rename"]}, "write and rename"),
        ({"without": ["read"]}, "read a file back.*-P read"),
        ({"without": ["readdir"]}, "list a directory.*-P readdir"),
        (proftpd_denying("RETR"), "read a file back.*<Limit RETR>"),
        ({"server": "rclone", "flags": ["--read-only"]}, "make a directory.*--read-only"),
        ({"quirk": "fsync-nothing"}, "from fsync.*-P fsync"),
        ({"quirk": "garble"}, "read a file back .the file holds other bytes"),
    ],
    ids=str,
)
async def test_what_a_host_cannot_do_is_named_and_nothing_is_left(rig, kind, message):
    server = meddled_host(rig, **kind) if "quirk" in kind else rig.add_host(**kind)
    async with connected(server.sftp_address, rig.ssh_config) as host:
        with pytest.raises(HostError, match=message):
            await try_out(host)
    assert not list(server.directory.iterdir())


async def test_a_host_that_only_keeps_its_directories_passes_with_a_warning(rig):
    server = rig.add_host(without=["rmdir"])
    async with connected(server.sftp_address, rig.ssh_config) as host:
        [warning] = await try_out(host)
    [left] = server.directory.iterdir()
    assert left.name in warning


def test_every_command_that_takes_a_host_tries_it(rig, tmp_path):
    volume, good = tmp_path / "volume", [tmp_path / name for name in "abc"]
    bad = rig.add_host(**proftpd_denying("DELE"))
    init = ("init", volume, "--ssh-config", rig.ssh_config, *good)
    assert "cannot delete a file" in corefs(*init, bad.address, expect=1).stderr
    assert not volume.exists()
    corefs(*init)
    for command in (("add", volume), ("replace", volume, "a"), ("check", volume)):
        done = corefs("host", *command, bad.address, expect=1)
        assert "<Limit DELE>" in " ".join((done.stdout + done.stderr).split())
    assert not (bad.directory / "corefs-identity").exists()

    limited = rig.add_host(server="proftpd")
    report = corefs("host", "check", volume, f"{limited.address}/new/er", "--json").stdout
    [check] = json.loads(report)["hosts"]
    assert check["can_sync"] is False
    for lack in ("cannot append", "cannot sync directories"):
        assert lack in " ".join(check["warnings"])
    assert not list(limited.directory.iterdir())


@pytest.mark.parametrize("transport", ["paramiko", "openssh"])
async def test_first_contact_waits_its_turn_at_a_server_that_limits_logins(
    rig, tmp_path, transport
):
    def copy(source, target):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def turn_away_two():
        for _ in range(2):
            with listener.accept()[0] as sock:
                sock.sendall(b"Exceeded MaxStartups\r\n")
        with listener.accept()[0] as near, socket.create_connection(behind) as far:
            threading.Thread(target=copy, args=[far, near], daemon=True).start()
            copy(near, far)

    server = rig.add_host()
    behind = ("127.0.0.1", server.port)
    config = tmp_path / "config"
    config.write_text(f"HostKeyAlias [127.0.0.1]:{server.port}\nInclude {rig.ssh_config}\n")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=turn_away_two, daemon=True).start()
        url = f"sftp://{server.name}:{listener.getsockname()[1]}/x"
        with pytest.raises(HostBusy, match="MaxStartups"):
            async with connected(url, config, transport):
                pass
        await Contact(Settings(ssh_config=str(config), ssh_transport=transport)).require([url])
    assert server.counter("connections") == 1
