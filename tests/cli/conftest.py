import signal

import pytest

# A shell has its background jobs ignore Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def local(site, tmp_path):
    """A volume on four local directories, h1 to h4, with IA (4,2)."""
    client = site.client()
    client.run("init", *(tmp_path / f"h{number}" for number in range(1, 5)))
    return client
