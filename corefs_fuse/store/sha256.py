"""SHA-256 of two or three messages at once.

Each of x86's SHA instructions waits for the one before, so other messages fill the gaps. On
other processors, and for short messages, hashlib does the work.
"""

import hashlib
import logging
import struct
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from llvmlite import ir

from backends.contract import Buffer
from corefs_fuse import machine_code

log = logging.getLogger(__name__)

Message = Sequence[Buffer]  # its parts
_Compress = Callable[..., int]

_STEP_BYTES = 64
_MIN_BODY_BYTES = 128 * 1024  # below this, the calls cost more than they save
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


def _emit(name: str, lanes: int) -> str:
    """A function of (states, *messages, length). The length is a positive multiple of 64."""
    word, words, octets = ir.IntType(64), *(ir.VectorType(ir.IntType(n), 128 // n) for n in (32, 8))
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(word, [word] * (lanes + 2)), name)
    states, *sources, length = function.args
    rounds, expand, finish = (
        ir.Function(module, ir.FunctionType(words, [words] * count), f"llvm.x86.sha256{kind}")
        for kind, count in (("rnds2", 3), ("msg1", 2), ("msg2", 2))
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
    places = [place(states, 16 * number, words) for number in range(2 * lanes)]
    before = [build.load(each, align=4) for each in places]
    state, schedules = list(before), [list[ir.Value]() for _ in sources]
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
    # The SHA instructions have no AVX form, and some processors stall if wider vectors are in use.
    target = '"prefer-vector-width"="128"'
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


def _together(compress: _Compress, messages: Sequence[Message]) -> list[bytes]:
    states = np.array([_FIRST_STATE] * len(messages), np.uint32)
    for stretches in zip(*[_steps(*message) for message in messages], strict=True):
        arrays = [np.frombuffer(each, np.uint8) for each in stretches]
        if not 0 < min(map(len, arrays)) == max(map(len, arrays)):  # the kernel checks no bounds
            raise ValueError("the messages are too short, or differ in shape")
        compress(states.ctypes.data, *[each.ctypes.data for each in arrays], len(arrays[0]))
    return [struct.pack(">8I", *row[np.argsort(_WORD_ORDER)].tolist()) for row in states]


@cache
def kernel(lanes: int) -> _Compress | None:
    """The machine code, if this processor can run it, and it agrees with hashlib."""
    triple, _, features = machine_code.processor()
    if not (triple.startswith("x86_64") and {"+sha", "+sse4.1"} <= set(features.split(","))):
        return None
    name = f"sha256_of_{lanes}"
    entry = machine_code.load(name, [__name__], partial(_emit, name, lanes))
    compress = machine_code.function_at(entry, lanes + 2, nogil=True)
    sample = [(b"%d" % lane, bytes(range(lane, lane + 250))) for lane in range(lanes)]
    if _together(compress, sample) != list(map(_plain, sample)):
        log.warning("hashing goes by the slower way, as the compiled one gave a wrong result")
        return None
    return compress


def digests(messages: Sequence[Message]) -> list[bytes]:
    """The SHA-256 of each. Those of a header and a body, all of the same sizes, go together."""
    shapes = {tuple(map(len, message)) for message in messages}
    alike = len(shapes) == 1 and len(shape := min(shapes)) == 2 and shape[1] >= _MIN_BODY_BYTES
    found: list[bytes] = []
    while alike and (left := len(messages) - len(found)) > 1:
        lanes = 2 if left in (2, 4) else 3
        if not (compress := kernel(lanes)):
            break
        found += _together(compress, messages[len(found) :][:lanes])
    return found + [_plain(message) for message in messages[len(found) :]]
