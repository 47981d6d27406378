"""Sizes, rates, durations and names as people type and read them."""

import re

_NUMBER = r"(\d{1,20}(?:\.\d{1,20})?|\.\d{1,20})"
_PREFIXES = "kmgtp"
_SECONDS = {
    name: seconds
    for seconds, names in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        7 * 86400: "w week weeks",
        365 * 86400: "y yr yrs year years",
    }.items()
    for name in names.split()
}


def _scaled(number: str, prefix: str, binary: bool) -> float:
    power = _PREFIXES.index(prefix.lower()) + 1 if prefix else 0
    return float(number) * float((1024 if binary else 1000) ** power)


def parse_size(text: str) -> int:
    """Return bytes. `MB` is decimal; `MiB` and a bare `M` are binary."""
    match = re.fullmatch(_NUMBER + r"\s*(?:([kmgtp])(i?))?(b|bytes?)?", text.strip(), re.I)
    if not match:
        raise ValueError(f"{text!r} is not a size; write it like 500MB or 1.5 GiB")
    number, prefix, binary, unit = match.groups("")
    return round(_scaled(number, prefix, bool(binary) or not unit))


def parse_rate(text: str) -> int:
    """Return bytes per second. A capital `B` means bytes; `Mb`, `Mbit` and `Mbps` mean bits."""
    match = re.fullmatch(
        _NUMBER + r"\s*(?:([kmgtp])(i?))?(b|bytes?|bits?)?\s*(/\s*s(?:ec)?|ps)?", text.strip(), re.I
    )
    if not match:
        raise ValueError(f"{text!r} is not a rate; write it like 10MB/s or 100 Mbit/s")
    number, prefix, binary, unit, per_second = match.groups("")
    if unit == "b" and prefix.islower() and per_second != "ps":
        raise ValueError(f"{text!r} could be bits or bytes; write it like 10MB/s or 10 Mbit/s")
    bits = unit == "b" or unit.lower().startswith("bit")
    return round(_scaled(number, prefix, bool(binary) or not unit) / (8 if bits else 1))


def parse_duration(text: str) -> float:
    """Return the seconds in text such as `15m`, `1h30m` or `2 days`. A bare number is seconds."""
    plain = text.strip().lower()
    if re.fullmatch(_NUMBER, plain):
        return float(plain)
    part = _NUMBER + r"\s*([a-z]+)\s*"
    parts = re.findall(part, plain)
    if not parts or re.sub(part, "", plain) or any(unit not in _SECONDS for _, unit in parts):
        raise ValueError(f"{text!r} is not a duration; write it like 30s, 15m, 24h or 7d")
    return sum(float(number) * _SECONDS[unit] for number, unit in parts)


def format_size(size_bytes: float) -> str:
    """Return text such as `1.5 GiB`."""
    if abs(size_bytes) < 1024:
        return f"{size_bytes:.0f} B"
    for prefix in _PREFIXES.upper():
        size_bytes /= 1024
        if abs(round(size_bytes, 1)) < 1024 or prefix == "P":
            break
    return f"{size_bytes:.1f} {prefix}iB"


def format_duration(seconds: float) -> str:
    """Return the two largest units, such as `1h 30m`."""
    left = round(seconds)
    parts: list[str] = []
    for unit in "ydhms":
        whole, left = divmod(left, int(_SECONDS[unit]))
        if whole or parts:
            parts.append(f"{whole}{unit}" if whole else "")
    return " ".join(parts[:2]).strip() or "0s"


def exact_size(size_bytes: int) -> str:
    """Return the shortest text that `parse_size` reads as exactly this size."""
    texts = [f"{size_bytes} B"]
    for power, prefix in enumerate(_PREFIXES.upper(), 1):
        texts += [f"{size_bytes / 1024**power:g} {prefix}iB"] * (1024**power <= size_bytes)
        texts += [f"{size_bytes / 1000**power:g} {prefix}B"] * (1000**power <= size_bytes)
    exact = [text for text in texts if "e" not in text and parse_size(text) == size_bytes]
    return min(exact or texts[:1], key=len)


def exact_duration(seconds: float) -> str:
    """Return text in one unit that `parse_duration` reads as this time, to the millisecond."""
    for unit in "dhm":
        if seconds and seconds % _SECONDS[unit] == 0:
            return f"{seconds / _SECONDS[unit]:.0f}{unit}"
    return f"{seconds:.3f}".rstrip("0").rstrip(".") + "s"


def printable(text: str) -> str:
    """Spell out what could steer a terminal or forge a line, and bytes that are not UTF-8."""

    def spell(character: str) -> str:
        if "\udc80" <= character <= "\udcff":
            return f"\\x{ord(character) - 0xDC00:02x}"
        return character if character.isprintable() else ascii(character)[1:-1]

    return text if text.isprintable() else "".join(map(spell, text))


def count(number: int, noun: str) -> str:
    """A number with its noun, as in "1 file" and "1,024 files"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
