"""Where the log goes: to standard error, which for a background mount is a bounded file."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from corefs_fuse.units import printable

MAX_LOG_BYTES = 2**20
_TIME_FORMAT = "%Y-%m-%d %H:%M:%S"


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


class _Appender(logging.Handler):
    def __init__(self, file: Path) -> None:
        super().__init__()
        self.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s", _TIME_FORMAT))
        self._file = file

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError), self._file.open("a", encoding="utf-8") as file:
            file.write(self.format(record) + "\n")


@contextmanager
def keeping(logger: logging.Logger, file: Path) -> Iterator[None]:
    """Put what one logger says in a mount's log file, for a command that has no log of its own."""
    handler, level = _Appender(file), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = True


def log_to_stderr(level: int, file: Path | None = None) -> None:
    """`file` is where standard error leads, if it is ours to keep short."""
    handler = _Handler(file)
    stamp = "" if "JOURNAL_STREAM" in os.environ and not file else "%(asctime)s "
    handler.setFormatter(_Formatter(f"{stamp}%(levelname)s %(message)s", _TIME_FORMAT))
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    for name in ("corefs_fuse", "backends"):
        logging.getLogger(name).setLevel(level)
    # Its failures reach the log anyway, once, with the name of the host.
    logging.getLogger("paramiko").setLevel(logging.CRITICAL)
