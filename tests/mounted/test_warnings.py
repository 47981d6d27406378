"""The check that every mounted test relies on: an unexpected warning fails it."""

import subprocess
import sys
from pathlib import Path

import pytest

from tools.rig import logs
from tools.rig.site import Site, eventually

STAMP = "2025-01-01 00:00:00"
WAITING = "WARNING Changes wait on this client for now. Writing needs 4 hosts, and 3 of 5 answer"


@pytest.mark.parametrize(
    ("entry", "allowed"),
    [
        ("INFO mounted at /files", True),
        ("WARNING host host1 is unusable: the connection ended", True),
        ("WARNING host host10 is unusable: the connection ended", False),
        ("WARNING host host1: blocks/0/1-00 is damaged: its digest is wrong", False),
        ("ERROR gc: INFO is not at the start", False),
        ("x.py:1: RuntimeWarning: coroutine 'f' was never awaited", False),
        (f"{WAITING} (host2: no answer; host3: no answer).", True),
        (f"{WAITING} (host2: no answer; host3: the connection ended).", False),
    ],
)
def test_what_the_outage_of_one_host_explains(entry, allowed):
    line = f"{STAMP} {entry}"
    assert logs.unexpected(line, logs.outage_of(["host1"])) == ([] if allowed else [line])


def test_a_real_warning_fails_its_site(tmp_path):
    with pytest.raises(AssertionError, match="host h1 is unusable"), Site(tmp_path) as site:
        client = site.init(addresses=[tmp_path / f"h{number}" for number in range(3)])
        (tmp_path / "h1").rename(tmp_path / "away")
        client.mount()
        eventually(lambda: "h1" in client.log)


SHARING = """
import pytest
from tools.rig.site import Site

@pytest.fixture(scope="module")
def log(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("site")) as site:
        (volume := site.client().volume).mkdir()
        yield volume / "corefs.log"

def test_guilty(log):
    log.write_text("WARNING something")

def test_innocent(log):
    pass
"""


def test_on_a_shared_site_only_the_test_that_caused_it_fails(tmp_path):
    (tmp_path / "conftest.py").write_text("from tests.conftest import *")
    (tmp_path / "test_sharing.py").write_text(SHARING)
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp", tmp_path / "t", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert "::test_guilty" in done.stdout
    assert done.stdout.splitlines()[-1].startswith("1 failed, 1 passed in "), done.stdout
