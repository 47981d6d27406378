"""`corefs.toml`: read as people write it, and changed without losing their comments."""

import codecs
import difflib
import fcntl
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import tomlkit

from backends.gate.times import format_time, parse_time
from corefs_fuse.durable import write_atomically
from corefs_fuse.errors import CorefsError, NewerFormat
from corefs_fuse.setting_kinds import without_password
from corefs_fuse.settings import KEYS, Key, Settings
from corefs_fuse.small_files import read_small

FORMAT = 1

_HEADING = """\
# This client's settings. Edit them here or with `corefs config`; a running mount follows.
# Write sizes, rates and durations like "1.5 GiB", "10MB/s" and "15m".
"""
_AS_OF = "as_of"  # It is no setting, as it cannot change. Earlier releases refuse it.
_MAX_BYTES = 64 * 1024
# Parsing a line takes time by the square of its length, and of the parts of a dotted name.
_MAX_LINE_CHARACTERS, _MAX_DOTS = 8192, 500
_MAX_PARSES = 2 * len(KEYS)  # the file is parsed again for each line that needs quotes
_UNQUOTED = re.compile(r"(\s*[\w.-]+\s*=\s*)([\w./~:\[][\w./~:,\[\]\s-]*?)(\s+#.*|\s*)")


def _decode(path: Path) -> str:
    try:
        content = read_small(path, _MAX_BYTES)
    except OSError as error:
        raise CorefsError(
            f"{path} cannot be read: {error.strerror}. Restore it, or make it an empty file."
        ) from None
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise CorefsError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
    if "\0" in text:
        raise CorefsError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return re.sub(r"\r\n?", "\n", text)


def _lines(path: Path, text: str) -> list[str]:
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > _MAX_LINE_CHARACTERS or line.count(".") > _MAX_DOTS:
            raise CorefsError(
                f"{path}, line {number}: a line may have {_MAX_LINE_CHARACTERS} characters, of "
                f"which {_MAX_DOTS} dots. Shorten it."
            )
    return lines


def _parse(path: Path) -> tuple[list[str], dict[str, Any]]:
    """Return the lines, with quotes put around values such as 15m, and what they say."""
    lines = _lines(path, _decode(path))
    for _ in range(_MAX_PARSES):
        try:
            return lines, dict(_flatten(tomllib.loads("\n".join(lines))))
        except RecursionError:
            raise CorefsError(f"{path} is nested too deeply to be settings. Restore it.") from None
        except ValueError as error:
            place = re.search(r"at line (\d+)", str(error))
            number = int(place[1]) if place else len(lines)
            line = lines[number - 1]
            if "\xa0" in line:  # comes with text pasted from a web page
                lines[number - 1] = line.replace("\xa0", " ")
                continue
            if unquoted := _UNQUOTED.fullmatch(line):
                lines[number - 1] = '{}"{}"{}'.format(*unquoted.groups())
                continue
            cause = str(error).partition(" (at ")[0]
            raise CorefsError(
                f"{path}, line {number}: {cause} in {without_password(line).strip()[:80]!r}. "
                'Write each setting once, as key = "value" with straight quotes.'
            ) from None
    raise CorefsError(f"{path} has more entries than there are settings. Restore it, or empty it.")


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict) and prefix + name not in KEYS:
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _line_of(name: str, lines: list[str]) -> int:
    """Parsers keep no positions, so find the shortest beginning of the file that has the key."""
    word = name.rpartition(".")[2]
    likely = (count for count, line in enumerate(lines, 1) if word in line.partition("#")[0])
    for count in islice(likely, _MAX_PARSES):
        with suppress(ValueError):
            if name in dict(_flatten(tomllib.loads("\n".join(lines[:count])))):
                return count
    return len(lines)


def find_key(name: str) -> Key:
    """Raise ValueError with a suggestion if there is none of that name."""
    if name in KEYS:
        return KEYS[name]
    word = name.lower().rpartition(".")[2]
    close = difflib.get_close_matches(name.lower(), KEYS, 1, 0.8)
    close += [key for key in KEYS if key.rpartition(".")[2] == word]
    close += difflib.get_close_matches(name.lower(), KEYS, 1, 0.55)
    hint = f"Did you mean {close[0]}?" if close else f"The settings are {', '.join(KEYS)}."
    raise ValueError(f"{without_password(name)[:80]!r} is not a setting. {hint}")


def _check_format(path: Path, found: object) -> None:
    if not re.fullmatch("[1-9][0-9]{0,8}", str(found)):
        raise CorefsError(f"{path}: {found!r} is not a format. Write format = {FORMAT}.")
    if (version := int(str(found))) > FORMAT:
        raise NewerFormat(str(path), version)


def _interpret(path: Path, lines: list[str], values: dict[str, Any]) -> Settings:
    _check_format(path, values.pop("format", FORMAT))
    settings = Settings()
    for name, value in values.items():
        try:
            if name == _AS_OF:
                settings.as_of_us = parse_time(str(value))
                continue
            key = find_key(name)
            setattr(settings, key.field, key.read(value))
        except ValueError as error:
            raise CorefsError(f"{path}, line {_line_of(name, lines)}: {error}") from None
    settings.ssh_config = _beside(path, settings.ssh_config)
    settings.cache_directory = _beside(path, settings.cache_directory)
    return settings


def _beside(path: Path, other: str) -> str:
    """A relative path starts at the volume directory."""
    return other and str(path.absolute().parent / os.path.expanduser(other))


def load(path: Path) -> Settings:
    """What the file leaves out has its default."""
    return _interpret(path, *_parse(path))


def create(path: Path, settings: Settings) -> None:
    """Write every setting, each under a comment that explains it."""
    text, open_table = f"{_HEADING}format = {FORMAT}\n\n", ""
    if settings.as_of_us is not None:
        text += "# This directory shows the volume as it was then, and only reads.\n"
        text += f'{_AS_OF} = "{format_time(settings.as_of_us)}"\n\n'
    for key in KEYS.values():
        table, _, word = key.name.rpartition(".")
        if table != open_table:
            text, open_table = f"{text}\n[{table}]\n", table
        value = key.read(key.show(settings))
        line = f"{word} = {tomlkit.item(key.kind.write(value)).as_string()}"
        unset = key.recent and value == getattr(Settings(), key.field)
        text += f"# {key.meaning}\n{'# ' * unset}{line}\n"
    write_atomically(path.resolve(), text)


def _store(document: tomlkit.TOMLDocument, name: str, value: object) -> None:
    table, _, word = name.rpartition(".")
    if not table or name in document:
        document[name] = value
    else:
        document.setdefault(table, tomlkit.table())[word] = value


def change(path: Path, changes: Mapping[str, str]) -> Settings:
    """Make all the changes, or none. A change may also mend a faulty value in the file."""
    try:
        values = {name: find_key(name).read(text) for name, text in changes.items()}
    except ValueError as error:
        raise CorefsError(f"{error} Nothing was changed.") from None
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        fcntl.flock(directory, fcntl.LOCK_EX)
        lines, old_values = _parse(path)
        _interpret(path, lines, {n: v for n, v in old_values.items() if n not in values})
        document = tomlkit.parse("\n".join(lines).removesuffix("\n") + "\n")
        for name, value in values.items():
            _store(document, name, KEYS[name].kind.write(value))
        text = tomlkit.dumps(document)
        settings = _interpret(path, _lines(path, text), dict(_flatten(tomllib.loads(text))))
        write_atomically(path.resolve(), text)
    finally:
        os.close(directory)
    return settings
