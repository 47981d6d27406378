"""Hosts and mounts for a long trial, left for inspection if it fails."""

import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from corefs_fuse.errors import CorefsError
from tools.rig.site import Site
from tools.rig.workload import BrokenPromise


@contextmanager
def trial_site(name: str) -> Iterator[Site]:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no mount is left behind
    directory = Path(tempfile.mkdtemp(prefix=f"corefs-{name}-"))
    try:
        with Site(directory) as site:
            yield site
    except (BrokenPromise, AssertionError, CorefsError, OSError) as error:
        sys.exit(f"FAILED: {error}\nThe hosts and the volume directory are in {directory}.")
    except KeyboardInterrupt:
        shutil.rmtree(directory)
        sys.exit("Stopped.")
    shutil.rmtree(directory)
