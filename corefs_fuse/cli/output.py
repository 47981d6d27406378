"""Printing. Whatever comes from a file name or a host passes through `printable`."""

import os
import sys
from collections.abc import Iterable
from datetime import datetime

import click

from corefs_fuse.reports import CacheStatus, Gate, to_json
from corefs_fuse.units import format_duration, format_size, printable

_NOTABLE_CLOCK_ERROR_S = 30


def _echo(text: str, colour: str | None, err: bool) -> None:
    encoding = (sys.stderr if err else sys.stdout).encoding
    text = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    click.echo(
        click.style(text, fg=colour) if colour and not os.environ.get("NO_COLOR") else text, err=err
    )


def say(*lines: str) -> None:
    for line in lines:
        _echo(line, None, err=False)


def remark(text: str) -> None:
    """For the person, and not for a program that reads the output."""
    _echo(text, None, err=True)


def warn(text: str) -> None:
    _echo(f"warning: {text}", "yellow", err=True)


def warn_all(texts: Iterable[str]) -> None:
    for text in texts:
        warn(text)


def complain(text: str) -> None:
    _echo(f"corefs: {text}", "red", err=True)


def print_json(value: object, indent: int | None = 2) -> None:
    click.echo(to_json(value, indent))


def local_time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M:%S}"


def describe_gate(gate: Gate) -> str:
    text = (
        f"its gate keeps {format_duration(gate.keep_seconds)}, holds {format_size(gate.held_bytes)}"
        f", and goes back to {local_time(gate.since)}"
    )
    if abs(ahead_s := gate.clock_ahead_seconds) >= _NOTABLE_CLOCK_ERROR_S:
        text += (
            f"; its clock is {format_duration(abs(ahead_s))} {'fast' if ahead_s > 0 else 'slow'}"
        )
    return text


def describe_cache(cache: CacheStatus) -> str:
    if not cache.limit_bytes:
        return "off"
    text = f"{format_size(cache.size_bytes)} of {format_size(cache.limit_bytes)}"
    if cache.pinned_bytes:
        text += f", {format_size(cache.pinned_bytes)} pinned"
    return text if cache.hit_rate is None else f"{text}, hit rate {cache.hit_rate:.0%}"
