"""The released version of corefs, taken from git, to try against the volumes of this one.

old = released(client)       the same volume directory and mount point
old.run("gc", expect=1)
"""

import atexit
import copy
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from tools.rig.site import Client

RELEASED_COMMIT = "732c7f9"
FIRST_SHARING_COMMIT = "bf18ddb"  # 0.2
REFUSAL = "has format 2, which is newer than this corefs knows"


@cache
def program_at(commit: str) -> tuple[str, ...]:
    """The command `corefs`, as it was at a commit."""
    tree = tempfile.mkdtemp(prefix="corefs-released-")
    atexit.register(shutil.rmtree, tree, ignore_errors=True)
    extract(commit, Path(tree))
    return program_in(Path(tree))


def extract(commit: str, tree: Path) -> None:
    command = ["git", "archive", commit, "corefs_fuse", "backends"]
    checkout = Path(__file__).parents[2]
    archive = subprocess.run(command, cwd=checkout, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)


def program_in(tree: Path) -> tuple[str, ...]:
    # -P leaves out the working directory, which may be the checkout.
    return "env", f"PYTHONPATH={tree}", sys.executable, "-P", "-m", "corefs_fuse"


def released(client: Client, commit: str = RELEASED_COMMIT) -> Client:
    """A client whose commands a released version runs."""
    if (client.volume / "corefs.toml").exists():
        client.use_defaults(dedup=False)
    twin = copy.copy(client)
    twin.program = program_at(commit)
    return twin
