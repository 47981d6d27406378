"""What can be done with a retired key and the hosts' files."""

from contextlib import suppress

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import msgpack

from corefs_fuse.errors import KeyReplaced
from corefs_fuse.log.holder import Holder
from corefs_fuse.log.lease import Claim, next_ballot
from corefs_fuse.log.records import LogFile, body_of, make_record, scan
from corefs_fuse.log.suffix import unpack_body
from corefs_fuse.meta.journal import Body, Transaction
from corefs_fuse.meta.schema import ROOT_INO
from corefs_fuse.meta.steps import Delete, pack_steps
from corefs_fuse.store.chunks import CHUNK_BYTES
from corefs_fuse.store.keys import SALT_BYTES, TAG_BYTES
from corefs_fuse.store.segment import block_path, unpack_ref


def records_in(keys, files):
    """`files` are pairs of a name on a host and some content that it has had."""
    found = (scan(keys, content) for name, content in files if name.startswith("log/"))
    return list({r.id: r for each in found for r in each.chain + each.strays}.values())


def readable_log(keys, files):
    """The plaintext of every record that these keys open."""
    bodies = []
    for record in records_in(keys, files):
        with suppress(KeyReplaced):
            bodies.append(body_of(keys, record))
    return b"".join(bodies)


def opens_chunk(keys, salt, position, chunk):
    """Whether any of the keys opens a chunk, even if told its segment's salt."""
    for key in keys.newest_first():
        for tried in (salt, salt[:SALT_BYTES]):
            with suppress(InvalidTag):
                AESGCM(key.derive(b"segment", tried)).decrypt(position.to_bytes(12), chunk, None)
                return True
    return False


def forge(keys, files, name, random):
    """New files for a host: a claim, and records that delete `name`, chained to any there is."""
    records = sorted(records_in(keys, files), key=lambda record: record.rank)
    readable = [record for record in records if record.generation <= keys.generation]
    head = random.choice([records[-1], random.choice(readable or records)])
    ballot = random.choice([next_ballot(records[-1].ballot), head.ballot, records[0].ballot])
    if random.random() < 0.3:
        head = head._replace(seq=0)
    steps = pack_steps([Delete("entry", [(ROOT_INO, name)])])
    chain = [head]
    for _ in range(3):
        body = Body([], [Transaction(random.randbytes(16), steps)]).pack()
        chain.append(make_record(keys, ballot, chain[-1], body, random.choice([3, 3, 9])))
    claim = Claim(next_ballot(records[-1].ballot), Holder("thief", "", 1, ""))
    plaintext = msgpack.encode((3, claim.holder, False))
    return {
        LogFile(ballot, 999, chain[1].seq).path: b"".join(each.frame for each in chain[1:]),
        claim.path: keys.seal(b"claim", plaintext, claim.ballot.to_bytes(16)),
    }


def opened_segments(keys, informer, files):
    """The first blocks whose first chunk `keys` open, with all that `informer` reads in the log."""
    refs, blocks, opened = [], dict(files), set()
    for record in records_in(informer, files):
        with suppress(KeyReplaced):
            refs += [unpack_ref(row.ref) for row in unpack_body(informer, record).segments]
    for ref in refs:
        stored = blocks.get(name := block_path(ref.id, 0), b"")[ref.shape.header_bytes :]
        if opens_chunk(keys, ref.salt, 0, stored[: min(ref.length, CHUNK_BYTES + TAG_BYTES)]):
            opened.add(name)
    return opened
