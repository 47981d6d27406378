import pytest

from tools.check_layers import faults_in


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("backends.x", "from corefs_fuse import units"),
        ("corefs_fuse.store.x", "from corefs_fuse.meta.tree import Tree"),
        ("corefs_fuse.meta.x", "from corefs_fuse import store"),
        ("corefs_fuse.vfs.x", "def f():\n    from ..upkeep import repair"),
        ("corefs_fuse.vfs.x", "import pyfuse3"),
        ("corefs_fuse.vfs.x", "import sqlite3"),
        ("corefs_fuse.vfs.x", "db.run(f'SELECT a FROM {table}')"),
        ("corefs_fuse.coding.x", "import os.path"),
        ("corefs_fuse.coding.x", "open('f')"),
        ("corefs_fuse.coding.x", "from backends import local"),
        ("corefs_fuse.units", "from corefs_fuse.coding import codes"),
        ("corefs_fuse.cli.x", "from tests import rig"),
        ("corefs_fuse.extra.x", ""),
    ],
)
def test_a_breach_is_found(module, source):
    assert len(list(faults_in(module, source))) == 1


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("corefs_fuse.vfs.x", "from corefs_fuse import meta, runtime, store\nimport backends"),
        ("corefs_fuse.meta.x", "import sqlite3\nq = 'DELETE FROM t'"),
        ("corefs_fuse.settings", "from corefs_fuse.coding.spec import CodeSpec"),
        ("corefs_fuse.__main__", "from corefs_fuse.cli.main import main"),
    ],
)
def test_what_points_down_passes(module, source):
    assert list(faults_in(module, source)) == []
