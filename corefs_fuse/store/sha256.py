"""SHA-256 of two messages at once.

Each of x86's SHA instructions waits for the one before, so a second message fills the gaps. On
other processors, and for short messages, hashlib does the work.
"""

import hashlib
import logging
import struct
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from llvmlite import ir

from backends.contract import Buffer
from corefs_fuse import machine_code

log = logging.getLogger(__name__)

Message = Sequence[Buffer]  # its parts
_Compress = Callable[..., int]

_STEP_BYTES = 64
_MIN_PAIRED_BYTES = 128 * 1024  # below this, the calls cost more than they save
_PRIMES = [n for n in range(2, 312) if all(n % d for d in range(2, n))]
# The instructions keep the words a to h of the state as f, e, b, a and h, g, d, c.
_WORD_ORDER = [5, 4, 1, 0, 7, 6, 3, 2]


def _fraction_bits(prime: int, degree: int) -> int:
    """The first 32 bits after the point in a root, which is how FIPS 180-4 makes its constants."""
    root = 0
    for bit in reversed(range(36)):
        if (root | 1 << bit) ** degree <= prime << 32 * degree:
            root |= 1 << bit
    return root % 2**32


_FIRST_STATE = [_fraction_bits(_PRIMES[word], 2) for word in _WORD_ORDER]


def _emit() -> str:
    """`sha256_pair(states, first, second, length)`. The length is a positive multiple of 64."""
    word, words, octets = ir.IntType(64), *(ir.VectorType(ir.IntType(n), 128 // n) for n in (32, 8))
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(word, [word] * 4), "sha256_pair")
    states, *sources, length = function.args
    rounds, expand, finish = (
        ir.Function(module, ir.FunctionType(words, [words] * count), f"llvm.x86.sha256{name}")
        for name, count in (("rnds2", 3), ("msg1", 2), ("msg2", 2))
    )
    entry, loop, end = (function.append_basic_block() for _ in range(3))
    build = ir.IRBuilder(entry)

    def place(base: ir.Value, offset: int, kind: ir.Type) -> ir.Value:
        return build.inttoptr(build.add(base, word(offset)), kind.as_pointer())

    def shuffle(low: ir.Value, high: ir.Value, order: list[int]) -> ir.Value:
        return build.shuffle_vector(low, high, ir.VectorType(ir.IntType(32), len(order))(order))

    build.branch(loop)
    build.position_at_end(loop)
    at = build.phi(word)
    places = [place(states, 16 * number, words) for number in range(4)]
    before = [build.load(each, align=4) for each in places]
    state, schedules = list(before), [list[ir.Value](), list[ir.Value]()]
    for step in range(16):  # of four rounds
        constants = words([_fraction_bits(prime, 3) for prime in _PRIMES[4 * step :][:4]])
        for lane, schedule in enumerate(schedules):
            if step < 4:
                raw = build.load(place(build.add(sources[lane], at), 16 * step, octets), align=1)
                schedule.append(build.bitcast(shuffle(raw, raw, [i ^ 3 for i in range(16)]), words))
            else:
                a, b, c, d = schedule[-4:]
                begun = build.add(build.call(expand, [a, b]), shuffle(c, d, [1, 2, 3, 4]))
                schedule.append(build.call(finish, [begun, d]))
            keyed, (abef, cdgh) = build.add(schedule[-1], constants), state[2 * lane :][:2]
            cdgh = build.call(rounds, [cdgh, abef, keyed])
            abef = build.call(rounds, [abef, cdgh, shuffle(keyed, keyed, [2, 3, 0, 0])])
            state[2 * lane : 2 * lane + 2] = abef, cdgh
    for each, old, new in zip(places, before, state, strict=True):
        build.store(build.add(old, new), each, align=4)
    following = build.add(at, word(_STEP_BYTES))
    at.add_incoming(word(0), entry)
    at.add_incoming(following, loop)
    build.cbranch(build.icmp_unsigned("<", following, length), loop, end)
    build.position_at_end(end)
    build.ret(word(0))
    # The SHA instructions have no AVX form, and some processors stall where the two kinds mix.
    target = '"target-cpu"="x86-64" "target-features"="+sha,+sse4.1"'
    return str(module).replace(")\n{", f") {target}\n{{", 1)


def _plain(message: Message) -> bytes:
    state = hashlib.sha256()
    for part in message:
        state.update(part)
    return state.digest()


def _steps(header: Buffer, body: Buffer) -> list[Buffer]:
    """A padded message in three stretches of whole steps. Most of the body stays in place."""
    view, size_bytes = memoryview(body), len(header) + len(body)
    start, end = _STEP_BYTES - len(header) % _STEP_BYTES, len(view) - size_bytes % _STEP_BYTES
    padding = b"\x80" + bytes((55 - size_bytes) % _STEP_BYTES) + (8 * size_bytes).to_bytes(8)
    return [b"".join([header, view[:start]]), view[start:end], b"".join([view[end:], padding])]


def _paired(compress: _Compress, first: Message, second: Message) -> list[bytes]:
    states = np.array([_FIRST_STATE] * 2, np.uint32)
    for stretches in zip(_steps(*first), _steps(*second), strict=True):
        one, other = (np.frombuffer(each, np.uint8) for each in stretches)
        if not 0 < len(one) == len(other):  # the machine code checks no bounds
            raise ValueError("the messages are too short, or differ in shape")
        compress(states.ctypes.data, one.ctypes.data, other.ctypes.data, len(one))
    return [struct.pack(">8I", *row[np.argsort(_WORD_ORDER)].tolist()) for row in states]


@cache
def kernel() -> _Compress | None:
    """The machine code, if this processor can run it, and it agrees with hashlib."""
    triple, _, features = machine_code.processor()
    if not (triple.startswith("x86_64") and {"+sha", "+sse4.1"} <= set(features.split(","))):
        return None
    entry = machine_code.load("sha256_pair", [__name__], _emit)
    compress = machine_code.function_at(entry, 4, nogil=True)
    sample = [(b"one", bytes(range(256))), (b"two", bytes(range(256))[::-1])]
    if _paired(compress, *sample) != list(map(_plain, sample)):
        log.warning("hashing goes by the slower way, as the compiled one gave a wrong result")
        return None
    return compress


def digests(messages: Sequence[Message]) -> list[bytes]:
    """The SHA-256 of each. Those of a header and a body, all of the same sizes, go in pairs."""
    shapes = {tuple(map(len, message)) for message in messages}
    alike = len(shapes) == 1 and len(shape := min(shapes)) == 2 and shape[1] >= _MIN_PAIRED_BYTES
    found: list[bytes] = []
    if alike and len(messages) > 1 and (compress := kernel()):
        for first, second in zip(messages[::2], messages[1::2], strict=False):
            found += _paired(compress, first, second)
    return found + [_plain(message) for message in messages[len(found) :]]
