import importlib.util
import subprocess
import sys

import pytest

from corefs_fuse.coding.jit import compiled


@pytest.fixture
def compile_afresh(tmp_path, monkeypatch):
    """Compiles a function as a new process would, with its cache under `tmp_path`."""
    source = tmp_path / "doubling.py"
    source.write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def load():
        spec = importlib.util.spec_from_file_location("doubling", source)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        return compiled(module.double, "i8(i8)", nogil=True)

    return load


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_a_truncated_cache_is_bypassed_and_then_rewritten(compile_afresh, tmp_path, damaged):
    compile_afresh()
    assert compile_afresh().stats.cache_hits
    (file,) = tmp_path.rglob(damaged)
    file.write_bytes(file.read_bytes()[:40])
    assert compile_afresh()(21) == 42
    compile_afresh()
    assert compile_afresh().stats.cache_hits


def test_no_cache_directory_is_writable(compile_afresh, tmp_path, monkeypatch):
    # A file in the way stops root too, as permissions would not.
    (tmp_path / "__pycache__").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "__pycache__"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    double = compile_afresh()
    assert double(21) == 42
    assert double.stats.cache_path is None


def test_opening_a_volume_does_not_import_numba():
    code = "import sys, corefs_fuse.daemon.session; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
