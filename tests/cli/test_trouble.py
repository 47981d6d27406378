"""Status, its advice and the exit codes, through the real commands."""

import shlex
import shutil

from tools.rig.site import corefs, write_random


def follow_advice(local, expect=1):
    [advice] = local.json("status", expect=expect)["advice"]
    corefs(*shlex.split(advice["command"])[1:])


def test_lost_logs_and_a_lost_identity_are_noticed_and_mended(local, tmp_path):
    local.mount()
    write_random(local.mountpoint / "file", 2**18)
    local.unmount()
    for name in ("h1", "h2"):
        shutil.rmtree(tmp_path / name / "log")
    assert "log on h1 is missing" in local.run("fsck", "--quick", expect=1).stdout
    checks = local.json("host check", expect=1)["hosts"]
    assert ["its log" in (each["problem"] or "") for each in checks] == [True, True, False, False]
    follow_advice(local)
    assert any((tmp_path / "h1" / "log").iterdir())

    (tmp_path / "h3" / "corefs-identity").unlink()
    follow_advice(local)
    assert local.status()["state"] == "healthy"


def test_adding_a_draining_member_by_its_name_keeps_it(local, tmp_path):
    assert "repair daemon" not in local.run("host replace", "h1", tmp_path / "h5").stdout
    local.run("host add", "h1")
    hosts = {host["name"]: host["draining"] for host in local.status()["hosts"]}
    assert hosts == dict.fromkeys(["h1", "h2", "h3", "h4", "h5"], False)
