"""What the client sends, and what it makes of servers with lacks and quirks."""

import hashlib
import os

import pytest
import trio

from backends import remote
from backends.contract import HostDown, HostError, HostFull, HostRefused, NotFound
from backends.sftp import host as sftp_host
from tests.backends.meddler import fail_next, meddled_host, open_handles, requests
from tests.backends.support import (
    MIB,
    NO_EXTENSIONS,
    eventually,
    noise,
    works,
)
from tools.rig.connect import connected

REAL_PYTHON = 'exec python3 "$@"'


@pytest.mark.parametrize(
    ("kind", "can_sync", "can_compute", "note"),
    [
        ({}, True, True, None),
        ({"banner": True}, True, True, None),
        ({"relative": True}, True, True, None),
        ({"ipv6": True}, True, True, None),
        ({"python": REAL_PYTHON}, True, True, None),
        ({"max_sessions": 1}, True, True, "one session"),
        ({"sftp_only": True}, True, False, "runs no commands"),
        ({"sftp_only": True, "chrooted": True}, True, False, "runs no commands"),
        ({"chrooted": True}, True, False, "other files"),
        ({"no_python": True, "banner": True}, True, False, "no python3"),
        ({"python": "echo SyntaxError >&2; exit 1"}, True, False, "no python3"),
        ({"python": "exec yes"}, True, False, "no python3"),
        ({"without": ["fsync"]}, False, True, "cannot sync files"),
        ({"without": ["statvfs"]}, True, True, "free space"),
        ({"without": ["posix-rename"]}, True, True, "atomic rename"),
    ],
    ids=str,
)
async def test_each_lack_is_found_and_named(rig, transport, kind, can_sync, can_compute, note):
    server = rig.add_host(**kind)
    async with connected(server.address, rig.ssh_config, transport) as host:
        assert (host.can_sync, host.can_compute) == (can_sync, can_compute)
        assert note in " ".join(host.notes) if note else not host.notes
        await host.put("file", [b"here"])
        assert await host.digest("file") == hashlib.sha256(b"here").digest()
        assert host.can_compute == can_compute
    assert (server.directory / "file").read_bytes() == b"here"
    assert server.counter("connections") == (2 if "max_sessions" in kind else 1)


async def test_a_helper_that_hangs_is_given_up_on(rig, transport, monkeypatch):
    monkeypatch.setattr(remote, "EXTRA_SESSION_SECONDS", 0.3)
    server = rig.add_host(python="exec cat 3>&1 >/dev/null")
    assert "in time" in await works(server.address, rig.ssh_config, transport)


async def test_an_sftp_address_runs_no_command(rig, transport, tmp_path):
    server = rig.add_host(python=f"touch {tmp_path}/ran; {REAL_PYTHON}")
    assert "sftp://" in await works(server.sftp_address, rig.ssh_config, transport)
    assert not (tmp_path / "ran").exists()
    await works(server.address, rig.ssh_config, transport)
    assert (tmp_path / "ran").exists()


async def test_a_server_without_sftp_is_refused(rig, transport):
    server = rig.add_host(sshd={"Subsystem": "other /bin/false"})
    with pytest.raises(HostRefused, match="Subsystem sftp"):
        await works(server.address, rig.ssh_config, transport)


async def test_the_helper_may_die_without_the_host(rig, transport, tmp_path):
    server = rig.add_host(python=f"echo $$ > {tmp_path}/pid; {REAL_PYTHON}")
    async with connected(server.address, rig.ssh_config, transport) as host:
        await host.put("file", [b"abc"])
        assert await host.combine("file", 0, 1, 1, [b"\1\1\1"]) == bytes([97 ^ 98 ^ 99])
        os.kill(int((tmp_path / "pid").read_text()), 9)
        assert await host.digest("file") == hashlib.sha256(b"abc").digest()
        assert not host.can_compute
        with pytest.raises(HostError, match="cannot compute") as caught:
            await host.combine("file", 0, 1, 1, [b"\1"])
        assert not isinstance(caught.value, HostDown)


async def test_a_look_alike_directory_does_not_fool_the_helper(rig):
    server = rig.add_host(chrooted=True)
    inside = server.home / str(server.directory).lstrip("/")
    inside.mkdir(parents=True)
    for directory, content in ((inside, b"the real one"), (server.directory, b"another")):
        (directory / "file").write_bytes(content)
        os.utime(directory, (1000, 1000))
    async with connected(f"{server.name}:{server.directory}", rig.ssh_config) as host:
        assert await host.digest("file") == hashlib.sha256(b"the real one").digest()
        assert not host.can_compute


@pytest.mark.parametrize("quirk", ["none", "reorder"])
async def test_data_is_synced_before_it_is_named_and_written_before_the_guard(rig, quirk):
    server = meddled_host(rig, quirk)

    def steps():
        return [name for name in requests(server) if name not in ("open", "close", "fstat")]

    async with connected(server.sftp_address, rig.ssh_config) as host:
        await host.size("")
        steps()
        await host.mkdir("inner")
        assert steps() == ["mkdir", "fsync"]
        await host.put("log", [b"a", b"b"])
        looks_first = ["stat"] if quirk == "reorder" else []
        assert steps() == [*looks_first, "write", "fsync", "posix-rename", "fsync"]
        assert await host.can_append()
        steps()
        await host.append("log", 2, b"c", "claim")
        assert steps() == ["stat", "write", "fsync", "stat", "stat"]


async def test_handles_are_kept_and_ranges_merged(rig):
    server = meddled_host(rig, "none")
    (server.directory / "file").write_bytes(noise(9000))
    async with connected(server.sftp_address, rig.ssh_config) as host:
        await host.read("file", [(0, 1)])
        await host.append("file", 9000, b"x", "claim")
        requests(server)
        await host.read("file", [(0, 10), (10, 10), (20, 100), (5000, 1)])
        assert requests(server) == ["read", "read"]
        await host.append("file", 9001, b"x", "claim")
        assert "open" not in requests(server)


async def test_round_trips(rig):
    """On a long link, the time that a call takes counts its round trips."""
    server = rig.add_host()
    delay_seconds = 0.6
    async with connected(server.sftp_address, rig.ssh_config) as host:
        await host.put("file", [noise(MIB)])
        await host.read("file", [(0, 1)])
        await host.append("file", MIB, b"x", "claim")
        server.set_delay(delay_seconds)
        trips = {}

        async def count(name, call, *arguments):
            began = trio.current_time()
            await call(*arguments)
            trips[name] = int((trio.current_time() - began) / delay_seconds)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(count, "read", host.read, "file", [(0, 100), (4096, 65536)])
            nursery.start_soon(count, "append", host.append, "file", MIB + 1, b"y", "claim")
            nursery.start_soon(count, "put", host.put, "other", [bytes(100_000)])
        assert trips == {"read": 1, "append": 1, "put": 3}


async def test_changes_by_others_are_seen_and_deleted_files_let_go(rig, monkeypatch):
    monkeypatch.setattr(sftp_host, "READ_HANDLE_SECONDS", 0.3)
    server = meddled_host(rig, "none")
    file, new = server.directory / "file", server.directory / "new"
    file.write_bytes(b"old")
    async with connected(server.address, rig.ssh_config) as host:
        assert await host.read("file", [(0, 3)]) == b"old"
        new.write_bytes(b"newer")
        new.rename(file)
        assert await host.size("file") == 5
        assert await host.digest("file") == hashlib.sha256(b"newer").digest()
        await eventually(lambda: not open_handles(server))
        assert await host.read("file", [(0, 3)]) == b"new"


async def test_an_append_never_goes_to_a_file_that_lost_its_name(rig):
    server = rig.add_host()
    log = server.directory / "log"
    log.write_bytes(b"one")
    async with connected(server.sftp_address, rig.ssh_config) as host:
        await host.append("log", 3, b"+", "claim")
        log.unlink()
        log.write_bytes(b"two+")
        await host.append("log", 4, b"!", "claim")
        assert log.read_bytes() == b"two+!"
        server.wipe()
        with pytest.raises(NotFound):
            await host.append("log", 5, b"?", "claim")


@pytest.mark.parametrize("quirk", ["none", "reorder", "local"])
@pytest.mark.parametrize("restored", [b"", b"one", b"one+two"])
@pytest.mark.parametrize("in_place", [False, True])
async def test_an_append_to_a_restored_file_fails_and_leaves_it(rig, quirk, restored, in_place):
    server = meddled_host(rig, quirk)
    log = server.directory / "log"
    log.write_bytes(b"one")
    address = server.directory if quirk == "local" else server.sftp_address
    async with connected(address, rig.ssh_config) as host:
        await host.append("log", 3, b"+", "claim")
        if not in_place:
            log.unlink()
        log.write_bytes(restored)
        with pytest.raises(HostError, match=f"is {len(restored)} bytes long and not 4"):
            await host.append("log", 4, b"two", "claim")
        assert log.read_bytes() == restored


async def test_a_server_that_empties_what_it_opens_never_gets_to_open_the_log(rig):
    server = meddled_host(rig, "truncate")
    (server.directory / "log").write_bytes(b"precious")
    async with connected(server.sftp_address, rig.ssh_config) as host:
        await host.read("log", [(0, 1)])
        assert not host.notes[1:] and "write" not in requests(server)
        with pytest.raises(HostError, match="cannot append"):
            await host.append("log", 8, b"", "claim")
        assert "cannot append" in " ".join(host.notes)
        assert await host.list("") == {"log": 8}


async def test_many_files_are_listed_and_few_held_open(rig):
    server = meddled_host(rig, "none")
    sizes = {f"file{index}": index % 7 + 1 for index in range(1500)}
    for name, size in sizes.items():
        (server.directory / name).write_bytes(bytes(size))
    async with connected(server.sftp_address, rig.ssh_config) as host:
        assert await host.list("") == sizes
        for name in list(sizes)[:300]:
            await host.read(name, [(0, 1)])
        assert 0 < open_handles(server) <= 65


async def test_a_listing_of_too_many_names_fails_and_the_session_goes_on(rig, monkeypatch):
    server = meddled_host(rig, "none")
    (server.directory / "full").mkdir()
    for index in range(300):
        (server.directory / "full" / str(index)).touch()
    monkeypatch.setattr(sftp_host, "MAX_NAMES", 150)
    async with connected(server.sftp_address, rig.ssh_config) as host:
        with pytest.raises(HostError, match="the listing does not end"):
            await host.list("full")
        assert "full" in await host.list("")


async def test_cancelled_calls_leave_no_handle_and_no_file(rig):
    server = meddled_host(rig, "none")
    async with connected(server.sftp_address, rig.ssh_config) as host:
        await host.put("file", [b"abc"])
        server.set_delay(0.1)
        for seconds in (0.05, 0.15):
            async with trio.open_nursery() as nursery:
                nursery.cancel_scope.deadline = trio.current_time() + seconds
                nursery.start_soon(host.put, "big", [bytes(4 * MIB)])
                nursery.start_soon(host.list, "")
                nursery.start_soon(host.digest, "file")
        await eventually(lambda: not host.silence())
        assert os.listdir(server.directory) == ["file"]
        assert open_handles(server) == 0


async def test_a_cancelled_replacement_without_posix_rename_leaves_a_whole_file(rig):
    server = rig.add_host(without=NO_EXTENSIONS)
    (server.directory / "file").write_bytes(b"old")
    async with connected(server.sftp_address, rig.ssh_config) as host:
        server.set_delay(0.03)
        for round_trips in range(1, 8):
            with trio.move_on_after((round_trips + 0.5) * 0.03):
                await host.put("file", [b"new"])
            await eventually(
                lambda: not host.silence() and os.listdir(server.directory) == ["file"]
            )
            assert await host.read("file", [(0, 3)]) in (b"old", b"new")


@pytest.mark.parametrize("without", [(), NO_EXTENSIONS])
async def test_a_full_disk(rig, transport, without):
    server = rig.add_host(disk_bytes=MIB, without=without)
    async with connected(server.sftp_address, rig.ssh_config, transport) as host:
        await host.put("file", [b"kept"])
        with pytest.raises(HostFull):
            await host.put("file", [noise(3 * MIB)])
        assert await host.list("") == {"file": 4}
        assert await host.read("file", [(0, 4)]) == b"kept"
        space = await host.space()
        assert (space and space[:2]) == (
            None if without else (MIB, MIB - os.sysconf("SC_PAGESIZE"))
        )
        assert await host.can_append() == (not without)
        if not without:
            with pytest.raises(HostFull):
                await host.append("file", 4, noise(2 * MIB), "claim")


@pytest.mark.parametrize("step", ["write", "fsync", "close"])
async def test_one_failed_step_fails_the_put(rig, step):
    server = meddled_host(rig, f"fail-{step}")
    async with connected(server.sftp_address, rig.ssh_config) as host:
        with pytest.raises(HostError, match="Failure") as caught:
            await host.put("file", [noise(100_000)])
        assert not isinstance(caught.value, HostFull | HostDown)
        assert os.listdir(server.directory) == []


@pytest.mark.parametrize("step", ["write", "fsync", "stat"])
async def test_one_failed_step_fails_the_append(rig, step):
    server = meddled_host(rig, "none")
    (server.directory / "log").touch()
    async with connected(server.sftp_address, rig.ssh_config) as host:
        assert await host.can_append()
        fail_next(server, step)
        with pytest.raises(HostError, match="Failure"):
            await host.append("log", 0, noise(100_000), "claim")


@pytest.mark.parametrize("quirk", ["no-directories", "fsync-only-files"])
async def test_a_server_that_cannot_sync_directories_says_so(rig, quirk):
    notes = await works(meddled_host(rig, quirk).sftp_address + "/new", rig.ssh_config)
    assert "cannot sync directories" in notes


async def test_one_failed_sync_of_a_directory_is_not_taken_for_a_lack(rig):
    server = meddled_host(rig, "fail-fsync")
    async with connected(server.sftp_address, rig.ssh_config) as host:
        with pytest.raises(HostError, match="Failure"):
            await host.mkdir("inner")
        await host.mkdir("inner")
        assert host.can_sync


async def test_short_reads_are_completed(rig):
    server = meddled_host(rig, "short-reads")
    (server.directory / "file").write_bytes(data := noise(200_000))
    async with connected(server.sftp_address, rig.ssh_config) as host:
        assert await host.read("file", [(5, 199_995)]) == data[5:]


@pytest.mark.parametrize(
    ("quirk", "message"), [("long-data", "protocol"), ("fail-read", "Fail .2J ure")]
)
async def test_bad_replies_to_a_read(rig, quirk, message):
    server = meddled_host(rig, quirk)
    (server.directory / "file").write_bytes(b"abcdef")
    async with connected(server.sftp_address, rig.ssh_config) as host:
        with pytest.raises(HostError, match=message):
            await host.read("file", [(0, 3)])


async def test_the_wire_carries_little_more_than_the_payload(rig, transport):
    server = rig.add_host()
    async with connected(server.address, rig.ssh_config, transport) as host:
        received = server.received_bytes
        await host.put("block", [noise(3 * MIB)])
        assert 1 < (server.received_bytes - received) / (3 * MIB) < 1.01
        sent = server.sent_bytes
        await host.combine("block", 0, 16, 65536, [b"\1\2\3"])
        await host.digest("block")
        assert 1 < (server.sent_bytes - sent) / MIB < 1.01
        sent = server.sent_bytes
        await host.read("block", [(offset, 65536) for offset in range(0, 2 * MIB, 131072)])
        assert 1 < (server.sent_bytes - sent) / MIB < 1.01


async def test_after_a_listing_a_file_that_another_client_replaced_reads_anew(rig, transport):
    server = rig.add_host()
    async with connected(server.address, rig.ssh_config, transport) as host:
        await host.mkdir("claims")
        await host.put("claims/one", [b"old"])
        assert await host.read("claims/one", [(0, 3)]) == b"old"
        (server.directory / "new").write_bytes(b"new")
        (server.directory / "new").rename(server.directory / "claims" / "one")
        await host.list("claims")
        assert await host.read("claims/one", [(0, 3)]) == b"new"
