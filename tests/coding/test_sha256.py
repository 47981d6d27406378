"""Digests made together are those of hashlib."""

import hashlib
import random
from pathlib import Path

import pytest

from corefs_fuse import machine_code
from corefs_fuse.store import sha256

LONG = 128 * 1024


def check(shapes):
    dice = random.Random(str(shapes))
    messages = [[dice.randbytes(size) for size in shape] for shape in shapes]
    assert sha256.digests(messages) == [hashlib.sha256(b"".join(m)).digest() for m in messages]


def test_every_alignment_of_header_and_padding():
    for header in range(130):
        for extra in (0, 1, 54, 55, 56, 63):
            check([(header, LONG + extra)] * (2 + header % 2))


@pytest.mark.parametrize("count", range(9))
def test_any_number_of_messages(count):
    check([(320, 2**20)] * count)


def test_messages_that_cannot_go_together():
    check([(64, LONG), (64, LONG + 64)])
    check([(64, 100)] * 2)
    check([(LONG,)] * 2)
    check([(64, LONG, 5)] * 2)


def test_the_kernel_is_used_wherever_the_processor_has_the_instructions():
    assert (
        bool(sha256.kernel(2))
        == bool(sha256.kernel(3))
        == ("sha_ni" in Path("/proc/cpuinfo").read_text().split())
    )


def test_a_kernel_that_computes_wrongly_is_not_used(monkeypatch):
    monkeypatch.setattr(machine_code, "function_at", lambda *_, **__: lambda *_: 0)
    assert sha256.kernel.__wrapped__(3) is None
