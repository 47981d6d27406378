"""Files that are too large or too deep, in the volume directory or on a host."""

import os
from types import SimpleNamespace

import pytest

from corefs_fuse.errors import CorefsError
from corefs_fuse.volume.pin_list import PinList


@pytest.mark.parametrize("name", ["key", "members.json", "corefs.toml"])
def test_a_huge_file_in_the_volume_directory_is_refused_by_name(local, name):
    os.truncate(local.volume / name, 2**32)
    refusal = local.run("gc", expect=1).stderr
    assert name in refusal and "larger than its limit" in refusal


def test_nested_members_are_refused(local):
    (local.volume / "members.json").write_text("[" * 100_000)
    assert "nested too deeply" in local.run("gc", expect=1).stderr


def test_huge_files_that_can_be_made_anew_are_passed_over(local):
    for name in ("closed", "in-use", "pinned.json"):
        (local.volume / name).touch()
        os.truncate(local.volume / name, 2**32)
    assert local.status()["state"] == "healthy"


@pytest.mark.parametrize(
    "text",
    ["[" * 100_000, f'[{{"path": "/a", "ino": {2**70}}}]', '[{"path": "\\ud800", "ino": 3}]'],
    ids=["nested", "large number", "no path"],
)
def test_pins_that_cannot_be_are_refused(tmp_path, text):
    (path := tmp_path / "pins.json").write_text(text)
    with pytest.raises(CorefsError, match="pin the paths again"):
        PinList(path, SimpleNamespace(unseal=bytes), None, None).read()


def test_a_huge_file_under_a_log_name_stops_nothing(local, site, tmp_path):
    site.expect("is passed over")
    with open(tmp_path / f"h1/log/{'f' * 32}-{0:08x}-{1:016x}", "wb") as file:
        file.truncate(2**30)
    local.run("gc")
    assert local.status()["can_lose"] >= 1
