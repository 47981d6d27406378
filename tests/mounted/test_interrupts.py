"""Signals to programs whose calls wait for hosts."""

import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tools.rig.site import MIB, digest_of, eventually, write_random

PROGRAM = """
import mmap, os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGALRM, lambda *_: None)
file = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
{before}
print(flush=True)
try:
    {call}
except KeyboardInterrupt:
    os._exit(42)
"""
TIMER = "signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)"
FSYNC = "os.write(file, b'text'); os.fsync(file)"
# Python would repeat a call that gives EINTR.
BARE_FSYNC = "import ctypes; os.write(file, b'text'); os._exit(ctypes.CDLL(None).fsync(file))"
READ = "os.pread(file, 100, {} * 2**20)"
COPY = "os.execlp('cp', 'cp', sys.argv[1], sys.argv[1] + '.copy')"


@contextmanager
def calling(path, call, before=""):
    command = [sys.executable, "-c", PROGRAM.format(before=before, call=call), path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            yield process
        finally:
            process.kill()


def await_waiting(*processes, progress=tuple):
    """Return once each has been in one system call for a while, and `progress` stands still."""

    def look():
        return [progress(), *(Path(f"/proc/{each.pid}/syscall").read_text() for each in processes)]

    def stand_still():
        before = look()
        time.sleep(0.6)
        return look() == before and "running\n" not in before

    eventually(stand_still)


@contextmanager
def frozen(hosts):
    for host in hosts:
        host.freeze()
    try:
        yield
    finally:
        for host in hosts:
            host.thaw()


def test_a_signal_to_stop_ends_a_waiting_call_and_no_other_signal_does(site):
    client = site.init()
    client.configure({"hosts.patience": "2m"})
    client.mount()
    root = client.mountpoint
    digest = write_random(root / "cold", 8 * MIB)
    client.remount()
    block = "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])"
    catch = "signal.signal(signal.SIGHUP, lambda *_: None)"
    with ExitStack() as stack:
        with frozen(site.rig.hosts):
            told = [
                (stack.enter_context(calling(root / name, call, before)), number, code)
                for name, call, before, number, code in [
                    ("a", FSYNC, "", signal.SIGINT, 42),
                    ("b", FSYNC, "", signal.SIGKILL, -signal.SIGKILL),
                    ("c", BARE_FSYNC, TIMER, signal.SIGTERM, -signal.SIGTERM),
                    ("d", FSYNC, TIMER, signal.SIGHUP, -signal.SIGHUP),
                    ("cold", READ.format(3), "", signal.SIGINT, 42),
                    ("cold", COPY, "", signal.SIGINT, -signal.SIGINT),
                    ("e", BARE_FSYNC, TIMER, 0, None),
                    ("f", BARE_FSYNC, block, signal.SIGTERM, None),
                    ("g", BARE_FSYNC, catch, signal.SIGHUP, None),
                    ("cold", READ.format(0), "", 0, None),
                ]
            ]
            await_waiting(*(process for process, _, _ in told))
            for process, number, _ in told:
                process.send_signal(number)
            for process, _, code in told:
                assert code is None or process.wait(5) == code
            time.sleep(0.5)
            assert [process.poll() for process, _, _ in told] == [code for _, _, code in told]
        assert [process.wait() for process, _, code in told if code is None] == [0] * 4
    client.remount()
    assert digest_of(root / "cold") == digest
    assert [(root / name).read_text() for name in "abcdefg"] == ["text"] * 7


def test_an_interrupted_write_changes_nothing_and_a_mapped_page_is_not_given_up(site):
    client = site.init()
    client.configure({"hosts.patience": "2m", "spool.limit": "16MiB"})
    client.mount()
    root = client.mountpoint
    (root / "mapped").write_bytes(b"old")
    fill = "while os.write(file, b'x' * 2**16): print(flush=True)"
    change = "memory = mmap.mmap(file, 0); memory[:] = b'new'"
    with ExitStack() as stack:
        with frozen(site.rig.hosts):
            writer = stack.enter_context(calling(root / "filler", fill))
            await_waiting(writer, progress=(root / "filler").stat)
            mapper = stack.enter_context(calling(root / "mapped", "memory.flush()", change))
            await_waiting(mapper)
            for process in (mapper, writer):
                process.send_signal(signal.SIGINT)
            assert writer.wait(5) == 42
            assert (root / "filler").stat().st_size == len(writer.stdout.read()) * 2**16
            time.sleep(0.5)
        mapper.wait()
    client.remount()
    assert (root / "mapped").read_bytes() == b"new"
