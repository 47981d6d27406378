"""Log records and the files that hold them. A record's body is opaque here."""

import hashlib
import hmac
import re
import struct
from contextlib import suppress
from typing import NamedTuple

import zstandard

from backends.contract import Buffer
from corefs_fuse.errors import CorefsError, KeyReplaced, Malformed, NewerFormat
from corefs_fuse.formats import FIRST_FORMAT, NEWEST_FORMAT, REKEYED_FORMAT
from corefs_fuse.store.identity import LOG_DIRECTORY
from corefs_fuse.store.keys import SEAL_OVERHEAD_BYTES, TAG_BYTES, Keys, Secret, keyring_bytes

MAX_FILE_BYTES = 2**30
# corefs 0.1 and 0.2 put the whole log in one file, with the record that takes it over this limit.
MAX_LOG_BYTES = MAX_FILE_BYTES * 3 // 4
MAX_RECORD_BYTES = 192 * 2**20  # it may have the whole backlog, for which writes stop at 128 MiB
_MAX_BODY_BYTES = MAX_RECORD_BYTES - 2**20  # which leaves room for any header
NO_PARENT = bytes(16)

_MAGIC = b"corefsLG"
_FRAME = struct.Struct(">8sHI")
_PLACE = struct.Struct(">16sQ16s")
# A record under a later key than the first begins with its frame, generation and place in clear.
_REKEYED_MAGIC = b"corefsLK"
_EITHER_MAGIC = b"corefsL"
_GENERATION = struct.Struct(">I")
_PLACE_AT = _FRAME.size + _GENERATION.size
_TAGS_AT = _PLACE_AT + _PLACE.size
_BARRIER_FRAME = _FRAME.pack(_MAGIC, REKEYED_FORMAT, SEAL_OVERHEAD_BYTES)
_MAX_BAD_FRAMES = 16
_FILE_NAME = re.compile(r"([0-9a-f]{32})-([0-9a-f]{8})-([0-9a-f]{16})")


class Record(NamedTuple):
    ballot: int  # of the writer that made it
    seq: int
    id: bytes  # a hash of the frame
    parent: bytes
    frame: bytes  # as stored

    @property
    def rank(self) -> tuple[int, int]:
        """Of two logs, the one whose last record ranks higher holds all that is committed."""
        return self.ballot, self.seq

    @property
    def version(self) -> int:
        return int(_FRAME.unpack_from(self.frame)[1])

    @property
    def generation(self) -> int:
        """Of the key that it was made under."""
        return _generation(self.frame)

    def follows(self, other: "Record") -> bool:
        return self.parent == other.id and self.seq == other.seq + 1


def _generation(frame: bytes) -> int:
    rekeyed = frame.startswith(_REKEYED_MAGIC) and len(frame) >= _TAGS_AT
    return int(_GENERATION.unpack_from(frame, _FRAME.size)[0]) if rekeyed else 0


def _record_id(frame: bytes) -> bytes:
    return hashlib.sha256(frame).digest()[:16]


def _tag(key: Secret, frame: bytes) -> bytes:
    """It proves a record's place to the holder of a retired key, who can read no more of it."""
    return key.derive(b"replaced", frame[:_TAGS_AT])[:TAG_BYTES]


def _keyring_at(generation: int) -> int:
    return _TAGS_AT + generation * TAG_BYTES + len(_BARRIER_FRAME) + SEAL_OVERHEAD_BYTES


def _body_at(generation: int) -> int:
    return _keyring_at(generation) + keyring_bytes(generation)


def _rekeyed_header(keys: Keys, version: int, place: bytes, body_bytes: int) -> bytes:
    rest_bytes = _body_at(keys.generation) - _FRAME.size + body_bytes + SEAL_OVERHEAD_BYTES
    start = _FRAME.pack(_REKEYED_MAGIC, version, rest_bytes) + _GENERATION.pack(keys.generation)
    retired = [Secret(each.master) for each in keys.retired]
    tags = [_tag(key, start + place) for key in retired]
    # corefs 0.1 and 0.2 take all this for damage, and look for the next record. They find this
    # empty one under the only key that they can have, and stop at its version.
    barrier = _BARRIER_FRAME + retired[0].seal(b"record", b"", _BARRIER_FRAME)
    return b"".join([start, place, *tags, barrier, keys.keyring()])


def require_fit(body: bytes) -> None:
    """Raise unless readers would accept a record of this body."""
    if len(body) > _MAX_BODY_BYTES and len(zstandard.compress(body, 1)) > _MAX_BODY_BYTES:
        raise CorefsError(
            "The changes that wait are too large for one record of the log, and cannot be "
            "stored. Copy the changed files out with `corefs export`."
        )


def make_record(
    keys: Keys, ballot: int, previous: Record | None, body: bytes, version: int = FIRST_FORMAT
) -> Record:
    # The version never falls: a reader that is too old may look at the last record alone.
    version = max(version, previous.version) if previous else version
    seq, parent = (previous.seq + 1, previous.id) if previous else (1, NO_PARENT)
    place, plaintext = _PLACE.pack(ballot.to_bytes(16), seq, parent), zstandard.compress(body, 1)
    if keys.generation:
        header = _rekeyed_header(keys, version, place, len(plaintext))
    else:
        plaintext = place + plaintext
        header = _FRAME.pack(_MAGIC, version, len(plaintext) + SEAL_OVERHEAD_BYTES)
    frame = header + keys.seal(b"record", plaintext, header)
    return Record(ballot, seq, _record_id(frame), parent, frame)


def _unseal(keys: Keys, frame: bytes) -> tuple[bytes, memoryview]:
    """Return a record's place and its compressed body."""
    generation = _generation(frame)
    start = _body_at(generation) if generation else _FRAME.size
    key = keys.of_generation(generation)
    plaintext = memoryview(key.unseal(b"record", memoryview(frame)[start:], frame[:start]))
    if (version := _FRAME.unpack_from(frame)[1]) > NEWEST_FORMAT:
        if key is keys:
            raise NewerFormat("The volume's log", version)
        raise Malformed("a record under a retired key has a later version than its successors")
    if generation:
        return frame[_PLACE_AT:_TAGS_AT], plaintext
    if len(plaintext) < _PLACE.size:
        raise Malformed("a record is empty")
    return bytes(plaintext[: _PLACE.size]), plaintext[_PLACE.size :]


def _has_tag(key: Secret, generation: int, frame: bytes) -> bool:
    at = _TAGS_AT + generation * TAG_BYTES
    return hmac.compare_digest(frame[at : at + TAG_BYTES], _tag(key, frame))


def parse_record(keys: Keys, frame: bytes) -> Record:
    """A record under a later key counts too, so that it outranks others, but has no `body_of`."""
    if _generation(frame) <= keys.generation:
        place, _body = _unseal(keys, frame)
    elif not _has_tag(keys, keys.generation, frame):
        raise Malformed("a record under a later key failed authentication")
    elif len(frame) != _FRAME.size + _FRAME.unpack_from(frame)[2]:
        raise Malformed("a record under a later key is cut short")
    else:
        place = frame[_PLACE_AT:_TAGS_AT]
    ballot, seq, parent = _PLACE.unpack(place)
    return Record(int.from_bytes(ballot), seq, _record_id(frame), parent, frame)


def body_of(keys: Keys, record: Record) -> bytes:
    """Raise `KeyReplaced` for a record under a key that this process lacks."""
    if record.generation <= keys.generation:
        return _decompressed(_unseal(keys, record.frame)[1])
    if keys.successor and record.generation == keys.successor.generation:
        with suppress(Malformed):  # another client may have tried a change at the same time
            return _decompressed(_unseal(keys.successor, record.frame)[1])
    raise KeyReplaced


def _decompressed(body: memoryview) -> bytes:
    try:
        return zstandard.decompress(body)
    except zstandard.ZstdError as error:
        raise Malformed(f"a record cannot be decompressed: {error}") from None


def _require_in_time(keys: Keys, record: Record) -> None:
    """A retired key makes nothing that comes after, or outranks, the last record it had made."""
    if record.generation < keys.generation:
        retired = keys.retired[record.generation]
        if record.ballot > retired.last_ballot or record.seq > retired.last_seq:
            raise Malformed("a record was made under a key that had been replaced")


class Scan(NamedTuple):
    """What a log file holds."""

    chain: list[Record]  # unbroken from the start of the file
    strays: list[Record]  # authentic records beyond damage


class Scanner:
    """Finds the records in a file that is read a stretch at a time."""

    def __init__(self, keys: Keys) -> None:
        self.found = Scan([], [])
        self.doubtful_bytes = 0  # of the frames since the first damage
        self._keys = keys
        self._bad_frames = 0

    def take(self, data: bytes, beyond_bytes: int = 0) -> tuple[int, int] | None:
        """Scan a stretch, after which the file has so much more.

        Return where in it the scan goes on, and the least that must be read from there. Return
        None if there is no more to find.
        """
        chain, strays = self.found
        offset = 0
        while 0 <= offset <= len(data) - _FRAME.size and self._bad_frames < _MAX_BAD_FRAMES:
            size_bytes = _FRAME.size + _FRAME.unpack_from(data, offset)[2]
            end = offset + size_bytes
            plausible = data.startswith(_EITHER_MAGIC, offset) and size_bytes <= MAX_RECORD_BYTES
            if plausible and len(data) < end <= len(data) + beyond_bytes:
                return offset, size_bytes
            record = self._parse(data[offset:end]) if plausible and end <= len(data) else None
            if not record and offset and beyond_bytes:
                return offset, _FRAME.size  # to search a whole stretch for the next record
            if not record:
                self._bad_frames += 1
                self.doubtful_bytes += min(end, len(data)) - offset
                found = data.find(_EITHER_MAGIC, offset + 1)
                offset = end if found < 0 and plausible and end <= len(data) else found
                continue
            if (chain and not record.follows(chain[-1])) or self._bad_frames or strays:
                strays.append(record)
                self.doubtful_bytes += size_bytes
            else:
                chain.append(record)
            offset = end
        goes_on = beyond_bytes and offset >= 0 and self._bad_frames < _MAX_BAD_FRAMES
        return (offset, _FRAME.size) if goes_on else None

    def _parse(self, frame: bytes) -> Record | None:
        with suppress(Malformed):
            _require_in_time(self._keys, record := parse_record(self._keys, frame))
            return record
        return None


def scan(keys: Keys, content: Buffer) -> Scan:
    scanner = Scanner(keys)
    scanner.take(bytes(content))
    return scanner.found


def keys_in(master: bytes, content: Buffer) -> Keys | None:
    """The keys that go with one, if a log file has a record that was made under it.

    Raise `KeyReplaced` if the file only shows it to be a retired one.
    """
    data, key, replaced = bytes(content), Secret(master), False
    offset = len(data)
    # Each try at a frame may cost its length, which a host is free to overstate.
    budget_bytes = 4 * len(data)
    while budget_bytes > 0 and (offset := data.rfind(_REKEYED_MAGIC, 0, offset)) >= 0:
        generation = _generation(data[offset : offset + _TAGS_AT])
        header = data[offset : offset + _body_at(generation)]
        budget_bytes -= len(header)
        with suppress(Malformed):
            return Keys.from_keyring(master, header[_keyring_at(generation) :])
        replaced |= _tag(key, header) in header
    if replaced:
        raise KeyReplaced
    return None


class LogFile(NamedTuple):
    """Files sort in the order in which they were begun."""

    ballot: int
    number: int
    first_seq: int

    @property
    def path(self) -> str:
        return f"{LOG_DIRECTORY}/{self.ballot:032x}-{self.number:08x}-{self.first_seq:016x}"


def parse_file_name(name: str) -> LogFile | None:
    match = _FILE_NAME.fullmatch(name)
    return LogFile(*(int(part, 16) for part in match.groups())) if match else None
