import tempfile
from pathlib import Path

import pytest

from tests.forking import forked_commands
from tests.mounted.shared import assert_clean, module_site


@pytest.fixture(scope="package", autouse=True)
def _forked_commands():
    with forked_commands():
        yield


@pytest.fixture(scope="module")
def shared_site(tmp_path_factory):
    """One mounted volume for all tests of a module, which must leave it clean."""
    with module_site(tmp_path_factory) as site:
        client = site.init()
        client.use_defaults()
        client.mount()
        yield site
        assert_clean(site.clients[0])


@pytest.fixture
def here(client):
    """A new directory in the mount of the module's `client`, open to all users."""
    directory = Path(tempfile.mkdtemp(dir=client.mountpoint))
    directory.chmod(0o777)
    return directory
