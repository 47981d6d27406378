"""Metrics, alerts, logs, and settings that change under a running process."""

import json
import os
import socket
import subprocess
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from corefs_fuse.daemon import alerts, logs, metrics
from corefs_fuse.volume import config
from tests.cli.support import COMMAND, HOSTILE, HOSTILE_SPELT, decoded, host_row, report_of
from tools.rig.site import MIB, eventually, free_port, write_random

DEGRADED = report_of(state="degraded", can_lose=1, hosts=[host_row("a", "away")])


def samples_in(exposition):
    return {
        (sample.name, *(v for k, v in sorted(sample.labels.items()) if k != "volume")): sample.value
        for family in text_string_to_metric_families(exposition.decode())
        for sample in family.samples
    }


def scrape(port, path="/metrics"):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(f"http://127.0.0.1:{port}{path}", timeout=30) as answer:
        return samples_in(answer.read())


def test_metrics_carry_the_report_and_are_all_documented():
    report = DEGRADED | {
        "hosts": [host_row(HOSTILE), host_row("b", "away")],
        "repair": DEGRADED["repair"] | {"downloaded_bytes": 7},
        "last_scrub": {"finished": 99.0, "damaged_blocks": 2},
    }
    samples = samples_in(metrics.exposition(decoded(report)))
    assert samples["corefs_state", "degraded"] == 1
    assert samples["corefs_state", "healthy"] == 0
    assert samples["corefs_can_lose",] == 1
    assert samples["corefs_repair_downloaded_bytes_total",] == 7
    assert samples["corefs_cache_hit_bytes_total",] == 300
    assert samples["corefs_cache_hit_rate",] == 0.75
    assert samples["corefs_host_state", "b", "away"] == 1
    assert samples["corefs_host_round_trip_seconds", HOSTILE_SPELT] == 0.0125
    assert ("corefs_host_free_bytes", "b") not in samples
    manual = (Path(__file__).parents[2] / "docs" / "monitoring.md").read_text()
    assert [name for name, *_ in samples if f"`{name}`" not in manual] == []


async def alerts_for(monkeypatch, timeline, failures=0):
    """`timeline` gives (seconds, report). Return the changes that were told."""
    told, current = [], None

    async def hook(_command, report, previous_state):
        told.append((previous_state, report.state))
        return "failed" if len(told) <= failures else None

    async def report():
        return decoded(current)

    monkeypatch.setattr(alerts, "run_hook", hook)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(alerts.send_alerts, "command", report)
        for seconds, current in timeline:  # noqa: B007
            await trio.sleep(seconds)
        nursery.cancel_scope.cancel()
    return told


async def test_only_lasting_changes_are_told(monkeypatch, autojump_clock):
    healthy = report_of()
    blips = [(5, DEGRADED), (5, healthy)] * 10
    assert await alerts_for(monkeypatch, [(60, healthy), *blips]) == []
    worse = DEGRADED | {"can_lose": 0}
    timeline = [(60, healthy), (600, DEGRADED), (60, worse), (60, healthy)]
    assert await alerts_for(monkeypatch, timeline) == [
        ("healthy", "degraded"),
        ("degraded", "degraded"),
        ("degraded", "healthy"),
    ]


async def test_trouble_that_keeps_changing_is_still_told(monkeypatch, autojump_clock):
    timeline = [(3, DEGRADED), (3, DEGRADED | {"can_lose": 0})] * 3
    assert await alerts_for(monkeypatch, timeline) == [("unknown", "degraded")]


@pytest.mark.parametrize(("failures", "runs"), [(1, 2), (99, 3)])
async def test_a_failed_alert_is_tried_again(monkeypatch, autojump_clock, failures, runs):
    assert len(await alerts_for(monkeypatch, [(3600, DEGRADED)], failures)) == runs


async def test_the_hook_gets_names_as_data(tmp_path):
    report = DEGRADED | {"volume": str(tmp_path), "hosts": [host_row(HOSTILE, "away")]}
    command = 'printf %s "$COREFS_HOSTS_DOWN" >hosts; printf %s "$COREFS_SUMMARY" >summary; cat >in'
    assert await alerts.run_hook(command, decoded(report), "healthy") is None
    assert os.fsdecode((tmp_path / "hosts").read_bytes()) == HOSTILE
    assert (tmp_path / "summary").read_text().endswith(f"spare: 1; down: {HOSTILE_SPELT}")
    assert json.loads((tmp_path / "in").read_text()) == report
    assert not (tmp_path / "pwned").exists()


async def test_a_hook_that_fails_or_hangs(tmp_path, monkeypatch):
    report = DEGRADED | {"volume": str(tmp_path), "files_at_risk": ["x" * 200_000]}
    assert (
        await alerts.run_hook("echo no mail >&2; exit 7", decoded(report), "")
        == "exited with 7: no mail"
    )
    monkeypatch.setattr(alerts, "TIME_LIMIT_S", 1.0)
    failure = await alerts.run_hook("sleep 100 & echo $! >pid; yes", decoded(report), "")
    assert failure == "was stopped after 1 s"
    command_line = Path(f"/proc/{int((tmp_path / 'pid').read_text())}/cmdline")
    eventually(lambda: not command_line.exists() or not command_line.read_bytes(), 10)


async def test_a_hook_that_ends_just_after_its_time_has_still_overrun(tmp_path, monkeypatch):
    monkeypatch.setattr(alerts, "TIME_LIMIT_S", 0)
    report = DEGRADED | {"volume": str(tmp_path)}
    assert await alerts.run_hook("sleep 0.03", decoded(report), "") == "was stopped after 0 s"


def test_the_log_stays_bounded_and_on_its_lines(tmp_path):
    file = tmp_path / "corefs.log"
    script = (
        "import logging, pathlib, sys; from corefs_fuse.daemon.logs import log_to_stderr\n"
        "log_to_stderr(logging.INFO, pathlib.Path(sys.argv[1]))\n"
        "for n in range(3500): logging.getLogger('backends').info('%s\\n\\x1b%d', 'x' * 1000, n)"
    )
    with file.open("a") as stderr:
        subprocess.run([COMMAND[0], "-c", script, file], stderr=stderr, check=True)
    sizes = {path.name: path.stat().st_size for path in tmp_path.iterdir()}
    assert sizes.keys() == {"corefs.log", "corefs.log.1"}
    assert max(sizes.values()) < logs.MAX_LOG_BYTES + 2000
    assert file.read_text().endswith("x\\n\\x1b3499\n")


def test_a_mount_and_a_repair_daemon_report_once_between_them(site, local, tmp_path):
    site.expect_outage("h1")
    port, told = free_port(), local.volume / "told"
    hook = 'alerts.command=echo "$COREFS_STATE $COREFS_HOSTS_DOWN" >>told'
    local.run("config", f"metrics.listen={port}", hook)
    command = [*COMMAND, "repair", "--daemon", local.volume]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            assert any("repair daemon" in line for line in daemon.stderr)
            eventually(lambda: (scrape(port) or {}).get(("corefs_state", "healthy")))
            local.mount()
            eventually(lambda: f"serving metrics on 127.0.0.1 port {port}" in local.log)
            with socket.create_connection(("127.0.0.1", port)) as rude:
                rude.sendall(b"\xff" * 100)
                assert scrape(port, "/other") is None
                (tmp_path / "h1").rename(tmp_path / "h1.away")
                eventually(lambda: scrape(port)["corefs_host_state", "h1", "away"])
            eventually(told.exists)
            assert local.status()["repair_daemon"]
            assert local.log.count("host h1 is unusable") == 1
            local.unmount()
            assert told.read_text() == "degraded h1\n"
            assert eventually(lambda: scrape(port))["corefs_can_lose",] == 1
        finally:
            daemon.terminate()
        assert "Traceback" not in daemon.stderr.read()
    assert daemon.returncode == 0


def test_a_mount_follows_the_file_and_outlives_mistakes_in_it(site, local):
    site.expect("The settings stay as they were", "metrics: cannot listen")
    local.mount()
    file = local.volume / "corefs.toml"
    file.write_text("[metrics]\nlissen = 1\n")
    eventually(lambda: "line 2: 'metrics.lissen' is not a setting" in local.log)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        file.write_text(f"metrics.listen = {taken.getsockname()[1]}")
        eventually(lambda: "cannot listen" in local.log)
    port = free_port()
    file.write_text(f"metrics.listen = {port}")
    eventually(lambda: scrape(port))
    local.run("config", "metrics.listen=off")
    eventually(lambda: scrape(port) is None)
    local.run("status")


def test_destruction_is_told_logged_and_listed(site):
    client = site.init(addresses=[site.directory / f"host{number}" for number in range(3)])
    port, told = free_port(), client.volume / "told"
    command = 'alerts.command=echo "$COREFS_SUMMARY" >>told'
    client.run("config", command, f"metrics.listen={port}", "snapshot.every=30d")
    client.mount()
    (client.mountpoint / "folder").mkdir()
    for name in ("folder/overwritten", "deleted", "kept"):
        write_random(client.mountpoint / name, 3 * MIB, name)
    for name in ("first", "second", "third"):
        client.run("snapshot create", name)
    write_random(client.mountpoint / "folder/overwritten", 3 * MIB, "noise")
    (client.mountpoint / "deleted").unlink()
    (client.mountpoint / "ransom\n").write_text("pay")

    assert client.run("snapshot diff", "second").stdout.splitlines() == [
        "removed  /deleted",
        "changed  /folder/overwritten",
        "added    /ransom\\n",
    ]
    assert not any(client.json("snapshot diff", "first", "second").values())
    assert "no snapshot named" in client.run("snapshot diff", "absent", expect=1).stderr
    last = client.json("snapshot list")["snapshots"][-1]
    assert (last["unique_bytes"], last["cumulative_bytes"]) == (0, 6 * MIB)
    eventually(lambda: told.exists() and "overwritten or deleted" in told.read_text())
    assert "overwritten or deleted" in client.run("status").stdout
    assert 0 < scrape(port)["corefs_snapshot_age_seconds",] < 600

    client.run("snapshot delete", "first")
    client.unmount()
    client.run("snapshot delete", "second")
    for name in ("first", "second"):
        assert f"deleted the snapshot {name}" in (client.volume / "corefs.log").read_text()
    other = site.attach(site.directory / "host0")
    assert config.load(other.volume / "corefs.toml").snapshot_every_s == 30 * 86400
