import shutil

import pytest

from tests.mounted.site import Site


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site
    shutil.rmtree(tmp_path)
