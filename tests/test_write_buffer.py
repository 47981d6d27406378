"""A write buffer holds what a bytearray would, whichever writes it keeps uncopied."""

import random

import pytest

from corefs_fuse.vfs.write_buffer import WriteBuffer


@pytest.mark.parametrize("seed", range(20))
def test_against_a_bytearray(seed):
    dice, start, model = random.Random(seed), 1000, bytearray()
    buffer = WriteBuffer(start, bytearray())
    for _ in range(30):
        before, step = len(model), dice.choice(["append"] * 4 + ["overwrite", "head", "tail"])
        at = before if step == "append" else dice.randint(0, before)
        if step == "head":
            growth = -buffer.drop(0, start + at)
            start, model = start + at, model[at:]
        elif step == "tail":
            growth = -buffer.drop(start + at + 1, 2**40)
            del model[at + 1 :]
        else:
            data = dice.randbytes(dice.choice([1, 4096, 65536, 200_000]))
            growth = buffer.write(start + at, data)
            model[at : at + len(data)] = data
        assert (growth, buffer.start, buffer.end) == (
            len(model) - before,
            start,
            start + len(model),
        )
        if dice.random() < 0.2:
            assert buffer.data == model
    assert buffer.data == model
