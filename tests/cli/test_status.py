import json
import os
import shutil
import signal
import subprocess

import pytest

from corefs_fuse.cli.status_view import render
from tests.cli.support import (
    COMMAND,
    HOSTILE,
    HOSTILE_SPELT,
    at_terminal,
    decoded,
    host_row,
    refusal,
    report_of,
)
from tools.rig.site import corefs, eventually, write_random


def test_a_healthy_volume_is_laid_out():
    assert render(decoded(report_of()), now_s=4600).plain == (
        " volume: /vol, mounted at /files\n"
        "  state: HEALTHY  All data is readable, and survives losing 2 hosts.\n"
        "   code: IA (4,2): reading needs 2 hosts, writing 3\n"
        "  space: 2.0 GiB used, 2.0 TiB free\n"
        "pending: nothing; every change is on the hosts\n"
        "  cache: 1.0 GiB of 8.0 GiB, 1.0 MiB pinned, hit rate 75%\n"
        " repair: nothing to do\n"
        "  scrub: none yet\n"
        "   gate: not protected from its own clients; see `corefs gate --help`\n"
        "\n"
        "  HOST  STATE  FOR   STORED     FREE     PING  ADDRESS\n"
    ) + "\n".join(f"  {h}     up      1h  1.0 GiB  1.0 TiB  12.5 ms  {h}:corefs" for h in "abcd")


def test_trouble_is_laid_out():
    progress = {"done_bytes": 2**20, "total_bytes": 2**22, "bytes_per_second": 1024}
    report = report_of(
        state="degraded",
        can_lose=0,
        pending_bytes=5 * 2**20,
        degraded_bytes=2**30,
        write_problem="Writing needs 3 hosts.",
        hosts=[host_row("a", "failed"), host_row("b", "slow", draining=True, zone="attic")],
        activities=[{"task": "repair", "seconds_left": 3072, **progress}],
        repair={
            "rebuilt_bytes": 300,
            "downloaded_bytes": 500,
            "conventional_bytes": 900,
            "waiting": "No spare.",
        },
        last_scrub={
            "finished": 1000,
            "checked_bytes": 1024,
            "damaged_blocks": 2,
            "damaged_logs": 1,
            "skipped_hosts": ["a"],
        },
        files_at_risk=["/thesis.tex"],
        advice=[{"text": "Replace a.", "command": "corefs host replace /vol a NEW_HOST"}],
    )
    text = render(decoded(report), now_s=1060).plain
    for expected in (
        "DEGRADED  All data is readable, but losing one more host may lose some.",
        "Writing needs 3 hosts.",
        "5.0 MiB is only on this client",
        "1.0 GiB of data lacks full redundancy",
        "repair is running: 1.0 MiB of 4.0 MiB, 1.0 KiB/s, 51m 12s left",
        "No spare.",
        "downloaded 500 B, where Reed-Solomon needs 900 B (44% saved)",
        "1m ago: 1.0 KiB checked, 3 damaged, skipped a",
        "a:corefs\n    no answer\n",
        "slow, draining",
        "(zone attic)",
        "at risk: /thesis.tex\n action: Replace a.\n           corefs host replace /vol a NEW_HOST",
    ):
        assert expected in text


def test_a_long_list_of_files_at_risk_says_that_it_is_cut_short(local, tmp_path):
    local.mount()
    for number in range(21):
        (local.mountpoint / str(number)).write_bytes(os.urandom(100_000))
    local.unmount()
    for name in ("h1", "h2"):
        shutil.rmtree(tmp_path / name)
    assert len(local.json("status", expect=1)["files_at_risk"]) == 20
    assert "and more" in local.run("status", expect=1).stdout


def test_names_and_errors_cannot_steer_the_terminal():
    report = report_of(
        volume=HOSTILE,
        hosts=[host_row(HOSTILE, "away", problem=HOSTILE, url="x", zone=HOSTILE)],
        files_at_risk=[HOSTILE],
        write_problem=HOSTILE,
        advice=[{"text": HOSTILE, "command": HOSTILE}],
    )
    text = render(decoded(report), now_s=0).plain
    assert text.count(HOSTILE_SPELT) == 8
    assert text.replace("\n", "").isprintable()


@pytest.mark.parametrize("words", [[], ["x", "--bogus"], ["x", "--without"], [""]])
def test_a_usage_error_is_not_mistaken_for_a_state(words):
    assert "Error:" in corefs("status", *words, expect=3).stderr


def test_errors_exit_with_3(local, tmp_path):
    assert "is not a corefs volume" in refusal("status", tmp_path / "nothing", "--json", expect=3)
    assert "h1, h2, h3, h4" in refusal("status", local.volume, "--without", "h9", expect=3)
    (local.volume / "corefs.toml").write_text("oops")
    assert "line 1" in refusal("status", local.volume, expect=3)


def test_too_few_gates_are_shown_with_their_days_space_and_clocks():
    gate = {"keep_seconds": 86400, "since": 0, "held_bytes": 2**20, "clock_ahead_seconds": -90}
    protection = {"protected": False, "since": None, "gated_hosts": 1, "needed_hosts": 2}
    report = report_of(hosts=[host_row("a", gate=gate)], protection=protection)
    text = render(decoded(report), now_s=4600).plain
    assert "gate: not protected: 1 host behind it, of the 2 that it takes\n" in text
    assert "\n    its gate keeps 1d, holds 1.0 MiB, and goes back to 19" in text
    assert text.endswith("; its clock is 1m 30s slow")


def test_writers_and_what_earlier_keys_can_read_are_shown():
    laptop = {"release": "0.3.0", "last_contact": 1000, "has_lease": True, "here": False}
    key = {"generation": 2, "earlier_bytes": 2**30}
    report = report_of(machines=[laptop | {"hostname": HOSTILE}], key=key)
    text = render(decoded(report), now_s=4600).plain
    assert f"writers: {HOSTILE_SPELT}, corefs 0.3.0, last contact 1h ago, has the lease\n" in text
    assert "only read leave no trace" in text
    assert "key: replaced 2 times; earlier keys can read 1.0 GiB; see `corefs recode" in text


def test_exit_codes_follow_the_state(site, local, tmp_path):
    site.expect_outage("h1", "h2", "h3")
    local.mount()
    write_random(local.mountpoint / HOSTILE, 2**20)
    report = eventually(lambda: (r := local.status())["state"] == "healthy" and r)
    assert report.keys() == report_of().keys()
    assert report["hosts"][0].keys() == host_row("a").keys()
    assert "\x1b" not in local.run("status").stdout
    code, screen = at_terminal("status", local.volume)
    assert (code, "\x1b[1;32mHEALTHY" in screen) == (0, True)

    without = []
    for code, verdict in enumerate(["h1: SAFE", "h1, h2: READ-ONLY", "h1, h2, h3: NOT SAFE"]):
        without += ["--without", f"h{code + 1}"]
        assert verdict in local.run("status", *without, expect=code).stdout

    for name in ("h1", "h2"):
        shutil.rmtree(tmp_path / name)
    text = local.run("status", expect=1).stdout
    assert f"at risk: /{HOSTILE_SPELT}" in text
    assert f"corefs host replace {local.volume} h1 " in text
    assert local.json("status", expect=1)["files_at_risk"] == [f"/{HOSTILE}"]
    shutil.rmtree(tmp_path / "h3")
    assert "UNAVAILABLE" in local.run("status", expect=2).stdout


def test_watching(local):
    local.mount()
    watch = [*COMMAND, "status", local.volume, "--watch"]
    with subprocess.Popen([*watch, "--json"], stdout=subprocess.PIPE) as process:
        states = [json.loads(process.stdout.readline())["state"] for _ in range(2)]
        process.send_signal(signal.SIGINT)
    assert (states, process.returncode) == (["healthy"] * 2, 0)

    assert at_terminal(*watch[3:], answers={"ADDRESS": "\x03"})[0] == 0

    with subprocess.Popen(watch, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 3)


def test_the_cache_is_shown():
    shown = render(decoded(report_of()), 4600).plain
    assert "cache: 1.0 GiB of 8.0 GiB, 1.0 MiB pinned, hit rate 75%" in shown
