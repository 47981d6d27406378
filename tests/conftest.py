import logging
import shutil

import pytest

from tools.rig.site import Site

pytest_plugins = ["tests.quick"]

Site.fails_on_warnings = True


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site
    shutil.rmtree(tmp_path)


@pytest.fixture(autouse=True)
def _keep_log_levels():
    """A command that runs in this process sets them, and later tests would hear less."""
    loggers = [logging.getLogger(name) for name in ("", "corefs_fuse", "backends")]
    levels = [each.level for each in loggers]
    yield
    for each, level in zip(loggers, levels, strict=True):
        each.setLevel(level)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """An unexpected warning fails the test that caused it, even on a site that many share."""
    result = yield
    for site in Site.in_use:
        site.check_logs()
    return result
