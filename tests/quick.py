"""`pytest --quick`: only the tests that need no sshd, mount or database, and are not marked slow.

No list says which those are. A test is left out at the moment that it asks for one of the three.
In tests/sim each case of a test is a whole simulation, so only the first is run.
"""

import os
import subprocess

import pytest

from corefs_fuse.demo.loopback import LoopbackHosts
from tests.forking import forked_commands
from tools.rig import site
from tools.rig.postgres import Postgres

_MOUNTING_WORDS = {"mount", "mount.corefs", "demo", "--mount"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="no sshd, mount, database or slow test")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes seconds of CPU, so --quick leaves it out")


def pytest_ignore_collect(collection_path, config):
    return (config.option.quick and collection_path == config.rootpath / "tests/mounted") or None


def pytest_collection_modifyitems(config, items):
    if not config.option.quick:
        return
    cases = {}
    for item in items:
        if not item.get_closest_marker("slow"):
            cases.setdefault((item.parent, item.originalname), []).append(item)
    kept = set()
    for (parent, _), alike in cases.items():
        kept.update(alike[:1] if parent.nodeid.startswith("tests/sim/") else alike)
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


@pytest.fixture(scope="session", autouse=True)
def _without_servers(request):
    def unless_it_mounts(start):
        def guarded(*args, **options):
            words = next((each for each in args if isinstance(each, list)), [])
            if _MOUNTING_WORDS & {os.path.basename(str(word)) for word in words}:
                pytest.skip("needs a mount")
            return start(*args, **options)

        return guarded

    if not request.config.option.quick:
        yield
        return
    with forked_commands(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(LoopbackHosts, "__init__", lambda *_: pytest.skip("needs sshd"))
        patch.setattr(Postgres, "__init__", lambda *_, **__: pytest.skip("needs a database"))
        patch.setattr(subprocess.Popen, "__init__", unless_it_mounts(subprocess.Popen.__init__))
        patch.setattr(site, "run_process", unless_it_mounts(site.run_process))
        yield
