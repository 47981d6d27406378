import pytest
import trio

from backends.address import parse_address
from backends.connect import SshOptions, open_host
from tests.backends.conformance import HostConformance
from tests.backends.meddler import meddled_host
from tests.backends.support import NO_EXTENSIONS

AWKWARD_PATH = '/not there/it\'s "$HOME" `x`'

KINDS = {
    "paramiko": {},
    "openssh": {},
    "paramiko-sftp-only": {"sftp_only": True},
    "paramiko-chrooted": {"chrooted": True, "relative": True},
    "paramiko-no-python": {"no_python": True},
    "paramiko-banner-relative": {"banner": True, "relative": True},
    "paramiko-one-session": {"max_sessions": 1},
    "paramiko-no-extensions": {"without": NO_EXTENSIONS},
    "paramiko-no-gcm": {"sshd": {"Ciphers": "aes256-ctr"}},
    "paramiko-reordering": {"quirk": "reorder"},
    "openssh-banner-one-session": {"banner": True, "max_sessions": 1},
    "openssh-sftp-only-no-extensions": {"sftp_only": True, "without": NO_EXTENSIONS},
    "paramiko-gated": {"gated": True},
    "openssh-gated": {"gated": True},
    "openssh-dropbear": {"server": "dropbear"},
    "paramiko-proftpd": {"server": "proftpd"},
    "openssh-proftpd-overwriting": {"server": "proftpd", "settings": {"AllowOverwrite": "on"}},
    "paramiko-rclone": {"server": "rclone"},
    "openssh-rclone-caching": {"server": "rclone", "flags": ["--vfs-cache-mode", "writes"]},
}


class TestLocal(HostConformance):
    @pytest.fixture
    async def host(self, tmp_path, nursery):
        return await open_host(parse_address(f"{tmp_path}{AWKWARD_PATH}"), SshOptions(), nursery)


class TestSsh(HostConformance):
    @pytest.fixture(params=KINDS)
    def target(self, request, rig):
        kind = KINDS[request.param]
        server = meddled_host(rig, **kind) if "quirk" in kind else rig.add_host(**kind)
        options = SshOptions(str(rig.ssh_config), request.param.partition("-")[0])
        return parse_address(server.address + AWKWARD_PATH), options

    @pytest.fixture
    async def host(self, target):
        async with trio.open_nursery() as nursery:
            host = await open_host(*target, nursery)
            yield host
            await host.aclose()
