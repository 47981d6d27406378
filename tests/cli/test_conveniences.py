"""Mount points as volumes, other users, backups of the cache, and restore drills."""

import json
import os
import shutil
import subprocess

import pytest
from click.testing import CliRunner

from corefs_fuse.cli.main import corefs as command
from corefs_fuse.daemon import commands, control
from corefs_fuse.errors import CorefsError
from tests.forking import forked_commands
from tools.rig.site import MIB, corefs, digest_of, eventually, write_random

NOBODY = 65534


@pytest.fixture(autouse=True)
def _forked_commands():
    with forked_commands():
        yield


def test_a_mount_point_stands_for_its_volume(local, tmp_path):
    local.mount()
    (link := tmp_path / "link").symlink_to(local.mountpoint)
    for place in (local.mountpoint, f"{local.mountpoint}/", link):
        assert json.loads(corefs("status", place, "--json").stdout)["volume"] == str(local.volume)
    corefs("snapshot", "create", local.mountpoint, "first")
    assert "first" in local.run("snapshot list").stdout
    assert corefs("key", local.mountpoint).stdout == local.run("key").stdout
    (local.mountpoint / "inside").mkdir()
    refused = corefs("status", local.mountpoint / "inside", expect=3).stderr
    assert f"lies in a mount of {local.volume}" in refused and "init" not in refused


def test_another_user_is_told_whose_volume_it_is(local):
    local.mount()
    os.seteuid(NOBODY)
    try:
        result = CliRunner().invoke(command, ["snapshot", "list", str(local.volume)])
        with pytest.raises(CorefsError, match="belongs to another user"):
            control.ask(local.volume, commands.About())
    finally:
        os.seteuid(0)
    assert result.exit_code == 1
    assert "belongs to another user. Run as that user: sudo -u '#0'" in result.stderr


def test_backups_pass_over_the_cache_and_a_drill_reads_the_hosts(local, site, tmp_path):
    local.mount()
    digest = write_random(local.mountpoint / "file", 2 * MIB)
    local.unmount()

    def backup_has_cached_data():
        tar = ["tar", "-cvf", "/dev/null", "--exclude-caches", "-C", local.volume, "cache"]
        return len(subprocess.check_output(tar).splitlines()) > 2

    assert not backup_has_cached_data()
    (tag := local.volume / "cache" / "CACHEDIR.TAG").unlink()  # as an earlier release left it
    assert backup_has_cached_data()
    local.mount(warm=True)
    eventually(tag.exists)
    local.run("export", tmp_path / "drill", "--no-cache")
    assert digest_of(tmp_path / "drill" / "file") == digest
    assert "were not read" in local.run("export", tmp_path / "drill", "--no-cache").stderr
    local.unmount()

    for number in (1, 2, 3):
        shutil.rmtree(tmp_path / f"h{number}" / "blocks")
    failed = local.run("export", tmp_path / "second drill", "--no-cache", expect=1)
    assert "1 file could not be exported" in failed.stderr
    local.run("export", tmp_path / "rescued")
    assert digest_of(tmp_path / "rescued" / "file") == digest
