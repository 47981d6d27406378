"""Whatever a host returns, the store's parsers give a value or a typed error."""

import contextlib
import random

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corefs_fuse.coding.spec import CodeSpec
from corefs_fuse.errors import CorefsError, Malformed, NewerFormat
from corefs_fuse.log import records
from corefs_fuse.meta import steps
from corefs_fuse.store import blocks, chunks, segment
from corefs_fuse.store.identity import Identity, parse_identity
from corefs_fuse.store.inventory import Layout, unpack_layout
from corefs_fuse.store.keys import Keys
from corefs_fuse.volume import keyfile

KEYS = Keys(bytes(range(32)))
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@st.composite
def damaged(draw, content):
    """`content` after a few overwrites, insertions and cuts."""
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        end = draw(st.sampled_from([start, start + 1, start + 40, len(content)]))
        content = content[:start] + draw(st.binary(max_size=40)) + content[end:]
    return content


def make_log(count):
    chain = []
    for number in range(count):
        chain.append(records.make_record(KEYS, 7, chain[-1] if chain else None, bytes(number * 9)))
    return chain


LOG = make_log(6)
LOG_FILE = b"".join(record.frame for record in LOG)


@seeded
@given(st.binary() | damaged(LOG_FILE))
def test_a_log_file_yields_only_records_that_were_written(content):
    chain, strays = records.scan(KEYS, content)
    assert all(record in LOG for record in chain + strays)
    assert content.startswith(b"".join(record.frame for record in chain))
    assert [record.parent for record in chain[1:]] == [record.id for record in chain[:-1]]


def test_records_beyond_damage_are_found_but_do_not_count_as_the_end():
    content = bytearray(LOG_FILE)
    content[len(LOG[0].frame) + 20] ^= 1
    assert records.scan(KEYS, content) == (LOG[:1], LOG[2:])


def test_a_file_of_false_frames_is_not_decrypted_over_and_over(monkeypatch):
    attempts = []
    unseal = KEYS.unseal
    monkeypatch.setattr(KEYS, "unseal", lambda *args: attempts.append(1) or unseal(*args))
    assert records.scan(KEYS, b"corefsLG\0\1\xff\xff\xff\xff" * 10_000) == ([], [])
    assert len(attempts) <= 16


def test_a_record_of_a_newer_format_is_refused():
    record = records.make_record(KEYS, 7, None, b"", version=4)
    with pytest.raises(NewerFormat, match="Upgrade corefs"):
        records.scan(KEYS, record.frame)


CODE, LENGTH = CodeSpec("ia", 4, 2), 1500
SHAPE = segment.Shape(CODE, 6, 64)
DATA = blocks.padded(SHAPE, LENGTH)
DATA[:LENGTH] = np.frombuffer(random.Random(0).randbytes(LENGTH), np.uint8)
REF, PARTS = blocks.encode_segment(KEYS.volume_id, 1 << 28, bytes(16), LENGTH, SHAPE, DATA)
FILES = [b"".join(parts) for parts in PARTS]


@seeded
@given(st.binary() | damaged(FILES[0]), st.binary() | damaged(FILES[3]))
def test_a_stripe_from_damaged_blocks_is_right_or_blank(first, last):
    found = blocks.decode_leniently(KEYS.volume_id, REF, [(2, FILES[2])], [(0, first), (3, last)])
    for strip, right in zip(found.reshape(12, -1), DATA.reshape(12, -1), strict=True):
        assert not strip.any() or (strip == right).all()


def test_damage_in_different_stripes_does_not_add_up():
    files = []
    for index, content in enumerate(map(bytearray, FILES)):
        content[SHAPE.symbol_range(index, 1)[0]] ^= 0x10
        files.append((index, content))
    assert (blocks.decode_leniently(KEYS.volume_id, REF, [], files) == DATA).all()


CIPHER = KEYS.segment_cipher(bytes(16))
PLAINTEXT = b"compressible " * 6000 + np.random.default_rng(0).bytes(25_000)  # both kinds
RUN, _CHUNKS = chunks.split_run(1, 0, PLAINTEXT, compress=True)
STORED = b"".join(chunks.encrypt_chunks(CIPHER, _CHUNKS))


@seeded
@given(damaged(STORED))
def test_chunks_are_right_or_refused(stored):
    with contextlib.suppress(Malformed):
        assert chunks.Piece.of(RUN, 0, RUN.chunk_count).decrypt(CIPHER, stored) == PLAINTEXT


def test_chunks_cannot_be_moved():
    with pytest.raises(Malformed):
        chunks.Piece.of(RUN._replace(position=101), 0, RUN.chunk_count).decrypt(CIPHER, STORED)


IDENTITY = Identity(KEYS.volume_id, 5)


@seeded
@given(st.binary() | damaged(IDENTITY.encode()))
def test_a_damaged_identity_is_never_taken_for_another(content):
    with contextlib.suppress(Malformed, NewerFormat):
        assert parse_identity(content) == IDENTITY


@seeded
@given(st.text() | damaged(keyfile.format_key(bytes(range(32))).encode()).map(keyfile.decode_text))
def test_a_mistyped_key_is_never_taken_for_another(text):
    with contextlib.suppress(CorefsError):
        assert keyfile.parse_key(text) == bytes(range(32))


@seeded
@given(st.text() | st.from_regex(r"[0-9a-f-]{1,60}"))
def test_a_name_is_ours_only_if_we_would_spell_it_so(name):
    block, file = segment.parse_block_name(name), records.parse_file_name(name)
    assert block is None or segment.block_path(*block).endswith(f"/{name}")
    assert file is None or file.path.endswith(f"/{name}")


@seeded
@given(st.lists(st.binary(max_size=300), max_size=6), st.integers(1, 200))
def test_a_stream_of_steps_may_arrive_in_pieces_of_any_size(values, size):
    written = [steps.Put("setting", [["name", value]]) for value in values]
    packed = b"".join(msgpack.packb(["put", step.table, step.rows]) for step in written)
    stream, taken = bytearray(), []
    for at in range(0, len(packed), size):
        stream += packed[at : at + size]
        taken += steps.take_steps(stream)
    assert (taken, stream) == (written, b"")


def test_a_stream_with_an_unknown_step_is_refused():
    with pytest.raises(Malformed, match="Upgrade corefs"):
        list(steps.take_steps(bytearray(msgpack.packb(["rename_table", "inode"]))))


@seeded
@given(st.integers(0, 2**63 - 1), st.integers(1, 2**32), st.integers(0, 2**32 - 1))
def test_references_and_layouts_are_packed_as_earlier_releases_did(number, length, member):
    code, digests = CodeSpec("ia", 6, 3), (bytes(16),) * 6
    shape = segment.Shape.fitting(code, length)
    ref = segment.SegmentRef(number, b"salt", length, shape, digests)
    geometry = ["ia", 6, 3, shape.stripes, shape.symbol_bytes]
    assert ref.pack() == msgpack.packb([1, number, b"salt", length, geometry, digests])
    assert segment.unpack_ref(ref.pack()) == ref
    layout = Layout(code, (0, 1, 2, 3, 200, -1), frozenset({(0, member)}), frozenset({(5, 7)}))
    assert layout.pack() == msgpack.packb([["ia", 6, 3], layout.homes, [(0, member)], [(5, 7)]])
    assert unpack_layout(layout.pack()) == layout
