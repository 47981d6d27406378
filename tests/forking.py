"""Runs `corefs` commands in forks of a process that has loaded its libraries already.

Loading them takes most of a short command's time, and tests/mounted runs hundreds. Each command
still is a process of its own. In a full run, those of all other tests start as a user's do.
"""

import gc
import json
import os
import select
import signal
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from unittest.mock import patch

from tools.rig import site


def _environment():
    return {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}


class Forker:
    def __init__(self, start_anew):
        self._start_anew = start_anew
        self._environment = _environment()
        self._server = None
        self._idle = threading.Lock()

    def run(self, command, timeout):
        """As `site.run_process`, which gets whatever a fork would not do in the same way."""
        ours = tuple(command[: len(site.PROGRAM)]) == site.PROGRAM
        if not (ours and _environment() == self._environment and self._idle.acquire(False)):
            return self._start_anew(command, timeout)
        try:
            with (
                NamedTemporaryFile("w+", errors="replace") as out,
                NamedTemporaryFile("w+", errors="replace") as err,
            ):
                request = [command[len(site.PROGRAM) :], os.getcwd(), out.name, err.name]
                code = self._ask(request, timeout)
                return subprocess.CompletedProcess(command, code, out.read(), err.read())
        except BaseException:
            self.close()
            raise
        finally:
            self._idle.release()

    def _ask(self, request, timeout):
        self._server = server = self._server or subprocess.Popen(
            [sys.executable, "-m", __name__],
            cwd=Path(__file__).parents[1],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            process_group=0,
        )
        server.stdin.write(json.dumps(request).encode() + b"\n")
        if not select.select([server.stdout], [], [], timeout)[0]:
            raise subprocess.TimeoutExpired(request[0], timeout)
        return int(server.stdout.readline())

    def close(self):
        """End the server and any command under way. Mounts have a session of their own."""
        if server := self._server:
            self._server = None
            os.killpg(server.pid, signal.SIGKILL)
            server.communicate()


@contextmanager
def forked_commands():
    with closing(Forker(site.run_process)) as forker, patch.object(site, "run_process", forker.run):
        yield


def _serve():
    """Return only in a fork, with its arguments."""
    for line in sys.stdin:
        args, directory, out, err = json.loads(line)
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        os.chdir(directory)
        for number, path in enumerate([os.devnull, out, err]):
            with open(path, "r+b") as file:
                os.dup2(file.fileno(), number)
        return args
    sys.exit()


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a fork would lack numpy's threads
    import backends.ssh.builtin  # noqa: F401
    import corefs_fuse.daemon.session  # noqa: F401
    from corefs_fuse.cli.main import main
    from corefs_fuse.coding.codes import warm_up

    warm_up()
    gc.freeze()
    main(_serve())
