"""Running the command at a terminal, and a status report to lay out."""

import os
import pty
import select
import subprocess
import sys
from contextlib import suppress

from msgspec import convert

from corefs_fuse.reports import StatusReport
from tools.rig.site import corefs

COMMAND = [sys.executable, "-m", "corefs_fuse"]
HOSTILE = '[red]a\x1b[2Jb\nc\udcffd\u202e"$(touch pwned)'
HOSTILE_SPELT = r'[red]a\x1b[2Jb\nc\xffd\u202e"$(touch pwned)'


def refusal(*args, expect=1):
    """Return the one line with which the command fails."""
    done = corefs(*args, expect=expect)
    assert done.stdout == ""
    [line] = done.stderr.splitlines()
    assert line.startswith("corefs: ")
    return line


def at_terminal(*args, answers=None):
    """Type each answer at every prompt for it, but Ctrl-C once. Return exit code and screen."""
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        ["setsid", "--ctty", "--wait", *COMMAND, *map(str, args)],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "120", "NO_COLOR": ""},
    )
    os.close(theirs)
    screen, unanswered, answers = "", "", dict(answers or {})
    try:
        with suppress(OSError):  # EIO, once the command has ended
            while select.select([ours], [], [], 120)[0]:
                piece = os.read(ours, 65536).decode(errors="replace")
                screen, unanswered = screen + piece, unanswered + piece
                for prompt, answer in list(answers.items()):
                    if prompt in unanswered:
                        unanswered = unanswered.partition(prompt)[2]
                        os.write(ours, answer.encode())
                        if answer == "\x03":
                            del answers[prompt]
        code = process.wait(10)
    finally:
        process.kill()
        os.close(ours)
    assert "Traceback" not in screen, screen
    return code, screen


def host_row(name, state="up", **changes):
    up = state in ("up", "slow")
    return {
        "name": name,
        "url": f"{name}:corefs",
        "state": state,
        "since": 1000.0,
        "problem": None if up else "no answer",
        "wrong_directory": False,
        "draining": False,
        "zone": None,
        "stored_bytes": 2**30,
        "free_bytes": 2**40 if up else None,
        "limit_bytes": None,
        "read_last": False,
        "total_bytes": 2**41 if up else None,
        "round_trip_ms": 12.5 if up else None,
        "can_compute": True if up else None,
        "whole_log": True if up else None,
        "gate": None,
    } | changes


def report_of(**changes):
    """test_status.py holds these keys to those of a real report."""
    return {
        "state": "healthy",
        "can_lose": 2,
        "pending_bytes": 0,
        "hosts": [host_row(name) for name in "abcd"],
        "volume": "/vol",
        "code": {"name": "ia", "n": 4, "k": 2},
        "codes": [],
        "recoding": False,
        "write_quorum": 3,
        "write_problem": None,
        "used_bytes": 2**31,
        "saved_bytes": 0,
        "free_bytes": 2**41,
        "space_low": False,
        "same_disk": [],
        "degraded_bytes": 0,
        "files_at_risk": [],
        "more_files_at_risk": False,
        "lost_files": [],
        "more_lost_files": False,
        "zones_at_risk": [],
        "conflicts": None,
        "listed": 4599.0,
        "repair": {
            "rebuilt_bytes": 0,
            "downloaded_bytes": 0,
            "conventional_bytes": 0,
            "lower_bound_bytes": 0,
            "waiting": None,
        },
        "last_scrub": None,
        "advice": [],
        "activities": [],
        "mountpoint": "/files",
        "repair_daemon": False,
        "last_snapshot": 4000.0,
        "churn": {"bytes": 2**20, "share": 0.01, "unusual": False},
        "protection": {"protected": False, "since": None, "gated_hosts": 0, "needed_hosts": 2},
        "cache": {
            "size_bytes": 2**30,
            "limit_bytes": 2**33,
            "pinned_bytes": 2**20,
            "hit_bytes": 300,
            "miss_bytes": 100,
            "hit_rate": 0.75,
        },
        "read_only_mounts": [],
        "clients": [],
        "machines": [],
        "key": None,
    } | changes


def decoded(report):
    return convert(report, StatusReport)
