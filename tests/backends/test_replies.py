"""Whatever an SFTP server or a helper sends gives a value or a typed error."""

import ast
import contextlib
import struct
import tracemalloc
from pathlib import Path

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from backends import helper
from backends.contract import HostError
from backends.gate.printing import gate_source
from backends.helper import string
from backends.sftp import packets
from backends.sftp.compute import HelperClient
from backends.sftp.packets import ProtocolError
from backends.sftp.session import SftpSession

seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)

numbers = st.sampled_from([0, 1, 2, 3, 4, 8, 15, 32, 2**31, 2**32 - 1]).map(lambda n: n.to_bytes(4))
fields = numbers | st.binary(max_size=8) | st.binary(max_size=32).map(string)
bodies = st.lists(fields, max_size=16).map(b"".join)


def packet(kind, number, body):
    return string(struct.pack(">BI", kind, number) + body)


kinds = st.sampled_from([2, 101, 102, 103, 103, 104, 105, 201, helper.WORKING])
replies = st.builds(packet, kinds, st.integers(0, 3), bodies | st.binary(max_size=33).map(string))
streams = st.lists(replies | replies | fields, max_size=5).map(b"".join)
GREETING = packet(packets.VERSION, 3, string(helper.NAME) + string(b"1"))
PARSERS = [getattr(packets, name) for name in dir(packets) if name.startswith("parse_")]


def greeted():
    session = SftpSession()
    session.feed(memoryview(GREETING))
    assert session.greeting.done
    return session


@seeded
@given(bodies | streams)
def test_parsers_give_a_value_or_a_typed_error_in_little_memory(body):
    tracemalloc.start()
    try:
        for parse in PARSERS:
            with contextlib.suppress(ProtocolError):
                parse(body)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


@seeded
@given(st.binary())
def test_text_from_a_host_is_printable(text):
    assert packets.parse_status(bytes(4) + string(text))[1].isprintable()


@seeded
@given(streams, st.integers(1, 20))
def test_a_stream_means_the_same_however_it_is_cut(stream, step):
    def outcome(step):
        session = greeted()
        memory = bytearray(b"<" + bytes(16) + b">")
        asked = [session.request(packets.READ, b"", sink=memoryview(memory)[1:-1])]
        asked += [session.request(packets.STAT, b"") for _ in range(2)]
        for at in range(0, len(stream), step):
            session.feed(memoryview(stream)[at : at + step])
        assert memory[:1] + memory[-1:] == b"<>"
        if session.failure:
            assert isinstance(session.failure, ProtocolError)
            assert all(reply.done for reply in asked)
        return memory, [(reply.done, reply.kind, reply.body, reply.filled) for reply in asked]

    assert outcome(step) == outcome(len(stream) + 1)


@seeded
@given(st.binary(max_size=300).filter(lambda text: b"\0" not in text), st.integers(1, 50))
def test_the_greeting_is_found_behind_any_text(text, step):
    session, stream = SftpSession(), text + GREETING
    for at in range(0, len(stream), step):
        session.feed(memoryview(stream)[at : at + step])
    assert session.extensions == {helper.NAME: b"1"}


@seeded
@given(
    streams | st.binary(min_size=31, max_size=33).map(lambda b: packet(103, 1, string(b))),
    st.booleans(),
)
def test_the_helpers_result_is_whole_or_an_error(stream, hashing):
    class Answering:
        def write(self, parts):
            if parts != [b""]:
                session.feed(memoryview(stream))
                session.lost(ProtocolError("the stream ended"))

        def close(self):
            pass

    async def ask():
        client = HelperClient(session, "")
        return await (client.digest(b"f") if hashing else client.combine(b"f", 0, 4, 8, [b"\1"]))

    session = greeted()
    session.attach(Answering(), b"")
    with contextlib.suppress(HostError):
        result = trio.run(ask)
        assert len(result) == 32
        assert packet(packets.DATA, 1, string(bytes(result))) in stream


@pytest.mark.parametrize(
    "stream",
    [
        struct.pack(">IBI", 2**32 - 1, packets.NAME, 1),
        struct.pack(">IBI", 0, packets.STATUS, 1),
        packet(packets.STATUS, 9, bytes(4)),
        packet(packets.STATUS, 1, b""),
        packet(packets.DATA, 1, string(b"")),
        packet(packets.DATA, 1, string(b"12345")),
        packet(packets.DATA, 1, string(b"12") + b"34"),
    ],
)
def test_a_reply_that_cannot_be_right_ends_the_session(stream):
    session = greeted()
    reply = session.request(packets.READ, b"", sink=memoryview(bytearray(4)))
    session.feed(memoryview(stream))
    assert isinstance(reply.failure, ProtocolError)


def test_endless_text_is_given_up_on():
    session = SftpSession()
    session.feed(memoryview(b"spam\n" * 50_000))
    assert "spam" in str(session.greeting.failure)


@pytest.mark.parametrize(
    "source", [Path(helper.__file__).read_text(), gate_source()], ids=["helper", "gate"]
)
def test_what_hosts_run_keeps_to_the_syntax_of_python_3_6(source):
    tree = ast.parse(source, feature_version=(3, 6))
    annotations = [
        value
        for node in ast.walk(tree)
        for value in (getattr(node, "annotation", None), getattr(node, "returns", None))
        if value is not None and not (isinstance(node, ast.AnnAssign) and node.col_offset > 4)
    ]
    # They are evaluated there, and list[int] or int | None would raise.
    assert annotations
    assert all(isinstance(value, ast.Name | ast.Attribute | ast.Constant) for value in annotations)
