"""`corefs demo`: the whole story on six hosts of its own, told with the ordinary commands."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from corefs_fuse.cli.output import count, say
from corefs_fuse.cli.params import typed
from corefs_fuse.errors import CorefsError
from corefs_fuse.mount import mountpoints
from corefs_fuse.units import format_size

if TYPE_CHECKING:
    from corefs_fuse.cli.loopback import LoopbackHosts

_HOSTS, _LOST = 6, 2
_MARKER = "corefs-demo"
_SKIPPED = ("site-packages", "dist-packages", "__pycache__", "test")


def _step(title: str) -> None:
    click.secho(f"\n== {title}", bold=True)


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
        raise CorefsError(f"The demo failed: `{typed(*words)}` exited with {done.returncode}.")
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
    def __init__(self, top: Path, source: Path, files: list[Path]) -> None:
        self.top, self.source, self.files = top, source, files
        self.volume, self.mountpoint = top / "volume", top / "files"
        self.loopback: LoopbackHosts | None = None
        self.addresses: list[str] = []

    def corefs(self, *words: object, expect: int = 0, quiet: bool = False) -> str:
        say(f"$ {typed(*words)}".replace(str(self.top), "$DEMO"))
        return _run(*words, expect=expect, quiet=quiet)

    def start_hosts(self) -> None:
        from corefs_fuse.cli.loopback import LoopbackError, LoopbackHosts

        _step(f"Start {_HOSTS} hosts in DEMO={self.top}")
        try:
            self.loopback = LoopbackHosts(self.top / "hosts", _HOSTS)
        except LoopbackError as error:
            say(f"No SSH hosts ({error}).", "Local directories stand in for them.")
            self.addresses = [str(self.top / f"host{n + 1}") for n in range(_HOSTS)]
            options = []
        else:
            say("Each is an sshd on a loopback port, with keys made for this demo.")
            self.addresses = [host.address for host in self.loopback.hosts]
            options = ["--ssh-config", str(self.loopback.ssh_config)]
        _step("Make a volume on them, and mount it")
        self.corefs("init", self.volume, *self.addresses, *options)
        self.mountpoint.mkdir()
        self.corefs("mount", self.volume, self.mountpoint)

    def release_hosts(self) -> None:
        if self.loopback:
            self.loopback.close()

    def copy_in(self) -> None:
        _step(f"Copy in {self.source}")
        size_bytes = 0
        for path in self.files:
            (self.mountpoint / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.source / path, self.mountpoint / path)
            size_bytes += (self.mountpoint / path).stat().st_size
        say(f"Copied {count(len(self.files), 'file')}, {format_size(size_bytes)}.")
        self.corefs("unmount", self.mountpoint)

    def destroy(self, number: int) -> None:
        if self.loopback:
            self.loopback.hosts[number].stop()
            self.loopback.hosts[number].wipe()
        else:
            shutil.rmtree(self.addresses[number])

    def mount_cold(self) -> None:
        """With the cache, reading back would prove nothing about the hosts."""
        shutil.rmtree(self.volume / "cache", ignore_errors=True)
        self.corefs("mount", self.volume, self.mountpoint)

    def lose_hosts(self) -> None:
        _step(f"Cut off {_LOST} hosts and wipe them, then mount with nothing cached")
        for number in range(_LOST):
            self.destroy(number)
        self.mount_cold()
        self.corefs("status", self.volume, expect=1)
        self.verify()
        self.corefs("unmount", self.mountpoint)

    def verify(self) -> None:
        for path in self.files:
            if not _same(self.source / path, self.mountpoint / path):
                raise CorefsError(f"The demo failed: {path} differs from the one in {self.source}.")
        say("", f"Read back {count(len(self.files), 'file')}: every byte is right.")

    def sent_bytes(self) -> int:
        return sum(host.sent_bytes for host in self.loopback.hosts) if self.loopback else 0

    def repair(self) -> None:
        _step("Replace both, and rebuild them in one pass")
        for number in range(_LOST):
            spare = str(self.top / f"host{_HOSTS + number + 1}")
            new = self.loopback.add_host().address if self.loopback else spare
            self.corefs("host", "replace", self.volume, f"host{number + 1}", new)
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
        say(*(f"  {label:<36}{format_size(size):>10}" for label, size in rows.items() if size))
        self.mount_cold()
        self.corefs("status", self.volume)
        self.verify()


def _clean_up(top: Path) -> None:
    from corefs_fuse.cli.loopback import stop_detached

    mountpoint = top / "files"
    if mountpoints.volume_mounted_at(mountpoint):
        try:
            _run("unmount", mountpoint, quiet=True)
        except CorefsError:
            if mountpoints.volume_mounted_at(mountpoint):
                raise CorefsError(
                    f"The demo is still mounted. Leave {mountpoint}, then run: "
                    f"{typed('demo', '--stop', top)}"
                ) from None
    stop_detached(top / "hosts")
    shutil.rmtree(top)


def _explain_keeping(run: _Demo) -> None:
    say("", f"The volume stays mounted at {run.mountpoint}. Things to try:")
    host = run.loopback.hosts[-1].directory if run.loopback else run.addresses[-1]
    say(
        f"  {typed('status', run.volume, '--watch')}",
        f"  rm -r {shlex.quote(f'{host}/blocks')}/*; {typed('scrub', run.volume)}",
        "When you are done:",
        f"  {typed('demo', '--stop', run.top)}",
    )


@click.command()
@click.option("--keep", is_flag=True, help="Leave the volume mounted, to play with.")
@click.option(
    "--source",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="The directory to copy in. By default, Python's standard library.",
)
@click.option(
    "--stop",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="Clean up after --keep.",
)
def demo(keep: bool, source: Path | None, stop: Path | None) -> None:
    """See corefs at work, with no hosts of your own.

    Starts six SSH hosts on this machine, copies files in, destroys two hosts, verifies every
    file, repairs, and cleans up. It touches nothing in ~/.ssh.

    \b
    Example:
      corefs demo --keep
    """
    if stop:
        if not (stop / _MARKER).is_file():
            raise CorefsError(f"{stop} is not a demo's directory. Give the one that --keep named.")
        _clean_up(stop)
        return say(f"Removed {stop}.")
    mountpoints.require_fuse()
    skipped = () if source else _SKIPPED
    source = source or Path(sysconfig.get_path("stdlib"))
    files = _files_in(source, skipped)
    for stop_signal in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop_signal, signal.default_int_handler)
    run = _Demo(Path(tempfile.mkdtemp(prefix="corefs-demo-")).resolve(), source, files)
    with ExitStack() as cleanup:
        cleanup.callback(run.release_hosts)
        cleanup.callback(_clean_up, run.top)
        (run.top / _MARKER).touch()
        run.start_hosts()
        run.copy_in()
        run.lose_hosts()
        run.repair()
        if keep:
            if run.loopback:
                run.loopback.detach()
            cleanup.pop_all()
            return _explain_keeping(run)
    say("", "The demo passed, and has cleaned up after itself.")
