"""Silence, slow links, lost connections, rekeys and cleaning up."""

import os
import socket
import tempfile
import threading

import pytest
import trio
from paramiko.packet import Packetizer

from backends import common
from backends.address import parse_address
from backends.connect import SshOptions, open_host
from backends.contract import HostDown, HostError, HostRefused
from tests.backends.support import MIB, eventually, noise, resources, works
from tools.rig.connect import connected


async def longest_silence(host, call, *arguments):
    seen = [0.0]

    async def watch():
        while True:
            seen.append(host.silence())
            await trio.sleep(0.01)

    began = trio.current_time()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch)
        await call(*arguments)
        nursery.cancel_scope.cancel()
    return max(seen) / (trio.current_time() - began)


async def test_a_frozen_host_is_silent_however_much_is_asked(rig, transport):
    server = rig.add_host()
    async with connected(server.address, rig.ssh_config, transport) as host:
        await host.put("file", [b"abc"])
        await eventually(lambda: not host.silence())
        server.freeze()
        calls = [lambda: host.size("file"), lambda: host.put("big", [bytes(MIB)])]
        began = None
        for call in [*calls, lambda: host.digest("file")] * 4:
            with trio.move_on_after(0.03):
                await call()
            began = began or trio.current_time()
            assert trio.current_time() - began < host.silence()
        server.thaw()
        assert await host.read("file", [(0, 3)]) == b"abc"
        await eventually(lambda: not host.silence())


async def test_a_slow_link_shows_progress_and_lets_small_calls_through(rig, transport):
    server = rig.add_host()
    data = noise(MIB)
    async with connected(server.address, rig.ssh_config, transport) as host:
        server.limit_rate(8_000_000)
        assert await longest_silence(host, host.put, "file", [data]) < 0.5
        async with trio.open_nursery() as nursery:
            nursery.start_soon(host.read, "file", [(0, MIB)] * 8)
            sent = server.sent_bytes
            await eventually(lambda: server.sent_bytes > sent + 100_000)
            assert await longest_silence(host, host.read, "file", [(0, 120_000)]) < 0.7
            assert server.sent_bytes - sent < 2 * MIB
            nursery.cancel_scope.cancel()


@pytest.mark.parametrize("local", [False, True])
async def test_a_long_computation_shows_progress(rig, local):
    server = rig.add_host()
    with open(server.directory / "file", "wb") as file:
        file.truncate(250 * MIB)
    async with connected(server.directory if local else server.address, rig.ssh_config) as host:
        assert await longest_silence(host, host.digest, "file") < 0.5
        assert (
            await longest_silence(host, host.combine, "file", 0, 1, 65536, [b"\7" * 100] * 30) < 0.5
        )


@pytest.mark.parametrize("local", [False, True])
async def test_a_hung_disk_shows_though_other_calls_succeed(rig, local, monkeypatch):
    monkeypatch.setattr(common, "EXCUSED_SECONDS", 0.1)
    server = rig.add_host()
    os.mkfifo(hung := server.directory / "hung")

    async def fails_on_closing():
        with pytest.raises(HostDown):
            await host.digest("hung")

    try:
        async with (
            connected(server.directory if local else server.address, rig.ssh_config) as host,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(fails_on_closing)
            with trio.fail_after(20):
                while host.silence() < 0.3:
                    await host.size("hung")
            await host.aclose()
    finally:
        os.close(os.open(hung, os.O_RDWR))


async def test_calls_in_flight_fail_when_the_host_stops(rig, transport):
    server = rig.add_host()

    async def fails(call, *arguments):
        with pytest.raises(HostDown):
            while True:
                await call(*arguments)

    async with connected(server.address, rig.ssh_config, transport) as host:
        await host.put("file", [noise(MIB)])
        async with trio.open_nursery() as nursery:
            nursery.start_soon(fails, host.put, "other", [bytes(MIB)])
            nursery.start_soon(fails, host.read, "file", [(0, MIB)])
            nursery.start_soon(fails, host.digest, "file")
            nursery.start_soon(fails, host.append, "file", MIB, b"", "claim")
            await trio.sleep(0.1)
            server.stop()
    with pytest.raises(HostDown, match="refused") as caught:
        await works(server.address, rig.ssh_config, transport)
    assert not isinstance(caught.value, HostRefused)
    server.start()
    await works(server.address, rig.ssh_config, transport)


async def test_opening_may_be_cancelled_at_any_point(rig, transport, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", tempfile.mkdtemp())
    server = rig.add_host()
    target = parse_address(server.address), SshOptions(str(rig.ssh_config), transport)
    began = trio.current_time()
    await works(server.address, rig.ssh_config, transport)
    seconds = trio.current_time() - began
    before = resources()
    for step in range(12):
        async with trio.open_nursery() as nursery:  # It ends only if no task is left behind.
            with trio.move_on_after(seconds * step / 12):
                await (await open_host(*target, nursery)).aclose()
    server.freeze()
    async with trio.open_nursery() as nursery:
        with trio.move_on_after(0.3) as scope:
            await open_host(*target, nursery)
    assert scope.cancelled_caught
    server.thaw()
    await eventually(lambda: resources() <= before and not server.counter("open"))
    os.rmdir(tempfile.tempdir)  # Fails unless it is empty.


async def test_cancelling_the_nursery_closes_a_frozen_host(rig, transport):
    server = rig.add_host()
    target = parse_address(server.address), SshOptions(str(rig.ssh_config), transport)
    before = resources()

    async def open_from_outside(owner):
        with pytest.raises(HostDown):
            await open_host(*target, owner)

    async with trio.open_nursery() as outside, trio.open_nursery() as nursery:
        host = await open_host(*target, nursery)
        server.freeze()
        outside.start_soon(open_from_outside, nursery)
        with trio.move_on_after(0.1):
            await host.put("file", [bytes(MIB)])
        nursery.cancel_scope.cancel()
    with pytest.raises(HostDown):
        await host.size("file")
    await eventually(lambda: resources() <= before)


async def test_the_shared_thread_limiter_is_not_needed(rig, transport, tmp_path):
    trio.to_thread.current_default_thread_limiter().total_tokens = 1
    async with trio.to_thread.current_default_thread_limiter():
        with trio.fail_after(30):
            assert not await works(rig.add_host().address, rig.ssh_config, transport)
            assert not await works(tmp_path, None)


@pytest.mark.parametrize("cipher", ["aes256-gcm@openssh.com", "aes128-ctr"])
@pytest.mark.parametrize("starter", ["client", "server"])
async def test_data_flows_and_sessions_close_through_rekeys(
    rig, starter, cipher, monkeypatch, tmp_path
):
    settings = {"LogLevel": "DEBUG1", "Ciphers": cipher}
    if starter == "client":
        monkeypatch.setattr(Packetizer, "REKEY_BYTES", 200_000)
    else:
        settings["RekeyLimit"] = "200K"
    server = rig.add_host(sshd=settings, python=f'echo $$ > {tmp_path}/pid; exec python3 "$@"')

    async def traffic(name):
        for seed in range(4):
            await host.put(name, [data := noise(MIB, seed)])
            assert await host.read(name, [(0, MIB)]) == data

    async with connected(server.address, rig.ssh_config) as host:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(traffic, "one")
            nursery.start_soon(traffic, "two")
            await trio.sleep(0.05)
            os.kill(int((tmp_path / "pid").read_text()), 9)
        await eventually(lambda: not host.can_compute)
        assert "system's ssh" not in " ".join(host.notes)
    assert (server.home / "sshd.log").read_text().count("NEWKEYS received") > 5


async def test_an_idle_connection_answers_the_servers_keepalives(rig):
    server = rig.add_host(sshd={"ClientAliveInterval": 1, "ClientAliveCountMax": 1})
    async with connected(server.sftp_address, rig.ssh_config) as host:
        await trio.sleep(3.2)
        assert await host.list("") == {}


@pytest.mark.parametrize(
    "greeting",
    [
        b"",
        b"HTTP/1.1 400 No\r\n\r\n",
        b"x" * 20000,
        b"SSH-2.0-x\r\n\xff\xff\xff\xff",
        b"SSH-2.0-x\r\n" + bytes(64),
    ],
    ids=range(5),
)
async def test_something_else_on_the_port(rig, greeting, tmp_path):
    def serve():
        with listener.accept()[0] as sock:
            sock.sendall(greeting)
            sock.shutdown(socket.SHUT_WR)
            sock.recv(1 << 16)

    server = rig.add_host()
    config = tmp_path / "config"
    config.write_text(f"HostKeyAlias [127.0.0.1]:{server.port}\nInclude {rig.ssh_config}\n")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        with pytest.raises(HostError, match=r"connection|server"):
            await works(f"ssh://{server.name}:{listener.getsockname()[1]}/x", config)
