"""Where the log goes: to standard error, which for a background mount is a bounded file."""

import logging
import os
import sys
from contextlib import suppress
from pathlib import Path

from corefs_fuse.units import printable

MAX_LOG_BYTES = 2**20


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))

    def format(self, record: logging.LogRecord) -> str:
        # Indented, so that text inside a traceback cannot pass for an entry.
        return "\n    ".join(map(printable, super().format(record).split("\n")))


class _Handler(logging.Handler):
    def __init__(self, file: Path | None) -> None:
        super().__init__()
        self._file = file

    def emit(self, record: logging.LogRecord) -> None:
        # A full disk or a closed pipe is no reason to fail the work that was being logged.
        with suppress(OSError):
            if self._file:
                _trim(self._file)
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except OSError:
            pass
        except Exception:
            self.handleError(record)


def _trim(file: Path) -> None:
    """Copy and truncate: several processes append to the file, and none need open it again."""
    if os.fstat(sys.stderr.fileno()).st_size < MAX_LOG_BYTES:
        return
    try:
        with file.open("rb") as old:
            old.seek(-MAX_LOG_BYTES, os.SEEK_END)
            file.with_name(f"{file.name}.1").write_bytes(old.read(MAX_LOG_BYTES))
    finally:
        os.ftruncate(sys.stderr.fileno(), 0)


def log_to_stderr(level: int, file: Path | None = None) -> None:
    """`file` is where standard error leads, if it is ours to keep short."""
    handler = _Handler(file)
    stamp = "" if "JOURNAL_STREAM" in os.environ and not file else "%(asctime)s "
    handler.setFormatter(_Formatter(f"{stamp}%(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    for name in ("corefs_fuse", "backends"):
        logging.getLogger(name).setLevel(level)
    # Its failures reach the log anyway, once, with the name of the host.
    logging.getLogger("paramiko").setLevel(logging.CRITICAL)
