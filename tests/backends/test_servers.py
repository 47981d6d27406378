"""The ways of servers other than OpenSSH, and the settings with which servers end sessions."""

import pytest
import trio

from backends.sftp import host as sftp_host
from tests.backends.meddler import meddled_host
from tests.backends.support import MIB, noise, works
from tools.rig.connect import connected


async def test_proftpd_refuses_the_helper_without_hanging_up(rig, transport):
    server = rig.add_host(server="proftpd")
    notes = await works(server.address, rig.ssh_config, transport)
    assert "runs no commands" in notes
    assert "cannot sync directories" in notes
    assert server.counter("connections") == 1


async def test_proftpd_takes_small_requests_during_uploads_on_a_slow_link(rig, transport):
    server = rig.add_host(server="proftpd", settings={"AllowOverwrite": "on"})
    async with connected(server.address, rig.ssh_config, transport) as host:
        await host.put("log", [])
        server.limit_rate(40_000_000)
        async with trio.open_nursery() as nursery:
            for seed in range(3):
                nursery.start_soon(host.put, f"block{seed}", [noise(2 * MIB, seed)])
            for offset in range(10):
                await host.append("log", offset, b"x", "claim")
    for seed in range(3):
        assert (server.directory / f"block{seed}").read_bytes() == noise(2 * MIB, seed)
    assert (server.home / "sftp.log").read_text().count("'subsystem' channel request") == 1


async def test_a_server_that_hangs_up_on_commands_is_used_without_them(rig, transport):
    server = rig.add_host(without=["fsync"], python="kill -9 $PPID")
    assert "hangs up" in await works(server.address, rig.ssh_config, transport)


async def test_a_file_is_moved_aside_where_it_may_not_be_overwritten(rig):
    server = meddled_host(rig, "no-overwriting")
    async with connected(server.sftp_address, rig.ssh_config) as host:
        for content in (b"old", b"newer"):
            await host.put("claim", [content])
        assert "no atomic rename" in " ".join(host.notes)
    assert [path.read_bytes() for path in server.directory.iterdir()] == [b"newer"]


async def test_writes_go_singly_once_rclone_has_tripped_over_their_order(rig):
    server = rig.add_host(server="rclone", flags=["--vfs-write-wait", "1ns"])
    async with connected(server.sftp_address, rig.ssh_config) as host:
        with trio.fail_after(120):
            while "singly" not in " ".join(host.notes):
                await host.put("file", [noise(2 * MIB)])
    assert [path.read_bytes() for path in server.directory.iterdir()] == [noise(2 * MIB)]


async def test_idle_sessions_outlast_the_servers_timeouts(rig, monkeypatch):
    monkeypatch.setattr(sftp_host, "KEEPALIVE_SECONDS", 0.5)

    async def idle(server, transport):
        async with connected(server.address, rig.ssh_config, transport) as host:
            await trio.sleep(7)
            await host.put("file", [b"abc"])
            assert await host.combine("file", 0, 1, 1, [b"\1"]) == b"a"

    timeouts = {"ChannelTimeout": "session:*=5", "UnusedConnectionTimeout": "5"}
    async with trio.open_nursery() as nursery:
        nursery.start_soon(idle, rig.add_host(sshd=timeouts), "paramiko")
        nursery.start_soon(idle, rig.add_host(sshd=timeouts), "openssh")
        nursery.start_soon(idle, rig.add_host(server="dropbear", flags=["-I", "5"]), "openssh")


@pytest.mark.parametrize("local", [False, True])
async def test_a_directory_is_removed_with_the_parents_made_for_it(rig, local):
    server = rig.add_host()
    (server.directory / "old").mkdir()
    top = server.directory if local else server.sftp_address
    async with connected(f"{top}/old/new/newer/host", rig.ssh_config) as host:
        await host.mkdir("")
        await host.rmdir("")
    assert list(server.directory.rglob("*")) == [server.directory / "old"]
