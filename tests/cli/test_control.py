"""What passes through the control socket is checked on both sides."""

import json

import pytest

from corefs_fuse.daemon import client, commands, control
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import to_json
from tests.cli.support import HOSTILE, host_row, report_of
from tools.rig.released import released


def test_a_report_comes_out_as_it_went_in():
    report = report_of(hosts=[host_row(HOSTILE)], files_at_risk=[HOSTILE])
    assert json.loads(to_json(commands.Status().decode_result(report))) == report


def test_an_answer_of_the_wrong_shape_is_an_error_with_a_remedy():
    with pytest.raises(CorefsError, match=r"can_lose.*start that again"):
        commands.Status().decode_result(report_of(can_lose="two"))


def test_a_mount_refuses_arguments_that_it_does_not_know(local):
    local.mount()
    for args in ({"at_once": "yes"}, {"sooner": True}):
        with pytest.raises(CorefsError, match="The request `gc` is not understood"):
            control.request(local.volume, "gc", args)
    assert control.ask(local.volume, commands.Gc()).waiting_bytes == 0


def test_a_command_says_why_it_waits_for_a_mount_that_has_lost_its_socket(local, monkeypatch):
    monkeypatch.setattr(client, "_SOCKET_PATIENCE_S", 0)
    local.mount()
    (local.volume / control.SOCKET_NAME).unlink()

    def follow(advice):
        assert "unmount it" in advice
        local.unmount()

    assert client.status(local.volume, [], client.User(on_warning=follow)).state == "healthy"


class FromTheFuture(commands.Command[None]):
    NAME = "foretell"


def test_commands_work_with_a_mount_of_the_released_version(local):
    released(local).mount()
    (local.mountpoint / "file").write_bytes(bytes(2**18))
    assert local.json("scrub")["repair"]["broken_logs"] == []
    assert local.json("gc")["skipped_hosts"] == []
    assert local.status()["hosts"][0]["whole_log"] is None
    with pytest.raises(CorefsError, match="earlier corefs, which has no `foretell`"):
        client.call(local.volume, FromTheFuture(), client.User())
    local.unmount()
