import pytest

from tools.rig import Rig


@pytest.fixture(scope="package")
def rig(tmp_path_factory):
    """One rig for the package. A test adds hosts of its own, which cost nothing while idle."""
    with Rig(tmp_path_factory.mktemp("rig")) as rig:
        yield rig


@pytest.fixture(params=["paramiko", "openssh"])
def transport(request):
    return request.param
