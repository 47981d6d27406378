"""Dealing with the person at the terminal: passphrases and progress bars."""

import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from corefs_fuse.cli.output import remark, warn
from corefs_fuse.daemon import client
from corefs_fuse.daemon.commands import Command, R
from corefs_fuse.errors import CorefsError
from corefs_fuse.reports import Activity
from corefs_fuse.units import format_duration, format_size

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

PASSPHRASE_VARIABLE = "COREFS_PASSPHRASE_FILE"
NEW_PASSPHRASE_VARIABLE = "COREFS_NEW_PASSPHRASE_FILE"
MAX_SECRET_BYTES = 65536
_WORTH_LINES_BYTES = 2**20


def at_terminal() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stderr))


def _passphrase_in(path: str, variable: str) -> str:
    from corefs_fuse.volume.keyfile import decode_text

    try:
        with open(path, "rb") as file:
            text = decode_text(file.read(MAX_SECRET_BYTES))
    except OSError as error:
        raise CorefsError(
            f"{variable} names {path}, which cannot be read: {error.strerror}."
        ) from None
    passphrase = text.partition("\n")[0].removesuffix("\r")
    # Bytes that are not text would all count as one character, and weaken the passphrase.
    if not passphrase or "\ufffd" in passphrase or "\0" in passphrase:
        raise CorefsError(f"{path} holds no passphrase. Put one on its first line, in UTF-8.")
    return passphrase


def _obtain(variable: str, prompt: str, twice: bool) -> str:
    if path := os.environ.get(variable):
        return _passphrase_in(path, variable)
    if not at_terminal():
        raise CorefsError(
            "A passphrase is needed, and there is no terminal to ask at. "
            f"Set {variable} to a file that holds it."
        )
    return str(click.prompt(prompt, hide_input=True, confirmation_prompt=twice, err=True))


@functools.cache
def ask_passphrase() -> str:
    return _obtain(PASSPHRASE_VARIABLE, "Passphrase", twice=False)


def ask_new_passphrase(first: bool) -> str:
    """With `first` there is no present passphrase, so its variable may name the new one."""
    if first and not os.environ.get(NEW_PASSPHRASE_VARIABLE):
        return _obtain(PASSPHRASE_VARIABLE, "Passphrase", twice=True)
    return _obtain(NEW_PASSPHRASE_VARIABLE, "New passphrase", twice=True)


def read_key(volume: Path) -> bytes:
    from corefs_fuse.volume.directory import VolumeDirectory

    directory = VolumeDirectory(volume)
    directory.require()
    return directory.read_key(ask_passphrase)


def read_key_file(file: BinaryIO) -> tuple[bytes, str]:
    """The key in a file that the user gives, and the file's text. It may be a wrapped key."""
    from corefs_fuse.volume import keyfile

    if file.isatty():
        remark("Paste the recovery key, then press Enter and Ctrl-D.")
    text = keyfile.decode_text(file.read(MAX_SECRET_BYTES))
    wrapped = keyfile.is_wrapped(text)
    return keyfile.unwrap_key(text, ask_passphrase()) if wrapped else keyfile.parse_key(text), text


def describe_activity(activity: Activity) -> str:
    left_s = activity.seconds_left
    return (
        f"{format_size(activity.done_bytes)} of {format_size(activity.total_bytes)}, "
        f"{format_size(activity.bytes_per_second)}/s"
        + ("" if left_s is None else f", {format_duration(left_s)} left")
    )


class _Bars:
    """One bar for each piece of work, from the moment there is any."""

    def __init__(self) -> None:
        self._display: Progress | None = None
        self._bars: dict[str, TaskID] = {}

    def show(self, activities: list[Activity]) -> None:
        if not self._display:
            if not activities or not sys.stderr.isatty():
                return
            from rich.console import Console
            from rich.progress import BarColumn, Progress

            columns = ("{task.description}", BarColumn(), "{task.fields[figures]}")
            self._display = Progress(
                *columns, console=Console(stderr=True), transient=True, auto_refresh=False
            )
            self._display.start()
        current = {activity.task: activity for activity in activities}
        for name in self._bars.keys() - current.keys():
            self._display.remove_task(self._bars.pop(name))
        for name, activity in current.items():
            if name not in self._bars:
                self._bars[name] = self._display.add_task(name, figures="")
            self._display.update(
                self._bars[name],
                completed=activity.done_bytes,
                total=activity.total_bytes,
                figures=describe_activity(activity),
            )
        self._display.refresh()

    def close(self) -> None:
        if self._display:
            self._display.stop()
        self._display, self._bars = None, {}


@contextmanager
def attending() -> Iterator[client.User]:
    """The user, who sees progress for as long as this lasts."""
    bars = _Bars()

    def on_warning(text: str) -> None:
        bars.close()
        warn(text)

    try:
        yield client.User(ask_passphrase, bars.show, on_warning)
    finally:
        bars.close()


@contextmanager
def showing_progress(task: str) -> Iterator[Callable[[int, int], None]]:
    """For work in this process, which reports its bytes done and in all.

    The first report says what an earlier run has done. Without a terminal, each tenth gets a line.
    """
    bars, started, tenths = _Bars(), time.monotonic(), -1
    first_bytes: int | None = None

    def report(done_bytes: int, total_bytes: int) -> None:
        nonlocal first_bytes, started, tenths
        if first_bytes is None:
            first_bytes, started = done_bytes, time.monotonic()
            if done_bytes:
                remark(f"Resuming: an earlier run has fetched {format_size(done_bytes)}.")
        rate = (done_bytes - first_bytes) / max(time.monotonic() - started, 1e-3)
        seconds_left = round((total_bytes - done_bytes) / rate) if rate else None
        activity = Activity(task, done_bytes, total_bytes, round(rate), seconds_left)
        if sys.stderr.isatty():
            bars.show([activity])
        elif total_bytes > _WORTH_LINES_BYTES and tenths < 10 * done_bytes // total_bytes:
            tenths = 10 * done_bytes // total_bytes
            remark(f"{task}: {describe_activity(activity)}")

    try:
        yield report
    finally:
        bars.close()


def call(volume: Path, command: Command[R]) -> R:
    with attending() as user:
        return client.call(volume, command, user)
