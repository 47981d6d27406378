"""Machine code comes from its cache whenever that is sound, and never otherwise."""

import os
import subprocess
import sys

import pytest

from corefs_fuse import machine_code
from corefs_fuse.coding.codes import warm_up

_TIMES = "define i64 @times(i64 %x) {{\n %y = mul i64 %x, {}\n ret i64 %y\n}}"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads `times` as a new process would, and tells what it makes of 21. The cache has 42."""
    (tmp_path / "source.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))

    def load(factor):
        entry = machine_code.load("times", ["source"], lambda: _TIMES.format(factor))
        return machine_code.function_at(entry, 1, nogil=True)(21)

    assert load(2) == load(3) == 42
    return load


@pytest.mark.parametrize("damage", [lambda code: code[:40], lambda code: code[:-1] + b"x"])
def test_a_damaged_cache_is_bypassed_and_then_rewritten(load, tmp_path, damage):
    (file,) = tmp_path.rglob("*.o")
    file.write_bytes(damage(file.read_bytes()))
    assert load(3) == load(4) == 63


def test_changed_source_is_compiled_anew(load, tmp_path):
    (tmp_path / "source.py").write_text("# changed")
    assert load(3) == 63


def test_code_for_another_processor_is_not_used(load, monkeypatch):
    other = machine_code.processor()._replace(name="generic", features="")
    monkeypatch.setattr(machine_code, "processor", lambda: other)
    assert load(3) == 63


def test_a_sound_file_under_the_name_of_another_is_not_used(load, tmp_path):
    (first,) = tmp_path.rglob("*.o")
    (tmp_path / "source.py").write_text("# changed")
    assert load(3) == 63
    (second,) = set(tmp_path.rglob("*.o")) - {first}
    first.replace(second)
    assert load(3) == 63


def test_code_that_another_user_left_is_not_used(load, tmp_path):
    (file,) = tmp_path.rglob("*.o")
    assert machine_code._read([file], {os.geteuid()})
    assert not machine_code._read([file], {os.geteuid() + 1})


def test_the_users_cache_stands_in_and_none_is_needed(load, tmp_path):
    # A file in the way stops root too, as permissions would not.
    (tmp_path / "__pycache__").rename(tmp_path / "away")
    (tmp_path / "__pycache__").touch()
    assert load(3) == load(4) == 63
    (tmp_path / "home").rename(tmp_path / "gone")
    (tmp_path / "home").touch()
    assert (load(4), load(5)) == (84, 105)


def test_only_the_first_process_that_codes_imports_numba():
    warm_up()
    code = (
        "import sys, corefs_fuse.daemon.session, corefs_fuse.coding.codes as codes\n"
        "codes.warm_up()\n"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
