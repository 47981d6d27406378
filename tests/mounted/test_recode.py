"""Changing the code of a volume, over sshd."""

import itertools
from collections import Counter
from contextlib import ExitStack, suppress

import pytest

from corefs_fuse.daemon import commands, control
from tests.mounted.shared import assert_clean, small_disk
from tools.rig import faults
from tools.rig.faults import contents, filled, stopped
from tools.rig.released import REFUSAL, released
from tools.rig.site import MIB, eventually, write_random


def stored_codes(directories):
    """How many blocks have each (code, n, k), by their headers."""
    headers = [
        path.read_bytes()[42:46] for top in directories for path in top.glob("blocks/*/*-??")
    ]
    return Counter((header[:2].decode(), header[2], header[3]) for header in headers)


def advised(status):
    commands = [advice["command"] or "" for advice in status["advice"]]
    return [command.split()[3:] for command in commands if command.startswith("corefs recode")]


def moved_bytes(client):
    processes = control.running_processes(client.volume)
    activities = [activity for process in processes for activity in process.activities]
    return sum(activity.done_bytes for activity in activities if activity.task == "recode")


def test_a_volume_grows_and_shrinks_under_a_workload_and_kills(site):
    site.expect("now has format 2")
    rig = site.start_hosts(9, sftp_only=True)
    directories = [host.directory for host in rig.hosts]
    addresses = [host.address for host in rig.hosts]
    client, expected = filled(site, 30, addresses=addresses[:3])
    client.run("snapshot create", "before")
    expected["big"] = write_random(client.mountpoint / "big", 6 * MIB, seed=1)
    snapshot = contents(client.mountpoint / ".snapshots")
    for address in addresses[3:]:
        control.ask(client.volume, commands.AddHost(address))
    assert advised(client.status()) == [["--code", "clay", "-n", "9", "-k", "6"]]

    numbers = itertools.count()

    def write_and_sync():
        name = f"work{next(numbers)}"
        with suppress(OSError):  # from the kill on
            expected[name] = write_random(client.mountpoint / name, 200_000, seed=name)

    def recode_and_kill(*options):
        client.run("config", "repair.bandwidth=8MB/s")
        with faults.started(client, "recode", *options) as command:
            with faults.repeating(write_and_sync, 0.5):
                eventually(lambda: moved_bytes(client), 120)
                client.kill()
            assert command.wait() == 1
            said = command.stdout.read() + command.stderr.read()
        client.close()
        assert len(client.status()["codes"]) == 2
        client.run("config", "repair.bandwidth=0")
        return said

    said = recode_and_kill("--code", "clay")
    assert said.index("Moving 36") < said.index("New data now takes")
    client.mount()
    eventually(lambda: not faults.status_of(client)["recoding"], 120)
    client.run("gc", "--now")
    assert set(stored_codes(directories)) <= {("cl", 9, 6), ("rs", 9, 6)}
    assert stored_codes(directories)["cl", 9, 6]
    status = client.status()
    assert (status["state"], status["can_lose"], advised(status)) == ("healthy", 3, [])

    recode_and_kill("--code", "ia", "-n", "4", "-k", "2")
    assert client.json("recode")["left_bytes"] == 0
    client.mount()
    for host in rig.hosts[4:]:
        control.ask(client.volume, commands.DrainHost(host.name))
    client.run("gc", "--now")
    client.unmount()
    assert set(stored_codes(directories)) == {("ia", 4, 2)}
    assert_clean(client)
    with stopped(rig.hosts[:2]):
        fresh = site.attach(addresses[3])
        fresh.mount("-o", "ro")
        assert contents(fresh.mountpoint / ".snapshots") == snapshot
        found = contents(fresh.mountpoint)
        assert {name: found[name] for name in expected} == expected


def test_a_volume_that_lost_two_of_six_hosts_shrinks_to_the_living(site):
    rig = site.start_hosts(6)
    client, expected = filled(
        site, 4, "--code", "rs", settings=["repair.grace=1s", "hosts.patience=1s"]
    )
    for host in rig.hosts[4:]:
        host.stop()
    # It waits in the spool for five hosts, which will never be there.
    waiting = client.mountpoint / "waiting"
    with pytest.raises(OSError):
        write_random(waiting, MIB)
    expected["waiting"] = write_random(site.directory / "waiting", MIB)
    assert eventually(lambda: advised(client.status())) == [["--code", "ia", "-n", "4", "-k", "2"]]
    assert "do not answer" in client.run("recode", "-n", 5, "-k", 3, expect=1).stderr
    client.unmount(expect=None)

    report = client.json("recode", "-n", 4, "-k", 2, "--new-data-only")
    assert (report["moved_bytes"], report["upload_bytes"]) == (0, 0)
    status = client.status()
    assert (status["pending_bytes"], status["can_lose"], advised(status)) == (0, 0, [[]])
    assert [(each["name"], each["bytes"] // MIB) for each in status["codes"]] == [
        ("ia", 1),
        ("rs", 4),
    ]
    assert client.json("recode")["moved_bytes"] // MIB == 4
    for host in rig.hosts[4:]:
        client.run("host drain", host.name)
    status = client.status()
    assert (status["state"], status["can_lose"], len(status["hosts"])) == ("healthy", 2, 4)
    released(client).mount()  # none of this needs format 2
    assert contents(client.mountpoint) == expected


def test_recoding_needs_little_room_and_refuses_what_cannot_fit(site):
    site.expect("now has format 2")
    with ExitStack() as stack:
        disks = [small_disk(site.directory / f"disk{number}", 20 * MIB) for number in range(6)]
        hosts = [stack.enter_context(disk) for disk in disks]
        client = site.init("--code", "rs", addresses=hosts)
        stack.callback(client.close)
        client.mount()
        expected = faults.write_small_files(client.mountpoint, 15, 4 * MIB)
        before = stored_codes(hosts)
        assert "would not fit" in client.run("recode", "--code", "ia", expect=1).stderr
        assert client.status()["code"]["name"] == "rs"
        assert stored_codes(hosts) == before
        assert "now has format 2" in client.run("recode", "--code", "clay").stderr
        assert set(stored_codes(hosts)) == {("cl", 6, 4)}
        client.remount()
        assert contents(client.mountpoint) == expected
        client.unmount()
        assert REFUSAL in released(client).run("gc", expect=1).stderr
