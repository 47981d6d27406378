import re

import pytest

from corefs_fuse.cli import demo
from corefs_fuse.demo import loopback, story
from corefs_fuse.errors import CorefsError
from tests.cli.support import refusal
from tools.rig.site import corefs, digest_of, write_random


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source" / "deep").mkdir(parents=True)
    (tmp_path / "source" / "empty").touch()
    write_random(tmp_path / "source" / "deep" / "noise", 4 * 2**20)
    return tmp_path / "source"


def test_the_demo_keeps_a_mount_until_it_is_stopped(source, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    text = corefs("demo", "--source", source, "--keep").stdout
    [top] = tmp_path.glob("corefs-demo-*")
    try:
        assert "Each is an sshd" in text
        assert re.search("(?s)DEGRADED.*2 files: every byte.*HEALTHY.*2 files: every byte", text)
        rows = re.findall(r"(\w+ \(6,\d\)) +([\d.]+)x +(\d) +(\d+)%", text)
        assert [row[:3] for row in rows] == [
            ("IA (6,3)", "2.0", "1"),
            ("IA (6,3)", "2.0", "2"),
            ("Clay (6,4)", "1.5", "1"),
        ]
        shares = [1 - int(row[3]) / 100 for row in rows]
        assert shares == pytest.approx([5 / 9, 8 / 9, 5 / 8], abs=0.03)
        assert digest_of(top / "files/deep/noise") == digest_of(source / "deep/noise")
        corefs("status", top / "volume")
    finally:
        corefs("demo", "--stop", top)
    assert not top.exists()
    assert "is not a demo's directory" in refusal("demo", "--stop", source)
    assert (source / "empty").exists()


def test_without_sshd_it_says_so_and_a_wrong_byte_fails_it(source, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(loopback, "find_sshd", lambda: None)
    monkeypatch.setattr(story.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(story.signal, "signal", lambda *_: None)
    destroy = story._Demo.destroy

    def destroy_and_meddle(self, number):
        destroy(self, number)
        (source / "empty").write_text("x")

    monkeypatch.setattr(story._Demo, "destroy", destroy_and_meddle)
    with pytest.raises(CorefsError, match="empty differs"):
        demo.demo(["--source", str(source)], standalone_mode=False)
    assert "Local directories stand in" in capfd.readouterr().out
    assert not list(tmp_path.glob("corefs-demo-*"))
