"""The story that `corefs demo` tells, with the ordinary commands, on six hosts of its own."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from corefs_fuse.daemon import mount_table
from corefs_fuse.demo.loopback import LoopbackError, LoopbackHosts, stop_detached
from corefs_fuse.errors import CorefsError
from corefs_fuse.mount import mountpoints
from corefs_fuse.units import count, format_size

_HOSTS = 6
_FIRST_CODE, _CLAY_CODE = "IA (6,3)", "Clay (6,4)"  # what `init` and `recode` pick for them
_ROW = "  {:<12}{:>6}{:>12}{:>16}"
_MARKER = "corefs-demo"
_SKIPPED = ("site-packages", "dist-packages", "__pycache__", "test")


class Narrator(NamedTuple):
    """Shows the story to the user."""

    say: Callable[..., None]  # takes lines
    heading: Callable[[str], None]


def _typed(*words: object) -> str:
    return shlex.join(["corefs", *map(str, words)])


def _run(*words: object, expect: int = 0, quiet: bool = False) -> str:
    """Run a command as the user would. If quiet, return its output in place of showing it."""
    done = subprocess.run(
        [sys.executable, "-P", "-m", "corefs_fuse", *map(str, words)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE if quiet else None,
        text=True,
        check=False,
    )
    if done.returncode != expect:
        raise CorefsError(f"The demo failed: `{_typed(*words)}` exited with {done.returncode}.")
    return done.stdout or ""


def _files_in(source: Path, skipped: tuple[str, ...]) -> list[Path]:
    found = []
    for directory, subdirectories, names in os.walk(source):
        subdirectories[:] = [name for name in subdirectories if name not in skipped]
        paths = (Path(directory, name) for name in names)
        found += [p for p in paths if os.access(p, os.R_OK) and p.is_file() and not p.is_symlink()]
    if not any(path.stat().st_size for path in found):
        raise CorefsError(f"{source} holds no data to copy. Choose another --source.")
    return [path.relative_to(source) for path in found]


def _same(original: Path, copy: Path) -> bool:
    with original.open("rb") as first, copy.open("rb") as second:
        while (piece := first.read(2**20)) == second.read(2**20):
            if not piece:
                return True
    return False


class _Demo:
    """The hosts, the volume and the scenes of one run. All lies under `top`."""

    def __init__(self, top: Path, source: Path, files: list[Path], narrator: Narrator) -> None:
        self.say, self.heading = narrator
        self.top, self.source, self.files = top, source, files
        self.volume, self.mountpoint = top / "volume", top / "files"
        self.loopback: LoopbackHosts | None = None
        self.directories: list[Path] = []  # of all hosts so far
        self.size_bytes = 0
        self.results: list[str] = []

    def corefs(self, *words: object, expect: int = 0, quiet: bool = False) -> str:
        self.say(f"$ {_typed(*words)}".replace(str(self.top), "$DEMO"))
        return _run(*words, expect=expect, quiet=quiet)

    def add_host(self) -> str:
        """Return its address."""
        if self.loopback:
            host = self.loopback.add_host()
            self.directories.append(host.directory)
            return host.address
        self.directories.append(self.top / f"host{len(self.directories) + 1}")
        return str(self.directories[-1])

    def start_hosts(self) -> None:
        self.heading(f"Start {_HOSTS} hosts in DEMO={self.top}")
        try:
            self.loopback = LoopbackHosts(self.top / "hosts", _HOSTS)
        except LoopbackError as error:
            self.say(f"No SSH hosts ({error}).", "Local directories stand in for them.")
            addresses = [self.add_host() for _ in range(_HOSTS)]
            options = []
        else:
            self.say("Each is an sshd on a loopback port, with keys made for this demo.")
            addresses = [host.address for host in self.loopback.hosts]
            self.directories = [host.directory for host in self.loopback.hosts]
            options = ["--ssh-config", str(self.loopback.ssh_config)]
        self.heading("Make a volume on them, and mount it")
        self.corefs("init", self.volume, *addresses, *options)
        self.mountpoint.mkdir()
        self.corefs("mount", self.volume, self.mountpoint)

    def release_hosts(self) -> None:
        if self.loopback:
            self.loopback.close()

    def copy_in(self) -> None:
        self.heading(f"Copy in {self.source}")
        for path in self.files:
            (self.mountpoint / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.source / path, self.mountpoint / path)
            self.size_bytes += (self.mountpoint / path).stat().st_size
        self.say(f"Copied {count(len(self.files), 'file')}, {format_size(self.size_bytes)}.")
        self.corefs("unmount", self.mountpoint)

    def destroy(self, number: int) -> None:
        if self.loopback:
            self.loopback.hosts[number].stop()
            self.loopback.hosts[number].wipe()
        else:
            shutil.rmtree(self.directories[number])

    def mount_cold(self) -> None:
        """With the cache, reading back would prove nothing about the hosts."""
        shutil.rmtree(self.volume / "cache", ignore_errors=True)
        self.corefs("mount", self.volume, self.mountpoint)

    def verify(self, expect_status: int) -> None:
        self.mount_cold()
        self.corefs("status", self.volume, expect=expect_status)
        for path in self.files:
            if not _same(self.source / path, self.mountpoint / path):
                raise CorefsError(f"The demo failed: {path} differs from the one in {self.source}.")
        self.say("", f"Read back {count(len(self.files), 'file')}: every byte is right.")

    def sent_bytes(self) -> int:
        return sum(host.sent_bytes for host in self.loopback.hosts) if self.loopback else 0

    def stored_bytes(self) -> int:
        """The blocks on the hosts' disks."""
        blocks = (path for directory in self.directories for path in directory.glob("blocks/*/*"))
        return sum(path.stat().st_size for path in blocks)

    def repair(self, code: str, *numbers: int) -> None:
        for number in numbers:
            self.corefs("host", "replace", self.volume, f"host{number + 1}", self.add_host())
        before = self.sent_bytes()
        report: dict[str, Any] = json.loads(
            self.corefs("repair", self.volume, "--json", quiet=True)
        )
        rows = {
            "rebuilt": report["rebuilt_bytes"],
            "corefs downloaded": report["downloaded_bytes"],
            "  on the wire, with SSH and logins": self.sent_bytes() - before,
            "the lower bound at this redundancy": report["lower_bound_bytes"],
            "Reed-Solomon would download": report["conventional_bytes"],
        }
        self.say(*(f"  {label:<36}{format_size(size):>10}" for label, size in rows.items() if size))
        space = self.stored_bytes() / self.size_bytes
        saved = 1 - report["downloaded_bytes"] / report["conventional_bytes"]
        self.results.append(_ROW.format(code, f"{space:.1f}x", len(numbers), f"{saved:.0%}"))

    def lose_one(self) -> None:
        self.heading("Cut off one host and wipe it, replace it, and rebuild it")
        self.destroy(0)
        self.repair(_FIRST_CODE, 0)

    def lose_two(self) -> None:
        self.heading("Destroy two more at once, and mount with nothing cached")
        self.destroy(1)
        self.destroy(2)
        self.verify(expect_status=1)
        self.corefs("unmount", self.mountpoint)
        self.heading("Replace both, and rebuild them in one pass")
        self.repair(_FIRST_CODE, 1, 2)

    def lose_one_with_clay(self) -> None:
        self.heading("Change to a Clay code, which takes less space")
        self.corefs("recode", self.volume, "--code", "clay")
        self.corefs("gc", self.volume, "--now")
        self.heading("Destroy another host, and rebuild it")
        self.destroy(3)
        self.repair(_CLAY_CODE, 3)
        self.verify(expect_status=0)

    def sum_up(self) -> None:
        self.heading("What repair saved, against Reed-Solomon in the same space")
        self.say(_ROW.format("code", "space", "hosts lost", "download saved"), *self.results)

    def explain_keeping(self) -> None:
        blocks = shlex.quote(f"{self.directories[-1]}/blocks")
        self.say(
            "",
            f"The volume stays mounted at {self.mountpoint}. Things to try:",
            f"  {_typed('status', self.volume, '--watch')}",
            f"  rm -r {blocks}/*; {_typed('scrub', self.volume)}",
            "When you are done:",
            f"  {_typed('demo', '--stop', self.top)}",
        )


def clean_up(top: Path) -> None:
    """Unmount a demo's volume, stop its hosts and delete its directory."""
    if not (top / _MARKER).is_file():
        raise CorefsError(f"{top} is not a demo's directory. Give the one that --keep named.")
    mountpoint = top / "files"
    if mount_table.volume_mounted_at(mountpoint):
        try:
            _run("unmount", mountpoint, quiet=True)
        except CorefsError:
            if mount_table.volume_mounted_at(mountpoint):
                raise CorefsError(
                    f"The demo is still mounted. Leave {mountpoint}, then run: "
                    f"{_typed('demo', '--stop', top)}"
                ) from None
    stop_detached(top / "hosts")
    shutil.rmtree(top)


def tell(source: Path | None, keep: bool, narrator: Narrator) -> None:
    """Run the demo on `source`, or else the standard library. With `keep`, leave it mounted."""
    mountpoints.require_fuse()
    skipped = () if source else _SKIPPED
    source = source or Path(sysconfig.get_path("stdlib"))
    files = _files_in(source, skipped)
    for stop_signal in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop_signal, signal.default_int_handler)
    top = Path(tempfile.mkdtemp(prefix="corefs-demo-")).resolve()
    (top / _MARKER).touch()
    run = _Demo(top, source, files, narrator)
    with ExitStack() as cleanup:
        cleanup.callback(run.release_hosts)
        cleanup.callback(clean_up, top)
        run.start_hosts()
        run.copy_in()
        run.lose_one()
        run.lose_two()
        run.lose_one_with_clay()
        run.sum_up()
        if keep:
            if run.loopback:
                run.loopback.detach()
            cleanup.pop_all()
            return run.explain_keeping()
    narrator.say("", "The demo passed, and has cleaned up after itself.")
