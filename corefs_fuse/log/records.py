"""Log records and the files that hold them. A record's body is opaque here."""

import hashlib
import re
import struct
from typing import NamedTuple

import zstandard

from backends.contract import Buffer
from corefs_fuse.errors import Malformed, NewerFormat
from corefs_fuse.formats import FIRST_FORMAT, NEWEST_FORMAT
from corefs_fuse.store.identity import LOG_DIRECTORY
from corefs_fuse.store.keys import SEAL_OVERHEAD_BYTES, Keys

MAX_FILE_BYTES = 2**30
# The whole log must fit in one file on a host, with the record that takes it over this limit.
MAX_LOG_BYTES = MAX_FILE_BYTES * 3 // 4
NO_PARENT = bytes(16)

_MAGIC = b"corefsLG"
_FRAME = struct.Struct(">8sHI")
_PLACE = struct.Struct(">16sQ16s")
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


def _record_id(frame: bytes) -> bytes:
    return hashlib.sha256(frame).digest()[:16]


def make_record(
    keys: Keys, ballot: int, previous: Record | None, body: bytes, version: int = FIRST_FORMAT
) -> Record:
    # The version never falls: a reader that is too old may look at the last record alone.
    version = max(version, previous.version) if previous else version
    seq, parent = (previous.seq + 1, previous.id) if previous else (1, NO_PARENT)
    plaintext = _PLACE.pack(ballot.to_bytes(16), seq, parent) + zstandard.compress(body, 1)
    header = _FRAME.pack(_MAGIC, version, len(plaintext) + SEAL_OVERHEAD_BYTES)
    frame = header + keys.seal(b"record", plaintext, header)
    return Record(ballot, seq, _record_id(frame), parent, frame)


def _unseal(keys: Keys, frame: bytes) -> bytes:
    plaintext = keys.unseal(b"record", memoryview(frame)[_FRAME.size :], frame[: _FRAME.size])
    version = _FRAME.unpack_from(frame)[1]
    if version > NEWEST_FORMAT:
        raise NewerFormat("The volume's log", version)
    return plaintext


def parse_record(keys: Keys, frame: bytes) -> Record:
    ballot, seq, parent = _PLACE.unpack_from(_unseal(keys, frame))
    return Record(int.from_bytes(ballot), seq, _record_id(frame), parent, frame)


def body_of(keys: Keys, record: Record) -> bytes:
    return zstandard.decompress(_unseal(keys, record.frame)[_PLACE.size :])


class Scan(NamedTuple):
    """What a log file holds."""

    chain: list[Record]  # unbroken from the start of the file
    strays: list[Record]  # authentic records beyond damage


def scan(keys: Keys, content: Buffer) -> Scan:
    data = bytes(content)
    result = Scan([], [])
    offset = bad_frames = 0
    while 0 <= offset <= len(data) - _FRAME.size and bad_frames < _MAX_BAD_FRAMES:
        end = offset + _FRAME.size + _FRAME.unpack_from(data, offset)[2]
        try:
            record = parse_record(keys, data[offset:end])
        except Malformed:
            bad_frames += 1
            offset = data.find(_MAGIC, offset + 1)
            continue
        follows = not result.chain or record.parent == result.chain[-1].id
        unbroken = follows and not bad_frames and not result.strays
        (result.chain if unbroken else result.strays).append(record)
        offset = end
    return result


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
