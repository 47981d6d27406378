import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from corefs_fuse.coding.codes import get_code
from corefs_fuse.coding.program import TILE_BYTES
from corefs_fuse.coding.spec import CodeSpec
from tests.coding.stripes import Stripes, codes_up_to, combine

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())
IA_6_3 = CodeSpec("ia", 6, 3)


@pytest.mark.parametrize("case", VECTORS["cases"], ids=lambda case: case["label"])
def test_known_answers(case):
    spec = CodeSpec(case["code"], case["n"], case["k"])
    code = get_code(spec)
    assert spec.r == case["symbols_per_strip"]
    raw = hashlib.shake_256(case["label"].encode()).digest(spec.k * spec.r * 64)
    data = np.frombuffer(raw, np.uint8).reshape(spec.k, 1, spec.r, 64)
    parity = code.encode(data)
    assert hashlib.sha256(parity).hexdigest() == case["parity_sha256"]
    if spec.name != "rs":
        strips = np.concatenate([data, parity])[:, 0]
        nodes = range(spec.n)
        sent = [combine(code.enc(i, f).row, strips[i]) for f in nodes for i in nodes if i != f]
        assert hashlib.sha256(np.stack(sent)).hexdigest() == case["enc_sha256"]


def test_every_code_recovers_from_its_last_k_strips():
    for spec in codes_up_to(20, ("ia", "pm")) + codes_up_to(32, ("rs",))[-31:]:
        stripes = Stripes(spec)
        lost = range(spec.n - spec.k)
        assert stripes.cost(stripes.strips(lost), lost) == spec.k * spec.r, spec


@pytest.mark.parametrize("symbol_bytes", [64, 192, TILE_BYTES + 64, 65536])
@pytest.mark.parametrize("spec", [IA_6_3, CodeSpec("ia", 9, 3), CodeSpec("rs", 9, 4)], ids=str)
def test_stripes_are_coded_apart_from_an_unaligned_read_only_buffer(spec, symbol_bytes):
    code = get_code(spec)
    shape = (spec.k, 3, spec.r, symbol_bytes)
    raw = np.random.default_rng(1).bytes(np.prod(shape) + 1)
    data = np.frombuffer(raw, np.uint8, offset=1).reshape(shape)
    parity = code.encode(data)
    symbols = data.swapaxes(1, 2).reshape(-1, 3, symbol_bytes)
    rows = code.vectors(Stripes(spec).strips(range(spec.k, spec.n)))
    expected = np.stack([combine(row, symbols) for row in rows])
    assert np.array_equal(parity.swapaxes(1, 2).reshape(expected.shape), expected)


def test_threads_encode_at_once():
    code = get_code(IA_6_3)
    batches = np.random.default_rng(2).integers(0, 256, (16, 3, 8, 3, 8192), np.uint8)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(code.encode, batches))
    assert np.array_equal(together, [code.encode(batch) for batch in batches])


def test_no_stripes_have_no_parity():
    assert get_code(IA_6_3).encode(np.zeros((3, 0, 3, 64), np.uint8)).shape == (3, 0, 3, 64)


@pytest.mark.parametrize(
    "data",
    [
        np.zeros((2, 1, 3, 64), np.uint8),
        np.zeros((3, 1, 2, 64), np.uint8),
        np.zeros((3, 3, 64), np.uint8),
        np.zeros((3, 1, 3, 96), np.uint8),
        np.zeros((3, 1, 3, 0), np.uint8),
        np.zeros((3, 1, 3, 64), np.uint16),
        np.zeros((3, 1, 3, 128), np.uint8)[..., :64],
    ],
)
def test_data_that_the_kernel_would_misread_is_refused(data):
    with pytest.raises(ValueError):
        get_code(IA_6_3).encode(data)
